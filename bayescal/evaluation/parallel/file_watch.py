"""Notices whether a run writes a file or starts a program, since only such runs can disturb each other."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_OUTSIDE_EVENTS = frozenset({"subprocess.Popen", "os.system", "os.posix_spawn", "os.spawn", "sqlite3.connect"})
_watched: dict[int, list[bool]] = {}


@contextmanager
def watching_files() -> Iterator[list[bool]]:
    """Yields a list that is empty until this thread uses files."""
    _listen()
    thread = threading.get_ident()
    _watched[thread] = []
    try:
        yield _watched[thread]
    finally:
        del _watched[thread]


@cache
def _listen() -> None:
    sys.addaudithook(_hear)


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    if event in _OUTSIDE_EVENTS or (event == "open" and arguments[2] & os.O_TRUNC):
        _watched.get(threading.get_ident(), [])[:] = [True]
