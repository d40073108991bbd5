"""What runs from the prior say of the targets: which lie out of reach, and how much noise matters."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from bayescal.evaluation.evaluator import Evaluator
from bayescal.methods.noise import Noise, is_stochastic, measure
from bayescal.numerics.arrays import Array, Columns
from bayescal.results.predictions import Runs
from bayescal.results.target_fit import expected, residuals
from bayescal.results.wording import number
from bayescal.targets.collection import counted
from bayescal.targets.labels import cell_label

# How far into the priors' tails a run is pushed, in normal scores.
_EDGE = 3.0
# The chance that sampling error alone puts one of a target's cells out of reach.
_FALSE_ALARM = 0.002

_MOST_REPEATS = 12
_DATA_SETS = 50


@dataclass(frozen=True)
class Miss:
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
        where = f" at {cell_label(self.target._axes, self.worst)}" if self.worst else ""
        total = int(counted(self.target).sum())
        share = f"{self.cells} of the {total} observations of " if total > 1 else ""
        return (
            f"The priors do not reach {share}{self.name!r}. The data have {number(self.observed)}{where}, but the "
            f"model gave {number(self.model.min())} to {number(self.model.max())} in {len(self.model)} runs. "
            "Check the units and the order of the output, or widen the priors."
        )


def worked(evaluator: Evaluator) -> Array:
    return np.setdiff1d(np.arange(evaluator.runs), list(evaluator.ledger.failures))


def find_misses(evaluator: Evaluator, most_runs: int) -> dict[str, Miss | None]:
    """For each target that can be judged, its miss if it has one.

    A few runs cover only the middle of the priors. So before a target is called out of reach, up to
    `most_runs` more are made at those edges of the priors that seem to favour it.
    """
    limit = evaluator.runs + most_runs
    pushes: Counter[tuple[str, tuple[int, ...]]] = Counter()
    while True:
        misses = _misses(evaluator)
        waiting = [miss for miss in misses.values() if miss and pushes[miss.name, miss.worst] < 3]
        if not waiting or evaluator.runs >= limit:
            return misses
        miss = min(waiting, key=lambda each: sum(count for (name, _), count in pushes.items() if name == each.name))
        evaluator.run(_toward(evaluator, miss, pushes[miss.name, miss.worst]))
        pushes[miss.name, miss.worst] += 1


def _misses(evaluator: Evaluator) -> dict[str, Miss | None]:
    model, runs = evaluator.model, worked(evaluator)
    made = Runs(evaluator.outputs(runs), model.space.columns(evaluator.ledger.x[runs]))
    misses: dict[str, Miss | None] = {}
    for name, target in model.targets.items():
        scores = [_residuals(target, made.outputs[name][[at]], _row(made.params, at)) for at in range(len(runs))]
        if scores[0] is None:
            continue
        # How far the nearest run stays, or less than 0 where runs lie on both sides.
        gaps = np.fmax(np.fmin.reduce(scores), -np.fmax.reduce(scores))
        out = gaps > -scipy.special.ndtri(_FALSE_ALARM / 2 / max(counted(target).sum(), 1))
        worst = tuple(map(int, np.unravel_index(np.argmax(np.where(out, gaps, 0)), np.shape(gaps))))
        with np.errstate(all="ignore"):
            at_worst = np.moveaxis(expected(target, name, made), 0, -1)[worst]
        misses[name] = Miss(name, target, int(out.sum()), worst, at_worst) if out.any() else None
    return misses


def _row(columns: Columns, at: int) -> Columns:
    return {name: values[[at]] for name, values in columns.items()}


def _residuals(target: Any, predicted: Array, params: Columns) -> Any:
    if target._family != "multivariate-normal":
        return residuals(target, predicted, params)
    # Its own residuals mix the cells, and so cannot say on which side of one a run lies.
    mean, variance = target.moments(predicted, params)
    return np.where(counted(target), (target.observed - mean[0]) / np.sqrt(variance[0]), np.nan)


def _toward(evaluator: Evaluator, miss: Miss, attempt: int) -> Array:
    """A set that should move the worst cell toward its observation: a corner, and then steps from the nearest run."""
    space = evaluator.model.space
    scores = space.to_scores(evaluator.ledger.x[worked(evaluator)])
    closeness = scipy.stats.rankdata(-np.abs(np.nan_to_num(miss.model) - miss.observed))
    slopes = np.linalg.lstsq(scores - scores.mean(axis=0), closeness - closeness.mean())[0]
    nearest = scores[closeness.argmax()]
    step = [_EDGE * np.sign(slopes) - nearest, slopes / (np.abs(slopes).max() or 1), nearest / 2][attempt]
    sets = space.from_scores(np.clip(nearest + np.outer(0.7 ** np.arange(12), step), -_EDGE, _EDGE))
    return np.asarray(sets[space.allowed(sets)][:1])


def noise_near_a_fit(evaluator: Evaluator, rng: np.random.Generator) -> Noise | None:
    """None for a simulator that has no noise.

    Far from the data, the least jitter moves the log-likelihood by much. So the best run so far is
    repeated, and the repeats are scored against data drawn from their own mean, which they do fit.
    """
    if not is_stochastic(evaluator):
        return None
    model, runs = evaluator.model, worked(evaluator)
    point = evaluator.ledger.x[runs[evaluator.ledger.log_likelihood[runs].argmax()]]
    noise = measure(evaluator, point, repeats=_MOST_REPEATS)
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
