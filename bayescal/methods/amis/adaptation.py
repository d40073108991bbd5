"""From weighted draws to the next proposal.

A mixture of normals is fitted by weighted expectation-maximisation, with and without a transport map, and the better
fit is kept. Its error falls only slowly with the number of draws, so it is then refined with a control variate: the
same draws, weighted by the mixture itself, show how far their moments are from those that they should have.
"""

from typing import NamedTuple

import numpy as np

from bayescal.methods.amis.proposal import Proposal
from bayescal.methods.amis.transport import IDENTITY, TransportMap, fit_transport_map
from bayescal.methods.amis.weights import PooledDraws
from bayescal.numerics.arrays import Array
from bayescal.numerics.mixtures import Mixture, best_mixture
from bayescal.numerics.weights import log_sum_exp, normalised, weighted_moments

# The control variate's coefficient. It is below 1, so that mass put where there are no draws still costs something.
_CONTROL = 0.9
# The refinement ends after this many steps, or at one that changes the divergence by less than this.
_STEPS, _TOLERANCE = 15, 2e-4

# More draws than this add time to a fit, and little accuracy.
_MOST_FITTED = 6000
# How many heavy draws get a component of their own, and the share of the proposal for each.
_MOST_ADDED, _ADDED_SHARE = 4, 0.05


class _State(NamedTuple):
    mixture: Mixture
    loss: float
    # (component, point): the mass that the target has and the mixture lacks.
    excess: Array
    offsets: Array


# The factors for a proposal's variance that are tried under random weights.
_INFLATIONS = (1.1, 1.2, 1.3, 1.4, 1.5)
# Under uneven noise, this share of the draws has this multiple of the variance.
_FAR_SHARE, _FAR_INFLATION = 0.5, 9.0


def refine(mixture: Mixture, points: Array, weights: Array, log_proposal: Array) -> Mixture:
    """Natural-gradient steps on the divergence between the target's weights and the mixture's own.

    `weights` are the target's, summing to 1, and `log_proposal` is the density that the points came from.
    """

    def assess(candidate: Mixture) -> _State:
        offsets = candidate.offsets(points)
        joint = candidate.log_heights - np.einsum("kdn,kdn->kn", offsets, offsets) / 2
        log_density = log_sum_exp(joint)
        log_total = log_sum_exp(log_density - log_proposal)
        own_weights = np.exp(log_density - log_proposal - log_total)
        excess = np.exp(joint - log_density) * (weights - _CONTROL * own_weights)
        return _State(candidate, float(_CONTROL * log_total - weights @ log_density), excess, offsets)

    state, length = assess(mixture), 1.0
    for _ in range(_STEPS):
        trial = assess(_step(state, length))
        gain = state.loss - trial.loss
        if gain > 0:
            state, length = trial, min(1.25 * length, 1.5)
        else:
            length /= 3
        if abs(gain) < _TOLERANCE:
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
    """The better of the mixtures with and without a transport map. `smooth` is False for a target with sharp edges."""
    weights = normalised(log_weights)
    own_weights = normalised(last.log_density(pool.points.scores) - pool.log_intensity)
    # Thin the draws at random, keeping those that have weight under the target or under the last fit.
    chances = np.minimum((weights + own_weights) * _MOST_FITTED, 1)
    rows = np.flatnonzero(rng.random(len(weights)) < chances)
    scores, weights = pool.points.scores[rows], weights[rows] / chances[rows]
    weights /= weights.sum()
    held = weights > 1e-3 * (weights @ weights)
    points, shares = scores[held], weights[held] / weights[held].sum()
    memberships = last.mixture.memberships(last.transport.forward(points)[0])[0]

    def fitted(transport: TransportMap) -> tuple[float, Mixture, TransportMap]:
        mapped, log_jacobian = transport.forward(points)
        guess = _rough_root(last, transport, mapped, shares)
        mixture, score = best_mixture(mapped, shares, memberships.copy(), guess, rng)
        return score + shares @ log_jacobian - 2 * transport.term_count * (shares @ shares), mixture, transport

    transport = fit_transport_map(points, shares)
    _, mixture, transport = max(
        map(fitted, [IDENTITY, transport] if transport.layers else [IDENTITY]), key=lambda fit: fit[0]
    )
    if smooth:
        mapped, log_jacobian = transport.forward(scores)
        mixture = refine(mixture, mapped, weights, pool.log_intensity[rows] + np.log(chances[rows]) - log_jacobian)
    return Proposal(mixture, 0.0, transport)


def _rough_root(last: Proposal, transport: TransportMap, mapped: Array, shares: Array) -> Array:
    """A root of a rough covariance in the coordinates of `transport`."""
    if transport.layers:
        return np.diag(np.sqrt(np.diag(weighted_moments(mapped, shares)[1])))
    largest = last.mixture.shares.argmax()
    mean, factor = last.mixture.means[largest], last.mixture.factors[largest]
    ends = last.transport.inverse(np.vstack([mean, mean + factor.T]))
    return (ends[1:] - ends[0]).T


def with_components_at(proposal: Proposal, heavy: Array, share: float | None = None) -> Proposal:
    """With a component on each of the heaviest points, since more of what the fit has missed may lie beyond them."""
    heavy = heavy[:_MOST_ADDED]
    if not len(heavy):
        return proposal
    means = proposal.transport.forward(heavy)[0]
    factors = proposal.mixture.factors[proposal.mixture.component_of(means)]
    return proposal.joined(
        Mixture(np.full(len(heavy), 1 / len(heavy)), means, factors), share or _ADDED_SHARE * len(heavy)
    )


def for_random_weights(proposal: Proposal, pool: PooledDraws, uneven: bool) -> Proposal:
    """`proposal` with the inflation that random weights need, as judged from the draws so far.

    Random weights call for a proposal in proportion to the root of their mean square, which has up to twice the
    posterior's variance. In a narrower one's tails, a run so seldom comes near the data that the draws leave the
    tails out, while their effective number looks ample.

    `uneven` noise, whose size changes much with the parameters, makes those tails long and low.
    """
    log_squares, scores = pool.log_weights() + pool.points.log_posterior, pool.points.scores
    costs = [log_sum_exp(log_squares - proposal.inflated(each).log_density(scores)) for each in _INFLATIONS]
    # The draws so far lack those tails too, and so understate the need.
    inflated = proposal.inflated(_INFLATIONS[int(np.argmin(costs))] ** 2)
    return inflated.joined(proposal.inflated(_FAR_INFLATION).mixture, _FAR_SHARE) if uneven else inflated
