"""Choosing a target's family from its columns, and building it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayescal.checks import listed, spelling_hint
from bayescal.errors import InputError
from bayescal.files.tables.quantities import Block
from bayescal.files.tables.vocabulary import words_of
from bayescal.numerics.arrays import Array
from bayescal.targets import Binomial, Interval, LogNormal, Multinomial, NegativeBinomial, Normal, Poisson
from bayescal.targets.base import Target

# Past this ratio between an interval's two arms, a normal error stands poorly for it.
_LOPSIDED = 2.0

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


def standard_errors(block: Block, role: str, observed: Array, logs: bool) -> Array:
    """Each row's standard error, or else the one that its interval implies."""
    errors = np.full(len(observed), np.nan)
    if logs and block.has("sdlog"):
        errors = block.plain("sdlog")
    elif not logs and block.has("se"):
        _question_sd(block, role)
        errors = block.beside("se", role)
    wanted = np.isnan(errors) & ~np.isnan(observed)
    if wanted.any() and block.has("lower") and block.has("upper"):
        errors = np.where(wanted, _from_interval(block, role, np.where(wanted, observed, np.nan), logs), errors)
    name = "sdlog" if logs else "se"
    if np.isnan(errors).all():
        raise block.absent(name, f"Each value needs its {name!r}, or a 95% interval ('lower' and 'upper').")
    block.refuse(
        np.isnan(errors) & ~np.isnan(observed),
        f"the standard error ({name!r}) or interval is missing. Fill it in, or write NA for the value too.",
    )
    return errors


def _from_interval(block: Block, role: str, observed: Array, logs: bool) -> Array:
    lower, upper = block.beside("lower", role), block.beside("upper", role)
    used = ~np.isnan(observed)
    block.refuse(used & (lower >= upper), "the lower bound is not below the upper. Check their order.")
    block.refuse(
        (observed < lower) | (observed > upper),
        "the value lies outside its interval. Check the three, and their units.",
    )
    block.refuse(used & (lower <= 0) & logs, "a lognormal interval must lie above 0. Use another family.")
    with np.errstate(all="ignore"):
        lower, middle, upper = np.log([lower, observed, upper]) if logs else (lower, observed, upper)
        lopsided = (upper - middle > _LOPSIDED * (middle - lower)) | (middle - lower > _LOPSIDED * (upper - middle))
        errors = (upper - lower) / (2 * block.normal_quantile())
    if 2 * lopsided.sum() > used.sum():
        block.sheet.remark(
            block.rows[int(np.argmax(lopsided))],
            "the interval is lopsided, and only its width was used. "
            "Counts, or family='lognormal' for a ratio, may suit it better.",
        )
    return np.asarray(errors)


def _question_sd(block: Block, role: str) -> None:
    """Beside a sample size, an sd usually describes the people, and overstates the error of their mean."""
    column = block.column("se")
    if column.roles["se"] == 1 and block.has("n"):
        doubt = (
            f"{column.title!r} stands beside a sample size, so it may be the spread among people. If so, add a column "
            f"'se' of sd / sqrt(n). If it is the standard error, give columns={{'se': {column.title!r}}}."
        )
        if block.column(role).key in ("mean", "average", "avg"):
            raise block.sheet.error(block.header.row, doubt)
        block.sheet.remark(block.header.row, doubt)


def family_named(text: object) -> str:
    key = "".join(words_of(text)) if isinstance(text, str) else ""
    names = {name.replace("-", ""): name for name in _FAMILIES} | _ALIASES
    if key not in names:
        raise InputError(f"Unknown family {text!r:.60}. {spelling_hint(text, _FAMILIES)}")
    return names[key]


def build_target(block: Block, family: str | None, index: Any) -> Target:
    kind, read = _FAMILIES[family or _implied_family(block)]
    arguments = read(block)
    weight = _needed(block, "weight", arguments[0]) if block.has("weight") else 1.0
    try:
        # With row numbers as its labels, a target's own refusals name the row.
        kind(*arguments, index=pd.Index([row.number for row in block.rows], name="row"), weight=weight)
    except InputError as error:
        raise InputError(f"{block.sheet.place}: {error}") from None
    return kind(*arguments, index=index, weight=weight)


