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
from bayescal.methods.amis.hamiltonian import CHAINS, HamiltonianChains, Normalised
from bayescal.methods.amis.mode_search import Mode
from bayescal.methods.amis.proposal import USUAL_SCORE, Bounded, Proposal
from bayescal.methods.amis.surrogate_posterior import (
    ChainDraws,
    ExactDraws,
    RejectionDraws,
    SurrogatePosterior,
    equal_mixture,
    laplace_mixture,
    normal_fit,
)
from bayescal.numerics.arrays import Array, Columns
from bayescal.numerics.designs import sobol
from bayescal.numerics.mixtures import Mixture
from bayescal.numerics.weights import log_sum_exp, normalised
from bayescal.surrogates.likelihood import MisfitLikelihood
from bayescal.surrogates.polynomial import FEW_INPUTS
from bayescal.surrogates.regression import InputTable, fit_regression

# A surrogate's draws count toward the answer once it is expected to give this many effective draws a run.
_USEFUL_EFFICIENCY = 0.04
# The share of a stage that comes from a heavy-tailed law, to find mass that the surrogate misses.
_DEFENSIVE_SHARE = 0.03
# Where draws show such mass, that share is larger, and most of it goes to them.
_DEFENSIVE_SHARE_IF_HEAVY, _SHARE_FOR_HEAVY = 0.2, 0.75
# The runs of a training stage for each parameter, and the fewest. A plane takes one for each parameter.
_RUNS_A_PARAMETER, _LEAST_RUNS = 3, 64
# From each of these expected efficiencies on, a stage is this multiple of the runs so far.
_STAGE_GROWTH = ((0.92, 4.0), (0.75, 0.6), (0.3, 0.3), (0.0, 0.2))

# The nearest runs have full weight in a fit: this many for each parameter, and this many more.
_NEAREST_A_PARAMETER, _NEAREST = 4, 32
# Beyond them, a weight falls as this power of the squared distance, since a quadratic's error grows as the cube.
_FALL = 3
# Runs below this weight are left out, and so are the farthest beyond this number, which bounds the time of a fit.
_LEAST_WEIGHT, _MOST_RUNS = 1e-6, 4000

# A mode whose log mass is this far below the largest is dropped. The estimates are rough, so the margin is wide.
NEGLIGIBLE_LOG_MASS = 15.0
_MOST_MODES = 12
# Stages without any likelihood, after which the targets count as impossible to meet.
_FRUITLESS_STAGES = 4
# With few parameters, the first surrogate is optimised from this many of the best runs.
_FIRST_STARTS = 6
# A surrogate that is tempered more than this leads no further out than this multiple of the best runs' scores.
_TRUSTED_TEMPERATURE, _STEP_OUT = 0.9, 1.5
# A point lies in a mode within this multiple of the squared distance that holds all but this share of a normal,
_KNOWN_REACH, _OUTSIDE = 1.5, 0.003
# if the mode's surrogate is tempered no more than this.
_LEAST_TEMPERATURE = 0.3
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
        logs = [part.log_density(points) for part in [*self.parts, self.defensive]]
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


