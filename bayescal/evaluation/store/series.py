"""Finding the stored runs that suit the present problem.

A series is a group of stored runs with the same parameter names, fixed values and form of outputs.
Failed runs have no outputs, so they form a series of their own.
"""

import hashlib
import json
import math
import zlib
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from bayescal.evaluation.store.database import COLUMNS, Database, StoredRun
from bayescal.numerics.arrays import Array
from bayescal.problem.model import Failure, Model, Outcome
from bayescal.problem.outputs import is_read_cell_by_cell, label_axes
from bayescal.targets.alignment import numbered_order
from bayescal.targets.base import Target

WORKED, FAILED, TIMED_OUT = range(3)
_ENTRY = np.dtype([("id", "i8"), ("key", "i8"), ("series", "i4"), ("state", "i1")])
# Older versions of SQLite allow at most 999 values in a statement.
_IDS_IN_A_QUERY = 500

Description = dict[str, Any]


class Index:
    """An in-memory lookup, by key, of the runs that the given series held when it was made."""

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

    def find(self, keys: Sequence[int]) -> list[StoredRun | None]:
        """For each key, the latest run that has it."""
        wanted = np.array(keys, dtype=np.int64)
        at = np.searchsorted(self._keys, wanted, side="right") - 1
        ids = np.where(self._keys[at] == wanted, self._entries["id"][at], -1).tolist()
        rows = self.rows([number for number in ids if number >= 0])
        return [rows.get(number) for number in ids]

    def rows(self, ids: Sequence[int]) -> dict[int, StoredRun]:
        """By id, leaving out those that are damaged or that another calibration has since removed."""
        found = {}
        for start in range(0, len(ids), _IDS_IN_A_QUERY):
            for number, *values in self._select(ids[start : start + _IDS_IN_A_QUERY]):
                row = StoredRun(*values)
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


class Series:
    """Turns one series' stored rows into outcomes, with the outputs that the model now needs."""

    def __init__(self, number: int, description: Description, source: str, model: Model) -> None:
        self.number, self.description, self.source = number, description, source
        self.holds_outputs = bool(description["outputs"])
        # Version 0.1 took some labelled outputs by position, and did not write "aligned".
        self.may_be_misread = any("aligned" not in description["outputs"].get(name, {}) for name in model.targets)
        self._set_bytes = 8 * model.space.size
        spans, start = {}, 0
        for name, output in description["outputs"].items():
            spans[name] = start, start + math.prod(output["shape"]), tuple(output["shape"])
            start = spans[name][1]
        # The shapes of the validation targets' outputs that it does not hold. Its runs still serve the fit.
        self.lacking = {
            name: target.observed.shape
            for name, target in model.validation.items()
            if self.holds_outputs and not _serves_validation(description["outputs"].get(name), target)
        }
        held = [name for name in (*model.targets, *model.extras, *model.validation) if name not in self.lacking]
        self._spans = [(name, *spans[name]) for name in held if name in spans]
        labels = {name: description["outputs"].get(name, {}).get("labels") for name in model.extras}
        self._labels = {name: given for name, given in labels.items() if given is not None} or None

    def outcome(self, row: StoredRun) -> Outcome:
        if not self.holds_outputs:
            kind: Any = row.failure
            return Outcome({}, Failure(kind, row.message or ""))
        sets, numbers = len(row.parameters) // self._set_bytes, np.frombuffer(row.outputs, "<f8")
        outputs = {
            name: numbers[sets * start : sets * end].reshape(sets, *shape) for name, start, end, shape in self._spans
        }
        outputs.update({name: np.full((sets, *shape), np.nan) for name, shape in self.lacking.items()})
        return Outcome(outputs, None, self._labels)


