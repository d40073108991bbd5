"""Choosing rows with `where=`."""

from dataclasses import replace

from bayescal.checks import spelling_hint
from bayescal.errors import InputError
from bayescal.files.sheet import Cell, Row, as_text, shown, spelling_key
from bayescal.files.tables.column import Column, titled
from bayescal.files.tables.header import Table
from bayescal.files.tables.numerals import possible_values
from bayescal.files.tables.options import Options


def select(place: str, tables: list[Table], options: Options) -> list[Table]:
    """The tables with their chosen rows. A table without the column keeps all, and one with none left is dropped."""
    chosen = tables
    for title, entries in options.where.items():
        columns = {id(table.header): _column(table, title) for table in tables}
        if not any(columns.values()):
            titles = [each for table in tables for each in table.header.titles]
            raise InputError(f"{place} has no column {title!r}, which `where` names. {spelling_hint(title, titles)}")
        # An entry must be somewhere in the file, but need not go with every choice in another column.
        wanted = _matching(place, title, entries, _cells(tables, columns))
        left = _cells(chosen, columns)
        if not wanted & set(left):
            raise InputError(
                f"{place} has no row with all that `where` asks for. In the rows that its earlier entries leave, "
                f"{title!r} is never {shown(entries[0])}. {spelling_hint(as_text(entries[0]), map(as_text, left))}"
            )
        narrowed = [replace(table, rows=_rows(table, columns[id(table.header)], wanted)) for table in chosen]
        chosen = [table for table in narrowed if table.rows]
    return chosen


def fixed_columns(table: Table) -> list[Column]:
    """The columns that `where` holds at one entry, and that so label nothing."""
    where = table.header.options.where
    return [column for title in where if len(where[title]) == 1 and (column := _column(table, title))]


class _TableName(Column):
    """Lets `where` choose by "target" among sheets and sets of columns, as it does among rows."""

    def __call__(self, row: Row) -> Cell:
        return self.title


def _column(table: Table, title: str) -> Column | None:
    if found := titled(table.header.columns, title):
        return table.header.columns[found[0]]
    if title != "target":
        return None
    name = table.name or table.sheet.name
    return (None if table.name else table.header.find("target")) or (_TableName(-1, name) if name else None)


def _cells(tables: list[Table], columns: dict[int, Column | None]) -> list[Cell]:
    pairs = [(table, columns[id(table.header)]) for table in tables]
    return list(dict.fromkeys(column(row) for table, column in pairs if column for row in table.rows))


def _matching(place: str, title: str, entries: list[Cell], cells: list[Cell]) -> set[Cell]:
    """The cells that the entries name: exactly, or else as numbers or in another case."""
    wanted: set[Cell] = set()
    for entry in entries:
        found = {cell for cell in cells if cell == entry} or {cell for cell in cells if _alike(cell, entry)}
        if not found:
            hint = spelling_hint(as_text(entry), map(as_text, cells))
            raise InputError(f"{place} has no row where {title!r} is {shown(entry)}. {hint}")
        # A row whose label is spelt a little differently must not be lost unseen.
        wanted |= found | {cell for cell in cells if len(as_text(cell)) > 2 and _alike(cell, entry)}
    return wanted


def _alike(cell: Cell, entry: Cell) -> bool:
    same_number = set(possible_values(cell).values()) & set(possible_values(entry).values())
    return bool(same_number) or spelling_key(as_text(cell)) == spelling_key(as_text(entry))


def _rows(table: Table, column: Column | None, wanted: set[Cell]) -> list[Row]:
    if column is None:
        return table.rows
    for before, row in zip(table.rows, table.rows[1:], strict=False):
        if column(before) in wanted and column(row) == "" and "" not in wanted:
            table.sheet.remark(
                row, f"{column.title!r} is empty, so the row was not chosen. If the entry above holds, fill it in."
            )
            break
    return [row for row in table.rows if column(row) in wanted]
