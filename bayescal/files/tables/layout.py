"""Finding the table on a sheet, among its titles, units and notes."""

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise, zip_longest

from bayescal.files.sheet import Row, Sheet, as_text
from bayescal.files.tables.column import CHOSEN, MAX_CELL_LENGTH, Column
from bayescal.files.tables.header import Header, Table, columns_of, has_figures, header_score, is_full
from bayescal.files.tables.measures import guess_observations, settle_roles
from bayescal.files.tables.numerals import is_missing, is_numeral, is_withheld
from bayescal.files.tables.options import ColumnChoices, Options
from bayescal.files.tables.vocabulary import ERROR_ROLES, roles_of, without_units

_NUMBER = r"([-−]?[\d.·]+(?:,\d+| \d{3})*(?:\.\d+)?(?:[eE][-+]?\d+)? ?%?)"
_RANGE = rf"{_NUMBER} ?(?:to|[-–—;]|, ) ?{_NUMBER}"
# A bare comma can part the ends only if each has a decimal point.
_TIGHT_RANGE = r"(-?\d*\.\d+%?),(-?\d*\.\d+%?)"
_INTERVAL = r"(\d\d ?%[ _]?|\b)(ci|cri|ui|(confidence|credible|uncertainty)[ _]interval)(\b|\d\d)"
# The header's pattern, the cells' patterns, and the roles of their numbers.
_FORMS = (
    (_INTERVAL, [rf"{_NUMBER} ?[(\[]{ends}[)\]]" for ends in (_RANGE, _TIGHT_RANGE)], ("value", "lower", "upper")),
    (_INTERVAL, [rf"[(\[]?{ends}[)\]]?" for ends in (_TIGHT_RANGE, _RANGE)], ("lower", "upper")),
    (r"(\(|±|\+/-) ?(s\.?[ed]\.?m?|standard \w+)\)?$", [rf"{_NUMBER} ?(?:\(|±|\+/-) ?{_NUMBER}\)?"], ("value", "se")),
    (r"^(n|events|cases|count) ?/ ?(n|total)$", [rf"{_NUMBER} ?/ ?{_NUMBER}"], ("count", "n")),
    (r"^(n|no\.?|events|cases|count),? ?\(%\)$", [rf"{_NUMBER} ?\({_NUMBER}\)"], ("count",)),
)

_NOTE = re.compile(r"(?i)[#*†‡§©]|//|(data )?(sources?|notes?|footnotes?|abbreviations?|references?|quelle)\b")
# A row of data with # before it. Neither a label such as "# of deaths" nor a spreadsheet's error is one.
_COMMENTED_OUT = re.compile(r"#(?![A-Z/0]+[!?]?$)(?! ?of )")
_UNIT = re.compile(r"(?i)[(\[].*[)\]]|%|per .*|(percent|proportion|share|count|number|person|people|year|unit)s?")

# The header is looked for in this many rows and columns: beyond any real titles, and quick on a huge sheet.
_HEADER_WITHIN, _HEADER_COLUMNS = 200, 1000


def row_score(row: Row, choices: ColumnChoices) -> int:
    """How much a row looks like a header."""
    score = header_score(columns_of(Row(row.number, row.cells[:_HEADER_COLUMNS]), choices))
    score += (
        any(_is_joined(cell[:MAX_CELL_LENGTH]) for cell in row.cells if isinstance(cell, str)) and len(row.filled) > 1
    )
    return 0 if score == 1 and any(map(is_numeral, row.cells)) else score


def find_table(sheet: Sheet, options: Options, any_header: bool = False) -> Table | None:
    """None for a sheet without a table. Unless `any_header`, its header must name a value or a count."""
    sheet.rows = _without_rules(sheet.rows)
    at, plain = _header_position(sheet, options.columns), plain_header_position(sheet)
    if plain is not None and (at is None or _is_no_header(sheet, at, plain, options.columns)):
        at = plain if any_header else None
    if at is None:
        return None
    above, top, below = sheet.rows[:at], sheet.rows[at], sheet.rows[at + 1 :]
    if not sheet.is_frame:
        top, below = _whole_header(above, top, below)
        top = _with_both_ends(_past_row_names(sheet, top, below), below)
    columns = _split_joined(columns_of(top, options.columns, final=True), below)
    _note_what_is_above(columns, above[-1:])
    settle_roles(columns, below)
    rows = [row for row in below if not _is_empty(row, columns)]
    table = Table(sheet, Header(sheet, top, columns, options), rows, above)
    guess_observations(table)
    if not any(has_figures(row, columns) for row in table.rows) and header_score(columns) < 2:
        return None
    if not sheet.is_frame:
        _keep_the_data(table, above)
    if not table.rows:
        raise sheet.error(top, "the header has no rows of data below it. Add them, or export the table again.")
    return table


