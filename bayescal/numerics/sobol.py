"""SciPy's scrambled Sobol points, digit for digit, without importing scipy.stats.

That import takes longer than all the runs of a quick model, and uniform priors need nothing else from it. Only SciPy's
table of direction numbers (Joe and Kuo 2008) is read. Where that is not found, SciPy's own generator serves.
"""

from functools import cache
from pathlib import Path

import numpy as np
import scipy

from bayescal.numerics.arrays import Array

_BITS = 30
_TABLE = Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz"


def scrambled_sobol(size: int, dimensions: int, seed: int) -> Array:
    """The first points under a random linear scrambling and a digital shift (Matoušek 1998)."""
    doublings = max(size - 1, 1).bit_length()
    try:
        directions = _direction_numbers(dimensions)[:, :doublings]
    except (OSError, LookupError):
        return scipy.stats.qmc.Sobol(dimensions, rng=seed).random_base2(doublings)[:size]
    (rng,) = np.random.default_rng(seed).spawn(1)
    shift = rng.integers(2, size=(dimensions, _BITS), dtype=np.uint32) @ (1 << np.arange(_BITS))
    mixing = np.tril(rng.integers(2, size=(dimensions, _BITS, _BITS), dtype=np.uint32), -1) + np.eye(_BITS)
    places = np.arange(_BITS)[::-1]
    digits = (directions[..., None] >> places) & 1
    scrambled = ((digits @ mixing.transpose(0, 2, 1)).astype(np.int64) & 1) @ (1 << places)
    points = shift[None]
    # In the order of the Gray code, each doubling mirrors the points so far.
    for direction in scrambled.T:
        points = np.concatenate([points, points[::-1] ^ direction])
    return points[:size] / 2.0**_BITS


@cache
def _direction_numbers(dimensions: int) -> Array:
    with np.load(_TABLE) as table:
        polynomials, starts = table["poly"][:dimensions].tolist(), table["vinit"][:dimensions].tolist()
    rows = [[1] * _BITS]
    for axis in range(1, dimensions):
        degree = polynomials[axis].bit_length() - 1
        row = starts[axis][:degree]
        while len(row) < _BITS:
            number = row[-degree]
            for back in range(1, degree + 1):
                number ^= (polynomials[axis] >> (degree - back) & 1) * row[-back] << back
            row.append(number)
        rows.append(row)
    return np.array(rows[:dimensions], dtype=np.int64).reshape(dimensions, _BITS) << np.arange(_BITS)[::-1]
