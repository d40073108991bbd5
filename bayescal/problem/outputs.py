"""From what a simulator returned to plain arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayescal.checks import listed, spelling_hint
from bayescal.errors import OutputError
from bayescal.numerics.arrays import Array
from bayescal.targets.base import Target, output_numbers
from bayescal.targets.collection import TargetSet

Labels = dict[str, list[Any]]


class NamedArray(np.ndarray):
    """An array from R, with the names along each axis, or None where it has none.

    R's arithmetic copies names from its operands, so they are used only if they include a label of the target.
    """

    names: tuple[tuple[str, ...] | None, ...] = ()


class OutputReader:
    """Turns a simulator's return value into an array for each target and each extra output."""

    def __init__(self, targets: TargetSet, extras: tuple[str, ...]) -> None:
        self._targets, self._extras = targets, extras
        self._by_cell = {name for name, target in targets.items() if is_read_cell_by_cell(target)}
        # Matching labels costs ten times as much as the rest of a run's overhead, and they seldom change.
        self._matched: dict[str, tuple[Any, Array]] = {}

    def read(self, returned: Any, runs: int | None) -> tuple[dict[str, Array], Labels | None]:
        """The wanted entries with a row for each set, and the extras' labels. `runs` is None for a plain run."""
        if not self._targets.has_data:
            only = next(iter(returned.values())) if isinstance(returned, dict) and len(returned) == 1 else returned
            returned = dict.fromkeys(self._targets, only)
        if not isinstance(returned, dict) and not hasattr(returned, "keys"):
            raise OutputError(
                f"The simulator returned {repr(returned)[:80]}. Return a dict (in R, a named list) "
                f"with an entry for each of {listed([*self._targets, *self._extras])}."
            )
        outputs = {name: self._for_target(name, self._entry(returned, name), runs) for name in self._targets}
        labels = {}
        for name in self._extras:
            outputs[name], own_labels = _read_extra(name, self._entry(returned, name), runs)
            if own_labels is not None:
                labels[name] = own_labels
        # In the order that a store keeps them, since the order in memory decides how a sum is rounded.
        outputs = {name: np.ascontiguousarray(rows if runs else rows[None]) for name, rows in outputs.items()}
        return outputs, labels or None

    def _entry(self, returned: Mapping[str, Any], name: str) -> Any:
        if name in returned:
            return returned[name]
        shape = f", whose target has shape {self._targets[name].observed.shape}" if name in self._targets else ""
        raise OutputError(
            f"The simulator's outputs lack {name!r}{shape}. Return it, or use a name that is returned. "
            f"{spelling_hint(name, map(str, returned.keys()))}"
        )

    def _for_target(self, name: str, entry: Any, runs: int | None) -> Array:
        target = self._targets[name]
        if name not in self._by_cell:
            return target._read_output(name, _as_sample(entry) if runs is None else entry, runs)
        if not isinstance(entry, NamedArray | pd.Series):
            return target._read_output(name, entry, runs)
        values = output_numbers(name, entry)
        layout = (entry.shape, entry.names, runs) if isinstance(entry, NamedArray) else entry.index
        known, positions = self._matched.get(name, (None, None))
        if positions is None or not _same_labels(known, layout):
            positions = target._read_output(name, _position_table(entry, target, runs), runs).astype(np.intp)
            self._matched[name] = layout, positions
        return np.asarray(values.ravel()[positions])


def is_read_cell_by_cell(target: Target) -> bool:
    """Whether each of a target's cells takes one value of the output, rather than a summary of a sample."""
    return type(target)._read_output is Target._read_output


def _as_sample(entry: Any) -> Any:
    if isinstance(entry, NamedArray) and len(entry.names) == 2 and entry.names[1]:
        return pd.DataFrame(np.asarray(entry), columns=list(entry.names[1]))
    return entry


def _same_labels(known: Any, layout: Any) -> bool:
    if isinstance(known, tuple) or isinstance(layout, tuple):
        return type(known) is type(layout) and known == layout
    return known is layout or (known.equals(layout) and known.names == layout.names)


def _position_table(entry: Any, target: Target, runs: int | None) -> Any:
    """The entry with each value replaced by its position. Matching this gives positions to reuse in later runs."""
    numbers = np.arange(entry.size).reshape(entry.shape)
    if isinstance(entry, pd.Series):
        return pd.Series(numbers, entry.index)
    axes = target._axes if runs is None else (None, *target._axes)
    names = entry.names or (None,) * entry.ndim
    if numbers.ndim > len(axes):
        # A product of matrices leaves a vector as a matrix of one row or one column.
        names = tuple(given for given, length in zip(names, numbers.shape, strict=True) if length > 1)
        numbers = numbers.squeeze()
    if numbers.ndim != len(axes) or numbers.ndim > 2 or not any(map(_matches_any_label, names, axes)):
        return numbers
    labels = [
        list(given or ()) if _matches_any_label(given, axis) else _by_position(axis, length)
        for given, axis, length in zip(names, axes, numbers.shape, strict=True)
    ]
    return pd.Series(numbers, *labels) if numbers.ndim == 1 else pd.DataFrame(numbers, *labels)


def _matches_any_label(names: tuple[str, ...] | None, axis: Any) -> bool:
    if names is None or axis is None:
        return False
    return not set(names).isdisjoint(f"{label:.15g}" if isinstance(label, float) else str(label) for label in axis)


def _by_position(axis: Any, length: int) -> Any:
    return axis if axis is None or len(axis) == length else [f"position {at}" for at in range(length)]


def _read_extra(name: str, entry: Any, runs: int | None) -> tuple[Array, list[Any] | None]:
    labels = None
    if isinstance(entry, dict):
        entry = pd.Series(entry) if runs is None else pd.DataFrame(entry)
    if isinstance(entry, pd.Series if runs is None else pd.DataFrame):
        labels = [label if isinstance(label, int | float) else str(label) for label in entry.axes[-1]]
    elif isinstance(entry, NamedArray) and len(entry.names) == (1 if runs is None else 2):
        names = entry.names[-1]
        labels = list(names) if names and len(set(names)) == len(names) else None
    values = output_numbers(name, entry)
    if runs is not None and values.shape[:1] != (runs,):
        raise OutputError(
            f"The simulator's output {name!r} has shape {values.shape}. "
            f"With vectorized=True its first axis must be the {runs} runs."
        )
    return values, labels
