"""Reading and unpacking files, up to a size that no table of targets needs."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from pathlib import Path

from bayescal.checks import spelling_hint
from bayescal.errors import InputError

# Far beyond any table of targets, yet small enough that a wrong or hostile file cannot fill the memory.
MOST_BYTES = 32 * 2**20
MOST_CELLS = 1_000_000
_COMPRESSORS = ((rb"\x1f\x8b", gzip), (rb"BZh\d1AY&SY", bz2), (rb"\xfd7zXZ\x00", lzma))
_SMALLER = "Save the targets alone in a file of their own."


def read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the path of a file.")
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. {_similar_files(path)}") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be opened ({error}). Check its path and permissions.") from None
    require_size(str(path), len(content), "is")
    return content


def unpacked(place: str, content: bytes) -> bytes:
    """The content of a gzip, bzip2 or xz file, as R writes them. Any other comes back as it is."""
    for magic, compressor in _COMPRESSORS:
        if re.match(magic, content):
            try:
                with compressor.open(io.BytesIO(content)) as file:
                    content = file.read(MOST_BYTES + 1)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"{place} is damaged or cut short ({error}). Save it again.") from None
            require_size(place, len(content), "unpacks to")
            break
    return content


def require_size(place: str, size: int, verb: str) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{place} is too large: it {verb} more than the limit of {MOST_BYTES >> 20} MB. {_SMALLER}")


class CellCount:
    """Counts a file's cells as they are read, since a small file can describe a great many."""

    def __init__(self, place: str) -> None:
        self._place, self._cells = place, 0

    def add(self, cells: int) -> None:
        self._cells += max(cells, 1)
        if self._cells > MOST_CELLS:
            raise InputError(
                f"{self._place} is too large: it has more than the limit of {MOST_CELLS:,} cells. {_SMALLER}"
            )


def _similar_files(path: Path) -> str:
    names = sorted(other.name for other in path.parent.glob("*") if other.suffix.lower() == path.suffix.lower())
    return spelling_hint(path.name, names) if names else f"It was looked for in {path.parent.absolute()}."
