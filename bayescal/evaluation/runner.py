"""The interface through which calls are carried out, and the comparison of repeated calls."""

from collections.abc import Generator, Sequence
from contextlib import closing
from typing import Protocol

import numpy as np

from bayescal.problem.many_runs import run_in_parts
from bayescal.problem.model import Call, Model, Outcome

# Tolerances for calling two outputs equal: relative to each value, and to the output's largest value.
# Rounding, as from summing in another order on another processor, is far smaller.
_RTOL, _ATOL_OF_LARGEST = 1e-9, 1e-13
SEEDING_ADVICE = (
    "Have it draw only on the generator or the seed that it is given, and keep nothing from one run to the next."
)


class Runner(Protocol):
    def execute(self, calls: Sequence[Call]) -> Generator[tuple[int, Outcome], None, None]:
        """Yield each call's position and outcome, in any order. The caller may close it early."""


class InProcess:
    """Runs calls in the caller's process, where debuggers and closures work."""

    # Only workers track whether the simulator opens files.
    used_files = False

    def __init__(self, model: Model) -> None:
        self._model = model
        self._started = False

    def execute(self, calls: Sequence[Call]) -> Generator[tuple[int, Outcome], None, None]:
        if not self._started:
            self._started = True
            self._model.start()
        with closing(run_in_parts(self._model, calls)) as parts:
            for part in parts:
                yield from part

    def close(self) -> None:
        self._model.stop()


def repeat(runner: Runner, calls: Sequence[Call]) -> list[Outcome]:
    """Run the calls, and return their outcomes in order."""
    with closing(runner.execute(calls)) as finished:
        outcomes = dict(finished)
    return [outcomes[at] for at in range(len(calls))]


def difference(before: Outcome, after: Outcome) -> str | None:
    """How two outcomes differ beyond rounding, in words, or None if they do not."""
    if before.failure or after.failure:
        told = [f"failed with {each.failure.message}" if each.failure else "worked" for each in (before, after)]
        return None if told[0] == told[1] else f"it {told[0]}, and then it {told[1]}"
    for name, old in before.outputs.items():
        new = after.outputs[name]
        if old.shape != new.shape:
            return f"{name!r} had shape {old.shape[1:]}, and then {new.shape[1:]}"
        with np.errstate(all="ignore"):
            largest = np.max(np.abs(old), where=np.isfinite(old), initial=0)
            apart = ~np.isclose(new, old, rtol=_RTOL, atol=_ATOL_OF_LARGEST * largest, equal_nan=True)
        if apart.any():
            return f"{name!r} was {old[apart][0]:.12g}, and then {new[apart][0]:.12g}"
    return None


def parameter_text(model: Model, call: Call) -> str:
    """The call's first parameter set, for a message."""
    params = model.space.params(call.x[0])
    return ", ".join(f"{name}={value:.6g}" for name, value in params.items() if name not in model.space.fixed)
