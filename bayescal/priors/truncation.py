"""A SciPy law cut off at bounds, and scaled so that what remains has mass 1."""

import math
from typing import Any

import numpy as np
from scipy import special, stats

from bayescal.errors import InputError
from bayescal.numerics.arrays import Array

# With less mass than this between the bounds, they are nearly always in other units than the law.
_LEAST_MASS = 1e-100
# Moments are sums over these normal scores. The trapezoid rule is all but exact for such integrands.
_SCORES = np.linspace(-12, 12, 1537)
# A discrete law is cut by listing its values, as far as this tail probability, and at most this many.
_LAST_TAIL, _MOST_VALUES = 1e-15, 1_000_000


def truncated(law: Any, lower: float, upper: float, words: str) -> Any:
    """A frozen law. `words` name it in errors."""
    if lower >= upper:
        raise InputError(f"The prior {words} has lower at or above upper. Give the smaller one as lower.")
    low, high = law.support()
    if lower <= low and upper >= high:
        return law
    low, high = max(low, lower), min(high, upper)
    discrete = isinstance(law.dist, stats.rv_discrete)
    if not _mass(law, np.ceil(low) - 1 if discrete else low, high) > _LEAST_MASS:
        raise InputError(
            f"The prior {words} has no mass between its bounds: before the cut, 95% of it lies between "
            f"{law.ppf(0.025):.4g} and {law.ppf(0.975):.4g}. Give the bounds on the parameter's own scale."
        )
    if not discrete:
        return _Truncated(law, a=low, b=high, name="truncated")()
    last = min(high, max(low, law.isf(_LAST_TAIL)) + 100)
    if last - low > _MOST_VALUES:
        raise InputError(f"The prior {words} has over {_MOST_VALUES:,} values. Give a continuous prior instead.")
    values = np.arange(math.ceil(low), math.floor(last) + 1)
    return stats.rv_discrete(name="truncated", values=(values, law.pmf(values) / law.pmf(values).sum()))()


def _mass(law: Any, low: Any, high: Any) -> Array:
    """From the nearer tail, since a distribution function near 1 has lost its digits."""
    return np.where(law.cdf(low) < 0.5, law.cdf(high) - law.cdf(low), law.sf(low) - law.sf(high))


class _Truncated(stats.rv_continuous):
    def __init__(self, law: Any, **settings: Any) -> None:
        super().__init__(**settings)
        self._law, self._kept = law, float(_mass(law, self.a, self.b))
        self._below, self._above = law.cdf([self.a, self.b]), law.sf([self.a, self.b])

    def _updated_ctor_param(self) -> dict[str, Any]:
        # SciPy freezes a law by making it again from these.
        return {**super()._updated_ctor_param(), "law": self._law}

    def _pdf(self, x: Array) -> Array:
        return self._law.pdf(x) / self._kept

    def _logpdf(self, x: Array) -> Array:
        return self._law.logpdf(x) - math.log(self._kept)

    def _cdf(self, x: Array) -> Array:
        return _mass(self._law, self.a, x) / self._kept

    def _sf(self, x: Array) -> Array:
        return _mass(self._law, x, self.b) / self._kept

    def _ppf(self, q: Array) -> Array:
        return self._quantile(self._below[0] + q * self._kept, self._above[0] - q * self._kept)

    def _isf(self, q: Array) -> Array:
        return self._quantile(self._below[1] - q * self._kept, self._above[1] + q * self._kept)

    def _quantile(self, below: Array, above: Array) -> Array:
        values, left = np.empty(np.shape(below)), below < above
        values[left], values[~left] = self._law.ppf(below[left]), self._law.isf(above[~left])
        return np.clip(values, self.a, self.b)

    def _stats(self) -> tuple[float, float, None, None]:
        tails, weights = special.ndtr(-np.abs(_SCORES)), special.softmax(-(_SCORES**2) / 2)
        values = np.where(_SCORES < 0, self._ppf(tails), self._isf(tails))
        mean = weights @ values
        return mean, weights @ (values - mean) ** 2, None, None
