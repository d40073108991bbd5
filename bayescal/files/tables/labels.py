"""The labels of a table's rows: which target each belongs to, and its index, such as a time or an age group."""

import re
from datetime import datetime
from itertools import pairwise, takewhile
from typing import Any

import pandas as pd

from bayescal.files.sheet import Cell, Row, Sheet, as_text, shown, spelling_key
from bayescal.files.tables.column import Column
from bayescal.files.tables.header import Table
from bayescal.files.tables.numerals import is_missing, is_numeral, is_withheld, possible_values
from bayescal.files.tables.quantities import TargetRows
from bayescal.files.tables.selection import fixed_columns
from bayescal.files.tables.strata import DATE, band_of, is_metric, is_sum
from bayescal.files.tables.vocabulary import ROW_NUMBERS, is_code, is_remark, without_units

# Consecutive numbers from here on are years, and not row numbers.
_FIRST_YEAR = 1800
# A spreadsheet stores the dates from 1954 to 2119 as day numbers in this range.
_FIRST_DAY_NUMBER, _LAST_DAY_NUMBER = 20_000, 80_000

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

# Columns after the numbers that describe a row, and do not name it.
_PROVENANCE = re.compile(r"(?i).*(source|reference|citation|author|study|url|doi|flag|status|method).*|ref\.?")
# A text after the numbers that has more words than this is a remark.
_MOST_WORDS = 4


def _with_iso_dates(sheet: Sheet, rows: list[Row], labels: list[str]) -> list[str]:
    """The labels as 2024-01-31 if all are dates, and otherwise as they are."""
    labels = [re.sub(r"(?<=\d)[ T]00:00(:00)?$", "", label) for label in labels]
    dated = [bool(DATE.fullmatch(label)) for label in labels]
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
    *others, last = groups
    overruled = table.header.chosen("index") or table.header.options.where
    if others and len(groups[last]) == 1 and is_sum(str(last)) and not overruled:
        raise table.sheet.error(
            groups[last][0],
            f"{last!r} marks a total, and the same data must not count twice. Name the targets to read, as with "
            f"{table.header.options.suggest(where={column.title: others})}.",
        )
    return groups


def label_columns(data: TargetRows) -> list[Column]:
    """The columns that tell a target's rows apart, whichever of them the user has named as the index."""

    def distinct(columns: list[Column]) -> int:
        return len({tuple(column(row) for column in columns) for row in data.rows})

    named = data.header.having("index")
    columns = [each for each in named if not all(is_missing(each(row)) for row in data.rows)]
    # Other columns join in only as far as the rows need them to be told apart, and names before codes.
    chosen, target = list(columns), data.header.find("target")
    others = [each for each in data.header.columns if each.roles.keys() <= {"index", "target"}]
    others = [each for each in others if each not in named and each is not target]
    for column in sorted(others, key=lambda each: is_code(each.title)):
        if _could_label(data, column, bool(columns)) and distinct([*chosen, column]) > distinct(chosen):
            chosen.append(column)
    if distinct(chosen) == len(data.rows) or data.header.chosen("index"):
        return sorted(chosen, key=lambda column: column.position)
    return columns


def read_index(data: TargetRows, columns: list[Column]) -> Any:
    """An Index, a MultiIndex for several columns, or None. `columns` are those of `label_columns`."""
    if data.header.chosen("index"):
        columns, others = _named_index(data, columns)
        if others:
            data.sheet.remark(
                data.header.row,
                f"labels repeat in rows that differ in {others[0].title!r}, and all were read. To choose some, give "
                f"{data.options.suggest(where={others[0].title: [others[0](data.rows[0])]})}.",
            )
    else:
        fixed = fixed_columns(data.table)
        columns = [column for column in columns if column not in fixed] or columns
    levels = [pd.Index(_labels(data, column), name=_level_name(column)) for column in columns]
    if len({level.name for level in levels}) < len(levels):
        raise data.sheet.error(data.header.row, "two columns of labels have the same name. Rename or delete one.")
    if not levels:
        _remark_on_row_names(data)
        return None
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    if not index.is_unique and not data.header.chosen("index"):
        labels = index.tolist()
        again = int(index.duplicated().argmax())
        first = data.rows[labels.index(labels[again])]
        raise data.sheet.error(
            data.rows[again],
            f"it repeats the label {labels[again]!r} of row {first.number}. Delete one, or add a column that tells "
            f"them apart. If both are meant, give {data.options.suggest(columns={'index': _titles(columns)})}.",
        )
    return index


