"""The only caller of the simulator during a calibration."""

from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from bayescal.arrays import Array, Columns
from bayescal.evaluation.archive import Archive
from bayescal.evaluation.first_runs import FirstRuns
from bayescal.evaluation.ledger import Ledger
from bayescal.evaluation.progress import Progress
from bayescal.evaluation.runner import Runner
from bayescal.evaluation.seeds import Seeds
from bayescal.model import Call, Failure, Model, Outcome, global_generators_kept

# Both sizes are fixed, because rounding and a vectorised simulator's random numbers depend on them.
_BLOCK = 128
_SLAB = 2048

T = TypeVar("T")


class BudgetSpent(Exception):
    """No run is left. A method that lets the evaluator raise this must catch it and return what it has."""


@dataclass(frozen=True)
class Batch:
    """Parameter sets with their runs' numbers. A set that the constraint ruled out has run -1."""

    x: Array
    runs: Array
    log_likelihood: Array

    def __len__(self) -> int:
        return len(self.runs)


class Evaluator:
    def __init__(
        self, model: Model, runner: Runner, archive: Archive, seeds: Seeds, budget: int, progress: Progress
    ) -> None:
        self.model, self.budget, self.progress = model, budget, progress
        self.ledger = Ledger(model.space.size)
        # The number of lives for runs that do not say otherwise. A method may raise it.
        self.n = model.n
        self.output_labels: dict[str, list] = {}
        # For each target, how many runs it gave zero likelihood.
        self.ruled_out_by: Counter[str] = Counter()
        self.first_runs = FirstRuns()
        self._runner, self._archive, self._seeds = runner, archive, seeds
        self._block = _BLOCK if model.vectorized else 1

    @property
    def runs(self) -> int:
        return self.ledger.count

    @property
    def remaining(self) -> int:
        return self.budget - self.ledger.count

    def run(self, x: Array, *, n: int | None = None, streams: Array | None = None) -> Batch:
        """Run the simulator on each row of `x`, on the user's scale.

        A failed run, and a set that the constraint rules out, has a log-likelihood of -inf. Rows with the
        same number in `streams` get the same random numbers. When the budget ends, the batch is shorter
        than `x` and holds its first rows.
        """
        x = np.array(x, dtype=float)
        allowed = np.flatnonzero(self.model.space.allowed(x))
        runs, done = np.full(len(x), -1), 0
        while done < len(allowed) and self.remaining > 0:
            rows = allowed[done : done + min(_SLAB, self.remaining)]
            made = self._run_slab(x[rows], n or self.n, None if streams is None else np.asarray(streams)[rows])
            runs[rows[: len(made)]] = made
            done += len(made)
        end = allowed[done] if done < len(allowed) else len(x)
        log_likelihood = np.full(end, -np.inf)
        log_likelihood[allowed[:done]] = self.ledger.log_likelihood[runs[allowed[:done]]]
        return Batch(x[:end], runs[:end], log_likelihood)

    def run_whole(self, x: Array, *, n: int | None = None, streams: Array | None = None) -> Batch:
        """As `run`, but raises BudgetSpent rather than return a short batch."""
        batch = self.run(x, n=n, streams=streams)
        if len(batch) < len(x):
            raise BudgetSpent
        return batch

    def spend(self, point: Array, work: Callable[[np.random.Generator], T], *, n: int | None = None) -> T:
        """Count `work`, a use of the simulator that returns more than outputs, as one run at `point`."""
        if self.remaining <= 0:
            raise BudgetSpent
        (seed,) = self._seeds.of_runs(self.ledger.open(point[None], n or self.n))
        with global_generators_kept():
            self.model.seed_global_generators(seed)
            made = work(np.random.default_rng(seed))
        self.first_runs.succeeded = True
        self.progress.advance(1)
        return made

    def outputs(self, runs: Array) -> dict[str, Array]:
        """The outputs of runs already made, with a row for each: NaN if it failed or was ruled out."""
        return self._archive.fetch(np.asarray(runs))

    def _run_slab(self, x: Array, n: int | None, streams: Array | None) -> Array:
        """The runs that stand for the rows of `x`; fewer only if retries used up the budget."""
        # Rows of one block share a generator, so common random numbers need a call for each row.
        block = self._block if streams is None else 1
        runs, raised = self._run_blocks(x, n, streams, block)
        if not len(raised):
            return runs
        # One bad set fails its whole block, so those rows are run again alone.
        if 2 * len(raised) > len(x):
            self._block = 1
        retried = raised[: self.remaining]
        runs[retried] = self._run_blocks(x[retried], n, None, 1)[0]
        return runs[: raised[len(retried)]] if len(retried) < len(raised) else runs

    def _run_blocks(self, x: Array, n: int | None, streams: Array | None, block: int) -> tuple[Array, Array]:
        """Returns the new runs' numbers, and the rows of blocks that raised."""
        runs = self.ledger.open(x, n)
        seeds = self._seeds.of_runs(runs[::block]) if streams is None else self._seeds.of_streams(streams)
        calls = [Call(x[at * block : (at + 1) * block], seed, n) for at, seed in enumerate(seeds)]
        good_rows: list[int] = []
        raised: list[int] = []
        good_outputs = []
        for at, outcome in enumerate(self._execute(calls)):
            rows = range(at * block, at * block + len(calls[at].x))
            if outcome.failure is None:
                good_rows += rows
                good_outputs.append(outcome.outputs)
            elif len(rows) > 1:
                raised += rows
            else:
                self.ledger.fail(int(runs[rows[0]]), outcome.failure)
        if good_rows:
            outputs = {name: np.concatenate([each[name] for each in good_outputs]) for name in good_outputs[0]}
            self._score(runs[good_rows], x[good_rows], outputs)
        return runs, np.array(raised, dtype=np.int64)

    def _execute(self, calls: list[Call]) -> list[Outcome]:
        outcomes: dict[int, Outcome] = {}
        with closing(self._runner.execute(calls)) as finished:
            for at, outcome in finished:
                if self.model.extras and outcome.failure is None:
                    self._archive.check_shapes(outcome.outputs)
                    self.output_labels.update(outcome.labels or {})
                if not self.first_runs.succeeded:
                    self._watch_first_runs(calls[at], outcome)
                outcomes[at] = outcome
                self.progress.advance(len(calls[at].x))
        return [outcomes[at] for at in range(len(calls))]

    def _watch_first_runs(self, call: Call, outcome: Outcome) -> None:
        if outcome.failure is None:
            failures = self._invalid_outputs(outcome.outputs)
            self.first_runs.succeeded = len(failures) < len(call.x)
        else:
            failures = {0: outcome.failure} if len(call.x) == 1 else {}
        for row, failure in failures.items():
            self.first_runs.note_failure(failure, self.model.space.params(call.x[row]))

    def _invalid_outputs(self, outputs: Columns) -> dict[int, Failure]:
        failures: dict[int, Failure] = {}
        for name in self.model.targets:
            for row in np.flatnonzero(self.model.targets.unusable(name, outputs)).tolist():
                failures.setdefault(row, Failure("invalid", f"NaN or an infinite value for {name!r}"))
        return failures

    def _score(self, runs: Array, x: Array, outputs: dict[str, Array]) -> None:
        invalid = self._invalid_outputs(outputs)
        if invalid:
            for row, failure in invalid.items():
                self.ledger.fail(int(runs[row]), failure)
            valid = np.delete(np.arange(len(runs)), list(invalid))
            runs, x, outputs = (
                runs[valid],
                x[valid],
                {name: values[valid] for name, values in outputs.items()},
            )
        if len(runs):
            by_target = self.model.targets.by_target(outputs, self.model.space.columns(x))
            self.ledger.log_likelihood[runs] = by_target.sum(axis=1)
            if not np.isfinite(by_target).all():
                self.ruled_out_by.update(dict(zip(self.model.targets, np.isinf(by_target).sum(axis=0), strict=True)))
            self._archive.add(runs, outputs)
