"""From what a simulator returned to plain arrays."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayescal.checks import listed, spelling_hint
from bayescal.errors import OutputError
from bayescal.numerics.arrays import Array
from bayescal.targets.alignment import Alignment, Axis, Labelled, Mismatch, NamedArray, numbered_order, take
from bayescal.targets.base import Target, output_numbers, unpack_output
from bayescal.targets.collection import TargetSet

__all__ = [
    "REORDERABLE",
    "Labels",
    "NamedArray",
    "OutputReader",
    "in_known_order",
    "is_read_cell_by_cell",
    "label_axes",
    "validation_keys",
]

# For each extra output, its labels; or with several axes, a list of labels or None for each.
Labels = dict[str, list[Any]]
# An entry of Labels that no output can be named. It lists the targets whose outputs have labels of a kind that
# version 0.1 passed over, so that a store from then is checked more closely.
REORDERABLE = "/"


class OutputReader:
    """Turns a simulator's return value into an array for each target and each extra output."""

    def __init__(self, targets: TargetSet, extras: tuple[str, ...], validation: TargetSet | None = None) -> None:
        self._targets, self._extras = targets, extras
        # A reader for each validation target, by its key, since one may share its name with a target that is fitted.
        self._validation = {
            key: (name, OutputReader(TargetSet({name: validation[name]}), ()))
            for key, name in validation_keys(validation or {}, [*targets, *extras]).items()
            if validation
        }
        self._by_cell = {name for name, target in targets.items() if is_read_cell_by_cell(target)}
        # Matching labels costs ten times as much as the rest of a run's overhead, and they seldom change.
        self._matched: dict[str, tuple[tuple[Axis, ...], int | None, Array, bool]] = {}
        self._seen: dict[str, dict[int, Any]] = {name: {} for name in targets}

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
        labels: Labels = {}
        outputs = {name: self._for_target(name, self._entry(returned, name), runs, labels) for name in self._targets}
        for name in self._extras:
            outputs[name], own_labels = _read_extra(name, self._entry(returned, name), runs)
            if own_labels is not None:
                labels[name] = own_labels
        for key, (name, reader) in self._validation.items():
            outputs[key] = reader._for_target(name, reader._entry(returned, name), runs, {})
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

    def _for_target(self, name: str, entry: Any, runs: int | None, labels: Labels) -> Array:
        target = self._targets[name]
        output = unpack_output(name, entry, runs) if name in self._by_cell else None
        if output is None:
            return target._read_output(name, entry, runs)
        values, known = output_numbers(name, output.values), self._matched.get(name)
        if known is None or known[1] != runs or not output.same_layout(known[0]):
            positions = target._positions(name, output, runs, self._seen[name])
            reorderable = output.source == "xarray" or any(numbered_order(axis) is not None for axis in output.axes)
            known = self._matched[name] = output.axes, runs, positions, reorderable
        if known[3]:
            labels.setdefault(REORDERABLE, []).append(name)
        return take(values, known[2])


def validation_keys(names: Iterable[str], taken: Collection[str]) -> dict[str, str]:
    """Each validation target's name, by the key under which its output is kept: the name itself, if that is free."""
    keys: dict[str, str] = {}
    for name in names:
        key = name
        while key in taken or key in keys:
            key += " (validation)"
        keys[key] = name
    return keys


def is_read_cell_by_cell(target: Target) -> bool:
    """Whether each of a target's cells takes one value of the output, rather than a summary of a sample."""
    return type(target)._read_output is Target._read_output


def in_known_order(outputs: dict[str, Array], labels: Labels | None, known: Labels) -> dict[str, Array]:
    """One call's outputs, with each extra in the order of the first call that labelled it. `known` is added to."""
    for name, own in (labels or {}).items():
        if name == REORDERABLE or repr(known.setdefault(name, own)) == repr(own):
            continue
        values = outputs[name]
        try:
            given = Labelled(values, label_axes(own, values.shape[1:]), "pandas")
            wanted = label_axes(known[name], values.shape[1:])
            if np.prod([axis.length for axis in wanted]) != values[0].size:
                raise Mismatch(f"has shape {values.shape[1:]}")
            positions = Alignment(given, wanted).positions()
        except Mismatch as mismatch:
            raise OutputError(
                f"The simulator's output {name!r} is not labelled as in an earlier run: it {mismatch}. "
                "Return the same shape and labels every time, or a plain array."
            ) from None
        outputs = {**outputs, name: np.ascontiguousarray(values.reshape(len(values), -1)[:, positions])}
    return outputs


def label_axes(labels: list[Any], shape: tuple[int, ...]) -> tuple[Axis, ...]:
    """The axes that an entry of Labels describes."""
    each = labels if len(shape) > 1 else [labels]
    return tuple(
        Axis(length) if own is None else Axis(len(own), pd.Index(own)) for own, length in zip(each, shape, strict=False)
    )


def _read_extra(name: str, entry: Any, runs: int | None) -> tuple[Array, list[Any] | None]:
    output = unpack_output(name, entry, runs)
    values = output_numbers(name, output.values if output else entry)
    if runs is not None and values.shape[:1] != (runs,):
        raise OutputError(
            f"The simulator's output {name!r} has shape {values.shape}. "
            f"With vectorized=True its first axis must be the {runs} runs."
        )
    if output is None:
        return values, None
    if runs is not None and (order := numbered_order(output.axes[0])) is not None:
        values = values[order]
    labels = [_plain_labels(axis, output.source) for axis in output.axes[runs is not None :]]
    return values, None if not any(labels) else labels[0] if len(labels) == 1 else labels


def _plain_labels(axis: Axis, source: str) -> list[Any] | None:
    """Labels as JSON can hold them. A named tuple stays a plain array, and repeated names from R label nothing."""
    if axis.labels is None or source == "namedtuple" or (source == "R" and not axis.labels.is_unique):
        return None
    return [label if isinstance(label, int | float) else str(label) for label in axis.labels]
