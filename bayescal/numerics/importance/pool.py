"""All the points that a sampler has drawn, with the proposals that drew them."""

from dataclasses import dataclass

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.importance.density import Points
from bayescal.numerics.mixtures import Proposal
from bayescal.numerics.weights import log_sum_exp

# A stage this much less efficient than the best would add more risk than information.
_LEAST_RELATIVE_EFFICIENCY = 0.2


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
        """For each stage, the effective draws that one of its points is worth, judged on all the points."""
        log_weights = self.log_weights()
        log_evidence = log_sum_exp(log_weights)
        log_ratios = self.points.log_posterior - log_evidence - self._log_proposals
        return np.exp(-log_sum_exp(log_weights - log_evidence + log_ratios, axis=1))

    def fresh_log_weights(self) -> Array:
        """Each point against the proposal that drew it, which it had no part in shaping.

        Stages count by their efficiency, and poor ones not at all. The weights sum to the evidence.
        """
        # A stage that was itself fitted to the points looks a little better on them than it is.
        worth = np.minimum(
            self.efficiencies(), [stage.drawn / max(len(self.points[stage.rows]), 1) for stage in self.stages]
        )
        worth = np.where(worth >= _LEAST_RELATIVE_EFFICIENCY * worth.max(), np.maximum(worth, 1e-300), 0)
        worth /= worth @ [stage.drawn for stage in self.stages]
        log_weights = np.full(len(self), -np.inf)
        log_posterior = self.points.log_posterior
        for stage, share, log_proposal in zip(self.stages, worth, self._log_proposals, strict=True):
            if share:
                log_weights[stage.rows] = np.log(share) + log_posterior[stage.rows] - log_proposal[stage.rows]
        return log_weights

    def _update(self) -> None:
        drawn = np.array([stage.drawn for stage in self.stages])
        # The expected number of points in a unit of volume.
        self.log_intensity = log_sum_exp(self._log_proposals + np.log(drawn)[:, None])
        self.log_prior_weights = self.points.log_prior - self.log_intensity
