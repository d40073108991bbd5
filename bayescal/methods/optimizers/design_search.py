"""Grid search and Latin hypercube search.

Each spends the whole budget on one design over the priors, and keeps the best-fitting sets as its draws.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from bayescal.checks import positive_number
from bayescal.errors import InputError, Notice
from bayescal.fit import Fit, Task
from bayescal.methods.base import budget_notice
from bayescal.methods.noise import measure, noise_notice
from bayescal.methods.optimizers.base import PointMethod
from bayescal.methods.optimizers.objective import Evaluations, ObjectiveFunction
from bayescal.methods.optimizers.search import nothing_fits
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import latin_hypercube
from bayescal.priors.space import ParameterSpace

# The most sets that are generated in order to find enough that a tight constraint allows. It bounds the memory.
_MOST_SETS = 2_000_000
# The default size of a design, as is common in published calibrations.
_RUNS = 10_000
# A small design still keeps this many sets, if that is at most a quarter of it.
_FEWEST_KEPT = 10
# Under noise, the fresh runs of the best set. They take at most a fifth of the budget.
_REPEATS = 16
# A smaller budget is not spent on a test for noise.
_FEWEST_TO_TEST = 20


@dataclass(frozen=True, kw_only=True)
class DesignMethod(PointMethod):
    """The course of both searches, which differ only in `_design`."""

    keep: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        if positive_number("keep", self.keep) > 1:
            raise InputError(f"keep is {self.keep!r}. Give a share of at most 1, or give a number of sets as draws=.")

    def _design(self, space: ParameterSpace, runs: int, rng: np.random.Generator) -> Array:
        """At most `runs` sets that the constraint allows, on the user's scale."""
        raise NotImplementedError

    def _takes_whole_numbers(self) -> bool:
        return True

    def _run_cap(self, parameters: int, ess: int) -> int:
        return _RUNS

    def _fit(self, task: Task) -> Fit:
        evaluator, objective = task.evaluator, ObjectiveFunction(task.evaluator, self.objective)
        noisy = self._detect_noise(task, objective)
        # Common random numbers need a call for each row, which would slow a vectorised simulator that has no noise.
        if self.common_random_numbers or (
            self.common_random_numbers is None and (noisy or not evaluator.model.vectorized)
        ):
            objective.stream = 0
        repeats = min(_REPEATS, evaluator.remaining // 5) if noisy else 0
        x = self._design(task.space, evaluator.remaining - repeats, task.rng)
        x = x if len(x) else task.space.sample_prior(1, task.rng)
        evaluator.progress.report("running the design", len(x))
        seen = objective.run(objective.coordinates.from_user(x))
        if not np.isfinite(seen.values).any():
            raise nothing_fits(objective)
        fit = self._best_fitting(task, objective, seen)
        if len(seen) <= task.space.size or (np.ptp(seen.x, axis=0) == 0).any():
            notice = budget_notice(task, "before it had varied every parameter")
            fit = replace(fit, converged=False, notices=(notice, *fit.notices))
        return _measured_afresh(objective, fit, repeats) if noisy else fit

    @staticmethod
    def _detect_noise(task: Task, objective: ObjectiveFunction) -> bool:
        """Only a simulator that may well have some is tested, so that for any other all runs go to the design."""
        model = task.evaluator.model
        # In rounds, each test would cost the user a round of one run.
        if task.evaluator.in_rounds or (not model.asks_for_chance and model.noise is None):
            return False
        if objective.remaining < _FEWEST_TO_TEST:
            return True
        first = task.evaluator.run(task.space.sample_prior(1, task.rng))
        if not objective.is_noisy():
            # The design will leave no run for the review to ask this.
            task.evaluator.resets_generator(first.x[0])
        return objective.is_noisy()

    def _best_fitting(self, task: Task, objective: ObjectiveFunction, seen: Evaluations) -> Fit:
        wanted = task.asked_draws or max(round(self.keep * len(seen)), min(_FEWEST_KEPT, -(-len(seen) // 4)))
        kept = seen[np.argsort(seen.values, kind="stable")[: min(wanted, np.isfinite(seen.values).sum())]]
        text = (
            f"The draws are the {len(kept):,} best-fitting of {len(seen):,} parameter sets. They are not an interval "
            "estimate: their spread shrinks as max_runs grows. For one, use a posterior method or an optimiser."
        )
        # One chain, from the best set down.
        return Fit(
            draws=kept.x[None],
            draws_are="best-fitting",
            point=kept.x[0],
            converged=True,
            ess=len(kept),
            runs=kept.runs[None],
            point_outputs=task.evaluator.outputs(kept.runs[:1]),
            history={"objective": (("rank",), kept.values)},
            attrs={"objective": objective.name, "objective_value": float(kept.values[0])},
            notices=(Notice("not-an-interval", text),),
        )


def _measured_afresh(objective: ObjectiveFunction, fit: Fit, repeats: int) -> Fit:
    """The best of many noisy values is lucky, so the best set is run again."""
    noise, unit = measure(objective.evaluator, fit.point, objective.score, repeats), objective.unit
    notices = fit.notices
    if not noise.sd <= unit:
        notices += (noise_notice(noise, unit, "luck has a part in which sets fit best", "objective"),)
    return replace(fit, attrs={**fit.attrs, "objective_value": noise.mean, **noise.attrs}, notices=notices)


@dataclass(frozen=True, kw_only=True)
class Grid(DesignMethod):
    """Every combination of evenly spaced quantiles of the priors, of which the best-fitting sets are kept.

    It is the finest grid that `max_runs` allows, 10,000 by default. The draws are not an interval estimate.

    Args:
        objective: What is minimised: "likelihood", "posterior", "chi2", "wsse" or "sse", or for Binned targets
            "s1", "s2" or "s3".
        common_random_numbers: Whether the search gives every run of a stochastic simulator the same seed.
            By default it does, unless the simulator is vectorised and no noise has been seen.
        keep: The share of the sets that become draws, unless the `draws` of `calibrate` gives their number.

    Example:
        >>> cases = bc.targets.Binomial(30, n=100)
        >>> problem = bc.Problem(lambda params: {"cases": params["p"]}, {"p": (0, 1)}, {"cases": cases})
        >>> result = bc.calibrate(problem, bc.methods.Grid(keep=0.05), max_runs=200, seed=1)
        >>> round(float(result["point_estimate"]["p"]), 2)
        0.3
    """

    name = "grid"
    _can_spare_runs = False

    def _design(self, space: ParameterSpace, runs: int, rng: np.random.Generator) -> Array:
        size = min(int(runs / space.allowed_share), max(_MOST_SETS, runs))
        values = np.where(space.is_whole, space.high - space.low + 1, np.inf)
        while True:
            levels = _levels(size, values)
            cells = np.arange(math.prod(levels))[:, None] // np.cumprod([1, *levels[:-1]]) % levels
            x = space.from_unit((cells + 0.5) / levels)
            if space.whole:
                # A discrete prior takes all its values if there is room. Otherwise two quantiles may be the same.
                x = np.where(levels == values, space.low + cells, x)
                x = x[np.sort(np.unique(x, axis=0, return_index=True)[1])]
                x = x[space.log_prior(x) > -np.inf]
            x = x[space.allowed(x)]
            if len(x) <= runs:
                return x
            size = math.prod(levels) * runs // len(x)


def _levels(size: int, most: Array) -> list[int]:
    """The most levels on each axis whose product is within `size`. Those below their `most` differ by at most one."""
    levels = [int(min(max(int(size ** (1 / len(most))) - 1, 1), each)) for each in most]
    while open_axes := [axis for axis, count in enumerate(levels) if count < most[axis]]:
        axis = min(open_axes, key=levels.__getitem__)
        if math.prod(levels) // levels[axis] * (levels[axis] + 1) > size:
            break
        levels[axis] += 1
    return levels


@dataclass(frozen=True, kw_only=True)
class LHS(DesignMethod):
    """A Latin hypercube sample of the priors, of which the best-fitting sets are kept.

    After McKay, Beckman and Conover (1979). `max_runs` is its size, 10,000 by default. The draws are not an
    interval estimate.

    Args:
        objective: What is minimised: "likelihood", "posterior", "chi2", "wsse" or "sse", or for Binned targets
            "s1", "s2" or "s3".
        common_random_numbers: Whether the search gives every run of a stochastic simulator the same seed.
            By default it does, unless the simulator is vectorised and no noise has been seen.
        keep: The share of the sets that become draws, unless the `draws` of `calibrate` gives their number.

    Example:
        >>> cases = bc.targets.Binomial(30, n=100)
        >>> problem = bc.Problem(lambda params: {"cases": params["p"]}, {"p": (0, 1)}, {"cases": cases})
        >>> result = bc.calibrate(problem, bc.methods.LHS(keep=0.05), max_runs=400, seed=1)
        >>> round(float(result["point_estimate"]["p"]), 2)
        0.3
    """

    name = "lhs"

    def _design(self, space: ParameterSpace, runs: int, rng: np.random.Generator) -> Array:
        # The margin makes it likely that a constraint leaves enough.
        size = (
            min(int((runs + 4 * runs**0.5) / space.allowed_share), max(_MOST_SETS, runs)) if space.constrained else runs
        )
        x = space.from_unit(latin_hypercube(size, space.size, rng))
        return x[space.allowed(x)][:runs]
