"""Priors from the figures that papers report: a mean and sd, or a 95% interval.

Each function returns a frozen SciPy distribution.
"""

import math
from collections.abc import Sequence
from typing import Any

import scipy

from bayescal.checks import finite_number, positive_number
from bayescal.errors import InputError

# The probability beyond each end of a 95% interval, and that interval's width for a standard normal.
_TAIL = 0.025
_WIDTH_IN_SDS = 2 * 1.959963984540054


def normal(*, mean: float | None = None, sd: float | None = None, interval: Sequence[float] | None = None) -> Any:
    """A normal prior, for a parameter of either sign, such as a log odds ratio.

    Give either `mean` and `sd`, or `interval`.

    Args:
        mean: The mean.
        sd: The parameter's standard deviation.
        interval: The 2.5% and 97.5% quantiles, as (low, high).

    Returns:
        A frozen SciPy distribution, to use in a problem's `priors`.

    Example:
        >>> float(bc.priors.normal(interval=(-1, 3)).mean())
        1.0
    """
    first, second = _checked_arguments("normal", mean, sd, interval, -math.inf, math.inf)
    if interval is None:
        return scipy.stats.norm(first, second)
    return scipy.stats.norm((first + second) / 2, (second - first) / _WIDTH_IN_SDS)


def lognormal(*, mean: float | None = None, sd: float | None = None, interval: Sequence[float] | None = None) -> Any:
    """A lognormal prior, for a positive parameter such as a hazard ratio.

    Give either `mean` and `sd`, or `interval`.

    Args:
        mean: The mean of the parameter itself, not of its logarithm. It must be above 0.
        sd: The parameter's standard deviation.
        interval: The 2.5% and 97.5% quantiles, as (low, high).

    Returns:
        A frozen SciPy distribution, to use in a problem's `priors`.

    Example:
        >>> round(float(bc.priors.lognormal(interval=(0.5, 8)).median()), 2)
        2.0
    """
    first, second = _checked_arguments("lognormal", mean, sd, interval, 0, math.inf)
    if interval is None:
        variance = math.log1p((second / first) ** 2)
        return scipy.stats.lognorm(math.sqrt(variance), scale=first * math.exp(-variance / 2))
    return scipy.stats.lognorm(math.log(second / first) / _WIDTH_IN_SDS, scale=math.sqrt(first * second))


def gamma(*, mean: float | None = None, sd: float | None = None, interval: Sequence[float] | None = None) -> Any:
    """A gamma prior, for a rate or a cost.

    Give either `mean` and `sd`, or `interval`.

    Args:
        mean: The mean, above 0.
        sd: The parameter's standard deviation.
        interval: The 2.5% and 97.5% quantiles, as (low, high).

    Returns:
        A frozen SciPy distribution, to use in a problem's `priors`.

    Example:
        >>> round(float(bc.priors.gamma(mean=500, sd=100).std()))
        100
    """
    first, second = _checked_arguments("gamma", mean, sd, interval, 0, math.inf)
    if interval is None:
        return scipy.stats.gamma((first / second) ** 2, scale=second**2 / first)

    def excess_ratio(log_shape: float) -> float:
        low, high = scipy.special.gammaincinv(math.exp(log_shape), [_TAIL, 1 - _TAIL])
        return math.log(high / low) - math.log(second / first)

    shape = _positive_root(excess_ratio, "gamma", interval, lowest=-5)
    return scipy.stats.gamma(shape, scale=second / scipy.special.gammaincinv(shape, 1 - _TAIL))


def beta(*, mean: float | None = None, sd: float | None = None, interval: Sequence[float] | None = None) -> Any:
    """A beta prior, for a probability.

    Give either `mean` and `sd`, or `interval`.

    Args:
        mean: The mean, strictly between 0 and 1.
        sd: The parameter's standard deviation.
        interval: The 2.5% and 97.5% quantiles, as (low, high).

    Returns:
        A frozen SciPy distribution, to use in a problem's `priors`.

    Example:
        >>> bc.priors.beta(interval=(0.1, 0.4)).ppf([0.025, 0.975]).round(3).tolist()
        [0.1, 0.4]
    """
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
    by_moments = mean is not None and sd is not None and interval is None
    if not by_moments and not (mean is None and sd is None and interval is not None):
        raise InputError(
            f"A {family} prior got mean={mean!r}, sd={sd!r} and interval={interval!r}. "
            "Give both mean= and sd=, or interval=(low, high) alone."
        )
    if by_moments:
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
