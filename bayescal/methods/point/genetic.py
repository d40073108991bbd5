"""Differential evolution."""

from dataclasses import dataclass

import numpy as np
import scipy

from bayescal.arrays import Array
from bayescal.checks import whole_number
from bayescal.methods.point.exploring import Explored, GlobalOptimiser
from bayescal.methods.search.starts import search_prior
from bayescal.methods.search.surface import Points, Surface

# Evolution ends when the population's values have this sd, in log-likelihood units. Descents go on from there.
_AGREED = 0.3


@dataclass(frozen=True, kw_only=True)
class Genetic(GlobalOptimiser):
    """A genetic algorithm, for a surface with many optima. Each generation is one batch of runs.

    The differential evolution of Storn and Price (1997), from SciPy.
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

    def _first_points(self, surface: Surface, rng: np.random.Generator) -> Points:
        return search_prior(surface, rng, max(self._members(surface.size), 20 + 10 * surface.size))

    def _explore(self, function: Explored, first: Points, box: Array, rng: np.random.Generator) -> None:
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
