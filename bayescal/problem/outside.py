"""The base class of simulators that run outside Python, such as R functions and commands."""

from collections.abc import Callable, Collection, Generator, Mapping, Sequence
from contextlib import closing
from contextvars import ContextVar
from typing import Any, Literal, NamedTuple

import numpy as np

from bayescal.errors import InputError, SimulatorError
from bayescal.numerics.arrays import Array

# Seeds stay below this, so that they fit R's integers and C's int.
_SEED_LIMIT = 2**31 - 1
# A run that drew on its language's own generator leaves a digest of that generator's last state here.
GENERATOR_STATE: ContextVar[float | None] = ContextVar("generator_state", default=None)


def integer_seed(rng: np.random.Generator) -> int:
    """The seed that a simulator is given as a number, from its run's generator."""
    return int(rng.integers(_SEED_LIMIT))


class SetupError(SimulatorError, InputError):
    """The simulator cannot be run in the way that was asked for."""


class RunFailed(SimulatorError):
    """One run of an outside model failed. Others may still succeed."""

    def __init__(self, kind: Literal["error", "bug", "crash", "timeout"], message: str, detail: str = "") -> None:
        super().__init__(kind, message, detail)
        self.kind, self.message, self.detail = kind, message, detail

    def __str__(self) -> str:
        return f"{self.message}\n{self.detail}".rstrip()


def outside_seed(rng: np.random.Generator | None) -> int:
    # The global generator is seeded for each run, so a wrapper that passes no `rng` is still repeatable.
    return int(np.random.randint(_SEED_LIMIT)) if rng is None else integer_seed(rng)


class OutsideSimulator:
    """Called as any simulator is. A calibration also tells it which outputs it needs, and when it is over."""

    def __call__(self, params: Mapping[str, Any], rng: np.random.Generator | None = None, n: int | None = None) -> Any:
        return self._outputs(None, params, rng, n)

    def _outputs(
        self,
        wanted: Collection[str] | None,
        params: Mapping[str, Any],
        rng: np.random.Generator | None = None,
        n: int | None = None,
    ) -> Any:
        values = {name: np.asarray(value, float) for name, value in params.items()}
        return self._run(values, outside_seed(rng), n, wanted)

    def _run(self, params: Mapping[str, Any], seed: int, n: int | None, wanted: Collection[str] | None) -> Any:
        raise NotImplementedError

    def _start(self) -> None:
        """Do now what should not count against the first run's timeout."""

    def _stop(self) -> None:
        """End every process that it started. It may be run again afterwards."""

    def _takes_seed(self) -> bool:
        """Whether the model has an argument `seed` that is filled for each run."""
        return False

    def _origin(self) -> dict[str, str]:
        """What a result records of it: any of "name", "file" and "R", its version. Never a folder."""
        return {}

    def _source(self) -> bytes:
        """The code or command that defines it, as far as is known. A store uses this to notice a changed model."""
        raise NotImplementedError


class Needs(NamedTuple):
    """What a problem asks of its simulator."""

    # The outputs to return, each with its target's number of cells if it has one. None asks for all.
    outputs: Mapping[str, int | None] | None = None
    # The parameters that the simulator need not take, since targets use them. None lets it leave out any.
    spare: tuple[str, ...] | None = None


class RunRequest(NamedTuple):
    """Runs to make: a row of `x`, a seed and an `n` for each. If `vectorized`, all of `x` is one run."""

    names: tuple[str, ...]
    x: Array
    seeds: Sequence[int] | None
    n: Sequence[int] | None
    vectorized: bool = False


class AlikeRuns(NamedTuple):
    """Runs that share a failure, or the layout of their outputs. `shaped` turns a row of `numbers` into outputs."""

    positions: list[int]
    numbers: Array = np.empty((0, 0))
    shaped: Callable[[Array], Any] = np.asarray
    failure: RunFailed | None = None
    # What the first of them leaves in GENERATOR_STATE.
    generator_state: float | None = None


class BatchingSimulator(OutsideSimulator):
    """An outside simulator that is sent many runs at once, since reaching it costs more than a quick run."""

    # Whether it shares its runs out, and times them, by itself. It then stays in the caller's process.
    _has_own_workers = False

    def _run_many(self, runs: RunRequest, needs: Needs) -> Generator[list[AlikeRuns], None, None]:
        """Yield the runs as they finish, a few at a time."""
        raise NotImplementedError

    def _run(self, params: Mapping[str, Any], seed: int, n: int | None, wanted: Collection[str] | None) -> Any:
        return self._run_one(Needs(None if wanted is None else dict.fromkeys(wanted)), params, seed, n)

    def _outputs_for(
        self, needs: Needs, params: Mapping[str, Any], rng: np.random.Generator | None = None, n: int | None = None
    ) -> Any:
        return self._run_one(needs, params, outside_seed(rng), n)

    def _run_one(self, needs: Needs, params: Mapping[str, Any], seed: int, n: int | None) -> Any:
        values = np.broadcast_arrays(*(np.asarray(value, float) for value in params.values()))
        x = np.column_stack(values) if values else np.empty((1, 0))
        runs = RunRequest(tuple(params), x, [seed], None if n is None else [n], any(value.ndim for value in values))
        with closing(self._run_many(runs, needs)) as parts:
            (run,) = next(parts)
        if run.failure:
            raise run.failure
        GENERATOR_STATE.set(run.generator_state)
        return run.shaped(run.numbers[0])
