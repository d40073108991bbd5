"""One call of the user's simulator, wherever it runs: seeded, guarded, and read into plain arrays."""

import inspect
import random
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayescal.arrays import Array
from bayescal.checks import listed, spelling_hint
from bayescal.errors import InputError, OutputError, SimulatorError
from bayescal.space import ParameterSpace
from bayescal.targets.base import output_numbers
from bayescal.targets.collection import TargetSet

# These speak of the code rather than of the parameter values.
_BUGS = (NameError, KeyError, TypeError, AttributeError, ImportError, SyntaxError)


class Call(NamedTuple):
    """What to run: one parameter set, or a block of them for a vectorised simulator."""

    x: Array
    seed: int
    n: int | None


@dataclass(frozen=True)
class Failure:
    """Why a call gave no outputs. A timeout or a crash is no evidence against its parameters."""

    kind: Literal["error", "bug", "invalid", "timeout", "crash"]
    message: str
    traceback: str = ""
    exception: BaseException | None = field(default=None, compare=False)

    def __reduce__(self) -> tuple[type, tuple[str, str, str]]:
        # Users' exceptions often cannot be pickled, so only the text leaves a worker.
        return Failure, (self.kind, self.message, self.traceback)

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        frames = error.__traceback__.tb_next if error.__traceback__ else None
        text = "".join(traceback.format_exception(type(error), error, frames))
        return cls("bug" if isinstance(error, _BUGS) else "error", f"{type(error).__name__}: {error}", text, error)


class Outcome(NamedTuple):
    """A call's outputs, each with a row for every set, or its failure."""

    outputs: dict[str, Array]
    failure: Failure | None = None
    # The labels of those extra outputs that came as a Series.
    labels: dict[str, list[Any]] | None = None


class Model:
    """The simulator with all that a worker needs to call it.

    An exception from the simulator fails that call alone. A SimulatorError says that no call can
    succeed, and ends the calibration.
    """

    def __init__(
        self,
        simulator: Callable,
        space: ParameterSpace,
        targets: TargetSet,
        extras: tuple[str, ...],
        vectorized: bool,
        n: int | None,
    ) -> None:
        self.simulator, self.space, self.targets = simulator, space, targets
        self.extras, self.vectorized, self.n = extras, vectorized, n
        self.takes_rng = _check_signature(simulator, n)

    def __call__(self, call: Call) -> Outcome:
        """Reseeds the global generators: in the caller's process, call it under `global_generators_kept`."""
        self.seed_global_generators(call.seed)
        return self.run_without_global_seeds(call)

    @staticmethod
    def seed_global_generators(seed: int) -> None:
        np.random.seed((seed >> 32, seed & 0xFFFFFFFF))
        random.seed(seed)

    def run_without_global_seeds(self, call: Call) -> Outcome:
        keywords: dict[str, Any] = {} if call.n is None else {"n": call.n}
        if self.takes_rng:
            keywords["rng"] = np.random.default_rng(call.seed)
        params = self.space.columns(call.x) if self.vectorized else self.space.params(call.x[0])
        try:
            returned = self.simulator(params, **keywords)
        except SimulatorError:
            raise
        except (Exception, SystemExit) as error:
            return Outcome({}, Failure.of(error))
        return self.read(returned, len(call.x) if self.vectorized else None)

    def read(self, returned: Any, runs: int | None) -> Outcome:
        """Pick the wanted entries from what a simulator returned. `runs` is None for a single plain run."""
        if not self.targets.has_data:
            returned = dict.fromkeys(self.targets, returned)
        if not isinstance(returned, dict) and not hasattr(returned, "keys"):
            raise OutputError(
                f"The simulator returned {repr(returned)[:80]}. "
                f"Return a dict with an entry for each of {listed([*self.targets, *self.extras])}."
            )
        outputs, labels = {}, {}
        for name, target in self.targets.items():
            outputs[name] = target._read_output(name, self._entry(returned, name), runs)
        for name in self.extras:
            entry = self._entry(returned, name)
            if isinstance(entry, dict):
                entry = pd.Series(entry) if runs is None else pd.DataFrame(entry)
            if isinstance(entry, pd.Series if runs is None else pd.DataFrame):
                labels[name] = [label if isinstance(label, int | float) else str(label) for label in entry.axes[-1]]
            outputs[name] = output_numbers(name, entry)
            if runs is not None and outputs[name].shape[:1] != (runs,):
                raise OutputError(
                    f"The simulator's output {name!r} has shape {outputs[name].shape}. "
                    f"With vectorized=True its first axis must be the {runs} runs."
                )
        if runs is None:
            outputs = {name: values[None] for name, values in outputs.items()}
        return Outcome(outputs, None, labels or None)

    def _entry(self, returned: Mapping[str, Any], name: str) -> Any:
        if name in returned:
            return returned[name]
        shape = f", whose target has shape {self.targets[name].observed.shape}" if name in self.targets else ""
        raise OutputError(
            f"The simulator's outputs lack {name!r}{shape}. Return it, or use a name that is returned. "
            f"{spelling_hint(name, map(str, returned.keys()))}"
        )


@contextmanager
def global_generators_kept() -> Iterator[None]:
    numpy_state, python_state = np.random.get_state(), random.getstate()
    try:
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)


def _check_signature(simulator: Callable, n: int | None) -> bool:
    """Refuse a simulator that could not be called, and say whether it takes `rng`."""
    if not callable(simulator):
        raise InputError(f"The simulator is {repr(simulator)[:80]}. Give a function of the parameters, uncalled.")
    try:
        signature = inspect.signature(simulator)
    except (TypeError, ValueError):
        return False
    given: dict[str, Any] = {} if n is None else {"n": n}
    if "rng" in signature.parameters:
        given["rng"] = None
    try:
        signature.bind({}, **given)
    except TypeError as error:
        if n is None and "n" in signature.parameters:
            remedy = "Set the number of lives with Problem(..., n=...)."
        elif n is not None and "n" not in signature.parameters:
            remedy = f"Add an argument `n` for the number of lives, or drop n={n} from the problem."
        else:
            remedy = "It gets one dict of parameters, and `rng` and `n` by keyword; bind others with functools.partial."
        raise InputError(f"The simulator, with arguments {signature}, cannot be called: {error}. {remedy}") from None
    return "rng" in given
