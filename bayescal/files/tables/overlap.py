"""Rows that count the same people or events twice, such as "Both sexes" beside each sex.

A likelihood takes its observations as independent, so such rows would make the posterior too narrow.
"""

import math
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from bayescal.files.sheet import Cell, Row, as_text, shown
from bayescal.files.tables.column import Column
from bayescal.files.tables.numerals import is_numeral, possible_values
from bayescal.files.tables.quantities import TargetRows
from bayescal.files.tables.strata import band_of, is_both_sexes, is_total, overlaps
from bayescal.files.tables.vocabulary import is_remark, words_of
from bayescal.numerics.arrays import Array

# Small counts add up to one another by chance. A total is told by its sum alone only from this size.
_SMALLEST_TOTAL = 100
# Comparing the names of all pairs of targets is slow beyond this many.
_MOST_TARGETS_COMPARED = 300
# Labels that name a way to divide a population, and not a part of it.
_BREAKDOWN = re.compile(
    r"(?i)(by )?(sex|gender|age|race|ethnicity|race/ethnicity|region|residence|education|income|wealth|deprivation)"
    r"([ _](group|band|level|quintile)s?)?"
)
_STARTS, _ENDS = {"min", "start", "from", "low", "lower", "lo"}, {"max", "end", "to", "high", "upper", "hi"}


@dataclass
class _LabelColumn:
    """One column of labels. `codes` gives each row's position in `labels`."""

    column: Column
    labels: list[str]
    codes: Array
    overlaps: dict[int, set[int]]
    # For a band that is given by two columns, the second.
    end: Column | None = None


def check_overlap(data: TargetRows, columns: list[Column], counted: Array) -> None:
    """Refuse rows that overlap, or warn if the user has named the labels. `counted` marks the rows that are fitted."""
    rows = [row for row, used in zip(data.rows, counted, strict=True) if used]
    if len(rows) < 2:
        return
    levels = _levels(data, columns, rows)
    _check_breakdowns(data, columns, rows)
    if clash := _by_label(levels):
        level, wide, narrow = clash
        label, other = (level.labels[level.codes[at]] for at in (wide, narrow))
        relation = "marks a total that covers" if is_total(label, level.labels) else "overlaps"
        cause = f"{shown(label)} {relation} {shown(other)} in row {rows[narrow].number}"
        _object(data, columns, rows[wide], cause, _remedy(data, level), sure=True)
        return
    for level in levels:
        if found := _by_sum(data, level, levels, rows):
            code, sure = found
            level.overlaps = {code: set(range(len(level.labels))) - {code}}
            cause = f"{shown(level.labels[code])} is the sum of the other rows, and so looks like their total"
            row = rows[int(np.argmax(level.codes == code))]
            _object(data, columns, row, cause, _remedy(data, level), sure)
            return


def _check_breakdowns(data: TargetRows, columns: list[Column], rows: list[Row]) -> None:
    """A column with entries such as "Sex" and "Region" shows that the same people are divided in several ways."""
    for column in data.header.columns:
        counts = Counter(as_text(column(row)) for row in rows if not column.is_measure)
        ways = [label for label, count in counts.items() if count > 1 and _BREAKDOWN.fullmatch(label)]
        if len(ways) > 1:
            row = next(row for row in rows if column(row) == ways[1])
            cause = f"the rows for {shown(ways[1])} and those for {shown(ways[0])} divide the same people in two ways"
            remedy = f"Choose one, as with {data.options.suggest(where={column.title: [ways[0]]})}."
            _object(data, columns, row, cause, remedy, sure=True)


def check_overlap_of_targets(targets: dict[str, TargetRows]) -> None:
    """The same for whole targets, such as the columns or sheets "Persons", "Males" and "Females"."""
    by_name = {data.table.name or name: data for name, data in targets.items()}
    names = list(by_name)
    # "All deaths" and "Overall" may well be outputs of their own, but a bare "Total" hardly is.
    bare = ("all", "total", "all ages", "all causes", "all races", "all sites", "all stages", "all persons")
    totals = [name for name in names if name.lower() in bare or is_both_sexes(name, names)]
    totals += [name for name in names if name not in totals and _sums_sexes(name, names)]
    if totals and len(totals) < len(names):
        data, parts = by_name[totals[0]], [name for name in names if name not in totals]
        text = (
            f"{totals[0]!r} marks a total of other targets, and the same data must not count twice. "
            f"Choose among them, as with {data.options.suggest(where={'target': parts})}."
        )
        if is_both_sexes(totals[0], names) and "target" not in data.options.where:
            raise data.sheet.error(data.header.row, text)
        data.sheet.remark(data.header.row, text)


def _sums_sexes(name: str, names: list[str]) -> bool:
    """As "deaths_total" or "deaths" does beside "deaths_male"."""
    sexes = {"male", "males", "female", "females", "men", "women"}
    subject = set(words_of(name)) - {"total", "all", "both", "sexes", "persons"}
    if subject & sexes or len(names) > _MOST_TARGETS_COMPARED:
        return False
    return any((words := set(words_of(other))) & sexes and words - sexes == subject for other in names)


def _object(data: TargetRows, columns: list[Column], row: Row, cause: str, remedy: str, sure: bool) -> None:
    text = f"{cause}. The same data must not count twice. {remedy}"
    if data.header.chosen("index") or not sure:
        data.sheet.remark(row, text)
        return
    keep = data.options.suggest(columns={"index": [column.title for column in columns]})
    raise data.sheet.error(row, f"{text} If the rows are separate data after all, give {keep}.")


