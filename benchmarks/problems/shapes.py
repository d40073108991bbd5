"""Posteriors of awkward shapes: bent, pinched, heavy-tailed or in several pieces. All have exact draws."""

import numpy as np
from scipy import special, stats

from bayescal.numerics.arrays import Array
from benchmarks.problems.known import EXACT_DRAWS, Known, in_box


def _normals(dimensions: int) -> Array:
    return np.random.default_rng(dimensions).standard_normal((EXACT_DRAWS, dimensions))


def _log_normal(x: Array, mean: Array | float, sd: Array | float) -> Array:
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def funnel(dimensions: int = 2, depth: float = 3.0) -> Known:
    """Neal's: the first parameter, with sd `depth`, is the log of the others' variance."""

    def log_density(x: Array) -> Array:
        return _log_normal(x[:, 0], 0, depth) + _log_normal(x[:, 1:], 0, np.exp(x[:, :1] / 2)).sum(axis=1)

    draws = _normals(dimensions)
    draws[:, 0] *= depth
    draws[:, 1:] *= np.exp(draws[:, :1] / 2)
    ends = np.array([4 * depth] + [20] * (dimensions - 1))
    return in_box(log_density, draws, -ends, ends)


def banana(dimensions: int = 2, width: float = 0.1, bends: int = 1) -> Known:
    """The parameters after the first, `bends` of them, each lie within `width` of a parabola of the one before."""

    def log_density(x: Array) -> Array:
        straight = _log_normal(np.delete(x, np.s_[1 : bends + 1], axis=1), 0, 1).sum(axis=1)
        return straight + _log_normal(x[:, 1 : bends + 1], (x[:, :bends] ** 2 - 1) / 2, width).sum(axis=1)

    draws = _normals(dimensions)
    for at in range(1, bends + 1):
        draws[:, at] = (draws[:, at - 1] ** 2 - 1) / 2 + width * draws[:, at]
    return in_box(log_density, draws, -6, 8)


def ring(width: float = 0.03) -> Known:
    def log_density(x: Array) -> Array:
        radius = np.hypot(*x.T)
        return _log_normal(radius, 2, width) - np.log(2 * np.pi * np.maximum(radius, 1e-9))

    first, second, third = _normals(3).T
    angle = np.arctan2(first, second)
    return in_box(log_density, (2 + width * third)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]), -5, 5)


def heavy_tails(dimensions: int = 3, degrees: float = 3.0, end: float = 30.0) -> Known:
    law = stats.multivariate_t(np.zeros(dimensions), 0.5 * np.eye(dimensions) + 0.5, df=degrees)
    draws = law.rvs(EXACT_DRAWS, random_state=1).reshape(-1, dimensions)
    return in_box(lambda x: np.atleast_1d(law.logpdf(x)), draws, -end, end)


def modes(centres: Array, sds: Array, shares: Array) -> Known:
    """Round normal modes in the box from -10 to 10."""
    centres, sds, shares = (np.asarray(values, dtype=float) for values in (centres, sds, shares))

    def log_density(x: Array) -> Array:
        return special.logsumexp(_log_normal(x[:, None], centres, sds[:, None]).sum(axis=2), b=shares, axis=1)

    chosen = np.random.default_rng(0).choice(len(shares), EXACT_DRAWS, p=shares)
    return in_box(log_density, centres[chosen] + sds[chosen, None] * _normals(centres.shape[1]), -10, 10)


def unequal_modes() -> Known:
    return modes(np.array([[-6, -6], [6, 5], [5, -7]]), np.array([0.4, 0.1, 0.2]), np.array([0.6, 0.3, 0.1]))


def scattered_modes(dimensions: int, count: int) -> Known:
    """Modes at random, whose widths differ twofold and whose masses threefold."""
    rng = np.random.default_rng(count)
    shares = rng.permutation(np.linspace(1, 3, count))
    return modes(rng.uniform(-8, 8, (count, dimensions)), np.geomspace(0.15, 0.3, count), shares / shares.sum())


def small_basin(dimensions: int = 2, basin: float = 0.01) -> Known:
    """A broad mode, and an equal one far off that only a ball with the share `basin` of the prior slopes toward."""
    unit_ball = np.pi ** (dimensions / 2) / special.gamma(dimensions / 2 + 1)
    radius = 20 * (basin / unit_ball) ** (1 / dimensions)
    broad, narrow = np.full(dimensions, -4.0), np.full(dimensions, 9.5 - radius)
    # Two normals' log densities meet on a sphere, whose radius is about this ratio of their distance.
    sd = radius / np.linalg.norm(narrow - broad)
    return modes(np.array([broad, narrow]), np.array([1.0, sd]), np.array([0.5, 0.5]))
