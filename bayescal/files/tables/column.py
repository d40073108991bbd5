"""One column of a table, and the roles that it may play."""

import re
from dataclasses import dataclass, field

from bayescal.files.sheet import Cell, Row, tidy
from bayescal.files.tables.vocabulary import MEASURES, without_units, words_of

# No number or interval is longer, and a huge cell could stall a regular expression.
MAX_CELL_LENGTH = 200
# The rank of a role that the user gave with `columns=`.
CHOSEN = -1
# The rank of a column of numbers that is taken for the observations because no header names any.
GUESSED = 4


@dataclass(eq=False)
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
    # For a standard error or a bound: the position of the values that it belongs to, if the header tells.
    owner: int | None = None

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


def best_for(role: str, columns: list[Column]) -> list[Column]:
    """The columns with the best claim to a role."""
    best = min((column.roles[role] for column in columns if role in column.roles), default=None)
    return [column for column in columns if best is not None and column.roles.get(role) == best]


def titled(columns: list[Column], title: str) -> list[int]:
    exact = [at for at, column in enumerate(columns) if column.title == tidy(title)]
    return exact or [at for at, column in enumerate(columns) if words_of(column.title) == words_of(title) != []]