def _levels(data: TargetRows, columns: list[Column], rows: list[Row]) -> list[_LabelColumn]:
    levels, ends = [], _band_ends(data, columns)
    for column in columns:
        if column in ends.values():
            continue
        end = ends.get(column)
        texts = [as_text(column(row)) + (_band_end(end(row)) if end else "") for row in rows]
        codes = {text: at for at, text in enumerate(dict.fromkeys(texts))}
        level = _LabelColumn(column, list(codes), np.array([codes[text] for text in texts]), overlaps(list(codes)), end)
        levels.append(level if level.overlaps or end else _by_names_of_codes(data, level, columns, rows))
    return levels


def _band_end(cell: Cell) -> str:
    return f"-{as_text(cell)}" if is_numeral(cell) and as_text(cell)[0].isdigit() else "+"


def _band_ends(data: TargetRows, columns: list[Column]) -> dict[Column, Column]:
    """Pairs such as "age_min" and "age_max"."""
    words = {column: set(words_of(column.title)) for column in data.header.columns if not column.is_measure}
    return {
        start: end
        for start in columns
        for end in words
        if start in words and words[start] & _STARTS and words[end] & _ENDS
        if words[start] - _STARTS == words[end] - _ENDS
    }


def _by_names_of_codes(data: TargetRows, level: _LabelColumn, columns: list[Column], rows: list[Row]) -> _LabelColumn:
    """Codes hide a total that their names, in another column, may show."""
    for column in data.header.columns if len(level.labels) > 1 else ():
        if column in columns or column.is_measure or "ignore" in column.roles or is_remark(column.title):
            continue
        pairs = dict.fromkeys(zip(level.codes.tolist(), (as_text(column(row)) for row in rows), strict=True))
        names = [name for _, name in pairs]
        one_to_one = len(set(names)) == len(names) == len(level.labels)
        if one_to_one and any(is_total(name, names) for name in names):
            return _LabelColumn(column, names, level.codes, overlaps(names))
    return level


def _by_label(levels: list[_LabelColumn]) -> tuple[_LabelColumn, int, int] | None:
    """A level and two rows whose labels overlap in it, and are equal or overlap in every other."""
    related = [_both_ways(level.overlaps) for level in levels]
    for level in levels:
        for at in np.flatnonzero(np.isin(level.codes, list(level.overlaps))).tolist():
            others = np.flatnonzero(np.isin(level.codes, list(level.overlaps[level.codes[at]])))
            for other, links in zip(levels, related, strict=True):
                others = others[np.isin(other.codes[others], [other.codes[at], *links.get(other.codes[at], ())])]
            if others.size:
                return level, at, int(others[0])
    return None


def _both_ways(links: dict[int, set[int]]) -> dict[int, set[int]]:
    both = {at: set(others) for at, others in links.items()}
    for at, others in links.items():
        for other in others:
            both.setdefault(other, set()).add(at)
    return both


def _by_sum(
    data: TargetRows, level: _LabelColumn, levels: list[_LabelColumn], rows: list[Row]
) -> tuple[int, bool] | None:
    """A label whose numbers are always the sum of the others', and whether that is beyond chance."""
    bands = [band_of(label) for label in level.labels]
    ordered = re.search(r"(?i)age|time|year|date|day|week|month|cycle", level.column.title) or level.end
    if len(level.labels) < 3 or (ordered and all(bands)) or not (data.has("count") or data.has("value")):
        return None
    groups: dict[tuple[int, ...], list[int]] = {}
    for at in range(len(rows)):
        groups.setdefault(tuple(other.codes[at] for other in levels if other is not level), []).append(at)
    observed = data.filled("count") or data.filled("value")
    sizes = [column for role in ("n", "exposure", "size") for column in data.filled(role)]
    totals = [
        [_total_among(column, [rows[at] for at in group], level.codes[group]) for group in groups.values()]
        for column in (observed[0], *sizes[:1])
    ]
    code = totals[0][0]
    if code is None or set(totals[0]) != {code}:
        return None
    if sum(each.count(code) for each in totals) > 1:
        return code, True
    return (code, False) if len(level.labels) > 3 or level.column.key in ("sex", "gender") else None


def _total_among(column: Column, rows: list[Row], codes: Array) -> int | None:
    numbers = np.array([max(possible_values(column(row)).values(), default=0.0) for row in rows])
    largest = float(numbers.max())
    if not _SMALLEST_TOTAL <= largest < math.inf or np.count_nonzero(numbers > 0) < 3 or numbers.min() < 0:
        return None
    return int(codes[numbers.argmax()]) if math.isclose(numbers.sum(), 2 * largest, rel_tol=1e-7) else None


def _remedy(data: TargetRows, level: _LabelColumn) -> str:
    """Keep the finest labels that do not overlap."""
    if level.end:
        return "Delete the wider band."

    def breadth(at: int) -> tuple[int, float]:
        band = band_of(level.labels[at])
        return len(level.overlaps.get(at, ())), band.high - band.low if band else 0

    links, kept = _both_ways(level.overlaps), set[int]()
    for at in sorted(range(len(level.labels)), key=lambda at: (is_total(level.labels[at], level.labels), breadth(at))):
        if not links.get(at, set()) & kept:
            kept.add(at)
    dropped = {label for at, label in enumerate(level.labels) if at not in kept}
    # The option applies to the whole table, so it must keep the labels that only other targets have.
    cells = dict.fromkeys(level.column(row) for row in data.table.rows)
    entries = [cell for cell in cells if as_text(cell) not in dropped]
    return f"Choose rows that do not overlap, as with {data.options.suggest(where={level.column.title: entries})}."