def usable_series(database: Database, model: Model) -> list[Series]:
    """The series that hold all that the model now wants, or only failures, for the same free and fixed parameters."""
    found = []
    query = "SELECT id, description, checksum, source FROM series"
    for number, text, checksum, source in database.read(lambda sql: sql.execute(query).fetchall()):
        if not isinstance(text, str) or zlib.crc32(text.encode()) != checksum:
            raise database.damaged(f"the description of series {number} does not match its checksum")
        description = json.loads(text)
        stored = description["outputs"]
        if description["parameters"] == _parameters(model) and (not stored or _covers(stored, model)):
            found.append(Series(number, description, source, model))
    return found


def add_series(database: Database, description: Description, source: str) -> int:
    text = json.dumps(description)
    statement = "INSERT INTO series (description, checksum, source) VALUES (?, ?, ?)"
    return database.write(lambda sql: sql.execute(statement, (text, zlib.crc32(text.encode()), source)).lastrowid or 0)


def describe(model: Model, outcome: Outcome) -> Description:
    outputs, targets = {}, {**model.targets, **model.validation}
    for name, values in outcome.outputs.items():
        form = (
            {**_cell_selection(targets[name]), "aligned": True}
            if name in targets
            else {"labels": (outcome.labels or {}).get(name)}
        )
        outputs[name] = {"shape": list(values.shape[1:]), **form}
    return {"parameters": _parameters(model), "outputs": outputs}


def _parameters(model: Model) -> dict[str, Any]:
    space = model.space
    # A stored run lacks the share that is left over, so it means something else where another share is.
    shares = {"remainders": space.remainders} if space.remainders else {}
    # So does a fraction, once the prior is discrete.
    whole = {"whole": list(space.whole)} if space.whole else {}
    names = list(space.all_names)
    return {"names": names, "fixed": dict(space.fixed), "vectorized": model.vectorized, **shares, **whole}


def _cell_selection(target: Target) -> dict[str, Any]:
    """Describes which cells a target takes from an output. Its observed values play no part."""
    if not is_read_cell_by_cell(target):
        own_key = getattr(target, "_output_key", None)
        return {"reading": _digest(own_key() if own_key else (type(target).__name__, target.observed.tolist()))}
    axes = [None if axis is None else (list(axis.names), axis.tolist()) for axis in target._axes]
    if not any(axes):
        return {"reading": "position"}
    # The label of a missing cell need not be in the output, so what is stored for it may mean nothing.
    return {"reading": _digest(axes), "skipped": np.flatnonzero(~target._present).tolist()}


def _covers(stored: dict[str, Any], model: Model) -> bool:
    return all("labels" in stored.get(name, {}) for name in model.extras) and all(
        name in stored and _serves(stored[name], target) for name, target in model.targets.items()
    )


def _serves(output: dict[str, Any], target: Target) -> bool:
    """Whether a stored output holds every cell that the target needs."""
    wanted = _cell_selection(target)
    if output["shape"] != list(target.observed.shape):
        return False
    if "reading" not in output:
        # It was an extra output, kept as it was returned.
        plain = output["labels"] is None and target.observed.ndim < 2 and is_read_cell_by_cell(target)
        return plain or (wanted["reading"] == "position" and not _reorders(output["labels"], target))
    if "aligned" not in output and output["reading"] == "position":
        # Version 0.1 saw no labels on some observations. Repeated runs will show whether it read them in order.
        return is_read_cell_by_cell(target)
    return output["reading"] == wanted["reading"] and set(output.get("skipped", ())) <= set(wanted.get("skipped", ()))


def _serves_validation(output: dict[str, Any] | None, target: Target) -> bool:
    """What version 0.1 stored for a target may be in the wrong order, and is not trusted here."""
    return output is not None and ("aligned" in output or "labels" in output) and _serves(output, target)


def _reorders(labels: list[Any] | None, target: Target) -> bool:
    """Whether an extra output's labels are positions out of order, which a target would put in order."""
    orders = map(numbered_order, label_axes(labels, target.observed.shape) if labels else ())
    return any(order is not None and (np.diff(order) < 0).any() for order in orders)


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:32]
