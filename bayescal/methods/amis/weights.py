"""Importance weights for the draws of all stages together, and the diagnostics that decide convergence."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy

from bayescal.methods.amis.density import Points
from bayescal.numerics.arrays import Array
from bayescal.numerics.convergence import LARGEST_PARETO_SHAPE, pareto_shape
from bayescal.numerics.weights import effective_size, log_sum_exp, normalised

# A proposal covers a point where its density is at least this share of the posterior's. No weight that a stage
# gives is then more than four times its mean.
_ENOUGH_COVER = 0.25

# Squared standard scores are cut here, so that a posterior with no variance can pass too.
_LARGEST_SQUARE = 64.0
# A draw is heavy above this many times an ordinary draw's weight, or the second figure if it lies in a tail.
_HEAVY, _HEAVY_IN_A_TAIL = 7.0, 4.0
# A draw lies in a tail if its influence is above this.
_TAIL_INFLUENCE = 1.5
# Such a draw does not matter if it holds less than this share of any parameter's variance.
_HARMLESS_VARIANCE_SHARE = 0.02
# An end of the posterior holds this share of it. It is thinly covered if its weights are this many times the usual.
_END = (0.1, 3.0)
# The same for the very highest densities, if their logs rise this many times as far as a normal's do.
_PEAK, _SHARP_PEAK = (0.025, 2.3), 1.25
# Random weights may be this many times as heavy.
_RANDOM_ALLOWANCE = 3.0
# The shape does not matter if no draw holds more than this share of the weight, or this many draws' efficiency.
_HARMLESS_SHARE, _HARMLESS_DRAWS = 0.005, 6


class _HasDensity(Protocol):
    def log_density(self, points: Array) -> Array: ...


@dataclass(frozen=True)
class Stage:
    proposal: _HasDensity
    # Points that the constraint or the bounds ruled out are counted here, but not kept.
    drawn: int
    rows: slice


class PooledDraws:
    """Every point so far, with the density at it of every stage's proposal."""

    def __init__(self, proposal: _HasDensity, points: Points, drawn: int) -> None:
        self.points, self.stages = points, [Stage(proposal, drawn, slice(0, len(points)))]
        # (stage, point)
        self.log_proposals = proposal.log_density(points.scores)[None]
        self._update()

    def __len__(self) -> int:
        return len(self.points)

    def add(self, proposal: _HasDensity, points: Points, drawn: int) -> None:
        """A new stage, or more of the last one if the proposal is the same."""
        at_new = np.array([stage.proposal.log_density(points.scores) for stage in self.stages])
        self.log_proposals, last = np.hstack([self.log_proposals, at_new]), self.stages[-1]
        rows = slice(len(self), len(self) + len(points))
        self.points = Points.joined([self.points, points])
        if proposal is last.proposal:
            self.stages[-1] = Stage(proposal, last.drawn + drawn, slice(last.rows.start, rows.stop))
        else:
            self.stages.append(Stage(proposal, drawn, rows))
            self.log_proposals = np.vstack([self.log_proposals, proposal.log_density(self.points.scores)])
        self._update()

    def log_weights(self, temperature: float = 1.0) -> Array:
        """Against the mixture of all proposals, with the likelihood raised to the power `temperature`.

        These deterministic-mixture weights (Cornuet et al. 2012) vary the least, so the sampler adapts on them.
        They are slightly biased, because a point that shaped a proposal is weighed against it.
        """
        feasible = self.points.log_likelihood > -np.inf
        tempered = temperature * np.where(feasible, self.points.log_likelihood, 0)
        return np.where(feasible, self.log_prior_weights + tempered, -np.inf)

    def efficiencies(self) -> Array:
        """For each stage, the effective draws that one of its points is worth where it covers the posterior."""
        return 1 / ((1 / np.maximum(self._cover(), _ENOUGH_COVER)) @ normalised(self.log_weights()))

    def fresh_log_weights(self) -> Array:
        """The weights of the answer, which sum to the evidence.

        Each point is weighed against the proposal that drew it, and so against one that it did not shape. The
        stages are combined by multiple importance sampling (Veach and Guibas 1995). At a point where stage k's
        proposal is c_k times the posterior, that stage's share is in proportion to its number of draws, its
        efficiency, and min(c_k, _ENOUGH_COVER).
        """
        drawn, cover = np.array([stage.drawn for stage in self.stages]), self._cover()
        kept = np.array([stage.rows.stop - stage.rows.start for stage in self.stages])
        # A stage that was itself fitted to the points looks a little better on them than it is.
        efficiency = np.minimum(self.efficiencies(), drawn / np.maximum(kept, 1))
        own_cover = cover[np.repeat(np.arange(len(kept)), kept), np.arange(len(self))]
        total = (drawn * efficiency) @ np.minimum(cover, _ENOUGH_COVER)
        weights = np.repeat(efficiency, kept) * np.minimum(1, _ENOUGH_COVER / own_cover) / total
        return np.where(self.points.log_likelihood > -np.inf, np.log(weights) + self.log_evidence, -np.inf)

    @property
    def log_evidence(self) -> float:
        return float(log_sum_exp(self.log_weights()))

    def _cover(self) -> Array:
        """(stage, point): the proposal's density over the posterior's."""
        log_posterior = np.maximum(self.points.log_posterior - self.log_evidence, -1e300)
        return np.exp(np.clip(self.log_proposals - log_posterior, -300, 300))

    def _update(self) -> None:
        drawn = np.array([stage.drawn for stage in self.stages])
        # The intensity is the sum over the stages of their number of draws times their proposal's density.
        self.log_intensity = log_sum_exp(self.log_proposals + np.log(drawn)[:, None])
        self.log_prior_weights = self.points.log_prior - self.log_intensity


