"""Laws of waiting times. A rate of 0 gives an infinite wait."""

from typing import Any, Self

import numpy as np
import scipy

from bayescal.arrays import Array
from bayescal.laws.base import Law, log
from bayescal.laws.quantile_table import WORTH_A_TABLE, tabulated

_SHORTEST = float(np.finfo(float).tiny)


class _Hazard(Law):
    """A time whose cumulative hazard is `rate` times a clock that `_form` fixes."""

    rate: Array

    def _clock(self, time: Array) -> Array:
        return time

    def _time(self, clock: Array) -> Array:
        return clock

    def _log_speed(self, time: Array) -> Any:
        return 0.0

    def ppf(self, u: Any) -> Array:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return self._time(np.log1p(-np.asarray(u)) / -self.rate)

    def logpdf(self, x: Any) -> Array:
        x = np.asarray(x, dtype=float)
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            exposure = np.where(self.rate > 0, self.rate * self._clock(x), 0.0)
            event = np.where(x < np.inf, np.log(self.rate) + self._log_speed(x), 0.0)
        return np.where(x >= 0, event - exposure, -np.inf)

    def _statistics(self, x: Array) -> list[Array]:
        with np.errstate(invalid="ignore"):
            return [x < np.inf, np.where(self.rate > 0, self.rate * self._clock(x), 0.0)]

    def _coefficients(self, anchor: Self) -> list[Any]:
        return [log(self.rate), -self.rate / np.where(anchor.rate > 0, anchor.rate, 1.0)]

    @property
    def _certain(self) -> Array:
        return np.asarray(self.rate == 0)


class Exponential(_Hazard):
    """A constant hazard, `rate`."""

    _arguments = ("rate",)

    def __init__(self, rate: Any) -> None:
        self.rate = self._read("rate", rate, "rate")


class Gompertz(_Hazard):
    """The hazard `rate` · exp(`shape` · t). With a negative shape, some waits are infinite."""

    _arguments = ("shape", "rate")

    def __init__(self, shape: Any, rate: Any) -> None:
        self.shape, self.rate = self._read("shape", shape, "finite"), self._read("rate", rate, "rate")

    def _clock(self, time: Array) -> Array:
        return np.where(self.shape == 0, time, np.expm1(self.shape * time) / np.where(self.shape == 0, 1, self.shape))

    def _time(self, clock: Array) -> Array:
        return np.where(self.shape == 0, clock, np.log1p(np.maximum(self.shape * clock, -1)) / self.shape)

    def _log_speed(self, time: Array) -> Any:
        return self.shape * time

    @property
    def _form(self) -> tuple[Any, ...]:
        return (self.shape,)


class Weibull(Law):
    """Survival exp(-(t / `scale`) ** `shape`)."""

    _arguments = ("shape", "scale")

    def __init__(self, shape: Any, scale: Any) -> None:
        self.shape, self.scale = self._read("shape", shape, "positive"), self._read("scale", scale, "positive")

    def ppf(self, u: Any) -> Array:
        return np.asarray(self.scale * (-log(1 - np.asarray(u))) ** (1 / self.shape))

    def logpdf(self, x: Any) -> Array:
        log_ratio = np.log(np.maximum(x / self.scale, _SHORTEST))
        with np.errstate(over="ignore"):
            density = np.log(self.shape / self.scale) + (self.shape - 1) * log_ratio - np.exp(self.shape * log_ratio)
        return np.where(np.asarray(x) >= 0, density, -np.inf)

    def _statistics(self, x: Array) -> list[Array]:
        return [np.ones(len(x)), (x / self.scale) ** self.shape]

    def _coefficients(self, anchor: Self) -> list[Any]:
        log_ratio = self.shape * np.log(anchor.scale / self.scale)
        return [log_ratio, -np.exp(np.minimum(log_ratio, 700))]

    @property
    def _form(self) -> tuple[Any, ...]:
        return (self.shape,)


class Gamma(Law):
    """The gamma law, with mean `shape` / `rate`."""

    _arguments = ("shape", "rate")

    def __init__(self, shape: Any, rate: Any) -> None:
        self.shape, self.rate = self._read("shape", shape, "positive"), self._read("rate", rate, "positive")

    def ppf(self, u: Any) -> Array:
        u = np.asarray(u, dtype=float)
        if self.shape.ndim or u.size < WORTH_A_TABLE:
            return np.asarray(scipy.special.gammaincinv(self.shape, u) / self.rate)
        return np.asarray(np.exp(tabulated(lambda at: log(scipy.special.gammaincinv(self.shape, at)), u)) / self.rate)

    def logpdf(self, x: Any) -> Array:
        scaled = np.maximum(self.rate * x, _SHORTEST)
        density = np.log(self.rate) - scipy.special.gammaln(self.shape) + (self.shape - 1) * np.log(scaled) - scaled
        return np.where(np.asarray(x) >= 0, density, -np.inf)

    def _statistics(self, x: Array) -> list[Array]:
        scaled = np.maximum(self.rate * x, _SHORTEST)
        return [np.ones(len(x)), np.log(scaled), scaled]

    def _coefficients(self, anchor: Self) -> list[Any]:
        ratio = self.rate / anchor.rate
        return [self.shape * np.log(ratio) - scipy.special.gammaln(self.shape), self.shape, -ratio]
