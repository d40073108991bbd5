"""Stages for a stochastic simulator, whose answer is the surrogate's own posterior.

Single runs are spread over a posterior that is tempered to be a few times too wide, so that the outputs' slopes show
through the noise. The regression averages them all. One run in eight is a repeat, which tells noise from a lack of
fit. There are no weights, so the answer has the regression's error, which the wild bootstrap measures.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np

from bayescal.methods.amis.density import Points, SimulatorDensity
from bayescal.methods.amis.local_surrogate import LocalSurrogate, ModeRegion, within
from bayescal.methods.amis.proposal import Proposal
from bayescal.methods.amis.surrogate_posterior import SurrogatePosterior
from bayescal.methods.amis.surrogate_stages import MOST_RUNS, RANKING_SOFTNESS, SurrogateStages
from bayescal.numerics.arrays import Array, Columns
from bayescal.numerics.quadratic import fit_quadratic
from bayescal.numerics.weights import effective_size, log_sum_exp, normalised
from bayescal.surrogates.likelihood import MisfitLikelihood
from bayescal.surrogates.noisy import NoisyRegression, pairs_of, refit_under_noise
from bayescal.surrogates.polynomial import fit_polynomial
from bayescal.surrogates.regression import fit_regression
from bayescal.surrogates.synthetic import SyntheticLikelihood

_RUNS_A_REPEAT = 8
# The runs spread wider than the posterior by this many of its sds for each standard error of noise,
_WIDENING_A_NOISE_SD = 3.0
# but by no more than this, nor than the second figure over the root of the number of parameters. Wider costs bias.
_MOST_WIDENING, _WIDENING_IN_ALL = 3.0, 6.0
# A synthetic posterior is already as wide as the noise.
_SYNTHETIC_WIDTH = 1.4
# The fit is good enough below this squared error, summed over cells. Above it, the design is narrowed by this factor.
LACK_OF_FIT, _NARROWING = 0.3, 0.5
# An answer needs this many runs within the design, and this many more for each parameter.
_LEAST_NEAR, _NEAR_A_PARAMETER = 128, 8
# Once there are so many, runs below this weight are left out. Far from the fit, a few can swamp the working residuals.
_FAR_WEIGHT = 0.2
# Until the lack of fit is below this share of the noise, the design is still closing in.
_LACKING_SHARE = 0.1
# This share of a stage comes from the answer itself. Only those runs set the outputs' level, since curvature that is
# too slight to detect would bias a level that is taken from the wider ones.
_CENTRAL_SHARE = 0.6
# The fewest such runs that can set it.
_LEAST_CENTRAL = 48
# Bootstrap replicates. They give the Monte Carlo error to within 6%.
_REPLICATES = 128
# The correction for uneven noise takes this many draws. It is of first order, and holds up to this many sds.
_CORRECTION_DRAWS, _MOST_CORRECTION = 1000, 0.5
# An interval's edges are moved by at most this many half-widths to find their effect, which is linear only so far.
_EDGE_MOVE = 0.1


@dataclass(frozen=True)
class _Fitted:
    """A mode's last regression, with its runs."""

    noisy: NoisyRegression
    likelihood: MisfitLikelihood
    points: Points
    region: ModeRegion
    nearest: Array
    # Whether its level was set by runs within the posterior.
    is_centred: bool


@dataclass(frozen=True)
class NoisyAnswer:
    """Draws from the surrogates' posterior, in normal scores, with the number of each one's mode."""

    scores: Array
    modes: Array
    log_evidence: float
    # Whether the draws follow that posterior exactly.
    exact: bool
    # (replicate, parameter): how far the regression's error may have moved the means.
    shifts: Array
    # The same, if the outputs were moved by the noise of one run.
    run_shifts: Array
    # What must be added to the draws, since a synthetic likelihood's noise changes with the parameters.
    correction: Array

    @property
    def errors(self) -> Array:
        """The Monte Carlo error of each posterior mean, in posterior sds."""
        return np.sqrt((self.shifts**2).mean(axis=0)) / self.scores.std(axis=0)

    @property
    def sd_ratio(self) -> float:
        """About how many times as wide the posterior would be, were the data one realisation."""
        return float(np.sqrt(1 + ((self.run_shifts**2).mean(axis=0) / self.scores.var(axis=0)).max()))