def tail_is_light(log_weights: Array) -> tuple[bool, float]:
    """Whether the largest weights can be trusted, and their Pareto shape."""
    shape, heaviest = pareto_shape(log_weights), normalised(log_weights).max()
    harmless = heaviest < max(_HARMLESS_SHARE, _HARMLESS_DRAWS / effective_size(log_weights))
    return bool(shape < LARGEST_PARETO_SHAPE or harmless), shape


class WeightDiagnostics:
    """Whether weighted draws cover the posterior, tails included.

    Args:
        points: The draws.
        values: The same, on the user's scale.
        fresh: Their log weights in the answer.
        pooled: Their deterministic-mixture log weights.
        random: Whether the likelihood is itself random. One heavy draw then says nothing of the place where it lies.
    """

    def __init__(self, points: Points, values: Array, fresh: Array, pooled: Array, random: bool = False) -> None:
        scores = points.scores
        self.log_weights, self.ess = fresh, effective_size(fresh)
        self._weights = normalised(fresh)
        self._squares = _squared_standard_scores(values, self._weights)
        # A draw's influence on the variances: its largest squared standard score, over the largest that is usual
        # among so many parameters. It is 1 for all but the outermost draws. A prior's own long tail is no sign
        # of missed mass, so a draw must be far out on both scales.
        squares = np.minimum(self._squares, 2 * _squared_standard_scores(scores, self._weights)).max(axis=1)
        self.influence = np.maximum(squares / (6 + 2 * np.log(values.shape[1])), 1)
        self._heaviness = (
            normalised(pooled) * effective_size(pooled) * self.influence / (_RANDOM_ALLOWANCE if random else 1)
        )
        self._variance_shares = normalised(pooled) * squares
        self.thinness, self.thin_parameter = _thin_ends(points, normalised(pooled), random)

    @cached_property
    def _heavy_in_a_tail(self) -> Array:
        """Outermost draws with large weights. They show that the posterior goes on beyond the proposal."""
        heavy = (self._heaviness > _HEAVY_IN_A_TAIL) & (self._variance_shares > _HARMLESS_VARIANCE_SHARE)
        return ((self.influence > _TAIL_INFLUENCE) & heavy) | ((self.thinness > 1) & (self._heaviness > _HEAVY))

    @property
    def heavy(self) -> Array:
        """The row numbers of the draws with too much weight, the worst first."""
        rows = np.flatnonzero(self._heavy_in_a_tail | (self._heaviness > _HEAVY))
        return rows[np.argsort(-self._heaviness[rows], kind="stable")]

    @property
    def too_heavy(self) -> Array:
        """Those of `heavy` that stand in the way of convergence."""
        return self.heavy[self._heavy_in_a_tail[self.heavy]] if tail_is_light(self.log_weights)[0] else self.heavy

    @property
    def variance_ess(self) -> float:
        """The effective sample size for a parameter's variance, for the worst parameter."""
        weights, deviations = self._weights, (self._squares - self._weights @ self._squares) ** 2
        return float(np.min(np.maximum(weights @ deviations, 2) / np.maximum(weights**2 @ deviations, 1e-300)))

    def suffices_for(self, ess: float) -> bool:
        reached = self.ess >= ess and self.variance_ess >= ess / 2
        covered = self.thin_parameter is None and not self._heavy_in_a_tail.any()
        return reached and covered and tail_is_light(self.log_weights)[0]


def _thin_ends(points: Points, weights: Array, random: bool) -> tuple[Array, int | None]:
    """Ends of the posterior whose draws weigh far more than others do, as those at the mouth of a funnel's neck.

    More mass is likely to lie beyond them, where no draw has gone. Each parameter has two ends, and the highest
    densities are one more. Returns each draw's factor, which is 1 outside such ends, and the parameter with the worst.
    """
    held = np.flatnonzero(weights > 0)
    scores, own, factors = points.scores[held], weights[held], np.ones(len(weights))
    order = np.argsort(np.column_stack([scores, -scores, *[-points.log_posterior[held]] * 2]), axis=0)
    shares, limits = np.array([_END] * (2 * scores.shape[1] + 1) + [_PEAK]).T
    if random:
        limits *= _RANDOM_ALLOWANCE
    # With random weights, the highest densities are merely the luckiest runs.
    if random or not _has_a_sharp_peak(points[held], own):
        limits[-2:] = np.inf
    ordered = own[order]
    inside = ordered * (np.cumsum(ordered, axis=0) - ordered < shares)
    ratios = (inside**2).sum(axis=0) / inside.sum(axis=0) / (own @ own)
    for end in np.flatnonzero(ratios > limits):
        rows = held[order[inside[:, end] > 0, end]]
        factors[rows] = np.maximum(factors[rows], ratios[end])
    return factors, int(ratios[:-2].argmax()) % scores.shape[1] if (ratios > limits).any() else None


def _has_a_sharp_peak(points: Points, weights: Array) -> bool:
    """Whether the density rises further than a normal's does. If not, heavy draws there only show a wide proposal."""
    levels = [0.5, 1 - _PEAK[0]]
    middle, top = np.quantile(points.log_posterior, levels, weights=weights, method="inverted_cdf")
    of_a_normal = -np.diff(scipy.special.chdtri(points.scores.shape[1], levels))[0] / 2
    return bool(top - middle > _SHARP_PEAK * of_a_normal)


def _squared_standard_scores(values: Array, weights: Array) -> Array:
    held = weights > 0
    centred = values - weights[held] @ values[held]
    squares = np.minimum(np.abs(centred) / np.maximum(np.abs(centred[held]).max(axis=0), 1e-300), 1e100) ** 2
    return np.minimum(squares / np.maximum(weights @ squares, 1e-300), _LARGEST_SQUARE)
