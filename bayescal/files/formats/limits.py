"""Reading and unpacking files, up to a stated size."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

from bayescal.checks import spelling_hint
from bayescal.errors import InputError

# Far beyond any table of targets, yet small enough that a wrong or hostile file cannot fill the memory.
MOST_BYTES = 32 * 2**20
MOST_CELLS = 1_000_000
_PIECE_BYTES = 2**20
_COMPRESSORS = ((rb"\x1f\x8b", gzip), (rb"BZh\d1AY&SY", bz2), (rb"\xfd7zXZ\x00", lzma))


class Limit(NamedTuple):
    """The most that a file may hold, and what to do about one that holds more."""

    size: int
    cells: int
    remedy: str


SMALL = Limit(MOST_BYTES, MOST_CELLS, "Save the targets alone in a file of their own.")


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the path of a file.")
        with path.open("rb") as file:
            yield file
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. {_similar_files(path)}") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be opened ({error}). Check its path and permissions.") from None


def read_bytes(path: Path, limit: Limit = SMALL) -> bytes:
    with opened(path) as file:
        require_size(str(path), path.stat().st_size, "is", limit)
        return _read_within(str(path), file, "is", limit)


@contextmanager
def unpacking(place: str, file: IO[bytes]) -> Iterator[IO[bytes]]:
    """The content of a gzip, bzip2 or xz file, as R writes them. Any other comes back as it is."""
    start = file.read(16)
    file.seek(0)
    compressor = next((each for magic, each in _COMPRESSORS if re.match(magic, start)), None)
    if compressor is None:
        yield file
        return
    try:
        with compressor.open(file) as inner:
            yield inner
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{place} is damaged or cut short ({error}). Save it again.") from None


def unpacked(place: str, content: bytes, limit: Limit = SMALL) -> bytes:
    packed = io.BytesIO(content)
    with unpacking(place, packed) as file:
        return content if file is packed else _read_within(place, file, "unpacks to", limit)


def _read_within(place: str, file: IO[bytes], verb: str, limit: Limit) -> bytes:
    content = io.BytesIO()
    while piece := file.read(_PIECE_BYTES):
        content.write(piece)
        require_size(place, content.tell(), verb, limit)
    return content.getvalue()


def require_size(place: str, size: int, verb: str, limit: Limit = SMALL) -> None:
    if size > limit.size:
        raise InputError(
            f"{place} is too large: it {verb} more than the limit of {limit.size >> 20:,} MB. {limit.remedy}"
        )


class CellCount:
    """Counts a file's cells as they are read, since a small file can describe a great many."""

    def __init__(self, place: str, limit: Limit = SMALL) -> None:
        self._place, self.limit, self._cells = place, limit, 0

    def add(self, cells: int) -> None:
        self._cells += max(cells, 1)
        if self._cells > self.limit.cells:
            raise InputError(
                f"{self._place} is too large: it has more than the limit of {self.limit.cells:,} cells. "
                f"{self.limit.remedy}"
            )


def _similar_files(path: Path) -> str:
    names = sorted(other.name for other in path.parent.glob("*") if other.suffix.lower() == path.suffix.lower())
    return spelling_hint(path.name, names) if names else f"It was looked for in {path.parent.absolute()}."
