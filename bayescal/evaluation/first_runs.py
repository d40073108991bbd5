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
        self._first: tuple[Failure, Mapping[str, float]] | None = None

    def note_failure(self, failure: Failure, params: Mapping[str, float]) -> None:
        self._failed += 1
        self._first = self._first or (failure, params)
        hopeless = failure.kind in ("bug", "crash") or time.monotonic() - self._started > _SLOW_SECONDS
        if self._failed >= (_SHORT_PATIENCE if hopeless else _PATIENCE):
            self.require_a_success()

    def require_a_success(self) -> None:
        if self.succeeded or self._first is None:
            return
        failure, params = self._first
        # With the exception at hand, Python prints its traceback above ours.
        shown = f"\n\n{failure.traceback}" if failure.traceback and failure.exception is None else ""
        raise SimulatorError(
            f"The simulator failed on all of its first {self._failed} runs. At {dict(params)} it gave "
            f"{failure.message}\nMend it, or narrow the priors to where it works.{shown}"
        ) from failure.exception
