"""A microsimulation's means at any parameter set, from lives that were simulated at others.

`Engine` simulates a `LifePool`, whose weighted sums at any sets are `Totals`. `merged` shrinks a pool, so that a
sampler can afford tens of thousands of sets.
"""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, reduce
from itertools import compress
from typing import Any, TypeVar

import numpy as np
import scipy

from bayescal.methods.reweighting.lives import IMPOSSIBLE, Laws, Layout, Lives, Table, dense
from bayescal.methods.reweighting.recording import RecordingDraw
from bayescal.numerics.arrays import Array
from bayescal.numerics.weights import normalised
from bayescal.simulators.microsimulation import Microsimulation, MicrosimulationError, call_sizes

T = TypeVar("T")

# Weights are computed this many at a time, so that they stay in the processor's cache.
_TILE = 2**16
# Up to the first number of sets, sparse outcomes stay sparse. A tile has at most the second, to leave room for lives.
_FEW_SETS, _SETS_IN_A_TILE = 8, 32
# Log densities of raw draws that are held at once: 32 MB.
_MOST_RAW_VALUES = 2**22
# Below this many lives × sets, starting threads costs more than it saves.
_WORTH_THREADS = 2**22
# Lower logs give denormal weights, which add nothing and are a hundred times slower.
_NEGLIGIBLE = -300.0

# Independently scrambled parts of a sample: enough for a jackknife, while each keeps the evenness of Sobol points.
REPLICATES = 8
# Outcomes with more values than this are stored sparse, if most are 0.
_MOST_DENSE = 2**22
# Log densities that are held at once when the mixture of references changes: 4 MB.
_MOST_VALUES = 2**19
# Outcomes are copied this many lives at a time, so that a sparse table is never dense as a whole.
_SLAB = 4096
# Likelihood ratios have a mean of 1. This is the most that the log of their mean may stray.
_MOST_LOG_MEAN_WEIGHT = 0.3

# In merging, a cell of the grid spans this much log weight, so a typical weight changes by under 1%.
_WIDTH = 0.01
# A direction in which the weights barely move still gets this many cells to its sd: the data may feel it.
_CELLS_TO_AN_SD = 12
# The lives from which the grid's principal components are estimated. A few thousand suffice for a covariance.
_STUDIED_LIVES = 4000
# Differences of log weights are clipped here, so that their exponentials stay finite.
_FAR = 200.0


@dataclass(frozen=True)
class Totals:
    """Sums over lives of w, w² and w × outcomes, with a row for each set. Weights w are relative to exp(`top`)."""

    top: Array
    weight: Array
    squares: Array
    outcomes: Array

    def __add__(self, other: "Totals") -> "Totals":
        top = np.maximum(self.top, other.top)
        own, others = np.exp(self.top - top), np.exp(other.top - top)
        return Totals(
            top,
            own * self.weight + others * other.weight,
            own**2 * self.squares + others**2 * other.squares,
            own[:, None] * self.outcomes + others[:, None] * other.outcomes,
        )

    @property
    def means(self) -> Array:
        """Self-normalised estimates: dividing by the sum of the weights keeps shares summing to 1."""
        return np.asarray(self.outcomes / self.weight[:, None])

    @property
    def effective_lives(self) -> Array:
        return np.asarray(self.weight**2 / self.squares)

    @property
    def log_weight(self) -> Array:
        return np.asarray(self.top + np.log(self.weight))


def added(totals: Sequence[Totals]) -> Totals:
    return reduce(Totals.__add__, totals)


def leaving_one_out(totals: Sequence[Totals]) -> list[Totals]:
    """The jackknife's totals: the sum of all replicates but one, for each in turn."""
    return [added([*totals[:at], *totals[at + 1 :]] or totals) for at in range(len(totals))]


@dataclass(frozen=True)
class LifePool:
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
        return added(_totals_of(self.blocks, sets, self.layout.coefficients(sets)))

    def by_replicate(self, sets: Sequence[Laws]) -> list[Totals]:
        totals = _totals_of(self.blocks, sets, self.layout.coefficients(sets))
        replicates = [block.replicate for block in self.blocks]
        return [
            added([own for own, its in zip(totals, replicates, strict=True) if its == replicate])
            for replicate in sorted(set(replicates))
        ]

    def support(self, totals: Totals) -> Array:
        """Each set's effective lives, or 0 if a mean weight far from 1 shows that its typical lives are missing."""
        return np.where(
            np.abs(totals.log_weight - np.log(self.size)) < _MOST_LOG_MEAN_WEIGHT, totals.effective_lives, 0.0
        )

    def pilot(self) -> "LifePool":
        """A fair part of the lives, for a rough search."""
        return replace(self, blocks=self.blocks[:1], counts=self.counts * (len(self.blocks[0]) / self.size))

    def joined(self, *others: "LifePool") -> "LifePool":
        """One pool, with every life weighed against the mixture of all the pools' references."""
        pools = (self, *others)
        size, blocks = sum(pool.size for pool in pools), []
        for own in pools:
            rest = [pool for pool in pools if pool is not own]
            references = [laws for pool in rest for laws in pool.references]
            shares = np.concatenate([np.empty(0), *(pool.counts / size for pool in rest)])
            blocks += _rebased(self.layout, own.blocks, np.log(own.size / size), references, shares)
        references = [laws for pool in pools for laws in pool.references]
        return LifePool(self.layout, tuple(blocks), tuple(references), np.concatenate([pool.counts for pool in pools]))


