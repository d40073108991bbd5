"""Splitting numbers into a lower and an upper group, as in Otsu's method."""

from typing import NamedTuple

import numpy as np

from bayescal.numerics.arrays import Array


class Split(NamedTuple):
    # Which values are in the upper group.
    upper: Array
    # The share of the variance that lies between the groups.
    explained: float

    @property
    def smaller_size(self) -> int:
        return int(min(self.upper.sum(), (~self.upper).sum()))


def best_split(values: Array) -> Split:
    """The split that explains the most. There must be two values or more."""
    ordered, below = np.sort(values), np.arange(1, len(values))
    between = np.cumsum(ordered - ordered.mean())[:-1] ** 2 / (below * (len(values) - below))
    best = int(between.argmax())
    return Split(values > ordered[best], float(between[best] / max(ordered.var(), 1e-300)))
