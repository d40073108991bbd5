"""The local emulator: for each mode, a regression of the runs near it. It serves many parameters, or many runs.

The regressions, their posteriors and the Hamiltonian chains are those from which 'amis' proposes. Here they are the
answer, so a Gaussian process or a network takes the polynomial's place where it predicts held-back runs better.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayescal.fit import Task
from bayescal.methods.amis.density import Points, SimulatorDensity
from bayescal.methods.amis.local_surrogate import TRUSTED_TEMPERATURE, LocalSurrogate, ModeRegion, nearest_mode
from bayescal.methods.amis.mode_search import Mode
from bayescal.methods.amis.noisy_stages import NoisyStages
from bayescal.methods.amis.proposal import Proposal
from bayescal.methods.amis.surrogate_posterior import SurrogatePosterior
from bayescal.methods.amis.surrogate_stages import MOST_RUNS, RANKING_SOFTNESS, SurrogateStages
from bayescal.methods.emulator.boundary import Boundary, fit_boundary
from bayescal.methods.emulator.training import inputs_of
from bayescal.numerics.arrays import Array, Columns
from bayescal.numerics.mixtures import Mixture
from bayescal.numerics.weights import log_sum_exp, normalised
from bayescal.surrogates import selection
from bayescal.surrogates.likelihood import MisfitLikelihood
from bayescal.surrogates.regression import OutputRegression, fit_regression

# Runs are drawn from a posterior that is wider by this over the number of parameters, to cover its tails, but by no
# more than the second figure.
_WIDENING, _MOST_WIDENING = 2.4, 0.5
# No weights will correct the fit, so distant runs count for less than in 'amis': their weights get this power.
_STEEPER = 3
# A run outside the posterior counts, in a fit or a test, by its density over that at the edge, to this power.
FLATTENING = 0.25
# An emulator that stalls below this temperature is fitted to the best runs alone.
_POOR = 0.5
# No other kind is tried while the polynomial's error, over all cells together, is below this many standard errors.
_GOOD_ENOUGH = 0.03
# The kinds are compared again once the runs near a mode have grown by this factor. While another kind has the
# polynomial's place, it is the second factor, since a few more runs can show the polynomial its terms.
_GROWTH_BEFORE_CHOOSING, _GROWTH_IF_DISPLACED = 1.8, 1.15
# A regression takes at most so many runs, which bounds its memory. Under noise it takes more, up to the second
# figure, if that gives no more values of the polynomial's terms than the third.
_MOST_ROWS, _MOST_NOISY_ROWS, _MOST_VALUES = 12_000, 50_000, 40_000_000
# The draws on which an emulator is judged.
_MOST_DRAWS = 1000
# The answer ends this share of the runs' range beyond them, in each parameter. Past that, nothing has tested it.
_OVERHANG = 0.4
# An observed value is far from 0 at this multiple of the most that any run fell below 0.
_FAR_FROM_ZERO = 4
# A mode this far below the largest in log mass holds under 1% of the posterior.
_SLIGHT_LOG_MASS = 5.0
# The classifier of failures takes so many of the runs nearest to the posterior.
_MOST_CLASSIFIED = 1500


class EmulatedRuns(SimulatorDensity):
    """The simulator's runs and the user's earlier ones, with the region where it fails taken out of the prior."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.boundary: Boundary | None = None
        # Runs are also made in the classifier's margin, to sharpen it. The answer ends at 0.
        self.least_side = -1.0

    def everything(self) -> Points:
        points = Points.joined([self.earlier(), self.all_runs()])
        return points[self.worked(points)]

    def outputs(self, points: Points) -> Columns:
        outputs = super().outputs(points)
        return {**outputs, **{name: np.maximum(outputs[name], 0) for name in self._barely_negative}}

    @cached_property
    def _barely_negative(self) -> list[str]:
        """Outputs that noise took just below 0 in a table, far from the data. That should not rule out their logs."""
        given = self._task.earlier.outputs if self._task.earlier else {}
        lowest = {name: np.fmin.reduce(given[name]) for name in self.targets if name in given}
        return [
            name
            for name, values in lowest.items()
            if self.targets[name]._family == "normal"
            and (values < 0).any()
            and not (self.targets[name].observed <= _FAR_FROM_ZERO * np.maximum(-values, 0)).any()
        ]

    def side(self, scores: Array) -> Array:
        if self.boundary is None:
            return np.full(len(scores), np.inf)
        return self.boundary.side(self._inputs(self.space.from_scores(scores)))

    def allowed(self, scores: Array) -> Array:
        return super().allowed(scores) & (self.side(scores) > self.least_side)

    def learn_failures(self, worked: Points, near: Proposal, rng: np.random.Generator) -> None:
        ledger, earlier = self._evaluator.ledger, self._task.earlier
        failed = np.concatenate([ledger.x[sorted(ledger.failures)], *([earlier.failed] if earlier else [])])
        if not len(failed):
            return
        scores = np.concatenate([worked.scores, self.space.to_scores(failed)])
        rows = np.argsort(near.distances(scores).min(axis=0), kind="stable")[:_MOST_CLASSIFIED]
        points, focus = (
            self._inputs(self.space.from_scores(each))
            for each in (scores[rows], near.draw(64 + 8 * self.dimensions, rng))
        )
        self.boundary = fit_boundary(points, rows < len(worked), focus)

    def _inputs(self, x: Array) -> Array:
        return inputs_of(self.space, x, logs=False)


