"""Choosing a target's family from its columns, and building it."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from bayescal.checks import listed
from bayescal.errors import InputError
from bayescal.files.tables.column import CHOSEN, Column
from bayescal.files.tables.dispersion import setting, widened
from bayescal.files.tables.doubts import (
    remark_on_counts,
    remark_on_n_as_count,
    remark_on_other_counts,
    remark_on_unread,
    remark_on_values,
)
from bayescal.files.tables.quantities import TargetRows
from bayescal.files.tables.uncertainty import indirect_error, sd_hint, standard_errors
from bayescal.files.tables.vocabulary import RANGE_RANK, header_words, says_percent
from bayescal.numerics.arrays import Array
from bayescal.targets import (
    BetaBinomial,
    Binomial,
    DirichletMultinomial,
    Interval,
    LogNormal,
    Multinomial,
    NegativeBinomial,
    Normal,
    Poisson,
    StudentT,
)
from bayescal.targets.base import Target

# Events are given per 1,000 or more. A share in per cent is 100 times count / size, and this lies between.
_LEAST_RATE_MULTIPLIER = 500
_RATE_WORDS = {"rate", "incidence", "mortality"}
_SIZES = ("exposure", "size", "n")
# A count computed as a rate times its exposure is whole only to within this relative error.
_WHOLE_TOLERANCE = 1e-9


def build_target(data: TargetRows, family: str | None, index: Any) -> Target:
    said, family = family is not None, widened(data, family or _implied_family(data))
    kind, read = _FAMILIES[family]
    observed, *others = read(data)
    weight = _weights(data, observed)
    adjusted = family in ("poisson", "negative-binomial") and _are_adjusted_counts(data, observed, said)
    further = {"discrepancy": _discrepancy(data, observed)} if family == "normal" else {}
    try:
        target = kind(np.round(observed) if adjusted else observed, *others, index=index, weight=weight, **further)
    except InputError as error:
        raise InputError(f"{data.sheet.place}: {error}") from None
    return target._with_observed(observed) if adjusted else target


def _weights(data: TargetRows, observed: Array) -> Array | float:
    if not data.has("weight"):
        return 1.0
    column, weights = data.column("weight"), _needed(data, "weight", observed)
    used = weights[~np.isnan(observed)]
    if column.roles["weight"] != CHOSEN and (used != 1).any():
        suggest = data.options.suggest
        data.sheet.remark(
            data.header.row,
            f"the weights in {column.title!r}, from {used.min():g} to {used.max():g}, multiply each row's "
            "log-likelihood, as if it had been observed that many times. If that is meant, give "
            f"{suggest(columns={'weight': column.title})}. If they are anything else, such as inverse variances or "
            f"survey weights, give {suggest(columns={'ignore': column.title})}.",
        )
    return weights


def _fractions(counts: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.abs(counts - np.round(counts)) > _WHOLE_TOLERANCE * np.abs(counts)


def _are_shares(values: Array) -> bool:
    return bool(_fractions(values).any() and not ((values < 0) | (values > 1)).any())


def _says_rate(column: Column) -> bool:
    return bool(re.search(r"\b(rate|per \d|percent|asr|asmr)", " ".join(header_words(column.title))))


def _refuse_rates(data: TargetRows, role: str) -> None:
    """A rate that is rounded to a whole number must not pass for a count."""
    column, suggest = data.column(role), data.options.suggest
    if role != "value" or (column.roles[role] == CHOSEN and not _says_rate(column)):
        return
    confirm = f"If it holds counts after all, give {suggest(columns={'count': column.title})}."
    if _says_rate(column) or data.is_percent(role):
        raise data.sheet.error(
            data.header.row,
            f"{column.title!r} was to be read as counts. If it is a rate, multiply it by its denominator, in a "
            f"column 'count'. {confirm}",
        )
    if set(header_words(column.title)) & {*_RATE_WORDS, "prevalence"} and any(map(data.has, _SIZES)):
        data.sheet.remark(data.header.row, f"{column.title!r} was read as counts, but may be a rate. {confirm}")


def _are_adjusted_counts(data: TargetRows, counts: Array, family_said: bool) -> bool:
    """Counts that are not whole are taken only if the user names the family, since they may be rates."""
    fractions = _fractions(counts)
    if not fractions.any() or (counts < 0).any():
        return False
    column = data.column("count" if data.has("count") else "value")
    named = column.roles.get("count") == CHOSEN
    like_rates = not named and (not data.has("count") or np.nanmax(counts) < 1 or "rate" in header_words(column.title))
    needed: dict[str, Any] = {} if family_said else {"family": "poisson"}
    needed |= {"columns": {"count": column.title}} if like_rates else {}
    if needed:
        data.refuse(
            fractions,
            f"{column.title!r} is not a whole number. If it is a rate or a share, multiply it by its denominator. "
            f"If the counts are adjusted or estimated, give {data.options.suggest(**needed)}.",
        )
    data.sheet.remark(
        data.rows[int(np.argmax(fractions))],
        f"{column.title!r} is not a whole number. It was used as it stands, and taken to be as certain as a plain "
        "count of that size.",
    )
    return True


def _implied_family(data: TargetRows) -> str:
    has, chosen = data.has, data.header.chosen
    bounded = has("lower") and has("upper")
    if bounded and not has("se") and _are_ranges(data):
        return "interval"
    counted = has("count") and (has("n") or has("exposure") or has("size"))
    measured = has("value") or (has("count") and not counted)
    if measured and not (counted and any(map(chosen, ("count", "n", "exposure"))) and not chosen("se")):
        if has("sdlog") and not (has("se") or bounded):
            return "lognormal"
        if has("se") or bounded or data.options.sd is not None or (not counted and indirect_error(data)):
            return "normal"
    if not counted:
        raise _lacking(data)
    if chosen("value") and has("value") and not chosen("count"):
        unused = data.filled("value")[0]
        hint = sd_hint(data, data.numbers_in(unused))
        data.sheet.remark(data.header.row, f"the counts were read, since {unused.title!r} has no error. {hint}")
    return "negative-binomial" if has("dispersion") else _family_of_counts(data)


def _are_ranges(data: TargetRows) -> bool:
    """Whether the bounds are imabc's, or a min and a max with no value between them."""
    lower = data.filled("lower")[0]
    valued = data.has("value") or data.has("count")
    return "stop" in lower.key or (lower.roles["lower"] == RANGE_RANK and not valued)


