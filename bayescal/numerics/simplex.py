"""The simplex search of Nelder and Mead (1965), as a generator for `in_lockstep`."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from bayescal.numerics.arrays import Array
from bayescal.numerics.region import Region

# For each vertex. A first simplex that needs more is crawling along a valley, which a Newton step does better.
_FIRST_MOVES, _LATER_MOVES = 40, 200
# A restart that gains less than this many tolerances shows that the search had converged.
_RESTART_GAIN = 10
# A first vertex that lies outside the region is turned back or shortened this often, down to 1/4096 of its step.
_PLACING_TRIES = 12
# The widths of a simplex that is lost in rounding, and of one too narrow to straddle a minimum.
_COLLAPSED, _NARROW = 1e-11, 0.02


class SimplexRules(NamedTuple):
    """The coefficients of a step. The defaults are Nelder and Mead's."""

    expansion: float = 2.0
    contraction: float = 0.5
    shrinkage: float = 0.5
    # As in their paper: keep an expansion that beats the best vertex, even if the reflection was lower, and a
    # reflection that ties with the second worst.
    original: bool = True
    # Whether the best vertex is run again at each shrink, so that a lucky value cannot hold the simplex.
    reruns_best: bool = False

    @classmethod
    def for_size(cls, dimensions: int) -> "SimplexRules":
        """Gao and Han's (2012), which distort a simplex of many dimensions less."""
        size = max(dimensions, 2)
        return cls(1 + 2 / size, 0.75 - 0.5 / size, 1 - 1 / size, original=False)


class End(NamedTuple):
    """Where a search ended, with the Hessian there if one was measured."""

    point: Array
    value: float
    converged: bool
    hessian: Array | None = None
    # How many searches ended here.
    searches: int = 1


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
        if end.value - again.value <= _RESTART_GAIN * tolerance:
            return again
        end = again._replace(converged=False)
    return end


def _first_vertices(start: Array, steps: Array, region: Region) -> Array:
    """A vertex a step along each axis that has one, turned back or shortened to lie in the region."""
    moves = np.diag(steps)[steps != 0]
    for attempt in range(_PLACING_TRIES):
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
    rules = SimplexRules.for_size(len(others))
    for _ in range(moves * len(vertices)):
        order = np.argsort(values, kind="stable")
        vertices, values = vertices[order], values[order]
        width = np.abs(vertices - vertices[0]).max()
        if width < _COLLAPSED or (np.isfinite(values[-1]) and _agree(values, width, tolerance)):
            return End(vertices[0], float(values[0]), bool(np.isfinite(values[0])))
        yield from simplex_step(vertices, values, region, rules)
    return End(vertices[values.argmin()], float(values.min()), False)


def _agree(values: Array, width: float, tolerance: float) -> bool:
    # A wide simplex may straddle the minimum with like values on both sides.
    return bool(values[-1] - values[0] <= max(tolerance, 1e-14 * abs(values[0])) and width < _NARROW)


def simplex_step(vertices: Array, values: Array, region: Region, rules: SimplexRules) -> Generator[Array, Array, None]:
    """Replace the worst of the sorted vertices, or shrink the simplex. It changes `vertices` and `values`."""
    centroid = vertices[0] + (vertices[:-1] - vertices[0]).mean(axis=0)

    def beyond_centroid(share: float) -> Array:
        return np.minimum(np.maximum(centroid + share * (centroid - vertices[-1]), region.low), region.high)

    point = beyond_centroid(1)
    # A reflection that a bound throws back onto a vertex would collapse the simplex.
    (value,) = [np.inf] if (vertices == point).all(axis=1).any() else (yield point[None])
    if value < values[0]:
        farther, to_beat = beyond_centroid(rules.expansion), values[0] if rules.original else value
        if (farther != point).any() and (farther_value := (yield farther[None])[0]) < to_beat:
            point, value = farther, farther_value
    elif not (value < values[-2] or (rules.original and value == values[-2] < np.inf)):
        to_beat = min(value, values[-1])
        point = beyond_centroid(rules.contraction * (1 if value < values[-1] else -1))
        (value,) = yield point[None]
        if not value < to_beat:
            vertices[1:] = vertices[0] + rules.shrinkage * (vertices[1:] - vertices[0])
            first = 0 if rules.reruns_best else 1
            values[first:] = yield vertices[first:]
            return
    vertices[-1], values[-1] = point, value
