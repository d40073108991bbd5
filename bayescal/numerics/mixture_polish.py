"""Sharpening a fitted mixture with a control variate.

Expectation-maximisation sees only where weighted points lie, so its error falls slowly with their number.
But the same points, weighted by the mixture itself, show how far they stray from the moments that they
should have. Taking that error away leaves almost none when the mixture can match the target.
"""

from typing import NamedTuple

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.mixtures import Mixture
from bayescal.numerics.weights import log_sum_exp

# Below 1, so that mass put where there are no points still costs something.
_TRUST = 0.9
_STEPS = 15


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
