"""Global optimisers: simulated annealing and differential evolution."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy

from bayescal.checks import whole_number
from bayescal.evaluation.evaluator import BudgetSpent
from bayescal.methods.optimizers.objective import Evaluations, ObjectiveFunction
from bayescal.methods.optimizers.search import SearchingOptimiser, descend, search_prior, well_spread
from bayescal.numerics.arrays import Array
from bayescal.numerics.simplex import End

# In prior spreads. The descents may leave the box.
_WIDEST = 4.0
_OTHER_STARTS = 5
_EXPLORING_SHARE = 0.6

# Evolution ends when the population's values have this sd, in log-likelihood units. Descents go on from there.
_AGREED = 0.3


@dataclass(frozen=True, kw_only=True)
class GlobalOptimiser(SearchingOptimiser):
    def _explore(self, function: "Explored", first: Evaluations, box: Array, rng: np.random.Generator) -> None:
        """Call `function` where the optimum may be. `box` has a row (low, high) for each coordinate."""
        raise NotImplementedError

    def _most_exploring(self, parameters: int) -> int:
        raise NotImplementedError

    def _first_points(self, objective: ObjectiveFunction, rng: np.random.Generator) -> Evaluations:
        return search_prior(objective, rng)

    def _search(self, objective: ObjectiveFunction, first: Evaluations, rng: np.random.Generator) -> list[End]:
        low = np.maximum(objective.low, np.minimum(first.u.min(axis=0), -_WIDEST))
        high = np.minimum(objective.high, np.maximum(first.u.max(axis=0), _WIDEST))
        explored, reserve = Explored(objective, first), objective.reserve
        # Exploring ends early enough to leave runs for the descents.
        objective.reserve += int((1 - _EXPLORING_SHARE) * objective.remaining)
        with suppress(BudgetSpent), np.errstate(invalid="ignore", over="ignore"):
            self._explore(explored, first, np.column_stack([low, high]), rng)
        objective.reserve = reserve
        # Exploring settles on one optimum. Its rivals are found from the search of the prior.
        return descend(objective, Evaluations.join([explored.best, well_spread(first, _OTHER_STARTS)]))

    def _search_cap(self, parameters: int) -> int:
        return 25_000 + 10_000 * (parameters + 1) + 2 * self._most_exploring(parameters)


class Explored:
    """The objective in log-likelihood units above the best first point, so that no setting depends on its scale."""

    def __init__(self, objective: ObjectiveFunction, first: Evaluations) -> None:
        self.best = first[[first.values.argmin()]]
        self._objective, self._zero = objective, self.best.values[0]

    def __call__(self, u: Array) -> Array:
        points = self._objective.run_whole(u)
        if points.values.min() < self.best.values[0]:
            self.best = points[[points.values.argmin()]]
        return self.rescaled(points.values)

    def rescaled(self, values: Array) -> Array:
        return (values - self._zero) / self._objective.unit


@dataclass(frozen=True, kw_only=True)
class Annealing(GlobalOptimiser):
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

    # Each takes two runs for each parameter.
    temperatures: int = 300

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("temperatures", self.temperatures)

    def _most_exploring(self, parameters: int) -> int:
        return 2 * parameters * int(self.temperatures)

    def _explore(self, function: Explored, first: Evaluations, box: Array, rng: np.random.Generator) -> None:
        scipy.optimize.dual_annealing(
            # SciPy would draw new starts without end if the first value were not finite.
            lambda u: min(function(u[None])[0], 1e300),
            box,
            maxiter=int(self.temperatures),
            no_local_search=True,
            x0=function.best.u[0],
            rng=int(rng.integers(2**63)),
        )


@dataclass(frozen=True, kw_only=True)
class Genetic(GlobalOptimiser):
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

    # By default 20, and 5 more for each parameter.
    population: int | None = None
    generations: int = 200

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("generations", self.generations)
        if self.population is not None:
            whole_number("population", self.population, minimum=5)

    def _members(self, parameters: int) -> int:
        return int(self.population or 20 + 5 * parameters)

    def _most_exploring(self, parameters: int) -> int:
        return self._members(parameters) * int(self.generations)

    def _first_points(self, objective: ObjectiveFunction, rng: np.random.Generator) -> Evaluations:
        return search_prior(objective, rng, max(self._members(objective.size), 20 + 10 * objective.size))

    def _explore(self, function: Explored, first: Evaluations, box: Array, rng: np.random.Generator) -> None:
        founders = first[np.resize(np.argsort(first.values, kind="stable"), self._members(len(box)))]
        # SciPy asks first for the founders, which have been run.
        known = [function.rescaled(founders.values)]
        scipy.optimize.differential_evolution(
            lambda columns: known.pop() if known else function(columns.T),
            box,
            init=founders.u,
            maxiter=int(self.generations),
            recombination=0.9,
            strategy="rand1bin",
            tol=0,
            atol=_AGREED,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=int(rng.integers(2**63)),
        )
