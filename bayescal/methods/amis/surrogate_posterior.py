"""The posterior that a surrogate implies, and exact draws from it. Nothing here runs the simulator.

The surrogate's likelihood is tempered by its own error, so a poor surrogate gives a wide posterior and a good one
gives nearly the true one. With few parameters, draws come by rejection sampling from a fitted mixture. With more, they
come from Hamiltonian chains.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Protocol

import numpy as np
import scipy

from bayescal.methods.amis.adaptation import refit
from bayescal.methods.amis.density import Points
from bayescal.methods.amis.hamiltonian import HamiltonianChains, Normalised
from bayescal.methods.amis.least_squares import Linearisation, least_squares
from bayescal.methods.amis.proposal import Proposal
from bayescal.methods.amis.tempering import next_temperature
from bayescal.methods.amis.weights import PooledDraws
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import sobol
from bayescal.numerics.lockstep import in_lockstep
from bayescal.numerics.mixtures import Mixture, standard_normal_log_density
from bayescal.numerics.weights import effective_size, log_sum_exp, normalised, resample, root_of
from bayescal.surrogates.likelihood import MisfitLikelihood
from bayescal.surrogates.regression import OutputRegression

# Outputs are predicted this many at a time, which keeps them in the processor's cache.
_CELLS_AT_ONCE = 2**17
# Tempering by less than this is not worth its cost in effective draws.
_SLIGHT_TEMPERING = 0.02
# The chance that a draw is kept falls as a logistic curve across an interval's edge. With this centre and scale, in
# sds of the surrogate's error, it is near the best choice: the root of the chance that the real output is inside.
_EDGE_CENTRE, _EDGE_SCALE = 0.6, 0.7
# No edge is sharper than this, in half-widths of its interval.
_SHARPEST_EDGE = 1e-3

# A mixture is refitted to this many draws at a time, until this share of them is effective or the rounds end.
_ENVELOPE_DRAWS, _ENVELOPE_EFFICIENCY, _ENVELOPE_ROUNDS = 512, 0.55, 12
# The envelope is that mixture with its variance inflated, and this share in heavy tails, to cover a ridge's ends.
_ENVELOPE_INFLATION, _ENVELOPE_TAILS = 1.2, 0.25
# The most points that are tried at once, which bounds the memory.
_MOST_TRIES = 4096
# Each stage adds components to the guess, and a refit merges them once they are more than this.
_MOST_GUESSED_COMPONENTS = 5
# A component is idle if it is the likeliest one for less than this multiple of its own share of the draws.
_IDLE = 0.25
# Rejection sampling may leave out this share of the mass, in the tails, and accepts at least this share of its tries.
_TRUNCATED_MASS, _LEAST_ACCEPTANCE = 0.001, 0.04
# The chains' density counts only out to this multiple of their farthest draw. A mode beyond that is not theirs.
_CHAINS_REACH = 1.5
# Where intervals reject most draws, the chains are thinned less, so that the draws which count lie this many thinnings
# apart on average. They come at random times, and are then as good as independent (to within a seventh).
_THINNINGS_APART = 5
_LEAST_SQUARES_STEPS = 30


class SurrogatePosterior:
    """prior × tempered surrogate likelihood, where `allowed` is true.

    `precisions` are those of the misfits, which are 1 unless a standard error is itself calibrated. `width` tempers
    the likelihood at least so far as makes the posterior that many times as wide.
    """

    def __init__(
        self,
        regression: OutputRegression,
        likelihood: MisfitLikelihood,
        allowed: Callable[[Array], Array],
        precisions: Array | float = 1.0,
        width: float = 1.0,
    ) -> None:
        self.regression, self.likelihood, self.allowed, self._width = regression, likelihood, allowed, width
        variances = regression.error_sds**2 * precisions * likelihood.counts
        # An error adds to a cell's variance. Errors that the cells share shift them all at once, so count twice.
        scaled = regression.errors * np.sqrt(regression.shares)[:, None] * np.sqrt(precisions / (1 + variances))
        shared = _largest_eigenvalue(scaled * likelihood.counts)
        powers = 1 / ((1 + variances) * (1 + shared))
        self.temperature = float(1 / ((1 + variances.mean()) * (1 + shared)))
        self.powers = np.minimum(np.where(powers > 1 - _SLIGHT_TEMPERING, 1, powers), width**-2)
        self.root_weights = np.sqrt(self.powers * precisions)
        self._edges = np.maximum(
            regression.error_sds, (width - 1) / 2 + _SHARPEST_EDGE * np.minimum(regression.spreads, 1)
        )
        # The chains need softer edges. Each adds about its softness to the share of their draws that is rejected.
        edges = min(likelihood.is_interval.sum(), 1.5 * len(regression.kinds))
        gentle = np.clip(1.7 * regression.spreads, 1e-6, 1) / (edges + 4)
        self._softness = np.hypot(gentle, 1.3 * self._edges)

    def with_precisions(self, precisions: Array) -> "SurrogatePosterior":
        return SurrogatePosterior(self.regression, self.likelihood, self.allowed, precisions, self._width)

    def residuals(self, scores: Array) -> Array:
        """Whose sum of squares is about twice the negative log-likelihood."""
        return self.likelihood.residuals(self.regression(scores)) * self.root_weights

    def sum_of_squares(self, scores: Array) -> Array:
        """Of the residuals and the scores: what least squares minimises."""
        return (self.residuals(scores) ** 2).sum(axis=1) + (scores**2).sum(axis=1)

    def log_density(self, scores: Array) -> Array:
        """With the softer edges."""
        return self.log_densities(scores)[0]

    def log_densities(self, scores: Array) -> tuple[Array, Array]:
        """With the softer edges, and with the sharper ones. The second is never the larger."""
        rows = max(_CELLS_AT_ONCE // self.regression.misfits.size, 1)
        parts = [self._log_densities(scores[start : start + rows]) for start in range(0, max(len(scores), 1), rows)]
        soft, sharp = (np.concatenate(each) for each in zip(*parts, strict=True))
        return soft, sharp

    def _log_densities(self, scores: Array) -> tuple[Array, Array]:
        misfits, likelihood = self.regression(scores), self.likelihood
        smooth = standard_normal_log_density(scores) + likelihood(misfits, scores, self.powers)
        smooth = np.where(self.allowed(scores), smooth, -np.inf)
        if not likelihood.is_interval.any():
            return smooth, smooth
        soft = -((likelihood.beyond(misfits) / self._softness) ** 2).sum(axis=1) / 2
        outside = np.maximum(misfits - likelihood.high, likelihood.low - misfits) / self._edges
        sharp = scipy.special.log_expit((_EDGE_CENTRE - outside) / _EDGE_SCALE).sum(axis=1)
        return smooth + soft, smooth + np.minimum(soft, sharp)

    def gradient(self, scores: Array) -> Array:
        regression = self.regression
        inputs, pull_back = regression.table(scores, regression.kinds)
        misfits = regression.polynomial(inputs)
        by_misfit, by_score = self.likelihood.gradient(misfits, scores, self.powers, self._softness)
        return pull_back(regression.polynomial.gradient(inputs, by_misfit)) + by_score - scores

    def expected_efficiency(self, draws: Array, rng: np.random.Generator) -> float:
        """The effective draws that a run would give, if the real outputs differed from these by the usual errors."""
        regression, (soft, sharp) = self.regression, self.log_densities(draws)
        draws, soft, sharp = (each[soft > -np.inf] for each in (draws, soft, sharp))
        if not len(draws):
            return 0.0
        misfits = (
            regression(draws) + regression.errors[rng.choice(len(regression.shares), len(draws), p=regression.shares)]
        )
        real = standard_normal_log_density(draws) + self.likelihood(misfits, draws)
        real = np.where(self.likelihood.beyond(misfits).any(axis=1), -np.inf, real)
        if not (real > -np.inf).any():
            return 0.0
        # The draws follow the softer density, and are reweighted to the sharper one.
        kept = sharp - soft
        log_mean, log_square = (log_sum_exp(kept + power * (real - sharp)) for power in (1, 2))
        return float(np.exp(2 * log_mean - log_square - log_sum_exp(kept)))


def _largest_eigenvalue(rows: Array) -> float:
    """Of rows.T @ rows, by a few steps of the power method."""
    direction, value = rows[np.argmax((rows**2).sum(axis=1))], 0.0
    for _ in range(8):
        direction = rows.T @ (rows @ (direction / max(np.linalg.norm(direction), 1e-300)))
        value = float(np.linalg.norm(direction))
    return value


def laplace_mixture(posterior: SurrogatePosterior, starts: Array, centre: Array, rng: np.random.Generator) -> Mixture:
    """A normal at each distinct optimum of the surrogate that least squares finds from `starts`, the best first."""
    searches = [least_squares(start, _LEAST_SQUARES_STEPS) for start in starts]
    ends = in_lockstep(searches, lambda _, scores: posterior.residuals(scores))
    normals: list[Mixture] = []
    for end in sorted((end for end in ends if end), key=lambda end: end.value):
        if all(normal.distances(end.point[None])[0, 0] > 4 for normal in normals):
            typical = end.point + rng.standard_normal((16, len(centre))) @ end.root.T
            normals.append(normal_at(end, posterior.likelihood, posterior.regression(typical), centre))
    return equal_mixture(normals) if normals else Mixture.single(starts[0], np.eye(len(centre)))


def with_calibrated_precisions(
    posterior: SurrogatePosterior, laplace: Mixture, centre: Array, rng: np.random.Generator
) -> tuple[SurrogatePosterior, Mixture]:
    """Both again, with any standard errors that are calibrated at their values for the best optimum."""
    if not posterior.likelihood.parameters:
        return posterior, laplace
    posterior = posterior.with_precisions(posterior.likelihood.precisions(laplace.means[0]))
    return posterior, laplace_mixture(posterior, laplace.means, centre, rng)


def normal_at(end: Linearisation, likelihood: MisfitLikelihood, misfits: Array, centre: Array) -> Mixture:
    """Least squares knows nothing of the likelihood's own parameters, so they are fitted to `misfits`."""
    own = likelihood_only(end, likelihood)
    point, sds = likelihood.fit_parameters(misfits, np.where(own, centre, end.point), np.flatnonzero(own).tolist())
    return Mixture.single(point, sds[:, None] * end.root)


