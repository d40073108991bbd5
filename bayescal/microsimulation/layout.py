"""How each law's draws are kept: not at all, as sums for each life, or as they were drawn."""

import copy
from collections.abc import Callable, Mapping, Sequence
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
            if not isinstance(law, Law) or any(_form(other) != _form(law) for other in others):
                continue
            columns = _coefficients([law], law).size
            if all(_identity(other) == _identity(law) for other in others):
                self.constant.append(name)
            elif len(law._coefficients(law)) <= _MOST_STATISTICS and columns <= _MOST_SUMS:
                self.first_column[name] = self.width
                self.width += columns

    def coefficients(self, sets: Sequence[Laws]) -> Array:
        """(column, set): a life's sums times these give its log density, but for a term that no set changes."""
        table = np.empty((len(sets), self.width))
        for name in self.constant:
            self._require_alike(name, sets, _identity)
        for name, first in self.first_column.items():
            self._require_alike(name, sets, _form)
            if sets:
                own = _coefficients([laws[name] for laws in sets], self.anchor[name])
                table[:, first : first + own.shape[1]] = own
        return np.maximum(table.T, IMPOSSIBLE)

    def _require_alike(self, name: str, sets: Sequence[Laws], describe: Callable[[Any], Any]) -> None:
        expected = describe(self.anchor[name])
        for laws in sets:
            if describe(laws[name]) != expected:
                raise self._unforeseen(name, laws)

    def _unforeseen(self, name: str, laws: Laws) -> MicrosimulationError:
        return MicrosimulationError(
            f"The law {name!r} is {laws[name]!r} for one parameter set, and differs from {self.anchor[name]!r} in a "
            "way that it does nowhere else in the prior. Let it depend on the parameters smoothly, or use a method "
            "that simulates afresh, such as 'amis'."
        )


def _coefficients(laws: Sequence[Law], anchor: Law) -> Array:
    """(law, column), worked out for all at once as one law with a further axis."""
    stacked, groups = copy.copy(anchor), anchor._groups
    for name in anchor._arguments:
        spread = (1,) * (len(groups) - len(anchor._shape_of(name))) + getattr(anchor, name).shape
        setattr(stacked, name, np.array([getattr(law, name) for law in laws]).reshape(len(laws), *spread))
    parts = stacked._coefficients(anchor)
    table = np.empty((len(laws), *groups, len(parts)))
    for column, part in enumerate(parts):
        table[..., column] = part
    return table.reshape(len(laws), table[0].size)


def _form(law: Any) -> Any:
    """Laws that agree in this have the same statistics."""
    if not isinstance(law, Law):
        return None
    return type(law), [getattr(law, name).shape for name in law._arguments], [part.tobytes() for part in law._form]


def _identity(law: Any) -> Any:
    return _form(law), [getattr(law, name).tobytes() for name in getattr(law, "_arguments", ())]
