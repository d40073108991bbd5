"""A microsimulation's means at any parameter set, from lives that were simulated at others."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import scipy

from bayescal.arrays import Array
from bayescal.microsimulation.errors import MicrosimulationError
from bayescal.microsimulation.kernel import NEGLIGIBLE, Totals, added, totals_of
from bayescal.microsimulation.layout import IMPOSSIBLE, Laws, Layout
from bayescal.microsimulation.lives import Lives, Table
from bayescal.microsimulation.recording import RecordingDraw
from bayescal.microsimulation.simulator import Microsimulation, call_sizes

REPLICATES = 8
# Outcomes with more values than this are stored sparse, if most are 0.
_MOST_DENSE = 2**22
_MOST_VALUES = 2**19
_SLAB = 4096
# Likelihood ratios have a mean of 1. This is the most that the log of their mean may stray.
_MOST_LOST = 0.3


@dataclass(frozen=True)
class Pool:
    """Lives, weighed against the mixture of all the references that any of them followed (Veach and Guibas 1995)."""

    layout: Layout
    blocks: tuple[Lives, ...]
    references: tuple[Laws, ...]
    # How many lives followed each reference.
    counts: Array

    @property
    def size(self) -> int:
        return round(self.counts.sum())

    def totals(self, sets: Sequence[Laws]) -> Totals:
        return added(totals_of(self.blocks, sets, self.layout.coefficients(sets)))

    def by_replicate(self, sets: Sequence[Laws]) -> list[Totals]:
        totals = totals_of(self.blocks, sets, self.layout.coefficients(sets))
        replicates = [block.replicate for block in self.blocks]
        return [
            added([own for own, its in zip(totals, replicates, strict=True) if its == replicate])
            for replicate in sorted(set(replicates))
        ]

    def support(self, totals: Totals) -> Array:
        """The effective lives for each set, or 0 if its weights' mean shows that its typical lives are missing."""
        return np.where(np.abs(totals.log_weight - np.log(self.size)) < _MOST_LOST, totals.effective_lives, 0.0)

    def pilot(self) -> "Pool":
        """A fair part of the lives, for a rough search."""
        return replace(self, blocks=self.blocks[:1], counts=self.counts * (len(self.blocks[0]) / self.size))

    def joined(self, *others: "Pool") -> "Pool":
        pools = (self, *others)
        size, blocks = sum(pool.size for pool in pools), []
        for own in pools:
            rest = [pool for pool in pools if pool is not own]
            references = [laws for pool in rest for laws in pool.references]
            shares = np.concatenate([np.empty(0), *(pool.counts / size for pool in rest)])
            blocks += _rebased(self.layout, own.blocks, np.log(own.size / size), references, shares)
        references = [laws for pool in pools for laws in pool.references]
        return Pool(self.layout, tuple(blocks), tuple(references), np.concatenate([pool.counts for pool in pools]))


class Engine:
    """Simulates pools of lives, and turns their weighted means back into named outcomes."""

    def __init__(self, simulator: Microsimulation, probes: Sequence[Laws]) -> None:
        self._simulator, self._probes = simulator, probes
        self._layout: Layout | None = None
        self._shapes: dict[str, tuple[int, ...]] = {}
        # The columns in which some life has had NaN or an infinite value.
        self._spoilt: Any = False

    def simulate(self, references: Sequence[Laws], n: int, rng: np.random.Generator, replicates: int) -> Pool:
        """`n` lives, shared evenly among the references."""
        layout = self._layout or Layout(references[0], [*self._probes, *references[1:]])
        blocks, counts = [], np.zeros(len(references))
        for size in call_sizes(n):
            draw = RecordingDraw(references, layout, size, replicates, rng, check=self._layout is None)
            lives = Lives(self._table(self._simulator._outcomes(draw), n), *draw._record(), np.zeros(size))
            kept, followers = draw._kept(lives.raw)
            counts += followers
            blocks += [replace(lives.take(rows), replicate=at) for at, rows in enumerate(kept) if len(rows)]
        self._layout = layout
        followed, counts = tuple(compress(references, counts)), counts[counts > 0]
        return Pool(layout, tuple(_rebased(layout, blocks, -np.inf, followed, counts / counts.sum())), followed, counts)

    def named(self, means: Array, n: int) -> dict[str, Any]:
        """One set's means by outcome. They are NaN where a run of `n` lives would be likely to hold one."""
        means = np.where(self._spoilt, np.nan, means[:-1]) if means[-1] * n > 0.5 else means[:-1].copy()
        named, start = {}, 0
        for name, shape in self._shapes.items():
            named[name] = means[start : (start := start + math.prod(shape))].reshape(shape)[()]
        return named

    def _table(self, outcomes: Mapping[str, Array], n: int) -> Table:
        """The outcomes side by side. A last column marks the lives with a value that is not finite."""
        shapes = {name: values.shape[1:] for name, values in outcomes.items()}
        self._shapes = self._shapes or shapes
        if shapes != self._shapes:
            raise MicrosimulationError(
                f"lives returned outcomes of the shapes {self._shapes} in one call and {shapes} in another. Return "
                "the same each time, whatever is drawn."
            )
        parts = [values.reshape(len(values), -1) for values in map(outcomes.__getitem__, self._shapes)]
        size, width = len(parts[0]), sum(part.shape[1] for part in parts) + 1
        slabs = (self._slab([part[at : at + _SLAB] for part in parts], width) for at in range(0, size, _SLAB))
        filled = sum(np.count_nonzero(part[::17]) for part in parts) / len(parts[0][::17])
        if n * width > _MOST_DENSE and filled < width / 4:
            return scipy.sparse.vstack([_sparse(slab) for slab in slabs], format="csr")
        return np.concatenate(list(slabs))

    def _slab(self, parts: list[Array], width: int) -> Array:
        table = np.zeros((len(parts[0]), width))
        np.concatenate(parts, axis=1, out=table[:, :-1])
        finite = np.isfinite(table)
        if not finite.all():
            self._spoilt = self._spoilt | ~finite[:, :-1].all(axis=0)
            table[~finite], table[:, -1] = 0, ~finite.all(axis=1)
        return table


def _sparse(table: Array) -> Table:
    """Faster than SciPy's conversion, which goes by way of coordinates."""
    width, flat = table.shape[1], np.flatnonzero(table != 0).astype(np.int32)
    starts = np.searchsorted(flat, np.arange(len(table) + 1, dtype=np.int32) * width).astype(np.int32)
    return scipy.sparse.csr_array((table.ravel()[flat], flat % width, starts), table.shape)


def _rebased(
    layout: Layout, blocks: Sequence[Lives], log_share: float, references: Sequence[Laws], shares: Array
) -> list[Lives]:
    """The blocks against a mixture of their present base, at `log_share`, and these references."""
    coefficients, rebased = layout.coefficients(references), []
    for block in blocks:
        step, base = max(_MOST_VALUES // len(block), 1), block.log_base + log_share
        for at in range(0, len(references), step):
            some = slice(at, at + step)
            logs = block.log_densities(references[some], coefficients[:, some])
            top = np.maximum(np.fmax(logs, IMPOSSIBLE, out=logs).max(axis=0), base)
            logs -= top
            np.exp(np.maximum(logs, NEGLIGIBLE, out=logs), out=logs)
            base = top + np.log(np.exp(base - top) + shares[some] @ logs)
        rebased.append(replace(block, log_base=base))
    return rebased
