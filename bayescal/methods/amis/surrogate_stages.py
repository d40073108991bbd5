"""Stages that are proposed by surrogates of the outputs, one surrogate for each known mode.

Each stage refits a surrogate to the runs near its mode, and draws from the posterior that it implies. While the
surrogate is poor, that posterior is wide, and its draws serve mainly to train the next one. Once it is good, they are
the answer, with weights that correct what error is left. If the surrogates stop improving before they are better
than mixtures would be, the sampler goes on with mixtures.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from bayescal.methods.amis.adaptation import with_components_at
from bayescal.methods.amis.density import Points, SimulatorDensity
from bayescal.methods.amis.local_surrogate import (
    KNOWN_REACH,
    TRUSTED_TEMPERATURE,
    USEFUL_EFFICIENCY,
    LocalSurrogate,
    ModeRegion,
    nearest_mode,
    one_normal,
    within,
)
from bayescal.methods.amis.mode_search import Mode
from bayescal.methods.amis.proposal import Bounded, Proposal
from bayescal.methods.amis.surrogate_posterior import (
    ExactDraws,
    SurrogatePosterior,
    equal_mixture,
)
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import sobol
from bayescal.numerics.mixtures import Mixture
from bayescal.numerics.weights import log_sum_exp, normalised
from bayescal.surrogates.likelihood import MisfitLikelihood
from bayescal.surrogates.polynomial import FEW_INPUTS
from bayescal.surrogates.regression import InputTable, fit_regression

# The share of a stage that comes from a heavy-tailed law, to find mass that the surrogate misses.
_DEFENSIVE_SHARE = 0.03
# Where draws show such mass, that share is larger, and most of it goes to them.
_DEFENSIVE_SHARE_IF_HEAVY, _SHARE_FOR_HEAVY = 0.2, 0.75
# The runs of a training stage for each parameter, and the fewest. A plane takes one for each parameter.
_RUNS_A_PARAMETER, _LEAST_RUNS = 3, 64
# A training stage is also at least the runs so far over this.
_TRAINING_GROWTH = 8
# From each of these expected efficiencies on, a stage is this multiple of the runs so far.
_STAGE_GROWTH = ((0.92, 4.0), (0.75, 0.6), (0.3, 0.3), (0.0, 0.2))

# The nearest runs have full weight in a fit: this many for each parameter, and this many more.
_NEAREST_A_PARAMETER, _NEAREST = 4, 32
# Beyond them, a weight falls as this power of the squared distance, since a quadratic's error grows as the cube.
_FALL = 3
# Runs below this weight are left out, and so are the farthest beyond this number, which bounds the time of a fit.
_LEAST_WEIGHT, MOST_RUNS = 1e-6, 4000

# A mode whose log mass is this far below the largest is dropped. The estimates are rough, so the margin is wide.
NEGLIGIBLE_LOG_MASS = 15.0
_MOST_MODES = 12
# A mode's mass is judged from points within this multiple of its usual squared distance.
_WIDE_REACH = 3.0
# A mode that is dropped may be taken up so many times in all.
_MOST_TRIES = 2
# Every mode gets at least about this share of a stage, since its mass may be underestimated.
_LEAST_SHARE = 0.01
# Stages without any likelihood, after which the targets count as impossible to meet.
_FRUITLESS_STAGES = 4
# The softness of an interval's edges, in half-widths, when runs that miss it are ranked.
RANKING_SOFTNESS = 0.3


@dataclass(frozen=True)
class SurrogateProposal:
    """The surrogates' posteriors, with a small share from heavy-tailed laws about them."""

    parts: list[ExactDraws]
    shares: Array
    defensive: Proposal
    defensive_share: float

    def log_density(self, points: Array) -> Array:
        logs = [*(part.log_density(points) for part in self.parts), self.defensive.log_density(points)]
        return log_sum_exp(np.array(logs) + np.log(self._all_shares)[:, None])

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        sources = np.searchsorted(np.cumsum(self._all_shares)[:-1], sobol(size, 1, rng)[:, 0])
        scores = np.empty((size, self.defensive.mixture.dimensions))
        for source, part in enumerate([*self.parts, None]):
            if count := int((sources == source).sum()):
                scores[sources == source] = part.first(count) if part else self.defensive.draw(count, rng)
        return scores

    @property
    def _all_shares(self) -> Array:
        return np.append((1 - self.defensive_share) * self.shares, self.defensive_share)


