"""Coordinates in which every prior has its median at 0 and a spread near 1, whatever its units."""

from typing import Any

import numpy as np

from bayescal.arrays import Array
from bayescal.errors import InputError
from bayescal.space import ParameterSpace

# A prior is stretched like a logarithm when its upper spread is this many times its lower.
_SKEWED = 1.15
# Many simulators divide by zero on a bound, so a search stays this many spreads inside.
_SLIVER = 1e-12


class Coordinates:
    """Linear for an even prior. For a skewed one, the shifted logarithm that evens out its quantiles.

    Unlike normal scores, they leave a bound at a finite distance, so that an optimum can lie on it.
    """

    def __init__(self, space: ParameterSpace) -> None:
        self._space = space
        far, lower, median, upper = space.from_scores(np.outer([-6.0, -1.0, 0.0, 1.0], np.ones(space.size)))
        with np.errstate(all="ignore"):
            skew = (upper - median) / (median - lower)
            self._logs = np.flatnonzero((skew > _SKEWED) & np.isfinite(skew) & np.isfinite(space.low))
            below_bound = space.low - np.minimum(far - space.low, 1e-3 * (median - space.low))
            origin = np.minimum(median - (upper - median) / (skew - 1), np.nextafter(below_bound, -np.inf))
        self._median, self._origin = median, origin[self._logs]
        # The log of the factor by which a unit step stretches the axis; 0 where it is linear.
        self.growth = np.zeros(space.size)
        self.growth[self._logs] = np.log((upper - origin)[self._logs] / (median - origin)[self._logs])
        sliver = _SLIVER * np.minimum(space.spreads, np.minimum(median - space.low, space.high - median))
        sliver[self._logs] = _SLIVER * np.minimum(space.low[self._logs] - self._origin, space.spreads[self._logs])
        self._inner_low = np.maximum(space.low + sliver, np.nextafter(space.low, np.inf))
        self._inner_high = np.minimum(space.high - sliver, np.nextafter(space.high, -np.inf))
        self.low, self.high = self.from_user(space.low), self.from_user(space.high)

    def from_user(self, x: Array) -> Array:
        u, logs = (x - self._median) / self._space.spreads, self._logs
        if len(logs):
            logged = np.log(x[..., logs] - self._origin) - np.log(self._median[logs] - self._origin)
            u[..., logs] = logged / self.growth[logs]
        return u

    def to_user(self, u: Array, exact: bool = False) -> Array:
        """Points on or beyond a bound come a sliver inside it, or with `exact` onto it."""
        x, logs = self._median + u * self._space.spreads, self._logs
        if len(logs):
            factor = np.exp(np.minimum(u[..., logs] * self.growth[logs], 300))
            x[..., logs] = self._origin + (self._median[logs] - self._origin) * factor
        x = np.clip(x, self._inner_low, self._inner_high)
        if exact:
            return np.where(u <= self.low, self._space.low, np.where(u >= self.high, self._space.high, x))
        return x

    def slopes(self, u: Array) -> Array:
        """The change in each parameter for a unit step of its coordinate."""
        slopes, logs = self._space.spreads * np.ones_like(u), self._logs
        slopes[..., logs] = self.growth[logs] * (self.to_user(u)[..., logs] - self._origin)
        return slopes

    def read_start(self, start: Any) -> Array:
        return np.clip(self.from_user(self._space.start(start)), self.low, self.high)

    def read_steps(self, steps: Any, at: Array, default: float) -> Array:
        """A user's `steps` as steps of the coordinates from `at`. Parameters that they leave out get `default`."""
        if steps is None:
            return np.full(len(at), default)
        given = np.abs(self._space.point(steps, "steps", defaults=np.full(len(at), np.nan)))
        if (given == 0).any():
            name = self._space.names[int(np.argmax(given == 0))]
            raise InputError(f"steps has {name!r} at 0. Give a step above 0, or hold it fixed in the priors.")
        x = self.to_user(at)
        return np.where(np.isnan(given), default, self.from_user(x + np.nan_to_num(given)) - self.from_user(x))
