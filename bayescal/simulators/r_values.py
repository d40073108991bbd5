"""Values as they cross to and from R, in binary so that no digit is lost. r_code/values.R is the other side.

A value is its kind, its length and its number of attributes, as 32-bit integers. Then come its items,
and then the name and the value of each attribute. Text is its length in bytes, or -1 for NA, and then UTF-8.
"""

import datetime
import math
import os
import struct
import sys
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from bayescal.errors import InputError
from bayescal.problem.outputs import NamedArray

_NULL, _NUMBERS, _TEXT, _LIST, _LOGICAL, _INTEGERS, _RAW = range(7)
_HEAD = struct.Struct("<iii")
_LENGTH = struct.Struct("<i")
# R's NA is the NaN whose lower word is 1954.
_NA = struct.pack("<Q", 0x7FF80000000007A2)
# A double holds every whole number up to this one.
_LARGEST_EXACT = 2**53
_EPOCH = datetime.date(1970, 1, 1)


def encode(value: Any) -> bytes:
    """Dicts become named lists, Series named vectors, arrays matrices, and DataFrames data frames."""
    if value is None:
        return _value(_NULL, 0, b"", {})
    if isinstance(value, bytearray):
        return _value(_RAW, len(value), bytes(value), {})
    if isinstance(value, pd.DataFrame):
        return _data_frame(value)
    if isinstance(value, pd.Series):
        return _column(value, {} if _only_counts_rows(value.index) else {"names": _labels(value.index)})
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        return _column(pd.Series(value), {})
    if isinstance(value, Mapping):
        return _list(list(value.values()), {"names": _labels(list(value))} if value else {})
    if isinstance(value, list | tuple) and all(type(item) is str for item in value) and value:
        # Every run sends lists of names, so they take the short way.
        return _value(_TEXT, len(value), b"".join(map(_text, value)), {})
    if isinstance(value, list | tuple | range):
        return encode_array(_objects(value), {}) if _is_one_vector(value) else _list(list(value), {})
    if "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].DataArray):
        return _labelled_array(value)
    if isinstance(value, str | os.PathLike):
        return encode_array(_objects([value]), {})
    return encode_array(np.asanyarray(value), {})


def encode_array(array: Any, attributes: dict[str, Any]) -> bytes:
    if array.ndim > 1:
        attributes = {"dim": array.shape, **attributes}
    missing = np.ma.getmaskarray(array).ravel(order="F") if np.ma.isMaskedArray(array) else None
    items = np.asarray(array).ravel(order="F")
    kind = items.dtype.kind
    if missing is None and kind in "bfiu" and items.dtype.itemsize <= 8:
        if kind in "iu" and items.size and max(-int(items.min()), int(items.max())) > _LARGEST_EXACT:
            return _vector(items.tolist(), attributes)
        return _value(_LOGICAL if kind == "b" else _NUMBERS, len(items), items.astype("<f8").tobytes(), attributes)
    present = [None if missing is not None and missing[at] else item for at, item in enumerate(items)]
    return _vector(present, attributes, _TEXT if kind == "U" else _NUMBERS)


def encode_fields(fields: Mapping[str, bytes]) -> bytes:
    """A named list of values that are already encoded."""
    return _value(_LIST, len(fields), b"".join(fields.values()), {"names": list(fields)} if fields else {})


def _data_frame(frame: Any) -> bytes:
    columns = []
    for name, column in frame.items():
        try:
            columns.append(_column(column, {}))
        except InputError as error:
            raise InputError(f"column {name!r}: {error}") from None
    # The pair of NA and minus the number of rows is how R keeps the automatic row names 1, 2, ...
    automatic = _value(_INTEGERS, 2, _NA + struct.pack("<d", -len(frame)), {})
    rows = _Encoded(automatic) if _only_counts_rows(frame.index) else _labels(frame.index)
    attributes = {"names": _labels(frame.columns), "class": "data.frame", "row.names": rows}
    return _value(_LIST, len(columns), b"".join(columns), attributes)


def _only_counts_rows(index: Any) -> bool:
    """Whether it is the index that pandas makes by itself, or several of those joined by `pd.concat`."""
    if index.name is not None or not pd.api.types.is_integer_dtype(index.dtype) or index.hasnans:
        return False
    if index.is_unique and len(index) and not isinstance(index, pd.RangeIndex):
        # Somebody chose these labels, though they may be 0, 1, 2.
        return False
    numbers = index.to_numpy(dtype=np.int64)
    return bool(((numbers == 0) | (numbers == np.append(-1, numbers[:-1]) + 1)).all())


