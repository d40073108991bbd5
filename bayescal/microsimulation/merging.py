"""Merging lives whose weights move alike, so that thousands of parameter sets cost little."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from bayescal.arrays import Array
from bayescal.microsimulation.engine import Pool
from bayescal.microsimulation.layout import Laws
from bayescal.microsimulation.lives import Lives, dense
from bayescal.numerics.weights import normalised

# A cell of the grid spans this much of a life's log weight, for a typical move among the probes.
_WIDTH = 0.01
# A direction in which the weights barely move still gets this many cells to its sd: the data may feel it.
_CELLS_TO_AN_SD = 12
_STUDIED_LIVES = 4000
_FAR = 200.0


def merged(pool: Pool, centre: Laws, probes: Sequence[Laws], directions: int, coarseness: float = 1.0) -> Pool:
    """A pool that is exact at `centre`, and close wherever the probes range. Unchanged if few lives are alike.

    Each life's log weights at the probes are projected on their principal components and put on a grid. One
    life then stands for each cell, and carries the weighted outcomes of them all.
    """
    sets = [centre, *probes]
    coefficients = pool.layout.coefficients(sets)
    last = pool.blocks[-1]
    studied = last.take(np.arange(0, len(last), max(len(last) // _STUDIED_LIVES, 1)))
    grid = _grid(*_moves(studied, sets, coefficients), directions) / coarseness
    mixer = np.random.default_rng(0).integers(2**63, size=grid.shape[1]) | 1
    keys, log_weights = [], []
    for block in pool.blocks:
        moves, logs = _moves(block, sets, coefficients)
        keys.append(np.rint(moves @ grid).astype(np.int64) @ mixer)
        log_weights.append(logs)
    _, first, cells = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
    if len(first) > len(cells) / 2:
        return pool
    # Cells are numbered in the order of the lives that stand for them.
    cells, first = np.argsort(np.argsort(first))[cells], np.sort(first)
    return replace(pool, blocks=(_by_cell(pool.blocks, cells, first, np.concatenate(log_weights)),))


def _moves(block: Lives, sets: Sequence[Laws], coefficients: Array) -> tuple[Array, Array]:
    """How each life's log weight at each probe differs from that at the centre, and the latter."""
    logs = block.log_densities(sets, coefficients)
    moves = logs[1:]
    moves -= logs[0]
    return np.fmin(np.fmax(moves, -_FAR, out=moves), _FAR, out=moves).T, logs[0] - block.log_base


def _grid(moves: Array, log_weights: Array, directions: int) -> Array:
    """The map from a life's moves to its position, in cells."""
    weights, count = normalised(log_weights), moves.shape[1]
    centred = moves - weights @ moves
    variances, axes = np.linalg.eigh((centred.T * weights) @ centred / count)
    sds, axes = np.sqrt(np.maximum(variances[::-1], 0)), axes[:, ::-1]
    felt = (np.arange(count) < directions) & (sds > 1e-4 * sds[0])
    widths = np.where(felt, np.minimum(sds / _CELLS_TO_AN_SD, _WIDTH), _WIDTH)
    return np.asarray((axes / (widths * np.sqrt(count)))[:, : 2 * directions + 2])


def _by_cell(blocks: Sequence[Lives], cells: Array, first: Array, log_weights: Array) -> Lives:
    relative = np.exp(np.clip(log_weights - log_weights[first][cells], -_FAR, _FAR))
    masses = np.bincount(cells, relative)
    shares, starts = relative / masses[cells], np.cumsum([0, *map(len, blocks)])
    outcomes, standing = np.zeros((len(first), blocks[0].outcomes.shape[1])), []
    for block, start, end in zip(blocks, starts, starts[1:], strict=False):
        positions = (shares[start:end], cells[start:end], np.arange(len(block) + 1))
        outcomes += dense(scipy.sparse.csc_array(positions, (len(first), len(block))) @ block.outcomes)
        standing.append(block.take(first[(first >= start) & (first < end)] - start))
    lives = Lives.join(standing)
    return replace(
        lives, outcomes=outcomes, log_base=lives.log_base - np.log(masses), concentration=np.bincount(cells, shares**2)
    )
