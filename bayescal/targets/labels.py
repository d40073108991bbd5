"""The labels of a target's cells, and the matching of labelled outputs to them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayescal.checks import listed
from bayescal.errors import InputError
from bayescal.numerics.arrays import Array

# For each axis of the observations, its labels or None.
Axes = tuple[Any, ...]


def read_axes(index: Any, observed: Any, shape: tuple[int, ...]) -> Axes:
    """Labels from `index=`, or else from the observations if they are a pandas object."""
    if index is None:
        own = observed.axes if isinstance(observed, pd.Series | pd.DataFrame) else [None] * len(shape)
        return tuple(None if _is_default_index(axis) else axis for axis in own)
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
    if lengths != shape[: len(lengths)]:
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


def match_labels(table: Any, axes: Axes, needed: Array, by_run: bool) -> Any:
    """Put a Series or DataFrame in the target's order. Raises KeyError if it lacks a needed label."""
    if by_run:
        if table.ndim == 2 and len(axes) == 1 and axes[0] is not None:
            return _select_labels(table, 1, axes[0], needed)
        return table
    if table.ndim == 1 and len(axes) == table.index.nlevels > 1 and all(axis is not None for axis in axes):
        return (
            _select_labels(table, 0, pd.MultiIndex.from_product(axes), needed.ravel()).to_numpy().reshape(needed.shape)
        )
    if table.ndim == len(axes):
        for number, axis in enumerate(axes):
            if axis is not None:
                others = tuple(other for other in range(len(axes)) if other != number)
                table = _select_labels(table, number, axis, np.asarray(needed.any(axis=others)))
    return table


def _select_labels(table: Any, number: int, wanted: Any, needed: Array) -> Any:
    given = table.axes[number]
    if given.nlevels > 1 and given.names != wanted.names and set(given.names) == set(wanted.names):
        given = given.reorder_levels(wanted.names)
    if given.equals(wanted):
        return table
    if not given.is_unique:
        raise KeyError(f"repeats the labels {listed(given[given.duplicated()].unique())}")
    positions = given.get_indexer(wanted)
    if (positions < 0).all() and given.nlevels == wanted.nlevels == 1 and given.inferred_type == "string":
        # JSON and R can label only with text.
        positions = given.get_indexer([f"{label:.15g}" if isinstance(label, float) else str(label) for label in wanted])
    lacking = wanted[(positions < 0) & needed]
    if len(lacking):
        raise KeyError(f"lacks the labels {listed(lacking)}; it has {listed(given)}")
    return table.take(positions, axis=number)


def _as_index(labels: Any) -> Any:
    if isinstance(labels, pd.DataFrame):
        return pd.MultiIndex.from_frame(labels)
    if isinstance(labels, pd.Index):
        return labels
    if isinstance(labels, str) or not hasattr(labels, "__len__"):
        raise InputError(f"index is {labels!r}. Give one label for each observation, such as a list of ages.")
    return pd.Index(labels, copy=True)


def _is_default_index(axis: Any) -> bool:
    return isinstance(axis, pd.RangeIndex) and axis.start == 0 and axis.step == 1 and axis.name is None