def _labels(labels: Any) -> "_Encoded":
    """Floats are left for R to spell, so that `as.character(50)` finds the label 50.0."""
    if len(labels) and all(isinstance(label, float) for label in labels):
        return _Encoded(encode_array(np.array(labels, dtype=float), {}))
    if isinstance(labels, pd.DatetimeIndex):
        labels = labels.astype(str)
    texts = [f"{label:.15g}" if isinstance(label, float) else str(label) for label in labels]
    return _Encoded(_value(_TEXT, len(texts), b"".join(map(_text, texts)), {}))


def _labelled_array(array: Any) -> bytes:
    labels = {axis: _labels(array.indexes[axis]) if axis in array.indexes else None for axis in array.dims}
    if array.ndim > 1:
        return encode_array(array.values, {"dimnames": labels})
    return encode_array(array.values, {"names": labels[array.dims[0]]} if array.ndim else {})


def _column(column: Any, attributes: dict[str, Any]) -> bytes:
    # Categories without an order go as strings, since R would index a named vector by a factor's codes.
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered and column.cat.categories.dtype.kind == "O":
        codes = b"".join(_NA if code < 0 else struct.pack("<d", code + 1) for code in column.cat.codes)
        factor = {"levels": _labels(column.cat.categories), "class": ["ordered", "factor"]}
        return _value(_INTEGERS, len(column), codes, attributes | factor)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "bfiu":
        return encode_array(column.to_numpy(), attributes)
    items = [None if absent else item for item, absent in zip(column.astype(object), column.isna(), strict=True)]
    # With no value to go by, the column's type says what kind of NA it holds.
    empty = _TEXT if isinstance(column.dtype, pd.StringDtype) else _NUMBERS if column.dtype.kind in "fiu" else _LOGICAL
    return _vector(items, attributes, empty)


def _vector(items: Sequence[Any], attributes: dict[str, Any], empty: int = _NUMBERS) -> bytes:
    """A vector from Python's own values, of which those that are missing become NA."""
    items = [None if _is_missing(item) else item for item in items]
    present = [item for item in items if item is not None]
    kinds = {_kind_of(item) for item in present}
    if "duration" in kinds:
        remedy = "Give it as a number in the model's unit of time, such as `duration / pd.Timedelta(days=1)`."
        raise _refusal(present[0], f", which could take a duration for any unit. {remedy}")
    if kinds == {"text"} or (not kinds and empty == _TEXT):
        return _value(_TEXT, len(items), b"".join(map(_text, items)), attributes)
    convert: Callable[[Any], float]
    if kinds == {"date"}:
        convert, attributes = _days, attributes | {"class": "Date"}
    elif kinds == {"time"}:
        convert, attributes = _seconds, attributes | {"class": ["POSIXct", "POSIXt"], "tzone": _time_zone(present)}
    elif kinds <= {"number", "logical"}:
        convert = _double
    else:
        raise _refusal(
            present[0] if len(present) == 1 else present,
            ". Give numbers, strings, booleans, dates or None, or lists, dicts, arrays and DataFrames of them, "
            "with one kind in each array or column.",
        )
    numbers = b"".join(_NA if item is None else struct.pack("<d", convert(item)) for item in items)
    logical = kinds == {"logical"} or (not kinds and empty == _LOGICAL)
    return _value(_LOGICAL if logical else _NUMBERS, len(items), numbers, attributes)


def _is_missing(item: Any) -> bool:
    if isinstance(item, np.datetime64):
        return bool(np.isnat(item))
    return item is None or item is pd.NA or item is pd.NaT


def _kind_of(item: Any) -> str:
    if isinstance(item, np.datetime64):
        return "date" if np.datetime_data(item.dtype)[0] in ("Y", "M", "W", "D") else "time"
    # In this order, since NumPy's durations count as numbers, and a datetime is a date.
    kinds: dict[str, Any] = {
        "duration": datetime.timedelta | np.timedelta64,
        "logical": bool | np.bool_,
        "number": Real,
        "text": str | os.PathLike,
        "time": datetime.datetime,
        "date": datetime.date,
    }
    return next((kind for kind, classes in kinds.items() if isinstance(item, classes)), "other")


def _double(number: Any) -> float:
    exact = int(number) if isinstance(number, Integral) else number
    try:
        rounded = float(exact)
    except OverflowError:
        rounded = math.inf
    if isinstance(exact, int) and rounded != exact:
        raise _refusal(exact, ", whose numbers hold about 16 digits. Give it as a string, or as a float to round it.")
    return rounded


def _days(date: Any) -> float:
    if isinstance(date, np.datetime64):
        return float(date.astype("datetime64[D]").astype(np.int64))
    return float((date - _EPOCH).days)


