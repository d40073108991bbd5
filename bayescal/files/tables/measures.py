"""Which columns hold the observations, and which standard errors and bounds belong to each of them."""

import re
from collections import Counter
from itertools import islice

from bayescal.files.sheet import Cell, Row
from bayescal.files.tables.column import CHOSEN, GUESSED, Column
from bayescal.files.tables.header import Table
from bayescal.files.tables.numerals import is_missing, is_numeral
from bayescal.files.tables.options import COUNT_FAMILIES
from bayescal.files.tables.strata import is_one_sex
from bayescal.files.tables.vocabulary import (
    ERROR_ROLES,
    POINT_WORDS,
    RANGE_RANK,
    ROW_NUMBERS,
    header_words,
    is_code,
    qualifier_splits,
    without_units,
)

# What a column holds is judged from this many of its filled cells.
_CELLS_JUDGED = 200


def holds_numbers(column: Column, rows: list[Row]) -> bool:
    """Whether most of a column's cells are numbers or bounds such as <1, missing ones and lines of notes aside."""
    cells = _filled(column, rows)
    return 2 * sum(is_numeral(cell.lstrip("<>") if isinstance(cell, str) else cell) for cell in cells) > len(cells)


def _filled(column: Column, rows: list[Row]) -> list[Cell]:
    cells = (column(row) for row in rows if not is_missing(column(row)) and len(row.filled) > 1)
    return list(islice(cells, _CELLS_JUDGED))


def settle_roles(columns: list[Column], rows: list[Row]) -> None:
    """Correct the roles that the headers gave, by what the columns hold and by their neighbours."""
    free = [column for column in columns if CHOSEN not in column.roles.values()]
    numeric = [column for column in columns if holds_numbers(column, rows)]
    for column in free:
        if column.is_measure and column not in numeric and numeric and _holds_labels(column, rows):
            column.roles = {}
    # "target" beside "target_name" and the like is the number to fit.
    names = [column for column in columns if "target" in column.roles or column.key.startswith("targetgroup")]
    for column in free:
        if column.key in ("target", "targets") and column in numeric and len(names) > 1:
            column.roles = {"value": 0}
    # Beside both sexes, "Men", "Persons" and "Total" hold observations, and are no denominators.
    if sum(is_one_sex(column.key) and len(column.key) > 1 for column in numeric) > 1:
        for column in free:
            if column.key in ("men", "women", "persons", "people", "total") and not column.part:
                column.roles = {}
    _find_owners_by_name(columns, numeric)
    _forget_false_range_ends(free)
    # WHO gives each value twice: as a number, and as a text with its interval.
    if any(column.roles.get("value") == 0 for column in numeric):
        for column in free:
            if column.roles.get("value") == 0 and any("[" in str(cell) for cell in _filled(column, rows)):
                column.roles = {"ignore": 0}


def _holds_labels(column: Column, rows: list[Row]) -> bool:
    """As "Risk" does with low and high, "Size" with "6-9 mm", or "Population" with the names of groups."""
    cells = _filled(column, rows)
    return bool(cells) and all(
        isinstance(cell, str) and re.match(r"[^\W\d]|[-–<>≤≥=+.\d ]+(mm|cm|kg|y|yrs?|years?)$", cell) for cell in cells
    )


def _keys(words: list[str]) -> list[str]:
    """A subject as it is written, and without words such as "mean"."""
    words = [word for word in words if word not in ("of", "the")]
    return [key for key in ("".join(words), "".join(word for word in words if word not in POINT_WORDS)) if key]


def _find_owners_by_name(columns: list[Column], numeric: list[Column]) -> None:
    """ "inc_lo" belongs to "inc", or to "inc_mean"."""
    subjects: dict[str, Column] = {}
    for column in numeric:
        if not column.roles.keys() & {"index", *ERROR_ROLES}:
            for title in (column.title, without_units(column.title)):
                subjects = dict.fromkeys(_keys(header_words(title)), column) | subjects
    for column in columns:
        if column.owner is None and column.roles.keys() <= ERROR_ROLES and (found := _owner(column, subjects)):
            owner, role = found
            column.owner, column.roles = owner.position, column.roles or {role: 2}
            if not {"ignore", "weight"} & owner.roles.keys() and CHOSEN not in owner.roles.values():
                owner.roles["value"] = 0


