"""The labels of a table's rows: which target each belongs to, and its index, such as a time or an age group."""

import re
import unicodedata
from datetime import datetime
from typing import Any

import pandas as pd

from bayescal.files.sheet import Row, Sheet, as_text, shown
from bayescal.files.tables.header import Column, Table
from bayescal.files.tables.numerals import is_missing, is_numeral
from bayescal.files.tables.quantities import TargetRows
from bayescal.files.tables.vocabulary import without_units

# A spreadsheet stores the dates from 1954 to 2119 as day numbers in this range.
_FIRST_DAY_NUMBER, _LAST_DAY_NUMBER = 20_000, 80_000

_DATE = re.compile(
    r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/. ])(\d\d?|[A-Za-z]{3,9})\2(\d\d){1,2}|[A-Za-z]{3,9} \d\d?,? \d{4}"
)
_DATE_FORMATS = (
    "%Y %m %d",
    "%d %m %Y",
    "%m %d %Y",
    "%d %m %y",
    "%m %d %y",
    "%d %b %Y",
    "%d %B %Y",
    "%d %b %y",
    "%b %d %Y",
    "%B %d %Y",
)
_RANGE_TURNED_DATE = re.compile(r"(?i)\d\d?[-.] ?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)|(jan|may|oct)-\d\d")
_BAND = re.compile(r"\d+ ?[-–] ?\d+|\d+\+|<\d+")

_ROW_NUMBERS = re.compile(
    r"(?i)|unnamed: ?\d+(\.\d+)?|x(\.\d+)?|v1|\.\.\.\d+|#|index|level_0|row(\.?names?| ?num(ber)?)?|id|no\.?"
)
_REMARKS = re.compile(r"(?i)notes?|comments?|remarks?|description|units?")
_TOTAL = re.compile(r"(?i)((grand|sub) ?-?)?(totals?|sum|summe|gesamt|totale|totaal)\W*")
_SUMMARY = re.compile(r"(?i)(all|all ages|overall|mean|average)\W*|#.*")


def _with_iso_dates(sheet: Sheet, rows: list[Row], labels: list[str]) -> list[str]:
    """The labels as 2024-01-31 if all are dates, and otherwise as they are."""
    labels = [re.sub(r"(?<=\d)[ T]00:00(:00)?$", "", label) for label in labels]
    dated = [bool(_DATE.fullmatch(label)) for label in labels]
    if any(map(_BAND.fullmatch, labels)):
        for row, label, is_date in zip(rows, labels, dated, strict=True):
            if is_date or _RANGE_TURNED_DATE.fullmatch(label):
                raise sheet.error(
                    row,
                    f"the label {shown(label)} is a date among ranges. A spreadsheet turns 5-9 into a date: "
                    "format the column as text, and type it again.",
                )
    if not all(dated):
        return labels
    ways = {dates for order in _DATE_FORMATS if (dates := _parse_dates(labels, order))}
    if len(ways) > 1:
        raise sheet.error(
            rows[0],
            f"the date {shown(labels[0])} is ambiguous: day or month may come first. Write dates as 2024-01-31.",
        )
    return list(ways.pop()) if ways else labels


def _parse_dates(labels: list[str], order: str) -> tuple[str, ...] | None:
    try:
        return tuple(datetime.strptime(re.sub(r"[-/., ]+", " ", label), order).date().isoformat() for label in labels)
    except ValueError:
        return None


def rows_by_target(table: Table) -> dict[str | None, list[Row]]:
    """The key is None for a table that does not name its targets."""
    column = table.header.find("target")
    if column is None or all(column(row) == "" for row in table.rows):
        return {None: table.rows}
    groups: dict[str | None, list[Row]] = {}
    for row, name in zip(table.rows, _texts(table.sheet, column, table.rows), strict=True):
        groups.setdefault(name, []).append(row)
    return groups


def refuse_totals(table: Table) -> None:
    """A row that sums others would count their evidence twice."""
    if table.header.chosen("index"):
        return
    for column in table.header.columns:
        cells = [as_text(column(row)) for row in table.rows]
        counted = "index" in column.roles and all(
            re.search(r"\d", cell) for cell in cells if not _SUMMARY.fullmatch(cell)
        )
        for row, cell in zip(table.rows, cells, strict=True):
            labels = "index" in column.roles or (row is table.rows[-1] and cells.count(cell) == 1)
            if len(cells) > 1 and (
                (labels and _TOTAL.fullmatch(cell))
                or (counted and _SUMMARY.fullmatch(cell) and not _SUMMARY.fullmatch(cells[0]))
            ):
                raise table.sheet.error(
                    row,
                    f"{shown(cell)} marks a total, a summary or a comment, which must not count as data. Delete the "
                    f"row. To keep it, name the labels with columns={{'index': {column.title!r}}}.",
                )


