"""The inner loop: weighted sums of outcomes for many parameter sets, in tiles that stay in the cache."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any, TypeVar

import numpy as np

from bayescal.arrays import Array
from bayescal.microsimulation.layout import Laws
from bayescal.microsimulation.lives import Lives, dense

T = TypeVar("T")

_TILE = 2**16
_FEW_SETS, _SETS_IN_A_TILE = 8, 32
_MOST_RAW_VALUES = 2**22
_WORTH_THREADS = 2**22
# Lower logs give denormal weights, which add nothing and are a hundred times slower.
NEGLIGIBLE = -300.0


@dataclass(frozen=True)
class Totals:
    """Sums over lives, with a row for each set. Weights are relative to exp(`top`)."""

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
        """Divided by the sum of the weights, so that shares still sum to 1."""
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
    return [added([*totals[:at], *totals[at + 1 :]] or totals) for at in range(len(totals))]


def totals_of(blocks: Sequence[Lives], sets: Sequence[Laws], coefficients: Array) -> list[Totals]:
    """Each block's totals. The order of the sums is fixed, so the number of threads does not change them."""
    if not any(block.raw for block in blocks):
        work = sum(map(len, blocks)) * len(sets)
        return _mapped(lambda block: _tiled(block, coefficients, None), blocks, work >= _WORTH_THREADS)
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
            weights = np.exp(np.maximum(logs, NEGLIGIBLE, out=logs), out=logs)
            if block.concentration is None:
                squares = np.vecdot(weights, weights)
            else:
                squares = (weights * weights) @ block.concentration[rows]
            tiles.append(Totals(top, weights.sum(axis=1), squares, weights @ outcomes))
        parts.append(_side_by_side(tiles))
    return added(parts)


def _side_by_side(parts: list[Totals]) -> Totals:
    if len(parts) == 1:
        return parts[0]
    return Totals(*(np.concatenate(field) for field in zip(*(vars(part).values() for part in parts), strict=True)))


def _mapped(function: Callable[[Lives], T], blocks: Sequence[Lives], threaded: bool) -> list[T]:
    """As many threads as BLAS is allowed, each with one BLAS thread: tiles are too small for BLAS to share."""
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
