"""Priors from the figures that papers report, or from R's own arguments, cut at bounds if need be.

Each function returns a frozen SciPy distribution that remembers how it was written.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import scipy

from bayescal.checks import finite_number, is_number, positive_number
from bayescal.errors import InputError
from bayescal.priors.descriptions import as_call

# The probability beyond each end of a 95% interval, and that interval's width for a standard normal.
_TAIL = 0.025
_WIDTH_IN_SDS = 2 * 1.959963984540054
# exp() overflows or underflows soon after this.
_MAX_MEANLOG = 700

_REPORTED = (("mean", "sd"), ("interval",))
# The sets of arguments that describe each family.
FORMS = {
    "normal": _REPORTED,
    "lognormal": (*_REPORTED, ("meanlog", "sdlog")),
    "gamma": (*_REPORTED, ("shape", "rate"), ("shape", "scale")),
    "beta": (*_REPORTED, ("shape1", "shape2")),
}


def normal(
    *,
    mean: float | None = None,
    sd: float | None = None,
    interval: Sequence[float] | None = None,
    lower: float | None = None,
    upper: float | None = None,
) -> Any:
    """A normal prior, for a parameter of either sign, such as a log odds ratio.

    Give either `mean` and `sd`, or `interval`.

    Args:
        mean: The mean.
        sd: The parameter's standard deviation.
        interval: The 2.5% and 97.5% quantiles, as (low, high).
        lower: A bound below which the law is cut off. The other arguments describe it before the cut.
        upper: A bound above which it is cut off.

    Returns:
        A frozen SciPy distribution, to use in a problem's `priors`.

    Example:
        >>> float(bc.priors.normal(interval=(-1, 3)).mean())
        1.0
        >>> round(float(bc.priors.normal(mean=0, sd=1, lower=0).mean()), 3)
        0.798
    """
    given = _given("normal", mean=mean, sd=sd, interval=interval)
    first, second = _checked_arguments("normal", mean, sd, interval, -math.inf, math.inf)
    if interval is None:
        law = scipy.stats.norm(first, second)
    else:
        law = scipy.stats.norm((first + second) / 2, (second - first) / _WIDTH_IN_SDS)
    return finished("normal", law, given, lower, upper)


def lognormal(
    *,
    mean: float | None = None,
    sd: float | None = None,
    interval: Sequence[float] | None = None,
    meanlog: float | None = None,
    sdlog: float | None = None,
    lower: float | None = None,
    upper: float | None = None,
) -> Any:
    """A lognormal prior, for a positive parameter such as a hazard ratio.

    Give `mean` and `sd`, or `interval`, or `meanlog` and `sdlog` as in R.

    Args:
        mean: The mean of the parameter itself, not of its logarithm. It must be above 0.
        sd: The parameter's standard deviation.
        interval: The 2.5% and 97.5% quantiles, as (low, high).
        meanlog: The mean of the parameter's natural logarithm.
        sdlog: The standard deviation of that logarithm.
        lower: A bound below which the law is cut off. The other arguments describe it before the cut.
        upper: A bound above which it is cut off.

    Returns:
        A frozen SciPy distribution, to use in a problem's `priors`.

    Example:
        >>> round(float(bc.priors.lognormal(interval=(0.5, 8)).median()), 2)
        2.0
        >>> round(float(bc.priors.lognormal(meanlog=6.9, sdlog=0.2).median()))
        992
    """
    given = _given("lognormal", mean=mean, sd=sd, interval=interval, meanlog=meanlog, sdlog=sdlog)
    if meanlog is None:
        law = _reported_lognormal(mean, sd, interval)
    elif abs(finite_number("The lognormal prior's meanlog", meanlog)) > _MAX_MEANLOG:
        raise InputError(
            f"The lognormal prior's meanlog is {meanlog!r}, and exp() of that is out of range. "
            "Give the mean of the logarithm, or describe the parameter itself with mean= and sd=."
        )
    else:
        law = scipy.stats.lognorm(positive_number("The lognormal prior's sdlog", sdlog), scale=math.exp(meanlog))
    return finished("lognormal", law, given, lower, upper)


def gamma(
    *,
    mean: float | None = None,
    sd: float | None = None,
    interval: Sequence[float] | None = None,
    shape: float | None = None,
    rate: float | None = None,
    scale: float | None = None,
    lower: float | None = None,
    upper: float | None = None,
) -> Any:
    """A gamma prior, for a rate or a cost.

    Give `mean` and `sd`, or `interval`, or `shape` with one of `rate` and `scale` as in R.

    Args:
        mean: The mean, above 0.
        sd: The parameter's standard deviation.
        interval: The 2.5% and 97.5% quantiles, as (low, high).
        shape: The shape, above 0.
        rate: The rate. The mean is shape / rate.
        scale: One over the rate. The mean is shape × scale.
        lower: A bound below which the law is cut off. The other arguments describe it before the cut.
        upper: A bound above which it is cut off.

    Returns:
        A frozen SciPy distribution, to use in a problem's `priors`.

    Example:
        >>> round(float(bc.priors.gamma(mean=500, sd=100).std()))
        100
        >>> float(bc.priors.gamma(shape=2, rate=4).mean())
        0.5
    """
    given = _given("gamma", mean=mean, sd=sd, interval=interval, shape=shape, rate=rate, scale=scale)
    if shape is None:
        law = _reported_gamma(mean, sd, interval)
    else:
        first, second = (positive_number(f"The gamma prior's {key}", value) for key, value in given.items())
        law = scipy.stats.gamma(first, scale=second if rate is None else 1 / second)
    return finished("gamma", law, given, lower, upper)


def beta(
    *,
    mean: float | None = None,
    sd: float | None = None,
    interval: Sequence[float] | None = None,
    shape1: float | None = None,
    shape2: float | None = None,
    lower: float | None = None,
    upper: float | None = None,
) -> Any:
    """A beta prior, for a probability.

    Give `mean` and `sd`, or `interval`, or `shape1` and `shape2` as in R.

    Args:
        mean: The mean, strictly between 0 and 1.
        sd: The parameter's standard deviation.
        interval: The 2.5% and 97.5% quantiles, as (low, high).
        shape1: The first shape, often the number of events. The mean is shape1 / (shape1 + shape2).
        shape2: The second shape, often the number without the event.
        lower: A bound below which the law is cut off. The other arguments describe it before the cut.
        upper: A bound above which it is cut off.

    Returns:
        A frozen SciPy distribution, to use in a problem's `priors`.

    Example:
        >>> bc.priors.beta(interval=(0.1, 0.4)).ppf([0.025, 0.975]).round(3).tolist()
        [0.1, 0.4]
        >>> float(bc.priors.beta(shape1=2, shape2=8).mean())
        0.2
    """
    given = _given("beta", mean=mean, sd=sd, interval=interval, shape1=shape1, shape2=shape2)
    if shape1 is None:
        law = _reported_beta(mean, sd, interval)
    else:
        law = scipy.stats.beta(*(positive_number(f"The beta prior's {key}", value) for key, value in given.items()))
    return finished("beta", law, given, lower, upper)


def finished(family: str, law: Any, given: Mapping[str, Any], lower: Any = None, upper: Any = None) -> Any:
    """The law, cut at the bounds and marked with the words that `check` and the report show for it."""
    bounds = {key: value for key, value in (("lower", lower), ("upper", upper)) if value is not None}
    for key, value in bounds.items():
        if not is_number(value) or math.isnan(value):
            raise InputError(f"The {family} prior's {key} is {value!r}. Give a number, or leave it out.")
    words = as_call(family, {**given, **bounds})
    if bounds:
        # It subclasses scipy.stats, which is slow to import.
        from bayescal.priors.truncation import truncated

        law = truncated(law, bounds.get("lower", -math.inf), bounds.get("upper", math.inf), words)
    law.as_written = words
    return law


def require_form(family: str, given: Mapping[str, Any], forms: Sequence[Sequence[str]]) -> None:
    """Refuse any other set of arguments. No near spelling is suggested: `meanlog` is near `mean`, but is not it."""
    if not any(set(form) == set(given) for form in forms):
        got = ", ".join(f"{key}={value!r}" for key, value in given.items()) or "no arguments"
        ways = ", or ".join(" and ".join(f"{key}=" for key in form) for form in forms)
        note = " mean and sd describe the parameter itself, and meanlog and sdlog its logarithm."
        raise InputError(f"The {family} prior got {got}. Give {ways}.{note * (family == 'lognormal')}")


def _given(family: str, **arguments: Any) -> dict[str, Any]:
    given = {key: value for key, value in arguments.items() if value is not None}
    require_form(family, given, FORMS[family])
    return given


def _reported_lognormal(mean: Any, sd: Any, interval: Any) -> Any:
    first, second = _checked_arguments("lognormal", mean, sd, interval, 0, math.inf)
    if interval is None:
        variance = math.log1p((second / first) ** 2)
        return scipy.stats.lognorm(math.sqrt(variance), scale=first * math.exp(-variance / 2))
    return scipy.stats.lognorm(math.log(second / first) / _WIDTH_IN_SDS, scale=math.sqrt(first * second))


def _reported_gamma(mean: Any, sd: Any, interval: Any) -> Any:
    first, second = _checked_arguments("gamma", mean, sd, interval, 0, math.inf)
    if interval is None:
        return scipy.stats.gamma((first / second) ** 2, scale=second**2 / first)

    def excess_ratio(log_shape: float) -> float:
        low, high = scipy.special.gammaincinv(math.exp(log_shape), [_TAIL, 1 - _TAIL])
        return math.log(high / low) - math.log(second / first)

    shape = _positive_root(excess_ratio, "gamma", interval, lowest=-5)
    return scipy.stats.gamma(shape, scale=second / scipy.special.gammaincinv(shape, 1 - _TAIL))


def _reported_beta(mean: Any, sd: Any, interval: Any) -> Any:
    first, second = _checked_arguments("beta", mean, sd, interval, 0, 1)
    if interval is None:
        size = first * (1 - first) / second**2 - 1
        if size <= 0:
            raise InputError(
                f"No beta prior has mean={mean!r} and sd={sd!r}. Give an sd below {math.sqrt(first * (1 - first)):.4g}."
            )
        return scipy.stats.beta(first * size, (1 - first) * size)

    def matching_b(a: float) -> float:
        def upper_excess(log_b: float) -> float:
            return scipy.special.betainc(a, math.exp(log_b), second) - (1 - _TAIL)

        return _positive_root(upper_excess, "beta", interval, lowest=-25, highest=80)

    def lower_excess(log_a: float) -> float:
        a = math.exp(log_a)
        return scipy.special.betainc(a, matching_b(a), first) - _TAIL

    a = _positive_root(lower_excess, "beta", interval, lowest=-8, highest=20)
    return scipy.stats.beta(a, matching_b(a))


def _positive_root(of_log: Any, family: str, interval: object, lowest: float, highest: float = 40) -> float:
    """The x > 0 at which `of_log(log x)` is 0. `lowest` and `highest` bracket log x."""
    try:
        return math.exp(scipy.optimize.brentq(of_log, lowest, highest, xtol=1e-13))
    except ValueError:
        raise InputError(
            f"No {family} prior could be fitted to interval={interval!r}. Give mean= and sd= instead."
        ) from None


def _checked_arguments(
    family: str, mean: Any, sd: Any, interval: Any, floor: float, ceiling: float
) -> tuple[float, float]:
    """Return (mean, sd), or the interval's ends, once they are known to suit the family."""
    if interval is None:
        pair = (
            finite_number(f"The {family} prior's mean", mean),
            positive_number(f"The {family} prior's sd", sd),
        )
        given, inside = f"mean={mean!r}", pair[:1]
    else:
        if not hasattr(interval, "__len__") or isinstance(interval, str) or len(interval) != 2:
            raise InputError(f"The {family} prior's interval is {interval!r}. Give (low, high).")
        low, high = (finite_number(f"An end of the {family} prior's interval", end) for end in interval)
        if low >= high:
            raise InputError(f"The {family} prior's interval is {interval!r}. Give the lower end first.")
        pair = low, high
        given, inside = f"interval={interval!r}", pair  # type: ignore[assignment]
    if not all(floor < value < ceiling for value in inside):
        where = "above 0" if math.isinf(ceiling) else "strictly between 0 and 1"
        raise InputError(f"A {family} prior cannot have {given}. Give values {where}, or use another family.")
    return pair
