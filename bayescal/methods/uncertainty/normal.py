"""Normal draws inside the priors' support and the constraint."""

import numpy as np
import scipy

from bayescal.arrays import Array
from bayescal.numerics.designs import normal_scores
from bayescal.space import ParameterSpace

_MOST_TRIES_FOR_A_DRAW = 30
_SWEEPS = 60


def normal_draws(space: ParameterSpace, centre: Array, covariance: Array, size: int, rng: np.random.Generator) -> Array:
    """Draws from a normal, on the user's scale, that is cut off where the prior ends. None lies on a bound."""
    factor = square_root(covariance)
    kept = np.empty((0, space.size))
    for _ in range(_MOST_TRIES_FOR_A_DRAW):
        x = centre + rng.permutation(normal_scores(size, space.size, rng)) @ factor.T
        x = x[((x > space.low) & (x < space.high)).all(axis=1)]
        kept = np.concatenate([kept, x[space.allowed(x)]])
        if len(kept) >= size:
            return kept[:size]
    starts = np.resize(kept if len(kept) else centre, (size, space.size))
    return _gibbs(space, centre, factor, starts, rng)


def square_root(covariance: Array) -> Array:
    """F with F Fᵀ = covariance. It goes through the correlations, so that the parameters' units cost no digits."""
    sds = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / np.outer(sds, sds))
    return sds[:, None] * (axes * np.sqrt(np.maximum(variances, 1e-15))) @ axes.T


def _gibbs(space: ParameterSpace, centre: Array, factor: Array, x: Array, rng: np.random.Generator) -> Array:
    """A chain for each draw, for a normal that lies mostly outside the support.

    Moves along the normal's own axes follow its ridges; moves along the parameters' leave the corners.
    """
    whiten = np.linalg.inv(factor)
    for _ in range(_SWEEPS):
        for direction in (*factor.T, *np.diag(1 / np.linalg.norm(whiten, axis=0))):
            position = (x - centre) @ whiten.T @ (whiten @ direction)
            moving = direction != 0
            ends = (np.stack([space.low, space.high])[:, None] - x)[..., moving] / direction[moving]
            back, forward = position + ends.min(axis=0).max(axis=1), position + ends.max(axis=0).min(axis=1)
            moved = x + (_normal_between(back, forward, rng) - position)[:, None] * direction
            inside = ((moved > space.low) & (moved < space.high)).all(axis=1)
            inside[inside] = space.allowed(moved[inside])
            x = np.where(inside[:, None], moved, x)
    return x


def _normal_between(low: Array, high: Array, rng: np.random.Generator) -> Array:
    # The lower tail keeps its digits, so an interval in the upper one is mirrored.
    side = np.where(low > 0, -1.0, 1.0)
    first, last = scipy.special.ndtr(side * low), scipy.special.ndtr(side * high)
    return side * scipy.special.ndtri(np.clip(first + rng.random(len(low)) * (last - first), 1e-300, 1 - 1e-16))
