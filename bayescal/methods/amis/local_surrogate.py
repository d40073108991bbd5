"""One mode's surrogate posterior, and the draws from it. Each fit starts from what the last one found."""

from dataclasses import dataclass

import numpy as np
import scipy

from bayescal.methods.amis.density import SimulatorDensity
from bayescal.methods.amis.hamiltonian import CHAINS, HamiltonianChains, Normalised
from bayescal.methods.amis.proposal import USUAL_SCORE, Proposal
from bayescal.methods.amis.surrogate_posterior import (
    ChainDraws,
    ExactDraws,
    RejectionDraws,
    SurrogatePosterior,
    laplace_mixture,
    normal_fit,
    with_calibrated_precisions,
)
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import normal_scores
from bayescal.numerics.mixtures import Mixture
from bayescal.surrogates.polynomial import FEW_INPUTS

# A surrogate's draws count toward the answer once it is expected to give this many effective draws a run.
USEFUL_EFFICIENCY = 0.04
# Enough draws to give a covariance of 100 parameters.
_LEAST_TRAINING = 3 * CHAINS
# The share of their most work that chains get at first.
_FIRST_PATIENCE = 1 / 16
# With few parameters, the first surrogate is optimised from this many of the best runs.
_FIRST_STARTS = 6
# So many fits with several optima are also optimised from so many scattered starts. An optimum is kept unless its sum
# of squares is this much above the best.
_MOST_SCATTERINGS, _SCATTERED_STARTS, _WORSE_OPTIMUM = 3, 24, 40.0
# A surrogate that is tempered more than this leads no further out than this multiple of the best runs' scores.
TRUSTED_TEMPERATURE, _STEP_OUT = 0.9, 1.5
# A point lies in a mode within this multiple of the squared distance that holds all but this share of a normal,
KNOWN_REACH, _OUTSIDE = 1.5, 0.003
# if the mode's surrogate is tempered no more than this.
_LEAST_TEMPERATURE = 0.3


class LocalSurrogate:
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
        self._patience, self._scatterings = _FIRST_PATIENCE, 0

    def take(self, posterior: SurrogatePosterior, nearest: Array, rng: np.random.Generator, exact: bool | None) -> None:
        """Adopt a new posterior. `nearest` are the runs, the best fitting first.

        `exact` says whether exact draws are wanted. With None, they are if the surrogate is good enough.
        """
        few = len(self.centre) <= FEW_INPUTS
        starts = np.concatenate([nearest[:1], self._peaks if self.posterior else nearest[1:_FIRST_STARTS]])
        laplace = laplace_mixture(posterior, starts if few else starts[:1], self.centre, rng)
        if len(laplace) > 1 and self._scatterings < _MOST_SCATTERINGS:
            laplace, self._scatterings = self._with_further_optima(posterior, laplace, rng), self._scatterings + 1
        posterior, laplace = with_calibrated_precisions(posterior, laplace, self.centre, rng)
        self.posterior, self.exact, self._peaks = posterior, None, laplace.means
        if few:
            self._sample_by_rejection(posterior, laplace, rng)
        else:
            self._sample_by_chains(posterior, laplace, nearest, rng, exact)
        self._usual_squares = float(np.median(posterior.sum_of_squares(self.training)))
        if posterior.temperature < TRUSTED_TEMPERATURE:
            self._stay_near(nearest[:_FIRST_STARTS])

    def _with_further_optima(
        self, posterior: SurrogatePosterior, laplace: Mixture, rng: np.random.Generator
    ) -> Mixture:
        """Where there are two optima there are often more, which the surrogate may know although no run lies near."""
        spread = max(float(laplace.means.std(axis=0).max()), 1.0)
        scattered = laplace.means.mean(axis=0) + spread * normal_scores(_SCATTERED_STARTS, len(self.centre), rng)
        found = laplace_mixture(posterior, np.vstack([laplace.means, scattered]), self.centre, rng)
        squares = posterior.sum_of_squares(found.means)
        good = squares < squares.min() + _WORSE_OPTIMUM
        return Mixture(np.full(good.sum(), 1 / good.sum()), found.means[good], found.factors[good])

    def draws(self, size: int, rng: np.random.Generator) -> Array:
        """Exact draws if there are any, and otherwise the best that can be had."""
        if self.exact:
            return self.exact.first(size)
        if size <= len(self.training):
            return self.training[:size]
        if self._chains:
            return np.concatenate([self.training, self._advance(self._chains, size - len(self.training))])[:size]
        return np.concatenate([self.training, self.fitted.draw(size - len(self.training), rng)])

    @staticmethod
    def _advance(chains: HamiltonianChains, size: int) -> Array:
        return np.concatenate([chains.advance(2) for _ in range(-(-size // CHAINS))])

    def _stay_near(self, best: Array) -> None:
        """A poor surrogate may lead far into the prior's tails, so its draws go only a little beyond the best runs."""
        limit = np.maximum(USUAL_SCORE, _STEP_OUT * np.abs(best).max(axis=0))
        middle = np.median(self.training, axis=0)
        if (back := np.clip(middle, -limit, limit) - middle).any():
            self.training, self.centre, self.exact = self.training + back, self.centre + back, None
            self.fitted, self._chains = Proposal(normal_fit(self.training)), None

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
        self,
        posterior: SurrogatePosterior,
        laplace: Mixture,
        nearest: Array,
        rng: np.random.Generator,
        exact: bool | None,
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
        self.training = self._advance(chains, _LEAST_TRAINING)
        self.efficiency = posterior.expected_efficiency(self.training, rng)
        normal = normal_fit(self.training)
        if (self.efficiency > USEFUL_EFFICIENCY if exact is None else exact) and self._mixes(chains, bool(exact)):
            draws = ChainDraws(posterior, chains, self._normalised, self.efficiency, rng)
            self._normalised = draws.normalised
            self.exact, normal = draws if draws.usable else None, draws.normal
        self.fitted, self.centre = Proposal(normal), np.median(self.training, axis=0)

    def _mixes(self, chains: HamiltonianChains, needed: bool) -> bool:
        """A poor surrogate is not worth long chains, since the next will be better. Each failure earns more time."""
        mixes = chains.test_mixing(1.0 if needed else min(max(self.efficiency, self._patience), 1))
        self._patience *= 1 if mixes else 2
        return mixes


def within(fitted: Proposal, scores: Array, reach: float = 1.0) -> Array:
    """Which points lie within `reach` times the squared distance that holds 99% of some component."""
    return np.asarray(fitted.distances(scores).min(axis=0) < reach * scipy.special.chdtri(scores.shape[1], 0.01))


def one_normal(fitted: Proposal) -> Mixture:
    if len(fitted.mixture) == 1 and not fitted.transport.layers:
        return fitted.mixture
    return normal_fit(fitted.draw(64 + 8 * fitted.mixture.dimensions, np.random.default_rng(0)))


@dataclass(frozen=True)
class ModeRegion:
    """Where the constraint holds, and the mode with the number `own` is the likeliest of `modes`."""

    density: SimulatorDensity
    modes: list[Proposal]
    own: int

    def __call__(self, scores: Array) -> Array:
        return self.density.allowed(scores) & self.is_nearest(scores)

    def is_nearest(self, scores: Array) -> Array:
        return np.asarray(nearest_mode(self.modes, scores) == self.own)


def nearest_mode(modes: list[Proposal], scores: Array) -> Array:
    if len(modes) == 1:
        return np.zeros(len(scores), dtype=int)
    return np.argmax([mode.widened(0.5).log_density(scores) for mode in modes], axis=0)
