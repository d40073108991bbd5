"""A table's header: which column plays which role."""

import re
from dataclasses import dataclass, field

from bayescal.checks import listed
from bayescal.files.sheet import Row, Sheet, as_text
from bayescal.files.tables.column import CHOSEN, MAX_CELL_LENGTH, Column, best_for
from bayescal.files.tables.numerals import is_numeral
from bayescal.files.tables.options import ColumnChoices, Options
from bayescal.files.tables.vocabulary import ERROR_ROLES, MEASURES, roles_of, split_qualifier


def columns_of(row: Row, choices: ColumnChoices, final: bool = False) -> list[Column]:
    """The columns that `row` would head."""
    titles = [as_text(cell) for cell in row.cells]
    columns = [Column(at, title, dict(roles_of(title))) for at, title in enumerate(titles)]
    # Beside "uptake_se", "uptake" is the value.
    subjects = {split[0] for column in columns if column.is_measure and (split := split_qualifier(column.title))}
    for column in columns if subjects else ():
        if column.key in subjects and not column.roles.keys() & {"index", *ERROR_ROLES}:
            column.roles["value"] = 0
    choices.apply(columns, final)
    return columns


def header_score(columns: list[Column]) -> int:
    """How many different roles the columns have, or 0 if none of them would hold numbers."""
    roles = {next(iter(column.roles)) for column in columns if column.roles}
    return len(roles) if roles & set(MEASURES) else 0


class Header:
    def __init__(self, sheet: Sheet, row: Row, columns: list[Column], options: Options) -> None:
        self.sheet, self.row, self.columns, self.options = sheet, row, columns, options
        self._read_groups_as_targets()
        self._read_n_as_count()
        self._read_target_as_value()

    def having(self, role: str) -> list[Column]:
        return best_for(role, self.columns)

    def find(self, role: str) -> Column | None:
        return self.only(role, self.having(role))

    def only(self, role: str, found: list[Column]) -> Column | None:
        """The one column among `found`, if there is any."""
        if len(found) < 2:
            return found[0] if found else None
        titles = [column.title for column in found]
        remedy = "Rename or delete all but one. Tables go one to a sheet, not side by side."
        if titles.count(titles[0]) == 1:
            remedy = f"Choose one, as with {self.options.suggest(columns={role: titles[0]})}."
        if role in ("value", "count") and len(set(titles)) == len(titles):
            remedy += f" If they are separate data, give {self.options.suggest(columns={role: titles})}."
        raise self.sheet.error(self.row, f"the columns {listed(titles)} could each be the {role}. {remedy}")

    def chosen(self, role: str) -> bool:
        return any(column.roles.get(role) == CHOSEN for column in self.columns)

    @property
    def titles(self) -> list[str]:
        return list(dict.fromkeys(column.title for column in self.columns if column.title))

    def _read_groups_as_targets(self) -> None:
        """In imabc's tables, `target_groups` names the outputs, and `target_names` their cells."""
        groups = [each for each in self.columns if each.key in ("targetgroup", "targetgroups") and not each.roles]
        names = [each for each in self.columns if each.key in ("targetname", "targetnames")]
        if groups and names and not self.chosen("target"):
            groups[0].roles = {"target": 0}
        if names and any("target" in each.roles for each in self.columns if each.key.startswith("targetgroup")):
            names[0].roles = names[0].roles if CHOSEN in names[0].roles.values() else {"index": 0}

    def _read_n_as_count(self) -> None:
        """With no other count, n is the count in "n, N", "n, total" and "n, person-years"."""
        denominators = [column for column in self.columns if column.roles.keys() & {"n", "exposure", "size"}]
        lone = [column for column in denominators if column.key == "n" and column.roles.get("n") != CHOSEN]
        lone = lone if len(lone) == 1 else [column for column in lone if column.title == "n"]
        # Beside an sd, n is the size of the sample.
        sample = any(column.key == "sd" for column in self.columns) and self.options.family in (None, "normal")
        if len(lone) == 1 and len(denominators) == 2 and not (self.having("count") or sample):
            lone[0].roles = {"count": 0}

    def _read_target_as_value(self) -> None:
        """In "time, target, se", the target is the number to fit and not its name."""
        if self.having("se") and not (self.having("value") or self.having("count") or self.chosen("target")):
            for column in self.columns:
                if column.key == "target":
                    column.roles = {"value": 0}


@dataclass
class Table:
    sheet: Sheet
    header: Header
    rows: list[Row]
    # The rows above the header, which may name groups of columns.
    above: list[Row] = field(default_factory=list)
    # For one of several sets of columns on a sheet, its heading.
    name: str | None = None


def has_figures(row: Row, columns: list[Column]) -> bool:
    """Whether a cell that should hold a number holds one, or something like one, such as "<5"."""
    cells = [column(row) for column in columns if column.is_measure]
    return any(
        is_numeral(cell) or re.fullmatch(r"[^\w]*\d[\W\d]*|=.*|#[A-Z/0]+[!?]?", str(cell)[:MAX_CELL_LENGTH])
        for cell in cells
    )


def is_full(row: Row, columns: list[Column]) -> bool:
    """Whether a row has numbers in at least two numeric columns, and so is surely data."""
    return sum(is_numeral(column(row)) for column in columns if column.is_measure) > 1
