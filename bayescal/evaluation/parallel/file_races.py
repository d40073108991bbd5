"""The check for a model whose runs, made at the same time, read each other's files."""

import os
import sys
import threading
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cache
from typing import Any, Protocol

from bayescal.errors import Notice, SimulatorError
from bayescal.evaluation.runner import SEEDING_ADVICE, Runner, difference, parameter_text, repeat
from bayescal.problem.model import Call, Model, Outcome
from bayescal.problem.outside import OutsideSimulator

# Python's audit events after which files may be written without our seeing it.
_OUTSIDE_EVENTS = frozenset({"subprocess.Popen", "os.system", "os.posix_spawn", "os.spawn", "sqlite3.connect"})
# For each watched thread, a list that becomes [True] once it has used files.
_watched: dict[int, list[bool]] = {}

# Runs repeated at each check: few, since they are made one at a time while the other workers wait.
_REPEATS = 3
# The check is made again each time that the runs have grown by this factor.
_GROWTH = 10
_FOLDER_ADVICE = (
    "Have each run keep its files in a folder of its own (`scratch` for a command or an R function, "
    "tempfile.TemporaryDirectory in Python), or use one worker."
)


@contextmanager
def watching_files() -> Iterator[list[bool]]:
    """Yields a list that is empty until this thread uses files."""
    _install_audit_hook()
    thread = threading.get_ident()
    _watched[thread] = []
    try:
        yield _watched[thread]
    finally:
        del _watched[thread]


@cache
def _install_audit_hook() -> None:
    sys.addaudithook(_on_audit_event)


def _on_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event in _OUTSIDE_EVENTS or (event == "open" and arguments[2] & os.O_TRUNC):
        _watched.get(threading.get_ident(), [])[:] = [True]


class FileRaceError(SimulatorError):
    """Simultaneous runs changed each other's outputs, so none of them can be trusted."""


class _Parallel(Runner, Protocol):
    used_files: bool


class FileRaceCheck:
    """Wraps a parallel runner, and repeats a few of its runs alone to see that they give the same outputs.

    The check is skipped for a simulator that writes no file and starts no program.
    """

    def __init__(self, runner: _Parallel, model: Model, notices: list[Notice]) -> None:
        self._runner, self._model, self._notices = runner, model, notices
        self._calls, self._next_check = 0, 0.0

    def execute(self, calls: Sequence[Call]) -> Generator[tuple[int, Outcome], None, None]:
        outcomes: dict[int, Outcome] = {}
        with closing(self._runner.execute(calls)) as finished:
            for at, outcomes[at] in finished:
                yield at, outcomes[at]
        if len(calls) > 1:
            self._calls += len(calls)
            exposed = self._runner.used_files or isinstance(self._model.simulator, OutsideSimulator)
            if exposed and self._calls >= self._next_check:
                self._next_check = _GROWTH * self._calls
                for at in _runs_to_repeat(outcomes):
                    if not self._repeats_itself(calls[at], outcomes[at]):
                        self._next_check = float("inf")
                        break

    def _repeats_itself(self, call: Call, among_others: Outcome) -> bool:
        (alone,) = repeat(self._runner, [call])
        how = None if alone.failure else difference(among_others, alone)
        if how is None:
            return True
        account = f"The run at {parameter_text(self._model, call)} was repeated alone with the same seed: {how}."
        if among_others.failure:
            advice = f"So runs may fail by clashing over a file, whatever their parameters. {_FOLDER_ADVICE}"
        elif difference(alone, repeat(self._runner, [call])[0]):
            advice = f"So the result cannot be repeated, nor the workers checked for mixing files. {SEEDING_ADVICE}"
        else:
            raise FileRaceError(
                f"The simulator's runs disturb each other when several run at once. {account} {_FOLDER_ADVICE}"
            )
        self._notices.append(Notice("not-repeatable", f"{account} {advice}"))
        return False


def _runs_to_repeat(outcomes: dict[int, Outcome]) -> list[int]:
    """The runs likeliest to show a race: two with identical outputs, then a failed one, then the latest."""
    worked = [at for at, outcome in outcomes.items() if outcome.failure is None]
    failed = [at for at, outcome in outcomes.items() if outcome.failure and outcome.failure.kind in ("error", "bug")]
    first_with: dict[int, int] = {}
    identical: list[int] = []
    for at in worked:
        first = first_with.setdefault(hash(tuple(values.tobytes() for values in outcomes[at].outputs.values())), at)
        if first != at:
            identical = [first, at]
    # The very last run may have had the workers to itself.
    return list(dict.fromkeys([*identical, *failed[:1], *worked[-2::-1], *worked[-1:]]))[:_REPEATS]
