"""Where calls are carried out."""

from collections.abc import Generator, Sequence
from typing import Protocol

from bayescal.model import Call, Model, Outcome


class Runner(Protocol):
    def execute(self, calls: Sequence[Call]) -> Generator[tuple[int, Outcome], None, None]:
        """Yield each call's position and outcome, in any order. The caller may close it early."""


class InProcess:
    """Runs calls one by one in the caller's process, where debuggers and closures work."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._started = False

    def execute(self, calls: Sequence[Call]) -> Generator[tuple[int, Outcome], None, None]:
        if not self._started:
            self._started = True
            self._model.start()
        for position, call in enumerate(calls):
            yield position, self._model(call)

    def close(self) -> None:
        self._model.stop()
