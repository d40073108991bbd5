"""Each value's standard error: from its own column, from an interval, or from `sd=`."""

import re

import numpy as np
import scipy

from bayescal.checks import listed
from bayescal.errors import InputError
from bayescal.files.sheet import Percent
from bayescal.files.tables.column import CHOSEN, Column
from bayescal.files.tables.quantities import TargetRows
from bayescal.files.tables.vocabulary import RANGE_RANK, header_words
from bayescal.numerics.arrays import Array

# If one side of an interval is over this many times as long as the other, a normal error describes it poorly.
_MAX_ARM_RATIO = 2.0
# An sd above this is too large for a share, and was probably meant in percentage points.
_LARGEST_SD_OF_SHARE = 0.25
# Headers of a column that gives each interval's level, as tidybayes's ".width" does.
_LEVEL_KEYS = ("width", "level", "cilevel", "conflevel", "confidencelevel", "intervalwidth")
_USUAL_LEVELS = (0.5, 0.66, 0.68, 0.75, 0.8, 0.89, 0.9, 0.95, 0.99, 0.998)
# A level in a header: the 90 of "lower90", or the 99.8 of "99.8% CI".
_LEVEL = re.compile(r"(?<![\d.])[5-9]\d(?:\.\d+)?(?!\.?\d)")
_MARGIN_KEYS = ("moe", "marginoferror")
_RELATIVE_KEYS = ("rse", "relativese", "relativestandarderror")
_QUARTILES = re.compile(r"(?i)iqr|quartile")


def standard_errors(data: TargetRows, role: str, observed: Array, logs: bool) -> Array:
    """Each row's standard error, or else the one that its interval implies, or else the one of `sd=`."""
    errors = np.full(len(observed), np.nan)
    if logs and data.has("sdlog"):
        errors = data.plain("sdlog")
    elif not logs and data.has("se"):
        _check_sd_is_se(data, role)
        errors = data.on_scale_of("se", role)
    elif not logs and not _has_interval(data) and (column := indirect_error(data)):
        errors = _from_indirect(data, column, role, observed)
    wanted = np.isnan(errors) & ~np.isnan(observed)
    if wanted.any() and _has_interval(data):
        errors = np.where(wanted, _from_interval(data, role, np.where(wanted, observed, np.nan), logs), errors)
    lacking = (np.isnan(errors) | (errors == 0)) & ~np.isnan(observed)
    if data.options.sd is not None and lacking.any():
        return np.where(lacking, _given_sd(data, role, observed, lacking, logs), errors)
    name = "sdlog" if logs else "se"
    if np.isnan(errors).all():
        raise data.absent(name, f"Each value needs its {name!r} or a 95% interval. {sd_hint(data, observed, logs)}")
    hint = sd_hint(data, observed[lacking], logs, observed)
    data.refuse(
        lacking & np.isnan(errors),
        f"the standard error ({name!r}) or interval is missing. Fill it in, or write NA for the value too. {hint}",
    )
    if lacking.any():
        row = data.rows[int(np.argmax(lacking))]
        if data.has("count") and (data.has("size") or data.has("exposure")):
            hint = f"To fit the counts instead, give {data.options.suggest(family='poisson')}. {hint}"
        elif data.has("count") and data.has("n"):
            hint = f"To fit the counts instead, give {data.options.suggest(family='binomial')}. {hint}"
        raise InputError(
            f"{data.sheet.place}: {name if logs else 'sd'} = 0 at row {row.number}, where the standard error or the "
            f"interval's width is 0. No model could fit that. {hint}"
        )
    return errors


def sd_hint(data: TargetRows, lacking: Array, logs: bool = False, observed: Array | None = None) -> str:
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
        data.refuse(lacking & logs, f"a lognormal error is relative. {sd_hint(data, observed, logs)}")
        if data.is_percent(role) and sd > _LARGEST_SD_OF_SHARE:
            data.sheet.remark(
                data.header.row,
                f"percentages are read as shares of 1, and so is the sd of {sd:g}. "
                f"For percentage points, give {data.options.suggest(sd=sd / 100)}.",
            )
        return np.full(len(observed), sd)
    if logs:
        return np.full(len(observed), float(sd))
    data.refuse(lacking & (observed == 0), f"a share of the value 0 is no error at all. {sd_hint(data, observed)}")
    return sd * np.abs(observed)


def indirect_error(data: TargetRows) -> Column | None:
    """A column that gives the error in another form: a margin of error, or a relative standard error in per cent."""
    for column in data.header.columns:
        relative = column.key in _RELATIVE_KEYS and data.is_in_percent(column)
        if not column.roles and (relative or column.key in _MARGIN_KEYS):
            return column
    return None


def _from_indirect(data: TargetRows, column: Column, role: str, observed: Array) -> Array:
    if column.key in _RELATIVE_KEYS:
        return data.shares_in(column) * np.abs(observed)
    named = re.search(r"([5-9]\d) ?%", column.title)
    if not named:
        data.sheet.remark(
            data.header.row,
            f"{column.title!r} was taken as half of a 95% interval. Some surveys use 90%: write the level in the "
            f"header, as in '{column.title} (90%)'.",
        )
    level = int(named[1]) if named else 95
    return np.asarray(data.column_on_scale_of(column, role) / scipy.special.ndtri(0.5 + level / 200))


