"""The guard that ends a calibration whose simulator never works."""

import time
from collections.abc import Mapping

from bayescal.errors import SimulatorError
from bayescal.model import Failure

# A simulator may fail on much of its prior and still be sound, but hardly ever by a bug or slowly.
_PATIENCE, _SHORT_PATIENCE, _SLOW_SECONDS = 64, 8, 60


class FirstRuns:
    def __init__(self) -> None:
        self.succeeded = False
        self._failed = 0
        self._started = time.monotonic()
        # A failure, and the words that introduce it.
        self._first: tuple[Failure, str] | None = None
        self._first_block: tuple[Failure, str] | None = None

    def note_failed_block(self, failure: Failure, runs: int) -> None:
        """It proves little, since one set fails a whole block, but it may be all that the budget allows."""
        self._first_block = self._first_block or (failure, f"its first block of {runs} runs, with")

    def note_failure(self, failure: Failure, params: Mapping[str, float]) -> None:
        self._failed += 1
        self._first = self._first or (failure, f"At {dict(params)} it gave")
        hopeless = failure.kind in ("bug", "crash") or time.monotonic() - self._started > _SLOW_SECONDS
        if self._failed >= (_SHORT_PATIENCE if hopeless else _PATIENCE):
            self.require_a_success()

    def require_a_success(self) -> None:
        known = self._first or self._first_block
        if self.succeeded or known is None:
            return
        failure, words = known
        story = f"all of its first {self._failed} runs. {words}" if self._first else words
        remedy = "Give a longer timeout" if failure.kind == "timeout" else "Mend it"
        # With the exception at hand, Python prints its traceback above ours.
        shown = f"\n\n{failure.traceback}" if failure.traceback and failure.exception is None else ""
        raise SimulatorError(
            f"The simulator failed on {story} {failure.message}\n"
            f"{remedy}, or narrow the priors to where it works.{shown}"
        ) from failure.exception