def _titles(columns: list[Column]) -> list[str]:
    return [column.title for column in columns]


def _named_index(data: TargetRows, columns: list[Column]) -> tuple[list[Column], list[Column]]:
    named = data.header.having("index")
    return [each for each in columns if each in named], [each for each in columns if each not in named]


def _could_label(data: TargetRows, column: Column, has_index: bool) -> bool:
    cells = [column(row) for row in data.rows]
    names_rows = column.key == "description" and column.position == 0 and not has_index
    if "" in cells or (is_remark(column.title) and not (names_rows or all(is_metric(as_text(cell)) for cell in cells))):
        return False
    numeric = all(map(is_numeral, cells))
    if ROW_NUMBERS.fullmatch(column.title):
        # R keeps row names as text only if someone gave them.
        given = data.sheet.is_frame and all(isinstance(cell, str) for cell in cells) and not _counts_rows(cells)
        return not numeric or (given and not has_index)
    leads = column.position < min(other.position for other in data.header.columns if other.is_measure)
    if numeric:
        return leads and not re.match(r"(?i)n[_. ]", column.title) and (not has_index or len(set(cells)) < len(cells))
    short = all(len(as_text(cell).split()) <= _MOST_WORDS and not is_numeral(cell) for cell in cells)
    return leads or has_index or (short and not _PROVENANCE.fullmatch(column.title[:200]))


def _counts_rows(cells: list[Cell]) -> bool:
    numbers = [min(possible_values(cell).values(), default=0) for cell in cells]
    return all(after == before + 1 for before, after in pairwise(numbers)) and numbers[0] < _FIRST_YEAR


def _remark_on_row_names(data: TargetRows) -> None:
    """Numbers such as 50, 60, 70 under no header may be ages, or what is left of the row numbers of a larger table."""
    for column in takewhile(lambda each: ROW_NUMBERS.fullmatch(each.title), data.header.columns):
        cells = [column(row) for row in data.table.rows]
        unnamed = not column.roles and not data.options.where
        if unnamed and len(data.rows) > 1 and all(map(is_numeral, cells)) and not _counts_rows(cells):
            which = f"the column {column.title!r}" if column.position else "the first column"
            data.sheet.remark(
                data.rows[0],
                f"{which} was taken for row numbers, so outputs are matched by position. If it holds labels, "
                f"give {data.options.suggest(columns={'index': column.title})}.",
            )


def _level_name(column: Column) -> str | None:
    return "_".join(re.findall(r"[^\W_]+", without_units(column.title).lower())) or None


def _labels(data: TargetRows, column: Column) -> list[Any]:
    cells = [column(row) for row in data.rows]
    if not all(is_numeral(cell) or (is_missing(cell) and not is_withheld(cell)) for cell in cells):
        _check_texts_among_numbers(data, column)
        return _with_iso_dates(data.sheet, data.rows, _texts(data.sheet, column, data.rows))
    # A float would round a long identifier.
    if all(re.fullmatch(r"-?[0-9]{1,19}", as_text(cell)) for cell in cells) and column.key != "date":
        return [int(cell) for cell in cells]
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


def _check_texts_among_numbers(data: TargetRows, column: Column) -> None:
    """One stray text turns a column of times into texts, which then match no output's labels."""
    texts = {as_text(column(row)): row for row in reversed(data.rows) if not is_numeral(column(row))}
    for text, row in texts.items():
        if re.fullmatch(r"#[A-Z/0]+[!?]|#N/A", text):
            raise data.sheet.error(row, f"{column.title!r} is {shown(text)}, a spreadsheet's error. Mend the formula.")
        band = band_of(text)
        if len(texts) == 1 < len(data.rows) - 1 and band and not band.is_range:
            data.sheet.remark(
                row, f"{column.title!r} is {shown(text)}, so all its labels are texts. For numbers, write it alone."
            )


def _texts(sheet: Sheet, column: Column, rows: list[Row]) -> list[str]:
    texts = [as_text(column(row)) for row in rows]
    first_spelling: dict[str, tuple[str, Row]] = {}
    for row, text in zip(rows, texts, strict=True):
        if not text or (text == "NA" and "target" in column.roles):
            raise _unlabelled(sheet, column, row)
        known, where = first_spelling.setdefault(spelling_key(text), (text, row))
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
