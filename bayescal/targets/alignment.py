"""Aligning a labelled thing with a target's cells. Outputs, sizes, errors and weights all come through here.

`unpack` reduces a dict, a pandas or xarray object or an array from R to values and axes. `Alignment` then pairs
each of their levels with one of the target's, by name and by label, and finds each cell's position among the values.
A level is an axis, or one part of a MultiIndex.
"""

import datetime
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations, product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescal.checks import listed
from bayescal.numerics.arrays import Array

_NUMERAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ t]\d\d:\d\d.*)?")
# Whole numbers from here up are more likely to be calendar years than the row numbers that R hands on.
_FIRST_YEAR = 1800


class Mismatch(Exception):
    """The labels do not fit. The message continues a sentence whose subject is the labelled thing."""


class NamedArray(np.ndarray):
    """An array from R, with the names along each axis, or None where it has none, and the axes' own names."""

    names: tuple[tuple[str, ...] | None, ...] = ()
    dims: tuple[str | None, ...] = ()


class Axis(NamedTuple):
    """One axis. `labels` is a pandas Index, or None if its entries are known only by position."""

    length: int
    labels: Any = None
    name: Any = None

    @property
    def is_plain(self) -> bool:
        """Whether it has no labels, or only the row numbers that pandas gives by default."""
        labels = self.labels
        return labels is None or (
            isinstance(labels, pd.RangeIndex) and (labels.start, labels.step, labels.name) == (0, 1, None)
        )

    def same_as(self, other: "Axis") -> bool:
        if (self.length, self.name, self.is_plain) != (other.length, other.name, other.is_plain):
            return False
        if self.labels is other.labels or self.labels is None or other.labels is None:
            return self.labels is other.labels
        return bool(self.labels.names == other.labels.names and self.labels.equals(other.labels))


class Labelled(NamedTuple):
    """Values with their axes. `source` is "pandas", "xarray", "R", "namedtuple" or "dict".

    A dict's axes come in no set order. `selected` holds xarray's scalar coordinates, each as an axis of length 1.
    """

    values: Any
    axes: tuple[Axis, ...]
    source: str
    selected: tuple[Axis, ...] = ()

    def same_layout(self, axes: tuple[Axis, ...]) -> bool:
        return len(axes) == len(self.axes) and all(map(Axis.same_as, self.axes, axes))


def axis_of(labels: Any) -> Axis:
    return Axis(len(labels), labels, labels.name)


def unpack(thing: Any, by_run: bool = False) -> Labelled | None:
    """None for a thing without labels. With `by_run`, a dict's entries have the runs along their first axis."""
    if type(thing) in (np.ndarray, float, list):
        return _unpack_rows(thing) if type(thing) is list and thing and hasattr(thing[0], "keys") else None
    if isinstance(thing, pd.Series | pd.DataFrame):
        values = thing.to_numpy()
        values = np.where(pd.isna(values), np.nan, values) if values.dtype == object else values
        return Labelled(values, tuple(map(axis_of, thing.axes)), "pandas")
    if isinstance(thing, NamedArray):
        unnamed = [None] * thing.ndim
        parts = zip(thing.shape, thing.names or unnamed, thing.dims or unnamed, strict=True)
        axes = (Axis(size, pd.Index(names, object) if names else None, dim or None) for size, names, dim in parts)
        return Labelled(np.asarray(thing), tuple(axes), "R")
    if isinstance(thing, Mapping):
        return _unpack_mapping(thing, by_run)
    if hasattr(thing, "coords") and hasattr(thing, "dims"):
        scalars = (pd.Index(each.values[None], name=name) for name, each in thing.coords.items() if not each.ndim)
        along = tuple(_xarray_axis(thing, dim) for dim in thing.dims)
        return Labelled(thing.values, along, "xarray", tuple(map(axis_of, scalars)))
    if isinstance(thing, tuple) and hasattr(thing, "_asdict"):
        return _unpack_mapping(thing._asdict(), by_run)._replace(source="namedtuple")
    return _unpack_rows(thing) if isinstance(thing, tuple) and thing and hasattr(thing[0], "keys") else None


def _xarray_axis(array: Any, dim: Any) -> Axis:
    if dim in array.indexes:
        return Axis(array.sizes[dim], array.indexes[dim], dim)
    # A dimension without an index may still be labelled, by coordinates of other names.
    along = {name: each.values for name, each in array.coords.items() if each.dims == (dim,)}
    if len(along) == 1:
        return axis_of(pd.Index(*along.values(), name=next(iter(along))))
    if along:
        return axis_of(pd.MultiIndex.from_arrays(list(along.values()), names=list(along)))
    return Axis(array.sizes[dim], None, None if re.fullmatch(r"dim_\d+", str(dim)) else dim)


