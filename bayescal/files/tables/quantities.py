"""A table's cells as numbers, target by target."""

import numpy as np

from bayescal.checks import listed
from bayescal.errors import InputError
from bayescal.files.sheet import Cell, Percent, Row, shown
from bayescal.files.tables.column import GUESSED, Column, best_for
from bayescal.files.tables.header import Table
from bayescal.files.tables.numerals import (
    is_ambiguous,
    is_missing,
    is_withheld,
    mark_implied_by,
    mark_shown_by,
    may_be_padded,
    possible_values,
)
from bayescal.files.tables.vocabulary import ERROR_ROLES, says_percent
from bayescal.numerics.arrays import Array


class NumberReader:
    """Reads a table's cells. A cell such as "1,234" is read by what the rest of the table shows."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._marks: dict[int, str | None] = {}

    def read(self, column: Column, row: Row) -> float:
        """NaN for a missing cell."""
        cell = column(row)
        if is_missing(cell):
            return np.nan
        found = possible_values(cell)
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
        if any(len(possible_values(cell)) == 1 for cell in everything):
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
            and not any(map(may_be_padded, cells.values()))
            and all("." in str(cell) for cell in everything if possible_values(cell))
        ):
            return "."
        return marks.pop() if len(marks) == 1 else None


def _why_no_number(cell: Cell) -> str:
    if str(cell).startswith("="):
        return "a formula with no saved result. Open the file in a spreadsheet, and save it again."
    if str(cell).startswith("#"):
        return "a spreadsheet's error. Mend the formula, or write NA if the value is missing."
    if str(cell).startswith(("<", ">")):
        return "which is not a number. Write one, or NA if it is missing, or choose other rows with where=."
    return "which is not a number. Write the number alone, or NA if it is missing."


class TargetRows:
    """The rows of one target."""

    def __init__(self, table: Table, rows: list[Row], numbers: NumberReader) -> None:
        self.table, self.rows, self.numbers = table, rows, numbers
        self.sheet, self.header, self.options = table.sheet, table.header, table.header.options
        self._read: dict[int, list[float]] = {}
        self._refuse_short_rows()

    def filled(self, role: str) -> list[Column]:
        """The columns with the best claim to a role that these rows fill."""
        return [each for each in self._claimants(role) if not all(is_missing(each(row)) for row in self.rows)]

    def _claimants(self, role: str) -> list[Column]:
        if role not in ERROR_ROLES or self.header.chosen(role):
            columns = self.header.having(role)
            if role not in ERROR_ROLES or len(columns) == 1:
                return columns
        else:
            columns = self.header.columns
        # The error of one column must never be given to another.
        observed = {column.position for column in self.filled("value") or self.filled("count")}
        own = best_for(role, [column for column in columns if column.owner in observed])
        return own or best_for(role, [column for column in columns if column.owner is None or not observed])

    def has(self, role: str) -> bool:
        return bool(self.filled(role))

    def column(self, role: str) -> Column:
        """Of several columns for a role, the one that these rows fill."""
        found = self.header.only(role, self.filled(role) or self._claimants(role))
        assert found is not None
        return found

    def withheld(self, role: str) -> Array:
        """Which rows have a mark such as "Suppressed" for their number. The user is told of them."""
        column = self.column(role)
        marked = np.array([is_withheld(column(row)) for row in self.rows])
        counted = role == "value" and self.has("count") and (self.has("size") or self.has("exposure"))
        if rows := [row for row, each in zip(self.rows, marked, strict=True) if each]:
            self.sheet.remark(
                rows[0],
                f"{column.title!r} is {shown(column(rows[0]))}. Rows with such a mark were taken as missing: "
                f"{listed(row.number for row in rows)}. If small numbers were withheld, those left lean high."
                + f" To fit the counts instead, give {self.options.suggest(family='poisson')}."
                * counted,
            )
        return marked

    def numbers_in(self, column: Column) -> Array:
        """What a column seems to hold, for a hint. Nothing is refused."""
        return np.array([min(possible_values(column(row)).values(), default=np.nan) for row in self.rows])

    def is_percent(self, role: str) -> bool:
        return self.is_in_percent(self.column(role))

    def is_in_percent(self, column: Column) -> bool:
        return self._unit(column) is not None

    def observed(self, role: str) -> Array:
        """As `plain`, with a remark to the user on empty cells and on a header in per cent."""
        column, values = self.column(role), self.plain(role)
        self.withheld(role)
        if column.roles.get(role) == GUESSED and sum(each.is_measure for each in self.header.columns) > 1:
            confirm = self.options.suggest(columns={role: column.title})
            self.sheet.remark(self.header.row, f"{column.title!r} was taken for the {role}. If it is, give {confirm}.")
        if blank := [row for row in self.rows if column(row) == ""]:
            rows = f"row{'s' * (len(blank) > 1)} {listed(row.number for row in blank)}"
            self.sheet.remark(
                blank[0], f"{column.title!r} is empty in {rows}, which counts as missing. Write NA if so."
            )
        if self._unit(column) == "header":
            self.sheet.remark(self.header.row, f"{column.title!r} is in per cent, so 12.5 was read as 0.125.")
        return values

    def plain(self, role: str) -> Array:
        """The numbers in a role's column, with percentages as shares of 1."""
        return self.shares_in(self.column(role))

    def shares_in(self, column: Column) -> Array:
        values = np.array(self._values(column))
        return values / 100 if self._unit(column) == "header" else values

    def on_scale_of(self, role: str, observed_role: str) -> Array:
        """A standard error or a bound, on the scale of the observations."""
        return self.column_on_scale_of(self.column(role), observed_role)

    def column_on_scale_of(self, column: Column, observed_role: str) -> Array:
        subject, values = self.column(observed_role), self.shares_in(column)
        own, theirs = self._unit(column), self._unit(subject)
        if not own and theirs and (theirs == "header" or column.part):
            return values / 100
        if bool(own) != bool(theirs) and not column.roles.keys() & {"lower", "upper"}:
            marked, bare = (column, subject) if own else (subject, column)
            observed = np.abs(self.plain(observed_role))
            doubt = f"{marked.title!r} is in per cent, and {bare.title!r} is not."
            if np.any(observed > 1) or np.any(values > min(0.25, np.nanmax(observed, initial=0) / 2)):
                raise self.sheet.error(self.rows[0], f"{doubt} Write both with a % sign, or neither.")
            self.sheet.remark(self.rows[0], f"{doubt} It was read as a share of 1, as it stands.")
        return values

    def absent(self, role: str, need: str) -> InputError:
        """The error for a role that no column fills."""
        if empty := self._claimants(role):
            return self.sheet.error(self.rows[0], f"{empty[0].title!r} is empty in all of this target's rows. {need}")
        return self.sheet.error(
            self.header.row,
            f"no column is the {role!r} among {listed(self.header.titles, 20)}. {need} "
            f"If a column holds it, name that with columns=, as the {role!r}.",
        )

    def refuse(self, wrong: Array, cause: str) -> None:
        """Raise InputError at the first row where `wrong` is true, if there is one."""
        if wrong.any():
            row = self.rows[int(np.argmax(wrong))]
            raise self.sheet.error(row, f"{cause} The row is {row}.")

    def _values(self, column: Column) -> list[float]:
        if id(column) not in self._read:
            self._read[id(column)] = [self.numbers.read(column, row) for row in self.rows]
        return self._read[id(column)]

    def _unit(self, column: Column) -> str | None:
        """Where a column says that it is in per cent: in its "cells", in its "header", or nowhere."""
        values = list(zip(self.rows, self._values(column), strict=True))
        if not any(isinstance(value, Percent) for _, value in values):
            return "header" if says_percent(f"{column.title} {column.unit}") else None
        for row, value in values:
            # In a workbook, the format changes how a number looks and not what it is.
            if not isinstance(value, Percent) and abs(value) > 0 and (isinstance(column(row), str) or abs(value) > 1):
                raise self.sheet.error(
                    row,
                    f"{column.title!r} is {shown(column(row))}, among percentages. Give all of them a % sign, or none.",
                )
        return "cells"

    def _refuse_short_rows(self) -> None:
        """A cell that is left out of a text file moves the later ones into the wrong columns."""
        if self.sheet.separator is None:
            return
        width = max(
            (at + 1 for row in self.rows for at, cell in enumerate(row.cells) if possible_values(cell)), default=0
        )
        for row in self.rows:
            if len(row.cells) < width:
                raise self.sheet.error(
                    row,
                    f"{row} has {len(row.cells)} of the {width} cells that other rows have. "
                    "Add the rest, with NA for any that is missing.",
                )
