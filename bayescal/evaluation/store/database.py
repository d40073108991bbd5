"""The SQLite file. docs/long-runs.md describes its format."""

import sqlite3
import threading
import time
from collections.abc import Callable
from typing import Any, Self, TypeVar

from bayescal.errors import InputError
from bayescal.evaluation.paths import read_path

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"bcal")
_TABLES = (
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value NOT NULL)",
    """CREATE TABLE series (
        id INTEGER PRIMARY KEY, description TEXT NOT NULL, checksum INTEGER NOT NULL, source TEXT NOT NULL
    )""",
    """CREATE TABLE runs (
        id INTEGER PRIMARY KEY AUTOINCREMENT, series INTEGER NOT NULL, key INTEGER NOT NULL, failure TEXT,
        seed INTEGER NOT NULL, n INTEGER, timeout REAL, message TEXT, checksum INTEGER NOT NULL,
        parameters BLOB NOT NULL, outputs BLOB NOT NULL
    )""",
)
# SQLite's own wait for a lock cannot be interrupted, so it is short and repeated.
_LOCK_SECONDS, _PATIENCE_SECONDS = 0.2, 120

T = TypeVar("T")


class StoreError(InputError):
    """The store cannot be read or written."""


class Database:
    """It keeps SQLite's rollback journal: a write-ahead log would not work on a cluster's network file system."""

    def __init__(self, path: Any) -> None:
        self.path = read_path("store", path).absolute()
        self._lock = threading.RLock()
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._connection = sqlite3.connect(
                self.path, timeout=_LOCK_SECONDS, isolation_level=None, check_same_thread=False
            )
        except (OSError, sqlite3.Error) as error:
            raise StoreError(
                f"{self} cannot be opened ({error}). Give a file in a folder that you can write."
            ) from None
        try:
            if self.read(self._is_new):
                self.write(self._create)
        except BaseException:
            self._connection.close()
            raise

    def __str__(self) -> str:
        return f"The store {str(self.path)!r}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._connection.close()

    def read(self, action: Callable[[sqlite3.Connection], T]) -> T:
        return self._transaction("BEGIN", action)

    def write(self, action: Callable[[sqlite3.Connection], T]) -> T:
        """All of `action` reaches the disk, or none of it."""
        return self._transaction("BEGIN IMMEDIATE", action)

    def first_seed(self, proposed: int) -> int:
        """The seed of the first calibration that used this store, which is `proposed` if there has been none."""
        query = "SELECT value FROM settings WHERE name = 'seed'"
        if not self.read(lambda sql: sql.execute(query).fetchone()):
            self.write(lambda sql: sql.execute("INSERT OR IGNORE INTO settings VALUES ('seed', ?)", (proposed,)))
        (seed,) = self.read(lambda sql: sql.execute(query).fetchone())
        if not isinstance(seed, int) or seed < 0:
            raise self.damaged(f"its seed is {seed!r}")
        return seed

    def damaged(self, how: object) -> StoreError:
        return StoreError(
            f"{self} is damaged ({how}), and was left as it is. Restore a copy of it, or give a new file."
        )

    def _transaction(self, begin: str, action: Callable[[sqlite3.Connection], T]) -> T:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            try:
                with self._lock, self._connection as connection:
                    connection.execute(begin)
                    return action(connection)
            except (sqlite3.Error, UnicodeDecodeError) as error:
                code = getattr(error, "sqlite_errorcode", 0) & 0xFF
                if code != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise self._explain(error, code) from None
                time.sleep(0.01)

    def _explain(self, error: Exception, code: int) -> StoreError:
        if code == sqlite3.SQLITE_NOTADB:
            return self._foreign()
        if code == sqlite3.SQLITE_BUSY:
            return StoreError(f"{self} is locked by another program. Close that, and call again to resume.")
        if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN):
            return StoreError(
                f"{self} cannot be written ({error}). It keeps the runs that it had. "
                "Make room on its disk, or make it writable, and call again to resume."
            )
        return self.damaged(error)

    def _foreign(self) -> StoreError:
        return StoreError(f"{str(self.path)!r} is not a bayescal store, and was left as it is. Give store= a new file.")

    def _is_new(self, sql: sqlite3.Connection) -> bool:
        (owner,), (version,) = (sql.execute(f"PRAGMA {name}").fetchone() for name in ("application_id", "user_version"))
        if owner == version == 0 and not sql.execute("SELECT 1 FROM sqlite_master").fetchone():
            # SQLite takes a file of one byte for an empty database.
            if self.path.stat().st_size == 1:
                raise self._foreign()
            return True
        if owner != _APPLICATION_ID:
            raise self._foreign()
        if version != FORMAT_VERSION:
            raise StoreError(
                f"{self} has format {version}, and this bayescal reads format {FORMAT_VERSION}. "
                "Upgrade bayescal, or give a new file."
            )
        return False

    def _create(self, sql: sqlite3.Connection) -> None:
        # Another calibration may have got here first.
        if self._is_new(sql):
            sql.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            sql.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            for table in _TABLES:
                sql.execute(table)
