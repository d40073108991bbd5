"""What every R model shares, wherever it runs: the request for a batch of runs, and the reading of R's reply.

A request has the parameters' values, and an id and a seed for each run. R makes as many runs as fit in a tenth of a
second, and at least one. It replies with `groups` of runs whose outputs have one layout, and with `failures`.
r_code/runs.R is the other side.
"""

import math
import re
from collections.abc import Generator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bayescal.numerics.arrays import Array
from bayescal.problem.outputs import NamedArray
from bayescal.problem.outside import AlikeRuns, BatchingSimulator, Needs, RunFailed, RunRequest, SetupError
from bayescal.simulators.r_values import encode, encode_array

R_CODE = Path(__file__).with_name("r_code")

# The calls by which R hands an error to us.
_HANDLERS = (".handleSimpleError(", "h(simpleError(", "(function")
# About a screenful.
_MOST_CALLS = 20


class RSimulator(BatchingSimulator):
    """An R function. A subclass says how a request reaches R."""

    _name: str
    _reports_generator = True

    def _ask(self, request: Mapping[str, bytes]) -> dict[str, Any]:
        """R's reply, with what it `printed` if that is known. Raises RunFailed if R dies first."""
        raise NotImplementedError

    def _most_runs(self) -> int | None:
        """A limit on the runs in the next request."""
        return None

    def _run_many(self, runs: RunRequest, needs: Needs) -> Generator[list[AlikeRuns], None, None]:
        waiting = np.ones(1 if runs.vectorized else len(runs.x), dtype=bool)
        shared = _shared_fields(runs, needs)
        while len(ids := np.flatnonzero(waiting)[: self._most_runs()]):
            try:
                reply = self._ask({**shared, **_own_fields(runs, ids)})
            except RunFailed as crash:
                part = [AlikeRuns(ids.tolist(), failure=crash)]
            else:
                part = self._read(reply, needs, runs.vectorized)
            for alike in part:
                waiting[alike.positions] = False
            yield part

    def _read(self, reply: dict[str, Any], needs: Needs, vectorized: bool) -> list[AlikeRuns]:
        if problem := reply.get("misuse") or reply.get("error"):
            raise SetupError(problem[0])
        part = [_failed(failure, reply.get("printed", "")) for failure in reply.get("failures") or ()]
        for group in reply["groups"]:
            if group["names"] is None and needs.outputs is not None:
                raise SetupError(self._unnamed_outputs(list(needs.outputs)))
            ids = group["ids"].astype(int).tolist()
            numbers = np.asarray(group["numbers"]).reshape(len(ids), len(group["numbers"]) // len(ids))
            state = None if math.isnan(group["state"][0]) else float(group["state"][0])
            part.append(AlikeRuns(ids, numbers, partial(_as_returned, group, vectorized), None, state))
        return sorted(part, key=lambda alike: alike.positions[0])

    def _unnamed_outputs(self, wanted: Sequence[str]) -> str:
        names = [name if re.fullmatch(r"[A-Za-z][\w.]*", name) else f"`{name}`" for name in wanted]
        run = f"{self._name}(params)"
        entries = ", ".join(f"{name} = out[[{at}]]" for at, name in enumerate(names, 1))
        body = f"list({names[0]} = {run})" if len(names) == 1 else f"{{ out <- {run}; list({entries}) }}"
        return (
            f"The R function {self._name!r} returned a value without names. Return an output for each target (in R, a "
            f"named list), or calibrate a wrapper: wrapped <- function(params) {body}\n"
            "If the value is a log-likelihood, give no targets; in a study, write log_likelihood = true "
            "under [simulator]."
        )

    def _verdicts(self, columns: Mapping[str, Array], vectorized: bool) -> Array:
        """Its answers as a constraint, for all these sets. TRUE and FALSE become bools, and all else stays as it is."""
        runs = RunRequest(tuple(columns), np.column_stack(list(columns.values())), None, None, vectorized)
        answers: list[Any] = [None] * (1 if vectorized else len(runs.x))
        for alike in (alike for part in self._run_many(runs, Needs()) for alike in part):
            if alike.failure:
                raise alike.failure
            for position, row in zip(alike.positions, alike.numbers.tolist(), strict=True):
                answers[position] = row if vectorized or len(row) > 1 else row[0] if row else "no number"
        verdicts = np.array(answers[0] if vectorized else answers)
        verdicts = verdicts[0] if vectorized and len(verdicts) == 1 else verdicts
        return verdicts.astype(bool) if np.isin(verdicts, (0, 1)).all() else verdicts


def _shared_fields(runs: RunRequest, needs: Needs) -> dict[str, bytes]:
    fields = {
        "names": list(runs.names),
        "vectorized": runs.vectorized,
        "wanted": None if needs.outputs is None else list(needs.outputs),
        "sizes": np.array([np.nan if size is None else size for size in (needs.outputs or {}).values()]),
        "spare": list(needs.spare or ()) or None,
        "strict": needs.spare is not None,
    }
    return {name: encode(value) for name, value in fields.items()}


def _own_fields(runs: RunRequest, ids: Array) -> dict[str, bytes]:
    fields = {"ids": encode(ids)}
    for name, values in (("seeds", runs.seeds), ("n", runs.n)):
        fields[name] = encode(None if values is None else np.asarray(values)[ids])
    if runs.vectorized:
        fields["columns"] = encode(dict(zip(runs.names, runs.x.T, strict=True)))
    else:
        fields["x"] = encode_array(runs.x[ids].T, {"dimnames": [list(runs.names), None]})
    return fields


def _failed(failure: dict[str, Any], printed: str) -> AlikeRuns:
    (message,), (kind,) = failure["message"], failure["kind"]
    own = [f"  {call}" for call in failure.get("calls") or () if not call.startswith(_HANDLERS)]
    detail = ["R's calls, the innermost last:", *own[-_MOST_CALLS:]] if own else []
    if kind == "timeout":
        message = "no answer within the timeout"
    return AlikeRuns([int(failure["id"][0])], failure=RunFailed(kind, message, "\n".join([*detail, printed])))


def _as_returned(group: dict[str, Any], vectorized: bool, numbers: Array) -> Any:
    """One run's outputs, in its group's layout. R has no scalars, so for one set a lone number stands for one."""
    entries, start = [], 0
    for entry in group["entries"]:
        if not isinstance(entry, NamedArray):
            entries.append(entry[0])
            continue
        array = numbers[start : start + entry.size].reshape(entry.shape, order="F").view(NamedArray)
        array.names, array.dims, start = entry.names, entry.dims, start + entry.size
        entries.append(array.item() if array.size == 1 and not vectorized else array)
    if group["names"] is None:
        return entries[0]
    return dict.fromkeys(group["names"]) | dict(zip(group["kept"] or (), entries, strict=True))
