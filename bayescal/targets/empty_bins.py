"""Two ways to keep a simulated bin from being empty, whose logarithm would say nothing.

Both are from Thompson, Atkinson and Brown (1986). Counts have a row for each run.
"""

import numpy as np

from bayescal.arrays import Array

# A bin is sparse when it holds less than this share of the fullest.
_SPARSE = 0.01


def add_half(counts: Array) -> Array:
    return counts + 0.5


def merge_sparse(counts: Array) -> Array:
    """Pool neighbouring sparse bins until a pool is no longer sparse, and share it evenly among them.

    The paper lets a pool take in a full bin. Then a simulation that lies wholly in the last bin is spread
    over all of them, and fits equal-count bins perfectly. So here a pool stops short of a full bin, and
    gets half a count if it is still empty.
    """
    path = _through_neighbours(counts.shape[1:])
    flat = counts.reshape(len(counts), len(path))[:, path]
    enough = _SPARSE * flat.max(axis=1)
    opens, held = np.ones(flat.shape, dtype=bool), flat[:, 0]
    for at in range(1, len(path)):
        opens[:, at] = (held >= enough) | (flat[:, at] >= enough)
        held = np.where(opens[:, at], 0, held) + flat[:, at]
    pools = np.cumsum(opens) - 1
    evenly = np.maximum(np.bincount(pools, flat.ravel()), 0.5) / np.bincount(pools)
    return evenly[pools].reshape(flat.shape)[:, np.argsort(path)].reshape(counts.shape)


def _through_neighbours(shape: tuple[int, ...]) -> Array:
    """An order of the cells that runs to and fro along the last axis."""
    path = np.arange(np.prod(shape)).reshape(-1, shape[-1])
    path[1::2] = path[1::2, ::-1]
    return path.ravel()


REMEDIES = {"half": add_half, "merge": merge_sparse}