@dataclass(frozen=True)
class LocalEmulator:
    """The regressions as they stood after one fit. `draws` cover their posterior, and are a little wider."""

    density: EmulatedRuns
    posteriors: list[SurrogatePosterior]
    fitted: list[Proposal]
    draws: Array

    def outputs(self, scores: Array) -> Columns:
        modes = nearest_mode(self.fitted, scores)
        outputs = {name: np.empty((len(scores), *each.observed.shape)) for name, each in self.density.targets.items()}
        for at in np.unique(modes):
            regression = self.posteriors[at].regression
            for name, values in regression.misfits.outputs(regression(scores[modes == at])).items():
                outputs[name][modes == at] = values
        return outputs

    def log_likelihood(self, scores: Array, outputs: Columns | None = None) -> Array:
        """Of `outputs`, or else of the predicted ones."""
        space = self.density.space
        outputs = self.outputs(scores) if outputs is None else outputs
        return self.density.targets.log_likelihood(outputs, space.columns(space.from_scores(scores)))

    def log_posterior(self, scores: Array, outputs: Columns | None = None) -> Array:
        """In normal scores, and with soft edges to the intervals, so that it tells near from far everywhere."""
        likelihood = self.posteriors[0].likelihood
        misfits = likelihood.misfits(self.outputs(scores) if outputs is None else outputs)
        return likelihood(misfits, scores, softness=RANKING_SOFTNESS) - (scores**2).sum(axis=1) / 2

    def linear_errors(self, scores: Array, outputs: Columns) -> Array:
        """The errors of the log-likelihood to first order in the outputs, so that noise adds nothing to their mean."""
        modes, errors = nearest_mode(self.fitted, scores), np.empty(len(scores))
        for at in np.unique(modes):
            rows, regression = modes == at, self.posteriors[at].regression
            misfits = regression(scores[rows])
            own = {name: outputs[name][rows] for name in self.density.targets}
            residuals = regression.misfits.working_residuals(own, misfits)
            errors[rows] = (self._slopes(at, scores[rows], misfits) * residuals).sum(axis=1)
        return errors

    def own_errors(self, scores: Array) -> Array:
        """The sd of the log-likelihood's error that the regression expects of itself."""
        modes, sds = nearest_mode(self.fitted, scores), np.empty(len(scores))
        for at in np.unique(modes):
            rows, regression = modes == at, self.posteriors[at].regression
            slopes = self._slopes(at, scores[rows], regression(scores[rows]))
            covariance = (regression.errors.T * regression.shares) @ regression.errors
            sds[rows] = np.sqrt(np.maximum(((slopes @ covariance) * slopes).sum(axis=1), 0))
        return sds

    def _slopes(self, mode: int, scores: Array, misfits: Array) -> Array:
        ones = np.ones(misfits.shape[1])
        return self.posteriors[mode].likelihood.gradient(misfits, scores, ones, RANKING_SOFTNESS * ones)[0]


