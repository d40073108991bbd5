"""Telling a table's data from the titles, units and notes around it."""

import re
from collections import Counter

from bayescal.files.sheet import Row, as_text
from bayescal.files.tables.header import Column
from bayescal.files.tables.numerals import is_missing, is_numeral
from bayescal.files.tables.table import Table, has_figures, is_full

_NOTE = re.compile(r"(?i)[#*†‡§©]|//|(data )?(sources?|notes?|footnotes?|abbreviations?|references?|quelle)\b")
_UNIT = re.compile(r"(?i)[(\[].*[)\]]|%|per .*|(percent|proportion|share|count|number|person|people|year|unit)s?")


def keep_the_data(table: Table, above: list[Row]) -> None:
    """Take from the table's rows those that are plainly no data, and refuse any that are in doubt."""
    _refuse_data_above(table, above)
    _drop_units(table)
    _drop_notes(table)
    _refuse_long_rows(table)


def _refuse_data_above(table: Table, above: list[Row]) -> None:
    for row in above:
        if is_full(row, table.header.columns) and not _NOTE.match(as_text(row.filled[0])):
            raise table.sheet.error(
                row,
                f"{row} looks like data, but the header is in row {table.header.row.number}. "
                "Move it below, or delete it.",
            )


def _drop_units(table: Table) -> None:
    columns = table.header.columns
    if len(table.rows) < 2 or any(map(is_numeral, table.rows[0].cells)):
        return
    units = [as_text(column(table.rows[0])) for column in columns if column.is_measure]
    if any(map(_UNIT.fullmatch, units)):
        row = table.rows.pop(0)
        for column in columns:
            column.unit = as_text(column(row))


def _drop_notes(table: Table) -> None:
    """Leave out comments and closing notes. Any other row is data, to be read or refused."""
    columns = table.header.columns
    full = [row for row in table.rows if is_full(row, columns)] or [
        row for row in table.rows if has_figures(row, columns)
    ]
    if not full:
        return
    first = next(column for column in columns if column(full[0]) != "")
    numbered = sum(is_numeral(first(row)) for row in full) > len(full) / 2
    kept: list[Row] = []
    # The data have ended once an empty row or a note has followed the last full row.
    ended = False
    for before, row in zip([table.header.row, *table.rows], table.rows, strict=False):
        below = row.number > full[-1].number
        ended = below and (ended or row.number > before.number + 1)
        if _is_marked_note(row, columns, below):
            ended = below
        elif below and _is_prose(row, columns, ended, numbered):
            if _could_be_data(row, columns, ended, numbered):
                table.sheet.remark(
                    row, f"{row} was taken for a note, and left out. If it is data, fill in its numbers."
                )
        else:
            kept.append(row)
    table.rows = kept
    titles = set(table.header.titles)
    for row in kept:
        _refuse_heading(table, row, titles, numbered)


def _is_marked_note(row: Row, columns: list[Column], below: bool) -> bool:
    """A comment anywhere, or a footnote below the data. A spreadsheet's #N/A is neither."""
    opening = as_text(row.filled[0])
    if not (_NOTE.match(opening) and (below or opening[0] == "#")):
        return False
    return not is_full(row, columns) and not re.match(r"#[A-Z/0]+[!?]?$|#\s*[\d.]+$", opening)


def _is_prose(row: Row, columns: list[Column], ended: bool, numbered: bool) -> bool:
    """`numbered` says that the rows of data start with a number, as prose does not."""
    opening = as_text(row.filled[0])
    if not re.search(r"[^\W\d]" if ended else r"[^\W\d]{2}", opening) or is_numeral(opening):
        return False
    if any(column(row) != "" and is_missing(column(row)) for column in columns if column.is_measure):
        return False
    labelled = any(is_numeral(column(row)) for column in columns if "index" in column.roles)
    return (ended and numbered) or ":" in opening or not (labelled or has_figures(row, columns))


def _could_be_data(row: Row, columns: list[Column], ended: bool, numbered: bool) -> bool:
    opening = as_text(row.filled[0])
    sentence = len(opening.split()) > 3 or ":" in opening
    if len(row.filled) == 1:
        return not (ended or numbered or sentence)
    return has_figures(row, columns) or not (numbered or (ended and sentence))


def _refuse_heading(table: Table, row: Row, titles: set[str], numbered: bool) -> None:
    if len(titles.intersection(row.cells)) > 1 and not any(map(is_numeral, row.cells)):
        raise table.sheet.error(
            row,
            "a second header starts here. Delete it, and name each row's target in a 'target' column; "
            "or give each table a sheet or file of its own.",
        )
    if numbered and len(row.filled) == 1 and not is_numeral(row.filled[0]) and not is_missing(row.filled[0]):
        raise table.sheet.error(
            row,
            f"{row} stands among the rows of data. If it heads a group of them, make it a column; otherwise delete it.",
        )


def _refuse_long_rows(table: Table) -> None:
    """A separator inside a cell would move every later number into the wrong column."""
    sheet, width = table.sheet, len(table.header.row.cells)
    if sheet.separator is None or not table.rows:
        return
    usual = Counter(len(row.cells) for row in table.rows).most_common(1)[0][0]
    last = table.header.columns[-1]
    for row in table.rows:
        spilled = len(row.cells) > max(width, usual) and not last.roles and is_numeral(last(row))
        if any(row.cells[width:]) or spilled:
            raise sheet.error(
                row,
                f"it has {len(row.cells)} cells, and the header has {width}. Put quotes around any number or "
                f"text that holds {sheet.separator!r}, and give every column a header.",
            )