def likelihood_only(here: Linearisation, likelihood: MisfitLikelihood) -> Array:
    """Which parameters the likelihood uses and the outputs do not. Least squares leaves them at their prior."""
    return np.isin(np.arange(len(here.point)), likelihood.parameters) & (np.linalg.norm(here.root, axis=1) > 0.7)


def equal_mixture(normals: list[Mixture]) -> Mixture:
    return reduce(lambda first, second: first.joined(second, 1 / (len(first) + 1)), normals)


class ExactDraws(Protocol):
    """An endless sequence of draws from a known density."""

    # The log of the integral of the surrogate's posterior.
    log_mass: float

    def first(self, count: int) -> Array: ...

    def log_density(self, scores: Array) -> Array: ...


class RejectionDraws:
    """Rejection sampling from a mixture g. The draws' density is min(posterior, M·g), with no approximation."""

    def __init__(self, posterior: SurrogatePosterior, guess: Proposal, rng: np.random.Generator) -> None:
        self._posterior = posterior
        self.fitted = self._fit_envelope(guess, rng)
        self._envelope = self.fitted.inflated(_ENVELOPE_INFLATION).widened(_ENVELOPE_TAILS)
        self._seed = int(rng.integers(2**63))
        self._tries, self._kept = 0, np.empty((0, guess.mixture.dimensions))
        scores, log_ratios, uniforms = self._more_tries(2 * _ENVELOPE_DRAWS)
        self.usable = bool(effective_size(log_ratios) > _LEAST_ACCEPTANCE * len(scores))
        self.typical = scores[resample(log_ratios, 256, rng)] if self.usable else self.fitted.draw(256, rng)
        if self.usable:
            self.fitted = _without_idle_components(self.fitted, self.typical)
            ratios = np.sort(normalised(log_ratios))[::-1]
            beyond = np.cumsum(ratios) - ratios * np.arange(1, len(ratios) + 1)
            bound = min(ratios[beyond <= _TRUNCATED_MASS][-1], 1 / (_LEAST_ACCEPTANCE * len(ratios)))
            self._log_bound = np.log(bound) + log_sum_exp(log_ratios)
            self.log_mass = float(log_sum_exp(np.minimum(log_ratios, self._log_bound)) - np.log(len(scores)))
            self._accept(scores, log_ratios, uniforms)

    def first(self, count: int) -> Array:
        while len(self._kept) < count:
            needed = (count - len(self._kept)) * self._tries / (len(self._kept) + 1)
            self._accept(*self._more_tries(int(np.clip(1.05 * needed, _ENVELOPE_DRAWS / 2, _MOST_TRIES))))
        return self._kept[:count]

    def log_density(self, scores: Array) -> Array:
        ceiling = self._log_bound + self._envelope.log_density(scores)
        return np.minimum(self._posterior.log_densities(scores)[1], ceiling) - self.log_mass

    def _more_tries(self, count: int) -> tuple[Array, Array, Array]:
        # One Sobol sequence gives the points and the verdicts on them, so the draws that are kept stay evenly spread.
        size = self._kept.shape[1] + 3
        unit = sobol(self._tries + count, size, np.random.default_rng(self._seed))[self._tries :]
        scores, self._tries = self._envelope.from_unit(unit[:, 1:]), self._tries + count
        return scores, self._posterior.log_densities(scores)[1] - self._envelope.log_density(scores), unit[:, 0]

    def _accept(self, scores: Array, log_ratios: Array, uniforms: Array) -> None:
        self._kept = np.concatenate([self._kept, scores[np.log(uniforms) < log_ratios - self._log_bound]])

    def _fit_envelope(self, fitted: Proposal, rng: np.random.Generator) -> Proposal:
        """The sampler's own tempering and adaptation, on the surrogate."""
        pool = None
        for attempt in range(_ENVELOPE_ROUNDS):
            proposal = fitted.widened(0.2, 0.7)
            scores = proposal.draw(_ENVELOPE_DRAWS, rng)
            log_densities = self._posterior.log_density(scores)
            values = log_densities - standard_normal_log_density(scores)
            points = Points(scores, values, np.full(len(scores), -1), np.where(values > -np.inf, 0, np.inf))
            if pool is None:
                pool = PooledDraws(proposal, points, len(points))
            else:
                pool.add(proposal, points, len(points))
            efficiency = effective_size(log_densities - proposal.log_density(scores)) / len(scores)
            if efficiency > _ENVELOPE_EFFICIENCY and (attempt or len(fitted.mixture) <= _MOST_GUESSED_COMPONENTS):
                break
            tempered = next_temperature(pool, max(60, len(fitted.mixture) * (2 * scores.shape[1] + 6)))
            if effective_size(tempered.log_weights) > 1.5:
                fitted = refit(fitted, pool, tempered.log_weights, rng, smooth=False)
        return fitted


