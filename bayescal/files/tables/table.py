"""A header with its rows."""

import re
from dataclasses import dataclass

from bayescal.files.sheet import Row, Sheet
from bayescal.files.tables.header import Column, Header
from bayescal.files.tables.numerals import is_numeral


@dataclass
class Table:
    sheet: Sheet
    header: Header
    rows: list[Row]


def has_figures(row: Row, columns: list[Column]) -> bool:
    """Whether a cell that should hold a number holds one, or something like one, such as "<5"."""
    cells = [column(row) for column in columns if column.is_measure]
    return any(
        is_numeral(cell) or re.fullmatch(r"[^\w]*\d[\W\d]*|=.*|#[A-Z/0]+[!?]?", str(cell)[:200]) for cell in cells
    )


def is_full(row: Row, columns: list[Column]) -> bool:
    return sum(is_numeral(column(row)) for column in columns if column.is_measure) > 1
