"""Simulated lives, stored with all that their likelihood ratios need.

Most laws are exponential families, so a life keeps only the sums of its draws' sufficient statistics, and its log
density is those sums times a set's coefficients. For any other law it keeps the raw draws.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayescal.numerics.arrays import Array
from bayescal.simulators.laws.base import Law
from bayescal.simulators.microsimulation import DrawRequest, MicrosimulationError, log_density

Laws = Mapping[str, Any]

# Stands for the log of 0, so that a draw which no life made adds 0 and not NaN.
IMPOSSIBLE = -1e30
# Statistics of one law, and columns over all its groups. Beyond these, raw draws are cheaper than their sums.
_MOST_STATISTICS, _MOST_SUMS = 24, 4096

# A NumPy array, or a SciPy CSR array where most entries are 0.
Table = Any


class Layout:
    """How each law is stored: not at all if no parameter moves it, as sums if it can be, and otherwise raw.

    That is decided by comparing the laws at the first reference, the `anchor`, with those at `probes` from the prior.
    """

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
    """Laws that agree in this are the same distribution."""
    return _form(law), [getattr(law, name).tobytes() for name in getattr(law, "_arguments", ())]


@dataclass(frozen=True)
class RawDraws:
    """Draws from a law that has no sums. `counts` says how often each life (rows) made each (columns)."""

    request: DrawRequest
    values: Array
    counts: Table

    def log_densities(self, sets: Sequence[Laws]) -> Array:
        """The log density of each life's draws (columns) under each set (rows)."""
        table = np.empty((len(sets), len(self.values)))
        for row, laws in zip(table, sets, strict=True):
            try:
                np.fmax(log_density(self.request.law(laws[self.request.name]), self.values), IMPOSSIBLE, out=row)
            except (ArithmeticError, ValueError):
                # A law of covariates meets its arguments only here, and NaN fails the set.
                row[:] = np.nan
        table[table == np.inf] = 0.0
        return np.asarray(self.counts @ table.T).T

    def take(self, lives: Array) -> "RawDraws":
        counts = self.counts[lives]
        used, columns = np.unique(counts.indices, return_inverse=True)
        counts = scipy.sparse.csr_array((counts.data, columns, counts.indptr), shape=(len(lives), len(used)))
        return RawDraws(self.request.take(used), self.values[used], counts)

    @classmethod
    def join(cls, parts: Iterable[tuple[DrawRequest, Array, Array, Array, Array]], n: int) -> "tuple[RawDraws, ...]":
        """One for each law. A part is a request, its values, and the counts with their lives and positions."""
        by_kind = defaultdict(list)
        for part in parts:
            by_kind[part[0].kind].append(part)
        joined = []
        for same in by_kind.values():
            requests, values, counts, lives, positions = zip(*same, strict=True)
            starts = np.cumsum([0, *map(len, values)])
            request, drawn = DrawRequest.join(requests), np.concatenate(values)
            columns = np.concatenate([own + start for own, start in zip(positions, starts, strict=False)])
            if (alike := _alike(request, drawn)) is not None:
                request, drawn, columns = request.take(alike[0]), drawn[alike[0]], alike[1][columns]
            table = scipy.sparse.csr_array((np.concatenate(counts), (np.concatenate(lives), columns)), (n, len(drawn)))
            joined.append(cls(request, drawn, table))
        return tuple(joined)


@dataclass(frozen=True)
class Lives:
    """A row for each life, or for each group of lives that weigh alike."""

    outcomes: Table
    sums: Table
    raw: tuple[RawDraws, ...]
    # The log density under which each life was drawn: the denominator of its likelihood ratio.
    log_base: Array
    replicate: int = 0
    # For groups: the sum of the members' squared shares of the group's weight.
    squared_shares: Array | None = None

    def __len__(self) -> int:
        return len(self.log_base)

    def raw_log_densities(self, sets: Sequence[Laws]) -> Array | None:
        """The part of `log_densities` that comes from raw draws. None if there are none."""
        parts = [draws.log_densities(sets) for draws in self.raw if len(draws.values)]
        return sum(parts[1:], parts[0]) if parts else None

    def log_densities(self, sets: Sequence[Laws], coefficients: Array) -> Array:
        """The log density of each life (columns) under each set (rows), up to a term that no set changes."""
        logs = np.ascontiguousarray(coefficients.T @ self.sums.T)
        if (raw := self.raw_log_densities(sets)) is not None:
            logs += raw
        return logs

    def take(self, rows: Array) -> "Lives":
        raw = tuple(draws.take(rows) for draws in self.raw)
        return replace(
            self,
            outcomes=_rows(self.outcomes, rows),
            sums=_rows(self.sums, rows),
            raw=raw,
            log_base=self.log_base[rows],
        )

    @classmethod
    def join(cls, blocks: "Sequence[Lives]") -> "Lives":
        starts, parts = np.cumsum([0, *map(len, blocks)]), []
        for block, start in zip(blocks, starts, strict=False):
            for draws in block.raw:
                counts = draws.counts.tocoo()
                parts.append((draws.request, draws.values, counts.data, counts.row + start, counts.col))
        return cls(
            _stacked([block.outcomes for block in blocks]),
            _stacked([block.sums for block in blocks]),
            RawDraws.join(parts, starts[-1]),
            np.concatenate([block.log_base for block in blocks]),
        )


def dense(table: Table) -> Array:
    return table if isinstance(table, np.ndarray) else np.asarray(table.toarray())


def _rows(table: Table, rows: Array) -> Table:
    return table.take(rows, axis=0) if isinstance(table, np.ndarray) else table[rows]


def _stacked(tables: list[Table]) -> Table:
    if all(isinstance(table, np.ndarray) for table in tables):
        return np.concatenate(tables)
    return scipy.sparse.vstack([scipy.sparse.csr_array(table) for table in tables], format="csr")


def _alike(request: DrawRequest, values: Array) -> tuple[Array, Array] | None:
    """Find repeats among discrete draws, so that each density is computed once.

    Returns one position for each distinct draw, and which of those each draw equals. None if repeats are rare.
    """
    columns = [values, *request.index, *request.given.values()]
    if values.dtype.kind == "f" or any(column.ndim > 1 or column.dtype == object for column in columns):
        return None
    kinds = np.zeros(len(values), dtype=np.int64)
    for column in columns:
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        if len(levels) > len(values) / 4:
            return None
        kinds, distinct = pd.factorize(kinds * len(levels) + codes)
    examples = np.empty(len(distinct), dtype=np.intp)
    examples[kinds] = np.arange(len(kinds))
    return examples, kinds
