"""Values as they cross to and from R, in binary so that no digit is lost. r_driver.R is the other side.

A value is its kind, its length and its number of attributes, as 32-bit integers. Then come its items,
and then the name and the value of each attribute. Text is UTF-8 and ends with a zero byte.
"""

import os
import struct
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayescal.errors import InputError
from bayescal.problem.outputs import NamedArray

_NULL, _NUMBERS, _TEXT, _LIST, _LOGICAL = range(5)
_HEAD = struct.Struct("<iii")


def encode(value: Any) -> bytes:
    """Dicts become named lists, Series named vectors, arrays matrices, and DataFrames data frames."""
    if value is None:
        return _value(_NULL, 0, b"", {})
    if isinstance(value, os.PathLike):
        return encode(os.fspath(value))
    if isinstance(value, pd.DataFrame):
        columns = [column.to_numpy() for _, column in value.items()]
        rows = list(map(str, value.index))
        return _list(columns, {"names": list(map(str, value)), "class": "data.frame", "row.names": rows})
    if isinstance(value, pd.Series):
        return encode_array(value.to_numpy(), {"names": list(map(str, value.index))})
    if isinstance(value, Mapping):
        return _list(list(value.values()), {"names": list(map(str, value))} if value else {})
    if isinstance(value, list | tuple | range) and not _is_one_vector(value):
        return _list(list(value), {})
    return encode_array(np.asarray(value), {})


def encode_array(array: Any, attributes: dict[str, Any]) -> bytes:
    if array.ndim > 1:
        attributes = {**attributes, "dim": array.shape}
    items = array.ravel(order="F")
    if items.dtype.kind == "b":
        return _value(_LOGICAL, len(items), items.astype("<f8").tobytes(), attributes)
    if items.dtype.kind in "fiu" or all(isinstance(item, Real) for item in items):
        return _value(_NUMBERS, len(items), items.astype("<f8").tobytes(), attributes)
    if all(isinstance(item, str) and "\0" not in item for item in items):
        return _value(_TEXT, len(items), b"".join(map(_text, items)), attributes)
    raise InputError(
        f"{repr(array.tolist())[:80]} cannot be passed to R. Give numbers, strings, booleans or None, "
        "or lists, dicts, arrays and DataFrames of them."
    )


def encode_fields(fields: Mapping[str, bytes]) -> bytes:
    """A named list of values that are already encoded."""
    return _value(_LIST, len(fields), b"".join(fields.values()), {"names": list(fields)})


def _is_one_vector(items: Any) -> bool:
    kinds = (bool | np.bool_, Real, str)
    return any(all(isinstance(item, kind) for item in items) for kind in kinds)


def _list(items: list[Any], attributes: dict[str, Any]) -> bytes:
    return _value(_LIST, len(items), b"".join(map(encode, items)), attributes)


def _value(kind: int, length: int, items: bytes, attributes: dict[str, Any]) -> bytes:
    named = b"".join(_text(name) + encode(value) for name, value in attributes.items())
    return _HEAD.pack(kind, length, len(attributes)) + items + named


def _text(text: str) -> bytes:
    return text.encode(errors="replace") + b"\0"


class Decoder:
    """Gives None, a NamedArray, a tuple of strings, a list, or a dict for a named list."""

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
        array.names = tuple(names)
        return array

    def _items(self, kind: int, length: int) -> Any:
        if kind == _NUMBERS:
            numbers = np.frombuffer(self._data, "<f8", length, self._at)
            self._at += numbers.nbytes
            # R's NA is a signalling NaN, of which NumPy would warn at each use.
            return np.where(np.isnan(numbers), np.nan, numbers)
        if kind == _TEXT:
            return tuple(self._text() for _ in range(length))
        return [self.value() for _ in range(length)] if kind == _LIST else None

    def _text(self) -> str:
        start, self._at = self._at, self._data.index(b"\0", self._at) + 1
        return self._data[start : self._at - 1].decode(errors="replace")