def _family_of_counts(data: TargetRows) -> str:
    roles = ("n", "exposure")
    given = list(filter(data.header.chosen, roles)) or list(filter(data.has, roles))
    if len(given) == 1:
        return "binomial" if given == ["n"] else "poisson"
    if not given and _shows_rate_of_events(data):
        return "poisson"
    titles = listed(data.column(role).title for role in given or ["size"])
    suggest = data.options.suggest
    raise data.sheet.error(
        data.header.row,
        f"with {titles}, the counts could be binomial (people out of n) or Poisson (events in person-time). "
        f"Give {suggest(family='binomial')} or {suggest(family='poisson')}, or add a 'family' column.",
    )


def _shows_rate_of_events(data: TargetRows) -> bool:
    """Whether a column gives the counts as a rate per 1,000 or more, as registries do."""
    words = {column: set(header_words(column.title)) for column in data.header.columns if "ignore" not in column.roles}
    rates = [column for column, each in words.items() if each & _RATE_WORDS and "prevalence" not in each]
    with np.errstate(all="ignore"):
        shares = data.plain("count") / data.plain("size")
        return any((data.numbers_in(each) / shares > _LEAST_RATE_MULTIPLIER)[shares > 0].any() for each in rates)


def _lacking(data: TargetRows) -> InputError:
    """The first thing that keeps these rows from being a target."""
    has, suggest = data.has, data.options.suggest
    if has("count") and not has("value"):
        counts = data.numbers_in(data.filled("count")[0])
        return data.absent(
            "n",
            f"Counts need an 'n' or an 'exposure'. If the simulator gives expected counts, give "
            f"{suggest(family='poisson')}. "
            + f"If it gives each row's share, give {suggest(family='multinomial')}. "
            * (len(counts) > 1 and len(data.filled("count")) == 1 and not _fractions(counts).any())
            + sd_hint(data, counts),
        )
    if has("value"):
        values = np.concatenate([data.numbers_in(column) for column in data.filled("value")])
        need = "Values need a standard error ('se'), or a 95% interval ('lower' and 'upper'). "
        need += sd_hint(data, values)
        if has("n") and _are_shares(values / (100 if says_percent(data.filled("value")[0].title) else 1)):
            need += f" If they are shares of n people, give {suggest(family='binomial')}."
        elif not ((_fractions(values) | (values < 0)).any() or any(map(_says_rate, data.filled("value")))):
            need += f" If they are counts, give {suggest(family='binomial' if has('n') else 'poisson')}."
        return data.absent("se", need)
    if has("lower") and has("upper") and not data.header.having("value"):
        return data.absent("value", f"For ranges that the output must lie in, give {suggest(family='interval')}.")
    role = "value" if data.header.having("se") or data.header.having("value") else "count"
    return data.absent(role, "A target needs values or counts.")


def _first(data: TargetRows, family: str, *roles: str) -> str:
    for role in roles:
        if data.has(role):
            return role
    raise data.absent(roles[0], f"The {family} family needs it.")


def _needed(data: TargetRows, role: str, observed: Array) -> Array:
    values = data.plain(role)
    data.refuse(np.isnan(values) & ~np.isnan(observed), f"{data.column(role).title!r} is missing. Fill it in.")
    return values


