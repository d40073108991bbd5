"""Laws of sizes, levels and shares."""

import math
from typing import Any, Self

import numpy as np
import scipy

from bayescal.errors import InputError
from bayescal.numerics.arrays import Array
from bayescal.simulators.laws.base import Law, log

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# Extreme shapes round draws to 0 or 1, where the log density is not finite.
_INSIDE = float(np.finfo(float).tiny), 1 - 2.0**-53


class Normal(Law):
    """The normal law.

    Args:
        mean: The mean.
        sd: The standard deviation, above 0.

    Example:
        >>> round(float(bc.laws.Normal(0, 1).ppf(0.975)), 2)
        1.96
    """

    _arguments = ("mean", "sd")

    def __init__(self, mean: Any, sd: Any) -> None:
        self.mean, self.sd = self._read("mean", mean, "finite"), self._read("sd", sd, "positive")

    def ppf(self, u: Any) -> Array:
        return np.asarray(self.mean + self.sd * scipy.special.ndtri(u))

    def logpdf(self, x: Any) -> Array:
        return _normal_density(x, self.mean, self.sd)

    def _statistics(self, x: Array) -> list[Array]:
        return _normal_statistics((x - self.mean) / self.sd)

    def _coefficients(self, anchor: Self) -> list[Any]:
        return _normal_coefficients((self.mean - anchor.mean) / anchor.sd, self.sd / anchor.sd)


class LogNormal(Law):
    """A value whose logarithm is normal.

    Args:
        meanlog: The mean of the logarithm.
        sdlog: The standard deviation of the logarithm, above 0.

    Example:
        >>> round(float(bc.laws.LogNormal(np.log(3), 0.5).ppf(0.5)), 2)
        3.0
    """

    _arguments = ("meanlog", "sdlog")

    def __init__(self, meanlog: Any, sdlog: Any) -> None:
        self.meanlog, self.sdlog = self._read("meanlog", meanlog, "finite"), self._read("sdlog", sdlog, "positive")

    def ppf(self, u: Any) -> Array:
        return np.asarray(np.exp(self.meanlog + self.sdlog * scipy.special.ndtri(u)))

    def logpdf(self, x: Any) -> Array:
        logs = log(x)
        with np.errstate(invalid="ignore"):
            return np.where(np.asarray(x) > 0, _normal_density(logs, self.meanlog, self.sdlog) - logs, -np.inf)

    def _statistics(self, x: Array) -> list[Array]:
        return _normal_statistics((np.log(x) - self.meanlog) / self.sdlog)

    def _coefficients(self, anchor: Self) -> list[Any]:
        return _normal_coefficients((self.meanlog - anchor.meanlog) / anchor.sdlog, self.sdlog / anchor.sdlog)


class Beta(Law):
    """A share between 0 and 1, with mean `a` / (`a` + `b`).

    Args:
        a: The first shape, above 0; `shape1` in R.
        b: The second shape, above 0; `shape2` in R.

    Example:
        >>> round(float(bc.laws.Beta(2, 1).ppf(0.25)), 2)
        0.5
    """

    _arguments = ("a", "b")

    def __init__(self, a: Any, b: Any) -> None:
        self.a, self.b = self._read("a", a, "positive"), self._read("b", b, "positive")

    def ppf(self, u: Any) -> Array:
        return np.asarray(scipy.special.betaincinv(self.a, self.b, u))

    def logpdf(self, x: Any) -> Array:
        x = np.asarray(x, dtype=float)
        inside = np.clip(x, *_INSIDE)
        density = (self.a - 1) * np.log(inside) + (self.b - 1) * np.log1p(-inside)
        return np.where((x >= 0) & (x <= 1), density - scipy.special.betaln(self.a, self.b), -np.inf)

    def _statistics(self, x: Array) -> list[Array]:
        inside = np.clip(x, *_INSIDE)
        return [np.ones(len(x)), np.log(inside), np.log1p(-inside)]

    def _coefficients(self, anchor: Self) -> list[Any]:
        return [-scipy.special.betaln(self.a, self.b), self.a, self.b]


class Uniform(Law):
    """Even between `low` and `high`. For likelihood ratios, neither end may depend on a parameter.

    Args:
        low: The lower end.
        high: The upper end.

    Example:
        >>> round(float(bc.laws.Uniform(50, 70).ppf(0.25)), 2)
        55.0
    """

    _arguments = ("low", "high")

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = self._read("low", low, "finite"), self._read("high", high, "finite")
        if (self.low > self.high).any():
            raise InputError(f"{self!r} has low above high. Swap them.")

    def ppf(self, u: Any) -> Array:
        return np.asarray(self.low + (self.high - self.low) * np.asarray(u))

    def logpdf(self, x: Any) -> Array:
        width = self.high - self.low
        return np.where((x >= self.low) & (x <= self.high), -np.log(np.where(width > 0, width, 1.0)), -np.inf)

    def _statistics(self, x: Array) -> list[Array]:
        return []

    def _coefficients(self, anchor: Self) -> list[Any]:
        return []

    @property
    def _form(self) -> tuple[Any, ...]:
        return self.low, self.high


def _normal_density(x: Any, mean: Array, sd: Array) -> Array:
    return np.asarray(-0.5 * ((x - mean) / sd) ** 2 - (np.log(sd) + _LOG_ROOT_TWO_PI))


def _normal_statistics(score: Array) -> list[Array]:
    return [np.ones(len(score)), score, score**2]


def _normal_coefficients(mean: Array, sd: Array) -> list[Any]:
    return [-np.log(sd) - 0.5 * (mean / sd) ** 2, mean / sd**2, -0.5 / sd**2]