def _without_idle_components(fitted: Proposal, draws: Array) -> Proposal:
    """A wide component of the guess does an envelope little harm, but would make every run count as near."""
    mixture = fitted.mixture
    used = np.bincount(fitted.component_of(draws), minlength=len(mixture)) > _IDLE * mixture.shares * len(draws)
    shares = mixture.shares[used] / mixture.shares[used].sum()
    return replace(fitted, mixture=Mixture(shares, mixture.means[used], mixture.factors[used]))


@dataclass(frozen=True)
class _WithinReach:
    """A posterior within a squared distance of a normal's mean."""

    posterior: SurrogatePosterior
    normal: Mixture
    farthest: float

    def holds(self, scores: Array) -> Array:
        return np.asarray(self.normal.distances(scores)[0] <= self.farthest)

    def log_density(self, scores: Array) -> Array:
        return np.where(self.holds(scores), self.posterior.log_density(scores), -np.inf)

    def gradient(self, scores: Array) -> Array:
        return self.posterior.gradient(scores)


class ChainDraws:
    """Thinned draws of chains that have mixed. Where there are intervals, rejection then sharpens their edges.

    `efficiency` is the expected number of effective draws that a run gives.
    """

    def __init__(
        self,
        posterior: SurrogatePosterior,
        chains: HamiltonianChains,
        earlier: Normalised | None,
        efficiency: float,
        rng: np.random.Generator,
    ) -> None:
        self._posterior, self._chains, self._rng = posterior, chains, np.random.default_rng(rng.integers(2**63))
        trace = chains.trace.reshape(-1, chains.trace.shape[2])
        self.normal = normal_fit(trace)
        self._reached = _WithinReach(posterior, self.normal, _CHAINS_REACH**2 * self.normal.distances(trace).max())
        self.normalised = chains.normalised(self._reached, earlier)
        soft, sharp = posterior.log_densities(self.normalised.draws)
        acceptance = np.exp(sharp - soft).mean()
        self.usable = bool(acceptance > _LEAST_ACCEPTANCE / 4)
        self.log_mass = self.normalised.log_integral + np.log(acceptance) if self.usable else -np.inf
        self._kept = trace[:0]
        counted = acceptance * efficiency if posterior.likelihood.is_interval.any() else 1.0
        self._thinning = max(round(chains.thinning * min(_THINNINGS_APART * counted, 1)), 1)

    def first(self, count: int) -> Array:
        while len(self._kept) < count:
            scores = self._chains.advance(self._thinning)
            soft, sharp = self._posterior.log_densities(scores)
            kept = (-self._rng.standard_exponential(len(scores)) < sharp - soft) & self._reached.holds(scores)
            self._kept = np.concatenate([self._kept, scores[kept]])
        return self._kept[:count]

    def log_density(self, scores: Array) -> Array:
        values, near = np.full(len(scores), -np.inf), self._reached.holds(scores)
        if near.any():
            values[near] = self._posterior.log_densities(scores[near])[1] - self.log_mass
        return values


def normal_fit(draws: Array) -> Mixture:
    mean = draws.mean(axis=0)
    return Mixture.single(mean, root_of(np.vstack([(draws - mean) / np.sqrt(len(draws)), 1e-12 * np.eye(len(mean))])))
