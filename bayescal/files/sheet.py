"""A grid of cells, whichever kind of file it came from."""

import re
import unicodedata
from dataclasses import dataclass, field

from bayescal.errors import InputError

# Colour codes, control characters, and marks of no width.
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f\u00ad\u200b\u200e\u200f\u2060\ufeff]")

# An empty cell is "".
Cell = str | float


class Percent(float):
    """A share that was shown as a percentage: 12.5% is Percent(0.125)."""


@dataclass
class Row:
    """`number` is the one that an editor or a spreadsheet shows beside it."""

    number: int
    cells: list[Cell]
    starts_with_quote: bool = False
    # Hidden or filtered out in a workbook.
    hidden: bool = False
    # The positions of the cells that are merged with the one above.
    merged: frozenset[int] = frozenset()

    def __getitem__(self, position: int) -> Cell:
        return self.cells[position] if position < len(self.cells) else ""

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]

    def __str__(self) -> str:
        return shown(", ".join(map(as_text, self.filled[:20])))


@dataclass
class Sheet:
    """The rows that are not empty. `place` names the file, and the sheet if it has any, in messages."""

    place: str
    rows: list[Row]
    name: str | None = None
    # A member of an R list keeps its name even when it is the file's only table.
    keeps_name: bool = False
    # A data frame starts with its header, and has neither titles nor notes.
    is_frame: bool = False
    separator: str | None = None
    guessed_encoding: str | None = None
    # What the user must be told about how it was read.
    remarks: list[str] = field(default_factory=list)

    def error(self, row: Row, cause: str) -> InputError:
        return InputError(f"{self._at(row)}: {cause}")

    def remark(self, row: Row, text: str) -> None:
        self.remarks.append(f"{self._at(row)}: {text}")

    def _at(self, row: Row) -> str:
        return f"{self.place}, row {row.number}" if row.number else self.place


def tidy(text: str) -> str:
    """Text as it looks: one form for each accent, single spaces, and nothing invisible."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())


def spelling_key(text: str) -> str:
    """The same for texts that differ only in case, width of letters, or a final full stop."""
    return unicodedata.normalize("NFKC", text).casefold().rstrip(".")


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def shown(cell: Cell) -> str:
    text = as_text(cell)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
