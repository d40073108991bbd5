"""The runner that answers from the store where it can, and stores what it has to run."""

import math
from collections.abc import Generator, Sequence
from contextlib import closing

import numpy as np

from bayescal.errors import Notice
from bayescal.evaluation.parallel.mixing import MixedRuns
from bayescal.evaluation.progress import Progress
from bayescal.evaluation.runner import Runner
from bayescal.evaluation.store.audit import Audit
from bayescal.evaluation.store.database import Database
from bayescal.evaluation.store.index import Index
from bayescal.evaluation.store.rows import Row, key_of, number_bytes
from bayescal.evaluation.store.series import add_series, describe, usable_series
from bayescal.evaluation.store.source import fingerprint
from bayescal.evaluation.store.writer import Writer
from bayescal.model import Call, Model, Outcome


class Replay:
    """A stored run answers a call with the very same parameters, seed and `n`.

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
        self._timeout, self._source = timeout or math.inf, fingerprint(model.simulator)
        usable = usable_series(database, model)
        self._index = Index(database, [series.number for series in usable])
        audit = Audit(database, self._index, model, runner, self._source)
        # Runs that worked come first, so that a refusal leaves the store as it was.
        usable.sort(key=lambda series: not series.holds_outputs)
        self._series = {series.number: series for series in usable if audit.confirm(series)}
        self._series_by_form: dict[tuple, int] = {}
        self._writer = Writer(database)
        self._told_of_damage = False

    def execute(self, calls: Sequence[Call]) -> Generator[tuple[int, Outcome], None, None]:
        rows = self._index.find([key_of(call) for call in calls]) if self._index else [None] * len(calls)
        self._tell_of_damage()
        new = []
        for at, (call, row) in enumerate(zip(calls, rows, strict=True)):
            if row and row.series in self._series and row.is_of(call) and (row.timeout or math.inf) >= self._timeout:
                self._progress.note_replayed(len(call.x))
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
        except MixedRuns:
            self._writer.withdraw()
            raise

    def close(self) -> None:
        self._writer.close()

    def _keep(self, call: Call, outcome: Outcome) -> None:
        failure = outcome.failure
        if failure is None:
            numbers = b"".join(map(number_bytes, outcome.outputs.values()))
            invalid = not np.isfinite(np.frombuffer(numbers, "<f8")).all() and self._is_invalid(outcome)
            self._writer.add(Row.of(self._series_for(outcome), call, numbers, "invalid" if invalid else None))
        # A crash may be the machine's doing, so it is always tried again.
        elif failure.kind != "crash":
            message = failure.message.replace("\0", "").encode(errors="replace").decode()
            timeout = self._timeout if failure.kind == "timeout" else None
            self._writer.add(Row.of(self._series_for(outcome), call, b"", failure.kind, message, timeout))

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

    def _tell_of_damage(self) -> None:
        if self._index.damaged and not self._told_of_damage:
            self._told_of_damage = True
            text = (
                f"{self._database} holds runs that do not match their checksums. They were not used, so the result "
                "is unharmed. Check the disk that the store is on."
            )
            self._notices.append(Notice("damaged-store", text))
