"""A noisy function with its bounds and its budget, and the record of a search on it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayescal.arrays import Array

# From rows of points, and a stream of random numbers for each or None, to values that are inf where it fails.
Function = Callable[[Array, Array | None], Array]
# Larger values count as failures, since their squares would overflow a regression.
_LARGEST = 1e100


class OutOfRuns(Exception):
    """The next batch does not fit in the budget. The search's answer is its last visit."""


class Visit(NamedTuple):
    runs: int
    point: Array
    value: float


class Landscape:
    """What every noisy search works on.

    Args:
        rise: The climb from the minimum that is one standard error. It says which differences matter.
        widest: The farthest that a design may reach along any axis.
        frozen: Whether a point always gives the same value, as under common random numbers. It may still be rough.
    """

    def __init__(
        self,
        function: Function,
        low: Array,
        high: Array,
        budget: int,
        *,
        rise: float = 0.5,
        widest: float = np.inf,
        frozen: bool = False,
    ) -> None:
        self.low, self.high, self.size = low, high, len(low)
        self.budget, self.rise, self.frozen = budget, rise, frozen
        self.widest = np.minimum((high - low) / 2, widest)
        self.runs = 0
        self.visits: list[Visit] = []
        # Where searches from several starts ended, and a row for each of several independent estimates.
        self.ends: list[Visit] = []
        self.replications = np.empty((0, self.size))
        self._function, self._streams = function, 1

    @property
    def remaining(self) -> int:
        return max(self.budget - self.runs, 0)

    @property
    def negligible(self) -> float:
        """A difference too small to search for. Under noise, values may agree this closely by chance."""
        return 1e-7 * self.rise if self.frozen else 0.0

    def __call__(self, x: Array, streams: Array | None = None) -> Array:
        """The value at each row. Rows with the same number in `streams` share their random numbers."""
        # Rows that cost no run are counted too, so that a search among them ends.
        if len(x) > self.remaining:
            raise OutOfRuns
        self.runs += len(x)
        values = self._function(x, streams)
        return np.where(values < _LARGEST, values, np.inf)

    def at(self, point: Array, repeats: int = 1) -> float:
        """The mean of those runs that have a value, or inf if most have none."""
        if repeats == 1 or self.frozen:
            return float(self(point[None])[0])
        return mean_value(self(np.tile(point, (repeats, 1))))

    def fresh_streams(self, count: int) -> Array:
        self._streams += count
        return np.arange(self._streams - count, self._streams)

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.low), self.high)

    def visit(self, point: Array, value: float) -> None:
        """Record the search's answer so far."""
        self.visits.append(Visit(self.runs, point.copy(), float(value)))

    def allowed(self, x: Array) -> Array:
        """Which rows are known, at no cost, to be worth a run."""
        return np.ones(len(x), dtype=bool)

    def outputs(self, runs: Array) -> Array | None:
        """A row for each run, by its place in the count, if the values are scores of outputs worth smoothing."""
        return None

    def score(self, outputs: Array, x: Array) -> Array:
        raise NotImplementedError

    def raise_lives(self, factor: float) -> bool:
        """Make later runs less noisy, if the function can."""
        return False


def mean_value(values: Array) -> float:
    """A chance failure among repeated runs should not condemn their point."""
    finite = values[np.isfinite(values)]
    return float(finite.mean()) if 2 * len(finite) >= len(values) else np.inf
