"""Places far from the posterior where the emulator is so unsure that they might fit too."""

from typing import NamedTuple

import numpy as np
import scipy

from bayescal.arrays import Array
from bayescal.methods.posterior.emulation.belief import Belief
from bayescal.methods.posterior.emulation.design import space_filling
from bayescal.methods.posterior.emulation.surrogate import near_radius
from bayescal.numerics.weights import log_sum_exp

_POINTS = 512


class Unexplored(NamedTuple):
    # The most promising first.
    sets: Array
    # Of the posterior, as the emulator expects it.
    share: float

    @classmethod
    def find(cls, belief: Belief, rng: np.random.Generator) -> "Unexplored":
        stand_in, visited = belief.stand_in, belief.sample.points.scores
        space, surrogate = stand_in.model.space, stand_in.surrogate
        # On its way in, the sampler lingered wherever else the emulator nearly fits.
        lingered = space.from_scores(visited[rng.permutation(len(visited))[:_POINTS]])
        x = np.concatenate([space_filling(space, _POINTS, rng), lingered[space.allowed(lingered)]])
        unknown = (surrogate.doubt(x) > max(1, 3 * np.median(surrogate.doubt(belief.draws)))) & (stand_in.side(x) > 0)
        expected = np.where(unknown, surrogate.expected(x), -np.inf)
        evidence = log_sum_exp(expected[:_POINTS]) + np.log(space.allowed_share / _POINTS)
        share = scipy.special.expit(evidence - belief.sample.log_evidence) if evidence > -np.inf else 0.0
        hopes = belief.heights(x, surrogate.hopeful(None)(x))
        possible = np.flatnonzero(unknown & (hopes > belief.level - near_radius(space.size)))
        return cls(x[possible[np.argsort(-belief.heights(x, expected)[possible], kind="stable")]], float(share))