def _unpack_rows(rows: Sequence[Any]) -> Labelled:
    values, axes = _stack(rows)
    return Labelled(values, (Axis(len(rows)), *axes), "pandas")


def _unpack_mapping(mapping: Mapping[Any, Any], by_run: bool) -> Labelled:
    values, axes = _stack(list(mapping.values()), by_run)
    keys = axis_of(pd.Index(list(mapping)))
    if by_run and axes:
        return Labelled(np.moveaxis(values, 0, 1), (axes[0], keys, *axes[1:]), "dict" if axes[1:] else "pandas")
    return Labelled(values, (keys, *axes), "dict" if axes else "pandas")


def _stack(entries: Sequence[Any], by_run: bool = False) -> tuple[Array, tuple[Axis, ...]]:
    """The entries along a new first axis, each in the order of the first that has labels, and their other axes."""
    parts = [unpack(entry, by_run) for entry in entries]
    first = next(filter(None, parts), None)
    arrays = []
    for entry, part in zip(entries, parts, strict=True):
        if part is None or first is None:
            arrays.append(np.asarray(np.nan if entry is None or entry is pd.NA else entry))
        elif part.same_layout(first.axes):
            arrays.append(part.values)
        elif part.values.size != first.values.size:
            raise Mismatch(f"has entries of shapes {first.values.shape} and {part.values.shape}")
        else:
            arrays.append(take(part.values, Alignment(part._replace(source="pandas"), first.axes).positions()))
    # Beside arrays with a value for each run, one number holds for all runs.
    shapes = {array.shape for array in arrays if array.ndim or not by_run}
    if len(shapes) > 1:
        raise Mismatch(f"has entries of shapes {listed(sorted(shapes))}")
    values = np.array(np.broadcast_arrays(*arrays) if by_run else arrays)
    return values, first.axes if first else tuple(map(Axis, values.shape[1:]))


def take(values: Array, positions: Array) -> Array:
    """The values at those flat positions, and NaN where a position is -1."""
    picked = np.asarray(values.ravel()[positions])
    return np.where(positions < 0, np.nan, picked) if positions.size and positions.min() < 0 else picked


def _key(label: Any) -> Any:
    """One spelling for all forms of a label, since JSON, R and files write numbers and dates as text."""
    if isinstance(label, tuple):
        return tuple(map(_key, label))
    if isinstance(label, bool | np.bool_):
        return str(label).lower()
    if isinstance(label, Real):
        # Fewer digits than a double has, so that 0.1 * 3 finds 0.3.
        return str(round(label)) if float(label).is_integer() else f"{label:.12g}"
    if isinstance(label, datetime.date | np.datetime64):
        return pd.Timestamp(label).isoformat()
    text = str(label).strip().casefold()
    if _NUMERAL.fullmatch(text):
        return str(int(text)) if text.isdigit() else _key(float(text))
    if _ISO_DATE.fullmatch(text):
        with suppress(ValueError):
            return pd.Timestamp(text.upper()).isoformat()
    return text


def _as_r_name(label: Any) -> Any:
    """As R's data.frame() and read.csv() rewrite a name: "50-64" becomes "X50.64"."""
    text = _key(label) if isinstance(label, Real) else str(label)
    return _key(re.sub(r"[^\w.]", ".", text if re.match(r"[^\W\d_]|\.(?!\d)", text) else f"X{text}"))


def _joined(separator: str) -> Callable[[Any], Any]:
    return lambda label: separator.join(map(str, _key(label))) if isinstance(label, tuple) else _key(label)


# How a wanted label may be spelt among the given ones, the most literal first.
_SPELLINGS = (_key, _as_r_name, *map(_joined, (".", "_", ", ", ",", " ", ":")))


def find_labels(given: Any, wanted: Any) -> Array:
    """The position of each wanted label among distinct given ones, or -1, under the spelling that finds most."""
    have, want = given.tolist(), wanted.tolist()
    exact = {label: at for at, label in enumerate(have)}
    best = np.array([exact.get(label, -1) for label in want], dtype=np.intp)
    if (best >= 0).all():
        return best
    keys = {_key(label): at for at, label in enumerate(have)}
    for spell in _SPELLINGS if len(keys) == len(have) else ():
        spelt = list(map(spell, want))
        found = np.array([keys.get(each, -1) for each in spelt], dtype=np.intp)
        # A spelling that merges two labels cannot be trusted.
        if (found >= 0).sum() > (best >= 0).sum() and len(set(spelt)) == len(set(want)):
            best = found
        if (best >= 0).all():
            return best
    if isinstance(given, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex | pd.IntervalIndex):
        # These know further spellings, such as "2020-03" for a month, or a number for the interval that holds it.
        with suppress(TypeError, ValueError, KeyError, pd.errors.InvalidIndexError):
            return max(best, given.get_indexer(wanted), key=lambda found: (found >= 0).sum())
    return best


