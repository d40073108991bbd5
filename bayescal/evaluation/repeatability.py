"""The check that a simulator gives the same outputs when it gets the same seed."""

import numpy as np

from bayescal.errors import Notice
from bayescal.evaluation.records import Archive, Ledger
from bayescal.evaluation.runner import SEEDING_ADVICE, difference, parameter_text
from bayescal.problem.model import Call, Model, Outcome, UnseededOutcome

# The pairs of runs at one parameter set that are compared. Methods repeat runs near the fit, so the latest serve.
_MAX_PAIRS = 64
# Small counts can agree by chance, so a simulator that has been seen to do that is repeated this often.
_REPEATS_OF_SMALL_COUNTS = 3

_CONSEQUENCES = (
    "So the simulator ignores its seed: the result cannot be repeated, a store cannot be resumed, and workers may "
    f"all draw the same random numbers. {SEEDING_ADVICE} A generator made outside the function is not seeded for "
    "you, and nor is numba's."
)


class RepeatabilityCheck:
    """Chooses a call to repeat, and learns what it can from the runs that a method has repeated anyway."""

    def __init__(self, model: Model, ledger: Ledger, archive: Archive) -> None:
        self._model, self._ledger, self._archive = model, ledger, archive
        # The latest of the smallest calls that worked, with its outcome.
        self.candidate: tuple[Call, Outcome] | None = None
        self._unseeded_runs: set[int] = set()
        # Runs that were given an earlier run's seed, and so say nothing of noise.
        self.same_seed_runs: set[int] = set()

    def note(self, run: int, call: Call, outcome: Outcome) -> None:
        """Record a call that worked."""
        if self.candidate is None or len(call.x) <= len(self.candidate[0].x):
            self.candidate = call, outcome
        if isinstance(outcome, UnseededOutcome):
            self._unseeded_runs.add(run)

    def repeats_needed(self, if_unknown: bool) -> int:
        """None for a simulator that was seen to be deterministic. `if_unknown` is for one that was never repeated."""
        differed = [how is not None for _, _, how in self._pairs()]
        if not differed:
            return int(if_unknown)
        return 0 if not any(differed) else 1 if all(differed) else _REPEATS_OF_SMALL_COUNTS

    def stochastic(self) -> bool | None:
        """Whether runs of one parameter set have differed. None if no set has been run under two seeds."""
        differed = [how is not None for *runs, how in self._pairs() if how or self.same_seed_runs.isdisjoint(runs)]
        return any(differed) if differed else None

    def compare(self, call: Call, before: Outcome, after: Outcome) -> Notice | None:
        """The warning, if a repeated call gave another outcome. A timeout or a crash shows nothing."""
        lost = after.failure is not None and after.failure.kind in ("timeout", "crash")
        how = None if lost else difference(before, after)
        return self._notice(call, f"was repeated with the same seed: {how}") if how else None

    def infer(self) -> Notice | None:
        """The warning, at no cost in runs, if outputs changed in a run that drew on no generator that we seed."""
        for first, second, how in self._pairs():
            if how and not self._unseeded_runs.isdisjoint((first, second)):
                call = Call(self._ledger.x[[first]], 0, None)
                return self._notice(call, f"drew on none of the seeded generators, yet {how}")
        return None

    def _notice(self, call: Call, what: str) -> Notice:
        return Notice("not-repeatable", f"The run at {parameter_text(self._model, call)} {what}. {_CONSEQUENCES}")

    def _pairs(self) -> list[tuple[int, int, str | None]]:
        """Pairs of runs that worked and had the same parameters and `n`, with how their outputs differ."""
        runs = self._archive.runs()
        inputs = np.column_stack([self._ledger.x[runs], self._ledger.n[runs]])
        order = np.lexsort(inputs.T)
        same = (inputs[order[1:]] == inputs[order[:-1]]).all(axis=1)
        pairs = np.column_stack([runs[order[:-1]], runs[order[1:]]])[same]
        pairs = pairs[np.argsort(pairs[:, 1])[-_MAX_PAIRS:]]
        return [(one, other, difference(self._outcome(one), self._outcome(other))) for one, other in pairs.tolist()]

    def _outcome(self, run: int) -> Outcome:
        return Outcome(self._archive.fetch(np.array([run])))
