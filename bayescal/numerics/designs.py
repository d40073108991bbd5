"""Designs: space-filling ones on the unit cube, and those of response surfaces, about the origin."""

from functools import cache
from itertools import combinations

import numpy as np
import scipy

from bayescal.numerics.arrays import Array
from bayescal.numerics.sobol import scrambled_sobol


def sobol(size: int, dimensions: int, rng: np.random.Generator) -> Array:
    """The first points of a freshly scrambled Sobol sequence, strictly inside the cube."""
    return scrambled_sobol(int(size), dimensions, int(rng.integers(2**63))) + 2.0**-31


def latin_hypercube(size: int, dimensions: int, rng: np.random.Generator) -> Array:
    return scipy.stats.qmc.LatinHypercube(dimensions, rng=int(rng.integers(2**63))).random(size)


def normal_scores(size: int, dimensions: int, rng: np.random.Generator) -> Array:
    """Standard normal points, more evenly spread than independent ones."""
    return scipy.special.ndtri(sobol(size, dimensions, rng))


def factorial(dimensions: int) -> Array:
    """All corners of the cube from -1 to 1."""
    return _two_level([1 << column for column in range(dimensions)])


def fractional_factorial(dimensions: int, resolution: int = 5) -> Array:
    """A regular fraction of the corners, in which no product of fewer than `resolution` columns is constant.

    Resolution 3 is enough for a plane, 4 keeps its slopes clear of interactions, and 5 is enough for a
    quadratic. Ten dimensions then take 16, 32 and 128 of the 1,024 corners.
    """
    return _two_level(_independent_words(dimensions, resolution))


def central_composite(dimensions: int, centres: int = 4, fractional: bool = True) -> Array:
    """The rotatable design of Box and Hunter (1957): the centres, the corners, then two points on each axis."""
    corners = fractional_factorial(dimensions) if fractional else factorial(dimensions)
    axes = len(corners) ** 0.25 * np.eye(dimensions)
    return np.concatenate([np.zeros((centres, dimensions)), corners, axes, -axes])


def _two_level(words: list[int] | tuple[int, ...]) -> Array:
    """Each column is the product of the basic columns that its word's bits name."""
    rows = np.arange(1 << max(words).bit_length())
    return 1.0 - 2.0 * (np.bitwise_count(rows[:, None] & np.array(words)) % 2)


@cache
def _independent_words(count: int, resolution: int) -> tuple[int, ...]:
    """Greedily, the smallest words of which none is the product of `resolution - 2` or fewer others."""
    words: list[int] = []
    taken, candidate = {0}, 0
    while len(words) < count:
        while candidate in taken:
            candidate += 1
        for size in range(resolution - 2):
            taken.update(int(np.bitwise_xor.reduce([candidate, *others])) for others in combinations(words, size))
        words.append(candidate)
    return tuple(words)


def farthest_first(points: Array, count: int) -> Array:
    """Row numbers: the first, then each time the row that lies farthest from those already taken (Gonzalez 1985)."""
    taken: list[int] = []
    gaps = np.full(len(points), np.inf)
    while len(taken) < count and (gaps > 0).any():
        taken.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(points - points[taken[-1]], axis=1))
    return np.array(taken, dtype=int)
