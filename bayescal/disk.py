"""Putting a finished file in its place, on every system."""

import os
import sys
import time
from contextlib import suppress
from pathlib import Path

from bayescal.errors import InputError

# On Windows a virus scanner or an indexer holds a new file for a moment, during which it cannot be moved.
_PAUSES_SECONDS = (0.02, 0.1, 0.3, 1.0)


def move_into_place(partial: Path, final: Path) -> None:
    """Replace `final` by `partial`, so that even a power cut leaves one of them whole."""
    _flush(partial)
    for pause in _PAUSES_SECONDS:
        with suppress(PermissionError):
            partial.replace(final)
            return
        time.sleep(pause)
    try:
        partial.replace(final)
    except PermissionError:
        raise held_open(final) from None


def require_replaceable(file: Path) -> None:
    """Refuse now, and not after a long job, a file that Windows will not let us replace."""
    if sys.platform == "win32" and file.is_file():
        try:
            file.open("r+b").close()
        except PermissionError:
            raise held_open(file) from None


def held_open(file: Path) -> InputError:
    return InputError(
        f"{str(file)!r} cannot be written: another program, such as Excel, has it open, or it is read-only. "
        "Close it there and try again, or give another path."
    )


def _flush(file: Path) -> None:
    # Windows flushes only a file that is open for writing, and some network file systems flush none.
    with suppress(OSError), file.open("r+b") as opened:
        os.fsync(opened.fileno())
        if sys.platform == "darwin":
            import fcntl

            # On macOS, fsync stops at the drive's cache.
            fcntl.fcntl(opened, fcntl.F_FULLFSYNC)
