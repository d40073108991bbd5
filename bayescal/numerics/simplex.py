"""The simplex search of Nelder and Mead (1965), as a generator for `in_lockstep`."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from bayescal.numerics.arrays import Array
from bayescal.numerics.region import Region

# For each vertex. A first simplex that needs more is crawling along a valley, which a Newton step does better.
_FIRST_MOVES, _LATER_MOVES = 40, 200


class End(NamedTuple):
    point: Array
    value: float
    converged: bool


def simplex_search(
    start: Array, value: float, steps: Array, region: Region, tolerance: float, restarts: int = 0
) -> Generator[Array, Array, End]:
    """Search until the simplex's values agree within `tolerance`. A coordinate whose step is 0 stays put.

    A simplex can flatten against an edge and stop short, so up to `restarts` new ones start from its end,
    until one gains nothing.
    """
    end = yield from _one_simplex(start, value, steps, region, tolerance, _FIRST_MOVES)
    for attempt in range(restarts):
        shorter = steps * (-0.5) ** (attempt % 4 + 1)
        again = yield from _one_simplex(end.point, end.value, shorter, region, tolerance, _LATER_MOVES)
        if end.value - again.value <= 10 * tolerance:
            return again
        end = again._replace(converged=False)
    return end


def _first_vertices(start: Array, steps: Array, region: Region) -> Array:
    """A vertex a step along each axis that has one, turned back or shortened to lie in the region."""
    moves = np.diag(steps)[steps != 0]
    for attempt in range(12):
        outside = ~region.holds(start + moves)
        if not outside.any():
            break
        moves[outside] *= -0.25 if attempt % 2 else -1
    return np.clip(start + moves, region.low, region.high)


def _one_simplex(
    start: Array, value: float, steps: Array, region: Region, tolerance: float, moves: int
) -> Generator[Array, Array, End]:
    others = _first_vertices(start, steps, region)
    if not len(others):
        return End(start, value, True)
    vertices, values = np.concatenate([start[None], others]), np.append(value, (yield others))
    for _ in range(moves * len(vertices)):
        order = np.argsort(values, kind="stable")
        vertices, values = vertices[order], values[order]
        width = np.abs(vertices - vertices[0]).max()
        if width < 1e-11 or (np.isfinite(values[-1]) and _agree(values, width, tolerance)):
            return End(vertices[0], float(values[0]), bool(np.isfinite(values[0])))
        yield from _move(vertices, values, region)
    return End(vertices[values.argmin()], float(values.min()), False)


def _agree(values: Array, width: float, tolerance: float) -> bool:
    # A wide simplex may straddle the minimum with like values on both sides.
    return bool(values[-1] - values[0] <= max(tolerance, 1e-14 * abs(values[0])) and width < 0.02)


def _move(vertices: Array, values: Array, region: Region) -> Generator[Array, Array, None]:
    """Replace the worst of the sorted vertices, or shrink. The coefficients are Gao and Han's (2012)."""
    size = max(len(vertices) - 1, 2)
    centroid = vertices[0] + (vertices[:-1] - vertices[0]).mean(axis=0)

    def beyond_centroid(share: float) -> Array:
        return np.clip(centroid + share * (centroid - vertices[-1]), region.low, region.high)

    point = beyond_centroid(1)
    # A reflection that a bound throws back onto a vertex would collapse the simplex.
    (value,) = [np.inf] if (vertices == point).all(axis=1).any() else (yield point[None])
    if value < values[0]:
        farther = beyond_centroid(1 + 2 / size)
        if (farther != point).any() and (farther_value := (yield farther[None])[0]) < value:
            point, value = farther, farther_value
    elif value >= values[-2]:
        to_beat = min(value, values[-1])
        point = beyond_centroid((0.75 - 0.5 / size) * (1 if value < values[-1] else -1))
        (value,) = yield point[None]
        if not value < to_beat:
            vertices[1:] = vertices[0] + (1 - 1 / size) * (vertices[1:] - vertices[0])
            values[1:] = yield vertices[1:]
            return
    vertices[-1], values[-1] = point, value
