"""Tables of other shapes, turned into the usual one: a row for each observation, and one column of values."""

import re
from collections import Counter
from dataclasses import replace
from itertools import dropwhile

from bayescal.checks import listed
from bayescal.files.sheet import Cell, Row, Sheet, as_text
from bayescal.files.tables.column import CHOSEN, Column
from bayescal.files.tables.header import Header, Table
from bayescal.files.tables.measures import find_owners_by_position, holds_numbers
from bayescal.files.tables.numerals import is_missing, is_numeral
from bayescal.files.tables.options import COUNT_FAMILIES
from bayescal.files.tables.strata import DATE, band_of, is_total
from bayescal.files.tables.vocabulary import ERROR_ROLES, MEASURES, POINT_WORDS, roles_of, says_percent, words_of

# A transposed table has a row for each role, and a few titles and notes.
_MOST_TRANSPOSED_ROWS = 30
# Groups of columns are named by at most this many rows above the header.
_HEADING_ROWS = 3
# These may as well name groups, as of risk or of income.
_GRADES = {"low", "mid", "central", "high"}
# The end of a label such as "All ages lower estimate".
_STATISTIC = re.compile(
    r"(?i)(.*?)[ _,(-]*(?<![a-z])((?:lower|upper|low|high|lo|hi|lb|ub|lcl|ucl)(?:[ _](?:95%? )?"
    rf"(?:estimate|bound|limit|ci|confidence limit))?|se|standard error|{'|'.join(sorted(POINT_WORDS))})\)?"
)


def upright(sheet: Sheet) -> Sheet:
    """The same sheet, transposed if its first column names the roles, such as "mean" and "se", and no row does."""
    rows = [row for row in sheet.rows if len(row.filled) > 1]
    if not 1 < len(rows) <= _MOST_TRANSPOSED_ROWS:
        return sheet
    left = min(next(at for at, cell in enumerate(row.cells) if cell != "") for row in rows)
    right = max(len(row.cells) for row in rows) - 1
    if not _roles([row[left] for row in rows]) and _has_value_and_error(_roles([row[right] for row in rows])):
        rows = [replace(row, cells=[row[right], *row.cells[left:right]]) for row in rows]
        left = 0
    down = _roles([row[left] for row in rows if any(map(is_numeral, row.cells[left + 1 :]))])
    across = [_roles(row.cells) for row in rows if not any(map(is_numeral, row.cells))]
    counted = "count" in down and down & {"n", "exposure", "size"} and not any(across)
    if not (counted or _has_value_and_error(down)) or any(len(roles) > 1 for roles in across):
        return sheet
    # Titles above the table do not reach across all of its numbers.
    reach = max(at for row in rows for at, cell in enumerate(row.cells) if is_numeral(cell))
    rows = list(dropwhile(lambda row: row[reach] == "" and not _roles([row[left]]), rows))
    turned = [Row(at + 1, [row[at] for row in rows]) for at in range(left, max(len(row.cells) for row in rows))]
    turned = [row for row in turned if row is turned[0] or not _is_text_only(row)]
    names = [row[0] for row in turned[1:] if row.filled]
    if not roles_of(as_text(turned[0][0])):
        turned[0].cells[0] = _level_title(list(map(as_text, names))) or "target"
    place = f"{sheet.place}, read with its columns as rows"
    return replace(sheet, place=place, rows=[row for row in turned if row.filled], is_frame=True)


def _is_text_only(row: Row) -> bool:
    """As a column of units or remarks is."""
    cells = [cell for cell in row.cells[1:] if cell != ""]
    return bool(cells) and not any(is_missing(cell) or re.match(r"\W*\d|[#=]", as_text(cell)) for cell in cells)


def _roles(cells: list[Cell]) -> set[str]:
    return {next(iter(roles_of(as_text(cell))), "") for cell in cells} & set(MEASURES)


def _has_value_and_error(roles: set[str]) -> bool:
    return "value" in roles and ("se" in roles or roles >= {"lower", "upper"})


def with_statistics_as_columns(table: Table) -> Table:
    """Join rows that give an estimate, its lower bound and its upper bound, as UNAIDS exports them."""
    header = table.header
    values = header.having("value")
    if len(values) != 1 or any(map(header.having, ERROR_ROLES)):
        return table
    for column in header.columns:
        if not column.is_measure and "ignore" not in column.roles:
            parts = {cell: _statistic(as_text(cell)) for cell in {column(row) for row in table.rows}}
            roles = {role for _, role in parts.values()}
            if not _has_value_and_error(roles):
                continue
            if {as_text(cell).lower() for cell in parts} <= _GRADES:
                # Each row of a group has a count of its own. A bound has none.
                if header.having("count"):
                    continue
                table.sheet.remark(
                    header.row,
                    f"the rows {listed(sorted(map(as_text, parts)))} were read as an estimate and its 95% bounds. "
                    "If they are groups, give them other names.",
                )
            return _pivoted(table, column, values[0], parts)
    return table