def _measured(data: TargetRows, logs: bool) -> tuple[Array, ...]:
    role = _first(data, "lognormal" if logs else "normal", "value", "count")
    observed = data.observed(role)
    remark_on_values(data, role, observed)
    if data.options.sd is not None and not (data.has("se") or data.has("lower") or indirect_error(data)):
        remark_on_unread(data, role, sized=False)
    return observed, standard_errors(data, role, observed, logs)


def _counts_and_sizes(data: TargetRows, role: str, size: str) -> tuple[Array, Array]:
    """A row whose denominator is withheld, or that has no events among nobody, is missing."""
    remark_on_counts(data, role, size)
    counts = np.where(data.withheld(size), np.nan, data.observed(role))
    sizes = _needed(data, size, counts)
    if role == "count":
        remark_on_n_as_count(data, size, counts, sizes)
        remark_on_other_counts(data)
    return np.where((counts == 0) & (sizes == 0) & (size != "n"), np.nan, counts), sizes


def _binomial(data: TargetRows) -> tuple[Array, ...]:
    role = _first(data, "binomial", "count", "value")
    size = _first(data, "binomial", "n", "size", "exposure")
    if role == "count" or not _are_shares(data.plain(role)):
        _refuse_rates(data, role)
        return _counts_and_sizes(data, role, size)
    shares, sizes = _counts_and_sizes(data, role, size)
    data.sheet.remark(
        data.header.row,
        f"each count was taken as {data.column(role).title!r} times {data.column(size).title!r}, rounded. "
        "That overstates the precision of a weighted or clustered survey: for one, give its standard errors.",
    )
    return np.round(shares * sizes), sizes


def _poisson(data: TargetRows) -> tuple[Array, ...]:
    role = _first(data, "poisson", "count", "value")
    _refuse_rates(data, role)
    if size := next(filter(data.has, _SIZES), None):
        return _counts_and_sizes(data, role, size)
    remark_on_counts(data, role, None)
    remark_on_unread(data, role, sized=True)
    return data.observed(role), np.ones(len(data.rows))


def _negative_binomial(data: TargetRows) -> tuple[Array, ...]:
    counts, exposure = _poisson(data)
    dispersion = setting(data, "dispersion", counts, needed=False)
    if dispersion is None:
        dispersion = _needed(data, _first(data, "negative-binomial", "dispersion"), counts)
    return counts, dispersion, exposure


def _discrepancy(data: TargetRows, observed: Array) -> Any:
    given = setting(data, "discrepancy", observed, needed=False)
    if (
        given is not None
        and "discrepancy" not in data.options.settings
        and not (data.options.family or data.has("family"))
    ):
        data.sheet.remark(
            data.header.row,
            "the discrepancy was read as an sd for the model's own error, which widens the standard errors. If that "
            f"is meant, give {data.options.suggest(family='normal')}. If not, give "
            f"{data.options.suggest(columns={'ignore': 'discrepancy'})}.",
        )
    return given


def _student_t(data: TargetRows) -> tuple[Array, ...]:
    observed = data.observed(_first(data, "student-t", "value", "count"))
    scale = setting(data, "scale", observed, needed=False)
    return observed, _measured(data, logs=False)[1] if scale is None else scale, setting(data, "df", observed)


def _with_concentration(data: TargetRows, columns: tuple[Array, ...]) -> tuple[Array, ...]:
    return *columns, setting(data, "concentration", columns[0])


def _multinomial(data: TargetRows) -> tuple[Array, ...]:
    return (data.observed(_first(data, "multinomial", "count", "value", "n", "size")),)


def _interval(data: TargetRows) -> tuple[Array, ...]:
    lower, upper = (data.observed(_first(data, "interval", role)) for role in ("lower", "upper"))
    data.refuse(np.isnan(lower) != np.isnan(upper), "one end of the range is missing. Write Inf or -Inf if it is open.")
    return lower, upper


_FAMILIES: dict[str, tuple[Callable[..., Target], Callable[[TargetRows], tuple[Array, ...]]]] = {
    "normal": (Normal, lambda data: _measured(data, logs=False)),
    "lognormal": (LogNormal, lambda data: _measured(data, logs=True)),
    "binomial": (Binomial, _binomial),
    "poisson": (Poisson, _poisson),
    "negative-binomial": (NegativeBinomial, _negative_binomial),
    "multinomial": (Multinomial, _multinomial),
    "interval": (Interval, _interval),
    "student-t": (StudentT, _student_t),
    "beta-binomial": (BetaBinomial, lambda data: _with_concentration(data, _binomial(data))),
    "dirichlet-multinomial": (DirichletMultinomial, lambda data: _with_concentration(data, _multinomial(data))),
}
