"""Sampling the emulated posterior with the default sampler, which costs no simulator runs."""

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

# The effective size and the draws of a sample that only has to place the next wave.
_ROUGH_ESS, _ROUGH_DRAWS = 300, 400
# New runs spread over the likelihood to this power, so that the posterior's tails lie among them.
_TEMPERATURE = 0.3
# The widened copy's share of the proposal for those runs. Most of the tempered density lies outside the posterior.
_WIDER_SHARE = 0.7
# A good run whose weight would be this many times the mean lies in a mode that the sampler has missed.
MISSED_MODE_WEIGHT = 300.0
# Such runs each add a component to the proposal, and every component slows the sampler.
_MOST_MISSED = 8


@dataclass(frozen=True)
class EmulatedPosterior:
    """An emulator, with a weighted sample of its posterior."""

    emulator: SimulatorSurrogate
    sample: Sample
    # Equally weighted, on the user's scale; from the prior, if sampling found no likelihood.
    draws: Array

    @classmethod
    def form(
        cls,
        emulator: SimulatorSurrogate,
        earlier: "EmulatedPosterior | None",
        rng: np.random.Generator,
        ess: float = _ROUGH_ESS,
        draws: int = _ROUGH_DRAWS,
        exact_intervals: bool = False,
    ) -> "EmulatedPosterior":
        """Sample the posterior, and again if the first sample missed a mode that some run lies in.

        The emulator's variance is measured at the draws of `earlier`. With `exact_intervals`, a draw whose
        predicted output misses an Interval target gets no weight, however uncertain that prediction is.
        """
        surrogate = emulator.surrogate
        around = earlier.draws if earlier else surrogate.training.x
        density = _EmulatedDensity(emulator, surrogate.widened(around), ess)
        found = sample(density, ess, rng)
        if again := _covering_missed_modes(density.renewed(), found):
            found = sample(density.renewed(), ess, rng, first=again)
        if exact_intervals and any(target._family == "interval" for target in emulator.model.targets.values()):
            inside = np.isfinite(emulator.log_likelihood(density.space.from_scores(found.points.scores)))
            found = replace(found, log_weights=np.where(inside, found.log_weights, -np.inf))
        return cls(emulator, found, _draws_of(emulator, found, draws, rng))

    @cached_property
    def log_posterior_floor(self) -> float:
        """The log posterior, in normal scores, that nine in ten of the draws exceed."""
        log_posterior = self.log_posterior(self.draws, self.emulator.log_likelihood(self.draws))
        return (
            float(np.quantile(log_posterior[np.isfinite(log_posterior)], 0.1))
            if np.isfinite(log_posterior).any()
            else -np.inf
        )

    def log_posterior(self, x: Array, log_likelihood: Array) -> Array:
        """The unnormalised log posterior in normal scores, where the prior is standard normal."""
        return log_likelihood - 0.5 * (self.emulator.model.space.to_scores(x) ** 2).sum(axis=1)

    def tempered_draws(self, size: int, rng: np.random.Generator) -> Array:
        """Draws from prior × optimistic likelihood^0.3: the posterior, and all nearby that is not ruled out."""
        optimistic = self.emulator.surrogate.optimistic(self.draws)
        density = _EmulatedDensity(
            self.emulator, lambda x: _TEMPERATURE * optimistic(x), _ROUGH_ESS, beyond_boundary=1, effort=0.25
        )
        first = _spread_out(self.sample.proposal) if self.sample.ess else None
        return _draws_of(self.emulator, sample(density, _ROUGH_ESS, rng, first=first), size, rng)


def _draws_of(emulator: SimulatorSurrogate, weighted: Sample, size: int, rng: np.random.Generator) -> Array:
    space = emulator.model.space
    if not weighted.ess:
        return space.sample_prior(size, rng)
    return space.from_scores(weighted.points.scores[resample(weighted.log_weights, size, rng)])


def _spread_out(proposal: Proposal) -> Proposal:
    """The proposal mixed with a wider copy of itself, which is not widened beyond the prior along any axis."""
    axes, sds, _ = np.linalg.svd(proposal.mixture.factors)
    wider = np.maximum(sds, np.minimum(sds / np.sqrt(_TEMPERATURE), 1))
    return proposal.joined(replace(proposal.mixture, factors=axes * wider[:, None]), _WIDER_SHARE)


def _covering_missed_modes(density: "_EmulatedDensity", found: Sample) -> Proposal | None:
    """If some runs fit well where the sample has no points, a proposal that covers them too."""
    scores = density.space.to_scores(density.emulator.surrogate.training.x)
    runs, proposal = density.evaluate(scores), found.proposal
    lost = runs.log_posterior > -np.inf
    if found.ess:
        usual = found.points.log_posterior[found.log_weights >= found.log_weights.max() - 5]
        lost = runs.log_posterior > np.quantile(usual, 0.1)
        lost &= runs.log_posterior - proposal.log_density(runs.scores) - found.log_evidence > np.log(MISSED_MODE_WEIGHT)
    if not lost.any():
        return None
    rows = np.flatnonzero(lost)[np.argsort(-runs.log_posterior[lost], kind="stable")[:_MOST_MISSED]]
    gaps = scipy.spatial.KDTree(scores).query(scores[rows], [2])[0][:, 0]
    for count, (row, gap) in enumerate(zip(rows, gaps, strict=True), start=2):
        normal = Mixture.single(scores[row], np.eye(density.dimensions) * np.clip(gap / density.dimensions, 1e-9, 1))
        proposal = proposal.joined(proposal.transported(normal), 1 / count)
    return proposal


class _EmulatedDensity(SurrogateDensity):
    """The sampler's target: `log_likelihood`, but -inf where the simulator is predicted to fail.

    For a set outside an Interval target it also gives the distance, by which the sampler ranks such sets.
    `beyond_boundary` moves the failing region's edge outward, and `effort` scales the number of evaluations.
    """

    def __init__(
        self,
        emulator: SimulatorSurrogate,
        log_likelihood: LogLikelihood,
        ess: float,
        beyond_boundary: float = 0,
        effort: float = 1,
    ) -> None:
        def where_it_works(x: Array) -> Array:
            return np.where(emulator.side(x) > -beyond_boundary, log_likelihood(x), -np.inf)

        self._budget = int(effort * (8 * ess + 3000 + 1000 * emulator.model.space.size))
        super().__init__(emulator.model.space, where_it_works, self._budget)
        self.emulator = emulator

    def renewed(self) -> "_EmulatedDensity":
        """The same density, with its budget of evaluations restored."""
        self._remaining = self._budget
        return self

    def evaluate(self, scores: Array) -> Points:
        points, emulator = super().evaluate(scores), self.emulator
        missed = np.flatnonzero(points.log_likelihood == -np.inf)
        if len(missed) and emulator.model.targets.has_data:
            x = self.space.from_scores(points.scores[missed])
            distances = emulator.model.targets.miss(emulator.surrogate.outputs(x))
            points.miss[missed] = np.where((distances > 0) & (emulator.side(x) > 0), distances, np.inf)
        return points
