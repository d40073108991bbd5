"""One parameter's prior, and its map to and from normal scores.

The normal score of a value x is Φ⁻¹(F(x)), where F is the prior's distribution function.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from bayescal.checks import finite_number, is_number
from bayescal.errors import InputError
from bayescal.numerics.arrays import Array
from bayescal.priors.descriptions import PriorSummary, law_in_words

# The normal tail probability underflows just beyond this score.
MAX_SCORE = 37.5
# exp() overflows near 709, and this leaves room to multiply by a scale.
_MAX_EXPONENT = 600
# A discrete prior is tabulated as far as this tail probability, if that is within 2**17 values of its median.
_LAST_TAIL, _REACHES = 1e-15, 2 ** np.arange(4, 18)
# The normal scores of a central 95% range.
_RANGE_SCORES = np.array([-1.959963984540054, 1.959963984540054])

_ACCEPTED_FORMS = (
    "Give a pair (low, high) for a uniform range, a number to hold it fixed, a prior from bayescal.priors, "
    "or a frozen SciPy distribution such as scipy.stats.beta(2, 8)."
)


class Marginal:
    """Any continuous prior. The upper tail uses the survival function, since a CDF near 1 loses its digits."""

    whole = False

    def __init__(self, law: Any) -> None:
        self.law = law
        self.low, self.high = (float(end) for end in law.support())
        self.arguments = _arguments(law)

    def from_scores(self, scores: Array) -> Array:
        tail = scipy.special.ndtr(-np.minimum(np.abs(scores), MAX_SCORE))
        upper = scores > 0
        values = np.empty_like(tail)
        # SciPy's inverses give up far in some tails, with a warning and NaN.
        with warnings.catch_warnings(action="ignore"):
            values[upper], values[~upper] = self.law.isf(tail[upper]), self.law.ppf(tail[~upper])
        return np.where(np.isnan(values), np.where(upper, self.high, self.low), values)

    def to_scores(self, values: Array) -> Array:
        return scores_of(*self._tails(values))

    def log_density(self, values: Array) -> Array:
        return self.law.logpdf(values)

    def describe(self) -> dict[str, Any]:
        """The prior as a result's settings record it."""
        family = self.law.dist.name or type(self.law.dist).__name__
        if type(self.law.dist) is type(getattr(scipy.stats, family, None)):
            return {"family": family, **self.arguments}
        # Only SciPy's own laws can be made again from a name, so the others record their bounds.
        return {"family": family, **self.arguments, "low": self.low, "high": self.high}

    def summary(self, words: str = "") -> PriorSummary:
        return PriorSummary(words or self._words(), self._mean(), *self.from_scores(_RANGE_SCORES).tolist())

    def _words(self) -> str:
        return getattr(self.law, "as_written", None) or law_in_words(self.describe())

    def _mean(self) -> float:
        with warnings.catch_warnings(action="ignore"):
            return float(self.law.mean())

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

    def _words(self) -> str:
        return law_in_words(self.describe())

    def _mean(self) -> float:
        return self.low / 2 + self.high / 2

    def _tails(self, values: Array) -> tuple[Array, Array]:
        width = self.high - self.low
        return np.clip((values - self.low) / width, 0, 1), np.clip((self.high - values) / width, 0, 1)


class NormalMarginal(Marginal):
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


class WholeMarginal(Marginal):
    """A discrete prior. Each value owns an interval of scores, and its own score halves that interval's mass."""

    whole = True

    def __init__(self, law: Any) -> None:
        super().__init__(law)
        self._values = self._steps = self._middles = np.empty(0)
        median = float(law.median())
        reach = next((each for each in _REACHES if law.sf(median + each) + law.cdf(median - each) < _LAST_TAIL), None)
        if reach is not None:
            # Well past that probability, since the data may lie far in the prior's tail.
            values = np.arange(max(self.low, median - 4 * reach), min(self.high, median + 4 * reach) + 1)
            self._values = values[law.pmf(values) > 0]
            self._steps = np.maximum.accumulate(scores_of(law.cdf(self._values[:-1]), law.sf(self._values[:-1])))
            self._middles = self.to_scores(self._values)

    def from_scores(self, scores: Array) -> Array:
        if len(self._values):
            return self._values[np.searchsorted(self._steps, scores)]
        tail = np.clip(scipy.special.ndtr(scores), _LAST_TAIL, 1 - _LAST_TAIL)
        return np.clip(self.law.ppf(tail), self.low, self.high)

    def log_density(self, values: Array) -> Array:
        return self.law.logpmf(np.rint(values))

    def spread_scores(self, values: Array, positions: Array) -> Array:
        """Scores at `positions` between 0 and 1 within each value's interval."""
        mass = self.law.pmf(values)
        return scores_of(
            np.maximum(self.law.cdf(values) - mass, 0) + positions * mass, self.law.sf(values) + (1 - positions) * mass
        )

    def to_scores(self, values: Array) -> Array:
        return self.spread_scores(np.rint(values), np.array(0.5))

    def interpolated(self, scores: Array) -> Array:
        """A smooth curve through the values at their own scores, for searches that follow slopes."""
        if not len(self._values):
            return self.from_scores(scores)
        middles, first = np.unique(self._middles, return_index=True)
        curve = scipy.interpolate.PchipInterpolator(middles, self._values[first])
        inside = np.clip(scores, middles[0], middles[-1])
        secants = np.diff(self._values[first]) / np.diff(middles)
        return curve(inside) + np.where(scores < inside, secants[0], secants[-1]) * (scores - inside)


