"""Space-filling designs on the unit cube."""

import numpy as np
import scipy

from bayescal.arrays import Array


def sobol(size: int, dimensions: int, rng: np.random.Generator) -> Array:
    """The first points of a freshly scrambled Sobol sequence, strictly inside the cube."""
    engine = scipy.stats.qmc.Sobol(dimensions, rng=int(rng.integers(2**63)))
    return engine.random_base2(max(size - 1, 1).bit_length())[:size] + 2.0**-31


def latin_hypercube(size: int, dimensions: int, rng: np.random.Generator) -> Array:
    return scipy.stats.qmc.LatinHypercube(dimensions, rng=int(rng.integers(2**63))).random(size)


def normal_scores(size: int, dimensions: int, rng: np.random.Generator) -> Array:
    """Standard normal points, more evenly spread than independent ones."""
    return scipy.special.ndtri(sobol(size, dimensions, rng))
