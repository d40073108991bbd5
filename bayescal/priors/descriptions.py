"""Priors in words: as the user wrote them, or with the names and arguments that R and textbooks use."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np


class PriorSummary(NamedTuple):
    """A prior in words, with its mean and central 95% range. They are NaN for a fixed value, or where unknown."""

    words: str
    mean: float = math.nan
    low: float = math.nan
    high: float = math.nan


def as_call(family: str, arguments: Mapping[str, Any]) -> str:
    """Such as "lognormal(meanlog=6.9, sdlog=0.2)"."""
    return f"{family}({', '.join(f'{key}={_figures(value)}' for key, value in arguments.items())})"


def joint_in_words(words: str, names: Sequence[str]) -> str:
    """For one of the parameters that share a prior."""
    if len(names) == 1:
        return words
    return f"{words} for {', '.join(names) if len(names) <= 4 else f'{names[0]}, ..., {names[-1]}'}"


def law_in_words(record: Mapping[str, Any]) -> str:
    """From a prior's entry in a result's settings, which has SciPy's names."""
    family = record["family"]
    given = {key: float(value) for key, value in record.items() if key != "family"}
    if family == "fixed":
        return f"fixed at {_figures(given['value'])}"
    if family == "uniform":
        return f"uniform from {_figures(given['low'])} to {_figures(given['high'])}"
    loc, scale = given.pop("loc", 0.0), given.pop("scale", 1.0)
    if family != "randint" and "low" in given:
        return "a distribution of your own"
    shapes = list(given.values())
    if family in _LOCATED:
        return _LOCATED[family](loc, scale, *shapes)
    if family in _FROM_ZERO:
        return _FROM_ZERO[family](scale, *shapes) + (f", shifted by {_figures(loc)}" if loc else "")
    named = {"shape": shapes[0] if len(shapes) == 1 else shapes} if shapes else {}
    return _call(family, **named, location=loc, **({"scale": scale} if "scale" in record else {}))


def _figures(value: Any) -> str:
    return f"[{', '.join(map(_figures, value))}]" if np.ndim(value) else f"{value:z.10g}"


def _call(family: str, **arguments: Any) -> str:
    return as_call(family, arguments)


def _between(words: str, low: float, high: float) -> str:
    return f"{words} from {_figures(low)} to {_figures(high)}"


def _short(value: float) -> float:
    """A figure that was worked out, without the digits that nobody typed."""
    return float(f"{value:.6g}")


def _beta(loc: float, scale: float, a: float, b: float) -> str:
    words = _call("beta", shape1=_short(a), shape2=_short(b))
    return words if (loc, scale) == (0, 1) else _between(f"{words}, stretched", loc, loc + scale)


def _truncated_normal(loc: float, scale: float, a: float, b: float) -> str:
    ends = {key: round(end * scale + loc, 14) for key, end in (("lower", a), ("upper", b)) if math.isfinite(end)}
    return _call("normal", mean=loc, sd=scale, **ends)


# By SciPy's name. These take its location, its scale and its shapes.
_LOCATED: dict[str, Callable[..., str]] = {
    "norm": lambda loc, scale: _call("normal", mean=_short(loc) if abs(loc) < 100 * scale else loc, sd=_short(scale)),
    "truncnorm": _truncated_normal,
    "beta": _beta,
    "triang": lambda loc, scale, c: _call("triangular", lower=loc, mode=loc + c * scale, upper=loc + scale),
    "t": lambda loc, scale, df: _call("Student t", df=df, location=loc, scale=scale),
    "randint": lambda loc, _, low, high: _between("whole numbers", loc + low, loc + high - 1),
}
# These take its scale and its shapes, and a location only shifts them.
_FROM_ZERO: dict[str, Callable[..., str]] = {
    "lognorm": lambda scale, s: _call("lognormal", meanlog=_short(math.log(scale)), sdlog=_short(s)),
    "gamma": lambda scale, a: _call("gamma", shape=_short(a), scale=_short(scale)),
    "invgamma": lambda scale, a: _call("inverse gamma", shape=a, scale=scale),
    "expon": lambda scale: _call("exponential", rate=_short(1 / scale)),
    "weibull_min": lambda scale, c: _call("Weibull", shape=c, scale=scale),
    "halfnorm": lambda scale: _call("half-normal", scale=scale),
    "halfcauchy": lambda scale: _call("half-Cauchy", scale=scale),
    "loguniform": lambda scale, a, b: _between("log-uniform", a * scale, b * scale),
    "reciprocal": lambda scale, a, b: _between("log-uniform", a * scale, b * scale),
    "poisson": lambda _, mu: _call("Poisson", mean=mu),
    "bernoulli": lambda _, p: _call("Bernoulli", prob=p),
    "binom": lambda _, n, p: _call("binomial", size=n, prob=p),
    "nbinom": lambda _, n, p: _call("negative binomial", size=n, prob=p),
    "betabinom": lambda _, n, a, b: _call("beta-binomial", size=n, shape1=a, shape2=b),
    "geom": lambda _, p: f"{_call('geometric', prob=p)}, counted from 1",
}