def scores_of(below: Array, above: Array) -> Array:
    """From the masses on both sides, by the smaller one, which has all its digits."""
    scores = np.where(below < above, 1, -1) * scipy.special.ndtri(np.minimum(below, above))
    return np.clip(scores, -MAX_SCORE, MAX_SCORE)


def read_prior(name: str, prior: Any) -> Marginal | float:
    """A marginal for a free parameter, or the value of a fixed one. That is an int under a discrete prior."""
    if is_number(prior):
        return finite_number(f"The fixed value of {name!r}", prior)
    if isinstance(prior, tuple | list | np.ndarray):
        return _read_range(name, prior)
    if isinstance(prior, scipy.stats.rv_discrete) and hasattr(prior, "xk"):
        prior = prior()
    family = getattr(prior, "dist", None)
    if not isinstance(family, scipy.stats.rv_continuous | scipy.stats.rv_discrete):
        raise InputError(f"The prior of {name!r} is {prior!r}. {_ACCEPTED_FORMS}")
    with np.errstate(all="ignore"):
        low, high = prior.support()
    if np.ndim(low) or np.ndim(high):
        raise InputError(f"The prior of {name!r} has arrays as arguments. Give each parameter its own prior.")
    arguments = _arguments(prior)
    if family.name == "uniform" and arguments["scale"] == 0:
        return arguments["loc"]
    if isinstance(family, scipy.stats.rv_discrete) and low == high:
        return int(low)
    if not low < high or not np.isfinite(prior.median()):
        raise InputError(
            f"The prior of {name!r}, {family.name} with {arguments}, is not a distribution. Check its arguments."
        )
    if isinstance(family, scipy.stats.rv_discrete):
        return _read_discrete(name, prior)
    if family.name == "uniform":
        return _UniformMarginal(float(low), float(high))
    return {"norm": NormalMarginal, "lognorm": _LogNormalMarginal}.get(family.name, Marginal)(prior)


def _read_discrete(name: str, law: Any) -> Marginal | float:
    listed_values = np.r_[getattr(law.dist, "xk", []), _arguments(law)["loc"]]
    if (broken := listed_values[listed_values % 1 != 0]).size:
        raise InputError(
            f"The prior of {name!r} is discrete, and has the value {broken[0]:g}. "
            "Give a prior on whole numbers, and look the value up inside the simulator."
        )
    marginal = WholeMarginal(law)
    first, last = marginal.from_scores(np.array([-MAX_SCORE, MAX_SCORE])).tolist()
    return int(first) if first == last else marginal


def _read_range(name: str, pair: Any) -> Marginal | float:
    if np.shape(np.asarray(pair, dtype=object)) != (2,) or not all(is_number(end) for end in pair):
        raise InputError(f"The prior of {name!r} is {pair!r}. {_ACCEPTED_FORMS}")
    low, high = (finite_number(f"An end of the range of {name!r}", end) for end in pair)
    if low > high:
        raise InputError(f"The range of {name!r} is reversed: {pair!r}. Write ({high!r}, {low!r}).")
    return low if low == high else _UniformMarginal(low, high)


def _arguments(law: Any) -> dict[str, float]:
    """A frozen SciPy distribution's arguments by name, however they were passed."""
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc"]
    names += ["scale"] * isinstance(law.dist, scipy.stats.rv_continuous)
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, law.args, strict=False)), **law.kwds}
    return {name: float(given[name]) for name in names}


def recorded_marginal(record: Mapping[str, Any]) -> Marginal | None:
    """The prior that a result's settings record, if it is one of SciPy's own laws."""
    arguments = {key: value for key, value in record.items() if key != "family"}
    if record["family"] == "uniform":
        return _UniformMarginal(record["low"], record["high"])
    family = vars(scipy.stats).get(record["family"])
    if "low" in record and "high" in record and record["family"] != "randint":
        return None
    if not isinstance(family, scipy.stats.rv_continuous | scipy.stats.rv_discrete):
        return None
    prior = read_prior("", family(**{key: float(value) for key, value in arguments.items()}))
    return prior if isinstance(prior, Marginal) else None


def recorded_bounds(record: Mapping[str, Any]) -> tuple[float, float]:
    """The bounds of the prior that a result's settings record."""
    if marginal := recorded_marginal(record):
        return marginal.low, marginal.high
    return float(record.get("low", -math.inf)), float(record.get("high", math.inf))


def recorded_summaries(settings: Mapping[str, Any]) -> dict[str, PriorSummary]:
    """Each prior of a result. Older results hold only SciPy's arguments, which are put into words here."""
    if "prior_summaries" in settings:
        return {
            name: PriorSummary(words, *map(float, rest)) for name, (words, *rest) in settings["prior_summaries"].items()
        }
    return {
        name: marginal.summary() if (marginal := recorded_marginal(record)) else PriorSummary(law_in_words(record))
        for name, record in settings["priors"].items()
    }
