"""The evaluator: the only caller of the simulator during a calibration.

A method asks for a batch of parameter sets. The evaluator numbers and seeds the runs, keeps to the budget,
records failures and computes log-likelihoods. A vectorised simulator gets a block of sets in each call.

No block size depends on the workers or the clock, because rounding and a vectorised simulator's random
numbers depend on it.
"""

import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from bayescal.errors import Notice, SimulatorError
from bayescal.evaluation.progress import Progress
from bayescal.evaluation.records import Archive, Ledger
from bayescal.evaluation.repeatability import RepeatabilityCheck
from bayescal.evaluation.runner import Runner, repeat
from bayescal.evaluation.seeds import Seeds
from bayescal.numerics.arrays import Array, Columns
from bayescal.problem.model import Call, Failure, Model, Outcome
from bayescal.problem.outputs import in_known_order

# Parameter sets in one call of a vectorised simulator: enough to spread its overhead, few enough to share out.
_BLOCK_SIZE = 128
# A large batch is run this many sets at a time, which bounds the outputs held in memory.
_MAX_SUB_BATCH = 2048
# Give up after this many failures with no success. A sound simulator may fail on much of its prior.
_MAX_FIRST_FAILURES = 64
# Give up sooner on bugs and crashes, which other parameters seldom cure, and once failures have taken a minute.
_MAX_COSTLY_FAILURES = 8
_SLOW_SECONDS = 60
# Fewer runs than this say too little about the priors to interrupt a user with.
_RUNS_BEFORE_A_WARNING = 50

T = TypeVar("T")