class NoisyStages(SurrogateStages):
    """Call `refit`, and then `answer` if it `is_settled`. Run `design`, and pass the runs to `learn`."""

    def __init__(self, density: SimulatorDensity, first: Points, rng: np.random.Generator) -> None:
        super().__init__(density, first, rng)
        self._fits: dict[LocalSurrogate, _Fitted] = {}
        # Mixtures near each mode's last answer.
        self._answers: dict[LocalSurrogate, Proposal] = {}
        self._widening = 1.0

    @property
    def main(self) -> _Fitted:
        return self._fits[max(self._fits.keys() & set(self._modes), key=self._rank)]

    def _rank(self, mode: LocalSurrogate) -> tuple[float, int]:
        return mode.log_mass, -self._modes.index(mode)

    @property
    def lack_of_fit(self) -> float:
        return max(self._fits[mode].noisy.lack_of_fit(self._fits[mode].likelihood.counts) for mode in self._modes)

    @property
    def is_settled(self) -> bool:
        """Whether every mode has a surrogate, and enough runs where that says the posterior is."""
        return self.all_modes_fitted and all(map(self._is_settled, self._modes))

    @property
    def is_centred(self) -> bool:
        return self._fits[max(self._modes, key=self._rank)].is_centred

    def _is_settled(self, mode: LocalSurrogate) -> bool:
        fit = self._fits[mode]
        counts = fit.likelihood.counts
        mostly_noise = fit.noisy.lack_of_fit(counts) < LACK_OF_FIT + _LACKING_SHARE * fit.noisy.variances @ counts
        return bool(mostly_noise and within(mode.fitted, fit.points.scores).sum() >= self._least_near)

    @property
    def _least_near(self) -> int:
        return _LEAST_NEAR + _NEAR_A_PARAMETER * self.density.dimensions

    def narrow(self) -> None:
        self._widening *= _NARROWING

    def design(self, size: int, answer: NoisyAnswer | None) -> Array:
        shares = 0.5 * normalised(np.array([mode.log_mass for mode in self._modes])) + 0.5 / len(self._modes)
        shares /= shares.sum()
        parts = [self._runnable(mode, int(share * size) + 8) for mode, share in zip(self._modes, shares, strict=True)]
        scores = self.rng.permutation(np.concatenate(parts)) if len(parts) > 1 else parts[0].copy()
        if answer:
            central = self.rng.random(len(scores)) < _CENTRAL_SHARE
            scores[central] = np.resize(self.rng.permutation(answer.scores), scores[central].shape)
        scores[1::_RUNS_A_REPEAT] = scores[:-1:_RUNS_A_REPEAT]
        return scores

    def answer(self, size: int) -> NoisyAnswer:
        copies = [copy.copy(mode) for mode in self._modes]
        for mode, copied in zip(self._modes, copies, strict=True):
            fit = self._fits[mode]
            without_error = replace(fit.noisy.regression, errors=0 * fit.noisy.regression.errors)
            copied.take(
                SurrogatePosterior(without_error, fit.likelihood, fit.region), fit.nearest, self.rng, exact=True
            )
            self._answers[mode] = copied.fitted
        exact = all(copied.exact for copied in copies)
        log_masses = np.array(
            [copied.exact.log_mass if exact and copied.exact else copied.log_mass for copied in copies]
        )
        counts = np.diff(np.round(size * np.cumsum([0, *normalised(np.maximum(log_masses, -1e300))])).astype(int))
        parts = [copied.draws(max(count, 1), self.rng)[:count] for copied, count in zip(copies, counts, strict=True)]
        scores = np.concatenate(parts)
        changes = [
            self._changes(self._fits[mode], part) for mode, part in zip(self._modes, parts, strict=True) if len(part)
        ]
        # To first order, a change of the log-likelihood moves a mean by its covariance with the parameter.
        shifts, run_shifts = np.concatenate(changes, axis=2) @ (scores - scores.mean(axis=0)) / len(scores)
        modes = np.repeat(np.arange(len(counts)), counts)
        correction, errors = self._correction(scores) if len(self._modes) == 1 else (0 * scores[0], 0.0)
        log_evidence = float(log_sum_exp(log_masses))
        return NoisyAnswer(scores, modes, log_evidence, exact, shifts + errors, run_shifts, correction)

    def _correction(self, scores: Array) -> tuple[Array, Array | float]:
        """The shift of the means that uneven noise causes under a synthetic likelihood, and its bootstrap errors."""
        fit, draws = self.main, scores[:_CORRECTION_DRAWS]
        if not isinstance(fit.likelihood, SyntheticLikelihood):
            return np.zeros(scores.shape[1]), 0.0
        terms = fit.likelihood.uneven_noise_shifts(fit.points.scores, draws, fit.noisy.regression(draws))
        return terms.sum(axis=0), self.rng.choice([-1.0, 1.0], (_REPLICATES, len(terms))) @ terms

    def within_answer(self, scores: Array) -> Array:
        return np.any([within(self._answers[mode], scores) for mode in self._modes], axis=0)

    def outputs(self, answer: NoisyAnswer) -> Columns:
        """At the answer's draws: the mean outputs, or for a synthetic likelihood, runs that might have been."""
        parts = [
            self._outputs(self._fits[mode], answer.scores[answer.modes == at])
            for at, mode in enumerate(self._modes)
            if (answer.modes == at).any()
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def log_posterior(self, answer: NoisyAnswer) -> Array:
        parts = [
            self._log_posterior(mode, answer.scores[answer.modes == at])
            for at, mode in enumerate(self._modes)
            if (answer.modes == at).any()
        ]
        return np.concatenate(parts)

    def is_normal(self, answer: NoisyAnswer) -> bool:
        """Whether the noise suits a synthetic likelihood."""
        fit, draws = self.main, answer.scores[answer.modes == np.bincount(answer.modes).argmax()]
        assert isinstance(fit.likelihood, SyntheticLikelihood)
        even = np.abs(answer.correction) / answer.scores.std(axis=0) - 2 * answer.errors < _MOST_CORRECTION
        return bool(even.all()) and fit.likelihood.is_normal(draws, fit.noisy.regression(draws))

    def noise_slope(self, answer: NoisyAnswer) -> float:
        """How fast the log of the noise's sd changes, for each posterior sd of the parameter that matters most."""
        fit = self.main
        errors, inputs = fit.noisy.regression.errors, fit.points.scores / answer.scores.std(axis=0)
        sizes = np.log((errors**2 @ fit.likelihood.counts) + 1e-300) / 2
        plane = fit_quadratic(inputs - inputs.mean(axis=0), sizes, fit.noisy.weights, curved=False)
        return float(np.abs(plane.gradient).max()) if plane else 0.0

    def efficiency_of_weights(self) -> float:
        """The most effective draws that a run could give, if its own likelihood were its weight."""
        fit = self.main
        points = fit.points[fit.noisy.weights == 1]
        expected = fit.likelihood(fit.noisy.regression(points.scores), points.scores)
        likely = expected >= np.median(expected)
        return effective_size((points.log_likelihood - expected)[likely]) / likely.sum()

    def _fit(self, mode: LocalSurrogate, points: Points, weights: Array, region: ModeRegion) -> None:
        if mode.posterior and (weights >= _FAR_WEIGHT).sum() >= self._least_near:
            points, weights = points[weights >= _FAR_WEIGHT], weights[weights >= _FAR_WEIGHT]
        lives, targets = self.density.lives(points), self.density.targets
        order = np.argsort(-weights * lives, kind="stable")
        points, weights = points[order], (weights * lives / lives.max())[order]
        outputs, params = self.density.outputs(points), self.table.params(mode.centre[None])
        some = {name: values[:MOST_RUNS] for name, values in outputs.items()}
        scores = points.scores[:MOST_RUNS]
        first = fit_regression(self.table, targets, scores, some, weights[:MOST_RUNS], params, pairs_of(scores))
        # Far from the posterior, working residuals would be all lack of fit.
        of_mean = not self.density.process_noise and mode.posterior is not None
        outlying = self._outlying(mode, points)
        noisy = refit_under_noise(first, points.scores, outputs, weights, of_mean, outlying)
        likelihood = MisfitLikelihood(targets, first.misfits, self.table)
        error_share = 0.0
        if self.density.process_noise:
            # Its covariance takes in the lack of fit, and so widens the posterior by itself.
            likelihood = SyntheticLikelihood(targets, noisy)
        else:
            lacking = noisy.lack_of_fit(likelihood.counts) / max(noisy.variances @ likelihood.counts, 1e-300)
            error_share = min(lacking + 1 / noisy.effective_rows, 1)
        regression = replace(noisy.regression, errors=np.sqrt(error_share) * noisy.regression.errors)
        nearest = points.scores[np.argsort((likelihood.residuals(regression(points.scores)) ** 2).sum(axis=1))]
        self._fits[mode] = _Fitted(noisy, likelihood, points, region, nearest, outlying is not None)
        posterior = SurrogatePosterior(regression, likelihood, region, width=self._width(noisy))
        mode.take(posterior, nearest, self.rng, exact=False)

    def _outlying(self, mode: LocalSurrogate, points: Points) -> Array | None:
        """Which runs lie outside the last answer. None if too few lie inside it."""
        if mode not in self._answers:
            return None
        inside = within(self._answers[mode], points.scores)
        return ~inside if inside.sum() >= _LEAST_CENTRAL else None

    def _width(self, noisy: NoisyRegression) -> float:
        if self.density.process_noise:
            return 1 + self._widening * (_SYNTHETIC_WIDTH - 1)
        most = min(_MOST_WIDENING, _WIDENING_IN_ALL / np.sqrt(self.density.dimensions))
        return float(1 + self._widening * min(_WIDENING_A_NOISE_SD * np.sqrt(noisy.variances.mean()), most))

    def _log_posterior(self, mode: LocalSurrogate, scores: Array | Points) -> Array:
        scores, fit = scores.scores if isinstance(scores, Points) else scores, self._fits.get(mode)
        if fit is None:
            return np.full(len(scores), mode.log_mass + np.median(mode.fitted.log_density(scores)))
        log_likelihood = fit.likelihood(fit.noisy.regression(scores), scores, softness=RANKING_SOFTNESS)
        return log_likelihood - (scores**2).sum(axis=1) / 2

    def _changes(self, fit: _Fitted, scores: Array) -> Array:
        """(kind, replicate, draw): changes of the log-likelihood, by the regression's error and by a run's noise."""
        regression, likelihood = fit.noisy.regression, fit.likelihood
        inputs, ones = self.table(scores, regression.kinds)[0], np.ones(regression.misfits.size)
        misfits = regression.polynomial(inputs)
        slopes = likelihood.gradient(misfits, scores, ones, np.inf * ones)[0]

        def change(errors: Array) -> Array:
            total = (slopes * errors).sum(axis=1)
            if likelihood.is_interval.any():
                size = max(np.sqrt((errors**2 @ likelihood.is_interval).mean()) / _EDGE_MOVE, 1)
                lost, gained = (likelihood.beyond(misfits + sign * errors / size).any(axis=1) for sign in (1, -1))
                total += size * (gained.astype(float) - lost)
            return total

        by_fit = []
        for signs, error in fit.noisy.bootstrap(_REPLICATES, self.rng):
            by_fit.append(change(error(inputs)))
            if isinstance(likelihood, SyntheticLikelihood):
                by_fit[-1] += likelihood.covariance_errors(misfits, signs)
        runs = self.rng.choice(len(regression.shares), _REPLICATES, p=regression.shares)
        return np.array([by_fit, [change(regression.errors[[run]]) for run in runs]])

    def _outputs(self, fit: _Fitted, scores: Array) -> Columns:
        regression, weights = fit.noisy.regression, fit.noisy.weights
        misfits = means = regression(scores)
        if isinstance(fit.likelihood, SyntheticLikelihood):
            misfits = fit.likelihood.realisations(means, self.rng)
        outputs, inputs = regression.misfits.outputs(misfits), self.table(fit.points.scores, regression.kinds)[0]
        for name, values in self.density.outputs(fit.points).items():
            # Further outputs, and the cells that were not observed, get a regression of their own.
            flat = values.reshape(len(values), -1)
            known = (
                outputs[name].reshape(len(scores), -1)
                if name in outputs
                else np.full((len(scores), flat.shape[1]), np.nan)
            )
            rows = np.flatnonzero(np.isfinite(flat).any(axis=1))[:MOST_RUNS]
            cells = np.flatnonzero(np.isnan(known[0]) & np.isfinite(flat[rows]).all(axis=0))
            if len(cells) and len(rows) > 2 * inputs.shape[1] + 10:
                seen = flat[np.ix_(rows, cells)]
                sizes = np.maximum(seen.std(axis=0), 1e-300)
                polynomial, errors = fit_polynomial(
                    inputs[rows], seen / sizes, weights[rows] / weights[rows].max(), 1e-6
                )
                fitted = polynomial(self.table(scores, regression.kinds)[0])
                if self.density.process_noise:
                    fitted += self._noise_given(errors, regression.errors[rows], weights[rows], misfits - means)
                known[:, cells] = np.clip(fitted * sizes, seen.min(axis=0), seen.max(axis=0))
            outputs[name] = known.reshape(len(scores), *values.shape[1:])
        return outputs

    def _noise_given(self, noise: Array, in_targets: Array, weights: Array, given: Array) -> Array:
        """Draws of other outputs' noise, for runs whose noise in the targets is `given`. The rest are by run."""
        shares, cells = weights / weights.sum(), in_targets.shape[1]
        rows, picked = 1 / (shares @ shares), self.rng.choice(len(noise), len(given), p=shares)
        if rows < 2 * cells:
            return noise[picked]
        slopes = np.linalg.lstsq(in_targets * np.sqrt(shares)[:, None], noise * np.sqrt(shares)[:, None])[0]
        return given @ slopes + (noise - in_targets @ slopes)[picked] * np.sqrt(rows / (rows - cells))
