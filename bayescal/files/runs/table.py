"""A table of runs as columns of cells, and the turning of its columns into numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayescal.errors import InputError
from bayescal.files.sheet import Cell, Row, as_text, shown, tidy
from bayescal.files.tables.numerals import (
    is_ambiguous,
    is_missing,
    is_numeral,
    mark_implied_by,
    mark_shown_by,
    possible_values,
)
from bayescal.numerics.arrays import Array

# What scripts and spreadsheets put in place of an output when a run fails.
_FAILURE = re.compile(
    r"(?i)(fail(ed|ure)?|err(or)?|crash(ed)?|timed?[ _-]?out)\b.*|#[^\s#]+|[-+]?nan(\(ind\))?|na_\w+_"
)
# How schedulers and scripts mark a run that was stopped from outside. That is no evidence against its parameters.
LOST_WORDS = "timed?[ _-]?out|crash|cancel|kill|out[ _]of[ _]memory|node_fail|preempt"
_LOST = re.compile(rf"(?i)\b({LOST_WORDS})")
_NUMBER_CHARACTERS = re.compile(r"[-+.\deE\n]*", re.ASCII)
_COMMA_IN_A_NUMBER = re.compile(r"\d,|,\d")
# A table's decimal mark is judged from this many distinct cells of each column.
_CELLS_JUDGED = 200
# A number that has this many digits has lost nothing that matters, unless it is its exponent.
_ENOUGH_DIGITS = 5


@dataclass
class RunTable:
    """Each column is an array of floats, or of cells if it holds any text. `rows` numbers the rows as the user does."""

    place: str
    headers: list[str]
    columns: list[Array]
    rows: Array
    # Rows that were left out because they have more or fewer cells than the header.
    ragged: list[Row] = field(default_factory=list)
    # Whether the last row has no line end, so that its last cell may have been cut short.
    open_ended: bool = False
    # The decimal mark, where the reading of the file has already settled it.
    mark: str | None = None

    @classmethod
    def of_frame(cls, place: str, frame: pd.DataFrame) -> "RunTable":
        if any(name is not None and name not in frame.columns for name in frame.index.names):
            frame = frame.reset_index(allow_duplicates=True)
        headers = [tidy(_title(name)) for name in frame.columns]
        columns = [column_of(frame.iloc[:, at]) for at in range(frame.shape[1])]
        return cls(place, headers, columns, np.arange(1, len(frame) + 1))

    def __len__(self) -> int:
        return len(self.rows)

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.place}, row {self.rows[row]}: {cause}")

    def ends_cut_short(self) -> bool:
        """Whether the last cell looks like the start of a number. Many scripts end a whole file with no line break."""
        if not self.open_ended or not len(self):
            return False
        last = as_text(self.columns[-1][-1])
        above = [as_text(cell) for cell in self.columns[-1][-_CELLS_JUDGED:-1] if is_numeral(cell)]
        beside = [as_text(each[-1]) for each in self.columns[:-1] if is_numeral(each[-1])]
        others = above or [text for text in beside if not text.isdigit()]
        if not is_numeral(last):
            return bool(others) and bool(re.fullmatch(r"[-+.,\deE]*|N|[Nn]a", last))
        if not others:
            return False
        mantissa, _, exponent = last.lower().partition("e")
        lost_fraction = last.lstrip("-").isdigit() and not any(text.lstrip("-").isdigit() for text in others)
        sizes = [abs(next(iter(possible_values(text).values()))) for text in (last, *others)]
        lost_exponent = (
            len(exponent) < 3
            and bool(re.fullmatch(r"-?[1-9]([.,]\d*)?", mantissa))
            and any("e" in text.lower() for text in above)
            and not min(sizes[1:]) <= sizes[0] <= max(sizes[1:])
        )
        return lost_fraction or lost_exponent or _digits(last) < min(_ENOUGH_DIGITS, *map(_digits, others))

    def without_last_row(self) -> "RunTable":
        return replace(self, columns=[each[:-1] for each in self.columns], rows=self.rows[:-1], open_ended=False)

    def numbers(self, positions: Sequence[int], whole: bool = False) -> Array:
        """Those columns side by side. A cell is NaN if it is empty or marks a failure, or if its position is -1.

        `whole` says that they hold whole numbers, so that 123,456 has a thousands separator.
        """
        numbers = np.full((len(self), len(positions)), np.nan)
        for place, at in enumerate(positions):
            if at >= 0:
                numbers[:, place] = self._column(at, whole)
        return numbers

    def _column(self, at: int, whole: bool) -> Array:
        cells = self.columns[at]
        if cells.dtype != object:
            return cells
        if self._shown_mark == "." and (plain := _plain_numbers(cells)) is not None:
            return plain
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        mark = self._shown_mark or mark_implied_by(list(distinct), whole) or self._usual_mark
        values = [self._value(cell, mark) for cell in distinct]
        if None in values:
            cell = distinct[values.index(None)]
            cause = (
                "may have a decimal mark or a thousands separator. Save numbers with a decimal point and no separator"
                if is_ambiguous(cell)
                else "is not a number. Give a number, or NA for a run that failed"
            )
            raise self.error(int(np.argmax(cells == cell)), f"{shown(cell)} under {self.headers[at]!r} {cause}.")
        return np.array(values, dtype=float)[codes]

    @staticmethod
    def _value(cell: Cell, mark: str | None) -> float | None:
        if found := possible_values(cell):
            return found.get(mark or "") if is_ambiguous(cell) else next(iter(found.values()))
        text = str(cell)
        if not text or marks_failure(text):
            return np.nan
        # R's logicals, and Fortran's exponents.
        return {"true": 1.0, "false": 0.0}.get(text.lower()) if text.isalpha() else _fortran(text)

    @cached_property
    def _texts(self) -> list[Cell]:
        return [cell for each in self.columns if each.dtype == object for cell in pd.unique(each)[:_CELLS_JUDGED]]

    @cached_property
    def _shown_mark(self) -> str | None:
        if self.mark or self._usual_mark is None:
            return self.mark or mark_shown_by(self._texts)
        # With no comma anywhere, one cell that needs a decimal point settles it.
        return next(filter(None, (mark_shown_by([cell]) for cell in self._texts)), None)

    @cached_property
    def _usual_mark(self) -> str | None:
        """A point, unless some number holds a comma."""
        with_comma = (cell for cell in self._texts if isinstance(cell, str) and _COMMA_IN_A_NUMBER.search(cell))
        return None if any(map(possible_values, with_comma)) else "."


def column_of(values: Any) -> Array:
    """A pandas column, or a list of cells, in the form that a RunTable holds."""
    series = pd.Series(values, dtype=object if isinstance(values, list) else None)
    if series.dtype.kind in "biuf":
        return series.to_numpy(dtype=float, na_value=np.nan)
    codes, distinct = pd.factorize(series.astype(object))
    cells = [float(each) if isinstance(each, int | float | np.number) else tidy(str(each)) for each in distinct]
    return np.array([*cells, "NA"], dtype=object)[codes]


def marks_failure(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(cell) and (is_missing(cell) or bool(_FAILURE.fullmatch(cell)))


def marks_lost_run(cell: Cell) -> bool:
    return bool(_LOST.search(str(cell)))


def _digits(text: str) -> int:
    return len(re.sub(r"\D", "", text.lower().partition("e")[0]).lstrip("0"))


def _plain_numbers(cells: Array) -> Array | None:
    """The quick way, for a column of nothing but numbers as programs write them."""
    try:
        return cells.astype(float) if _NUMBER_CHARACTERS.fullmatch("\n".join(cells)) else None
    except (TypeError, ValueError):
        return None


def _fortran(text: str) -> float | None:
    found = re.fullmatch(r"([-+]?\d*\.\d+)[dD]([-+]?\d+)", text, re.ASCII)
    return float(f"{found[1]}e{found[2]}") if found else None


def _title(name: Any) -> str:
    """A MultiIndex of columns names an output, and then the cell."""
    if not isinstance(name, tuple):
        return str(name)
    labels = [str(part) for part in name[1:] if part != ""]
    return f"{name[0]}[{', '.join(labels)}]" if labels else str(name[0])
