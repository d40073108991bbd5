"""The labels of a target's cells: where they come from, and how a cell is named in messages."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayescal.checks import listed
from bayescal.errors import InputError
from bayescal.numerics.arrays import Array
from bayescal.targets.alignment import Alignment, Axis, Labelled, Mismatch, find_labels, numbered_order, take

# For each axis of the observations, its labels or None.
Axes = tuple[Any, ...]


class CellLabels:
    """A target's axes, from `index=` or else from the observations.

    `order` puts the observations in the order of `index`, where both have the same labels. With `keep_order` the
    labels are moved instead.
    """

    def __init__(self, observed: Labelled | None, shape: tuple[int, ...], index: Any, keep_order: bool = False) -> None:
        own = list(observed.axes if observed else map(Axis, shape))
        self.order = np.arange(int(np.prod(shape))).reshape(shape)
        self.seen: dict[int, Any] = {}
        columns = list(index.values()) if isinstance(index, Mapping) else [index]
        rows = next((each.index for each in columns if isinstance(each, pd.Series | pd.DataFrame)), None)
        if rows is not None and len(shape) == 1 and len(rows) == shape[0]:
            # The labels are columns of a table, whose row numbers tie them to the other columns.
            own[0] = own[0] if own[0].labels is not None else Axis(len(rows), rows, rows.name)
            index, keep_order = _in_row_order(index, own[0]), True
        elif observed and index is not None and not keep_order:
            own = self._turned(own, _read_index(index, shape, check=False))
        given = (None,) * len(shape) if index is None else _read_index(index, self.order.shape)
        axes = []
        for along, labels in enumerate(given):
            if labels is not None and (rows is None or len(shape) > 1):
                labels = self._reconciled(own, along, labels, keep_order)
            elif labels is None and not own[along].is_plain:
                labels = own[along].labels
            axes.append(Axis(own[along].length, labels, own[along].name if labels is None else labels.name))
        self.axes = tuple(axes)
        # What the observations came with. Other columns of their table have the same, whatever `index` says.
        self._own = tuple(axis if mine.labels is None else mine for mine, axis in zip(own, axes, strict=True))
        self._renamed = any(
            mine.labels is not None and not mine.same_as(axis)
            for mine, axis in zip(own, axes, strict=True)
            if axis.labels is not None
        )

    def setting(self, given: Labelled, needed: Array) -> Array:
        """A size, error or weight for each cell. Raises Mismatch."""
        if given.same_layout(self._own):
            return given.values
        if not self._renamed:
            return take(given.values, Alignment(given, self.axes, needed, setting=True, seen=self.seen).positions())
        readings, complaints = [], []
        for axes in (self.axes, self._own):
            try:
                readings.append(Alignment(given, axes, needed, setting=True, seen=self.seen).positions())
            except Mismatch as mismatch:
                complaints.append(mismatch)
        if not readings:
            raise complaints[0]
        # Labels such as 0, 1, 2 can fit both `index` and the rows that the observations came with.
        named = any(axis.name is not None and axis.name == ours.name for axis in given.axes for ours in self.axes)
        if not named and not all(axis.is_plain for axis in self._own) and (readings[0] != readings[-1])[needed].any():
            raise Mismatch("has labels that could be those of index, or the observations' row numbers")
        return take(given.values, readings[0])

    def entries(self, axis: Axis, source: str, needed: Array) -> Array:
        """Each cell's entry along an axis that lists all the cells, as a side of a covariance matrix does."""
        numbers = Labelled(np.arange(axis.length, dtype=float), (axis,), source)
        if len(self.axes) == 1:
            return np.nan_to_num(self.setting(numbers, needed), nan=-1).astype(np.intp)
        return Alignment(numbers, [self.flat()], needed.ravel(), setting=True).positions()

    def flat(self) -> Axis:
        """The cells as one axis, row by row."""
        if len(self.axes) == 1:
            return self.axes[0]
        if not self.axes or all(axis.labels is None for axis in self.axes):
            return Axis(self.order.size)
        labels = [pd.RangeIndex(axis.length) if axis.labels is None else axis.labels for axis in self.axes]
        grid = np.indices(self.order.shape).reshape(len(labels), -1)
        parts = [
            each.get_level_values(at)[cells]
            for each, cells in zip(labels, grid, strict=True)
            for at in range(each.nlevels)
        ]
        return Axis(self.order.size, pd.MultiIndex.from_arrays(parts))

    def _turned(self, own: list[Axis], given: Axes) -> list[Axis]:
        """Transpose the observations if `index` names their axes in another order."""
        names, wanted = [axis.name for axis in own], [getattr(labels, "name", None) for labels in given]
        if None in names or len(set(names)) < len(names) or set(names) != set(wanted):
            return own
        turn = [names.index(name) for name in wanted]
        self.order = self.order.transpose(turn)
        return [own[at] for at in turn]

    def _reconciled(self, own: list[Axis], along: int, labels: Any, keep_order: bool) -> Any:
        """`index` renames the observations, unless it holds their own labels in another order."""
        mine = own[along]
        if mine.is_plain or not mine.labels.is_unique or not labels.is_unique:
            return labels
        try:
            order = Alignment(Labelled(None, (mine,), "pandas"), [Axis(len(labels), labels, labels.name)]).positions()
        except Mismatch:
            return labels
        if (order == np.arange(len(order))).all():
            return labels
        if mine.name is None and numbered_order(mine) is not None:
            raise InputError(
                f"index is {listed(labels)}, but the observations are numbered {listed(mine.labels)}. Leave index "
                "out if those numbers are their labels. If they are row numbers, give observed.to_numpy()."
            )
        if keep_order:
            return labels[np.argsort(order)]
        self.order, own[along] = self.order.take(order, along), mine._replace(labels=mine.labels[order])
        return labels


