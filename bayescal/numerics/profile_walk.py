"""One side of a profile: steps along an axis, with the other coordinates refitted at each."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from bayescal.arrays import Array

# Heights are square roots of the deviance, and so count standard errors where the function is quadratic.
_STRIDE, _LONGEST_STRIDE, _PAST_THE_LEVEL, _CLOSE = 0.5, 1.1, 0.4, 0.02
_MOST_STEPS, _MOST_CORRECTIONS = 120, 8


class Stop(NamedTuple):
    point: Array
    height: float
    hessian: Array


class Request(NamedTuple):
    """Refit from `start`, with the walk's axis held. `near` is the last stop."""

    start: Array
    near: Stop


@dataclass
class Walk:
    """From an optimum, in `direction` (1 or -1) along `axis`, until it is past the height `level` or at `limit`."""

    axis: int
    direction: int
    limit: float
    level: float
    stops: list[Stop]
    end: float = np.nan
    ends_at: Literal["crossing", "limit", "wall", "unfinished"] = "unfinished"

    def steps(self, standard_error: float) -> Generator[Request, Stop, None]:
        step = min(_STRIDE * standard_error, 0.3)
        shortest = 1e-4 * step
        for _ in range(_MOST_STEPS):
            last = self.stops[-1]
            room = (self.limit - last.point[self.axis]) * self.direction
            if room <= 0 or last.height > self.level + _PAST_THE_LEVEL:
                self.end, self.ends_at = self.limit, "limit"
                break
            stop = yield self._request(self.limit if step >= room else last.point[self.axis] + self.direction * step)
            step, rise = min(step, room), stop.height - last.height
            if rise > _LONGEST_STRIDE and step > shortest:
                step *= max(_STRIDE / rise, 0.25)
            elif np.isinf(rise):
                self.end, self.ends_at = last.point[self.axis], "wall"
                break
            else:
                self.stops.append(stop)
                step *= np.clip(_STRIDE / max(abs(rise), 1e-9), 0.5, 2.5)
        if self.stops[-1].height > self.level:
            yield from self._find_crossing()

    def _request(self, position: float) -> Request:
        """A start on the line through the two stops nearest to `position`, or on the first stop's own valley."""
        near, *others = sorted(self.stops, key=lambda stop: abs(stop.point[self.axis] - position))
        heading = np.linalg.inv(near.hessian)[self.axis]
        if others and others[0].point[self.axis] != near.point[self.axis]:
            heading = others[0].point - near.point
        start = near.point + heading * (position - near.point[self.axis]) / heading[self.axis]
        start[self.axis] = position
        return Request(start, near)

    def _find_crossing(self) -> Generator[Request, Stop, None]:
        for _ in range(_MOST_CORRECTIONS):
            last_inside = max(at for at, stop in enumerate(self.stops) if stop.height <= self.level)
            if last_inside == len(self.stops) - 1:
                return
            pair = self.stops[last_inside : last_inside + 2]
            heights = [stop.height for stop in pair]
            self.end = float(np.interp(self.level, heights, [stop.point[self.axis] for stop in pair]))
            self.ends_at = "crossing"
            if min(abs(height - self.level) for height in heights) < _CLOSE:
                return
            stop = yield self._request(self.end)
            if np.isinf(stop.height):
                return
            self.stops.insert(last_inside + 1, stop)
