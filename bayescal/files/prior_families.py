"""From a family's name and its arguments, as a study or a table gives them, to a prior.

No argument's near spelling is suggested. Near names such as `mean` and `meanlog` mean different things, and taking
such a hint would give a wrong prior that looks right.
"""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import scipy

from bayescal import priors
from bayescal.checks import finite_number, is_number, listed, positive_number, whole_number
from bayescal.errors import InputError
from bayescal.priors import families

BOUNDS = ("lower", "upper")
# For each family of one parameter, the sets of arguments that describe it. Most take `BOUNDS` besides.
FORMS: dict[str, tuple[tuple[str, ...], ...]] = {
    **families.FORMS,
    "uniform": (BOUNDS,),
    "loguniform": (BOUNDS,),
    "triangular": (("lower", "mode", "upper"),),
    "exponential": (("rate",), ("mean",)),
    "weibull": (("shape", "scale"),),
    "integer": (BOUNDS,),
    "poisson": (("mean",),),
    "binomial": (("size", "prob"),),
    "fixed": (("value",),),
}
JOINT_FAMILIES = ("dirichlet", "multivariate_normal", "from_draws")

# Other names, without case or punctuation. R's d, q and r before a name are dropped first.
_OTHER_NAMES = {
    "normal": "norm gaussian truncnorm tnorm truncatednormal truncnormal",
    "lognormal": "lnorm lognorm",
    "uniform": "unif",
    "loguniform": "logunif lunif",
    "triangular": "triangle triang tri",
    "exponential": "exp expon",
    "integer": "int discreteuniform",
    "poisson": "pois",
    "binomial": "binom",
    "fixed": "constant const",
    "multivariate_normal": "multivariatenormal mvnorm mvnormal mvn",
    "from_draws": "fromdraws",
}
_FAMILY_NAMED = {
    name: family for family in (*FORMS, *JOINT_FAMILIES) for name in (family, *_OTHER_NAMES.get(family, "").split())
}
# Other names of arguments, for the families in which they can mean only one thing. p1 and p2 go by position.
_RANGE = {"a": "lower", "b": "upper", "p1": "lower", "p2": "upper"}
_OTHER_ARGUMENTS = {
    "normal": {"mu": "mean", "sigma": "sd", "p1": "mean", "p2": "sd"},
    "beta": {"alpha": "shape1", "beta": "shape2", "a": "shape1", "b": "shape2", "p1": "shape1", "p2": "shape2"},
    "uniform": _RANGE,
    "loguniform": _RANGE,
    "integer": _RANGE,
    "triangular": {"a": "lower", "b": "upper", "c": "mode"},
    "poisson": {"lambda": "mean", "p1": "mean"},
    "fixed": {"p1": "value"},
}


def _plain(written: str) -> str:
    return re.sub(r"[\W_]|distribution$", "", written.lower().rpartition("::")[2])


def known_family(written: str) -> str | None:
    plain = _plain(written)
    return _FAMILY_NAMED.get(plain) or _FAMILY_NAMED.get(re.sub("^[dqr]", "", plain))


def family_named(written: str) -> str:
    if family := known_family(written):
        return family
    plain = _plain(written)
    # One wrong letter after the first is a slip. A letter more, as in "lnormal", may name another law.
    slips = [name for name in FORMS if len(name) == len(plain) and name[0] == plain[0]]
    slips = [name for name in slips if sum(map(str.__ne__, name, plain)) == 1]
    choices = listed([*FORMS, *JOINT_FAMILIES], 40)
    hint = f"Did you mean {slips[0]!r}? " if slips else ""
    raise InputError(f"the family {written!r} is unknown. {hint}The choices are {choices}.")


