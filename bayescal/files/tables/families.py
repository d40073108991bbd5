"""Choosing a target's family from its columns, and building it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayescal.checks import listed, spelling_hint
from bayescal.errors import InputError
from bayescal.files.tables.quantities import TargetRows
from bayescal.files.tables.vocabulary import words_of
from bayescal.numerics.arrays import Array
from bayescal.targets import Binomial, Interval, LogNormal, Multinomial, NegativeBinomial, Normal, Poisson
from bayescal.targets.base import Target

# If one side of an interval is over this many times as long as the other, a normal error describes it poorly.
_MAX_ARM_RATIO = 2.0

_ALIASES = {
    "gaussian": "normal",
    "norm": "normal",
    "lnorm": "lognormal",
    "binom": "binomial",
    "pois": "poisson",
    "negbin": "negative-binomial",
    "nbinom": "negative-binomial",
    "multinom": "multinomial",
}


def standard_errors(data: TargetRows, role: str, observed: Array, logs: bool) -> Array:
    """Each row's standard error, or else the one that its interval implies."""
    errors = np.full(len(observed), np.nan)
    if logs and data.has("sdlog"):
        errors = data.plain("sdlog")
    elif not logs and data.has("se"):
        _check_sd_is_se(data, role)
        errors = data.on_scale_of("se", role)
    wanted = np.isnan(errors) & ~np.isnan(observed)
    if wanted.any() and data.has("lower") and data.has("upper"):
        errors = np.where(wanted, _from_interval(data, role, np.where(wanted, observed, np.nan), logs), errors)
    name = "sdlog" if logs else "se"
    if np.isnan(errors).all():
        raise data.absent(name, f"Each value needs its {name!r}, or a 95% interval ('lower' and 'upper').")
    data.refuse(
        np.isnan(errors) & ~np.isnan(observed),
        f"the standard error ({name!r}) or interval is missing. Fill it in, or write NA for the value too.",
    )
    return errors


def _from_interval(data: TargetRows, role: str, observed: Array, logs: bool) -> Array:
    lower, upper = data.on_scale_of("lower", role), data.on_scale_of("upper", role)
    used = ~np.isnan(observed)
    data.refuse(used & (lower >= upper), "the lower bound is not below the upper. Check their order.")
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
            "Counts, or family='lognormal' for a ratio, may suit it better.",
        )
    return np.asarray(errors)


def _check_sd_is_se(data: TargetRows, role: str) -> None:
    """Beside a sample size, an sd usually describes the people, and overstates the error of their mean."""
    column = data.column("se")
    if column.roles["se"] == 1 and data.has("n"):
        doubt = (
            f"{column.title!r} stands beside a sample size, so it may be the spread among people. If so, add a column "
            f"'se' of sd / sqrt(n). If it is the standard error, give columns={{'se': {column.title!r}}}."
        )
        if data.column(role).key in ("mean", "average", "avg"):
            raise data.sheet.error(data.header.row, doubt)
        data.sheet.remark(data.header.row, doubt)


def family_named(text: object) -> str:
    key = "".join(words_of(text)) if isinstance(text, str) else ""
    names = {name.replace("-", ""): name for name in _FAMILIES} | _ALIASES
    if key not in names:
        raise InputError(f"Unknown family {text!r:.60}. {spelling_hint(text, _FAMILIES)}")
    return names[key]


def build_target(data: TargetRows, family: str | None, index: Any) -> Target:
    kind, read = _FAMILIES[family or _implied_family(data)]
    arguments = read(data)
    weight = _needed(data, "weight", arguments[0]) if data.has("weight") else 1.0
    try:
        # With row numbers as its labels, a target's own refusals name the row.
        kind(*arguments, index=pd.Index([row.number for row in data.rows], name="row"), weight=weight)
    except InputError as error:
        raise InputError(f"{data.sheet.place}: {error}") from None
    return kind(*arguments, index=index, weight=weight)


def _implied_family(data: TargetRows) -> str:
    has, chosen = data.has, data.header.chosen
    counted = has("count") and (has("n") or has("exposure") or has("size"))
    measured = has("value") or (has("count") and not counted)
    if measured and not (counted and any(map(chosen, ("count", "n", "exposure"))) and not chosen("se")):
        if has("se") or (has("lower") and has("upper")):
            return "normal"
        if has("sdlog"):
            return "lognormal"
    if not counted:
        raise _lacking(data)
    if has("dispersion"):
        return "negative-binomial"
    given = [role for role in ("n", "exposure") if chosen(role)] or [role for role in ("n", "exposure") if has(role)]
    if len(given) == 1:
        return "binomial" if given == ["n"] else "poisson"
    titles = listed(data.column(role).title for role in given or ["size"])
    raise data.sheet.error(
        data.header.row,
        f"with {titles}, the counts could be binomial (people out of n) or Poisson (events in person-time). "
        "Say which with family=, or in a 'family' column.",
    )


def _lacking(data: TargetRows) -> InputError:
    """The first thing that keeps these rows from being a target."""
    has = data.has
    if has("count"):
        return data.absent("n", "Counts need an 'n' or an 'exposure', or else family='poisson' or 'multinomial'.")
    if has("value"):
        need = "Values need a standard error ('se'), or a 95% interval ('lower' and 'upper')."
        counts = " If they are counts, give family='binomial' or 'poisson'." * (has("n") or has("exposure"))
        return data.absent("se", need + counts)
    if has("lower") and has("upper") and not data.header.having("value"):
        return data.absent("value", "For ranges that the output must lie in, give family='interval'.")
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
    return observed, standard_errors(data, role, observed, logs)


def _binomial(data: TargetRows) -> tuple[Array, ...]:
    counts = data.observed(_first(data, "binomial", "count", "value"))
    return counts, _needed(data, _first(data, "binomial", "n", "size", "exposure"), counts)


def _poisson(data: TargetRows) -> tuple[Array, ...]:
    counts = data.observed(_first(data, "poisson", "count", "value"))
    role = next((role for role in ("exposure", "size", "n") if data.has(role)), None)
    if role is None and (unknown := data.unread_numbers()):
        data.sheet.remark(
            data.header.row,
            f"the counts have no exposure, so the simulator must give expected counts. If {unknown[0]!r} is the "
            f"exposure, give columns={{'exposure': {unknown[0]!r}}}; if not, columns={{'ignore': {unknown[0]!r}}}.",
        )
    return counts, _needed(data, role, counts) if role else np.ones(len(counts))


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
