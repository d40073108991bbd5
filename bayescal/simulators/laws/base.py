"""What all laws share."""

import copy
import math
from collections.abc import Collection
from typing import Any, ClassVar, Self

import numpy as np

from bayescal.errors import InputError
from bayescal.numerics.arrays import Array

_TINY, _HUGE = math.ulp(0.0), float(np.finfo(float).max)
# Each kind of argument: its least and greatest value, and the remedy for one outside them.
_KINDS = {
    "finite": (-_HUGE, _HUGE, "Give a finite number."),
    "positive": (_TINY, _HUGE, "Give a finite number above 0."),
    "rate": (0.0, _HUGE, "Give a finite rate of 0 or more."),
    "probability": (0.0, 1.0, "Give a probability from 0 to 1."),
}


class Law:
    """A distribution with a quantile function and a log density, both elementwise.

    Its log density is `_coefficients · _statistics`, up to a term that no parameter touches, so a life's
    likelihood ratio needs only the sums of its draws' statistics. Both are taken relative to an `anchor`,
    a law of the same `_form` that keeps the numbers near 1 at any scale.
    """

    _arguments: ClassVar[tuple[str, ...]]
    # An argument whose last axis belongs to the law itself: categories, or the pieces of a hazard.
    _vector: ClassVar[str | None] = None

    def ppf(self, u: Any) -> Array:
        """The quantile function, which turns uniform random numbers into draws.

        Args:
            u: Probabilities from 0 to 1: a number or an array.

        Returns:
            For each, the value below which that share of draws lies.
        """
        raise NotImplementedError

    def logpdf(self, x: Any) -> Array:
        """The log density, or for a discrete law the log probability.

        Args:
            x: Values that the law can draw: a number or an array.

        Returns:
            The log density of each.
        """
        raise NotImplementedError

    def _statistics(self, x: Array) -> list[Array]:
        """Called on the anchor."""
        raise NotImplementedError

    def _coefficients(self, anchor: Self) -> list[Any]:
        raise NotImplementedError

    @property
    def _form(self) -> tuple[Any, ...]:
        """The arguments that the statistics depend on. If a parameter moves one, raw draws must be kept."""
        return ()

    @property
    def _certain(self) -> Array:
        """Where the arguments rule out values that other arguments allow."""
        return np.zeros((), dtype=bool)

    @property
    def _groups(self) -> tuple[int, ...]:
        """The shape from which an index picks."""
        shapes = [shape for name in self._arguments if (shape := self._shape_of(name))]
        return np.broadcast_shapes(*shapes) if shapes else ()

    def _shape_of(self, argument: str) -> tuple[int, ...]:
        shape: tuple[int, ...] = getattr(self, argument).shape
        return shape[:-1] if argument == self._vector else shape

    def _pick(self, index: tuple[Array, ...], among: Collection[str] | None = None) -> Self:
        """The law of each life, given an array of positions for each axis of the arguments."""
        picked = copy.copy(self)
        names = [name for name in (self._arguments if among is None else among) if self._shape_of(name)]
        groups = np.broadcast_shapes(*map(self._shape_of, names))
        for name in names:
            values = getattr(self, name)
            own_axis = values.shape[-1:] if name == self._vector else ()
            table = np.broadcast_to(values, groups + own_axis)
            setattr(picked, name, table.take(index[0], axis=0) if len(index) == 1 else table[index])
        return picked

    def _read(self, argument: str, value: Any, kind: str) -> Array:
        low, high, remedy = _KINDS[kind]
        try:
            values = np.array(value, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{type(self).__name__} has {argument}={value!r}. Give numbers.") from None
        if not (low <= float(values) <= high if values.ndim == 0 else ((low <= values) & (values <= high)).all()):
            wrong = values[~((low <= values) & (values <= high))].flat[0]
            raise InputError(f"{type(self).__name__} has {argument}={wrong:g}. {remedy}")
        return values

    def __repr__(self) -> str:
        shown = (np.array2string(getattr(self, name), threshold=6, separator=", ") for name in self._arguments)
        return f"{type(self).__name__}({', '.join(map('='.join, zip(self._arguments, shown, strict=True)))})"


def log(values: Any) -> Array:
    """The logarithm, with no warning at 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.log(values))


def along_last(table: Array, positions: Array) -> Array:
    """Each life's entry from the last axis of a table that has one row, or a row for each life."""
    if table.ndim == 1:
        return np.asarray(table[positions])
    shape = np.broadcast_shapes(table.shape[:-1], positions.shape)
    rows = np.broadcast_to(table, (*shape, table.shape[-1]))
    return np.take_along_axis(rows, np.broadcast_to(positions, shape)[..., None], axis=-1)[..., 0]
