"""Commits runs a few times a second: often enough to lose next to nothing, seldom enough to cost next to nothing."""

import math
import sqlite3
import threading
import time

from bayescal.evaluation.store.database import Database, StoreError
from bayescal.evaluation.store.rows import COLUMNS, Row

_COMMIT_SECONDS, _TICK_SECONDS = 0.25, 0.1
_INSERT = f"INSERT INTO runs ({COLUMNS}) VALUES ({', '.join('?' * len(Row._fields))})"


class Writer:
    """A thread of its own waits for the disk, so that runs need not.

    A simulator that holds the interpreter's lock starves that thread. Once it falls behind, the caller commits.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self._waiting: list[Row] = []
        self._written: list[tuple[int, int]] = []
        self._committed_at = self._ticked_at = -math.inf
        self._fell_behind = False
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._timer: threading.Thread | None = None

    def add(self, row: Row) -> None:
        self._waiting.append(row)
        now = time.monotonic()
        if now - self._committed_at >= _COMMIT_SECONDS and self._is_behind(now):
            self._commit()
        if self._timer is None:
            self._ticked_at = time.monotonic()
            self._timer = threading.Thread(target=self._commit_now_and_then, daemon=True)
            self._timer.start()

    def withdraw(self) -> None:
        """Remove all that this writer added."""
        with self._lock:
            self._waiting.clear()
            self._database.write(
                lambda sql: sql.executemany("DELETE FROM runs WHERE id BETWEEN ? AND ?", self._written)
            )

    def close(self) -> None:
        self._closed.set()
        self._commit()

    def _commit(self) -> None:
        def insert(sql: sqlite3.Connection) -> int:
            sql.executemany(_INSERT, rows)
            return sql.execute("SELECT last_insert_rowid()").fetchone()[0]

        with self._lock:
            if rows := self._waiting[:]:
                last = self._database.write(insert)
                del self._waiting[: len(rows)]
                self._written.append((last - len(rows) + 1, last))
                self._committed_at = time.monotonic()

    def _is_behind(self, now: float) -> bool:
        return self._fell_behind or now - self._ticked_at > 2 * _COMMIT_SECONDS

    def _commit_now_and_then(self) -> None:
        while not self._closed.wait(_TICK_SECONDS):
            now = time.monotonic()
            self._fell_behind, self._ticked_at = self._is_behind(now), now
            if now - self._committed_at >= _COMMIT_SECONDS:
                try:
                    self._commit()
                except StoreError:
                    # The caller then meets the same error.
                    self._fell_behind = True
