"""Text tables: CSV, TSV and their relatives."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from itertools import islice

from bayescal.errors import InputError
from bayescal.files.formats.encoding import decode
from bayescal.files.formats.limits import CellCount
from bayescal.files.sheet import Row, Sheet, tidy

_SEPARATORS = "\t;,|"
_LINES_TRIED = 300
# Code fences and rules come with a table that was copied from a page.
_DECORATION = re.compile(r"```\w*\s*|(?=.*---)[-=|:+\s]+")


def read_delimited(place: str, content: bytes, header_score: Callable[[Row], int]) -> Sheet:
    """`header_score` says how much a row looks like a header, which settles the separator."""
    text, guess = decode(place, content)
    if re.match(r"\s*(<[?!a-zA-Z]|\{\s*\"|\[\s*\{|%PDF)", text):
        raise InputError(f"{place} holds HTML, XML, JSON or PDF, whatever its name. Save the table as CSV or xlsx.")
    count = CellCount(place)
    count.add(text.count("\n") + max(map(text.count, _SEPARATORS)))
    lines = io.StringIO(text).readlines()
    declared = re.match(r'"?sep=(.)"?[,;\s]*$', lines[0], re.IGNORECASE) if lines else None
    lines = ["\n" if _DECORATION.fullmatch(line) else line for line in lines]
    if declared and declared[1] in _SEPARATORS:
        lines[0], separator = "\n", declared[1]
    else:
        lines = _unwrapped(lines)
        separator = _separator(place, lines, header_score)
    if separator == " ":
        count.add(len(re.findall(r"\S ", text)))
    return Sheet(place, list(_rows(place, lines, separator, checked=True)), separator=separator, guessed_encoding=guess)


def _unwrapped(lines: list[str]) -> list[str]:
    """A spreadsheet that opened a CSV file as one column saves each whole line in quotes."""
    if all(re.fullmatch(r'"(?:[^"]|"")*+"\s*|\s*', line) for line in lines):
        return [line.strip()[1:-1].replace('""', '"') + "\n" for line in lines]
    return lines


def _separator(place: str, lines: list[str], header_score: Callable[[Row], int]) -> str:
    def merit(separator: str) -> tuple[int, int]:
        rows = [row for row in islice(_rows(place, lines, separator), _LINES_TRIED) if len(row.cells) > 1]
        widths = [len(row.cells) for row in rows]
        # A title may hold the words of a header, but no other row is as wide as it.
        scores = [header_score(row) for row in rows if sum(abs(len(row.cells) - other) <= 1 for other in widths) > 1]
        return max(scores or map(header_score, rows), default=0), len(rows)

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    best = max(merits, key=merits.__getitem__)
    return " " if merits[best][0] == 0 and merit(" ") > (1, merits[best][1]) else best


def _rows(place: str, lines: list[str], separator: str, checked: bool = False) -> Iterator[Row]:
    source = (f"{line.strip()}\n" for line in lines) if separator == " " else lines
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for fields in reader:
            if checked and any(_holds_rows(field, separator) for field in fields if "\n" in field):
                raise InputError(
                    f'{place}, row {number}: a quote (") opens here and takes in the rows below. Close or delete it.'
                )
            row = Row(number, [tidy(field) for field in fields], lines[number - 1].startswith('"'))
            number = reader.line_num + 1
            if any(row.cells):
                yield row
    except csv.Error as error:
        if checked:
            raise InputError(f'{place}, row {number}: {error}. Look for a quote (") that is never closed.') from None


def _holds_rows(field: str, separator: str) -> bool:
    """Whether a cell's later lines are really rows of the table."""
    return any(
        sum(bool(re.fullmatch(r"[-+.,%eE]*\d[-+.,%eE\d]*", part.strip(' "'))) for part in line.split(separator)) > 1
        for line in field.split("\n")[1:]
    )