def _statistic(label: str) -> tuple[str, str]:
    """What a label is about, and the role of its row's number. The role is empty if the label does not say."""
    match = _STATISTIC.fullmatch(label[-120:])
    if not match:
        return label, ""
    return label[:-120] + match[1], next(iter(roles_of(match[2]).keys() & ERROR_ROLES), "value")


def _pivoted(table: Table, named: Column, value: Column, parts: dict[Cell, tuple[str, str]]) -> Table:
    header, width = table.header, max(column.position for column in table.header.columns) + 1
    errors = sorted({role for _, role in parts.values()} & ERROR_ROLES)
    labels = _row_keys(table, named, value)
    joined: dict[tuple[Cell, ...], dict[str, Row]] = {}
    for row in table.rows:
        about, role = parts[named(row)]
        found = joined.setdefault((about, *(column(row) for column in labels)), {})
        if (earlier := found.setdefault(role or "value", row)) is not row:
            raise table.sheet.error(row, f"it repeats the labels of row {earlier.number}. Delete one.")
    rows = []
    for (subject, *_), found in joined.items():
        if "value" not in found:
            raise table.sheet.error(
                next(iter(found.values())), "no row with the same labels gives the estimate. Add one."
            )
        first = found["value"]
        cells = [first[at] for at in range(width)]
        cells[named.position] = subject
        rows.append(replace(first, cells=cells + [value(found[role]) if role in found else "NA" for role in errors]))
    added = [Column(width + at, role, {role: 0}) for at, role in enumerate(errors)]
    return replace(table, header=_header(table, header.columns + added), rows=rows)


def _row_keys(table: Table, named: Column, value: Column) -> list[Column]:
    """The columns that say what a row is about. Others, such as footnotes, may differ for a bound."""

    def distinct(columns: list[Column]) -> int:
        return len({tuple(column(row) for column in (named, *columns)) for row in table.rows})

    others = [column for column in table.header.columns if column not in (named, value)]
    keys = [column for column in others if column.roles.keys() & {"index", "target"}]
    for column in sorted(others, key=lambda each: (each.position > value.position, holds_numbers(each, table.rows))):
        # A column that is the same for an estimate and its bounds repeats each of its entries.
        if min(Counter(map(column, table.rows)).values()) > 1 and distinct([*keys, column]) > distinct(keys):
            keys.append(column)
    return keys


def side_by_side(table: Table, wanted: str | None) -> list[Table]:
    """A table for each set of columns that holds observations of its own. Most tables have one."""
    tables = _by_heading(table)
    if not tables:
        find_owners_by_position(table.header.columns)
        tables = _by_observations(table, wanted)
    title = _level_title([each.name or "" for each in tables]) if len(tables) > 1 else None
    return [_stacked(tables, title)] if title and len({_layout(each) for each in tables}) == 1 else tables


def _header(table: Table, columns: list[Column]) -> Header:
    return Header(table.sheet, table.header.row, columns, table.header.options)


def _part(table: Table, name: str, others: list[Column]) -> Table:
    columns = [
        replace(each, roles={"ignore": 0} if each in others else dict(each.roles)) for each in table.header.columns
    ]
    return replace(table, header=_header(table, columns), name=name)


def _by_heading(table: Table) -> list[Table]:
    """Headers that repeat under headings such as "Early" and "Late"."""
    measures = [column for column in table.header.columns if column.is_measure]
    repeats = Counter(column.title for column in measures if column.roles.keys() & {"value", "count", "lower"})
    if max(repeats.values(), default=0) < 2:
        return []
    # A column that comes once, before the groups, serves them all.
    start = min(column.position for column in measures if repeats[column.title] > 1)
    titles = Counter(column.title for column in table.header.columns)
    start = min([start, *(column.position for column in measures if titles[column.title] > 1)])
    grouped = [column for column in table.header.columns if column.position >= start and "index" not in column.roles]
    names = dict.fromkeys(grouped, "")
    for row in reversed(table.above[-_HEADING_ROWS:]):
        headings = {column: _heading(row, column.position, start) for column in grouped}
        if len(set(headings.values())) > 1 and all(headings.values()):
            names = {column: f"{headings[column]} {names[column]}".strip() for column in grouped}
        if len({(names[column], column.title, min(column.roles)) for column in measures if column in names}) == sum(
            column in names for column in measures
        ):
            parts = [
                _part(table, name, [column for column in grouped if names[column] != name])
                for name in dict.fromkeys(names[column] for column in measures if column in names)
            ]
            return parts if all(any(map(each.header.having, ("value", "count", "lower"))) for each in parts) else []
    return []


