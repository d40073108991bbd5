"""Scrambled Sobol points for lives, a dimension for each call of `draw`."""

import numpy as np
import scipy

from bayescal.arrays import Array

# Later draws are plain random numbers: so deep into a life, even spacing gains nothing.
_DIMENSIONS = 12
_HALF_A_STEP = 2.0**-31
_GOLDEN_RATIO = (5**0.5 - 1) / 2
# The first dimensions are the most even, and are left to the model's own draws.
_CHOOSING_DIMENSION = 3


class SobolUniforms:
    """Lives fall into replicates, each scrambled on its own, whose differences show the Monte Carlo error.

    The points are shuffled among the lives: models assign groups by position, and position goes with the
    digits of a Sobol sequence.
    """

    def __init__(self, n: int, replicates: int, references: int, rng: np.random.Generator) -> None:
        # The golden ratio deals out positions evenly, whether a model's groups are runs of lives or take turns.
        dealt = (np.arange(n) * _GOLDEN_RATIO % 1 * replicates).astype(np.int8)
        # The lives of each replicate.
        self.replicates = [np.flatnonzero(dealt == replicate) for replicate in range(replicates)]
        self._rng, self._order = rng, np.concatenate([rng.permutation(lives) for lives in self.replicates])
        self._points = [_points(len(lives), rng) for lives in self.replicates]
        self._unused = list(range(_DIMENSIONS))
        # Which reference each life follows.
        self.references = np.zeros(n, dtype=np.intp)
        if references > 1:
            self.references = (self._shuffled(self._unused.pop(_CHOOSING_DIMENSION)) * references).astype(np.intp)

    def __call__(self, name: str) -> Array:
        if self._unused:
            return self._shuffled(self._unused.pop(0))
        return np.asarray(np.maximum(self._rng.random(len(self._order)), 2.0**-54))

    def _shuffled(self, dimension: int) -> Array:
        u = np.empty(len(self._order))
        u[self._order] = np.concatenate([points[:, dimension] for points in self._points]) + _HALF_A_STEP
        return u


def _points(size: int, rng: np.random.Generator) -> Array:
    sequence = scipy.stats.qmc.Sobol(_DIMENSIONS, rng=int(rng.integers(2**63)))
    # SciPy warns of a length that is not a power of two, though any length is unbiased.
    return np.asarray(sequence.random_base2(max(size - 1, 0).bit_length())[:size])


def in_a_chain(scores: Array) -> Array:
    """The rows, each next to one like it. Neighbouring Sobol points then follow like references, and stay even."""
    points = (scores - scores.mean(axis=0)) / np.maximum(scores.std(axis=0), 1e-300)
    left = np.argsort((points**2).sum(axis=1)).tolist()
    chain = [left.pop()]
    while left:
        chain.append(left.pop(int(((points[left] - points[chain[-1]]) ** 2).sum(axis=1).argmin())))
    return np.asarray(scores[chain])