def _owner(column: Column, subjects: dict[str, Column]) -> tuple[Column, str] | None:
    splits = [*qualifier_splits(column.title), *qualifier_splits(without_units(column.title))]
    # WHO's RATE_N has the bounds RATE_NL and RATE_NU.
    if ends := re.fullmatch(r"(?i)(.*_N)([LU])|(.*)[_. ]([LU])", column.title):
        splits.append((header_words(ends[1] or ends[3]), "lower" if column.title[-1] in "Ll" else "upper"))
    for words, role in sorted(splits, key=lambda split: -len(split[0])):
        for key in _keys(words):
            # A subject may be shortened, as in "SE Obs" beside "Observed".
            longer = [each for name, each in subjects.items() if name.startswith(key) and "value" in each.roles]
            owner = subjects.get(key) or (longer[0] if len(key) > 2 and len(longer) == 1 else None)
            if owner is not None and owner is not column:
                return owner, role
    return None


def _forget_false_range_ends(columns: list[Column]) -> None:
    """ "min" without "max" may be minutes, and "dose_min" beside a value labels its rows."""
    ends = [column for column in columns if RANGE_RANK in (column.roles.get("lower"), column.roles.get("upper"))]
    paired = {role for column in ends for role in column.roles} == {"lower", "upper"}
    first = min((each.position for each in columns if each.roles.keys() & {"value", "count"}), default=-1)
    for column in ends:
        qualified = len(header_words(without_units(column.title))) == 2
        if not paired or (qualified and column.owner is None and column.position < first):
            column.roles = {}


def find_owners_by_position(columns: list[Column]) -> None:
    """Where "Lower" and "Upper" come again and again, each pair belongs to the values before it."""
    errors = [column for column in columns if column.roles.keys() & ERROR_ROLES and column.owner is None]
    kinds = [(re.sub(r"\.+\d+$", "", column.title), min(column.roles)) for column in errors]
    repeats = Counter(kinds)
    for column, kind in zip(errors, kinds, strict=True):
        before = [each for each in columns if each.position < column.position]
        owners = [each for each in before if not each.roles or each.roles.keys() & {"value", "count"}]
        if repeats[kind] > 1 and owners:
            column.owner = owners[-1].position
            if CHOSEN not in owners[-1].roles.values():
                owners[-1].roles["value"] = 0


def unknown_numbers(table: Table) -> list[Column]:
    """The columns of numbers that have no role, and are neither codes nor placed like labels."""
    columns = [column for column in table.header.columns if column.title and not ROW_NUMBERS.fullmatch(column.title)]
    labels = [column.position for column in columns if "index" in column.roles]
    has_row_names = not table.header.columns[0].title and not holds_numbers(table.header.columns[0], table.rows)
    start = -1 if has_row_names or len(columns) < 2 else min(labels, default=columns[0].position)
    unknown = [
        column
        for column in columns
        if not (column.roles or is_code(column.title) or column.title in table.header.options.where)
        and holds_numbers(column, table.rows)
    ]
    after = [column for column in unknown if column.position > start]
    labels_come_last = labels and not any(column.is_measure for column in columns)
    return after or (unknown if labels_come_last else [])


def guess_observations(table: Table) -> None:
    """If no header names the observations, they are the columns of numbers that have no other role."""
    header, family = table.header, table.header.options.family
    sized = any(map(header.having, ("n", "exposure", "size")))
    if header.having("value") or header.having("count") or family == "interval" or (family == "multinomial" and sized):
        return
    has_errors = any(map(header.having, ERROR_ROLES))
    counted = family in COUNT_FAMILIES or (sized and not has_errors and not family and header.options.sd is None)
    unknown = unknown_numbers(table)
    # Beside its parts, a total is their sum. Only a binomial count is out of it.
    totals = [each for each in header.having("n") if each.key == "total" and each.roles["n"] != CHOSEN]
    for column in unknown + (totals if len(unknown) > 1 and family != "binomial" else []):
        column.roles = {"count" if counted else "value": GUESSED}
