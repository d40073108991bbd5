"""Putting a finished file in its place, on every system."""

import itertools
import os
import sys
import time
from contextlib import suppress
from pathlib import Path

from bayescal.errors import InputError

# On Windows a virus scanner or an indexer holds a new file for a moment, during which it cannot be moved.
_PAUSES_SECONDS = (0.05, 0.1, 0.25, 0.5, 1.0)


def move_into_place(partial: Path, final: Path) -> None:
    """Replace `final` by `partial`, so that even a power cut leaves one of them whole.

    If `final` stays locked, the new file is kept under another name, and the error gives it.
    """
    _flush(partial)
    for pause in (0, *_PAUSES_SECONDS):
        time.sleep(pause)
        with suppress(PermissionError):
            partial.replace(final)
            return
    names = (final.with_stem(f"{final.stem} ({copy})") for copy in itertools.count(2))
    kept = partial.rename(next(name for name in names if not name.exists()))
    raise InputError(
        f"{str(final)!r} cannot be replaced: it is open in another program, or read-only. The new file was kept as "
        f"{kept.name!r} beside it. Close the old one and try again, or use the new one."
    )


def require_replaceable(file: Path) -> None:
    """Refuse now, and not after a long job, a file that Windows will not let us replace."""
    if sys.platform == "win32" and file.is_file():
        try:
            file.open("r+b").close()
        except PermissionError:
            raise InputError(
                f"{str(file)!r} cannot be written: another program, such as Excel, has it open, or it is read-only. "
                "Close it there and try again, or give another path."
            ) from None


def _flush(file: Path) -> None:
    # Windows flushes only a file that is open for writing, and some network file systems flush none.
    with suppress(OSError), file.open("r+b") as opened:
        os.fsync(opened.fileno())
        if sys.platform == "darwin":
            import fcntl

            # On macOS, fsync stops at the drive's cache.
            fcntl.fcntl(opened, fcntl.F_FULLFSYNC)