class SurrogateStages:
    """Call `refit`, run draws from `proposal` or else `training_points`, and pass them to `learn`."""

    def __init__(self, density: SimulatorDensity, first: Points, rng: np.random.Generator) -> None:
        self.density, self.rng, self.table = density, rng, InputTable(density.space)
        size = density.dimensions
        self.training_size = _LEAST_RUNS * -(-_RUNS_A_PARAMETER * size // _LEAST_RUNS)
        self._modes = [LocalSurrogate(Proposal(Mixture.standard(size)), np.zeros(size), -np.inf)]
        self._tried: list[Proposal] = []
        self.points = first[density.worked(first)]
        # That of the largest mode's surrogate. It puts the outputs of any run on a common scale.
        self.likelihood: MisfitLikelihood | None = None
        # False from when a mode is found until a stage has drawn from it.
        self.all_modes_drawn = True
        # Runs that brought no progress, and the best that any stage has reached.
        self._wasted, self._fruitless = 0.0, 0
        self._best_temperature, self._best_efficiency, self._best_log_mass = 0.0, 0.0, -np.inf

    @property
    def fitted(self) -> Proposal:
        """A mixture near the surrogates' posterior."""
        if len(self._modes) == 1:
            return self._modes[0].fitted
        return Proposal(equal_mixture([one_normal(mode.fitted) for mode in self._modes]))

    @property
    def temperature(self) -> float:
        return min((mode.posterior.temperature for mode in self._modes if mode.posterior), default=0.0)

    @property
    def unexplained_share(self) -> float:
        """Of the variance of the misfits that the surrogates were fitted to."""
        fits = [posterior.regression for posterior in self.posteriors.values()]
        errors = sum(float(fit.error_sds @ fit.error_sds) for fit in fits)
        return errors / max(sum(float(fit.spreads @ fit.spreads) for fit in fits), 1e-300)

    @property
    def expected_efficiency(self) -> float:
        return min(mode.efficiency for mode in self._modes)

    @property
    def log_mass(self) -> float:
        return max(mode.log_mass for mode in self._modes)

    @property
    def centre(self) -> Array:
        return max(self._modes, key=lambda mode: mode.log_mass).centre

    @property
    def posteriors(self) -> dict[int, SurrogatePosterior]:
        """By the number of the mode."""
        return {at: mode.posterior for at, mode in enumerate(self._modes) if mode.posterior}

    @property
    def all_modes_fitted(self) -> bool:
        return all(mode.posterior for mode in self._modes)

    def nearest_mode(self, scores: Array) -> Array:
        return nearest_mode([mode.fitted for mode in self._modes], scores)

    @property
    def is_stalling(self) -> bool:
        return self._wasted > 0

    @property
    def has_failed(self) -> bool:
        """Whether it has wasted about a tenth of the runs that mixtures need, which grow as the square of d."""
        size = self.density.dimensions
        return self.has_too_few_runs or self._wasted > 80 + 8 * size**2 or len(self._modes) > _MOST_MODES

    @property
    def has_too_few_runs(self) -> bool:
        return len(self.points) < 2 * self.density.dimensions + 10

    @property
    def is_hopeless(self) -> bool:
        """Whether good surrogates have led to the same place for several stages, and no run has had any likelihood."""
        return self._fruitless >= _FRUITLESS_STAGES

    def refit(self) -> None:
        regions = [
            ModeRegion(self.density, [mode.fitted for mode in self._modes], at) for at in range(len(self._modes))
        ]
        for mode, region in zip(self._modes, regions, strict=True):
            points = self.points[region.is_nearest(self.points.scores)]
            if mode.posterior is None and len(mode.training):
                continue
            if len(points) < self.density.dimensions + 10:
                mode.exact, mode.training = None, mode.fitted.draw(self.training_size, self.rng)
                continue
            weights = self._weights(mode, points)
            rows = np.argsort(-weights, kind="stable")[: (weights >= _LEAST_WEIGHT).sum()]
            self._fit(mode, points[rows], weights[rows], region)
        fitted = [(mode.log_mass, mode.posterior.likelihood) for mode in self._modes if mode.posterior]
        self.likelihood = max(fitted, key=lambda pair: pair[0])[1] if fitted else self.likelihood

    def _fit(self, mode: LocalSurrogate, points: Points, weights: Array, region: ModeRegion) -> None:
        """`points` come in falling order of weight."""
        points, weights, targets = points[:MOST_RUNS], weights[:MOST_RUNS], self.density.targets
        outputs, params = self.density.outputs(points), self.table.params(mode.centre[None])
        regression = fit_regression(self.table, targets, points.scores, outputs, weights, params)
        likelihood = MisfitLikelihood(targets, regression.misfits, self.table)
        nearest = points.scores[likelihood.order_of_fit(outputs)]
        mode.take(SurrogatePosterior(regression, likelihood, region), nearest, self.rng, exact=None)

    def proposal(self, heavy: Array) -> SurrogateProposal | None:
        """None while some mode's surrogate is too poor. `heavy` are draws that earlier stages covered too thinly."""
        parts = [mode.exact for mode in self._modes if mode.exact]
        if len(parts) < len(self._modes):
            return None
        # Tempering shifts a surrogate's own mass by an unknown amount.
        tempered = self.temperature < TRUSTED_TEMPERATURE
        shares = normalised(np.array([each.log_mass for each in (self._modes if tempered else parts)])) + _LEAST_SHARE
        if not len(heavy):
            return SurrogateProposal(parts, shares / shares.sum(), self.fitted.widened(1.0), _DEFENSIVE_SHARE)
        defensive = with_components_at(self.fitted.widened(0.5), heavy, _SHARE_FOR_HEAVY)
        return SurrogateProposal(parts, shares / shares.sum(), defensive, _DEFENSIVE_SHARE_IF_HEAVY)

    @property
    def stage_size(self) -> int:
        growth = next(growth for least, growth in _STAGE_GROWTH if self.expected_efficiency >= least)
        return max(self.training_size * len(self._modes), int(growth * self._own_runs))

    @property
    def _own_runs(self) -> int:
        return int((self.points.runs >= 0).sum())

    def training_points(self) -> Array:
        unready = [mode for mode in self._modes if not mode.exact]
        size = max(self.training_size, self._own_runs // (_TRAINING_GROWTH * len(unready)))
        return np.concatenate([self._runnable(mode, size) for mode in unready])

    def _runnable(self, mode: LocalSurrogate, size: int) -> Array:
        scores = mode.draws(size, self.rng)
        return scores[Bounded.around(mode.fitted, mode.fitted).holds(scores)]

    def learn(self, points: Points, efficiency: float) -> None:
        """Take in a stage's runs, which gave `efficiency` effective draws each."""
        new = points[self.density.worked(points)]
        self.points = Points.joined([self.points, new])
        nearest = self.nearest_mode(new.scores)
        for at, mode in enumerate(self._modes):
            # A point that is nearest to a mode may still be far from it, and then says nothing of its mass.
            own = new[(nearest == at) & within(mode.fitted, new.scores, _WIDE_REACH)] if len(new) else new
            if len(own) >= 8:
                # The evidence lower bound, with a median for the mean.
                spread = np.median(mode.fitted.log_density(own.scores))
                mode.log_mass = float(np.median(self._log_posterior(mode, own)) - spread)
            mode.training = mode.training[:0]
        self.all_modes_drawn = self.all_modes_drawn or efficiency > 0
        self._note_progress(len(points), efficiency)
        self._drop_modes()

    def _log_posterior(self, mode: LocalSurrogate, points: Points) -> Array:
        return self.ranked(points).log_posterior

    def new_among(self, modes: list[Mode]) -> list[Mode]:
        least = self.log_mass - NEGLIGIBLE_LOG_MASS
        return [mode for mode in modes if mode.log_mass > least and not self._has_met(mode.normal.means[0])]

    def _has_met(self, point: Array) -> bool:
        """A mode that was tried and dropped would otherwise be found again for ever."""
        # Until some run has a likelihood, a second try would only put off the verdict that the targets clash.
        most = _MOST_TRIES if (self.points.log_likelihood > -np.inf).any() else 1
        return self.knows(point) or sum(within(tried, point[None])[0] for tried in self._tried) >= most

    def add_modes(self, modes: list[Mode]) -> None:
        for mode in modes:
            fitted = Proposal(mode.normal)
            self._tried.append(fitted)
            training = fitted.draw(self.training_size, self.rng)
            self._modes.append(LocalSurrogate(fitted, mode.normal.means[0], mode.log_mass, training))
            self._best_temperature = self._best_efficiency = 0.0
            if mode.log_mass > self._best_log_mass + NEGLIGIBLE_LOG_MASS:
                self._wasted = 0.0
            self.all_modes_drawn, self._fruitless = False, 0
        self._drop_modes()

    def ranked(self, points: Points) -> Points:
        """The points with a likelihood that also ranks those which miss an interval."""
        likelihood = self.likelihood
        if likelihood is None or not likelihood.is_interval.any():
            return points
        values, worked = np.full(len(points), -np.inf), self.density.worked(points)
        if worked.any():
            misfits = likelihood.misfits(self.density.outputs(points[worked]))
            values[worked] = likelihood(misfits, points.scores[worked], softness=RANKING_SOFTNESS)
        return replace(points, log_likelihood=values)

    def best_fitting(self, count: int) -> Points:
        """The runs with the least squared misfits."""
        assert self.likelihood is not None
        return self.points[self.likelihood.order_of_fit(self.density.outputs(self.points))[:count]]

    def knows(self, point: Array, reach: float = KNOWN_REACH) -> bool:
        return any(mode.holds(point, reach) for mode in self._modes)

    def _drop_modes(self) -> None:
        """Those of no mass, and those that have moved into another."""
        kept: list[LocalSurrogate] = []
        for mode in sorted(self._modes, key=lambda mode: -mode.log_mass):
            negligible = kept and mode.log_mass < kept[0].log_mass - NEGLIGIBLE_LOG_MASS
            if not negligible and not any(other.holds(mode.centre, KNOWN_REACH) for other in kept):
                kept.append(mode)
        self._modes = kept

    def _weights(self, mode: LocalSurrogate, points: Points) -> Array:
        size = self.density.dimensions
        nearest = min(_NEAREST_A_PARAMETER * size + _NEAREST, len(points)) - 1
        if mode.log_mass == -np.inf and mode.posterior is None:
            # Nothing is known yet but the runs' order of fit.
            order = np.lexsort((points.miss, -points.log_likelihood))
            ranks = np.argsort(order) + 1
            return np.minimum((nearest + 1) / ranks, 1) ** (2 * _FALL / min(size, FEW_INPUTS))
        distances = mode.fitted.distances(points.scores).min(axis=0)
        reach = max(scipy.special.chdtri(size, 0.01), np.partition(distances, nearest)[nearest])
        weights = (reach / np.maximum(distances, reach)) ** _FALL
        # The far rows of a large table of earlier runs would together swamp the near ones.
        far = (points.runs < -1) & (weights < 1)
        weights[far] *= (nearest + 1) / np.clip(far.sum(), nearest + 1, max(MOST_RUNS, nearest + 1))
        # A run that fits as well as the typical draw matters wherever it lies.
        log_posterior = self._log_posterior(mode, points)
        return np.where(log_posterior > np.quantile(np.maximum(log_posterior[weights == 1], -1e300), 0.25), 1, weights)

    def _note_progress(self, runs: int, efficiency: float) -> None:
        size, likelihood = self.density.dimensions, self.likelihood
        # About what mixtures achieve. They follow an interval's sharp edges poorly.
        of_mixtures = max(0.85 * np.exp(-size / 12) / (1 + bool(likelihood and likelihood.is_interval.any())), 0.02)
        loss, least_loss = -np.log(np.maximum([efficiency, self._best_efficiency], USEFUL_EFFICIENCY))
        improved = (
            self.temperature > 2 * self._best_temperature
            or loss < 0.8 * least_loss
            or self.log_mass > self._best_log_mass + size + 5
        )
        nothing = not (self.points.log_likelihood > -np.inf).any()
        self._fruitless = (
            self._fruitless + 1 if nothing and not improved and self.temperature > TRUSTED_TEMPERATURE else 0
        )
        if not improved and not self._fruitless:
            self._wasted += runs * max(1 - efficiency / of_mixtures, 0)
        self._best_temperature = max(self._best_temperature, self.temperature)
        self._best_efficiency = max(self._best_efficiency, efficiency)
        self._best_log_mass = max(self._best_log_mass, self.log_mass)
