"""From weighted points to the next proposal."""

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.importance.pool import Pool
from bayescal.numerics.mixture_fit import best_mixture
from bayescal.numerics.mixture_polish import polish
from bayescal.numerics.mixtures import Mixture
from bayescal.numerics.proposal import Proposal
from bayescal.numerics.warp import STRAIGHT, Warp
from bayescal.numerics.warp_fit import fit_warp
from bayescal.numerics.weights import normalised, weighted_moments

_MOST_FITTED = 6000
_MOST_PATCHES = 4
_PATCH_SHARE = 0.05


def refit(last: Proposal, pool: Pool, log_weights: Array, rng: np.random.Generator, smooth: bool = True) -> Proposal:
    """The better of a plain and a warped mixture. `smooth` is False for a target with sharp edges."""
    weights = normalised(log_weights)
    own_weights = normalised(last.log_density(pool.points.scores) - pool.log_intensity)
    # Points that neither the target nor the last fit cares for are left out, and a crowd is thinned.
    chances = np.minimum((weights + own_weights) * _MOST_FITTED, 1)
    rows = np.flatnonzero(rng.random(len(weights)) < chances)
    scores, weights = pool.points.scores[rows], weights[rows] / chances[rows]
    weights /= weights.sum()
    held = weights > 1e-3 * (weights @ weights)
    points, shares = scores[held], weights[held] / weights[held].sum()
    memberships = last.mixture.memberships(last.warp.forward(points)[0])[0]

    def fitted(warp: Warp) -> tuple[float, Mixture, Warp]:
        warped, log_stretch = warp.forward(points)
        guess = _guess(last, warp, warped, shares)
        mixture, score = best_mixture(warped, shares, memberships.copy(), guess, rng)
        return score + shares @ log_stretch - 2 * warp.term_count * (shares @ shares), mixture, warp

    warp = fit_warp(points, shares)
    _, mixture, warp = max(map(fitted, [STRAIGHT, warp] if warp.layers else [STRAIGHT]), key=lambda fit: fit[0])
    if smooth:
        warped, log_stretch = warp.forward(scores)
        mixture = polish(mixture, warped, weights, pool.log_intensity[rows] + np.log(chances[rows]) - log_stretch)
    return Proposal(mixture, 0.0, warp)


def _guess(last: Proposal, warp: Warp, warped: Array, shares: Array) -> Array:
    """A root of a rough covariance in the coordinates of `warp`."""
    if warp.layers:
        return np.diag(np.sqrt(np.diag(weighted_moments(warped, shares)[1])))
    largest = last.mixture.shares.argmax()
    mean, factor = last.mixture.means[largest], last.mixture.factors[largest]
    ends = last.warp.inverse(np.vstack([mean, mean + factor.T]))
    return (ends[1:] - ends[0]).T


def patched(proposal: Proposal, heavy: Array) -> Proposal:
    """With a component on each of the heaviest points, since more of what the fit has missed may lie beyond them."""
    heavy = heavy[:_MOST_PATCHES]
    if not len(heavy):
        return proposal
    means = proposal.warp.forward(heavy)[0]
    factors = proposal.mixture.factors[proposal.mixture.component_of(means)]
    return proposal.joined(Mixture(np.full(len(heavy), 1 / len(heavy)), means, factors), _PATCH_SHARE * len(heavy))
