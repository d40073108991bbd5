"""Names and labels for the axes of targets and extra outputs, in forms that netCDF can hold."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayescal.arrays import Array
from bayescal.targets.collection import TargetSet


def free_name(name: str, taken: Collection[str]) -> str:
    """One of our own names, moved out of the way of the user's."""
    while name in taken:
        name += "_"
    return name


class Dimensions:
    """An axis takes its index's name, unless that is a variable's or is used for other labels."""

    def __init__(
        self,
        targets: TargetSet,
        extra_shapes: Mapping[str, tuple[int, ...]],
        extra_labels: Mapping[str, list],
    ) -> None:
        self.of: dict[str, tuple[str, ...]] = {}
        self._coords: dict[str, dict[str, Array]] = {}
        self._labels: dict[str, Any] = {}
        self.taken = {"chain", "draw", "sample", *targets, *extra_shapes}
        for name, target in targets.items():
            self._add(name, target._axes, target.observed.shape)
        for name, shape in extra_shapes.items():
            labels = [pd.Index(extra_labels[name])] if name in extra_labels else [None] * len(shape)
            self._add(name, tuple(labels), shape)

    def coords(self, dims: Collection[str]) -> dict[str, Any]:
        return {name: (dim, values) for dim in dims for name, values in self._coords.get(dim, {}).items()}

    def add_axis(self, wanted: str, labels: Any) -> str:
        dim = self._claim(wanted)
        self._labels[dim], self._coords[dim] = labels, {dim: _storable(labels)}
        return dim

    def _add(self, variable: str, axes: tuple[Any, ...], shape: tuple[int, ...]) -> None:
        dims: list[str] = []
        for number, (axis, length) in enumerate(zip(axes, shape, strict=True)):
            labels = pd.RangeIndex(length) if axis is None else axis
            title = _title(labels.name)
            twins = [dim for dim, known in self._labels.items() if _title(known.name) == title and known.equals(labels)]
            if title and twins and twins[0] not in dims:
                dims.append(twins[0])
                continue
            dims.append(self.add_axis(self._unclaimed(variable, title or f"{variable}_dim_{number}"), labels))
            if labels.nlevels > 1:
                for level, name in enumerate(labels.names):
                    coordinate = self._claim(self._unclaimed(variable, _title(name) or f"{variable}_level_{level}"))
                    self._coords[dims[-1]][coordinate] = _storable(labels.get_level_values(level))
        self.of[variable] = tuple(dims)

    def _unclaimed(self, variable: str, title: str) -> str:
        return f"{variable}_{title}" if title in self.taken else title

    def _claim(self, wanted: str) -> str:
        name = free_name(wanted, self.taken)
        self.taken.add(name)
        return name


def _title(name: Any) -> str:
    return "" if name is None else str(name).replace("/", " per ").strip(". ")


def _storable(labels: Any) -> Array:
    if labels.nlevels > 1:
        return np.array([", ".join(map(str, parts)) for parts in labels], dtype=object)
    values = np.asarray(labels)
    return values if values.dtype.kind in "iufM" else np.array([str(label) for label in labels], dtype=object)
