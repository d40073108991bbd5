"""The global optimisers: simulated annealing and differential evolution.

Each searches the priors, lets SciPy's algorithm explore a box about them, and then descends from the best point
that it met. Descents from a few other good points of the priors look for rival optima.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy

from bayescal.checks import whole_number
from bayescal.evaluation.evaluator import BudgetSpent
from bayescal.fit import Fit, Task
from bayescal.methods.optimizers.base import Optimiser
from bayescal.methods.optimizers.objective import Evaluations, ObjectiveFunction
from bayescal.methods.optimizers.search import descend, multistart_cap, optimise, sample_size, search_prior, well_spread
from bayescal.numerics.arrays import Array
from bayescal.numerics.simplex import End

# In prior spreads: the half-width of the box where a prior has no bound. The descents may leave it.
_WIDEST = 4.0
# Descents beside the one from the best point, which makes as many as a local method has.
_OTHER_STARTS = 5
# Exploring may take this share of the runs that are left, so that the descents can finish.
_EXPLORING_SHARE = 0.6
# Evolution ends when the population's values have this sd, in log-likelihood units. Descents are quicker from there.
_POPULATION_SD = 0.3
# A high crossover rate changes most parameters at once, which correlated ones need.
_CROSSOVER = 0.9


class Rescaled:
    """The objective in log-likelihood units above the best first point, so that no setting depends on its scale."""

    def __init__(self, objective: ObjectiveFunction, first: Evaluations) -> None:
        self.best = first[[first.values.argmin()]]
        self._objective, self._zero = objective, self.best.values[0]

    def __call__(self, u: Array) -> Array:
        points = self._objective.run_whole(u)
        if points.values.min() < self.best.values[0]:
            self.best = points[[points.values.argmin()]]
        return self.rescale(points.values)

    def rescale(self, values: Array) -> Array:
        return (values - self._zero) / self._objective.unit


# Given the function, the first points, a row (low, high) for each coordinate and a seed, it calls the function.
Explore = Callable[[Rescaled, Evaluations, Array, int], None]


def _optimise_globally(task: Task, method: Optimiser, explore: Explore, first_runs: int) -> Fit:
    def search(objective: ObjectiveFunction, first: Evaluations) -> list[End]:
        low = np.maximum(objective.low, np.minimum(first.u.min(axis=0), -_WIDEST))
        high = np.minimum(objective.high, np.maximum(first.u.max(axis=0), _WIDEST))
        function, reserve = Rescaled(objective, first), objective.reserve
        objective.reserve += int((1 - _EXPLORING_SHARE) * objective.remaining)
        with suppress(BudgetSpent), np.errstate(invalid="ignore", over="ignore"):
            explore(function, first, np.column_stack([low, high]), int(task.rng.integers(2**63)))
        objective.reserve = reserve
        return descend(objective, Evaluations.join([function.best, well_spread(first, _OTHER_STARTS)]))

    objective = method._objective_function(task)
    return optimise(task, method, objective, search_prior(objective, task.rng, first_runs), search, doublings=None)


def _global_cap(parameters: int, exploring_runs: int) -> int:
    """Exploring counts twice, since it gets only its share of the budget."""
    return multistart_cap(parameters, _OTHER_STARTS) + 2 * exploring_runs


@dataclass(frozen=True, kw_only=True)
class Annealing(Optimiser):
    """Simulated annealing, for an objective with many optima. It makes one run at a time.

    The generalised form of Xiang, Sun, Fan and Gong (1997), from SciPy. Quasi-Newton descents then refine its
    best point, and look for other optima.

    Args:
        objective: What is minimised: "likelihood", "posterior", "chi2", "wsse" or "sse", or for Binned targets
            "s1", "s2" or "s3".
        common_random_numbers: Whether the search gives every run of a stochastic simulator the same seed.
            By default it does.
        uncertainty: Where the draws come from: "hessian" (a normal approximation), "bootstrap" (refits to
            replicated data) or "none" (the estimate alone).
        temperatures: The number of steps of cooling. Each takes two runs for each parameter.

    Example:
        >>> cases = bc.targets.Binomial(30, n=100)
        >>> problem = bc.Problem(lambda params: {"cases": params["p"]}, {"p": (0, 1)}, {"cases": cases})
        >>> result = bc.calibrate(problem, bc.methods.Annealing(temperatures=20), seed=1)
        >>> round(float(result["point_estimate"]["p"]), 2)
        0.3
    """

    name = "annealing"

    temperatures: int = 300

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("temperatures", self.temperatures)

    def _search_cap(self, parameters: int) -> int:
        return _global_cap(parameters, 2 * parameters * int(self.temperatures))

    def _fit(self, task: Task) -> Fit:
        return _optimise_globally(task, self, self._anneal, sample_size(task.space.size))

    def _anneal(self, function: Rescaled, first: Evaluations, box: Array, seed: int) -> None:
        scipy.optimize.dual_annealing(
            # SciPy would draw new starts without end if the first value were not finite.
            lambda u: min(function(u[None])[0], 1e300),
            box,
            maxiter=int(self.temperatures),
            no_local_search=True,
            x0=function.best.u[0],
            rng=seed,
        )


@dataclass(frozen=True, kw_only=True)
class Genetic(Optimiser):
    """A genetic algorithm, for an objective with many optima. Each generation is one batch of runs.

    The differential evolution of Storn and Price (1997), from SciPy. Quasi-Newton descents then refine its
    best point, and look for other optima.

    Args:
        objective: What is minimised: "likelihood", "posterior", "chi2", "wsse" or "sse", or for Binned targets
            "s1", "s2" or "s3".
        common_random_numbers: Whether the search gives every run of a stochastic simulator the same seed.
            By default it does.
        uncertainty: Where the draws come from: "hessian" (a normal approximation), "bootstrap" (refits to
            replicated data) or "none" (the estimate alone).
        population: The parameter sets in a generation, at least 5. By default 20, and 5 more for each parameter.
        generations: The most generations. It stops sooner once the whole population fits about equally well.

    Example:
        >>> cases = bc.targets.Binomial(30, n=100)
        >>> problem = bc.Problem(lambda params: {"cases": params["p"]}, {"p": (0, 1)}, {"cases": cases})
        >>> result = bc.calibrate(problem, bc.methods.Genetic(population=10), seed=1)
        >>> round(float(result["point_estimate"]["p"]), 2)
        0.3
    """

    name = "genetic"

    population: int | None = None
    generations: int = 200

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("generations", self.generations)
        if self.population is not None:
            whole_number("population", self.population, minimum=5)

    def _members(self, parameters: int) -> int:
        return int(self.population or 20 + 5 * parameters)

    def _search_cap(self, parameters: int) -> int:
        return _global_cap(parameters, self._members(parameters) * int(self.generations))

    def _fit(self, task: Task) -> Fit:
        size = task.space.size
        return _optimise_globally(task, self, self._evolve, max(self._members(size), sample_size(size)))

    def _evolve(self, function: Rescaled, first: Evaluations, box: Array, seed: int) -> None:
        members = first[np.resize(np.argsort(first.values, kind="stable"), self._members(len(box)))]
        # SciPy asks first for the first generation, which has been run.
        known = [function.rescale(members.values)]
        scipy.optimize.differential_evolution(
            lambda columns: known.pop() if known else function(columns.T),
            box,
            init=members.u,
            maxiter=int(self.generations),
            recombination=_CROSSOVER,
            strategy="rand1bin",
            tol=0,
            atol=_POPULATION_SD,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=seed,
        )