def _from_interval(data: TargetRows, role: str, observed: Array, logs: bool) -> Array:
    lower, upper = data.on_scale_of("lower", role), data.on_scale_of("upper", role)
    used = ~np.isnan(observed)
    data.refuse(used & (lower > upper), "the lower bound is not below the upper. Check their order.")
    _check_interval_is_of_estimate(data)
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
        errors = (upper - lower) / (2 * _normal_quantile(data))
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
    if column.part and re.search(r"(?i)\bs\.?d\b|deviation", column.title):
        raise data.sheet.error(
            data.header.row,
            f"{column.title!r} may give the spread among people, and not the error of the mean. If so, put the means "
            "in one column and sd / sqrt(n) in a column 'se'. If it is the standard error, write SE in the header.",
        )
    value = data.column(role).key
    logged = [each for each in data.header.columns if each.key in (f"log{value}", f"ln{value}")]
    if logged and column.owner is None and column.roles["se"] != CHOSEN:
        data.sheet.remark(
            data.header.row,
            f"{column.title!r} stands beside {logged[0].title!r}. If it is the error of that logarithm, give "
            f"{data.options.suggest(columns={'sdlog': column.title})}. If not, give "
            f"{data.options.suggest(columns={'se': column.title})}.",
        )
    if column.roles["se"] == 1 and data.has("n"):
        confirm = data.options.suggest(columns={"se": column.title})
        doubt = (
            f"{column.title!r} stands beside a sample size, so it may be the spread among people. If so, add a column "
            f"'se' of sd / sqrt(n). If it is the standard error, give {confirm}."
        )
        if data.column(role).key in ("mean", "average", "avg"):
            raise data.sheet.error(data.header.row, doubt)
        data.sheet.remark(data.header.row, doubt)


def _check_interval_is_of_estimate(data: TargetRows) -> None:
    """Quartiles, and a minimum and maximum, usually describe the people and not the error of the estimate."""
    lower, upper = data.column("lower"), data.column("upper")
    if lower.roles["lower"] == CHOSEN and not lower.part:
        return
    suggest, titles = data.options.suggest, listed(dict.fromkeys((lower.title, upper.title)))
    if _QUARTILES.search(f"{lower.title} {lower.above}"):
        raise data.sheet.error(
            data.header.row,
            f"the bounds in {titles} are quartiles, which show the spread among people and not the error of the "
            f"estimate. Add a column 'se', or judge the error yourself, as with {suggest(sd='10%')}.",
        )
    says_range = "range" in header_words(lower.title) and not re.search(r"\d ?%", lower.title)
    if says_range or lower.roles["lower"] == RANGE_RANK:
        confirm = suggest(columns={"lower": lower.title, "upper": upper.title})
        data.sheet.remark(
            data.header.row,
            f"the bounds in {titles} were taken as a 95% interval. If they are, "
            f"{'write 95% CI in the header' if lower.part else f'give {confirm}'}. "
            f"If the output must lie between them, give {suggest(family='interval')}.",
        )


def _has_interval(data: TargetRows) -> bool:
    if not (data.has("lower") and data.has("upper")):
        return False
    lower = data.filled("lower")[0]
    return data.options.sd is None or not _QUARTILES.search(f"{lower.title} {lower.above}")


def _normal_quantile(data: TargetRows) -> Array | float:
    """How many standard errors each bound lies from the middle, by a column of levels or else by the headers."""
    for column in data.header.columns:
        if column.key in _LEVEL_KEYS and not column.roles:
            levels = data.numbers_in(column)
            levels = np.where(levels > 1, levels / 100, levels)
            if np.isin(levels.round(6), _USUAL_LEVELS).all():
                return np.asarray(scipy.special.ndtri(0.5 + levels / 2))
    return _quantile_in_headers(data)


def _quantile_in_headers(data: TargetRows) -> float:
    """1.96, unless the headers give another level."""
    bounds = data.column("lower"), data.column("upper")
    # Numbers in the name of the value, such as an age, are no level.
    owner = next((each.title for each in data.header.columns if each.position == bounds[0].owner), "")
    titles = [bound.title if bound.part else bound.title.replace(owner, "", 1) for bound in bounds]
    titles = [re.sub(r"(?<!\d)(2|97)[_,]5(?!\d)", r"\1.5", title) for title in titles]
    ends = [re.findall(r"\d+(?:\.\d+)?", title) for title in titles]
    if all(len(each) == 1 for each in ends):
        low, high = (float(each[0]) for each in ends)
        if low < high and round(low + high, 6) in (1, 100):
            return float(scipy.special.ndtri(high / (low + high)))
    ages = set(re.findall(r"\d+(?![\d ]*%)", owner)) - {"95"}
    lower, upper = (set(_LEVEL.findall(title)) - ages for title in titles)
    # A fraction in one header alone, such as 97.5, is a quantile.
    levels = (lower & upper) | set(filter(str.isdigit, lower | upper))
    levels = levels or set(re.findall(r"(?i)([5-9]\d(?:\.\d+)?) ?% ?(?:ci|cri|ui|conf|cred|unc)", bounds[0].above))
    if len(levels) > 1:
        raise data.sheet.error(data.header.row, f"the bounds have the levels {listed(sorted(levels))}. Give one.")
    return float(scipy.special.ndtri(0.5 + float(levels.pop() if levels else 95) / 200))
