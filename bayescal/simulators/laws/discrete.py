"""Laws of events, choices and counts."""

from typing import Any, Self

import numpy as np
import scipy

from bayescal.errors import InputError
from bayescal.numerics.arrays import Array
from bayescal.simulators.laws.base import Law, along_last, log

# How far rounding may leave probabilities from summing to 1.
_ROUNDING = 1e-6


class Bernoulli(Law):
    """True with probability `p`.

    Args:
        p: The probability of the event, from 0 to 1.

    Example:
        >>> bc.laws.Bernoulli(0.2).ppf(np.array([0.5, 0.9])).tolist()
        [False, True]
    """

    _arguments = ("p",)

    def __init__(self, p: Any) -> None:
        self.p = self._read("p", p, "probability")

    def ppf(self, u: Any) -> Array:
        return np.asarray(u > 1 - self.p)

    def logpdf(self, x: Any) -> Array:
        return log(np.where(x, self.p, 1 - self.p))

    def _statistics(self, x: Array) -> list[Array]:
        return [x, ~x]

    def _coefficients(self, anchor: Self) -> list[Any]:
        return list(log([self.p, 1 - self.p]))

    @property
    def _certain(self) -> Array:
        return np.stack([self.p == 0, self.p == 1], axis=-1)


class Categorical(Law):
    """One of 0, 1, 2, ..., with the probabilities along the last axis of `p`.

    A transition matrix is drawn from with `draw(name, index=state)`.

    Args:
        p: The probabilities, which sum to 1 along the last axis.

    Example:
        >>> bc.laws.Categorical([0.5, 0.3, 0.2]).ppf([0.1, 0.6, 0.9]).tolist()
        [0, 1, 2]
    """

    _arguments = ("p",)
    _vector = "p"

    def __init__(self, p: Any) -> None:
        # A remainder such as 1 - 0.7 - 0.3 may round to either side of 0.
        given = np.atleast_1d(self._read("p", p, "finite"))
        given = self._read("p", np.where((given < 0) & (given > -1e-12), 0.0, given), "rate")
        totals = given.sum(axis=-1, keepdims=True)
        if (np.abs(totals - 1) > _ROUNDING).any():
            worst = totals.flat[np.abs(totals - 1).argmax()]
            raise InputError(f"Categorical has probabilities that sum to {worst:g}. Make the last axis sum to 1.")
        self.p = given / totals

    def ppf(self, u: Any) -> Array:
        # From the top, so that rounding can never select a last category that has no chance.
        beyond, above = 1 - np.asarray(u), np.zeros(self.p.shape[:-1])
        drawn = np.zeros(np.broadcast_shapes(beyond.shape, above.shape), dtype=np.intp)
        for category in range(self.p.shape[-1] - 1, 0, -1):
            above += self.p[..., category]
            drawn += beyond < above
        return drawn

    def logpdf(self, x: Any) -> Array:
        return log(along_last(self.p, np.asarray(x).astype(np.intp)))

    def _statistics(self, x: Array) -> list[Array]:
        return [x == category for category in range(self.p.shape[-1])]

    def _coefficients(self, anchor: Self) -> list[Any]:
        return list(log(np.moveaxis(self.p, -1, 0)))

    @property
    def _certain(self) -> Array:
        return np.asarray(self.p == 0)


class Poisson(Law):
    """A count with mean `rate`.

    Args:
        rate: The mean count, 0 or more.

    Example:
        >>> int(bc.laws.Poisson(4).ppf(0.5))
        4
    """

    _arguments = ("rate",)

    def __init__(self, rate: Any) -> None:
        self.rate = self._read("rate", rate, "rate")

    def ppf(self, u: Any) -> Array:
        u, rate = np.broadcast_arrays(np.clip(u, 1e-300, 1 - 2.0**-53), self.rate)
        if self.rate.ndim == 0 and self.rate < u.size:
            counts = np.arange(int(self.rate + 10 * np.sqrt(self.rate)) + 25)
            return np.asarray(np.searchsorted(scipy.special.pdtr(counts, self.rate), u))
        # SciPy's own search is ten times slower than stepping from the Cornish-Fisher guess.
        shape, u, rate = u.shape, u.ravel(), rate.ravel()
        score = scipy.special.ndtri(u)
        count = np.maximum(np.rint(rate + np.sqrt(rate) * score + (score**2 - 1) / 6), 0)
        rows = np.arange(len(u))
        while len(rows := rows[scipy.special.pdtr(count[rows], rate[rows]) < u[rows]]):
            count[rows] += 1
        rows = np.arange(len(u))
        while len(rows := rows[scipy.special.pdtr(count[rows] - 1, rate[rows]) >= u[rows]]):
            count[rows] -= 1
        return np.asarray(count.astype(np.intp).reshape(shape))

    def logpdf(self, x: Any) -> Array:
        return np.asarray(scipy.special.xlogy(x, self.rate) - self.rate - scipy.special.gammaln(np.asarray(x) + 1))

    def _statistics(self, x: Array) -> list[Array]:
        return [x, np.ones(len(x))]

    def _coefficients(self, anchor: Self) -> list[Any]:
        return [log(self.rate), -self.rate]

    @property
    def _certain(self) -> Array:
        return np.asarray(self.rate == 0)
