"""Reading a table's cells as numbers, with the decimal mark that the table shows."""

import numpy as np

from bayescal.files.sheet import Cell, Row, shown
from bayescal.files.tables.header import Column
from bayescal.files.tables.numerals import is_ambiguous, is_missing, mark_implied_by, mark_shown_by, readings
from bayescal.files.tables.table import Table


class Numbers:
    """Reads a table's cells. A cell such as "1,234" is read by what the rest of the table shows."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._marks: dict[int, str | None] = {}

    def read(self, column: Column, row: Row) -> float:
        """NaN for a missing cell."""
        cell = column(row)
        if is_missing(cell):
            return np.nan
        found = readings(cell)
        if not found:
            raise self._table.sheet.error(row, f"{column.title!r} is {shown(cell)}, {_why_no_number(cell)}")
        if not is_ambiguous(cell):
            return next(iter(found.values()))
        if id(column) not in self._marks:
            self._marks[id(column)] = self._decimal_mark(column)
        if mark := self._marks[id(column)]:
            return found[mark]
        small, large = sorted(found.values())
        raise self._table.sheet.error(
            row,
            f"{column.title!r} is {shown(cell)}, which is ambiguous: it could be {small:g} or {large:g}, and no other "
            "cell shows the decimal mark. Save it without thousands separators, or with a fourth decimal.",
        )

    def _decimal_mark(self, column: Column) -> str | None:
        table = self._table
        measures = [other for other in table.header.columns if other.is_measure]
        cells = {id(other): [other(row) for row in table.rows] for other in (column, *measures)}
        everything = [cell for each in cells.values() for cell in each]
        if mark := mark_shown_by(cells[id(column)]) or mark_shown_by(everything):
            return mark
        if any(len(readings(cell)) == 1 for cell in everything):
            return None
        implied = {mark_implied_by(cells[id(other)], bool(other.roles.keys() & {"count", "n"})) for other in measures}
        marks = implied - {None}
        if table.sheet.separator == ",":
            return None if "," in marks and not column.roles.keys() & {"count", "n"} else "."
        if not marks and column.roles.keys() & {"count", "n"}:
            # Counts such as 2,000 would be padded with decimals only if all counts were.
            counts = [cell for other in measures if other.roles.keys() & {"count", "n"} for cell in cells[id(other)]]
            marks = {mark_implied_by(counts, whole=True)} - {None}
        if (
            not marks
            and table.sheet.separator != ";"
            and all("." in str(cell) for cell in everything if readings(cell))
        ):
            return "."
        return marks.pop() if len(marks) == 1 else None


def _why_no_number(cell: Cell) -> str:
    if str(cell).startswith("="):
        return "a formula with no saved result. Open the file in a spreadsheet, and save it again."
    if str(cell).startswith("#"):
        return "a spreadsheet's error. Mend the formula, or write NA if the value is missing."
    return "which is not a number. Write the number alone, or NA if it is missing."
