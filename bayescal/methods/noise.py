"""Monte Carlo noise: whether a simulator has any, how much, and how to lower it.

`is_stochastic` repeats one run under another seed. `measure` repeats a point, and gives the sd of its value.
`reduce_noise` raises the number of simulated lives, `n`, until that sd is small enough.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayescal.errors import Notice
from bayescal.evaluation.evaluator import Batch, Evaluator
from bayescal.methods.repeats import hidden_noise
from bayescal.numerics.arrays import Array
from bayescal.targets.binned import Binned
from bayescal.targets.collection import TargetSet, counted

# From a batch to an objective's value for each of its rows.
Score = Callable[[Batch], Array]

# A vectorised simulator's rounding changes with the size of its block, and that is not noise. Elsewhere the
# allowance is small, since far from the fit an output can dwarf its noise.
_ROUNDING_IN_BLOCKS, _ROUNDING = 1e-9, 1e-13
# Runs that measure the noise: enough to give its sd within a fifth.
_REPEATS = 16
# The most that `n` is multiplied by: in all, so that a run's time stays bounded, and in one step.
_MOST_GROWTH, _MOST_GROWTH_AT_ONCE = 100, 10
# A step aims this far past the goal, since the noise is measured with error.
_GROWTH_MARGIN = 1.2
# If a whole step leaves more than this share of the sd, the noise does not come from the number of lives.
_LEAST_EFFECT = 0.8


@dataclass(frozen=True)
class Noise:
    """Repeated runs of some points, in turn. `mean` and `sd` are of the finite values, and NaN if those are too few."""

    values: Array
    runs: Array
    n: int | None
    points: int = 1
    # The part of `sd` that the values do not show: see `hidden_noise`.
    hidden: float = 0.0

    @property
    def _finite(self) -> Array:
        return self.values[np.isfinite(self.values)]

    @property
    def mean(self) -> float:
        return float(self._finite.mean()) if len(self._finite) else math.nan

    @property
    def _groups(self) -> list[Array]:
        by_point = (self.values[at :: self.points] for at in range(self.points))
        return [finite for values in by_point if len(finite := values[np.isfinite(values)]) > 1]

    @property
    def df(self) -> int:
        """The degrees of freedom of `sd`."""
        return sum(len(group) - 1 for group in self._groups)

    @property
    def sd(self) -> float:
        """Between the runs of one point, pooled over the points."""
        if not self.df:
            return self.hidden or math.nan
        return math.sqrt(sum(len(group) * group.var() for group in self._groups) / self.df + self.hidden**2)

    @property
    def attrs(self) -> dict[str, float | int]:
        """What a result reports."""
        known = {} if math.isnan(self.sd) else {"noise_sd": self.sd}
        return known if self.n is None else {**known, "n": self.n}


def can_average(targets: TargetSet) -> bool:
    """Whether the outputs' noise can be averaged. A Binned target allows for the size of each run's own sample."""
    return targets.has_data and not any(isinstance(target, Binned) for target in targets.values())


def is_stochastic(evaluator: Evaluator, run: int | None = None) -> bool:
    """Whether a run already made, by default the best, gives other outputs under another seed.

    It costs one run. A simulator that asks for `rng`, `seed` or `n` gets up to three, since small counts can
    repeat by chance. With no run to repeat, or none left to spend, the answer is whether it asks for them.
    """
    model, ledger = evaluator.model, evaluator.ledger
    suspected = model.asks_for_chance
    run = _best_run(evaluator) if run is None else run
    if run is None:
        return suspected
    matches = 0
    for _ in range(3):
        again = evaluator.run(ledger.x[[run]], n=int(ledger.n[run]) or None).runs
        if not len(again):
            break
        if int(again[0]) in ledger.failures:
            continue
        if differ(evaluator, run, int(again[0])):
            return True
        matches += 1
        if not suspected:
            break
    return suspected and not matches


def measure(evaluator: Evaluator, point: Array, score: Score | None = None, repeats: int = _REPEATS) -> Noise:
    """Run `point` afresh, as often as the budget allows, and score each run: by default, its log-likelihood.

    Fresh runs keep the mean free of the luck that made a search choose the point. Several points, as rows,
    share the repeats.
    """
    points = np.atleast_2d(point)[: max(min(repeats, evaluator.remaining) // 2, 1)]
    batch = evaluator.run(points[np.arange(repeats) % len(points)])
    values = batch.log_likelihood if score is None or not len(batch) else score(batch)
    hidden = hidden_noise(evaluator, batch.runs, len(points)) if score is None else 0.0
    return Noise(np.asarray(values, dtype=float), batch.runs, evaluator.n, len(points), hidden)


def reduce_noise(
    evaluator: Evaluator, point: Array, goal: float, score: Score | None = None, repeats: int = _REPEATS
) -> Noise:
    """Raise `evaluator.n` until the noise's sd at `point` is at most `goal`, and return the last measure.

    Without an `n` this only measures. It gives up where more lives do not lower the noise.
    """
    noise = measure(evaluator, point, score, repeats)
    while noise.sd > goal and evaluator.remaining >= 2 * repeats:
        # Near the optimum the sd falls between 1/√n and 1/n, so a long jump would overshoot.
        if not raise_n(evaluator, min(max(_GROWTH_MARGIN * (noise.sd / goal) ** 2, 2), _MOST_GROWTH_AT_ONCE)):
            break
        after = measure(evaluator, point, score, repeats)
        if (after.n or 1) / (noise.n or 1) >= _MOST_GROWTH_AT_ONCE and not after.sd < _LEAST_EFFECT * noise.sd:
            evaluator.n = noise.n
            break
        noise = after
    return noise


def raise_n(evaluator: Evaluator, factor: float) -> bool:
    """Multiply the lives in later runs, up to _MOST_GROWTH times the problem's own. False if they cannot rise."""
    if evaluator.n is None or evaluator.model.n is None:
        return False
    raised = min(math.ceil(evaluator.n * factor), int(evaluator.model.n * _MOST_GROWTH))
    if raised <= evaluator.n:
        return False
    evaluator.n = raised
    return True