def read_index(data: TargetRows) -> Any:
    """An Index, a MultiIndex for several columns, or None."""
    columns = _index_columns(data)
    levels = [pd.Index(_labels(data, column), name=_level_name(column)) for column in columns]
    if len({level.name for level in levels}) < len(levels):
        raise data.sheet.error(data.header.row, "two columns of labels have the same name. Rename or delete one.")
    if not levels:
        return None
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    if not index.is_unique and not data.header.chosen("index"):
        labels = index.tolist()
        again = int(index.duplicated().argmax())
        first = data.rows[labels.index(labels[again])]
        raise data.sheet.error(
            data.rows[again],
            f"it repeats the label {labels[again]!r} of row {first.number}. Delete one, or add a column that tells "
            f"them apart. If both are meant, give columns={{'index': {[each.title for each in columns]}}}.",
        )
    return index


def _index_columns(data: TargetRows) -> list[Column]:
    def distinct(columns: list[Column]) -> int:
        return len({tuple(column(row) for column in columns) for row in data.rows})

    columns = [each for each in data.header.having("index") if not all(is_missing(each(row)) for row in data.rows)]
    if data.header.chosen("index"):
        return columns
    # Other columns join in only as far as the rows need them to be told apart.
    chosen = list(columns)
    for column in data.header.columns:
        if (
            not column.roles
            and _could_label(data, column, bool(columns))
            and distinct([*chosen, column]) > distinct(chosen)
        ):
            chosen.append(column)
    return sorted(chosen, key=lambda column: column.position) if distinct(chosen) == len(data.rows) else columns


def _could_label(data: TargetRows, column: Column, has_index: bool) -> bool:
    cells = [column(row) for row in data.rows]
    if "" in cells or _REMARKS.fullmatch(column.title):
        return False
    numeric = all(map(is_numeral, cells))
    if _ROW_NUMBERS.fullmatch(column.title):
        return not numeric and not has_index and column.position == 0
    leads = column.position < min(other.position for other in data.header.columns if other.is_measure)
    if numeric:
        return leads and not re.match(r"(?i)n[_. ]", column.title) and (not has_index or len(set(cells)) < len(cells))
    return leads or has_index


def _level_name(column: Column) -> str | None:
    return "_".join(re.findall(r"[^\W_]+", without_units(column.title).lower())) or None


def _labels(data: TargetRows, column: Column) -> list[Any]:
    cells = [column(row) for row in data.rows]
    if not all(is_numeral(cell) or is_missing(cell) for cell in cells):
        return _with_iso_dates(data.sheet, data.rows, _texts(data.sheet, column, data.rows))
    numbers = [float(data.numbers.read(column, row)) for row in data.rows]
    for row, number in zip(data.rows, numbers, strict=True):
        if number != number:
            raise _unlabelled(data.sheet, column, row)
        if column.key == "date" and _FIRST_DAY_NUMBER < number < _LAST_DAY_NUMBER:
            raise data.sheet.error(
                row, f"the date {number:g} is a spreadsheet's day number. Format the column as dates."
            )
    return (
        [int(number) for number in numbers]
        if all(each.is_integer() and abs(each) < 2**53 for each in numbers)
        else numbers
    )


def _texts(sheet: Sheet, column: Column, rows: list[Row]) -> list[str]:
    texts = [as_text(column(row)) for row in rows]
    first_spelling: dict[str, tuple[str, Row]] = {}
    for row, text in zip(rows, texts, strict=True):
        if not text or (text == "NA" and "target" in column.roles):
            raise _unlabelled(sheet, column, row)
        known, where = first_spelling.setdefault(
            unicodedata.normalize("NFKC", text).casefold().rstrip("."), (text, row)
        )
        if text != known and len(text) > 2:
            raise sheet.error(
                row,
                f"{column.title!r} is {shown(text)}, but {shown(known)} in row {where.number}. "
                "Spell them alike, or make them differ clearly.",
            )
    foreign = [(row, text) for row, text in zip(rows, texts, strict=True) if not text.isascii()]
    if foreign and sheet.guessed_encoding:
        row, text = foreign[0]
        sheet.remark(
            row,
            f"the file is not UTF-8, and its encoding was taken to be {sheet.guessed_encoding}. "
            f"If {shown(text)} is wrong, save it as UTF-8.",
        )
        sheet.guessed_encoding = None
    return texts


def _unlabelled(sheet: Sheet, column: Column, row: Row) -> Exception:
    return sheet.error(
        row, f"{column.title!r} is missing. Fill it in on every row, or delete the row if it is a total."
    )
