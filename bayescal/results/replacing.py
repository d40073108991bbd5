"""Writing a file so that a failure leaves the old one whole."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from bayescal.errors import InputError


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` if the block ends without an error."""
    if not isinstance(path, str | PathLike):
        raise InputError(f"path is {repr(path)[:80]}. Give the name of a file to write.")
    final = Path(path)
    if final.is_dir():
        raise InputError(f"{str(final)!r} is a folder. Give the name of a file to write.")
    try:
        final.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".bayescal-", dir=final.parent) as folder:
            partial = Path(folder) / final.name
            yield partial
            partial.replace(final)
    except OSError as error:
        raise InputError(f"{str(final)!r} cannot be written ({error.strerror or error}). Give another path.") from None
