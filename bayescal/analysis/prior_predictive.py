"""Prior predictive checks: targets that no run from the priors comes near, and the simulator's noise."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from bayescal.evaluation.evaluator import Evaluator
from bayescal.methods.noise import Noise, is_stochastic, measure, runs_from_the_best
from bayescal.methods.repeats import hidden_noise
from bayescal.numerics.arrays import Array, Columns
from bayescal.results.predictions import Runs
from bayescal.results.target_fit import expected, residuals
from bayescal.results.wording import number
from bayescal.targets.collection import counted

# Extra runs go at most this far into the priors' tails, in normal scores. Beyond it a value is implausible.
_MAX_SCORE = 3.0
# The chance that sampling error alone makes a target seem unreachable.
_FALSE_ALARM = 0.002
# One attempt for each kind of step in `_set_toward`.
_ATTEMPTS = 3
# A step that the constraint rules out is shortened by this factor, until it is 2% of its length.
_BACKTRACK_FACTOR, _BACKTRACK_STEPS = 0.7, 12
# These repeats give the noise's sd to about a sixth, and show if runs often die out.
_MOST_REPEATS = 20
# Simulated data sets cost no runs, so there are enough to add little error of their own.
_DATA_SETS = 50


@dataclass(frozen=True)
class UnreachableCells:
    """The cells of a target that all runs miss on the same side, and the worst of them."""

    name: str
    target: Any
    cells: int
    worst: tuple[int, ...]
    # Each run's expected observation at the worst cell.
    model: Array

    @property
    def observed(self) -> float:
        return float(self.target.observed[self.worst])

    def __str__(self) -> str:
        where = self.target._place(self.worst)
        total = int(counted(self.target).sum())
        share = f"{self.cells} of the {total} observations of " if total > 1 else ""
        return (
            f"The priors do not reach {share}{self.name!r}. The data have {number(self.observed)}{where}, but the "
            f"model gave {number(self.model.min())} to {number(self.model.max())} in {len(self.model)} runs. "
            "Check the units and the order of the output, or widen the priors."
        )


def find_unreachable(evaluator: Evaluator, most_runs: int) -> dict[str, UnreachableCells | None]:
    """For each target that has residuals, the cells that every run misses, or None if there are none.

    A few runs cover only the middle of the priors. So before a target is called unreachable, up to
    `most_runs` more are made in the tails of the priors, in the direction that seems to favour it.
    """
    limit = evaluator.runs + most_runs
    attempts: Counter[tuple[str, tuple[int, ...]]] = Counter()
    while True:
        misses = _unreachable_so_far(evaluator)
        pending = [miss for miss in misses.values() if miss and attempts[miss.name, miss.worst] < _ATTEMPTS]
        if not pending or evaluator.runs >= limit:
            return misses
        miss = min(pending, key=lambda each: sum(count for (name, _), count in attempts.items() if name == each.name))
        evaluator.run(_set_toward(evaluator, miss, attempts[miss.name, miss.worst]))
        attempts[miss.name, miss.worst] += 1


def _unreachable_so_far(evaluator: Evaluator) -> dict[str, UnreachableCells | None]:
    model, runs = evaluator.model, evaluator.ledger.successes
    made = Runs(evaluator.outputs(runs), model.space.columns(evaluator.ledger.x[runs]))
    misses: dict[str, UnreachableCells | None] = {}
    for name, target in model.targets.items():
        scores = [_residuals(target, made.outputs[name][[at]], _row(made.params, at)) for at in range(len(runs))]
        if scores[0] is None:
            continue
        # The smallest residual of any run in size, or a negative number where runs lie on both sides of the data.
        gaps = np.fmax(np.fmin.reduce(scores), -np.fmax.reduce(scores))
        out = gaps > -scipy.special.ndtri(_FALSE_ALARM / 2 / max(counted(target).sum(), 1))
        worst = tuple(map(int, np.unravel_index(np.argmax(np.where(out, gaps, 0)), np.shape(gaps))))
        with np.errstate(all="ignore"):
            at_worst = np.moveaxis(expected(target, name, made), 0, -1)[worst]
        misses[name] = UnreachableCells(name, target, int(out.sum()), worst, at_worst) if out.any() else None
    return misses


def _row(columns: Columns, at: int) -> Columns:
    return {name: values[[at]] for name, values in columns.items()}


def _residuals(target: Any, predicted: Array, params: Columns) -> Any:
    if target._family != "multivariate-normal":
        return residuals(target, predicted, params)
    # Its own residuals mix the cells, and so cannot say on which side of one a run lies.
    mean, variance = target.moments(predicted, params)
    return np.where(counted(target), (target.observed - mean[0]) / np.sqrt(variance[0]), np.nan)


def _set_toward(evaluator: Evaluator, miss: UnreachableCells, attempt: int) -> Array:
    """A parameter set that should move the worst cell toward its observation.

    The first attempt is the most promising corner of the priors. The second steps from the nearest run along
    the regression slope, and the third from that run away from the priors' centre.
    """
    space = evaluator.model.space
    scores = space.to_scores(evaluator.ledger.x[evaluator.ledger.successes])
    closeness = scipy.stats.rankdata(-np.abs(np.nan_to_num(miss.model) - miss.observed))
    slopes = np.linalg.lstsq(scores - scores.mean(axis=0), closeness - closeness.mean())[0]
    nearest = scores[closeness.argmax()]
    step = [_MAX_SCORE * np.sign(slopes) - nearest, slopes / (np.abs(slopes).max() or 1), nearest / 2][attempt]
    sets = space.from_scores(
        np.clip(nearest + np.outer(_BACKTRACK_FACTOR ** np.arange(_BACKTRACK_STEPS), step), -_MAX_SCORE, _MAX_SCORE)
    )
    return np.asarray(sets[space.allowed(sets)][:1])


def noise_near_a_fit(evaluator: Evaluator, rng: np.random.Generator, spare_runs: int) -> Noise | None:
    """The noise that the log-likelihood would have near a good fit. None for a deterministic simulator.

    Far from the data, a small change in the outputs moves the log-likelihood a lot, which overstates the noise.
    So the best run so far is repeated, and the repeats are scored against data simulated from their own mean.
    It leaves `spare_runs` of the budget.
    """
    if not is_stochastic(evaluator):
        return None
    model = evaluator.model
    point = evaluator.ledger.x[runs_from_the_best(evaluator)[0]]
    noise = measure(evaluator, point, repeats=max(min(_MOST_REPEATS, evaluator.remaining - spare_runs), 0))
    if noise.hidden:
        return Noise(np.empty(0), noise.runs, noise.n, hidden=hidden_noise(evaluator, noise.runs, every=True))
    repeats = noise.runs[np.isfinite(noise.values)]
    if len(repeats) < 2 or not all(target._can("replicate") for target in model.targets.values()):
        return noise
    outputs, params = evaluator.outputs(repeats), model.space.columns(np.tile(point, (len(repeats), 1)))

    def fitting_data(name: str, target: Any) -> Array:
        mean = np.nan_to_num(outputs[name].mean(axis=0, keepdims=True))
        return target.replicate(mean, model.space.columns(point[None]), rng)[0]

    centred = []
    for _ in range(_DATA_SETS):
        fitted = model.targets.with_observed({name: fitting_data(name, each) for name, each in model.targets.items()})
        values = fitted.log_likelihood(outputs, params)
        if np.isfinite(values).all():
            centred.append((values - values.mean()) * np.sqrt(len(values) / (len(values) - 1)))
    return Noise(np.concatenate(centred), repeats, noise.n) if centred else noise