def plain_header_position(sheet: Sheet) -> int | None:
    """The header by its shape alone: the widest row of texts or years that has numbers right below it."""
    if sheet.is_frame:
        return 0 if sheet.rows else None
    rows = sheet.rows[:_HEADER_WITHIN]
    found = [
        at
        for at, (row, below) in enumerate(pairwise(rows))
        if len(row.filled) > 1 and _could_be_header(row) and any(map(is_numeral, below.cells))
    ]
    # A later row of texts is data with its numbers missing, unless it is wider.
    return max(found, key=lambda at: len(rows[at].filled), default=None)


def _could_be_header(row: Row) -> bool:
    numbers = [as_text(cell) for cell in row.cells if is_numeral(cell)]
    years = all(re.fullmatch(r"(19|20)\d\d", number) for number in numbers)
    # Ages or times may head columns too, beside a known header of labels.
    rising = all(map(str.isdecimal, numbers)) and all(int(left) < int(right) for left, right in pairwise(numbers))
    labels = years or (rising and "index" in roles_of(as_text(row[0])))
    return not numbers or (labels and len(numbers) > 1 and not is_numeral(row[0]))


def _is_no_header(sheet: Sheet, at: int, plain: int, choices: ColumnChoices) -> bool:
    """Whether the row with known words is only a title above the plain header, or a row of data below it."""
    row, header = sheet.rows[at], sheet.rows[plain]
    if at < plain:
        return row_score(row, choices) < 2 and len(row.filled) < len(header.filled) - 1
    return at > plain and not _could_be_header(row) and len(row.filled) <= len(header.filled)


def _without_rules(rows: list[Row]) -> list[Row]:
    """A line of --- is no row. After the last row of numbers it opens the notes, as in CDC WONDER's exports."""
    last = next((row for row in reversed(rows) if len(row.filled) > 1 and any(map(is_numeral, row.cells))), None)
    kept = []
    for row in rows:
        if row.filled[:1] != ["---"] or any(map(is_numeral, row.cells)):
            kept.append(row)
        elif last and row.number > last.number:
            break
    return kept