class _LocalSurrogate:
    """One mode's surrogate. `fitted` is a mixture that is near its posterior, and `centre` a typical point."""

    def __init__(self, fitted: Proposal, centre: Array, log_mass: float, training: Array | None = None) -> None:
        self.fitted, self.centre, self.log_mass = fitted, centre, log_mass
        self.posterior: SurrogatePosterior | None = None
        self.efficiency = self._usual_squares = 0.0
        # Either exact draws, or points that serve only as training data.
        self.exact: ExactDraws | None = None
        self.training = np.empty((0, len(centre))) if training is None else training
        # The last surrogate's optima. With few parameters it may have several.
        self._peaks = centre[None]
        self._chains: HamiltonianChains | None = None
        self._normalised: Normalised | None = None

    def fit(
        self, stages: "SurrogateStages", points: Points, outputs: Columns, weights: Array, region: "_Region"
    ) -> None:
        table, targets, rng = stages.table, stages.density.targets, stages.rng
        regression = fit_regression(table, targets, points.scores, outputs, weights, table.params(self.centre[None]))
        likelihood = MisfitLikelihood(targets, regression.misfits, table)
        posterior = SurrogatePosterior(regression, likelihood, np.ones(likelihood.misfits.size), region)
        nearest = points.scores[np.argsort((likelihood.residuals(regression.misfits(outputs)) ** 2).sum(axis=1))]
        few = len(self.centre) <= FEW_INPUTS
        starts = np.concatenate([nearest[:1], self._peaks if self.posterior else nearest[1:_FIRST_STARTS]])
        laplace = laplace_mixture(posterior, starts if few else starts[:1], self.centre, rng)
        if likelihood.parameters:
            posterior = SurrogatePosterior(regression, likelihood, likelihood.precisions(laplace.means[0]), region)
            laplace = laplace_mixture(posterior, laplace.means, self.centre, rng)
        self.posterior, self.exact, self._peaks = posterior, None, laplace.means
        if few:
            self._sample_by_rejection(posterior, laplace, rng)
        else:
            self._sample_by_chains(posterior, laplace, nearest, stages.training_size, rng)
        self._usual_squares = float(np.median(posterior.sum_of_squares(self.training)))
        if posterior.temperature < _TRUSTED_TEMPERATURE:
            self._stay_near(nearest[:_FIRST_STARTS])

    def _stay_near(self, best: Array) -> None:
        """A poor surrogate may lead far into the prior's tails. Its draws then go only a little beyond the best runs."""
        limit = np.maximum(USUAL_SCORE, _STEP_OUT * np.abs(best).max(axis=0))
        middle = np.median(self.training, axis=0)
        if (back := np.clip(middle, -limit, limit) - middle).any():
            self.training, self.centre, self.exact = self.training + back, self.centre + back, None
            self.fitted = Proposal(normal_fit(self.training))

    def holds(self, point: Array, reach: float) -> bool:
        """Whether the point lies in this mode, by a surrogate that is good enough to say so."""
        limit = scipy.special.chdtri(len(point), _OUTSIDE)
        if self.fitted.distances(point[None]).min() > reach * limit:
            return False
        if self.posterior is None:
            return True
        rise = self.posterior.sum_of_squares(point[None])[0] - self._usual_squares
        return bool(self.posterior.temperature > _LEAST_TEMPERATURE and rise < reach * limit - len(point))

    def _sample_by_rejection(self, posterior: SurrogatePosterior, laplace: Mixture, rng: np.random.Generator) -> None:
        # The last fit may know of a shape or a mode that a Laplace approximation does not.
        last = normal_fit(self.fitted.draw(64, rng)) if self.fitted.transport.layers else self.fitted.mixture
        draws = RejectionDraws(posterior, Proposal(laplace.joined(last, 0.25)), rng)
        self.fitted, self.training, self.exact = draws.fitted, draws.typical, draws if draws.usable else None
        self.centre = draws.typical[np.argsort(posterior.log_density(draws.typical))[3 * len(draws.typical) // 4]]
        self.efficiency = posterior.expected_efficiency(draws.typical, rng) if draws.usable else 0.0

    def _sample_by_chains(
        self, posterior: SurrogatePosterior, laplace: Mixture, nearest: Array, size: int, rng: np.random.Generator
    ) -> None:
        options = [(Proposal(laplace).draw(CHAINS, rng), laplace.factors[0])]
        if self._chains:
            options.append((self._chains.points, self.fitted.mixture.factors[0]))
        # Runs obey the constraint, as the Laplace approximation may not.
        options.append((nearest[np.arange(CHAINS) % min(len(nearest), 16)], laplace.factors[0]))
        levels = [np.quantile(np.maximum(posterior.log_density(starts), -1e300), 0.9) for starts, _ in options]
        levels[-1] = min(levels[-1], -1e299)
        length = max(self._chains.length // 2, 1) if self._chains else 1
        self._chains = chains = HamiltonianChains(posterior, *options[int(np.argmax(levels))], rng, length)
        chains.warm_up()
        self.training = np.concatenate([chains.advance(2) for _ in range(max(-(-size // CHAINS), 3))])
        self.efficiency = posterior.expected_efficiency(self.training, rng)
        normal = normal_fit(self.training)
        if self.efficiency > _USEFUL_EFFICIENCY and chains.test_mixing():
            draws = ChainDraws(posterior, chains, self._normalised, rng)
            self._normalised = draws.normalised
            self.exact, normal = draws if draws.usable else None, draws.normal
        self.fitted, self.centre = Proposal(normal), np.median(self.training, axis=0)


def _one_normal(fitted: Proposal) -> Mixture:
    if len(fitted.mixture) == 1 and not fitted.transport.layers:
        return fitted.mixture
    return normal_fit(fitted.draw(64 + 8 * fitted.mixture.dimensions, np.random.default_rng(0)))


@dataclass(frozen=True)
class _Region:
    """Where the constraint holds, and the mode with the number `own` is the likeliest of `modes`."""

    density: SimulatorDensity
    modes: list[Proposal]
    own: int

    def __call__(self, scores: Array) -> Array:
        return self.density.allowed(scores) & self.is_nearest(scores)

    def is_nearest(self, scores: Array) -> Array:
        return np.asarray(_nearest_mode(self.modes, scores) == self.own)


def _nearest_mode(modes: list[Proposal], scores: Array) -> Array:
    if len(modes) == 1:
        return np.zeros(len(scores), dtype=int)
    return np.argmax([mode.widened(0.5).log_density(scores) for mode in modes], axis=0)


class SurrogateStages:
    """Call `refit`, run draws from `proposal` or else `training_points`, and pass them to `learn`."""

    def __init__(self, density: SimulatorDensity, first: Points, rng: np.random.Generator) -> None:
        self.density, self.rng, self.table = density, rng, InputTable(density.space)
        size = density.dimensions
        self.training_size = _LEAST_RUNS * -(-_RUNS_A_PARAMETER * size // _LEAST_RUNS)
        self._modes = [_LocalSurrogate(Proposal(Mixture.standard(size)), np.zeros(size), -np.inf)]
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
        return Proposal(equal_mixture([_one_normal(mode.fitted) for mode in self._modes]))

    @property
    def temperature(self) -> float:
        return min((mode.posterior.temperature for mode in self._modes if mode.posterior), default=0.0)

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
        return _nearest_mode([mode.fitted for mode in self._modes], scores)

    @property
    def is_stalling(self) -> bool:
        return self._wasted > 0

    @property
    def has_failed(self) -> bool:
        """Whether it has wasted about a tenth of the runs that mixtures need, which grow as the square of d."""
        size = self.density.dimensions
        too_few = len(self.points) < 2 * size + 10
        return too_few or self._wasted > 80 + 8 * size**2 or len(self._modes) > _MOST_MODES

    @property
    def is_hopeless(self) -> bool:
        """Whether good surrogates have led to the same place for several stages, and no run has had any likelihood."""
        return self._fruitless >= _FRUITLESS_STAGES

    def refit(self) -> None:
        regions = [_Region(self.density, [mode.fitted for mode in self._modes], at) for at in range(len(self._modes))]
        for mode, region in zip(self._modes, regions, strict=True):
            points = self.points[region.is_nearest(self.points.scores)]
            if mode.posterior is None and len(mode.training):
                continue
            if len(points) < self.density.dimensions + 10:
                mode.exact, mode.training = None, mode.fitted.draw(self.training_size, self.rng)
                continue
            weights = self._weights(mode, points)
            rows = np.argsort(-weights, kind="stable")[: min(_MOST_RUNS, (weights >= _LEAST_WEIGHT).sum())]
            mode.fit(self, points[rows], self.density.outputs(points[rows]), weights[rows], region)
        fitted = [(mode.log_mass, mode.posterior.likelihood) for mode in self._modes if mode.posterior]
        self.likelihood = max(fitted, key=lambda pair: pair[0])[1] if fitted else self.likelihood

    def proposal(self, heavy: Array) -> SurrogateProposal | None:
        """None while some mode's surrogate is too poor. `heavy` are draws that earlier stages covered too thinly."""
        parts = [mode.exact for mode in self._modes if mode.exact]
        if len(parts) < len(self._modes):
            return None
        shares = normalised(np.array([part.log_mass for part in parts])) + 0.01
        if not len(heavy):
            return SurrogateProposal(parts, shares / shares.sum(), self.fitted.widened(1.0), _DEFENSIVE_SHARE)
        defensive = with_components_at(self.fitted.widened(0.5), heavy, _SHARE_FOR_HEAVY)
        return SurrogateProposal(parts, shares / shares.sum(), defensive, _DEFENSIVE_SHARE_IF_HEAVY)

    @property
    def stage_size(self) -> int:
        growth = next(growth for least, growth in _STAGE_GROWTH if self.expected_efficiency >= least)
        return max(self.training_size * len(self._modes), int(growth * len(self.points)))

    def training_points(self) -> Array:
        unready = [mode for mode in self._modes if not mode.exact]
        size = max(self.training_size, len(self.points) // (8 * len(unready)))
        boxes = [Bounded.around(mode.fitted, mode.fitted) for mode in unready]
        return np.concatenate(
            [mode.training[box.holds(mode.training)][:size] for mode, box in zip(unready, boxes, strict=True)]
        )

    def learn(self, points: Points, efficiency: float) -> None:
        """Take in a stage's runs, which gave `efficiency` effective draws each."""
        new = points[self.density.worked(points)]
        self.points = Points.joined([self.points, new])
        nearest = self.nearest_mode(new.scores)
        for at, mode in enumerate(self._modes):
            own = new[nearest == at]
            if len(own) >= 8:
                # The evidence lower bound, with a median for the mean.
                spread = np.median(mode.fitted.log_density(own.scores))
                mode.log_mass = float(np.median(self.ranked(own).log_posterior) - spread)
            mode.training = mode.training[:0]
        self.all_modes_drawn = self.all_modes_drawn or efficiency > 0
        self._note_progress(len(points), efficiency)
        self._drop_modes()

    def new_among(self, modes: list[Mode]) -> list[Mode]:
        least = self.log_mass - NEGLIGIBLE_LOG_MASS
        return [mode for mode in modes if mode.log_mass > least and not self.knows(mode.normal.means[0])]

    def add_modes(self, modes: list[Mode]) -> None:
        for mode in modes:
            fitted = Proposal(mode.normal)
            training = fitted.draw(self.training_size, self.rng)
            self._modes.append(_LocalSurrogate(fitted, mode.normal.means[0], mode.log_mass, training))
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
        residuals = self.likelihood.residuals(self.likelihood.misfits(self.density.outputs(self.points)))
        return self.points[np.argsort((residuals**2).sum(axis=1), kind="stable")[:count]]

    def knows(self, point: Array, reach: float = _KNOWN_REACH) -> bool:
        return any(mode.holds(point, reach) for mode in self._modes)

    def _drop_modes(self) -> None:
        """Those of no mass, and those that have moved into another."""
        kept: list[_LocalSurrogate] = []
        for mode in sorted(self._modes, key=lambda mode: -mode.log_mass):
            negligible = kept and mode.log_mass < kept[0].log_mass - NEGLIGIBLE_LOG_MASS
            if not negligible and not any(other.holds(mode.centre, _KNOWN_REACH) for other in kept):
                kept.append(mode)
        self._modes = kept

    def _weights(self, mode: _LocalSurrogate, points: Points) -> Array:
        size = self.density.dimensions
        nearest = min(_NEAREST_A_PARAMETER * size + _NEAREST, len(points)) - 1
        if mode.log_mass == -np.inf:
            # Nothing is known yet but the runs' order of fit.
            order = np.lexsort((points.miss, -points.log_likelihood))
            ranks = np.argsort(order) + 1
            return np.minimum((nearest + 1) / ranks, 1) ** (2 * _FALL / min(size, FEW_INPUTS))
        distances = mode.fitted.distances(points.scores).min(axis=0)
        reach = max(scipy.special.chdtri(size, 0.01), np.partition(distances, nearest)[nearest])
        weights = (reach / np.maximum(distances, reach)) ** _FALL
        # A run that fits as well as the typical draw matters wherever it lies.
        log_posterior = self.ranked(points).log_posterior
        return np.where(log_posterior > np.quantile(np.maximum(log_posterior[weights == 1], -1e300), 0.25), 1, weights)

    def _note_progress(self, runs: int, efficiency: float) -> None:
        size, likelihood = self.density.dimensions, self.likelihood
        # About what mixtures achieve. They follow an interval's sharp edges poorly.
        of_mixtures = max(0.85 * np.exp(-size / 12) / (1 + bool(likelihood and likelihood.is_interval.any())), 0.02)
        loss, least_loss = -np.log(np.maximum([efficiency, self._best_efficiency], _USEFUL_EFFICIENCY))
        improved = (
            self.temperature > 2 * self._best_temperature
            or loss < 0.8 * least_loss
            or self.log_mass > self._best_log_mass + size + 5
        )
        nothing = not (self.points.log_likelihood > -np.inf).any()
        self._fruitless = (
            self._fruitless + 1 if nothing and not improved and self.temperature > _TRUSTED_TEMPERATURE else 0
        )
        if not improved and not self._fruitless:
            self._wasted += runs * max(1 - efficiency / of_mixtures, 0)
        self._best_temperature = max(self._best_temperature, self.temperature)
        self._best_efficiency = max(self._best_efficiency, efficiency)
        self._best_log_mass = max(self._best_log_mass, self.log_mass)