def noise_notice(noise: Noise, goal: float, harm: str, what: str = "log-likelihood", otherwise: str = "") -> Notice:
    """For noise above `goal`. `harm` ends "..., so ...", and `otherwise` is a further remedy, as a sentence."""
    factor = math.ceil((noise.sd / goal) ** 2) if noise.sd > goal else 2
    if noise.n is None:
        remedy = (
            f"Simulate up to {factor:,} times as many lives in each run, or give the simulator an argument `n` "
            "and set Problem(n=...) so that it can be raised for you."
        )
    else:
        remedy = f"Raise n from {noise.n:,} to as much as {noise.n * factor:,}."
    size = "" if math.isnan(noise.sd) else f": near the fit its {what} varies from run to run with sd {noise.sd:.3g}"
    return Notice("noisy-simulator", f"The simulator is stochastic{size}, so {harm}. {remedy} {otherwise}")


def meaning_notice(sd_ratio: float | None, two_regimes: bool = False) -> Notice:
    """For a stochastic simulator whose user has not said what its noise means.

    `sd_ratio` is a parameter's sd under "process" over that under "monte-carlo", at its largest, if it is known.
    """
    if two_regimes:
        stakes = (
            "Runs of one parameter set split into two kinds, as when some outbreaks die out. Their mean is like "
            "neither, so this result should not be used until you have chosen."
        )
    elif sd_ratio is not None and math.isfinite(sd_ratio):
        stakes = f"If the data are one realisation, the intervals should be up to about {sd_ratio:.2g} times as wide."
    else:
        stakes = "If the data are one realisation, the intervals should be wider."
    return Notice(
        "noise-meaning",
        "The simulator is stochastic, and the problem does not say what its noise means, so it is taken for Monte "
        f'Carlo error. {stakes} Set noise="monte-carlo" if the noise comes from simulating few lives, or '
        'noise="process" if the data are one realisation, as one outbreak is: in Problem(...), or under a '
        "study's [simulator].",
    )


def runs_from_the_best(evaluator: Evaluator) -> Array:
    """The runs that worked and had the present number of lives, in order from the best."""
    ledger = evaluator.ledger
    usable = ~np.isnan(ledger.log_likelihood) & (ledger.n == (evaluator.n or 0))
    usable[list(ledger.failures)] = False
    runs = np.flatnonzero(usable)
    if len(runs) and not np.isfinite(ledger.log_likelihood[runs]).any():
        return runs[np.argsort(evaluator.model.targets.miss(evaluator.outputs(runs)), kind="stable")]
    return runs[np.argsort(-ledger.log_likelihood[runs], kind="stable")]


def _best_run(evaluator: Evaluator) -> int | None:
    """The likeliest run that gave outputs."""
    ledger = evaluator.ledger
    usable = ~np.isnan(ledger.log_likelihood)
    usable[list(ledger.failures)] = False
    runs = np.flatnonzero(usable)
    return int(runs[ledger.log_likelihood[runs].argmax()]) if len(runs) else None


def differ(evaluator: Evaluator, run: int, other: int) -> bool:
    """Whether two runs' outputs differ by more than rounding."""
    model = evaluator.model
    rounding = _ROUNDING_IN_BLOCKS if model.vectorized and not model.asks_for_chance else _ROUNDING
    outputs = evaluator.outputs(np.array([run, other]))
    for name, target in evaluator.model.targets.items():
        first, second = (np.asarray(values)[counted(target)] for values in outputs[name])
        size = np.abs(first[np.isfinite(first)]).max(initial=0.0)
        if not np.allclose(first, second, rtol=rounding, atol=1e-14 * size):
            return True
    return False