def standard_arguments(written: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments under the names in `FORMS`. `written` is the family as it was written."""
    names = {"min": "lower", "max": "upper", **_OTHER_ARGUMENTS.get(family_named(written), {})}
    if re.fullmatch("dl?norm", _plain(written)) and "p2" in arguments:
        spread, figure = "sd" if family_named(written) == "normal" else "sdlog", arguments["p2"]
        raise InputError(
            f"{written}'s second argument, {figure!r}, is the {spread} in R but a precision in BUGS and JAGS. "
            f"Give it by name, as {spread} = {figure!r}. For a precision, {spread} is 1 over its square root."
        )
    if "truncnorm" in _plain(written):
        # R's truncnorm takes its bounds first, as a and b.
        names = {**names, **_RANGE, "p1": "p1", "p2": "p2"}
    if re.fullmatch("[dqr]?lnorm", _plain(written)):
        names = {**names, "p1": "meanlog", "p2": "sdlog"}
    standard: dict[str, Any] = {}
    for key, value in arguments.items():
        name = names.get(key, key)
        if name in BOUNDS and is_number(value) and value == (-math.inf if name == "lower" else math.inf):
            continue
        if standard.setdefault(name, value) != value and value == value:
            raise InputError(f"{name} is given twice, as {standard[name]!r} and as {key} = {value!r}. Keep one.")
    return standard


def build_prior(family: str, arguments: Mapping[str, Any]) -> Any:
    """A prior of one parameter, from the standard names of its family and arguments."""
    given = dict(arguments)
    is_cut = family != "fixed" and "lower" not in FORMS[family][0]
    bounds = {key: given.pop(key) for key in BOUNDS if key in given and is_cut}
    if bounds and not given:
        raise InputError(
            f"a {family} prior has only {' and '.join(bounds)}, which cut it off and do not describe it. If they are "
            "its 95% interval, give them as interval in a study, or in the columns lower95 and upper95 of a table."
        )
    families.require_form(family, given, FORMS[family])
    if family in families.FORMS:
        return getattr(priors, family)(**given, **bounds)
    numbers = {key: finite_number(f"The {family} prior's {key}", value) for key, value in given.items()}
    if "lower" in numbers and numbers["lower"] > numbers["upper"]:
        raise InputError(f"lower is {given['lower']!r}, above the upper of {given['upper']!r}. Swap them.")
    if "lower" in numbers and len(set(numbers.values())) == 1 and family != "integer":
        return numbers["lower"]
    prior = _BUILDERS[family](**numbers)
    return families.finished(family, prior, given, **bounds) if is_cut else prior


def _log_uniform(lower: float, upper: float) -> Any:
    if lower <= 0:
        raise InputError(f"a log-uniform prior has lower = {lower:g}. Give bounds above 0, not their logarithms.")
    return scipy.stats.loguniform(lower, upper)


def _triangular(lower: float, mode: float, upper: float) -> Any:
    if not lower <= mode <= upper:
        raise InputError(f"a triangular prior has its mode at {mode:g}. Give one between {lower:g} and {upper:g}.")
    return scipy.stats.triang((mode - lower) / (upper - lower), loc=lower, scale=upper - lower)


def _exponential(rate: float | None = None, mean: float | None = None) -> Any:
    if rate is None:
        return scipy.stats.expon(scale=positive_number("The exponential prior's mean", mean))
    return scipy.stats.expon(scale=1 / positive_number("The exponential prior's rate", rate))


def _weibull(shape: float, scale: float) -> Any:
    return scipy.stats.weibull_min(
        positive_number("The Weibull prior's shape", shape), scale=positive_number("The Weibull prior's scale", scale)
    )


def _integer(lower: float, upper: float) -> Any:
    if lower % 1 or upper % 1 or max(-lower, upper) > 2**53:
        raise InputError(f"an integer prior runs from {lower:g} to {upper:g}. Give whole numbers of at most 15 digits.")
    return scipy.stats.randint(int(lower), int(upper) + 1)


def _binomial(size: float, prob: float) -> Any:
    if not 0 < prob < 1:
        raise InputError(f"The binomial prior's prob is {prob:g}. Give a number between 0 and 1.")
    return scipy.stats.binom(whole_number("The binomial prior's size", size), prob)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "uniform": lambda lower, upper: (lower, upper),
    "loguniform": _log_uniform,
    "triangular": _triangular,
    "exponential": _exponential,
    "weibull": _weibull,
    "integer": _integer,
    "poisson": lambda mean: scipy.stats.poisson(positive_number("The Poisson prior's mean", mean)),
    "binomial": _binomial,
    "fixed": lambda value: value,
}