def numbered_order(axis: Axis) -> Array | None:
    """Where each of 0, 1, 2, ... stands, if the labels are just those numbers. They then name positions."""
    if axis.is_plain or axis.labels.nlevels > 1 or not axis.labels.is_unique:
        return None
    order = find_labels(axis.labels, pd.RangeIndex(axis.length))
    return order if (order >= 0).all() and axis.labels.inferred_type != "interval" else None


@dataclass(frozen=True, eq=False)
class _Level:
    # The number of the axis that it lies along, and whether it shares that axis with other levels.
    along: int
    shared: bool
    axis: Axis

    @cached_property
    def name(self) -> str | None:
        return None if self.axis.name is None else str(self.axis.name).casefold()

    @cached_property
    def distinct(self) -> Any:
        return self.axis.labels.unique()

    @property
    def is_constant(self) -> bool:
        return self.axis.length == 1 or (self.shared and len(self.distinct) == 1)


def _levels(axes: Sequence[Axis], split: bool) -> list[_Level]:
    levels = []
    for along, axis in enumerate(axes):
        if not isinstance(axis.labels, pd.MultiIndex):
            levels.append(_Level(along, False, axis))
        elif split or axis.labels.nlevels == 1:
            parts = [axis.labels.get_level_values(at) for at in range(axis.labels.nlevels)]
            levels += [_Level(along, len(parts) > 1, axis_of(part)) for part in parts]
        else:
            levels.append(_Level(along, False, Axis(axis.length, axis.labels.to_flat_index())))
    return levels


@dataclass(frozen=True)
class _Pair:
    """A given level and the target's level that it stands for."""

    given: _Level
    wanted: _Level
    # For each wanted entry, the number of its label among the distinct given ones; or else its position.
    found: Array
    by_label: bool
    same_name: bool = False

    @property
    def evidence(self) -> int:
        """How strongly the two belong together. A name outweighs labels, which two axes may share."""
        return 100 * self.same_name + (self.by_label and not self.given.axis.is_plain)


