"""Whether weighted points cover the posterior, its far ends included."""

from functools import cached_property

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.convergence import pareto_shape
from bayescal.numerics.weights import effective_size, normalised

# Squared standard scores are cut here, so that a posterior with no variance can pass too.
_LARGEST_SQUARE = 64.0
# In multiples of an ordinary draw's weight, times the point's emphasis.
_HEAVY, _HEAVY_AT_AN_END = 7.0, 4.0


def tail_is_light(log_weights: Array) -> tuple[bool, float]:
    """Whether the largest weights can be trusted, and their Pareto shape."""
    shape, heaviest = pareto_shape(log_weights), normalised(log_weights).max()
    # Where no draw holds much of the weight, the shape of their differences does not matter.
    return bool(shape < 0.7 or heaviest < max(0.005, 6 / effective_size(log_weights))), shape


class Coverage:
    """`values` are the points on the user's scale, with their `fresh` and their `pooled` log weights."""

    def __init__(self, values: Array, fresh: Array, pooled: Array) -> None:
        self.log_weights, self.ess = fresh, effective_size(fresh)
        self._weights = weights = normalised(fresh)
        held = weights > 0
        centred = values - weights[held] @ values[held]
        squares = np.minimum(np.abs(centred) / np.maximum(np.abs(centred[held]).max(axis=0), 1e-300), 1e100) ** 2
        self._squares = np.minimum(squares / np.maximum(weights @ squares, 1e-300), _LARGEST_SQUARE)
        # 1 for all but the outermost points, and for them how much more they matter to some parameter's sd.
        self.emphasis = np.maximum(self._squares.max(axis=1) / (6 + 2 * np.log(values.shape[1])), 1)
        self._heaviness = normalised(pooled) * effective_size(pooled) * self.emphasis

    @cached_property
    def _open_ends(self) -> Array:
        """Outermost points whose weights have not begun to fall: the posterior goes on beyond them."""
        return (self.emphasis > 1.5) & (self._heaviness > _HEAVY_AT_AN_END)

    @property
    def heavy(self) -> Array:
        """The positions of the points that stand for too much, the worst first."""
        rows = np.flatnonzero(self._open_ends | (self._heaviness > _HEAVY))
        return rows[np.argsort(-self._heaviness[rows], kind="stable")]

    @property
    def spread_ess(self) -> float:
        """The least over the parameters of how many independent draws would give a variance as exact."""
        weights, deviations = self._weights, (self._squares - self._weights @ self._squares) ** 2
        return float(np.min(np.maximum(weights @ deviations, 2) / np.maximum(weights**2 @ deviations, 1e-300)))

    def suffices_for(self, ess: float) -> bool:
        reached = self.ess >= ess and self.spread_ess >= ess / 2
        return reached and not self._open_ends.any() and tail_is_light(self.log_weights)[0]