def _implied_family(block: Block) -> str:
    has, chosen = block.has, block.header.chosen
    counted = has("count") and (has("n") or has("exposure") or has("size"))
    measured = has("value") or (has("count") and not counted)
    if measured and not (counted and any(map(chosen, ("count", "n", "exposure"))) and not chosen("se")):
        if has("se") or (has("lower") and has("upper")):
            return "normal"
        if has("sdlog"):
            return "lognormal"
    if not counted:
        raise _lacking(block)
    if has("dispersion"):
        return "negative-binomial"
    given = [role for role in ("n", "exposure") if chosen(role)] or [role for role in ("n", "exposure") if has(role)]
    if len(given) == 1:
        return "binomial" if given == ["n"] else "poisson"
    titles = listed(block.column(role).title for role in given or ["size"])
    raise block.sheet.error(
        block.header.row,
        f"with {titles}, the counts could be binomial (people out of n) or Poisson (events in person-time). "
        "Say which with family=, or in a 'family' column.",
    )


def _lacking(block: Block) -> InputError:
    """The first thing that keeps these rows from being a target."""
    has = block.has
    if has("count"):
        return block.absent("n", "Counts need an 'n' or an 'exposure', or else family='poisson' or 'multinomial'.")
    if has("value"):
        need = "Values need a standard error ('se'), or a 95% interval ('lower' and 'upper')."
        counts = " If they are counts, give family='binomial' or 'poisson'." * (has("n") or has("exposure"))
        return block.absent("se", need + counts)
    if has("lower") and has("upper") and not block.header.having("value"):
        return block.absent("value", "For ranges that the output must lie in, give family='interval'.")
    role = "value" if block.header.having("se") or block.header.having("value") else "count"
    return block.absent(role, "A target needs values or counts.")


def _first(block: Block, family: str, *roles: str) -> str:
    for role in roles:
        if block.has(role):
            return role
    raise block.absent(roles[0], f"The {family} family needs it.")


def _needed(block: Block, role: str, observed: Array) -> Array:
    values = block.plain(role)
    block.refuse(np.isnan(values) & ~np.isnan(observed), f"{block.column(role).title!r} is missing. Fill it in.")
    return values


def _measured(block: Block, logs: bool) -> tuple[Array, ...]:
    role = _first(block, "lognormal" if logs else "normal", "value", "count")
    observed = block.observed(role)
    return observed, standard_errors(block, role, observed, logs)


def _binomial(block: Block) -> tuple[Array, ...]:
    counts = block.observed(_first(block, "binomial", "count", "value"))
    return counts, _needed(block, _first(block, "binomial", "n", "size", "exposure"), counts)


def _poisson(block: Block) -> tuple[Array, ...]:
    counts = block.observed(_first(block, "poisson", "count", "value"))
    role = next((role for role in ("exposure", "size", "n") if block.has(role)), None)
    if role is None and (unknown := block.unread_numbers()):
        block.sheet.remark(
            block.header.row,
            f"the counts have no exposure, so the simulator must give expected counts. If {unknown[0]!r} is the "
            f"exposure, give columns={{'exposure': {unknown[0]!r}}}; if not, columns={{'ignore': {unknown[0]!r}}}.",
        )
    return counts, _needed(block, role, counts) if role else np.ones(len(counts))


def _negative_binomial(block: Block) -> tuple[Array, ...]:
    counts, exposure = _poisson(block)
    return counts, _needed(block, _first(block, "negative-binomial", "dispersion"), counts), exposure


def _multinomial(block: Block) -> tuple[Array, ...]:
    return (block.observed(_first(block, "multinomial", "count", "value", "n", "size")),)


def _interval(block: Block) -> tuple[Array, ...]:
    lower, upper = (block.observed(_first(block, "interval", role)) for role in ("lower", "upper"))
    block.refuse(
        np.isnan(lower) != np.isnan(upper), "one end of the range is missing. Write Inf or -Inf if it is open."
    )
    return lower, upper


_FAMILIES: dict[str, tuple[Callable[..., Target], Callable[[Block], tuple[Array, ...]]]] = {
    "normal": (Normal, lambda block: _measured(block, logs=False)),
    "lognormal": (LogNormal, lambda block: _measured(block, logs=True)),
    "binomial": (Binomial, _binomial),
    "poisson": (Poisson, _poisson),
    "negative-binomial": (NegativeBinomial, _negative_binomial),
    "multinomial": (Multinomial, _multinomial),
    "interval": (Interval, _interval),
}
