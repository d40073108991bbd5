"""Choosing a target's family from its columns, and building it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayescal.checks import listed
from bayescal.errors import InputError
from bayescal.files.sheet import Percent
from bayescal.files.tables.column import CHOSEN
from bayescal.files.tables.measures import holds_numbers, unknown_numbers
from bayescal.files.tables.quantities import TargetRows
from bayescal.files.tables.vocabulary import POINT_WORDS, RANGE_RANK, header_words
from bayescal.numerics.arrays import Array
from bayescal.targets import Binomial, Interval, LogNormal, Multinomial, NegativeBinomial, Normal, Poisson
from bayescal.targets.base import Target

# If one side of an interval is over this many times as long as the other, a normal error describes it poorly.
_MAX_ARM_RATIO = 2.0
# An sd above this is too large for a share, and was probably meant in percentage points.
_LARGEST_SD_OF_SHARE = 0.25
# Events are given per 1,000 or more. A share in per cent is 100 times count / size, and this lies between.
_LEAST_RATE_MULTIPLIER = 500
_RATE_WORDS = {"rate", "incidence", "mortality"}
# A count computed as a rate times its exposure is whole only to within this relative error.
_WHOLE_TOLERANCE = 1e-9


def standard_errors(data: TargetRows, role: str, observed: Array, logs: bool) -> Array:
    """Each row's standard error, or else the one that its interval implies, or else the one of `sd=`."""
    errors = np.full(len(observed), np.nan)
    if logs and data.has("sdlog"):
        errors = data.plain("sdlog")
    elif not logs and data.has("se"):
        _check_sd_is_se(data, role)
        errors = data.on_scale_of("se", role)
    wanted = np.isnan(errors) & ~np.isnan(observed)
    if wanted.any() and data.has("lower") and data.has("upper"):
        errors = np.where(wanted, _from_interval(data, role, np.where(wanted, observed, np.nan), logs), errors)
    lacking = (np.isnan(errors) | (errors == 0)) & ~np.isnan(observed)
    if data.options.sd is not None and lacking.any():
        return np.where(lacking, _given_sd(data, role, observed, lacking, logs), errors)
    name = "sdlog" if logs else "se"
    if np.isnan(errors).all():
        raise data.absent(name, f"Each value needs its {name!r} or a 95% interval. {_sd_hint(data, observed, logs)}")
    hint = _sd_hint(data, observed[lacking], logs, observed)
    data.refuse(
        lacking & np.isnan(errors),
        f"the standard error ({name!r}) or interval is missing. Fill it in, or write NA for the value too. {hint}",
    )
    if lacking.any():
        row = data.rows[int(np.argmax(lacking))]
        raise InputError(
            f"{data.sheet.place}: {name if logs else 'sd'} = 0 at row {row.number}, where the standard error or the "
            f"interval's width is 0. No model could fit that. {hint}"
        )
    return errors


def _sd_hint(data: TargetRows, lacking: Array, logs: bool = False, observed: Array | None = None) -> str:
    """How to give an error to the values that lack one. A share will not do for a value of 0."""
    sizes = np.abs(lacking if observed is None else observed)
    sizes = sizes[(sizes > 0) & np.isfinite(sizes)]
    number = data.options.suggest(sd=float(f"{np.median(sizes) / 10:.1g}") if sizes.size else 0.1)
    share = data.options.suggest(sd="10%")
    examples = share if logs else number if (lacking == 0).any() else f"{share} of each value, or {number} for all"
    return f"If the source gives none, say how large you judge the error to be, as with {examples}."


def _given_sd(data: TargetRows, role: str, observed: Array, lacking: Array, logs: bool) -> Array:
    sd = data.options.sd
    assert sd is not None
    data.options.sd_was_used = True
    if not isinstance(sd, Percent):
        data.refuse(lacking & logs, f"a lognormal error is relative. {_sd_hint(data, observed, logs)}")
        if data.is_percent(role) and sd > _LARGEST_SD_OF_SHARE:
            data.sheet.remark(
                data.header.row,
                f"percentages are read as shares of 1, and so is the sd of {sd:g}. "
                f"For percentage points, give {data.options.suggest(sd=sd / 100)}.",
            )
        return np.full(len(observed), sd)
    if logs:
        return np.full(len(observed), float(sd))
    data.refuse(lacking & (observed == 0), f"a share of the value 0 is no error at all. {_sd_hint(data, observed)}")
    return sd * np.abs(observed)


def _from_interval(data: TargetRows, role: str, observed: Array, logs: bool) -> Array:
    lower, upper = data.on_scale_of("lower", role), data.on_scale_of("upper", role)
    used = ~np.isnan(observed)
    data.refuse(used & (lower > upper), "the lower bound is not below the upper. Check their order.")
    if data.column("lower").roles["lower"] == RANGE_RANK:
        titles = {end: data.column(end).title for end in ("lower", "upper")}
        data.sheet.remark(
            data.header.row,
            f"{listed(titles.values())} were taken as a 95% interval. If they are, give "
            f"{data.options.suggest(columns=titles)}. If the output must lie between them, give "
            f"{data.options.suggest(family='interval')}.",
        )
    data.refuse(
        (observed < lower) | (observed > upper),
        "the value lies outside its interval. Check the three, and their units.",
    )
    data.refuse(used & (lower <= 0) & logs, "a lognormal interval must lie above 0. Use another family.")
    with np.errstate(all="ignore"):
        lower, middle, upper = np.log([lower, observed, upper]) if logs else (lower, observed, upper)
        lopsided = (upper - middle > _MAX_ARM_RATIO * (middle - lower)) | (
            middle - lower > _MAX_ARM_RATIO * (upper - middle)
        )
        errors = (upper - lower) / (2 * data.normal_quantile())
    if 2 * lopsided.sum() > used.sum():
        data.sheet.remark(
            data.rows[int(np.argmax(lopsided))],
            "the interval is lopsided, and only its width was used. "
            "Counts may suit it better."
            + f" For a ratio, give {data.options.suggest(family='lognormal')}."
            * bool(not logs and (lower[used] > 0).all()),
        )
    return np.asarray(errors)