def _heading(row: Row, position: int, start: int) -> str:
    """A heading that is merged across columns stands in the first of them."""
    return next((as_text(row[at]) for at in range(position, start - 1, -1) if row[at] != ""), "")


def _by_observations(table: Table, wanted: str | None) -> list[Table]:
    """Several columns of values or counts, each a target."""
    header, options = table.header, table.header.options
    order = ("count", "value") if options.family in COUNT_FAMILIES else ("value", "count")
    role = next(filter(header.chosen, order), None) or next(filter(header.having, order), order[0])
    found = header.having(role)
    if (named := _named_column(table, role, wanted)) and found != [named]:
        named.roles = {role: CHOSEN}
        return [table]
    titles = [column.title for column in found]
    if not 1 < len(found) == len(set(titles)) or not (header.chosen(role) or _are_separate(table, found)):
        return [table]
    parts = []
    for at, column in enumerate(found):
        others = [each for each in found if each is not column]
        others += [each for each in header.columns if each.owner not in (None, column.position)]
        # Lists in `columns=` pair up in the order of the table.
        for paired in map(header.having, (*ERROR_ROLES, "n", "exposure", "size")):
            if len(paired) == len(found) and all(each.owner is None for each in paired):
                others += [each for each in paired if each is not paired[at]]
        parts.append(_part(table, column.title, others))
    return parts


def _named_column(table: Table, role: str, wanted: str | None) -> Column | None:
    """The column that bears the wanted target's name, unless another is plainly headed "value" or "count"."""
    header = table.header
    plain = any(column.key in (*POINT_WORDS, "count", "counts", "observed") for column in header.having(role))
    if wanted is None or plain or header.chosen(role) or header.having("target") or "target" in header.options.where:
        return None
    counts_alone = role == "count" and not any(map(header.having, ("n", "exposure", "size")))
    for column in header.columns[1:]:
        rival = role in column.roles or (not column.roles and (counts_alone or header.options.sd is not None))
        if rival and words_of(column.title) == words_of(wanted) and holds_numbers(column, table.rows):
            return column
    return None


def _are_separate(table: Table, found: list[Column]) -> bool:
    """Whether columns with equal claims are different data, and the user has said how to treat bare numbers."""
    header, options = table.header, table.header.options
    if _level_title([column.title for column in found]):
        return options.family != "multinomial"
    said = options.sd is not None or options.family in ("poisson", "negative-binomial", "binomial")
    same_data = any(re.search(r"(?i)crude|adjusted|standardi[sz]ed", column.title) for column in found)
    shared = any(column.owner is None for role in ERROR_ROLES for column in header.having(role))
    # Targets that are named in a column may each fill a column of their own.
    alternate = all(sum(not is_missing(column(row)) for column in found) < 2 for row in table.rows)
    # Counts out of one n are often the parts of a whole, which are not independent.
    sizes = [column for role in ("n", "size", "exposure") for column in header.having(role)]
    unsized = options.family == "binomial" and len(sizes) != len(found)
    return said and not (same_data or shared or unsized or (alternate and header.having("target")))


def _level_title(names: list[str]) -> str | None:
    """If the names are years, dates or bands, and so labels and not targets: a header for a column of them."""
    parts = [name for name in names if not is_total(name, names)]
    if parts and all(re.fullmatch(r"(19|20)\d\d", name) for name in parts):
        return "year"
    if parts and all(DATE.fullmatch(name) for name in parts):
        return "date"
    if parts and all(map(is_numeral, parts)):
        return "group"
    bands = [band_of(name) for name in parts]
    if bands and all(band and not band.subject for band in bands) and any(band and band.is_range for band in bands):
        return "period" if parts[0][:4].isdigit() else "age group"
    return None


def _layout(table: Table) -> tuple[str, ...]:
    return tuple(min(column.roles) for column in table.header.columns if column.is_measure)


def _stacked(tables: list[Table], title: str) -> Table:
    """One table, in which each part's name labels its rows."""
    first = tables[0]
    labels = [column for column in first.header.columns if not column.is_measure and "ignore" not in column.roles]
    measures = [[column for column in each.header.columns if column.is_measure] for each in tables]
    columns = [*labels, Column(0, title, {"index": CHOSEN if first.header.chosen("index") else 0}), *measures[0]]
    columns = [replace(column, position=at, part=None, owner=None) for at, column in enumerate(columns)]
    for column in columns:
        if column.is_measure and first.name and first.name in column.title:
            column.unit += " %" * all(says_percent(each.name or "") for each in tables)
            column.title, column.roles = min(column.roles), dict.fromkeys(column.roles, 0)
    rows = [
        replace(row, cells=[*(column(row) for column in labels), each.name or "", *(column(row) for column in own)])
        for row in first.rows
        for each, own in zip(tables, measures, strict=True)
    ]
    return Table(first.sheet, _header(first, columns), rows)
