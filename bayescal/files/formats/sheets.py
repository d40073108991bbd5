"""From a file of any kind to its sheets of cells. Nothing here knows what the tables are for."""

from collections.abc import Callable
from pathlib import Path
from typing import Literal

from bayescal.errors import InputError
from bayescal.files.formats.limits import read_bytes, unpacked
from bayescal.files.formats.r_data import R_MAGIC, read_r_data
from bayescal.files.formats.text import read_delimited
from bayescal.files.formats.workbook import read_workbook
from bayescal.files.sheet import Row, Sheet


def read_sheets(path: Path, header_score: Callable[[Row], int] = lambda _: 0, wanted: str | None = None) -> list[Sheet]:
    """The sheet named `wanted` if there is one, and otherwise all that are not hidden.

    The kind of file is told from its content, since extensions are often wrong. `header_score` says how much a
    row looks like the expected header, which helps to find a text file's separator.
    """
    place = str(path)
    content = unpacked(place, read_bytes(path))
    kind = kind_of(path, content)
    if kind == "workbook":
        return read_workbook(place, content, wanted)
    if kind == "R":
        sheets = read_r_data(place, content)
        return [sheet for sheet in sheets if wanted is not None and sheet.name == wanted] or sheets
    return [read_delimited(place, content, header_score)]


def kind_of(path: Path, content: bytes) -> Literal["workbook", "R", "text"]:
    """What a file is, from its unpacked content or the start of it."""
    place = str(path)
    if not content.strip():
        raise InputError(f"{place} is empty. Save or export it again.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{place} is an old xls workbook, or has a password. Save it as xlsx without one, or as CSV.")
    if content.startswith(b"PK\x03\x04"):
        return "workbook"
    if R_MAGIC.match(content):
        return "R"
    if path.suffix.lower() in (".rdata", ".rda", ".rds") and b"\0" in content:
        raise InputError(f"{place} is not in R's format. Save it again with save() or saveRDS().")
    return "text"
