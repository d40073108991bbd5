"""Simulated lives, with all that their likelihood ratios need."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayescal.arrays import Array
from bayescal.microsimulation.layout import IMPOSSIBLE, Laws
from bayescal.microsimulation.request import Request, log_density

# A NumPy array, or a SciPy CSR array where most entries are 0.
Table = Any


@dataclass(frozen=True)
class RawDraws:
    """Draws from a law that has no sums. `counts` says how often each life (rows) made each (columns)."""

    request: Request
    values: Array
    counts: Table

    def log_densities(self, sets: Sequence[Laws]) -> Array:
        """(set, life)."""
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
    def join(cls, parts: Iterable[tuple[Request, Array, Array, Array, Array]], n: int) -> "tuple[RawDraws, ...]":
        """One for each law. A part is a request, its values, and the counts with their lives and positions."""
        by_kind = defaultdict(list)
        for part in parts:
            by_kind[part[0].kind].append(part)
        joined = []
        for same in by_kind.values():
            requests, values, counts, lives, positions = zip(*same, strict=True)
            starts = np.cumsum([0, *map(len, values)])
            request, drawn = Request.join(requests), np.concatenate(values)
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
    concentration: Array | None = None

    def __len__(self) -> int:
        return len(self.log_base)

    def raw_log_densities(self, sets: Sequence[Laws]) -> Array | None:
        parts = [draws.log_densities(sets) for draws in self.raw if len(draws.values)]
        return sum(parts[1:], parts[0]) if parts else None

    def log_densities(self, sets: Sequence[Laws], coefficients: Array) -> Array:
        """(set, life)."""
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


def _alike(request: Request, values: Array) -> tuple[Array, Array] | None:
    """Discrete draws often repeat with the same covariates. One of each kind, and each draw's kind."""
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
