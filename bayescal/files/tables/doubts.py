"""Warnings on tables that can be read, but may not mean what their reading says."""

import re

import numpy as np

from bayescal.checks import listed
from bayescal.files.tables.column import CHOSEN
from bayescal.files.tables.measures import holds_numbers, unknown_numbers
from bayescal.files.tables.quantities import TargetRows
from bayescal.files.tables.vocabulary import POINT_WORDS, header_words, says_percent
from bayescal.numerics.arrays import Array

# What surveys and older programs write for a missing number.
_MISSING_CODES = (-9, -99, -999, -9999, -99999, -99.9, -999.9)
# A rate that is printed with two digits is this close to the count over its denominator.
_ROUNDING_IN_DECADES = 0.03
_MULTIPLE = re.compile(r"(?i)thousands|millions|(\bin|[(\[x×*]) ?(1[, ]?|')?000s?\b|\b000s\b|[x×*] ?10(\^\d|0[, ]?000)")


def remark_on_values(data: TargetRows, role: str, observed: Array) -> None:
    """A code for a missing number, or percentages that only a heading or the target's name announces."""
    column = data.column(role)
    coded = np.isin(observed, _MISSING_CODES)
    if coded.any() and (observed > 0).any() and not (observed[~coded] < 0).any():
        at = int(np.argmax(coded))
        data.sheet.remark(
            data.rows[at], f"{column.title!r} is {observed[at]:g}, which was fitted. If it means missing, write NA."
        )
    naming = [each for each in data.header.columns if "target" in each.roles or each.key.endswith(("unit", "units"))]
    texts = [data.table.name or "", *(str(each(data.rows[0])) for each in naming)]
    said = next((text for text in texts if says_percent(text[:200])), None)
    if said and not data.is_percent(role) and (observed > 1).any():
        data.sheet.remark(
            data.rows[0],
            f"{said!r} says per cent, and the numbers were read as they stand, so the simulator must give per cent "
            f"too. To read them as shares of 1, add (%) to the header {column.title!r}.",
        )


def remark_on_counts(data: TargetRows, role: str, size: str | None) -> None:
    """The likelihood of counts needs single events or people, each counted once."""
    column = data.column(role)
    words = set(header_words(column.title))
    others = [set(header_words(each.title)) for each in data.header.columns]
    running = words & {"cum", "cumulative"} or ("total" in words and (words - {"total"}) | {"new"} in others)
    if running and len(data.rows) > 1 and size != "n":
        data.sheet.remark(
            data.header.row,
            f"{column.title!r} is cumulative, so each event counts again in every later row. "
            "Fit the new events of each period in its place.",
        )
    for each in (column, *([data.column(size)] if size else [])):
        if _MULTIPLE.search(f"{each.title} {each.unit}"[:200]):
            needs = "the simulator must give its rate in that unit" if each is not column else "the error is too wide"
            data.sheet.remark(
                data.header.row,
                f"{each.title!r} is in thousands or the like, and was read as it stands, so {needs}. "
                "To fit plain numbers, multiply them out and change the header.",
            )


def remark_on_n_as_count(data: TargetRows, size: str, counts: Array, sizes: Array) -> None:
    """A column `n` may be a sample's size. As a count, it would give the table's own rates, in some unit."""
    column, values = data.column("count"), data.filled("value")
    if column.key != "n" or column.roles["count"] == CHOSEN or not values:
        return
    with np.errstate(all="ignore"):
        powers = [np.log10(data.numbers_in(each) * sizes / counts) for each in values]
    powers = [each[np.isfinite(each)] for each in powers if np.isfinite(each).any()]
    if powers and all(np.median(np.abs(each - np.round(np.median(each)))) > _ROUNDING_IN_DECADES for each in powers):
        other = data.column(size).title
        data.sheet.remark(
            data.header.row,
            f"{column.title!r} was read as the count out of {other!r}, which does not give {values[0].title!r}. "
            f"If it is the size of the sample, give {data.options.suggest(columns={'ignore': other})}.",
        )


def remark_on_other_counts(data: TargetRows) -> None:
    """Of cases and deaths over one denominator, either may be the one that is meant."""
    column = data.column("count")
    others = [each for each in data.header.columns if set(each.roles) == {"count"} and each is not column]
    titles = [each.title for each in others if holds_numbers(each, data.rows)]
    if titles and column.roles["count"] != CHOSEN and column.key not in ("count", "counts", "events"):
        data.sheet.remark(
            data.header.row,
            f"{column.title!r} was read, and {listed(titles)} not. Say which to read, as with "
            f"{data.options.suggest(columns={'count': titles[0]})}, or give a list for a target from each.",
        )


def remark_on_unread(data: TargetRows, role: str, sized: bool) -> None:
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
