"""Choosing points that lie far apart."""

import numpy as np

from bayescal.arrays import Array


def farthest_first(points: Array, count: int) -> Array:
    """Row numbers: the first, then each time the row that lies farthest from those already taken (Gonzalez 1985)."""
    taken: list[int] = []
    gaps = np.full(len(points), np.inf)
    while len(taken) < count and (gaps > 0).any():
        taken.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(points - points[taken[-1]], axis=1))
    return np.array(taken, dtype=int)
