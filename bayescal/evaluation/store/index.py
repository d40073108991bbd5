"""Finds stored runs. The index lives in memory, so that the file is only ever appended to."""

from collections.abc import Collection, Sequence

import numpy as np

from bayescal.arrays import Array
from bayescal.evaluation.store.database import Database
from bayescal.evaluation.store.rows import COLUMNS, Row

WORKED, FAILED, TIMED_OUT = range(3)
_ENTRY = np.dtype([("id", "i8"), ("key", "i8"), ("series", "i4"), ("state", "i1")])
_IDS_IN_A_QUERY = 500


class Index:
    """The runs that the given series held when it was made."""

    def __init__(self, database: Database, series: Collection[int]) -> None:
        self.damaged: set[int] = set()
        self._database = database
        query = (
            f"SELECT id, key, series, CASE WHEN failure IS NULL THEN {WORKED} WHEN failure = 'timeout' "
            f"THEN {TIMED_OUT} ELSE {FAILED} END FROM runs "
            f"WHERE series IN ({', '.join('?' * len(series))}) AND typeof(key) = 'integer'"
        )
        entries = database.read(lambda sql: np.fromiter(sql.execute(query, list(series)), _ENTRY))
        self._keep(entries[np.lexsort((entries["id"], entries["key"]))])

    def __len__(self) -> int:
        return len(self._entries)

    def ids(self, series: int, state: int) -> Array:
        """In the order that they were stored."""
        return np.sort(self._entries["id"][(self._entries["series"] == series) & (self._entries["state"] == state)])

    def find(self, keys: Sequence[int]) -> list[Row | None]:
        """For each key, the latest run that has it."""
        wanted = np.array(keys, dtype=np.int64)
        at = np.searchsorted(self._keys, wanted, side="right") - 1
        ids = np.where(self._keys[at] == wanted, self._entries["id"][at], -1).tolist()
        rows = self.rows([number for number in ids if number >= 0])
        return [rows.get(number) for number in ids]

    def rows(self, ids: Sequence[int]) -> dict[int, Row]:
        """By id, leaving out those that are damaged or that another calibration has since removed."""
        found = {}
        for start in range(0, len(ids), _IDS_IN_A_QUERY):
            for number, *values in self._select(ids[start : start + _IDS_IN_A_QUERY]):
                row = Row(*values)
                if row.is_intact():
                    found[number] = row
                else:
                    self.damaged.add(number)
        return found

    def remove(self, ids: Array) -> None:
        if len(ids):
            self._database.write(lambda sql: sql.executemany("DELETE FROM runs WHERE id = ?", zip(ids.tolist())))
            self._keep(self._entries[~np.isin(self._entries["id"], ids)])

    def _select(self, ids: Sequence[int]) -> list[tuple]:
        query = f"SELECT id, {COLUMNS} FROM runs WHERE id IN ({', '.join('?' * len(ids))})"
        return self._database.read(lambda sql: sql.execute(query, ids).fetchall())

    def _keep(self, entries: Array) -> None:
        # Searching a field in place would copy it on every call.
        self._entries, self._keys = entries, np.ascontiguousarray(entries["key"])
