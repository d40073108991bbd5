"""A table's header: which column plays which role."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from bayescal.checks import listed, spelling_hint
from bayescal.errors import InputError
from bayescal.files.sheet import Cell, Row, Sheet, as_text, tidy
from bayescal.files.tables.numerals import is_numeral
from bayescal.files.tables.vocabulary import MEASURES, ROLES, roles_of, split_qualifier, without_units, words_of

# No number or interval is longer, and a huge cell could stall a regular expression.
MAX_CELL_LENGTH = 200
# The rank of a role that the user gave with `columns=`.
_CHOSEN = -1


@dataclass
class Column:
    """One column. `roles` maps each role that it may play to a rank, lowest best. Call it on a row for its cell."""

    position: int
    title: str
    roles: dict[str, int] = field(default_factory=dict)
    # For one of several numbers in a cell, as in "0.4 (0.3 to 0.5)": the pattern, and its group.
    part: tuple[re.Pattern[str], int] | None = None
    # What stands above and below the title, such as "90% CI" and "(%)".
    above: str = ""
    unit: str = ""

    def __call__(self, row: Row) -> Cell:
        cell = row[self.position]
        if (
            self.part
            and isinstance(cell, str)
            and len(cell) < MAX_CELL_LENGTH
            and (match := self.part[0].fullmatch(cell))
        ):
            return match[self.part[1]].strip()
        return cell

    @property
    def key(self) -> str:
        return "".join(words_of(without_units(self.title)))

    @property
    def is_measure(self) -> bool:
        return any(role in MEASURES for role in self.roles)


class ColumnChoices:
    """The user's `columns=`. An entry may go from role to header, or from header to role."""

    def __init__(self, columns: Any) -> None:
        if columns is not None and not isinstance(columns, Mapping):
            raise InputError(f"columns is {columns!r}. Give a dict such as {{'value': 'Share', 'se': 'Error'}}.")
        self._pairs = [
            (left, each)
            for left, right in (columns or {}).items()
            for each in (right if isinstance(right, list | tuple) else [right])
        ]
        self._used: set[tuple[str, str]] = set()
        for left, right in self._pairs:
            if not isinstance(left, str) or not isinstance(right, str):
                raise InputError(f"columns has {left!r}: {right!r}. Give a role and a header, both as text.")
            if not _role_named(left) and not _role_named(right):
                raise InputError(
                    f"columns has {left!r}: {right!r}, and neither is a role. {spelling_hint(left, ROLES)}"
                )

    def apply(self, columns: list[Column], final: bool) -> None:
        chosen: dict[int, dict[str, int]] = {}
        for pair in self._pairs:
            # Where both ways would do, the side that is a role's own name is the role.
            for role, title in sorted((pair, pair[::-1]), key=lambda way: way[0] not in ROLES):
                if (named := _role_named(role)) and (found := _titled(columns, title)):
                    for at in found:
                        chosen.setdefault(at, {})[named] = _CHOSEN
                    self._used |= {pair} if final else set()
                    break
        for at, roles in chosen.items():
            columns[at].roles = roles

    def require_used(self, place: str, titles: list[str]) -> None:
        for left, right in self._pairs:
            if (left, right) not in self._used:
                title = right if left in ROLES or not _role_named(right) else left
                raise InputError(
                    f"{place} has no column {title!r}, which columns= names. {spelling_hint(title, titles)}"
                )


def _role_named(word: str) -> str | None:
    return word.lower() if word.lower() in ROLES else next(iter(roles_of(word)), None)


def _titled(columns: list[Column], title: str) -> list[int]:
    exact = [at for at, column in enumerate(columns) if column.title == tidy(title)]
    return exact or [at for at, column in enumerate(columns) if words_of(column.title) == words_of(title) != []]


def columns_of(row: Row, choices: ColumnChoices, final: bool = False) -> list[Column]:
    """The columns that `row` would head."""
    titles = [as_text(cell) for cell in row.cells]
    columns = [Column(at, title, dict(roles_of(title))) for at, title in enumerate(titles)]
    # Beside "uptake_se", "uptake" is the value.
    subjects = {split[0] for column in columns if column.is_measure and (split := split_qualifier(column.title))}
    for column in columns if subjects else ():
        if column.key in subjects and "index" not in column.roles:
            column.roles["value"] = 0
    choices.apply(columns, final)
    return columns


def header_score(columns: list[Column]) -> int:
    """How many different roles the columns have, or 0 if none of them would hold numbers."""
    roles = {next(iter(column.roles)) for column in columns if column.roles}
    return len(roles) if roles & set(MEASURES) else 0


class Header:
    def __init__(self, sheet: Sheet, row: Row, columns: list[Column]) -> None:
        self.sheet, self.row, self.columns = sheet, row, columns
        self._read_n_as_count()
        self._read_target_as_value()

    def having(self, role: str) -> list[Column]:
        """The columns with the best claim to a role."""
        best = min((column.roles[role] for column in self.columns if role in column.roles), default=None)
        return [column for column in self.columns if best is not None and column.roles.get(role) == best]

    def find(self, role: str) -> Column | None:
        found = self.having(role)
        if len(found) > 1:
            raise self.sheet.error(
                self.row,
                f"the columns {listed(column.title for column in found)} could each be the {role}. Keep one, or "
                f"choose with columns={{{role!r}: {found[0].title!r}}}. Tables go one to a sheet, not side by side.",
            )
        return found[0] if found else None

    def chosen(self, role: str) -> bool:
        return any(column.roles.get(role) == _CHOSEN for column in self.columns)

    @property
    def titles(self) -> list[str]:
        return list(dict.fromkeys(column.title for column in self.columns if column.title))

    def _read_n_as_count(self) -> None:
        """With no other count, n is the count in "n, N", "n, total" and "n, person-years"."""
        denominators = [column for column in self.columns if column.roles.keys() & {"n", "exposure", "size"}]
        lone = [column for column in denominators if column.key == "n" and column.roles.get("n") != _CHOSEN]
        lone = lone if len(lone) == 1 else [column for column in lone if column.title == "n"]
        if len(lone) == 1 and len(denominators) == 2 and not self.having("count"):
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
