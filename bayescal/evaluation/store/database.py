"""The SQLite file, its rows and their writing. docs/reference/store.md describes its format."""

import errno
import hashlib
import math
import sqlite3
import struct
import sys
import tempfile
import threading
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from bayescal.checks import read_path
from bayescal.errors import InputError
from bayescal.numerics.arrays import Array
from bayescal.problem.model import Call

_FORMAT_VERSION = 1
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
_LOCK_SECONDS = 0.2
# Far longer than another calibration's commit takes, so a lock that outlasts it is some other program's.
_MAX_LOCK_SECONDS = 120
# Runs are committed together at this interval: a kill loses little, and quick runs do not each wait for the disk.
_COMMIT_SECONDS = 0.25
# The writer's thread wakes more often than that, so that no commit is very late.
_TICK_SECONDS = 0.1

T = TypeVar("T")

_SEED_AND_N = struct.Struct("<qq")
_CHECKED = struct.Struct("<qqqd")


class StoreError(InputError):
    """The store cannot be read or written."""


class Database:
    """An open store, whose SQLite errors become StoreErrors.

    It uses SQLite's rollback journal, since a write-ahead log would not work on a network file system.
    """

    def __init__(self, path: Any) -> None:
        self.path = read_path("store", path).absolute()
        self._lock = threading.RLock()
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._lock_folder = None if _has_locks(self.path.parent) else Path(f"{self.path}.lock")
            name = f"{self.path.as_uri()}?vfs=unix-dotfile" if self._lock_folder else self.path
            self._connection = sqlite3.connect(
                name, timeout=_LOCK_SECONDS, isolation_level=None, check_same_thread=False, uri=bool(self._lock_folder)
            )
            # On macOS a plain fsync stops at the drive's cache, so a power cut could damage the store.
            self._connection.execute("PRAGMA fullfsync = ON")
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
        deadline = time.monotonic() + _MAX_LOCK_SECONDS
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
        if code == sqlite3.SQLITE_BUSY and self._lock_folder:
            return StoreError(
                f"{self} is locked. If no other calibration is using it, one was killed while it wrote: remove the "
                f"empty folder {str(self._lock_folder)!r}, and call again to resume."
            )
        if getattr(error, "sqlite_errorname", "").endswith("LOCK"):
            return StoreError(f"{self} is on a file system that cannot lock it ({error}). Give a file on a local disk.")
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
        if version != _FORMAT_VERSION:
            raise StoreError(
                f"{self} has format {version}, and this bayescal reads format {_FORMAT_VERSION}. "
                "Upgrade bayescal, or give a new file."
            )
        return False

    def _create(self, sql: sqlite3.Connection) -> None:
        # Another calibration may have got here first.
        if self._is_new(sql):
            sql.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            sql.execute(f"PRAGMA user_version = {_FORMAT_VERSION}")
            for table in _TABLES:
                sql.execute(table)


def _has_locks(folder: Path) -> bool:
    """False on Lustre without `flock` and on NFS without its lock service, where SQLite must lock by other means."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        # Not the store itself: closing any descriptor of a file drops all of the process's locks on it.
        with tempfile.TemporaryFile(dir=folder) as file:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)
    return True


class StoredRun(NamedTuple):
    """One row of the `runs` table: a call of the simulator and its outcome."""

    series: int
    key: int
    failure: str | None
    seed: int
    n: int | None
    timeout: float | None
    message: str | None
    checksum: int
    parameters: bytes
    outputs: bytes

    @classmethod
    def of(
        cls,
        series: int,
        call: Call,
        outputs: bytes = b"",
        failure: str | None = None,
        message: str | None = None,
        timeout: float | None = None,
    ) -> "StoredRun":
        parameters = number_bytes(call.x)
        checksum = _checksum(series, failure, call.seed, call.n, timeout, message, parameters, outputs)
        return cls(series, key_of(call), failure, call.seed, call.n, timeout, message, checksum, parameters, outputs)

    def is_intact(self) -> bool:
        """SQLite checks its own structure, but would hand back changed numbers without a word."""
        try:
            return self.checksum == _checksum(self.series, *self[2:7], self.parameters, self.outputs)
        except (TypeError, struct.error):
            return False

    def is_of(self, call: Call) -> bool:
        return (self.seed, self.n, self.parameters) == (call.seed, call.n, number_bytes(call.x))

    def call(self, parameters: int) -> Call:
        return Call(np.frombuffer(self.parameters, "<f8").reshape(-1, parameters).astype(float), self.seed, self.n)


COLUMNS = ", ".join(StoredRun._fields)


def number_bytes(values: Array) -> bytes:
    return values.astype("<f8", copy=False).tobytes()


def key_of(call: Call) -> int:
    """A 64-bit hash of a call's seed, `n` and parameters, by which its stored run is looked up."""
    digest = hashlib.blake2b(_SEED_AND_N.pack(call.seed, call.n or 0) + number_bytes(call.x), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def _checksum(
    series: int, failure: Any, seed: int, n: int | None, timeout: float | None, message: Any, *numbers: bytes
) -> int:
    checksum = zlib.crc32(
        _CHECKED.pack(series, seed, n or 0, timeout or 0) + f"{failure or ''}{message or ''}".encode()
    )
    for part in numbers:
        checksum = zlib.crc32(part, checksum)
    return checksum


_INSERT = f"INSERT INTO runs ({COLUMNS}) VALUES ({', '.join('?' * len(StoredRun._fields))})"


class Writer:
    """Commits runs from a background thread, so that the simulator need not wait for the disk.

    A simulator that holds Python's global lock keeps that thread from running. In that case `add` commits.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self._waiting: list[StoredRun] = []
        self._written: list[tuple[int, int]] = []
        self._committed_at = self._ticked_at = -math.inf
        self._fell_behind = False
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._timer: threading.Thread | None = None

    def add(self, row: StoredRun) -> None:
        self._waiting.append(row)
        now = time.monotonic()
        if now - self._committed_at >= _COMMIT_SECONDS and self._is_behind(now):
            self._commit()
        if self._timer is None:
            self._ticked_at = time.monotonic()
            self._timer = threading.Thread(target=self._commit_periodically, daemon=True)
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

    def _commit_periodically(self) -> None:
        while not self._closed.wait(_TICK_SECONDS):
            now = time.monotonic()
            self._fell_behind, self._ticked_at = self._is_behind(now), now
            if now - self._committed_at >= _COMMIT_SECONDS:
                try:
                    self._commit()
                except StoreError:
                    # The caller then meets the same error.
                    self._fell_behind = True
