"""The posterior as an emulator has it, and the region around it that the emulator cannot rule out."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from bayescal.methods.amis.density import Points, SurrogateDensity
from bayescal.methods.amis.proposal import Proposal
from bayescal.methods.amis.sampler import Sample, sample
from bayescal.methods.emulator.surrogate import LogLikelihood, SimulatorSurrogate
from bayescal.numerics.arrays import Array
from bayescal.numerics.mixtures import Mixture
from bayescal.numerics.weights import resample

# Enough to place a wave.
_ROUGH_ESS, _ROUGH_DRAWS = 300, 400
# New runs spread over the likelihood to this power, so that the posterior's tails lie among them.
_TEMPERATURE = 0.3
# A good run whose weight would be this many times the mean lies in a mode that sampling has lost.
LOST_WEIGHT = 300.0
_MOST_LOST = 8


@dataclass(frozen=True)
class EmulatedPosterior:
    stand_in: SimulatorSurrogate
    sample: Sample
    # Equally weighted, on the user's scale; from the prior, if sampling found no likelihood.
    draws: Array

    @classmethod
    def form(
        cls,
        stand_in: SimulatorSurrogate,
        earlier: "EmulatedPosterior | None",
        rng: np.random.Generator,
        ess: float = _ROUGH_ESS,
        draws: int = _ROUGH_DRAWS,
        exact_walls: bool = False,
    ) -> "EmulatedPosterior":
        """With `exact_walls`, the emulator's uncertainty lets no draw into an Interval."""
        surrogate = stand_in.surrogate
        around = earlier.draws if earlier else surrogate.training.x
        density = _Emulated(stand_in, surrogate.widened(around), ess)
        found = sample(density, ess, rng)
        if again := _with_lost_runs(density.renewed(), found):
            found = sample(density.renewed(), ess, rng, first=again)
        if exact_walls and any(target._family == "interval" for target in stand_in.model.targets.values()):
            inside = np.isfinite(stand_in.log_likelihood(density.space.from_scores(found.points.scores)))
            found = replace(found, log_weights=np.where(inside, found.log_weights, -np.inf))
        return cls(stand_in, found, _draws_of(stand_in, found, draws, rng))

    @cached_property
    def level(self) -> float:
        """The log posterior, in normal scores, that nine in ten of the draws exceed."""
        heights = self.heights(self.draws, self.stand_in.log_likelihood(self.draws))
        return float(np.quantile(heights[np.isfinite(heights)], 0.1)) if np.isfinite(heights).any() else -np.inf

    def heights(self, x: Array, log_likelihood: Array) -> Array:
        return log_likelihood - 0.5 * (self.stand_in.model.space.to_scores(x) ** 2).sum(axis=1)

    def outskirts(self, size: int, rng: np.random.Generator) -> Array:
        """Sets from the posterior, spread out to all nearby that the emulator cannot rule out."""
        hopeful = self.stand_in.surrogate.hopeful(self.draws)
        density = _Emulated(
            self.stand_in, lambda x: _TEMPERATURE * hopeful(x), _ROUGH_ESS, beyond_boundary=1, effort=0.25
        )
        first = _spread_out(self.sample.proposal) if self.sample.ess else None
        return _draws_of(self.stand_in, sample(density, _ROUGH_ESS, rng, first=first), size, rng)


def _draws_of(stand_in: SimulatorSurrogate, weighted: Sample, size: int, rng: np.random.Generator) -> Array:
    space = stand_in.model.space
    if not weighted.ess:
        return space.sample_prior(size, rng)
    return space.from_scores(weighted.points.scores[resample(weighted.log_weights, size, rng)])


def _spread_out(proposal: Proposal) -> Proposal:
    """With a wider copy, which is no wider than the prior along any axis."""
    axes, sds, _ = np.linalg.svd(proposal.mixture.factors)
    wider = np.maximum(sds, np.minimum(sds / np.sqrt(_TEMPERATURE), 1))
    return proposal.joined(replace(proposal.mixture, factors=axes * wider[:, None]), 0.7)


def _with_lost_runs(density: "_Emulated", found: Sample) -> Proposal | None:
    """If some runs fit well where the sample has no points, a proposal that covers them too."""
    scores = density.space.to_scores(density.stand_in.surrogate.training.x)
    runs, proposal = density.evaluate(scores), found.proposal
    lost = runs.log_posterior > -np.inf
    if found.ess:
        usual = found.points.log_posterior[found.log_weights >= found.log_weights.max() - 5]
        lost = runs.log_posterior > np.quantile(usual, 0.1)
        lost &= runs.log_posterior - proposal.log_density(runs.scores) - found.log_evidence > np.log(LOST_WEIGHT)
    if not lost.any():
        return None
    rows = np.flatnonzero(lost)[np.argsort(-runs.log_posterior[lost], kind="stable")[:_MOST_LOST]]
    gaps = scipy.spatial.KDTree(scores).query(scores[rows], [2])[0][:, 0]
    for count, (row, gap) in enumerate(zip(rows, gaps, strict=True), start=2):
        normal = Mixture.single(scores[row], np.eye(density.dimensions) * np.clip(gap / density.dimensions, 1e-9, 1))
        proposal = proposal.joined(proposal.warped(normal), 1 / count)
    return proposal


class _Emulated(SurrogateDensity):
    """No likelihood where the simulator fails. It also tells how near a set comes to an Interval."""

    def __init__(
        self,
        stand_in: SimulatorSurrogate,
        log_likelihood: LogLikelihood,
        ess: float,
        beyond_boundary: float = 0,
        effort: float = 1,
    ) -> None:
        def where_it_works(x: Array) -> Array:
            return np.where(stand_in.side(x) > -beyond_boundary, log_likelihood(x), -np.inf)

        self._budget = int(effort * (8 * ess + 3000 + 1000 * stand_in.model.space.size))
        super().__init__(stand_in.model.space, where_it_works, self._budget)
        self.stand_in = stand_in

    def renewed(self) -> "_Emulated":
        self._remaining = self._budget
        return self

    def evaluate(self, scores: Array) -> Points:
        points, stand_in = super().evaluate(scores), self.stand_in
        missed = np.flatnonzero(points.log_likelihood == -np.inf)
        if len(missed) and stand_in.model.targets.has_data:
            x = self.space.from_scores(points.scores[missed])
            distances = stand_in.model.targets.miss(stand_in.surrogate.outputs(x))
            points.miss[missed] = np.where((distances > 0) & (stand_in.side(x) > 0), distances, np.inf)
        return points