class _Emulating(SurrogateStages):
    """What the emulator adds to the stages of 'amis', with noise or without."""

    density: EmulatedRuns

    def start_at(self, modes: list[Mode]) -> None:
        """Take these for the modes, which the runs so far have shown."""
        if modes:
            self._modes = [LocalSurrogate(Proposal(each.normal), each.normal.means[0], each.log_mass) for each in modes]

    @property
    def modes(self) -> list[Mode]:
        return [Mode(mode.fitted.mixture, mode.log_mass) for mode in self._modes]

    def emulator(self, draws: Array | None = None) -> LocalEmulator | None:
        """None until there is a fit. Call it before `learn`, which discards the draws, or give others."""
        modes = [mode for mode in self._modes if mode.posterior and len(mode.training)]
        if not modes:
            return None
        posteriors = [mode.posterior for mode in modes if mode.posterior]
        shares = normalised(np.maximum([mode.log_mass for mode in modes], -1e300))
        parts = [
            mode.training[: int(len(mode.training) * share / shares.max())]
            for mode, share in zip(modes, shares, strict=True)
        ]
        draws = np.concatenate(parts) if draws is None else draws[:: -(-len(draws) // _MOST_DRAWS)]
        return LocalEmulator(self.density, posteriors, [mode.fitted for mode in modes], draws)

    def refit(self) -> None:
        self.density.learn_failures(self.points, self.fitted, self.rng)
        super().refit()

    def _weights(self, mode: LocalSurrogate, points: Points) -> Array:
        weights = super()._weights(mode, points)
        weights[np.argsort(-weights, kind="stable")[self._most_rows(mode) :]] = 0
        return weights

    def _most_rows(self, mode: LocalSurrogate) -> int:
        return _MOST_ROWS


class NoisyLocalStages(_Emulating, NoisyStages):
    """Under noise, only the polynomial is used: it alone is fitted to the mean, and has a bootstrap of its error."""

    def drop_slight_modes(self) -> None:
        """Under noise the search can only guess at modes, and a false one may neither settle nor merge."""
        least = self.log_mass - _SLIGHT_LOG_MASS
        self._modes = [mode for mode in self._modes if mode.posterior is None or mode.log_mass >= least]

    def _most_rows(self, mode: LocalSurrogate) -> int:
        terms = len(mode.posterior.regression.polynomial.terms) if mode.posterior else _MOST_VALUES
        return int(np.clip(_MOST_VALUES // max(terms, 1), _MOST_ROWS, _MOST_NOISY_ROWS))


@dataclass(frozen=True)
class _Choice:
    """The kinds' errors on held-back runs, when the runs near the mode had this total weight."""

    errors: dict[str, float]
    weight: float


@dataclass(frozen=True)
class LocalDraws:
    scores: Array
    log_evidence: float
    # Whether the chains mixed, so that the draws follow the emulated posterior.
    exact: bool


@dataclass(frozen=True)
class _Covered:
    """Where `allowed` is true, within a little more than a box."""

    allowed: Callable[[Array], Array]
    low: Array
    high: Array

    def __call__(self, scores: Array) -> Array:
        beyond = np.maximum(self.low - scores, scores - self.high) / (self.high - self.low)
        return self.allowed(scores) & (beyond < _OVERHANG).all(axis=1)


class LocalStages(_Emulating):
    """For a deterministic simulator. Call `refit`, run `design`, and pass the runs to `learn`. At the end, `answer`."""

    def __init__(self, density: EmulatedRuns, first: Points, rng: np.random.Generator) -> None:
        super().__init__(density, first, rng)
        self._choices: dict[LocalSurrogate, _Choice] = {}
        self._nearest: dict[LocalSurrogate, Array] = {}
        # The least and the greatest scores of the runs near each mode.
        self._covered: dict[LocalSurrogate, tuple[Array, Array]] = {}
        self._polynomials: dict[LocalSurrogate, OutputRegression] = {}

    @property
    def posteriors(self) -> dict[int, SurrogatePosterior]:
        """For the mode search, which starts far away. It gets the polynomials, since they extrapolate as planes."""
        return {
            at: SurrogatePosterior(self._polynomials[self._modes[at]], each.likelihood, each.allowed)
            for at, each in super().posteriors.items()
        }

    @property
    def kind(self) -> str:
        """That of the largest mode's regression."""
        choice = self._choices.get(max(self._modes, key=lambda mode: mode.log_mass))
        return selection.best_kind(choice.errors) if choice else selection.POLYNOMIAL

    def add_modes(self, modes: list[Mode]) -> None:
        """The search took any calibrated sd to be as in the known modes. A mode that fits better is narrower too."""
        assert self.likelihood is not None
        narrowed = []
        for normal, log_mass in modes:
            factor = max(float(np.median(self.likelihood.precisions(normal.means[0]))), 1) ** -0.5
            own = np.isin(np.arange(normal.dimensions), self.likelihood.parameters)[:, None]
            narrowed.append(
                Mode(Mixture.single(normal.means[0], np.where(own, 1, factor) * normal.factors[0]), log_mass)
            )
        super().add_modes(narrowed)

    def design(self, size: int) -> Array:
        """Half of the runs are shared equally among the modes, since their masses are rough."""
        shares = normalised(np.maximum([mode.log_mass for mode in self._modes], -1e300)) / 2 + 0.5 / len(self._modes)
        counts = np.ceil(size * shares).astype(int).tolist()
        parts = [self._runnable(mode, count) for mode, count in zip(self._modes, counts, strict=True)]
        return self.rng.permutation(np.concatenate(parts))[:size]

    def answer(self, size: int, trusted: bool) -> LocalDraws:
        """A trusted emulator is sampled with care. Any other stays tempered by its errors, which widens it."""
        self.density.least_side, modes = 0.0, [mode for mode in self._modes if mode.posterior]
        for mode in modes:
            assert mode.posterior
            regression = mode.posterior.regression
            regression = replace(regression, errors=0 * regression.errors) if trusted else regression
            allowed = _Covered(mode.posterior.allowed, *self._covered[mode]) if trusted else mode.posterior.allowed
            posterior = SurrogatePosterior(regression, mode.posterior.likelihood, allowed)
            mode.take(posterior, self._nearest[mode], self.rng, exact=trusted)
        exact = all(mode.exact for mode in modes)
        log_masses = np.array(
            [mode.exact.log_mass if trusted and exact and mode.exact else mode.log_mass for mode in modes]
        )
        counts = np.diff(np.round(size * np.cumsum([0, *normalised(np.maximum(log_masses, -1e300))])).astype(int))
        parts = [mode.draws(int(count), self.rng) for mode, count in zip(modes, counts, strict=True) if count]
        return LocalDraws(self.rng.permutation(np.concatenate(parts)), float(log_sum_exp(log_masses)), exact)

    def _fit(self, mode: LocalSurrogate, points: Points, weights: Array, region: ModeRegion) -> None:
        targets, params = self.density.targets, self.table.params(mode.centre[None])
        outputs = self.density.outputs(points)
        some = {name: values[:MOST_RUNS] for name, values in outputs.items()}
        regression = fit_regression(self.table, targets, points.scores[:MOST_RUNS], some, weights[:MOST_RUNS], params)
        near = points.scores[weights >= weights[0] / 2]
        self._polynomials[mode], self._covered[mode] = regression, (near.min(axis=0), near.max(axis=0))
        if not self._is_closing_in(mode) and np.linalg.norm(regression.error_sds) > _GOOD_ENOUGH:
            runs = selection.TrainingRuns(
                self.table(points.scores, regression.kinds)[0], regression.misfits(outputs), weights
            )
            regression = self._best_of_the_kinds(mode, regression, runs)
        else:
            self._choices.pop(mode, None)
        likelihood = MisfitLikelihood(targets, regression.misfits, self.table)
        self._nearest[mode] = points.scores[likelihood.order_of_fit(outputs)[:MOST_RUNS]]
        posterior = SurrogatePosterior(
            regression, likelihood, region, width=1 + min(_WIDENING / len(mode.centre), _MOST_WIDENING)
        )
        mode.take(posterior, self._nearest[mode], self.rng, exact=False)

    def _weights(self, mode: LocalSurrogate, points: Points) -> Array:
        weights = super()._weights(mode, points)
        if mode.log_mass == -np.inf:
            return weights
        log_posterior = np.maximum(self.ranked(points).log_posterior, -1e300)
        if self.is_stalling and (mode.posterior is None or mode.posterior.temperature < _POOR):
            # Errors widen the next wave, which makes for larger errors. Favouring the best runs breaks that circle.
            ranks = np.argsort(np.argsort(-log_posterior, kind="stable")) + 1
            return np.minimum(weights, np.minimum(self.training_size / ranks, 1)) ** _STEEPER
        if mode.posterior is None or mode.posterior.temperature < TRUSTED_TEMPERATURE:
            return weights**_STEEPER
        # A curved tail leaves the ellipsoids, but its runs still fit well.
        drops = np.minimum(log_posterior - np.median(log_posterior[weights == 1]), 0)
        return np.maximum(weights**_STEEPER, np.exp(FLATTENING * drops))

    def _is_closing_in(self, mode: LocalSurrogate) -> bool:
        """The next wave then lies beyond the runs, where a polynomial leads better, whatever held-back runs say."""
        poor = mode.posterior is not None and mode.posterior.temperature < _POOR
        return mode.log_mass == -np.inf or (poor and self._own_runs > 0 and not self.is_stalling)

    def _best_of_the_kinds(
        self, mode: LocalSurrogate, regression: OutputRegression, runs: selection.TrainingRuns
    ) -> OutputRegression:
        choice, seed = self._choices.get(mode), int(self.rng.integers(2**63))
        displaced = choice is not None and selection.best_kind(choice.errors) != selection.POLYNOMIAL
        growth = _GROWTH_IF_DISPLACED if displaced else _GROWTH_BEFORE_CHOOSING
        if choice is None or runs.weights.sum() > growth * choice.weight:
            choice = self._choices[mode] = _Choice(
                selection.held_back_errors(runs, MOST_RUNS, seed), runs.weights.sum()
            )
        kind = selection.best_kind(choice.errors)
        if kind == selection.POLYNOMIAL:
            return regression
        return selection.refit_as(kind, regression, runs, choice.errors[kind], seed)