class Engine:
    """Simulates pools of lives, and turns their weighted means back into named outcomes."""

    def __init__(self, simulator: Microsimulation, probes: Sequence[Laws]) -> None:
        self._simulator, self._probes = simulator, probes
        self._layout: Layout | None = None
        self._shapes: dict[str, tuple[int, ...]] = {}
        # The columns in which some life has had NaN or an infinite value.
        self._non_finite: Any = False

    def simulate(self, references: Sequence[Laws], n: int, rng: np.random.Generator, replicates: int) -> LifePool:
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
        return LifePool(
            layout, tuple(_rebased(layout, blocks, -np.inf, followed, counts / counts.sum())), followed, counts
        )

    def named(self, means: Array, n: int) -> dict[str, Any]:
        """One set's means by outcome.

        An outcome that was not finite for some lives is NaN if a run of `n` lives would probably include such a life.
        """
        means = np.where(self._non_finite, np.nan, means[:-1]) if means[-1] * n > 0.5 else means[:-1].copy()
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
            self._non_finite = self._non_finite | ~finite[:, :-1].all(axis=0)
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
    """The blocks with new denominators: exp(`log_share`) × the present one + Σ `shares` × the references' densities."""
    coefficients, rebased = layout.coefficients(references), []
    for block in blocks:
        step, base = max(_MOST_VALUES // len(block), 1), block.log_base + log_share
        for at in range(0, len(references), step):
            some = slice(at, at + step)
            logs = block.log_densities(references[some], coefficients[:, some])
            top = np.maximum(np.fmax(logs, IMPOSSIBLE, out=logs).max(axis=0), base)
            logs -= top
            np.exp(np.maximum(logs, _NEGLIGIBLE, out=logs), out=logs)
            base = top + np.log(np.exp(base - top) + shares[some] @ logs)
        rebased.append(replace(block, log_base=base))
    return rebased


def _totals_of(blocks: Sequence[Lives], sets: Sequence[Laws], coefficients: Array) -> list[Totals]:
    """Each block's totals. The order of the sums is fixed, so the number of threads does not change them."""
    if not any(block.raw for block in blocks):
        work = sum(map(len, blocks)) * len(sets)
        return _map_blocks(lambda block: _tiled(block, coefficients, None), blocks, work >= _WORTH_THREADS)
    # Raw draws call the user's laws, which stay in the caller's thread.
    return [_with_raw_draws(block, sets, coefficients) for block in blocks]


def _with_raw_draws(block: Lives, sets: Sequence[Laws], coefficients: Array) -> Totals:
    step = max(_MOST_RAW_VALUES // max(len(block), *(len(draws.values) for draws in block.raw), 1), 1)
    parts = [
        _tiled(block, coefficients[:, at : at + step], block.raw_log_densities(sets[at : at + step]))
        for at in range(0, len(sets), step)
    ]
    return _side_by_side(parts)


def _tiled(block: Lives, coefficients: Array, raw: Array | None) -> Totals:
    """One block's totals, computed in tiles of lives × sets. `raw` holds the log densities of its raw draws."""
    count = coefficients.shape[1]
    # A few sets do not repay making sparse outcomes dense, or even slicing them.
    whole = count <= _FEW_SETS and not isinstance(block.outcomes, np.ndarray)
    length, parts = len(block) if whole else _TILE // min(count, _SETS_IN_A_TILE), []
    groups = [slice(at, at + _SETS_IN_A_TILE) for at in range(0, count, _SETS_IN_A_TILE)]
    for start in range(0, len(block), length):
        rows, tiles = slice(start, start + length), []
        sums, outcomes = (block.sums, block.outcomes) if whole else (block.sums[rows], dense(block.outcomes[rows]))
        for group in groups:
            logs = np.ascontiguousarray(coefficients[:, group].T @ sums.T)
            logs -= block.log_base[rows]
            if raw is not None:
                logs += raw[group, rows]
            top = logs.max(axis=1)
            logs -= top[:, None]
            weights = np.exp(np.maximum(logs, _NEGLIGIBLE, out=logs), out=logs)
            if block.squared_shares is None:
                squares = np.vecdot(weights, weights)
            else:
                squares = (weights * weights) @ block.squared_shares[rows]
            tiles.append(Totals(top, weights.sum(axis=1), squares, weights @ outcomes))
        parts.append(_side_by_side(tiles))
    return added(parts)


def _side_by_side(parts: list[Totals]) -> Totals:
    if len(parts) == 1:
        return parts[0]
    return Totals(*(np.concatenate(field) for field in zip(*(vars(part).values() for part in parts), strict=True)))


def _map_blocks(function: Callable[[Lives], T], blocks: Sequence[Lives], threaded: bool) -> list[T]:
    """`function` of each block, on as many threads as BLAS is allowed. Tiles are too small for BLAS to share out."""
    blas = _blas()
    threads = min(len(blocks), max((library["num_threads"] for library in blas.info()), default=os.cpu_count() or 1))
    with blas.limit(limits=1):
        if not threaded or threads < 2:
            return [function(block) for block in blocks]
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(function, blocks))


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def merged(pool: LifePool, centre: Laws, probes: Sequence[Laws], directions: int, coarseness: float = 1.0) -> LifePool:
    """A pool that is exact at `centre`, and close wherever the probes range. Unchanged if few lives are alike.

    Each life's log weights at the probes are projected on their principal components and put on a grid. One
    life then stands for each cell, and carries the weighted outcomes of them all.
    """
    sets = [centre, *probes]
    coefficients = pool.layout.coefficients(sets)
    last = pool.blocks[-1]
    studied = last.take(np.arange(0, len(last), max(len(last) // _STUDIED_LIVES, 1)))
    grid = _grid(*_log_weight_changes(studied, sets, coefficients), directions) / coarseness
    mixer = np.random.default_rng(0).integers(2**63, size=grid.shape[1]) | 1
    keys, log_weights = [], []
    for block in pool.blocks:
        moves, logs = _log_weight_changes(block, sets, coefficients)
        keys.append(np.rint(moves @ grid).astype(np.int64) @ mixer)
        log_weights.append(logs)
    _, first, cells = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
    if len(first) > len(cells) / 2:
        return pool
    # Cells are numbered in the order of the lives that stand for them.
    cells, first = np.argsort(np.argsort(first))[cells], np.sort(first)
    return replace(pool, blocks=(_by_cell(pool.blocks, cells, first, np.concatenate(log_weights)),))


def _log_weight_changes(block: Lives, sets: Sequence[Laws], coefficients: Array) -> tuple[Array, Array]:
    """Each life's log weight at each probe less that at the centre, `sets[0]`; and its log weight at the centre."""
    logs = block.log_densities(sets, coefficients)
    moves = logs[1:]
    moves -= logs[0]
    return np.fmin(np.fmax(moves, -_FAR, out=moves), _FAR, out=moves).T, logs[0] - block.log_base


def _grid(moves: Array, log_weights: Array, directions: int) -> Array:
    """The matrix that maps a life's changes in log weight to its position on the grid, in cells."""
    weights, count = normalised(log_weights), moves.shape[1]
    centred = moves - weights @ moves
    variances, axes = np.linalg.eigh((centred.T * weights) @ centred / count)
    sds, axes = np.sqrt(np.maximum(variances[::-1], 0)), axes[:, ::-1]
    leading = (np.arange(count) < directions) & (sds > 1e-4 * sds[0])
    widths = np.where(leading, np.minimum(sds / _CELLS_TO_AN_SD, _WIDTH), _WIDTH)
    return np.asarray((axes / (widths * np.sqrt(count)))[:, : 2 * directions + 2])


def _by_cell(blocks: Sequence[Lives], cells: Array, first: Array, log_weights: Array) -> Lives:
    """One life for each cell, the `first` in it, with the cell's total weight and weighted mean outcomes."""
    relative = np.exp(np.clip(log_weights - log_weights[first][cells], -_FAR, _FAR))
    masses = np.bincount(cells, relative)
    shares, starts = relative / masses[cells], np.cumsum([0, *map(len, blocks)])
    outcomes, representatives = np.zeros((len(first), blocks[0].outcomes.shape[1])), []
    for block, start, end in zip(blocks, starts, starts[1:], strict=False):
        positions = (shares[start:end], cells[start:end], np.arange(len(block) + 1))
        outcomes += dense(scipy.sparse.csc_array(positions, (len(first), len(block))) @ block.outcomes)
        representatives.append(block.take(first[(first >= start) & (first < end)] - start))
    lives = Lives.join(representatives)
    return replace(
        lives, outcomes=outcomes, log_base=lives.log_base - np.log(masses), squared_shares=np.bincount(cells, shares**2)
    )
