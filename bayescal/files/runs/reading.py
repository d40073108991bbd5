"""Opening a file of runs. Small files are read as target files are, and large text files a piece at a time."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from bayescal.errors import InputError
from bayescal.files.formats.limits import CellCount, Limit, opened, read_bytes, require_size, unpacked, unpacking
from bayescal.files.formats.r_data import read_r_tables
from bayescal.files.formats.sheets import kind_of
from bayescal.files.formats.text import read_delimited, wide_encoding
from bayescal.files.formats.workbook import read_workbook
from bayescal.files.runs.table import RunTable, column_of
from bayescal.files.sheet import Row, Sheet, as_text
from bayescal.files.tables.numerals import is_missing, is_numeral, mark_shown_by

_FEWER = "Keep fewer runs, or only the columns of the parameters and the targets."
# 500,000 runs of 400 columns, which take 1.6 GB as numbers.
LIMIT = Limit(6 * 2**30, 200_000_000, _FEWER)
# An R file is held whole while it is parsed.
_R_LIMIT = LIMIT._replace(size=2 * 2**30)
# A workbook takes a Python object, and about 10 microseconds, for each cell.
_CELL_BY_CELL = Limit(2**30, 20_000_000, "Save it as CSV, which may be ten times as large.")
# A text file up to this size is read whole. The start of a larger one shows its layout.
_START_BYTES = 2**19
# Cells that are parsed at a time: few enough to take little memory as text.
_CELLS_IN_A_PIECE = 1_000_000
_SUMMARY = re.compile(r"(?i)(grand )?totals?:?|(sum|mean|average|median|sd|min|max):?")

# How many of the expected columns a row names.
HeaderScore = Callable[[Row], int]


def read_tables(path: Path, score: HeaderScore, keep_text: bool = False) -> list[RunTable]:
    """The tables of a file. With `keep_text`, a text file's cells stay as they were written, which is slower."""
    place = str(path)
    with opened(path) as packed, unpacking(place, packed) as file:
        start = file.read(_START_BYTES + 1)
        kind = kind_of(path, start)
        if kind == "text" and len(start) > _START_BYTES and not keep_text:
            require_size(place, path.stat().st_size, "is", LIMIT)
            return _read_large(place, file, start[:_START_BYTES], score)
    limit = _R_LIMIT if kind == "R" else _CELL_BY_CELL
    content = unpacked(place, read_bytes(path, limit), limit)
    if kind == "R":
        return [_from_r(sheet.place, columns) for sheet, columns in read_r_tables(place, content, limit) if columns]
    if kind == "workbook":
        return [table for sheet in read_workbook(place, content, None, limit) for table in _tables_of(sheet, score)]
    sheet = read_delimited(place, content, score, limit)
    tables = _tables_of(sheet, score)
    if tables and len(tables[-1]) and tables[-1].rows[-1] == sheet.rows[-1].number:
        tables[-1].open_ended = not content.rstrip(b"\0").endswith((b"\n", b"\r", b'"'))
    return tables


def _from_r(place: str, columns: list[tuple[str, object]]) -> RunTable:
    cells = [column_of(each) for _, each in columns]
    return RunTable(place, [header for header, _ in columns], cells, np.arange(1, len(cells[0]) + 1))


def _tables_of(sheet: Sheet, score: HeaderScore) -> list[RunTable]:
    """Files that were joined end to end repeat their header, perhaps with the columns in another order."""
    parts: dict[tuple[str, ...], list[Row]] = {}
    body: list[Row] = []
    scores = [0 if _is_data(row) else score(row) for row in sheet.rows]
    # A title may hold a word or two of the header. With no header at all, the widest row is shown as one.
    widest = max(sheet.rows[:20], key=lambda row: len(row.filled), default=None)
    best = max(scores, default=0)
    for row, own in zip(sheet.rows, scores, strict=True):
        if own == best if best else row is widest:
            body = parts.setdefault(tuple(map(as_text, row.cells)), [])
        elif not _is_note(row):
            body.append(row)
    return [_table(sheet, list(headers), rows) for headers, rows in parts.items()]


def _is_data(row: Row) -> bool:
    return 2 * sum(map(is_numeral, ends := row.filled[-4:])) > len(ends)


def _is_note(row: Row) -> bool:
    """A comment, a line of text, or a row of totals or means."""
    first = next(cell for cell in row.cells if cell != "")
    if not isinstance(first, str) or is_numeral(first):
        return False
    return first.startswith(("# ", "//")) or bool(_SUMMARY.fullmatch(first)) or len(row.filled) == 1


def _table(sheet: Sheet, headers: list[str], rows: list[Row]) -> RunTable:
    if sheet.separator is None:
        whole, ragged = rows, []
    else:
        if _has_row_names(len(headers), rows):
            headers = ["", *headers]
        least = _least_cells(headers, rows)
        fits = [len(row.cells) >= least and not any(row.cells[len(headers) :]) for row in rows]
        whole, ragged = ([row for row, ok in zip(rows, fits, strict=True) if ok == kept] for kept in (True, False))
    cells = np.full((len(whole), len(headers)), "", dtype=object)
    for at, row in enumerate(whole):
        cells[at, : len(row.cells)] = row.cells[: len(headers)]
    return RunTable(sheet.place, headers, list(cells.T), np.array([row.number for row in whole], int), ragged)


