"""The runner that answers from the store, once it has checked that the simulator is unchanged."""

import hashlib
import inspect
import math
from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bayescal.errors import Notice
from bayescal.evaluation.parallel.file_races import FileRaceError
from bayescal.evaluation.progress import Progress
from bayescal.evaluation.runner import SEEDING_ADVICE, Runner, difference, parameter_text, repeat
from bayescal.evaluation.store.database import Database, StoredRun, Writer, key_of, number_bytes
from bayescal.evaluation.store.series import (
    FAILED,
    TIMED_OUT,
    WORKED,
    Index,
    Series,
    add_series,
    describe,
    usable_series,
)
from bayescal.numerics.arrays import Array
from bayescal.problem.model import Call, Model, Outcome
from bayescal.problem.outputs import REORDERABLE
from bayescal.problem.outside import OutsideSimulator, SetupError

# An edit may change only part of the parameter space, so more stored runs are repeated than the usual one.
_REPEATS_AFTER_AN_EDIT = {WORKED: 6, FAILED: 2}
# The run to repeat is the best of this many latest ones: some choice, with little to read.
_RECENT = 32


class Replay:
    """A runner that returns the stored run with the same parameters, seed and `n`, or else makes and stores it.

    It reads and extends only series that it has checked or begun, so calibrations may share a store.
    """

    def __init__(
        self,
        database: Database,
        runner: Runner,
        model: Model,
        timeout: float | None,
        notices: list[Notice],
        progress: Progress,
    ) -> None:
        self._progress = progress
        self._database, self._runner, self._model, self._notices = database, runner, model, notices
        self._timeout, self._source = timeout or math.inf, _fingerprint(model.simulator)
        usable = usable_series(database, model)
        self._index = Index(database, [series.number for series in usable])
        check = SimulatorChangeCheck(database, self._index, model, runner, self._source)
        # Runs that worked come first, so that a refusal leaves the store as it was.
        usable.sort(key=lambda series: not series.holds_outputs)
        self._series = {series.number: series for series in usable if check.confirm(series)}
        if check.seeded_otherwise and not any(series.holds_outputs for series in self._series.values()):
            notices.append(_other_seeds_notice(database))
        self._series_by_form: dict[tuple, int] = {}
        self._writer = Writer(database)
        self._warned_of_damage = self.replayed_without_validation = False

    def execute(self, calls: Sequence[Call]) -> Generator[tuple[int, Outcome], None, None]:
        rows = self._index.find([key_of(call) for call in calls]) if self._index else [None] * len(calls)
        self._warn_of_damage()
        new = []
        for at, (call, row) in enumerate(zip(calls, rows, strict=True)):
            if row and row.series in self._series and row.is_of(call) and (row.timeout or math.inf) >= self._timeout:
                self._progress.note_replayed(len(call.x))
                self.replayed_without_validation |= bool(self._series[row.series].lacking)
                yield at, self._series[row.series].outcome(row)
            else:
                new.append(at)
        if not new:
            return
        try:
            with closing(self._runner.execute([calls[at] for at in new])) as finished:
                for at, outcome in finished:
                    self._keep(calls[new[at]], outcome)
                    yield new[at], outcome
        except FileRaceError:
            self._writer.withdraw()
            raise

    def afresh(self, call: Call) -> Outcome:
        """Run the simulator itself, and store nothing."""
        return repeat(self._runner, [call])[0]

    def close(self) -> None:
        self._writer.close()

    def _keep(self, call: Call, outcome: Outcome) -> None:
        failure = outcome.failure
        if failure is None:
            numbers = b"".join(map(number_bytes, outcome.outputs.values()))
            invalid = not np.isfinite(np.frombuffer(numbers, "<f8")).all() and self._is_invalid(outcome)
            self._writer.add(StoredRun.of(self._series_for(outcome), call, numbers, "invalid" if invalid else None))
        # A crash may be the machine's doing, so it is always tried again.
        elif failure.kind != "crash":
            message = failure.message.replace("\0", "").encode(errors="replace").decode()
            timeout = self._timeout if failure.kind == "timeout" else None
            self._writer.add(StoredRun.of(self._series_for(outcome), call, b"", failure.kind, message, timeout))

    def _is_invalid(self, outcome: Outcome) -> bool:
        targets = self._model.targets
        return bool(np.any([targets.unusable(name, outcome.outputs) for name in targets], axis=0).all())

    def _series_for(self, outcome: Outcome) -> int:
        form = *(values.shape[1:] for values in outcome.outputs.values()), outcome.labels and repr(outcome.labels)
        if form not in self._series_by_form:
            description = describe(self._model, outcome)
            same = (number for number, series in self._series.items() if repr(series.description) == repr(description))
            self._series_by_form[form] = next(same, None) or add_series(self._database, description, self._source)
        return self._series_by_form[form]

    def _warn_of_damage(self) -> None:
        if self._index.damaged and not self._warned_of_damage:
            self._warned_of_damage = True
            text = (
                f"{self._database} holds runs that do not match their checksums. They were not used, so the result "
                "is unharmed. Check the disk that the store is on."
            )
            self._notices.append(Notice("damaged-store", text))


