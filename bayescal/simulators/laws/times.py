"""Laws of waiting times. A rate of 0 gives an infinite wait."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy

from bayescal.errors import InputError
from bayescal.numerics.arrays import Array
from bayescal.simulators.laws.base import Law, along_last, log

# A spline of the gamma quantile function, which is slow to compute: nine digits, for all but 1 draw in 80,000.
_MOST_LOG_ODDS, _PIECES = 12.0, 768
# Below this many draws the table costs more than it saves.
_WORTH_A_TABLE = 4 * _PIECES

# Times are raised to this, so that their logarithms are finite.
_SHORTEST = float(np.finfo(float).tiny)


def _tabulated(exact: Callable[[Array], Array], u: Array) -> Array:
    """`exact(u)` to about nine digits, for a function that is smooth in the log odds of `u`."""
    nodes = np.linspace(-_MOST_LOG_ODDS, _MOST_LOG_ODDS, _PIECES + 1)
    values = exact(scipy.special.expit(nodes))
    if not np.isfinite(values).all():
        return exact(u)
    cubics = scipy.interpolate.CubicSpline(np.arange(_PIECES + 1), values).c
    with np.errstate(divide="ignore"):
        position = (np.log(u / (1 - u)) + _MOST_LOG_ODDS) * (_PIECES / (2 * _MOST_LOG_ODDS))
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


class _ProportionalHazard(Law):
    """A time whose hazard is `rate` times a baseline hazard, which `_form` fixes and is 1 by default."""

    rate: Array

    def _cumulative_baseline(self, time: Array) -> Array:
        return time

    def _inverse_baseline(self, hazard: Array) -> Array:
        return hazard

    def _log_baseline(self, time: Array) -> Any:
        return 0.0

    def ppf(self, u: Any) -> Array:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return self._inverse_baseline(np.log1p(-np.asarray(u)) / -self.rate)

    def logpdf(self, x: Any) -> Array:
        x = np.asarray(x, dtype=float)
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            exposure = np.where(self.rate > 0, self.rate * self._cumulative_baseline(x), 0.0)
            event = np.where(x < np.inf, np.log(self.rate) + self._log_baseline(x), 0.0)
        return np.where(x >= 0, event - exposure, -np.inf)

    def _statistics(self, x: Array) -> list[Array]:
        with np.errstate(invalid="ignore"):
            return [x < np.inf, np.where(self.rate > 0, self.rate * self._cumulative_baseline(x), 0.0)]

    def _coefficients(self, anchor: Self) -> list[Any]:
        return [log(self.rate), -self.rate / np.where(anchor.rate > 0, anchor.rate, 1.0)]

    @property
    def _certain(self) -> Array:
        return np.asarray(self.rate == 0)


class Exponential(_ProportionalHazard):
    """A time with a constant hazard.

    Args:
        rate: The hazard, 0 or more. The mean time is 1 / `rate`.

    Example:
        >>> round(float(bc.laws.Exponential(rate=0.1).ppf(0.5)), 2)
        6.93
    """

    _arguments = ("rate",)

    def __init__(self, rate: Any) -> None:
        self.rate = self._read("rate", rate, "rate")


class Gompertz(_ProportionalHazard):
    """The hazard `rate` · exp(`shape` · t). With a negative shape, some waits are infinite.

    Args:
        shape: The growth of the log hazard in one unit of time.
        rate: The hazard at time 0, which is 0 or more.

    Example:
        >>> round(float(bc.laws.Gompertz(shape=0.1, rate=0.01).ppf(0.5)), 2)
        20.71
    """

    _arguments = ("shape", "rate")

    def __init__(self, shape: Any, rate: Any) -> None:
        self.shape, self.rate = self._read("shape", shape, "finite"), self._read("rate", rate, "rate")

    def _cumulative_baseline(self, time: Array) -> Array:
        return np.where(self.shape == 0, time, np.expm1(self.shape * time) / np.where(self.shape == 0, 1, self.shape))

    def _inverse_baseline(self, hazard: Array) -> Array:
        return np.where(self.shape == 0, hazard, np.log1p(np.maximum(self.shape * hazard, -1)) / self.shape)

    def _log_baseline(self, time: Array) -> Any:
        return self.shape * time

    @property
    def _form(self) -> tuple[Any, ...]:
        return (self.shape,)


class Weibull(Law):
    """Survival exp(-(t / `scale`) ** `shape`).

    Args:
        shape: Above 0. The hazard rises with time if it is above 1, and falls if it is below.
        scale: The time by which 63% have had the event, above 0.

    Example:
        >>> round(float(bc.laws.Weibull(shape=2, scale=10).ppf(0.5)), 2)
        8.33
    """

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
    """The gamma law, with mean `shape` / `rate`.

    Args:
        shape: The shape, above 0.
        rate: The inverse of the scale, above 0.

    Example:
        >>> round(float(bc.laws.Gamma(shape=2, rate=1).ppf(0.5)), 2)
        1.68
    """

    _arguments = ("shape", "rate")

    def __init__(self, shape: Any, rate: Any) -> None:
        self.shape, self.rate = self._read("shape", shape, "positive"), self._read("rate", rate, "positive")

    def ppf(self, u: Any) -> Array:
        u = np.asarray(u, dtype=float)
        if self.shape.ndim or u.size < _WORTH_A_TABLE:
            return np.asarray(scipy.special.gammaincinv(self.shape, u) / self.rate)
        return np.asarray(np.exp(_tabulated(lambda at: log(scipy.special.gammaincinv(self.shape, at)), u)) / self.rate)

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


class PiecewiseExponential(Law):
    """The hazard `rates[k]` from `edges[k]` on, with the last rate lasting for ever.

    `edges` may instead hold only the times at which the rate changes, one fewer than the rates, with the
    first rate starting at 0. Or it may hold both ends of every piece, one more than the rates; the last
    rate then still goes on past the last edge. The pieces are the last axis of `rates`.

    Args:
        edges: The rising times at which the pieces start.
        rates: The hazard in each piece, 0 or more.

    Example:
        >>> round(float(bc.laws.PiecewiseExponential(edges=[0, 50], rates=[0, 0.1]).ppf(0.5)), 2)
        56.93
    """

    _arguments = ("rates",)
    _vector = "rates"

    def __init__(self, edges: Any, rates: Any) -> None:
        self.rates = np.atleast_1d(self._read("rates", rates, "rate"))
        pieces = self.rates.shape[-1]
        if np.ndim(edges) != 1 or abs(len(edges) - pieces) > 1:
            raise InputError(
                f"PiecewiseExponential has edges of shape {np.shape(edges)} and {pieces} rates. "
                "Give the time at which each rate starts."
            )
        starts = [0.0, *edges] if len(edges) < pieces else list(edges)[:pieces]
        self.edges = self._read("edges", starts, "finite")
        if not (self.edges[1:] > self.edges[:-1]).all():
            raise InputError(f"PiecewiseExponential's pieces start at {self.edges.tolist()}. Give rising times.")

    def ppf(self, u: Any) -> Array:
        exposure, at_edges = -log(1 - np.asarray(u, dtype=float)), self._exposure_at_edges
        if at_edges.ndim == 1:
            piece = np.asarray(np.searchsorted(at_edges[1:], exposure))
        else:
            piece = (exposure[..., None] > at_edges[..., 1:]).sum(axis=-1)
        left = exposure - along_last(at_edges, piece)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(self.edges[piece] + np.where(left > 0, left / along_last(self.rates, piece), 0.0))

    def logpdf(self, x: Any) -> Array:
        x = np.asarray(x, dtype=float)
        piece = self._piece(x)
        rate = along_last(self.rates, piece)
        with np.errstate(invalid="ignore"):
            within = np.where(rate > 0, rate * (x - self.edges[piece]), 0.0)
        density = np.where(x < np.inf, log(rate), 0.0) - along_last(self._exposure_at_edges, piece) - within
        return np.where(x >= self.edges[0], density, -np.inf)

    def _piece(self, x: Array) -> Array:
        return np.asarray(np.searchsorted(self.edges[1:], x))

    @property
    def _exposure_at_edges(self) -> Array:
        steps = self.rates[..., :-1] * np.diff(self.edges)
        return np.concatenate([np.zeros((*steps.shape[:-1], 1)), steps.cumsum(axis=-1)], axis=-1)

    def _statistics(self, x: Array) -> list[Array]:
        piece, widths = np.where(x < np.inf, self._piece(x), -1), np.diff(self.edges, append=np.inf)
        times = [np.clip(x - edge, 0, width) for edge, width in zip(self.edges, widths, strict=True)]
        return [piece == at for at in range(len(times))] + [np.where(time < np.inf, time, 0.0) for time in times]

    def _coefficients(self, anchor: Self) -> list[Any]:
        by_piece = np.moveaxis(self.rates, -1, 0)
        return [*log(by_piece), *-by_piece]

    @property
    def _form(self) -> tuple[Any, ...]:
        return (self.edges,)

    @property
    def _certain(self) -> Array:
        return np.asarray(self.rates == 0)