def _seconds(time: Any) -> float:
    stamp = pd.Timestamp(time)
    if stamp.nanosecond:
        raise _refusal(time, ", whose times hold no nanoseconds. Round it, as with `.dt.round('us')`.")
    return int(stamp.as_unit("us").asm8.astype(np.int64)) / 10**6


def _time_zone(times: Sequence[Any]) -> str:
    """The name that R knows the zone by. A time without one is put in UTC, where its clock reads the same."""
    names = set()
    for zone in {getattr(time, "tzinfo", None) for time in times}:
        name = getattr(zone, "key", None) or getattr(zone, "zone", None)
        offset = datetime.timedelta() if zone is None else zone.utcoffset(None)
        if not name and offset is not None and not offset.total_seconds() % 3600:
            # The names of fixed offsets count westwards.
            name = f"Etc/GMT{-round(offset.total_seconds() / 3600):+d}" if offset else "UTC"
        names.add(name)
    if len(names) > 1 or None in names:
        remedy = "Convert to one named zone, as with `.dt.tz_convert('Europe/Paris')`."
        raise _refusal(times[0], f", which needs one time zone for a vector, by its name. {remedy}")
    return str(names.pop())


def _refusal(value: Any, why: str) -> InputError:
    return InputError(f"{repr(value)[:80]} cannot be passed to R{why}")


def _is_one_vector(items: Any) -> bool:
    kinds = {_kind_of(item) for item in items if item is not pd.NA and item is not pd.NaT}
    return kinds <= {"number", "logical"} or (len(kinds) == 1 and "other" not in kinds)


def _objects(items: Sequence[Any]) -> Any:
    """As they are: NumPy's own choice of a type would round long integers and strip zero bytes."""
    return np.fromiter(items, object, len(items))


class _Encoded(bytes):
    """A value that is already in R's form."""


def _list(items: list[Any], attributes: dict[str, Any]) -> bytes:
    return _value(_LIST, len(items), b"".join(map(_encoded, items)), attributes)


def _encoded(value: Any) -> bytes:
    return value if isinstance(value, _Encoded) else encode(value)


def _value(kind: int, length: int, items: bytes, attributes: dict[str, Any]) -> bytes:
    named = b"".join(_text(name) + _encoded(value) for name, value in attributes.items())
    return _HEAD.pack(kind, length, len(attributes)) + items + named


def _text(text: Any) -> bytes:
    if text is None:
        return _LENGTH.pack(-1)
    text = os.fsdecode(text)
    encoded = text.encode(errors="replace")
    if "\0" in text or encoded.decode() != text:
        raise _refusal(text, ", whose strings hold only Unicode characters other than zero. Remove the others.")
    return _LENGTH.pack(len(encoded)) + encoded


class Decoder:
    """Gives None, a NamedArray, a tuple of strings, bytes, a list, or a dict for a named list."""

    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    def value(self) -> Any:
        kind, length, count = _HEAD.unpack_from(self._data, self._at)
        self._at += _HEAD.size
        items = self._items(kind, length)
        attributes = {self._text(): self.value() for _ in range(count)}
        if kind == _LIST and "names" in attributes:
            # As in R, the first entry of a name is the one that counts.
            named: dict[str, Any] = {}
            for name, item in zip(attributes["names"], items, strict=True):
                named.setdefault(name, item)
            return named
        if kind != _NUMBERS:
            return items
        shape = tuple(map(int, attributes.get("dim", [length])))
        array = items.reshape(shape, order="F").view(NamedArray)
        names = attributes.get("dimnames") or [attributes.get("names") if len(shape) == 1 else None] * len(shape)
        array.names, array.dims = tuple(names), tuple(attributes.get("dims", ()))
        return array

    def _items(self, kind: int, length: int) -> Any:
        if kind == _NUMBERS:
            numbers = np.frombuffer(self._data, "<f8", length, self._at)
            self._at += numbers.nbytes
            # R's NA is a signalling NaN, of which NumPy would warn at each use.
            return np.where(np.isnan(numbers), np.nan, numbers)
        if kind == _RAW:
            self._at += length
            return self._data[self._at - length : self._at]
        if kind == _TEXT:
            return tuple(self._text() for _ in range(length))
        return [self.value() for _ in range(length)] if kind == _LIST else None

    def _text(self) -> str:
        (length,) = _LENGTH.unpack_from(self._data, self._at)
        start, self._at = self._at + _LENGTH.size, self._at + _LENGTH.size + length
        return self._data[start : self._at].decode(errors="replace")