class SimulatorChangeCheck:
    """Repeats a few stored runs, to see that the simulator still gives the same outputs."""

    def __init__(self, database: Database, index: Index, model: Model, runner: Runner, source: str) -> None:
        self._database, self._index, self._model, self._runner, self._source = database, index, model, runner, source
        self.seeded_otherwise = False

    def confirm(self, series: Series) -> bool:
        """Whether the series may be used: False if it has no run that could show a change, or was misread.

        Raises SetupError if the outputs have changed. Stored failures are deleted if they no longer happen, so
        fixing a bug costs none of the runs that worked.
        """
        edited = series.source != self._source
        worked = self._choose(series, WORKED, edited)
        if not self._require_the_same(series, worked):
            return False
        failed = self._choose(series, FAILED, edited)
        if any(map(difference, map(series.outcome, failed), self._repeat(failed))):
            self._index.remove(self._index.ids(series.number, FAILED))
        if edited:
            self._index.remove(self._index.ids(series.number, TIMED_OUT))
            statement = "UPDATE series SET source = ? WHERE id = ?"
            self._database.write(lambda sql: sql.execute(statement, (self._source, series.number)))
        return bool(worked) or not series.holds_outputs or (bool(failed) and not edited)

    def _choose(self, series: Series, state: int, edited: bool) -> list[StoredRun]:
        """The runs to repeat: a recent one, near the answer, and after an edit some from all through."""
        ids = self._index.ids(series.number, state)
        recent = self._rows(ids[-_RECENT:][::-1])
        chosen = [max(recent, key=lambda row: self._preference(series, row))] if recent else []
        if edited and len(ids):
            spread = np.linspace(0, len(ids), _REPEATS_AFTER_AN_EDIT[state] - 1, endpoint=False).astype(int)
            chosen += self._rows(ids[spread])
        return list(dict.fromkeys(chosen))

    def _extremes(self, series: Series) -> list[StoredRun]:
        """Among the first runs, which are the most spread out, those with each parameter's least and greatest value."""
        rows = self._rows(self._index.ids(series.number, WORKED)[:_RECENT])
        x = np.array([row.call(self._model.space.size).x[0] for row in rows]).reshape(len(rows), self._model.space.size)
        ends = np.column_stack([x.argmin(axis=0), x.argmax(axis=0)]).ravel().tolist() if rows else []
        return [rows[at] for at in dict.fromkeys([*ends, *range(len(rows))])][: _REPEATS_AFTER_AN_EDIT[WORKED]]

    def _preference(self, series: Series, row: StoredRun) -> tuple[bool, int]:
        """A sort key: prefer a run that the priors still allow, and then one with many distinct outputs."""
        space = self._model.space
        x = row.call(space.size).x
        allowed = ((x >= space.low) & (x <= space.high)).all() and space.allowed(x).all()
        return bool(allowed), sum(len(np.unique(values[0])) for values in series.outcome(row).outputs.values())

    def _require_the_same(self, series: Series, rows: list[StoredRun]) -> bool:
        """False if the stored outputs are the right numbers in the wrong cells."""
        compared, reorderable = 0, False
        for row, now in zip(rows, self._repeat(rows), strict=True):
            if now.failure and now.failure.kind in ("timeout", "crash"):
                lost = now.failure.message
                continue
            compared += 1
            reorderable |= REORDERABLE in (now.labels or {})
            if how := difference(self._as_read_now(series, row, now), now):
                if series.may_be_misread and self._differs_in_order(series.outcome(row), now):
                    return False
                if series.may_be_misread and self._takes_seed:
                    self.seeded_otherwise = True
                    return False
                raise self._refusal(row, now, how)
        if rows and not compared:
            raise SetupError(
                f"{self._database} holds a run that now gives {lost}, so the simulator may have changed. "
                "Allow it the time and memory that it had, or give a new store."
            )
        if series.may_be_misread and len(rows) == 1 and (reorderable or self._takes_seed):
            # The order of such labels can change from run to run, and small counts can agree under two seeds.
            more = [row for row in self._extremes(series) if row not in rows]
            return len(more) < 2 or self._require_the_same(series, more)
        return True

    @property
    def _takes_seed(self) -> bool:
        """Version 0.1 left the argument `seed` at its default, so such a simulator's runs were seeded otherwise."""
        simulator = self._model.simulator
        return simulator._takes_seed() if isinstance(simulator, OutsideSimulator) else self._model.takes_seed

    def _differs_in_order(self, stored: Outcome, now: Outcome) -> bool:
        def in_order(outcome: Outcome) -> Outcome:
            return Outcome({name: np.sort(outcome.outputs[name], axis=None) for name in self._model.targets})

        return not stored.failure and not now.failure and not difference(in_order(stored), in_order(now))

    def _as_read_now(self, series: Series, row: StoredRun, now: Outcome) -> Outcome:
        """The stored outcome, with the new values in any cells that a labelled target no longer uses."""
        stored = series.outcome(row)
        if now.failure is None:
            stored.outputs.update({name: now.outputs[name] for name in series.lacking})
            for name, target in {**self._model.targets, **self._model.validation}.items():
                if name in stored.outputs and any(axis is not None for axis in target._axes):
                    stored.outputs[name] = np.where(target._present, stored.outputs[name], now.outputs[name])
        return stored

    def _refusal(self, row: StoredRun, now: Outcome, how: str) -> SetupError:
        params = parameter_text(self._model, row.call(self._model.space.size))
        account = f"The run at {params} was repeated with its seed: {how}."
        if difference(now, *self._repeat([row])):
            return SetupError(
                f"{self._database} cannot be used, since the simulator gives another answer each time and so may "
                f"have changed. {account} {SEEDING_ADVICE} Then give a new store."
            )
        return SetupError(
            f"The simulator has changed since its runs were stored. {account} {self._database} was left as it is: "
            "undo the change, or give a new store."
        )

    def _rows(self, ids: Array) -> list[StoredRun]:
        rows = self._index.rows(ids.tolist())
        return [rows[number] for number in ids.tolist() if number in rows]

    def _repeat(self, rows: Sequence[StoredRun]) -> list[Outcome]:
        return repeat(self._runner, [row.call(self._model.space.size) for row in rows]) if rows else []