class Alignment:
    """The match of one labelled thing to a target's axes.

    Args:
        needed: The cells whose labels must be there. The default is all.
        setting: Whether it is a size, error or weight. That may be constant along an axis, and its default row
            numbers say nothing. An output's do: they may count a model's cycles.
        seen: For each axis of the target that has no labels, those of an earlier thing that was taken by position.
            It is added to.
    """

    def __init__(
        self,
        given: Labelled,
        axes: Sequence[Axis],
        needed: Array | None = None,
        *,
        setting: bool = False,
        seen: dict[int, Any] | None = None,
    ) -> None:
        self._axes, self._setting, self._seen = tuple(axes), setting, {} if seen is None else seen
        self._shape = tuple(axis.length for axis in axes)
        self._needed = np.broadcast_to(True if needed is None else needed, self._shape)
        self._ordered = given.source != "dict"
        incidental = given.source in ("R", "namedtuple")
        self._given = tuple(map(self._without_inherited_names, given.axes)) if incidental else given.axes
        self._as_given, self._selected = given.axes, given.selected

    def positions(self) -> Array:
        """Each cell's flat position among the given values; -1 for a cell that is neither there nor needed."""
        # A setting from one year may well serve for all.
        if self._selected and not self._setting:
            self._require_the_same_selection()
        complaints = []
        for split in (True, False):
            given, wanted = _levels(self._given, split), _levels(self._axes, split)
            if not split and not self._level_names_agree():
                break
            try:
                if (pairs := self._best_pairing(given, wanted)) is not None:
                    return self._locate(pairs)
            except Mismatch as mismatch:
                complaints.append(mismatch)
        shape = tuple(axis.length for axis in self._given)
        raise complaints[0] if complaints else Mismatch(f"has shape {shape}, and labels that do not give {self._shape}")

    def _require_the_same_selection(self) -> None:
        """An array that was selected at one year cannot stand for a target's only year, if that is another."""
        for given, wanted in product(_levels(self._selected, True), _levels(self._axes, True)):
            comparable = given.name == wanted.name and wanted.axis.labels is not None and wanted.is_constant
            if comparable and find_labels(given.distinct, wanted.distinct)[0] < 0:
                raise Mismatch(f"lacks the labels {listed(wanted.distinct)}; it has {listed(given.distinct)}")

    def _level_names_agree(self) -> bool:
        """Whole tuples may be compared only if their parts are not known to come in another order."""
        given, wanted = (
            [axis.labels.names for axis in axes if isinstance(axis.labels, pd.MultiIndex)]
            for axes in (self._given, self._axes)
        )
        return not (given and wanted) or given == wanted

    def _without_inherited_names(self, axis: Axis) -> Axis:
        """R copies names from operands and rows unasked, so names that are foreign to the target are dropped.

        So are a named tuple's fields, which can be only identifiers.
        """
        if axis.labels is None:
            return axis
        levels = [*_levels(self._axes, True), *_levels(self._axes, False)]
        labelled = [level.axis.labels for level in levels if level.axis.labels is not None]
        if any((find_labels(axis.labels.unique(), labels) >= 0).any() for labels in labelled):
            return axis
        if len(labelled) < len(levels) and numbered_order(axis) is not None:
            return axis
        keys = list(map(_key, axis.labels))
        numeric = any(labels.dtype.kind in "iuf" for labels in labelled) and all(map(_NUMERAL.fullmatch, keys))
        if numeric and axis.labels.is_unique and not _could_number_rows(np.array(keys, float)):
            return axis
        return axis if all(map(_ISO_DATE.fullmatch, map(str.lower, keys))) else axis._replace(labels=None)

    def _best_pairing(self, given: list[_Level], wanted: list[_Level]) -> list[_Pair] | None:
        """The pairing with most evidence. Without any, or on a tie, the levels are taken in the order given."""
        given, in_order = self._without_spare_levels(given, wanted)
        names = {level.name for level in wanted} - {None}
        table = [[self._pair(one, other, names) for other in wanted] for one in given]
        ranked: dict[int, list[tuple[tuple[int, ...], list[_Pair]]]] = {}
        for choice in permutations(range(len(wanted)), len(given)):
            pairs: list[Any] = [row[at] for row, at in zip(table, choice, strict=True)]
            if any(isinstance(pair, str) for pair in pairs):
                continue
            evidence = [pair.evidence for pair in pairs]
            repeated = any(level.axis.length > 1 for at, level in enumerate(wanted) if at not in choice)
            if choice == in_order or (self._setting and all(evidence) if repeated else any(evidence)):
                ranked.setdefault(sum(evidence), []).append((choice, pairs))
        if ranked:
            best = dict(ranked[max(ranked)])
            if len(best) == 1 and (self._ordered or max(ranked)):
                return next(iter(best.values()))
            if in_order in best and self._ordered:
                return best[in_order]
            raise Mismatch("has labels that do not show which of its axes is which")
        for complaint in self._complaints(table, in_order):
            raise Mismatch(complaint)
        return None

    @staticmethod
    def _complaints(table: list[list[Any]], in_order: tuple[int, ...] | None) -> Iterator[str]:
        """Why the levels cannot be paired. The first is about a level that fits nowhere, if there is one."""
        rows = sorted(zip(table, in_order or (), strict=False), key=lambda each: _Pair in map(type, each[0]))
        for row, at in rows:
            yield from (each for each in (row[at], *row) if isinstance(each, str) and each)

    def _without_spare_levels(
        self, given: list[_Level], wanted: list[_Level]
    ) -> tuple[list[_Level], tuple[int, ...] | None]:
        """Drop levels of one entry that the target lacks. Also gives the wanted level in the place of each kept."""
        if self._setting and len(given) == len(wanted) == len(self._shape) > 1:
            kept = [
                at
                for at, level in enumerate(given)
                if level.axis.length > 1 or any(self._overlap(level, other) for other in wanted)
            ]
            return [given[at] for at in kept], tuple(kept)
        for level in given[::-1]:
            if len(given) > len(wanted) and level.is_constant and not any(self._overlap(level, o) for o in wanted):
                given = [other for other in given if other is not level]
        complete = len(given) <= len(wanted) and all(level.axis.length == 1 for level in wanted[len(given) :])
        return given, tuple(range(len(given))) if complete else None

    @staticmethod
    def _overlap(given: _Level, wanted: _Level) -> bool:
        if given.name is not None and given.name == wanted.name:
            return True
        if given.axis.is_plain or wanted.axis.labels is None:
            return False
        return bool((find_labels(given.distinct, wanted.distinct) >= 0).any())

    def _pair(self, given: _Level, wanted: _Level, names: set[Any]) -> _Pair | str:
        """The pair, or why these two cannot be one. The text is empty where their names already say so."""
        if given.name in names and given.name != wanted.name:
            return ""
        pair = self._pair_by_labels(given, wanted)
        same_name = given.name is not None and given.name == wanted.name
        return pair if isinstance(pair, str) else replace(pair, same_name=same_name)

    def _pair_by_labels(self, given: _Level, wanted: _Level) -> _Pair | str:
        have, want = given.axis, wanted.axis
        by_position = have.length == want.length and not given.shared and not wanted.shared
        if have.labels is None or want.labels is None:
            if not by_position:
                return "" if given.shared or wanted.shared else f"has {have.length} entries where {want.length} belong"
            order = numbered_order(have)
            return _Pair(given, wanted, np.arange(want.length) if order is None else order, False)
        found = find_labels(given.distinct, want.labels)
        others = tuple(along for along in range(len(self._shape)) if along != wanted.along)
        lacking = want.labels[(found < 0) & self._needed.any(axis=others)].unique()
        if not len(lacking):
            return _Pair(given, wanted, found, True)
        if self._setting and by_position and (have.is_plain or _numbers_rows_of(have, want)):
            return _Pair(given, wanted, np.arange(want.length), False)
        return f"lacks the labels {listed(lacking)}; it has {listed(given.distinct)}"

    def _locate(self, pairs: list[_Pair]) -> Array:
        positions, absent = np.zeros(self._shape, np.intp), np.zeros(self._shape, bool)
        for along, axis in enumerate(self._given):
            own = [pair for pair in pairs if pair.given.along == along]
            entries = self._entries(axis, own) if own else np.zeros((), np.intp)
            if len(own) == 1 and own[0].wanted.axis.labels is None:
                self._require_a_steady_order(self._as_given[along], own[0].wanted.along)
            positions, absent = positions * axis.length + entries, absent | (entries < 0)
        if (absent & self._needed).any():
            cells = np.argwhere(absent & self._needed)[:8]
            labels = [
                tuple(pair.wanted.axis.labels[at[pair.wanted.along]] for pair in pairs if pair.by_label) for at in cells
            ]
            raise Mismatch(f"lacks the labels {listed(', '.join(map(str, each)) for each in labels)}")
        return np.where(absent, -1, positions)

    def _entries(self, axis: Axis, pairs: list[_Pair]) -> Array:
        """For each cell, its entry along one given axis, in an array that broadcasts to the target's shape."""
        ones = np.ones(len(self._shape), int)
        spread = [pair.found.reshape(np.where(np.arange(len(ones)) == pair.wanted.along, -1, ones)) for pair in pairs]
        if not pairs[0].by_label:
            return spread[0]
        codes = [pd.factorize(pair.given.axis.labels, use_na_sentinel=False)[0] for pair in pairs]
        entry_of = {key: at for at, key in enumerate(zip(*(each.tolist() for each in codes), strict=True))}
        if len(entry_of) < axis.length:
            # Repeated labels are clear only if they stand just as the target's do.
            along_one = len({pair.wanted.along for pair in pairs}) == 1
            if along_one and all(np.array_equal(code, pair.found) for code, pair in zip(codes, pairs, strict=True)):
                return np.arange(axis.length).reshape(spread[0].shape)
            raise Mismatch(f"repeats the labels {listed(axis.labels[axis.labels.duplicated()].unique())}")
        cells = np.broadcast_arrays(*spread)
        keys = zip(*(each.ravel().tolist() for each in cells), strict=True)
        return np.array([entry_of.get(key, -1) for key in keys], np.intp).reshape(cells[0].shape)

    def _require_a_steady_order(self, axis: Axis, along: int) -> None:
        """Two things that are taken by position cannot both be right if they order the same labels differently."""
        if axis.is_plain or numbered_order(axis) is not None:
            return
        earlier, now = self._seen.setdefault(along, axis.labels).tolist(), axis.labels.tolist()
        if earlier != now and set(earlier) == set(now):
            raise Mismatch(
                f"has the labels {listed(now)}, which came before as {listed(earlier)}, "
                "and the observations have no labels to settle their order"
            )


def _could_number_rows(numbers: Array) -> bool:
    return bool((numbers % 1 == 0).all() and (np.diff(numbers) > 0).all() and 0 <= numbers[0] < _FIRST_YEAR)


def _numbers_rows_of(given: Axis, wanted: Axis) -> bool:
    """Whether the labels are the row numbers that a filtered table keeps, beside a target's that are not numbers."""
    if given.name is not None or given.labels.dtype.kind not in "iu":
        return False
    numeric = any(_NUMERAL.fullmatch(str(_key(label))) for label in wanted.labels)
    return not numeric and bool(given.labels.is_monotonic_increasing)
