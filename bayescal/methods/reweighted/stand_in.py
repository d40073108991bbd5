"""A smooth, cheap stand-in for the simulator, on which the other methods' machinery runs unchanged."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from bayescal.arrays import Array
from bayescal.errors import Notice
from bayescal.evaluation.archive import Archive
from bayescal.evaluation.evaluator import Evaluator
from bayescal.evaluation.progress import Progress
from bayescal.evaluation.seeds import Seeds
from bayescal.fit import Fit, Task
from bayescal.methods.failures import account_for_failures
from bayescal.methods.reweighted.source import LifeSource
from bayescal.microsimulation.engine import Pool
from bayescal.model import Call, Failure, Outcome

_SETS_AT_ONCE = 512


class StandIn:
    """Its `task` has an evaluator whose runs are reweightings of one pool of lives."""

    def __init__(self, source: LifeSource, pool: Pool, archive: Archive, budget: int) -> None:
        self._source, self._pool = source, pool
        # For each run, the effective lives behind it.
        self._support: list[float] = []
        evaluator = Evaluator(source._summarizer, self, archive, Seeds(0), budget, Progress("", False))
        self.task: Task = replace(source.task, evaluator=evaluator, max_runs=None)

    def execute(self, calls: Sequence[Call]) -> Generator[tuple[int, Outcome], None, None]:
        for first in range(0, len(calls), _SETS_AT_ONCE):
            points = [call.x[0] for call in calls[first : first + _SETS_AT_ONCE]]
            found = [self._source.laws(point) for point in points]
            if sets := [laws for laws in found if not isinstance(laws, Failure)]:
                totals = self._pool.totals(sets)
                rows = zip(totals.means, self._pool.support(totals), strict=True)
            for at, (point, laws) in enumerate(zip(points, found, strict=True), first):
                if isinstance(laws, Failure):
                    self._support.append(0.0)
                    yield at, Outcome({}, laws)
                else:
                    means, support = next(rows)
                    self._support.append(support)
                    yield at, self._source.outcome(means, point)

    def support(self, runs: Array) -> Array:
        """The effective lives behind each of these runs; 0 for a set that was ruled out."""
        return np.array([self._support[run] if run >= 0 else 0.0 for run in runs.tolist()])

    def detached(self, fit: Fit) -> Fit:
        """The fit with outputs in place of run numbers, which mean nothing to the real evaluator."""
        evaluator = self.task.evaluator
        self._source.evaluator.output_labels.update(evaluator.output_labels)
        failed = account_for_failures(self.task, replace(fit, notices=())).notices
        said = (
            Notice(each.code, f"With each reweighted parameter set counted as a run, {each.text}") for each in failed
        )
        fit = replace(fit, notices=(*fit.notices, *said))
        return fit if fit.runs is None else replace(fit, runs=None, outputs=evaluator.outputs(fit.runs.ravel()))


@contextmanager
def stand_in(source: LifeSource, pool: Pool, budget: int = 10**9) -> Iterator[StandIn]:
    with Archive({name: target.observed.shape for name, target in source.task.targets.items()}) as archive:
        yield StandIn(source, pool, archive, budget)