def _has_row_names(width: int, rows: list[Row]) -> bool:
    """R's write.table() gives each row a name, and the header no cell above it."""
    longer = [row for row in rows if len(row.cells) == width + 1 and row.cells[-1] != ""]
    if not longer or len(longer) < len(rows) - 1:
        return False
    names = [row[0] for row in longer]
    return all(row.starts_with_quote for row in longer) or names == [str(at + 1) for at in range(len(names))]


def _least_cells(headers: list[str], rows: list[Row]) -> int:
    """A row may leave off the last columns, if no row has a number in them."""
    least = len(headers)
    while least > 1 and any(len(row.cells) < least for row in rows):
        last = [row[least - 1] for row in rows if len(row.cells) >= least]
        if any(map(is_numeral, last)) or (headers[least - 1] and all(map(is_missing, last))):
            break
        least -= 1
    return least


def _read_large(place: str, file: IO[bytes], start: bytes, score: HeaderScore) -> list[RunTable]:
    wide = wide_encoding(start)
    if wide:
        start = codecs.getincrementaldecoder(wide)("replace").decode(start).encode()
    sheet = read_delimited(place, start[: max(start.rfind(b"\n"), start.rfind(b"\r")) + 1] or start, score, LIMIT)
    first = next(iter(_tables_of(sheet, score)), None)
    if first is None or not len(first) or not score(Row(0, list(first.headers))):
        return [first] if first else []
    _require_few_cells(place, file, len(first.headers))
    file.seek(0)
    text = io.TextIOWrapper(file, wide or sheet.guessed_encoding or "utf-8", errors="replace")  # type: ignore[type-var]
    return [_LargeText(first, sheet.separator or ",", score).read(text)]


def _require_few_cells(place: str, file: IO[bytes], width: int) -> None:
    """Lines are counted a hundred times as fast as they are parsed, so a table that is too large is refused first."""
    count, size = CellCount(place, LIMIT), 0
    file.seek(0)
    while piece := file.read(2**22):
        size += len(piece)
        require_size(place, size, "unpacks to", LIMIT)
        count.add(width * (piece.count(b"\n") or piece.count(b"\r")))


class _LargeText:
    """Parses the rows of a text file with pandas, given the table that the file's start holds."""

    def __init__(self, start: RunTable, separator: str, score: HeaderScore) -> None:
        self._start, self._separator, self._score = start, separator, score
        cells = [cell for column in start.columns for cell in column[:20]]
        self._mark = mark_shown_by(cells)
        # Where nothing shows the mark, numbers that depend on it are left as text, for RunTable to judge.
        self._unclear = self._mark is None and any("," in str(cell) and is_numeral(cell) for cell in cells)
        self._ragged = [row for row in start.ragged if row.number < start.rows[0]]
        self._last = ""

    def read(self, text: IO[str]) -> RunTable:
        start, width = self._start, len(self._start.headers)
        rows = self._rows(islice(enumerate(text, 1), start.rows[0] - 1, None))
        numbers: list[int] = []
        pieces: list[list[np.ndarray]] = [[] for _ in range(width)]
        while piece := list(islice(rows, _CELLS_IN_A_PIECE // width + 1)):
            numbers += (number for number, _ in piece)
            for own, column in zip(pieces, self._parse([line for _, line in piece]), strict=True):
                own.append(column)
        columns = [np.concatenate(pieces.pop(0)) for _ in range(width)]
        open_ended = not self._last.endswith(("\n", '"'))
        return RunTable(start.place, start.headers, columns, np.array(numbers), self._ragged, open_ended, self._mark)

    def _rows(self, lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
        """The lines that have a cell for each column. pandas would pad the others, or shift them."""
        separator, width = self._separator, len(self._start.headers)
        for number, line in lines:
            while line.count('"') % 2 and len(line) < csv.field_size_limit() and (more := next(lines, None)):
                line += more[1]
            self._last = line
            line = " ".join(line.split()) if separator == " " else line.rstrip("\n")
            plain = line[:1].isdigit() and '"' not in line and line.count(separator) == width - 1
            if plain or self._is_whole(self._split(number, line)):
                yield number, line

    def _split(self, number: int, line: str) -> Row:
        try:
            return Row(number, list(next(csv.reader([line], delimiter=self._separator, skipinitialspace=True), [])))
        except csv.Error:
            raise InputError(f'{self._start.place}, row {number}: a quote (") is never closed. Close it.') from None

    def _is_whole(self, row: Row) -> bool:
        headers = self._start.headers
        if not row.filled or _is_note(row):
            return False
        if not _is_data(row) and sum(map(is_numeral, row.cells[:8])) == 0 and self._score(row) > 1:
            if [str(cell).strip("\ufeff ") for cell in row.filled] != [title for title in headers if title]:
                raise InputError(
                    f"{self._start.place}, row {row.number}: this header differs from the first. "
                    "Give all rows the same columns, in the same order."
                )
            return False
        whole = len(row.cells) >= len(headers) and not any(row.cells[len(headers) :])
        if not whole:
            self._ragged.append(row)
        return whole

    def _parse(self, lines: list[str]) -> list[np.ndarray]:
        width = len(self._start.headers)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.ParserWarning)
            frame = pd.read_csv(
                io.BytesIO("\n".join(lines).encode()),
                sep=self._separator,
                header=None,
                names=range(width),
                usecols=range(width),
                index_col=False,
                decimal=self._mark or ".",
                dtype=object if self._unclear else None,
                skipinitialspace=True,
                low_memory=False,
            )
        return [column_of(frame[at]) for at in range(width)]
