"""All the points that a sampler has drawn, with the proposals that drew them."""

from dataclasses import dataclass

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.importance.density import Points
from bayescal.numerics.proposal import Proposal
from bayescal.numerics.weights import log_sum_exp, normalised

# A proposal covers a place where its density is at least this share of the posterior's.
_ENOUGH_COVER = 0.25


@dataclass(frozen=True)
class Stage:
    proposal: Proposal
    # Points that the constraint ruled out are counted here, but not kept.
    drawn: int
    rows: slice


class Pool:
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
