"""One parameter's prior, and its map to and from normal scores.

The normal score of a value x is Φ⁻¹(F(x)), where F is the prior's distribution function.
"""

import math
import warnings
from typing import Any

import numpy as np
import scipy

from bayescal.checks import finite_number, is_number
from bayescal.errors import InputError
from bayescal.numerics.arrays import Array

# The normal tail probability underflows just beyond this score.
_MAX_SCORE = 37.5
# exp() overflows near 709, and this leaves room to multiply by a scale.
_MAX_EXPONENT = 600

_ACCEPTED_FORMS = (
    "Give a pair (low, high) for a uniform range, a number to hold it fixed, a prior from bayescal.priors, "
    "or a frozen continuous SciPy distribution such as scipy.stats.beta(2, 8)."
)


class Marginal:
    """Any continuous prior. The upper tail uses the survival function, since a CDF near 1 loses its digits."""

    def __init__(self, law: Any) -> None:
        self.law = law
        self.low, self.high = (float(end) for end in law.support())
        self.arguments = _arguments(law)

    def from_scores(self, scores: Array) -> Array:
        tail = scipy.special.ndtr(-np.minimum(np.abs(scores), _MAX_SCORE))
        upper = scores > 0
        values = np.empty_like(tail)
        # SciPy's inverses give up far in some tails, with a warning and NaN.
        with warnings.catch_warnings(action="ignore"):
            values[upper], values[~upper] = self.law.isf(tail[upper]), self.law.ppf(tail[~upper])
        return np.where(np.isnan(values), np.where(upper, self.high, self.low), values)

    def to_scores(self, values: Array) -> Array:
        below, above = self._tails(values)
        scores = np.where(below < above, 1, -1) * scipy.special.ndtri(np.minimum(below, above))
        return np.clip(scores, -_MAX_SCORE, _MAX_SCORE)

    def log_density(self, values: Array) -> Array:
        return self.law.logpdf(values)

    def describe(self) -> dict[str, Any]:
        return {"family": self.law.dist.name or type(self.law.dist).__name__, **self.arguments}

    def _tails(self, values: Array) -> tuple[Array, Array]:
        return self.law.cdf(values), self.law.sf(values)


class _UniformMarginal(Marginal):
    def __init__(self, low: float, high: float) -> None:
        # Freezing a SciPy law costs a millisecond, and `loc + scale` may round past `high`.
        self.low, self.high = low, high

    def from_scores(self, scores: Array) -> Array:
        inward = (self.high - self.low) * scipy.special.ndtr(-np.abs(scores))
        return np.where(scores > 0, self.high - inward, self.low + inward)

    def log_density(self, values: Array) -> Array:
        inside = (values >= self.low) & (values <= self.high)
        return np.where(inside, -math.log(self.high - self.low), -np.inf)

    def describe(self) -> dict[str, Any]:
        return {"family": "uniform", "low": self.low, "high": self.high}

    def _tails(self, values: Array) -> tuple[Array, Array]:
        width = self.high - self.low
        return np.clip((values - self.low) / width, 0, 1), np.clip((self.high - values) / width, 0, 1)


class _NormalMarginal(Marginal):
    def from_scores(self, scores: Array) -> Array:
        return self.arguments["loc"] + self.arguments["scale"] * scores

    def to_scores(self, values: Array) -> Array:
        return (values - self.arguments["loc"]) / self.arguments["scale"]


class _LogNormalMarginal(Marginal):
    def from_scores(self, scores: Array) -> Array:
        exponent = np.clip(self.arguments["s"] * scores, -_MAX_EXPONENT, _MAX_EXPONENT)
        return self.arguments["loc"] + self.arguments["scale"] * np.exp(exponent)

    def to_scores(self, values: Array) -> Array:
        ratio = np.maximum((values - self.arguments["loc"]) / self.arguments["scale"], 1e-300)
        return np.log(ratio) / self.arguments["s"]


def read_prior(name: str, prior: Any) -> Marginal | float:
    """A marginal for a free parameter, or the value of a fixed one."""
    if is_number(prior):
        return finite_number(f"The fixed value of {name!r}", prior)
    if isinstance(prior, tuple | list | np.ndarray):
        return _read_range(name, prior)
    family = getattr(prior, "dist", None)
    if isinstance(family, scipy.stats.rv_discrete):
        raise InputError(
            f"The prior of {name!r} is discrete ({family.name}). "
            "Give a continuous prior, and round the value inside the simulator."
        )
    if not isinstance(family, scipy.stats.rv_continuous):
        raise InputError(f"The prior of {name!r} is {prior!r}. {_ACCEPTED_FORMS}")
    with np.errstate(all="ignore"):
        low, high = prior.support()
    if np.ndim(low) or np.ndim(high):
        raise InputError(f"The prior of {name!r} has arrays as arguments. Give each parameter its own prior.")
    arguments = _arguments(prior)
    if family.name == "uniform" and arguments["scale"] == 0:
        return arguments["loc"]
    if not low < high or not np.isfinite(prior.median()):
        raise InputError(
            f"The prior of {name!r}, {family.name} with {arguments}, is not a distribution. Check its arguments."
        )
    if family.name == "uniform":
        return _UniformMarginal(float(low), float(high))
    return {"norm": _NormalMarginal, "lognorm": _LogNormalMarginal}.get(family.name, Marginal)(prior)


def _read_range(name: str, pair: Any) -> Marginal | float:
    if np.shape(np.asarray(pair, dtype=object)) != (2,) or not all(is_number(end) for end in pair):
        raise InputError(f"The prior of {name!r} is {pair!r}. {_ACCEPTED_FORMS}")
    low, high = (finite_number(f"An end of the range of {name!r}", end) for end in pair)
    if low > high:
        raise InputError(f"The range of {name!r} is reversed: {pair!r}. Write ({high!r}, {low!r}).")
    return low if low == high else _UniformMarginal(low, high)


def _arguments(law: Any) -> dict[str, float]:
    """A frozen SciPy distribution's arguments by name, however they were passed."""
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, law.args, strict=False)), **law.kwds}
    return {name: float(given[name]) for name in names}
