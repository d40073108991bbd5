"""The settings of a whole process, which the user's code and ours must not impose on each other."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from bayescal.errors import CalibrationWarning

_NUMPY_DEFAULTS: dict[str, Any] = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}


class ErrorSettings(NamedTuple):
    """What `np.seterr` and the warning filters say. None leaves the filters as they are."""

    numpy: dict[str, Any]
    filters: Any = None

    def for_workers(self) -> "ErrorSettings":
        """With only what decides whether a run fails, since a filter's category may take long to import."""
        numpy = {kind: "warn" if action in ("call", "log") else action for kind, action in self.numpy.items()}
        strict = [at for at, entry in enumerate(self.filters or ()) if _is_blanket_error(entry)]
        return ErrorSettings(numpy, self.filters[: strict[-1] + 1] if strict else None)


_users_settings: ContextVar[ErrorSettings | None] = ContextVar("users_settings", default=None)


@contextmanager
def default_error_settings() -> Iterator[ErrorSettings]:
    """Run our own code, whose weights underflow by design, with NumPy's defaults and no warning as an error.

    It yields the user's settings, for the simulator. It also serves as a decorator.
    """
    filters = warnings.filters
    users = _users_settings.get() or ErrorSettings(dict(np.geterr()), filters)
    token = _users_settings.set(users)
    lenient: list[Any] = []
    for entry in filters:
        if not _is_blanket_error(entry):
            lenient.append(entry)
        elif issubclass(CalibrationWarning, entry[2]):
            # A user who makes errors of our own warnings means it.
            lenient += [(*entry[:2], CalibrationWarning, *entry[3:]), ("default", *entry[1:])]
        else:
            lenient.append(("default", *entry[1:]))
    warnings.filters = lenient
    try:
        with np.errstate(**_NUMPY_DEFAULTS):
            yield users
    finally:
        warnings.filters = filters
        _users_settings.reset(token)


def _is_blanket_error(entry: Any) -> bool:
    action, _, category, module, _ = entry
    return bool(action == "error" and module is None and category is not CalibrationWarning)


def call_contained(function: Callable[[], Any], settings: ErrorSettings, own_process: bool) -> Any:
    """Call the user's code under their settings, and undo a change of folder or of streams that it leaves behind.

    Threads share all but NumPy's settings, so they must pass `own_process=False`.
    """
    with np.errstate(**settings.numpy):
        if not own_process:
            return function()
        folder, streams, filters = current_folder(), (sys.stdout, sys.stderr), warnings.filters
        warnings.filters = filters if settings.filters is None else settings.filters
        try:
            return function()
        finally:
            warnings.filters = filters
            sys.stdout, sys.stderr = streams
            return_to(folder)


def current_folder() -> str | None:
    """None if it has been deleted."""
    try:
        return os.getcwd()  # noqa: PTH109
    except OSError:
        return None


def return_to(folder: str | None) -> None:
    if folder is not None and current_folder() != folder:
        with suppress(OSError):
            os.chdir(folder)