def _in_row_order(index: Any, rows: Axis) -> Any:
    """Columns of labels, in the order of the observations' rows if they have the same rows."""
    if isinstance(index, Mapping):
        return {name: _in_row_order(column, rows) for name, column in index.items()}
    if not isinstance(index, pd.Series | pd.DataFrame) or not index.index.is_unique or not rows.labels.is_unique:
        return index
    order = find_labels(index.index, rows.labels)
    return index.iloc[order] if len(index) == rows.length and (order >= 0).all() else index


def _read_index(index: Any, shape: tuple[int, ...], check: bool = True) -> Axes:
    if not shape:
        raise InputError(f"index={index!r} labels a single number. Give the observation as a list of one.")
    if isinstance(index, Mapping):
        axes = [_as_index(labels).rename(name) for name, labels in index.items()]
        axes = [pd.MultiIndex.from_arrays(axes)] if len(shape) == 1 < len(axes) else axes
    elif len(shape) > 1 and isinstance(index, pd.MultiIndex) and len(index) == np.prod(shape):
        axes = [index.unique(level) for level in range(index.nlevels)]
        if not pd.MultiIndex.from_product(axes).equals(index):
            raise InputError("index does not follow the observations' axes. Use MultiIndex.from_product.")
    elif len(shape) > 1 and isinstance(index, list | tuple) and all(np.ndim(axis) == 1 for axis in index):
        axes = [_as_index(labels) for labels in index]
    else:
        axes = [_as_index(index)]
    lengths = tuple(len(axis) for axis in axes)
    if check and lengths != shape[: len(lengths)]:
        raise InputError(f"index has lengths {lengths}, but the observations have shape {shape}. Make them match.")
    return (*axes, *[None] * (len(shape) - len(axes)))


def cell_label(axes: Axes, position: tuple[int, ...]) -> str:
    """A cell as its user knows it, such as "age 55"."""
    parts = []
    for axis, at in zip(axes, position, strict=True):
        if axis is None:
            parts.append(f"position {at}")
        else:
            labels = axis[at] if isinstance(axis, pd.MultiIndex) else [axis[at]]
            parts += [f"{name or 'index'} {label}" for name, label in zip(axis.names, labels, strict=True)]
    return ", ".join(parts)


def _as_index(labels: Any) -> Any:
    if isinstance(labels, pd.DataFrame):
        return pd.MultiIndex.from_frame(labels)
    if isinstance(labels, pd.Index):
        return labels
    if isinstance(labels, str) or not hasattr(labels, "__len__"):
        raise InputError(f"index is {labels!r}. Give one label for each observation, such as a list of ages.")
    if hasattr(labels, "coords"):
        return pd.Index(labels.values, name=labels.name)
    return pd.Index(labels, copy=True)
