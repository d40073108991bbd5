"""A hazard that is constant between given times, as in a life table."""

from typing import Any, Self

import numpy as np

from bayescal.arrays import Array
from bayescal.errors import InputError
from bayescal.laws.base import Law, along_last, log


class PiecewiseExponential(Law):
    """The hazard `rates[k]` from `edges[k]` on, with the last rate lasting for ever.

    `edges` may instead hold only the times at which the rate changes, one fewer than the rates, with the
    first rate starting at 0. Or it may hold both ends of every piece, one more than the rates; the last
    rate then still goes on past the last edge. The pieces are the last axis of `rates`.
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
