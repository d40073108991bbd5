"""Names and labels for the axes of targets and extra outputs, in forms that netCDF can hold."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayescal.numerics.arrays import Array
from bayescal.problem.outputs import label_axes
from bayescal.results.wording import storable
from bayescal.targets.collection import TargetSet


def free_name(name: str, taken: Collection[str]) -> str:
    """`name`, with underscores added until it differs from every name that is taken."""
    while name in taken:
        name += "_"
    return name


class Dimensions:
    """Assigns a dimension to each axis of each variable. `of[variable]` holds their names.

    An axis takes the name of its index, and axes with the same name and labels share a dimension. If the name
    is in use for something else, the variable's name is put before it.
    """

    def __init__(
        self,
        targets: TargetSet,
        extra_shapes: Mapping[str, tuple[int, ...]],
        extra_labels: Mapping[str, list],
    ) -> None:
        self.of: dict[str, tuple[str, ...]] = {}
        # For each axis, its coordinates' values and attrs.
        self._coords: dict[str, dict[str, tuple[Array, dict[str, Any]]]] = {}
        self._labels: dict[str, Any] = {}
        self._shared: dict[str, str] = {}
        self.taken = {"chain", "draw", "sample", *targets, *extra_shapes}
        for name, target in targets.items():
            self._add(name, target._axes, target.observed.shape)
        for name, shape in extra_shapes.items():
            labels = (
                [axis.labels for axis in label_axes(extra_labels[name], shape)]
                if name in extra_labels
                else [None] * len(shape)
            )
            self._add(name, tuple(labels), shape)

    def coords(self, dims: Collection[str]) -> dict[str, Any]:
        return {name: (dim, *stored) for dim in dims for name, stored in self._coords.get(dim, {}).items()}

    def add_axis(self, wanted: str, labels: Any) -> str:
        dim = self._reserve(wanted)
        self._labels[dim], self._coords[dim] = labels, {dim: (_storable(labels), _long_name(labels.name))}
        return dim

    def shared_axis(self, wanted: str, labels: Any) -> str:
        """As `add_axis`, but a second call gives the same dimension."""
        if wanted not in self._shared:
            self._shared[wanted] = self.add_axis(wanted, labels)
        return self._shared[wanted]

    def _add(self, variable: str, axes: tuple[Any, ...], shape: tuple[int, ...]) -> None:
        dims: list[str] = []
        for number, (axis, length) in enumerate(zip(axes, shape, strict=True)):
            labels = pd.RangeIndex(length) if axis is None else axis
            title = _title(labels.name)
            identical = [
                dim for dim, known in self._labels.items() if _title(known.name) == title and known.equals(labels)
            ]
            if title and identical and identical[0] not in dims:
                dims.append(identical[0])
                continue
            dims.append(self.add_axis(self._prefixed_if_taken(variable, title or f"{variable}_dim_{number}"), labels))
            if labels.nlevels > 1:
                self._add_levels(variable, dims[-1], labels)
        self.of[variable] = tuple(dims)

    def _add_levels(self, variable: str, dim: str, labels: Any) -> None:
        for level, name in enumerate(labels.names):
            # netCDF lists such coordinates in one string, with spaces between them.
            title = self._prefixed_if_taken(variable, _title(name) or f"{variable}_level_{level}")
            coordinate = self._reserve("_".join(title.split()))
            attrs = {"level": level, **_long_name(f"level {level + 1}" if name is None else name)}
            self._coords[dim][coordinate] = _storable(labels.get_level_values(level)), attrs

    def _prefixed_if_taken(self, variable: str, title: str) -> str:
        return f"{variable}_{title}" if title in self.taken else title

    def _reserve(self, wanted: str) -> str:
        name = free_name(wanted, self.taken)
        self.taken.add(name)
        return name


def _title(name: Any) -> str:
    return "" if name is None else str(name).replace("/", " per ").strip(". ")


def _long_name(name: Any) -> dict[str, str]:
    """The user's own name for an axis, which the dimension may not be free to take."""
    return {"long_name": str(name)} if _title(name) else {}


def _storable(labels: Any) -> Array:
    if labels.nlevels > 1:
        return np.array([storable(", ".join(map(str, parts))) for parts in labels], dtype=object)
    values = np.asarray(labels)
    return values if values.dtype.kind in "iufM" else np.array([storable(str(label)) for label in labels], dtype=object)
