"""Quantiles by interpolation, for laws whose exact quantile function takes a microsecond a draw."""

from collections.abc import Callable

import numpy as np
import scipy

from bayescal.arrays import Array

_REACH, _PIECES = 12.0, 768
# Below this many draws the table costs more than it saves.
WORTH_A_TABLE = 4 * _PIECES


def tabulated(exact: Callable[[Array], Array], u: Array) -> Array:
    """`exact(u)` to about nine digits, for a function that is smooth in the log odds of `u`."""
    nodes = np.linspace(-_REACH, _REACH, _PIECES + 1)
    values = exact(scipy.special.expit(nodes))
    if not np.isfinite(values).all():
        return exact(u)
    cubics = scipy.interpolate.CubicSpline(np.arange(_PIECES + 1), values).c
    with np.errstate(divide="ignore"):
        position = (np.log(u / (1 - u)) + _REACH) * (_PIECES / (2 * _REACH))
    beyond = ~((position >= 0) & (position < _PIECES))
    position[beyond] = 0
    piece = position.astype(np.intp)
    position -= piece
    result: Array = cubics[0].take(piece)
    for coefficients in cubics[1:]:
        result *= position
        result += coefficients.take(piece)
    result[beyond] = exact(u[beyond])
    return result