def _check_sd_is_se(data: TargetRows, role: str) -> None:
    """Beside a sample size, an sd usually describes the people, and overstates the error of their mean."""
    column = data.column("se")
    if column.roles["se"] == 1 and data.has("n"):
        confirm = data.options.suggest(columns={"se": column.title})
        doubt = (
            f"{column.title!r} stands beside a sample size, so it may be the spread among people. If so, add a column "
            f"'se' of sd / sqrt(n). If it is the standard error, give {confirm}."
        )
        if data.column(role).key in ("mean", "average", "avg"):
            raise data.sheet.error(data.header.row, doubt)
        data.sheet.remark(data.header.row, doubt)


def build_target(data: TargetRows, family: str | None, index: Any) -> Target:
    said, family = family is not None, family or _implied_family(data)
    kind, read = _FAMILIES[family]
    observed, *others = read(data)
    weight = _weights(data, observed)
    adjusted = family in ("poisson", "negative-binomial") and _are_adjusted_counts(data, observed, said)
    try:
        target = kind(np.round(observed) if adjusted else observed, *others, index=index, weight=weight)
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
        if has("se") or bounded or data.options.sd is not None:
            return "normal"
    if not counted:
        raise _lacking(data)
    if chosen("value") and has("value") and not chosen("count"):
        unused = data.filled("value")[0]
        hint = _sd_hint(data, data.numbers_in(unused))
        data.sheet.remark(data.header.row, f"the counts were read, since {unused.title!r} has no error. {hint}")
    return "negative-binomial" if has("dispersion") else _family_of_counts(data)


def _are_ranges(data: TargetRows) -> bool:
    """Whether the bounds are imabc's, or a min and a max with no value between them."""
    lower = data.filled("lower")[0]
    valued = data.has("value") or data.has("count")
    return lower.key.startswith("stopping") or (lower.roles["lower"] == RANGE_RANK and not valued)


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
            + _sd_hint(data, counts),
        )
    if has("value"):
        values = np.concatenate([data.numbers_in(column) for column in data.filled("value")])
        need = "Values need a standard error ('se'), or a 95% interval ('lower' and 'upper'). "
        whole = not (_fractions(values) | (values < 0)).any()
        counts_hint = f" If they are counts, give {suggest(family='binomial' if has('n') else 'poisson')}."
        return data.absent("se", need + _sd_hint(data, values) + counts_hint * whole)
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
    if data.options.sd is not None and not (data.has("se") or data.has("lower")):
        _remark_on_unread(data, role, sized=False)
    return observed, standard_errors(data, role, observed, logs)


def _remark_on_unread(data: TargetRows, role: str, sized: bool) -> None:
    """Beside bare values or counts, another column of numbers may be a second target, or else an exposure."""
    column, suggest = data.column(role), data.options.suggest
    plain = column.key in (*POINT_WORDS, "count", "counts", "number") or column.roles[role] == CHOSEN
    rivals = [each for each in data.header.columns[1:] if each.roles.keys() & {"value", "count"} and each is not column]
    rivals = [each for each in rivals if not plain and role in each.roles and holds_numbers(each, data.rows)]
    unknown = [each for each in unknown_numbers(data.table) if holds_numbers(each, data.rows) and (sized or not plain)]
    if titles := [each.title for each in (*unknown, *rivals)]:
        exposure = (
            f"The counts have no exposure, so the simulator must give expected counts. If {titles[0]!r} is the "
            f"exposure, give {suggest(columns={'exposure': titles[0]})}. "
        )
        data.sheet.remark(
            data.header.row,
            f"{column.title!r} was read, and {listed(titles)} not. {exposure * bool(sized and unknown)}"
            f"For a target from each, give {suggest(columns={role: [column.title, *titles]})}. "
            f"To leave it so, give {suggest(columns={'ignore': titles})}.",
        )


def _counts_and_sizes(data: TargetRows, role: str, size: str) -> tuple[Array, Array]:
    """A row whose denominator is withheld, or that has no events among nobody, is missing."""
    counts = np.where(data.withheld(size), np.nan, data.observed(role))
    sizes = _needed(data, size, counts)
    return np.where((counts == 0) & (sizes == 0) & (size != "n"), np.nan, counts), sizes


def _binomial(data: TargetRows) -> tuple[Array, ...]:
    role = _first(data, "binomial", "count", "value")
    return _counts_and_sizes(data, role, _first(data, "binomial", "n", "size", "exposure"))


def _poisson(data: TargetRows) -> tuple[Array, ...]:
    role = _first(data, "poisson", "count", "value")
    if {"cum", "cumulative"} & set(header_words(data.column(role).title)) and len(data.rows) > 1:
        data.sheet.remark(
            data.header.row,
            f"{data.column(role).title!r} is cumulative, so each event counts again in every later row. "
            "Fit the new events of each period in its place.",
        )
    if size := next(filter(data.has, ("exposure", "size", "n")), None):
        return _counts_and_sizes(data, role, size)
    _remark_on_unread(data, role, sized=True)
    return data.observed(role), np.ones(len(data.rows))


def _negative_binomial(data: TargetRows) -> tuple[Array, ...]:
    counts, exposure = _poisson(data)
    return counts, _needed(data, _first(data, "negative-binomial", "dispersion"), counts), exposure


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
}
