"""Before any stored run is used, a few are repeated to see that the simulator is still the same."""

from collections.abc import Sequence

import numpy as np

from bayescal.arrays import Array
from bayescal.evaluation.repeats import SEEDING_ADVICE, difference, place, repeat
from bayescal.evaluation.runner import Runner
from bayescal.evaluation.store.database import Database
from bayescal.evaluation.store.index import FAILED, TIMED_OUT, WORKED, Index
from bayescal.evaluation.store.rows import Row
from bayescal.evaluation.store.series import Series
from bayescal.model import Model, Outcome
from bayescal.outside import SetupError

# An edit may change only part of the parameter space, so it earns more repeats than the usual one.
_REPEATS_AFTER_AN_EDIT = {WORKED: 6, FAILED: 2}
_RECENT = 32


class Audit:
    def __init__(self, database: Database, index: Index, model: Model, runner: Runner, source: str) -> None:
        self._database, self._index, self._model, self._runner, self._source = database, index, model, runner, source

    def confirm(self, series: Series) -> bool:
        """Raises if the simulator has changed, and is False if the series has nothing to show either way.

        Failures that no longer happen are forgotten, so that mending a bug costs none of the runs that worked.
        """
        edited = series.source != self._source
        worked = self._choose(series, WORKED, edited)
        self._require_the_same(series, worked)
        failed = self._choose(series, FAILED, edited)
        if any(map(difference, map(series.outcome, failed), self._repeat(failed))):
            self._index.remove(self._index.ids(series.number, FAILED))
        if edited:
            self._index.remove(self._index.ids(series.number, TIMED_OUT))
            statement = "UPDATE series SET source = ? WHERE id = ?"
            self._database.write(lambda sql: sql.execute(statement, (self._source, series.number)))
        return bool(worked) or not series.holds_outputs or (bool(failed) and not edited)

    def _choose(self, series: Series, state: int, edited: bool) -> list[Row]:
        """A recent run, since those lie where the answer is, and after an edit some from all through the series."""
        ids = self._index.ids(series.number, state)
        recent = self._rows(ids[-_RECENT:][::-1])
        chosen = [max(recent, key=lambda row: self._worth(series, row))] if recent else []
        if edited and len(ids):
            spread = np.linspace(0, len(ids), _REPEATS_AFTER_AN_EDIT[state] - 1, endpoint=False).astype(int)
            chosen += self._rows(ids[spread])
        return list(dict.fromkeys(chosen))

    def _worth(self, series: Series, row: Row) -> tuple[bool, int]:
        """Best is a run that the priors still allow, with outputs that a change could show in."""
        space = self._model.space
        x = row.call(space.size).x
        allowed = ((x >= space.low) & (x <= space.high)).all() and space.allowed(x).all()
        return bool(allowed), sum(len(np.unique(values[0])) for values in series.outcome(row).outputs.values())

    def _require_the_same(self, series: Series, rows: list[Row]) -> None:
        compared = 0
        for row, now in zip(rows, self._repeat(rows), strict=True):
            if now.failure and now.failure.kind in ("timeout", "crash"):
                lost = now.failure.message
                continue
            compared += 1
            if how := difference(self._as_read_now(series, row, now), now):
                raise self._refusal(row, now, how)
        if rows and not compared:
            raise SetupError(
                f"{self._database} holds a run that now gives {lost}, so the simulator may have changed. "
                "Allow it the time and memory that it had, or give a new store."
            )

    def _as_read_now(self, series: Series, row: Row, now: Outcome) -> Outcome:
        """The stored outcome, but for cells that a labelled target no longer reads."""
        stored = series.outcome(row)
        if now.failure is None:
            for name, target in self._model.targets.items():
                if any(axis is not None for axis in target._axes):
                    stored.outputs[name] = np.where(target._present, stored.outputs[name], now.outputs[name])
        return stored

    def _refusal(self, row: Row, now: Outcome, how: str) -> SetupError:
        story = f"The run at {place(self._model, row.call(self._model.space.size))} was repeated with its seed: {how}."
        if difference(now, *self._repeat([row])):
            return SetupError(
                f"{self._database} cannot be used, since the simulator gives another answer each time and so may "
                f"have changed. {story} {SEEDING_ADVICE} Then give a new store."
            )
        return SetupError(
            f"The simulator has changed since its runs were stored. {story} {self._database} was left as it is: "
            "undo the change, or give a new store."
        )

    def _rows(self, ids: Array) -> list[Row]:
        rows = self._index.rows(ids.tolist())
        return [rows[number] for number in ids.tolist() if number in rows]

    def _repeat(self, rows: Sequence[Row]) -> list[Outcome]:
        return repeat(self._runner, [row.call(self._model.space.size) for row in rows]) if rows else []
