"""From the walks along a parameter to its profile's curve and interval."""

from dataclasses import dataclass

import numpy as np

from bayescal.arrays import Array
from bayescal.methods.search.coordinates import Coordinates
from bayescal.numerics.profile_walk import Walk

_LEVEL_HEIGHT, _FLAT_STRETCH = 0.03, 0.3


@dataclass(frozen=True)
class Curve:
    """On the user's scale. A deviance of NaN marks a stretch between two optima that no walk crossed."""

    values: Array
    deviances: Array
    # The stretches within the cutoff, in order: each (lower, upper).
    pieces: list[tuple[float, float]]
    # What ends the first piece below, and the last above.
    ends: tuple[str, str]
    # Whether it stays level for a good part of the prior's spread, or to no end.
    flat: bool


def curve_of(walks: list[Walk], coordinates: Coordinates) -> Curve:
    """`walks` go down and then up from each optimum in turn. Where their curves overlap, the lower is the profile."""
    axis, pairs = walks[0].axis, list(zip(walks[::2], walks[1::2], strict=True))
    branches = [
        np.array([(stop.point[axis], stop.height) for stop in down.stops[:0:-1] + up.stops]).T for down, up in pairs
    ]
    positions, heights = np.concatenate(branches, axis=1)
    lowest = np.min([np.interp(positions, at, of, np.inf, np.inf) for at, of in branches], axis=0)
    kept = np.flatnonzero(heights <= lowest + 1e-9)
    kept = kept[np.unique(positions[kept], return_index=True)[1]]
    positions, heights = positions[kept], heights[kept]
    middles = (positions[1:] + positions[:-1]) / 2
    gaps = np.flatnonzero(~np.any([(at[0] <= middles) & (middles <= at[-1]) for at, _ in branches], axis=0))
    positions, heights = np.insert(positions, gaps + 1, middles[gaps]), np.insert(heights, gaps + 1, np.nan)
    spans = sorted((_end(down, coordinates), _end(up, coordinates)) for down, up in pairs)
    pieces: list[tuple[float, float]] = []
    for (lower, _), (upper, _) in spans:
        if pieces and not lower > pieces[-1][1]:
            lower, earlier = pieces.pop()
            upper = float(np.maximum(upper, earlier))
        pieces.append((lower, upper))
    ends = spans[0][0][1], max(upper for _, upper in spans)[1]
    flat = "open" in ends or any(_level_stretch(*branch) > _FLAT_STRETCH for branch in branches)
    return Curve(_to_user(positions, axis, coordinates), heights**2, pieces, ends, flat)


def _level_stretch(positions: Array, heights: Array) -> float:
    level = heights < _LEVEL_HEIGHT
    return float(np.diff(positions)[level[1:] & level[:-1]].sum())


def _end(walk: Walk, coordinates: Coordinates) -> tuple[float, str]:
    bound = (coordinates.high if walk.direction > 0 else coordinates.low)[walk.axis]
    if walk.ends_at == "unfinished":
        return np.nan, "unfinished"
    if walk.ends_at == "limit" and np.isinf(bound):
        return float(bound), "open"
    value = float(_to_user(np.array([walk.end]), walk.axis, coordinates)[0])
    return value, "crossing" if walk.ends_at == "crossing" else "bound"


def _to_user(positions: Array, axis: int, coordinates: Coordinates) -> Array:
    u = np.zeros((len(positions), len(coordinates.low)))
    u[:, axis] = positions
    return coordinates.to_user(u, exact=True)[:, axis]