class BlockSizer:
    """Chooses how many parameter sets go into one call of the simulator, and into one sub-batch."""

    def __init__(self, vectorized: bool) -> None:
        self.size = _BLOCK_SIZE if vectorized else 1
        self._rows = self._wasted = 0

    def sub_batch_size(self, wanted: int, budget_left: int) -> int:
        """How many of the `wanted` sets to run next.

        The sets of a failed block are run again one by one. If the budget could not pay for that, start with one
        block, and never run more at once than have been run so far.
        """
        cautious = self.size > 1 and 2 * wanted > budget_left
        limit = max(1, self._rows // _BLOCK_SIZE) * _BLOCK_SIZE if cautious else _MAX_SUB_BATCH
        return min(_MAX_SUB_BATCH, budget_left, limit)

    def note(self, rows: int, in_failed_blocks: int) -> None:
        """Record a sub-batch. Once most sets have been in failed blocks, each later set gets its own call."""
        self._rows += rows
        self._wasted += in_failed_blocks
        if self._wasted > _BLOCK_SIZE and 2 * self._wasted > self._rows:
            self.size = 1


def _in_its_block(failure: Failure) -> Failure:
    return replace(failure, message=f"{failure.message} (somewhere in its block; no run was left to try it alone)")


class FirstRuns:
    """Stops a calibration early if the simulator keeps failing before it has ever worked."""

    def __init__(self) -> None:
        self.succeeded = False
        self._failed = 0
        self._started = time.monotonic()
        # A failure, and the words that introduce it.
        self._first: tuple[Failure, str] | None = None
        self._first_block: tuple[Failure, str] | None = None

    def note_failed_block(self, failure: Failure, runs: int) -> None:
        """Keep it for the error message, but do not count it: one bad set is enough to fail a whole block."""
        self._first_block = self._first_block or (failure, f"its first block of {runs} runs, with")

    def note_failure(self, failure: Failure, params: Mapping[str, float]) -> None:
        self._failed += 1
        self._first = self._first or (failure, f"At {dict(params)} it gave")
        give_up_early = failure.kind in ("bug", "crash") or time.monotonic() - self._started > _SLOW_SECONDS
        if self._failed >= (_MAX_COSTLY_FAILURES if give_up_early else _MAX_FIRST_FAILURES):
            self.require_a_success()

    def require_a_success(self) -> None:
        """Raise SimulatorError, quoting the first failure, if runs have failed and none has worked."""
        known = self._first or self._first_block
        if self.succeeded or known is None:
            return
        failure, words = known
        account = f"all of its first {self._failed} runs. {words}" if self._first else words
        remedy = "Give a longer timeout" if failure.kind == "timeout" else "Mend it"
        otherwise = "narrow the priors to where it works"
        if failure.message.startswith("KeyError"):
            otherwise = "if that is a parameter, give it a prior or a value under that very name in `priors`"
        # With the exception at hand, Python prints its traceback above ours.
        shown = f"\n\n{failure.traceback}" if failure.traceback and failure.exception is None else ""
        raise SimulatorError(
            f"The simulator failed on {account} {failure.message}\n{remedy}, or {otherwise}.{shown}"
        ) from failure.exception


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
    """Runs the simulator for a method, within the budget. `ledger` records every run made so far."""

    # Whether the simulator is run elsewhere, so that each call of `run` costs the user hours or days.
    in_rounds = False

    def __init__(
        self,
        model: Model,
        runner: Runner,
        archive: Archive,
        seeds: Seeds,
        budget: int,
        progress: Progress,
        notices: list[Notice] | None = None,
    ) -> None:
        self.model, self.budget, self.progress = model, budget, progress
        self.ledger = Ledger(model.space.size)
        # The number of lives for runs that do not say otherwise. A method may raise it.
        self.n = model.n
        self.output_labels: dict[str, list] = {}
        # For each target, how many runs it gave zero likelihood.
        self.ruled_out_by: Counter[str] = Counter()
        # Warnings from the runner, about the workers and the store.
        self.notices = [] if notices is None else notices
        self.first_runs = FirstRuns()
        self._runner, self._archive, self._seeds = runner, archive, seeds
        archive.shapes.update({name: target.observed.shape for name, target in model.validation.items()})
        archive.validation = tuple(model.validation)
        self._blocks = BlockSizer(model.vectorized)
        self._repeatability = RepeatabilityCheck(model, self.ledger, archive)
        self._early_check_at = math.inf
        self._last_runs: tuple[int, Callable[[Evaluator], object]] | None = None
        self._resets_generator: bool | None = None
        self._interim: tuple[float, Callable[[Evaluator], str]] | None = None

    @property
    def runs(self) -> int:
        return self.ledger.count

    @property
    def lacks_validation(self) -> bool:
        """Whether some runs came from a store that was written before a validation target was added."""
        return bool(getattr(self._runner, "replayed_without_validation", False))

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
        allowed = self.model.space.allowed(x).nonzero()[0]
        runs, done = np.full(len(x), -1), 0
        while done < len(allowed) and self.remaining > 0:
            wanted = len(allowed) - done
            if not (size := self._before_last_runs(min(self._sub_batch_size(wanted), wanted))):
                continue
            rows = allowed[done : done + size]
            runs[rows] = self._run_sub_batch(
                x[rows], n or self.n, None if streams is None else np.asarray(streams)[rows]
            )
            done += len(rows)
            if self._interim and self.runs >= _RUNS_BEFORE_A_WARNING and time.monotonic() >= self._interim[0]:
                text, self._interim = self._interim[1](self), None
                if text:
                    self.progress.say(f"Warning: {text}")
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
        self.model.seed_global_generators(seed)
        made = work(np.random.default_rng(seed))
        self.first_runs.succeeded = True
        self.progress.advance(1)
        return made

    def outputs(self, runs: Array, validation: bool = False) -> dict[str, Array]:
        """The outputs of runs already made, with a row for each: NaN if it failed or was ruled out."""
        return self._archive.fetch(np.asarray(runs), validation)

    def check_repeatable(self, if_unknown: bool = True) -> None:
        """Add `not-repeatable` to `notices` if the simulator ignores its seed. Call it after a job's last run.

        It repeats a run with its seed, within the budget, unless the job has shown the simulator to be deterministic.
        With `if_unknown=False`, it does so only if the job has shown it to be stochastic.
        """
        check = self._repeatability
        if check.candidate is None or self._known_unrepeatable:
            return
        call, before = check.candidate
        needed = check.repeats_needed(if_unknown)
        affordable = min(needed, self.remaining // len(call.x))
        notice = check.infer() if needed and not affordable else None
        for _ in range(affordable):
            runs = self.ledger.open(call.x, call.n)
            check.same_seed_runs.update(runs.tolist())
            if notice := check.compare(call, before, self._run_again(runs, call)):
                break
        if notice:
            self.notices.append(notice)

    @property
    def seen_stochastic(self) -> bool | None:
        """Whether runs of one parameter set have differed. None if no set has been run under two seeds."""
        return self._repeatability.stochastic()

    def resets_generator(self, point: Array) -> bool:
        """Whether R's generator ends in the same state under two seeds. It costs an R model one or two runs."""
        if self._resets_generator is None and self.remaining >= 2:
            reports = getattr(self.model.simulator, "_reports_generator", False)
            self._resets_generator = reports and self._ends_in_one_state(point)
        return bool(self._resets_generator)

    def _ends_in_one_state(self, point: Array) -> bool:
        states = []
        for _ in range(2):
            runs = self.ledger.open(point[None], self.n)
            call = Call(point[None], self._seeds.of_runs(runs)[0], self.n)
            outcome = self._run_again(runs, call)
            # A store keeps only the outputs.
            if outcome.generator_state is None and hasattr(self._runner, "afresh"):
                outcome = self._runner.afresh(call)
            if outcome.generator_state is None:
                return False
            states.append(outcome.generator_state)
        return states[0] == states[1]

    def check_repeatable_after(self, seconds: float) -> None:
        """If the job lasts this long, repeat one run outside the budget, and show at once if it differs."""
        self._early_check_at = time.monotonic() + seconds

    def repeat_one_run(self) -> Notice | None:
        """Repeat a run with its seed, outside the budget. If it differs, add the warning to `notices` and return it."""
        if self._repeatability.candidate is None or self._known_unrepeatable:
            return None
        call, before = self._repeatability.candidate
        if notice := self._repeatability.compare(call, before, *repeat(self._runner, [call])):
            self.notices.append(notice)
        return notice

    def warn_after(self, seconds: float, warning: Callable[["Evaluator"], str]) -> None:
        """If the job lasts this long and has made some dozens of runs, show what `warning` then gives, if anything."""
        self._interim = time.monotonic() + seconds, warning

    def before_last_runs(self, runs: int, job: Callable[["Evaluator"], object]) -> None:
        """Do `job`, which may make runs, just before fewer than `runs` would be left of the budget."""
        self._last_runs = runs, job

    def _before_last_runs(self, size: int) -> int:
        """How many of a sub-batch's sets to run now. Only whole blocks come before the job, so that none changes."""
        if self._last_runs is None or (room := self.remaining - self._last_runs[0]) >= size:
            return size
        if room >= self._blocks.size:
            return room - room % self._blocks.size
        job, self._last_runs = self._last_runs[1], None
        job(self)
        return 0

    @property
    def _known_unrepeatable(self) -> bool:
        return any(notice.code == "not-repeatable" for notice in self.notices)

    def _run_again(self, runs: Array, call: Call) -> Outcome:
        """Make one call for runs that have been numbered, and record its outcome."""
        (outcome,) = self._execute([call])
        if outcome.failure is None:
            self._score(runs, call.x, in_known_order(outcome.outputs, outcome.labels, self.output_labels))
        else:
            for run in runs.tolist():
                self.ledger.fail(run, outcome.failure)
        return outcome

    def _check_early(self) -> None:
        if self._repeatability.candidate is not None:
            self._early_check_at = math.inf
        if notice := self.repeat_one_run():
            self.progress.say(f"Warning: {notice}")

    def _sub_batch_size(self, wanted: int) -> int:
        return self._blocks.sub_batch_size(wanted, self.remaining)

    def _run_sub_batch(self, x: Array, n: int | None, streams: Array | None) -> Array:
        """Run each row of `x`, and return its run number: that of the second try, where there was one."""
        # Rows of one block share a generator, so common random numbers need a call for each row.
        block = self._blocks.size if streams is None else 1
        runs, raised = self._run_blocks(x, n, streams, block)
        if block > 1:
            self._blocks.note(len(x), len(raised))
        # One bad set fails its whole block, so those rows are run again alone, as far as the budget goes.
        retried = list(raised)[: self.remaining]
        for row in list(raised)[len(retried) :]:
            self.ledger.fail(int(runs[row]), _in_its_block(raised[row]))
        if retried:
            runs[retried] = self._run_blocks(x[retried], n, None, 1)[0]
        return runs

    def _run_blocks(
        self, x: Array, n: int | None, streams: Array | None, block: int
    ) -> tuple[Array, dict[int, Failure]]:
        """Returns the new runs' numbers, and the rows of blocks that failed as a whole."""
        runs = self.ledger.open(x, n)
        seeds = self._seeds.of_runs(runs[::block]) if streams is None else self._seeds.of_streams(streams)
        calls = [Call(x[at * block : (at + 1) * block], seed, n) for at, seed in enumerate(seeds)]
        good_rows: list[int] = []
        raised: dict[int, Failure] = {}
        good_outputs = []
        for at, outcome in enumerate(self._execute(calls)):
            rows = range(at * block, at * block + len(calls[at].x))
            if outcome.failure is None:
                good_rows += rows
                good_outputs.append(in_known_order(outcome.outputs, outcome.labels, self.output_labels))
                self._repeatability.note(int(runs[rows[0]]), calls[at], outcome)
            elif len(rows) > 1:
                raised.update(dict.fromkeys(rows, outcome.failure))
            else:
                self.ledger.fail(int(runs[rows[0]]), outcome.failure)
        if good_rows:
            outputs = {name: np.concatenate([each[name] for each in good_outputs]) for name in good_outputs[0]}
            self._score(runs[good_rows], x[good_rows], outputs)
        if time.monotonic() >= self._early_check_at:
            self._check_early()
        return runs, raised

    def _execute(self, calls: list[Call]) -> list[Outcome]:
        outcomes: dict[int, Outcome] = {}
        checked = 0
        with closing(self._runner.execute(calls)) as running:
            # A round's answers are all there, so failures at its start need not stop it.
            finished = list(running) if self.in_rounds else running
            if self.in_rounds and any(outcome.failure is None for _, outcome in finished):
                self.first_runs.succeeded = True
            for at, outcome in finished:
                outcomes[at] = outcome
                # In the order of the calls, so that it does not matter which worker is the quicker.
                while checked in outcomes:
                    self._check_outcome(calls[checked], outcomes[checked])
                    checked += 1
                self.progress.advance(len(calls[at].x))
        return [outcomes[at] for at in range(len(calls))]

    def _check_outcome(self, call: Call, outcome: Outcome) -> None:
        """Check the shapes of extra outputs, and count failures until the first success."""
        if self.model.extras and outcome.failure is None:
            self._archive.check_shapes(outcome.outputs)
        if self.first_runs.succeeded:
            return
        if outcome.failure and len(call.x) > 1:
            self.first_runs.note_failed_block(outcome.failure, len(call.x))
            return
        failures = {0: outcome.failure} if outcome.failure else self._invalid_outputs(outcome.outputs)
        self.first_runs.succeeded = len(failures) < len(call.x)
        for row, failure in failures.items():
            self.first_runs.note_failure(failure, self.model.space.params(call.x[row]))

    def _invalid_outputs(self, outputs: Columns) -> dict[int, Failure]:
        failures: dict[int, Failure] = {}
        for name in self.model.targets:
            for row in self.model.targets.unusable(name, outputs).nonzero()[0].tolist():
                failures.setdefault(row, Failure("invalid", f"NaN or an infinite value for {name!r}"))
        return failures

    def _score(self, runs: Array, x: Array, outputs: dict[str, Array]) -> None:
        """Record these runs' log-likelihoods and outputs. A run with unusable outputs is a failure."""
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
