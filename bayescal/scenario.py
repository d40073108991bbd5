"""Another simulator over a problem's parameters, such as a treatment's. It has outputs, and no targets."""

import contextlib
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayescal.arrays import Array, Columns
from bayescal.checks import variable_name
from bayescal.errors import OutputError
from bayescal.model import Model
from bayescal.outputs import Labels, OutputReader
from bayescal.targets.collection import TargetSet


class Scenario(Model):
    def __init__(self, calibrated: Model, simulator: Callable, outputs: Sequence[str] | None, vectorized: bool) -> None:
        """Without `outputs`, it keeps every entry that holds numbers."""
        n = calibrated.n if _takes_n(simulator) else None
        super().__init__(simulator, calibrated.space, _NoTargets(outputs), tuple(outputs or ["*"]), vectorized, n)
        if outputs is None:
            self._reader = _EveryEntry()


class _NoTargets(TargetSet):
    def __init__(self, outputs: Sequence[str] | None) -> None:
        super().__init__({})
        # Without data, an outside simulator is asked for all its outputs.
        self.has_data = outputs is not None

    def by_target(self, outputs: Columns, params: Columns) -> Array:
        return np.zeros((len(next(iter(params.values()))), 0))


class _EveryEntry(OutputReader):
    """Takes its names from the first run that it reads."""

    def __init__(self) -> None:
        super().__init__(TargetSet({}), ())

    def read(self, returned: Any, runs: int | None) -> tuple[dict[str, Array], Labels | None]:
        if not self._extras:
            names = list(returned.keys()) if hasattr(returned, "keys") else []
            self._extras = tuple(variable_name("output", name) for name in names if _is_readable(returned, name, runs))
        if not self._extras:
            with_runs = "" if runs is None else ", each with the runs along its first axis"
            raise OutputError(f"The simulator returned {repr(returned)[:80]}. Return a dict of numbers{with_runs}.")
        return super().read(returned, runs)


def _is_readable(returned: Any, name: str, runs: int | None) -> bool:
    with contextlib.suppress(OutputError):
        OutputReader(TargetSet({}), (name,)).read(returned, runs)
        return returned[name] is not None
    return False


def _takes_n(simulator: Callable) -> bool:
    try:
        arguments = inspect.signature(simulator).parameters
    except (TypeError, ValueError):
        return True
    return "n" in arguments or any(each.kind is each.VAR_KEYWORD for each in arguments.values())
