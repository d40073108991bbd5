"""A measured value's standard error, from its own column or from an interval."""

import numpy as np

from bayescal.arrays import Array
from bayescal.files.tables.quantities import Block

# Past this ratio between an interval's two arms, a normal error stands poorly for it.
_LOPSIDED = 2.0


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
