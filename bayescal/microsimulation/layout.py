"""How each law's draws are kept: not at all, as sums for each life, or as they were drawn."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayescal.arrays import Array
from bayescal.laws.base import Law
from bayescal.microsimulation.errors import MicrosimulationError

Laws = Mapping[str, Any]

# Stands for the log of 0, so that a draw which no life made adds 0 and not NaN.
IMPOSSIBLE = -1e30
# Beyond these, as for a life table's hundred pieces, the draws themselves are cheaper than their sums.
_MOST_STATISTICS, _MOST_SUMS = 24, 4096


class Layout:
    """Learnt from the laws at the first reference, the `anchor`, and at `probes` from across the prior."""

    def __init__(self, anchor: Laws, probes: Sequence[Laws]) -> None:
        self.anchor, self.probes = anchor, probes
        self.constant: list[str] = []
        # For each law that is kept as sums, its first column. Its statistics run fastest, then its groups.
        self.first_column: dict[str, int] = {}
        self.width = 0
        for name, law in anchor.items():
            others = [probe.get(name) for probe in probes]
            if not isinstance(law, Law) or not all(_same_form(law, other) for other in others):
                continue
            if all(_same_arguments(law, other) for other in others):
                self.constant.append(name)
            elif (
                len(law._coefficients(law)) <= _MOST_STATISTICS
                and (columns := len(_coefficients(law, law))) <= _MOST_SUMS
            ):
                self.first_column[name] = self.width
                self.width += columns

    def coefficients(self, sets: Sequence[Laws]) -> Array:
        """(column, set): a life's sums times these give its log density, but for a term that no set changes."""
        table = np.empty((len(sets), self.width))
        for row, laws in zip(table, sets, strict=True):
            for name in self.constant:
                if not (_same_form(self.anchor[name], laws[name]) and _same_arguments(self.anchor[name], laws[name])):
                    raise self._unforeseen(name, laws)
            for name, first in self.first_column.items():
                if not _same_form(self.anchor[name], laws[name]):
                    raise self._unforeseen(name, laws)
                own = _coefficients(laws[name], self.anchor[name])
                row[first : first + len(own)] = own
        return np.maximum(table.T, IMPOSSIBLE)

    def _unforeseen(self, name: str, laws: Laws) -> MicrosimulationError:
        return MicrosimulationError(
            f"The law {name!r} is {laws[name]!r} for one parameter set, and differs from {self.anchor[name]!r} in a "
            "way that it does nowhere else in the prior. Let it depend on the parameters smoothly, or use a method "
            "that simulates afresh, such as 'amis'."
        )


def _coefficients(law: Law, anchor: Law) -> Array:
    parts, groups = law._coefficients(anchor), law._groups
    if not groups:
        return np.array(parts, dtype=float)
    table = np.empty((*groups, len(parts)))
    for column, part in enumerate(parts):
        table[..., column] = part
    return table.ravel()


def _same_form(law: Law, other: Any) -> bool:
    return (
        type(law) is type(other)
        and all(getattr(law, name).shape == getattr(other, name).shape for name in law._arguments)
        and all(map(_equal, law._form, other._form))
    )


def _same_arguments(law: Law, other: Any) -> bool:
    return all(_equal(getattr(law, name), getattr(other, name)) for name in law._arguments)


def _equal(first: Array, second: Array) -> bool:
    return first.tobytes() == second.tobytes()
