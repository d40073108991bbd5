"""From weighted points to the next proposal.

Expectation-maximisation sees only where weighted points lie, so its error falls slowly with their number.
But the same points, weighted by the mixture itself, show how far they stray from the moments that they
should have. Taking that error away leaves almost none when the mixture can match the target.
"""

from typing import NamedTuple

import numpy as np

from bayescal.methods.amis.proposal import Proposal
from bayescal.methods.amis.transport import IDENTITY, TransportMap, fit_transport_map
from bayescal.methods.amis.weights import PooledDraws
from bayescal.numerics.arrays import Array
from bayescal.numerics.mixtures import Mixture, best_mixture
from bayescal.numerics.weights import log_sum_exp, normalised, weighted_moments

# Below 1, so that mass put where there are no points still costs something.
_TRUST = 0.9
_STEPS = 15

_MOST_FITTED = 6000
_MOST_PATCHES = 4
_PATCH_SHARE = 0.05


class _State(NamedTuple):
    mixture: Mixture
    loss: float
    # (component, point): the mass that the target has and the mixture lacks.
    excess: Array
    offsets: Array


def polish(mixture: Mixture, points: Array, weights: Array, log_proposal: Array) -> Mixture:
    """Natural-gradient steps on the divergence between the target's weights and the mixture's own.

    `weights` are the target's, summing to 1, and `log_proposal` is the density that the points came from.
    """

    def assess(candidate: Mixture) -> _State:
        offsets = candidate.offsets(points)
        joint = candidate.log_heights - np.einsum("kdn,kdn->kn", offsets, offsets) / 2
        log_density = log_sum_exp(joint)
        log_total = log_sum_exp(log_density - log_proposal)
        own_weights = np.exp(log_density - log_proposal - log_total)
        excess = np.exp(joint - log_density) * (weights - _TRUST * own_weights)
        return _State(candidate, float(_TRUST * log_total - weights @ log_density), excess, offsets)

    state, length = assess(mixture), 1.0
    for _ in range(_STEPS):
        trial = assess(_step(state, length))
        gain = state.loss - trial.loss
        if gain > 0:
            state, length = trial, min(1.25 * length, 1.5)
        else:
            length /= 3
        if abs(gain) < 2e-4:
            break
    return state.mixture


def _step(state: _State, length: float) -> Mixture:
    mixture, offsets = state.mixture, state.offsets
    excess = state.excess * (length / mixture.shares[:, None])
    growth = excess.sum(axis=1)
    shifts = np.clip(np.einsum("kn,kdn->kd", excess, offsets), -0.5, 0.5)
    stretches, axes = np.linalg.eigh((offsets * excess[:, None]) @ offsets.swapaxes(1, 2))
    scales = np.exp(np.clip(stretches - growth[:, None], -0.5, 0.5) / 2)
    shares = mixture.shares * np.exp(np.clip(growth - growth @ mixture.shares, -0.5, 0.5))
    means = mixture.means + np.einsum("kij,kj->ki", mixture.factors, shifts)
    return Mixture(shares / shares.sum(), means, mixture.factors @ (axes * scales[:, None]))


def refit(
    last: Proposal, pool: PooledDraws, log_weights: Array, rng: np.random.Generator, smooth: bool = True
) -> Proposal:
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

    def fitted(warp: TransportMap) -> tuple[float, Mixture, TransportMap]:
        warped, log_stretch = warp.forward(points)
        guess = _guess(last, warp, warped, shares)
        mixture, score = best_mixture(warped, shares, memberships.copy(), guess, rng)
        return score + shares @ log_stretch - 2 * warp.term_count * (shares @ shares), mixture, warp

    warp = fit_transport_map(points, shares)
    _, mixture, warp = max(map(fitted, [IDENTITY, warp] if warp.layers else [IDENTITY]), key=lambda fit: fit[0])
    if smooth:
        warped, log_stretch = warp.forward(scores)
        mixture = polish(mixture, warped, weights, pool.log_intensity[rows] + np.log(chances[rows]) - log_stretch)
    return Proposal(mixture, 0.0, warp)


def _guess(last: Proposal, warp: TransportMap, warped: Array, shares: Array) -> Array:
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
