"""Refusing laws whose draws at one parameter set cannot stand for those at another."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayescal.arrays import Array
from bayescal.laws.base import Law
from bayescal.microsimulation.errors import MicrosimulationError


def require_open(name: str, references: Sequence[Any], others: Sequence[Any]) -> None:
    """A probability of 0 or 1 is harmless only if it is so for every parameter set."""
    if not references or not all(
        isinstance(law, Law) and type(law) is type(references[0]) for law in (*references, *others)
    ):
        return
    if (_always_certain(references) & ~_always_certain([*references, *others])).any():
        raise MicrosimulationError(
            f"The law {name!r} is {references[0]!r} at the reference: a probability of 0 or 1, or a rate of 0, that "
            "other parameter sets do not share. Its lives would lack histories that those sets allow. Give a start "
            "where it lies strictly inside, or hold its parameter fixed."
        )


def require_fixed_support(name: str, laws: Sequence[Any], size: int) -> None:
    ends = [found for law in laws if (found := _ends(law, size)) is not None]
    if not ends:
        return
    first = ends[0][0]
    for other, width in ends[1:]:
        moved = np.abs(other - first) > 1e-6 * width
        if moved.any():
            raise MicrosimulationError(
                f"The support of the law {name!r} moves with a parameter: one end is at {first[moved][0]:g} for one "
                f"parameter set and at {other[moved][0]:g} for another, so lives cannot be reweighted between them. "
                "Give it constant ends and a shape that moves, such as a Beta law, or use a method that "
                "simulates afresh, such as 'amis'."
            )


def _always_certain(laws: Sequence[Law]) -> Array:
    return np.asarray(np.all(np.broadcast_arrays(*(law._certain for law in laws)), axis=0))


def _ends(law: Any, size: int) -> tuple[Array, Array] | None:
    """The two ends, NaN where there is only a tail, and the interquartile range."""
    try:
        with np.errstate(all="ignore"):
            quantiles = np.array([law.ppf(np.full(size, u)) for u in (0.0, 1.0, 1e-9, 1 - 1e-9, 0.25, 0.75)])
            if isinstance(law, Law) and quantiles.dtype.kind != "f":
                return None
            ends, near, (lower, upper) = np.split(quantiles.astype(float), 3)
            return np.where(np.abs(ends - near) <= 0.05 * (upper - lower), ends, np.nan), upper - lower
    except (ArithmeticError, ValueError):
        return None
