"""What the global optimisers share: they explore a box, and descents finish from what they found."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bayescal.arrays import Array
from bayescal.evaluation.evaluator import BudgetSpent
from bayescal.methods.point.searching import SearchingOptimiser
from bayescal.methods.search.downhill import descend
from bayescal.methods.search.starts import search_prior, well_spread
from bayescal.methods.search.surface import Points, Surface
from bayescal.numerics.simplex import End

# In prior spreads. The descents may leave the box.
_WIDEST = 4.0
_OTHER_STARTS = 5
_EXPLORING_SHARE = 0.6


@dataclass(frozen=True, kw_only=True)
class GlobalOptimiser(SearchingOptimiser):
    def _explore(self, function: "Explored", first: Points, box: Array, rng: np.random.Generator) -> None:
        """Call `function` where the optimum may be. `box` has a row (low, high) for each coordinate."""
        raise NotImplementedError

    def _most_exploring(self, parameters: int) -> int:
        raise NotImplementedError

    def _first_points(self, surface: Surface, rng: np.random.Generator) -> Points:
        return search_prior(surface, rng)

    def _search(self, surface: Surface, first: Points, rng: np.random.Generator) -> list[End]:
        low = np.maximum(surface.low, np.minimum(first.u.min(axis=0), -_WIDEST))
        high = np.minimum(surface.high, np.maximum(first.u.max(axis=0), _WIDEST))
        explored, reserve = Explored(surface, first), surface.reserve
        # Exploring ends early enough to leave runs for the descents.
        surface.reserve += int((1 - _EXPLORING_SHARE) * surface.remaining)
        with suppress(BudgetSpent), np.errstate(invalid="ignore", over="ignore"):
            self._explore(explored, first, np.column_stack([low, high]), rng)
        surface.reserve = reserve
        # Exploring settles on one optimum. Its rivals are found from the search of the prior.
        return descend(surface, Points.join([explored.best, well_spread(first, _OTHER_STARTS)]))

    def _search_cap(self, parameters: int) -> int:
        return 25_000 + 10_000 * (parameters + 1) + 2 * self._most_exploring(parameters)


class Explored:
    """The surface in log-likelihood units above the best first point, so that no setting depends on its scale."""

    def __init__(self, surface: Surface, first: Points) -> None:
        self.best = first[[first.values.argmin()]]
        self._surface, self._zero = surface, self.best.values[0]

    def __call__(self, u: Array) -> Array:
        points = self._surface.run_whole(u)
        if points.values.min() < self.best.values[0]:
            self.best = points[[points.values.argmin()]]
        return self.rescaled(points.values)

    def rescaled(self, values: Array) -> Array:
        return (values - self._zero) / self._surface.objective.unit