def _header_position(sheet: Sheet, choices: ColumnChoices) -> int | None:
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
        # Under a heading of groups, the columns of labels are often headed in the upper row only.
        repeats = len(set(top.filled)) < len(top.filled)
        labels = top.cells.index(top.filled[0]) if repeats else 0
        return Row(
            top.number,
            [
                above[-1][at] if cell == "" and (roles_of(as_text(above[-1][at])) or at < labels) else cell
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


def _with_both_ends(top: Row, below: list[Row]) -> Row:
    """A header such as "95% CI" that is merged over two columns heads a lower and an upper bound."""
    cells = list(top.cells)
    for at, title in enumerate(map(as_text, top.cells)):
        bare = len(title) < MAX_CELL_LENGTH and re.fullmatch(_INTERVAL, title.strip("()[]"), re.IGNORECASE)
        if bare and top[at + 1] == "" and any(is_numeral(row[at]) and is_numeral(row[at + 1]) for row in below):
            cells[at : at + 2] = f"lower {title}", f"upper {title}"
    return replace(top, cells=cells)


def _note_what_is_above(columns: list[Column], above: list[Row]) -> None:
    for row in above:
        for column in columns:
            column.above = next((as_text(cell) for cell in row.cells[column.position :: -1] if cell != ""), "")


def _is_empty(row: Row, columns: list[Column]) -> bool:
    """Row numbers aside. In a table without labels, a row of NA holds a missing cell's place."""
    cells = row.cells[1:] if not columns[0].title and is_numeral(row[0]) else row.cells
    labelled = any(column.roles.keys() & {"index", "target"} for column in columns)
    return all(is_missing(cell) if labelled else cell == "" for cell in cells)


def _is_joined(title: str) -> bool:
    """Whether a header announces several numbers in each cell, as "Estimate (95% CI)" does."""
    return any(re.search(header, title, re.IGNORECASE) for header, _, _ in _FORMS)


def _split_joined(columns: list[Column], rows: list[Row]) -> list[Column]:
    """The same columns, with one for each number of a joined column."""
    has_errors = any(column.roles.keys() & ERROR_ROLES or _is_joined(column.title) for column in columns)
    return [part for column in columns for part in _parts(column, rows, has_errors)]


def _parts(column: Column, rows: list[Row], has_errors: bool) -> list[Column]:
    if "ignore" in column.roles or roles_of(column.title).keys() & {"lower", "upper"}:
        return [column]
    for header, patterns, roles in _FORMS:
        # A value with a range in brackets is plain enough without a header that says so.
        if re.search(header, column.title, re.IGNORECASE) or (
            len(roles) == 3 and "value" in column.roles and not has_errors
        ):
            for pattern in map(re.compile, patterns):
                if any(pattern.fullmatch(str(column(row))[:MAX_CELL_LENGTH]) for row in rows):
                    rank = CHOSEN if CHOSEN in column.roles.values() else 0
                    # In "n (%)", the sign belongs to the number that is not read.
                    column = replace(column, title=without_units(column.title)) if len(roles) == 1 else column
                    owner = column.position if "value" in roles else None
                    return [
                        replace(column, roles={role: rank}, part=(pattern, at), owner=owner if at > 1 else None)
                        for at, role in enumerate(roles, 1)
                    ]
    return [column]


def _keep_the_data(table: Table, above: list[Row]) -> None:
    """Drop rows of units and notes from the table, and refuse any row that is in doubt."""
    _refuse_data_above(table, above)
    _drop_units(table)
    _drop_unlabelled_totals(table)
    _drop_notes(table)
    _refuse_long_rows(table)
    _remark_on_merged_numbers(table)


def _remark_on_merged_numbers(table: Table) -> None:
    observed = {column.position for column in table.header.columns if column.roles.keys() & {"value", "count"}}
    if merged := [row for row in table.rows if observed & row.merged]:
        table.sheet.remark(
            merged[0],
            "its number is merged with the cell above, and was read as a separate observation. If it is one for "
            "both rows, make them one row.",
        )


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
    # Dashes stand for "no unit" if the row lacks the label that the next has, and otherwise for missing numbers.
    labelled = any(not is_missing(cell) and not is_numeral(cell) for cell in table.rows[1].cells)
    has_units = any(_UNIT.fullmatch(unit) and not is_withheld(unit) for unit in units)
    if has_units or (labelled and set(table.rows[0].filled) == {"-"}):
        row = table.rows.pop(0)
        for column in columns:
            column.unit = as_text(column(row))


def _drop_unlabelled_totals(table: Table) -> None:
    """CDC WONDER marks a total in its column of notes, and leaves the row's labels empty."""
    notes = [column for column in table.header.columns if column.key in ("note", "notes")]
    totals = [row for row in table.rows if any(as_text(column(row)).lower() == "total" for column in notes)]
    if 0 < len(totals) < len(table.rows):
        numbers = {row.number for row in totals}
        table.rows = [row for row in table.rows if row.number not in numbers]
        table.sheet.remark(totals[0], "each row marked 'Total' was left out, since it repeats the data of others.")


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
    # Where all labels are such as #1 and #2, the sign is part of them.
    some_plain = any(not as_text(row.filled[0]).startswith("#") for row in full)
    kept: list[Row] = []
    # The data have ended once an empty row or a note has followed the last full row.
    ended = False
    for before, row in zip([table.header.row, *table.rows], table.rows, strict=False):
        below = row.number > full[-1].number
        ended = below and (ended or row.number > before.number + 1)
        if _is_marked_note(row, columns, below):
            ended = below
        elif _COMMENTED_OUT.match(as_text(row.filled[0])) and some_plain and is_full(row, columns):
            table.sheet.remark(row, f"{row} was taken for a comment, and left out. If it is data, remove the #.")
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
