"""Importance weights for all draws so far, and their diagnostics."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayescal.methods.amis.density import Points
from bayescal.methods.amis.proposal import Proposal
from bayescal.numerics.arrays import Array
from bayescal.numerics.convergence import pareto_shape
from bayescal.numerics.weights import effective_size, log_sum_exp, normalised

# A proposal covers a place where its density is at least this share of the posterior's.
_ENOUGH_COVER = 0.25

# Squared standard scores are cut here, so that a posterior with no variance can pass too.
_LARGEST_SQUARE = 64.0
# In multiples of an ordinary draw's weight, times the point's emphasis.
_HEAVY, _HEAVY_AT_AN_END = 7.0, 4.0


@dataclass(frozen=True)
class Stage:
    proposal: Proposal
    # Points that the constraint ruled out are counted here, but not kept.
    drawn: int
    rows: slice


class PooledDraws:
    def __init__(self, proposal: Proposal, points: Points, drawn: int) -> None:
        self.points, self.stages = points, [Stage(proposal, drawn, slice(0, len(points)))]
        # (stage, point)
        self._log_proposals = proposal.log_density(points.scores)[None]
        self._update()

    def __len__(self) -> int:
        return len(self.points)

    def add(self, proposal: Proposal, points: Points, drawn: int) -> None:
        earlier = np.array([stage.proposal.log_density(points.scores) for stage in self.stages])
        self.stages.append(Stage(proposal, drawn, slice(len(self), len(self) + len(points))))
        self.points = Points.joined([self.points, points])
        self._log_proposals = np.block([[self._log_proposals, earlier], [proposal.log_density(self.points.scores)]])
        self._update()

    def log_weights(self, temperature: float = 1.0) -> Array:
        """Against the mixture of all proposals, with the likelihood raised to the power `temperature`.

        These are the steadiest weights, and so the ones to adapt on. They are slightly biased, because a
        point that shaped a proposal is weighed against it.
        """
        feasible = self.points.log_likelihood > -np.inf
        tempered = temperature * np.where(feasible, self.points.log_likelihood, 0)
        return np.where(feasible, self.log_prior_weights + tempered, -np.inf)

    def efficiencies(self) -> Array:
        """For each stage, the effective draws that one of its points is worth where it covers the posterior."""
        return 1 / ((1 / np.maximum(self._cover(), _ENOUGH_COVER)) @ normalised(self.log_weights()))

    def fresh_log_weights(self) -> Array:
        """Each point against the proposal that drew it, which it had no part in shaping. They sum to the evidence.

        The stages share each place by their efficiency. Only where a stage is too thin does its share pass to
        the others: this is the balance heuristic of Veach and Guibas (1995), with a ceiling.
        """
        drawn, cover = np.array([stage.drawn for stage in self.stages]), self._cover()
        kept = np.array([stage.rows.stop - stage.rows.start for stage in self.stages])
        # A stage that was itself fitted to the points looks a little better on them than it is.
        worth = np.minimum(self.efficiencies(), drawn / np.maximum(kept, 1))
        own_cover = cover[np.repeat(np.arange(len(kept)), kept), np.arange(len(self))]
        total = (drawn * worth) @ np.minimum(cover, _ENOUGH_COVER)
        weights = np.repeat(worth, kept) * np.minimum(1, _ENOUGH_COVER / own_cover) / total
        return np.where(self.points.log_likelihood > -np.inf, np.log(weights) + self.log_evidence, -np.inf)

    @property
    def log_evidence(self) -> float:
        return float(log_sum_exp(self.log_weights()))

    def _cover(self) -> Array:
        """(stage, point): the proposal's density over the posterior's."""
        return np.exp(np.clip(self._log_proposals - (self.points.log_posterior - self.log_evidence), -300, 300))

    def _update(self) -> None:
        drawn = np.array([stage.drawn for stage in self.stages])
        # The expected number of points in a unit of volume.
        self.log_intensity = log_sum_exp(self._log_proposals + np.log(drawn)[:, None])
        self.log_prior_weights = self.points.log_prior - self.log_intensity


def tail_is_light(log_weights: Array) -> tuple[bool, float]:
    """Whether the largest weights can be trusted, and their Pareto shape."""
    shape, heaviest = pareto_shape(log_weights), normalised(log_weights).max()
    # Where no draw holds much of the weight, the shape of their differences does not matter.
    return bool(shape < 0.7 or heaviest < max(0.005, 6 / effective_size(log_weights))), shape


class WeightDiagnostics:
    """`values` are the points on the user's scale, with their `fresh` and their `pooled` log weights."""

    def __init__(self, values: Array, fresh: Array, pooled: Array) -> None:
        self.log_weights, self.ess = fresh, effective_size(fresh)
        self._weights = weights = normalised(fresh)
        held = weights > 0
        centred = values - weights[held] @ values[held]
        squares = np.minimum(np.abs(centred) / np.maximum(np.abs(centred[held]).max(axis=0), 1e-300), 1e100) ** 2
        self._squares = np.minimum(squares / np.maximum(weights @ squares, 1e-300), _LARGEST_SQUARE)
        # 1 for all but the outermost points, and for them how much more they matter to some parameter's sd.
        self.emphasis = np.maximum(self._squares.max(axis=1) / (6 + 2 * np.log(values.shape[1])), 1)
        self._heaviness = normalised(pooled) * effective_size(pooled) * self.emphasis

    @cached_property
    def _open_ends(self) -> Array:
        """Outermost points whose weights have not begun to fall: the posterior goes on beyond them."""
        return (self.emphasis > 1.5) & (self._heaviness > _HEAVY_AT_AN_END)

    @property
    def heavy(self) -> Array:
        """The positions of the points that stand for too much, the worst first."""
        rows = np.flatnonzero(self._open_ends | (self._heaviness > _HEAVY))
        return rows[np.argsort(-self._heaviness[rows], kind="stable")]

    @property
    def spread_ess(self) -> float:
        """The least over the parameters of how many independent draws would give a variance as exact."""
        weights, deviations = self._weights, (self._squares - self._weights @ self._squares) ** 2
        return float(np.min(np.maximum(weights @ deviations, 2) / np.maximum(weights**2 @ deviations, 1e-300)))

    def suffices_for(self, ess: float) -> bool:
        reached = self.ess >= ess and self.spread_ess >= ess / 2
        return reached and not self._open_ends.any() and tail_is_light(self.log_weights)[0]
