"""Finding the table on a sheet: its header and its rows."""

from itertools import zip_longest

from bayescal.files.sheet import Row, Sheet, as_text
from bayescal.files.tables.header import Choices, Column, Header, columns_of, header_score
from bayescal.files.tables.joined import is_joined, split_joined
from bayescal.files.tables.margins import keep_the_data
from bayescal.files.tables.numerals import is_missing, is_numeral
from bayescal.files.tables.table import Table, has_figures
from bayescal.files.tables.vocabulary import roles_of

_HEADER_WITHIN = 200


def row_score(row: Row, choices: Choices) -> int:
    """How much a row looks like a header."""
    score = header_score(columns_of(Row(row.number, row.cells[:1000]), choices))
    score += any(is_joined(cell[:200]) for cell in row.cells if isinstance(cell, str)) and len(row.filled) > 1
    return 0 if score == 1 and any(map(is_numeral, row.cells)) else score


def find_table(sheet: Sheet, choices: Choices) -> Table | None:
    """None for a sheet that has no header of a target's table."""
    at = _header_position(sheet, choices)
    if at is None:
        return None
    above, top, below = sheet.rows[:at], sheet.rows[at], sheet.rows[at + 1 :]
    if not sheet.is_frame:
        top, below = _whole_header(above, top, below)
        top = _past_row_names(sheet, top, below)
    columns = split_joined(columns_of(top, choices, final=True), below)
    _note_what_is_above(columns, above[-1:])
    table = Table(sheet, Header(sheet, top, columns), [row for row in below if not _is_empty(row, columns)])
    if not any(has_figures(row, columns) for row in table.rows) and header_score(columns) < 2:
        return None
    if not sheet.is_frame:
        keep_the_data(table, above)
    if not table.rows:
        raise sheet.error(top, "the header has no rows of data below it. Add them, or export the table again.")
    return table


def _header_position(sheet: Sheet, choices: Choices) -> int | None:
    best, best_score = None, 0
    columns: list[Column] = []
    for at, row in enumerate(sheet.rows[: 1 if sheet.is_frame else _HEADER_WITHIN]):
        score = row_score(row, choices)
        if best_score > 1 and score <= best_score and has_figures(row, columns):
            break
        if score > best_score or (score == best_score > 0 and not any(map(is_numeral, row.cells)) and at - 1 == best):
            best, best_score, columns = at, score, columns_of(row, choices)
    return best


def _whole_header(above: list[Row], top: Row, below: list[Row]) -> tuple[Row, list[Row]]:
    """Join a header of two rows, such as one with "lower" and "upper" under "95% CI"."""
    if below and not any(map(is_numeral, below[0].cells)):
        under = [bool(roles_of(as_text(cell)).keys() & {"lower", "upper", "se"}) for cell in below[0].cells]
        if any(under) and below[0].cells != top.cells:
            above.append(top)
            cells = [
                low if known else high
                for high, low, known in zip_longest(top.cells, below[0].cells, under, fillvalue="")
            ]
            return Row(top.number, cells), below[1:]
    if above and above[-1].number == top.number - 1 and len(above[-1].filled) > 1 and "" in top.cells:
        return Row(
            top.number,
            [
                cell if cell != "" or not roles_of(as_text(above[-1][at])) else above[-1][at]
                for at, cell in enumerate(top.cells)
            ],
        ), below
    return top, below


def _past_row_names(sheet: Sheet, top: Row, below: list[Row]) -> Row:
    """R's write.table gives its row names no header, not even an empty one."""
    rows = [row for row in below if sum(map(is_numeral, row.cells)) > 1]
    longer = rows and all(len(row.cells) == len(top.cells) + 1 for row in rows) and any(row.cells[-1] for row in rows)
    if sheet.separator is None or not longer or len({row[0] for row in rows}) < len(rows):
        return top
    # An unquoted 1,500 lengthens rows too, and so does a column of remarks with no header.
    quoted = all(row.starts_with_quote for row in rows)
    counted = sheet.separator != "," and all(str(row[0]).isdigit() for row in rows)
    if (quoted and top.starts_with_quote) or (
        counted and all(is_numeral(row.cells[-1]) or is_missing(row.cells[-1]) for row in rows)
    ):
        return Row(top.number, ["", *top.cells])
    return top


def _note_what_is_above(columns: list[Column], above: list[Row]) -> None:
    for row in above:
        for column in columns:
            column.above = next((as_text(cell) for cell in row.cells[column.position :: -1] if cell != ""), "")


def _is_empty(row: Row, columns: list[Column]) -> bool:
    """Row numbers aside. In a table without labels, a row of NA holds a missing cell's place."""
    cells = row.cells[1:] if not columns[0].title and is_numeral(row[0]) else row.cells
    labelled = any(column.roles.keys() & {"index", "target"} for column in columns)
    return all(is_missing(cell) if labelled else cell == "" for cell in cells)
