"""The 18 minimisation problems of Moré, Garbow and Hillstrom (1981), in the response-surface paper's sizes.

Each function takes points as rows and returns the residuals whose squares are summed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayescal.numerics.arrays import Array


class MoreProblem(NamedTuple):
    name: str
    residuals: Callable[[Array], Array]
    start: tuple[float, ...]
    least: float = 0.0

    def __call__(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            values = (self.residuals(x) ** 2).sum(axis=1)
        return np.where(np.isnan(values), np.inf, values)


def _columns(x: Array) -> Array:
    return x.T[:, :, None]


def helical_valley(x: Array) -> Array:
    a, b, c = _columns(x)
    turn = np.arctan(b / a) / (2 * np.pi) + 0.5 * (a < 0)
    return np.hstack([10 * (c - 10 * np.nan_to_num(turn)), 10 * (np.hypot(a, b) - 1), c])


def biggs(x: Array) -> Array:
    a, b, c, d, e, f = _columns(x)
    t = np.arange(1, 14) / 10
    data = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return c * np.exp(-t * a) - d * np.exp(-t * b) + f * np.exp(-t * e) - data


_BELL = np.array([9, 44, 175, 540, 1295, 2420, 3521, 3989, 3521, 2420, 1295, 540, 175, 44, 9]) / 1e4


def gaussian(x: Array) -> Array:
    a, b, c = _columns(x)
    return a * np.exp(-b * ((8 - np.arange(1, 16)) / 2 - c) ** 2 / 2) - _BELL


def powell_badly_scaled(x: Array) -> Array:
    a, b = _columns(x)
    return np.hstack([1e4 * a * b - 1, np.exp(-a) + np.exp(-b) - 1.0001])


def box(x: Array) -> Array:
    a, b, c = _columns(x)
    t = np.arange(1, 11) / 10
    return np.exp(-t * a) - np.exp(-t * b) - c * (np.exp(-t) - np.exp(-10 * t))


def variably_dimensioned(x: Array) -> Array:
    total = (x - 1) @ np.arange(1, x.shape[1] + 1)
    return np.column_stack([x - 1, total, total**2])


_POWERS = (np.arange(1, 30) / 29) ** np.arange(9)[:, None]


def watson(x: Array) -> Array:
    fits = (x[:, 1:] * np.arange(1, 9)) @ _POWERS[:-1] - (x @ _POWERS) ** 2 - 1
    return np.column_stack([fits, x[:, 0], x[:, 1] - x[:, 0] ** 2 - 1])


def penalty_1(x: Array) -> Array:
    return np.column_stack([1e-5**0.5 * (x - 1), (x**2).sum(axis=1) - 0.25])


def penalty_2(x: Array) -> Array:
    size, grown = x.shape[1], np.exp(x / 10)
    data = np.exp(np.arange(1, size + 1) / 10)
    pairs = grown[:, 1:] + grown[:, :-1] - data[1:] - data[:-1]
    small = 1e-5**0.5 * np.hstack([pairs, grown[:, 1:] - np.exp(-0.1)])
    return np.column_stack([x[:, 0] - 0.2, small, x**2 @ np.arange(size, 0, -1) - 1])


def brown_badly_scaled(x: Array) -> Array:
    a, b = _columns(x)
    return np.hstack([a - 1e6, b - 2e-6, a * b - 2])


def brown_dennis(x: Array) -> Array:
    a, b, c, d = _columns(x)
    t = np.arange(1, 21) / 5
    return (a + t * b - np.exp(t)) ** 2 + (c + d * np.sin(t) - np.cos(t)) ** 2


_SHARES = np.arange(1, 100) / 100
_GULF_DATA = 25 + (-50 * np.log(_SHARES)) ** (2 / 3)


def gulf(x: Array) -> Array:
    a, b, c = _columns(x)
    return np.exp(-(np.abs(_GULF_DATA - b) ** c) / a) - _SHARES


def trigonometric(x: Array) -> Array:
    size, cosines = x.shape[1], np.cos(x)
    return size - cosines.sum(axis=1, keepdims=True) + np.arange(1, size + 1) * (1 - cosines) - np.sin(x)


def rosenbrock(x: Array) -> Array:
    return np.hstack([10 * (x[:, 1::2] - x[:, ::2] ** 2), 1 - x[:, ::2]])


def powell_singular(x: Array) -> Array:
    a, b, c, d = (x[:, first::4] for first in range(4))
    return np.hstack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def beale(x: Array) -> Array:
    a, b = _columns(x)
    return np.array([1.5, 2.25, 2.625]) - a * (1 - b ** np.arange(1, 4))


def wood(x: Array) -> Array:
    a, b, c, d = _columns(x)
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return np.hstack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


_CHEBYSHEV_INTEGRALS = np.array([0 if degree % 2 else 1 / (1 - degree**2) for degree in range(1, 9)])


def chebyquad(x: Array) -> Array:
    return np.polynomial.chebyshev.chebvander(2 * x - 1, 8)[:, :, 1:].mean(axis=1) - _CHEBYSHEV_INTEGRALS


PROBLEMS = (
    MoreProblem("Helical valley", helical_valley, (-1, 0, 0)),
    MoreProblem("Biggs EXP6", biggs, (1, 2, 1, 1, 1, 1)),
    MoreProblem("Gaussian", gaussian, (0.4, 1, 0), 1.12793e-8),
    MoreProblem("Powell badly scaled", powell_badly_scaled, (0, 1)),
    MoreProblem("Box", box, (0, 10, 20)),
    MoreProblem("Variably dimensioned", variably_dimensioned, (0.75, 0.5, 0.25, 0)),
    MoreProblem("Watson", watson, (0,) * 9, 1.39976e-6),
    MoreProblem("Penalty I", penalty_1, tuple(range(1, 9)), 5.42152e-5),
    MoreProblem("Penalty II", penalty_2, (0.5,) * 8, 1.23335e-4),
    MoreProblem("Brown badly scaled", brown_badly_scaled, (1, 1)),
    MoreProblem("Brown and Dennis", brown_dennis, (25, 5, -5, -1), 85822.2016),
    MoreProblem("Gulf", gulf, (5, 2.5, 0.15)),
    MoreProblem("Trigonometric", trigonometric, (1 / 8,) * 8),
    MoreProblem("Extended Rosenbrock", rosenbrock, (-1.2, 1) * 2),
    MoreProblem("Extended Powell", powell_singular, (3, -1, 0, 1) * 2),
    MoreProblem("Beale", beale, (1, 1)),
    MoreProblem("Wood", wood, (-3, -1, -3, -1)),
    MoreProblem("Chebyquad", chebyquad, tuple(step / 9 for step in range(1, 9)), 3.51687e-3),
)