def _other_seeds_notice(database: Database) -> Notice:
    return Notice(
        "runs-left-out",
        f"{database} holds runs from bayescal 0.1, which left the simulator's argument `seed` at its default. Each run "
        "now gets a seed of its own, so those runs were kept but not used. Nothing needs doing, unless `seed` is no "
        "random seed: then rename it.",
    )


def _fingerprint(simulator: Any) -> str:
    """A hash of the simulator's source, which shows whether it has been edited."""
    return hashlib.sha256(_source(simulator)).hexdigest()[:32]


def _source(simulator: Any) -> bytes:
    if isinstance(simulator, OutsideSimulator):
        with suppress(OSError):
            return simulator._source()
    if isinstance(simulator, partial):
        return _source(simulator.func)
    function = simulator if hasattr(simulator, "__code__") else type(simulator).__call__
    code = getattr(function, "__code__", None)
    if code is None:
        return type(simulator).__qualname__.encode()
    # The whole file, for the functions that it calls. A notebook has no file.
    with suppress(OSError):
        return code.co_qualname.encode() + Path(code.co_filename).read_bytes()
    with suppress(OSError, TypeError):
        return inspect.getsource(code).encode()
    return code.co_code + repr([value for value in code.co_consts if isinstance(value, int | float | str)]).encode()
