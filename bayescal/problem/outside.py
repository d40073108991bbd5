"""The base class of simulators that run outside Python, such as R functions and commands."""

from collections.abc import Collection, Mapping
from contextvars import ContextVar
from typing import Any, Literal

import numpy as np

from bayescal.errors import InputError, SimulatorError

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

    def __init__(self, kind: Literal["error", "bug", "crash"], message: str, detail: str = "") -> None:
        super().__init__(kind, message, detail)
        self.kind, self.message, self.detail = kind, message, detail

    def __str__(self) -> str:
        return f"{self.message}\n{self.detail}".rstrip()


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
        # The global generator is seeded for each run, so a wrapper that passes no `rng` is still repeatable.
        seed = np.random.randint(_SEED_LIMIT) if rng is None else integer_seed(rng)
        return self._run({name: np.asarray(value, float) for name, value in params.items()}, int(seed), n, wanted)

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
