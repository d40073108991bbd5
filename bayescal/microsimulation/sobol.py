"""Scrambled Sobol points for lives, a dimension for each call of `draw`."""

import numpy as np
import scipy

from bayescal.arrays import Array

# Later draws are plain random numbers: so deep into a life, even spacing gains nothing.
_DIMENSIONS = 16
_HALF_A_STEP = 2.0**-31
# The first dimensions are the most even, and are left to the model's own draws.
_CHOOSING_DIMENSION = 3


class SobolUniforms:
    """Lives fall into replicates, each scrambled on its own, whose differences show the Monte Carlo error.

    The points are shuffled among the lives: models assign groups by position, and position goes with the
    digits of a Sobol sequence.
    """

    def __init__(self, n: int, replicates: int, references: int, rng: np.random.Generator) -> None:
        self._rng, self._order = rng, rng.permutation(n)
        sizes = [(n + replicate) // replicates for replicate in range(replicates)]
        # The lives of each replicate.
        self.replicates = np.split(self._order, np.cumsum(sizes)[:-1])
        points = np.concatenate([_points(size, rng) for size in sizes])
        self._columns = list(points.T)
        # Which reference each life follows.
        self.references = np.zeros(n, dtype=np.intp)
        if references > 1:
            self.references = (self._shuffled(self._columns.pop(_CHOOSING_DIMENSION)) * references).astype(np.intp)

    def __call__(self, name: str) -> Array:
        if self._columns:
            return self._shuffled(self._columns.pop(0))
        return np.asarray(np.maximum(self._rng.random(len(self._order)), 2.0**-54))

    def _shuffled(self, column: Array) -> Array:
        u = np.empty(len(column))
        u[self._order] = column + _HALF_A_STEP
        return u


def _points(size: int, rng: np.random.Generator) -> Array:
    sequence = scipy.stats.qmc.Sobol(_DIMENSIONS, rng=int(rng.integers(2**63)))
    # SciPy warns of a first batch that is not a power of two, though any length is unbiased.
    return np.concatenate([sequence.random(1), sequence.random(max(size - 1, 0))])[:size]
