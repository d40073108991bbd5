"""Places far from the posterior where the emulator is so unsure, or so wrong, that they might fit too."""

from typing import NamedTuple

import numpy as np
import scipy

from bayescal.arrays import Array
from bayescal.methods.posterior.emulation.belief import Belief
from bayescal.methods.posterior.emulation.design import most_promising, space_filling
from bayescal.methods.posterior.emulation.leads import cliff, leads, second_opinion
from bayescal.methods.posterior.emulation.output_surrogate import OutputSurrogate
from bayescal.methods.posterior.emulation.surrogate import near_radius
from bayescal.numerics.weights import log_sum_exp
from bayescal.space import ParameterSpace

_POINTS = 512
# The share is a rough guess, and often far too low. From this size up it is checked while runs are to spare.
WORTH_A_LOOK = 1e-5


class Unexplored(NamedTuple):
    # The most promising first.
    sets: Array
    # Sets in wide gaps between the runs that a modest jump in the outputs would make fit, the likeliest first.
    gaps: Array
    # Of the posterior, as the emulator expects it.
    share: float
    # The size of what looks like a jump beside the posterior, if there is any hint of mass past it.
    cliff: float

    @classmethod
    def find(cls, belief: Belief, rng: np.random.Generator) -> "Unexplored":
        stand_in, visited = belief.stand_in, belief.sample.points.scores
        space, surrogate = stand_in.model.space, stand_in.surrogate
        if not isinstance(surrogate, OutputSurrogate):
            return cls(belief.draws[:0], belief.draws[:0], 0.0, 0.0)
        # On its way in, the sampler lingered wherever else the emulator nearly fits.
        lingered = space.from_scores(visited[rng.permutation(len(visited))[:_POINTS]])
        x = np.concatenate([space_filling(space, _POINTS, rng), lingered, leads(surrogate, space)])
        x = x[space.allowed(x)]
        opinions = [(surrogate.expected(x), surrogate.doubt(x)), second_opinion(surrogate, space, x)]
        usual = [surrogate.doubt(belief.draws), second_opinion(surrogate, space, belief.draws)[1]]
        expected = np.full(len(x), -np.inf)
        for (log_likelihood, doubt), in_posterior in zip(opinions, usual, strict=True):
            unknown = (doubt > max(1, 3 * np.median(in_posterior))) & (stand_in.side(x) > 0)
            expected = np.fmax(expected, np.where(unknown, log_likelihood, -np.inf))
        heights = belief.heights(x, expected)
        # There may be a broad plateau, or a spot that is the rim of a mode as wide as the known one.
        plateau = log_sum_exp(expected[:_POINTS]) + np.log(space.allowed_share / _POINTS)
        with np.errstate(invalid="ignore"):
            log_odds = np.fmax(plateau - belief.sample.log_evidence, heights.max() - belief.level)
        hopes = np.fmax(heights, belief.heights(x, surrogate.hopeful(None)(x)))
        possible = np.flatnonzero((heights > -np.inf) & (hopes > belief.level - 2 * near_radius(space.size)))
        ranked = possible[np.argsort(-heights[possible], kind="stable")]
        share = float(np.nan_to_num(scipy.special.expit(log_odds)))
        return cls(
            x[ranked], _gaps(surrogate, belief, x), share, cliff(surrogate, space) if share > WORTH_A_LOOK else 0.0
        )

    def best(self, space: ParameterSpace, size: int) -> Array:
        """Up to `size` sets to run. Unless the promising ones may hold some mass, half are spent on the gaps."""
        promising = most_promising(space, self.sets, size if self.share > WORTH_A_LOOK else size // 2)
        return np.concatenate([promising, most_promising(space, self.gaps, size - len(promising))])


def _gaps(surrogate: OutputSurrogate, belief: Belief, x: Array) -> Array:
    space, runs = belief.stand_in.model.space, surrogate.training.x
    gaps = scipy.spatial.KDTree(space.to_scores(runs)).query(space.to_scores(x))[0]
    scores = belief.heights(x, surrogate.shifted(x, np.zeros(1)))
    with np.errstate(invalid="ignore"):
        distances = np.sqrt(2 * (belief.level - scores))
    outside = np.flatnonzero((distances > near_radius(space.size)) & (belief.stand_in.side(x) > 0))
    return x[outside[np.argsort(-gaps[outside] / distances[outside], kind="stable")]]
