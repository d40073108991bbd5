"""Commits runs a few times a second: often enough to lose next to nothing, seldom enough to cost next to nothing."""

import sqlite3
import threading
import time
from contextlib import suppress

from bayescal.evaluation.store.database import Database, StoreError
from bayescal.evaluation.store.rows import COLUMNS, Row

_COMMIT_SECONDS = 0.25
_INSERT = f"INSERT INTO runs ({COLUMNS}) VALUES ({', '.join('?' * len(Row._fields))})"


class Writer:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._waiting: list[Row] = []
        self._written: list[tuple[int, int]] = []
        self._committed_at = 0.0
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._timer: threading.Thread | None = None

    def add(self, row: Row) -> None:
        self._waiting.append(row)
        # A simulator that holds the interpreter's lock would starve the timer, so this does not rely on it.
        if time.monotonic() - self._committed_at >= _COMMIT_SECONDS:
            self._commit()
        elif self._timer is None:
            self._timer = threading.Thread(target=self._commit_when_overdue, daemon=True)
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

    def _commit_when_overdue(self) -> None:
        """For runs that finished just before a long one began."""
        while not self._closed.wait(_COMMIT_SECONDS / 2):
            if time.monotonic() - self._committed_at >= 1.5 * _COMMIT_SECONDS:
                # The caller meets the same error at its next commit.
                with suppress(StoreError):
                    self._commit()
