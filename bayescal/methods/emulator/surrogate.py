"""Surrogates of a simulator: of its outputs or its log-likelihood, and of where it fails."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from bayescal.evaluation.evaluator import Evaluator
from bayescal.methods.emulator.training import (
    OutputScale,
    Training,
    informative_runs,
    inputs_of,
    most_useful,
    usable_runs,
)
from bayescal.numerics.arrays import Array, Columns
from bayescal.problem.model import Model
from bayescal.surrogates.gaussian_process import ComponentProcesses, GaussianProcess
from bayescal.targets.collection import TargetSet, counted

_CLASSIFIERS = (
    {"kernel": "linear", "C": 1e4},
    {"kernel": "rbf", "gamma": 1.0, "C": 1e4},
    {"kernel": "rbf", "gamma": 8.0, "C": 1e3},
    {"kernel": "rbf", "gamma": 2.0, "C": 10.0},
)
_FOLDS = 5
# A boundary must make at most this share of the mistakes of having none.
_USEFUL = 0.7

LogLikelihood = Callable[[Array], Array]

# Values further below the best are cut off here, so that their squares stay finite.
_DEEPEST = 1e30
_MOST_TEMPERING = 1e3

# A hopeful view doubles every sd.
_HOPE = 4.0
# An Interval's wall becomes a slope with this sd, as a share of its width.
_WALL = 0.2


@dataclass(frozen=True)
class Boundary:
    centre: Array
    whitening: Array
    classifier: Any

    def side(self, points: Array) -> Array:
        """Above 0 on the side that works. Between -1 and 1 lies the gap that no point has settled."""
        if not len(points):
            return np.zeros(0)
        return self.classifier.decision_function(_on_sphere(points, self.centre, self.whitening))


def fit_boundary(points: Array, works: Array, focus: Array) -> Boundary | None:
    """None if failures are too few to place, or fall at random. It is sharpest among the points `focus`."""
    if min(works.sum(), (~works).sum()) < 2:
        return None
    centre, spreads = focus.mean(axis=0), np.maximum(focus.std(axis=0), 1e-9 * points.std(axis=0) + 1e-300)
    standard = (focus - centre) / spreads
    variances, axes = np.linalg.eigh(standard.T @ standard / len(focus))
    whitening = axes / np.sqrt(np.maximum(variances, 1e-4)) / spreads[:, None]
    features = _on_sphere(points, centre, whitening)
    mistakes = [_mistakes(options, features, works) for options in _CLASSIFIERS]
    if min(mistakes) > _USEFUL * min(works.sum(), (~works).sum()):
        return None
    return Boundary(centre, whitening, _trained(_CLASSIFIERS[int(np.argmin(mistakes))], features, works))


def _on_sphere(points: Array, centre: Array, whitening: Array) -> Array:
    """A central projection, which draws remote points in and keeps flat boundaries flat."""
    lifted = np.column_stack([(points - centre) @ whitening, np.full(len(points), 2 * np.sqrt(len(centre)))])
    return lifted / np.linalg.norm(lifted, axis=1, keepdims=True)


def _mistakes(options: dict[str, Any], features: Array, works: Array) -> int:
    """By cross-validation, with each kind of point dealt evenly among the folds."""
    folds = np.argsort(np.argsort(works, kind="stable")) % _FOLDS
    held_out = [folds == fold for fold in range(folds.max() + 1)]
    return sum(
        int((_trained(options, features[~held], works[~held]).predict(features[held]) != works[held]).sum())
        for held in held_out
    )


def _trained(options: dict[str, Any], features: Array, works: Array) -> Any:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.svm import SVC

    with warnings.catch_warnings():
        # A sharp boundary never settles on failures that fall at random, and cross-validation then rejects it.
        warnings.simplefilter("ignore", ConvergenceWarning)
        # Without a seed of its own, it would draw one from NumPy's global generator.
        return SVC(**options, max_iter=20_000, random_state=0).fit(features, works)


class Surrogate(Protocol):
    """Each `x` has a row for each parameter set, on the user's scale. So has `around`: sets in the posterior."""

    training: Training
    # For each of the training sets: how far it lies from fitting well, where 0 is near enough to matter.
    remoteness: Array

    def outputs(self, x: Array) -> Columns:
        """The best guess of each target's output."""

    def varied_outputs(self, x: Array, count: int, rng: np.random.Generator) -> list[Columns]:
        """Outputs that the simulator might as well give, for all that the emulator knows."""

    def widened(self, around: Array) -> LogLikelihood:
        """The log-likelihood with the emulator's uncertainty in the posterior counted in."""

    def hopeful(self, around: Array | None) -> LogLikelihood:
        """The log-likelihood if the emulator's errors all favour a set: low only where it is ruled out.

        With `around`, errors far larger than those there are not believed, so that sampling stays nearby.
        """

    def doubt(self, x: Array) -> Array:
        """The emulator's sd, in units in which 1 matters."""

    def left_out(self) -> tuple[Array, Columns]:
        """Indices of training sets, and the outputs of each as predicted from all the others."""


def near_radius(parameters: int) -> float:
    """The posterior lies within this many sds of its peak."""
    return float(np.sqrt(parameters) + 3)


class LikelihoodSurrogate:
    """A Surrogate with a quadratic trend, which is exact for a normal likelihood."""

    def __init__(self, model: Model, training: Training, earlier: "LikelihoodSurrogate | None") -> None:
        self.training, self._space = training, model.space
        (self._name,) = model.targets
        by_run = training.outputs[self._name]
        values = training.means(by_run)
        self._top = values.max()
        drops = np.minimum(self._top - values, _DEEPEST)
        near = near_radius(model.space.size) ** 2 / 2 + 4 * training.noise(by_run, values)
        # A set is near if it fits, and also if it was thought to: that mistake must not be let go.
        distance = drops
        if earlier is not None:
            distance = np.clip(self._top - earlier._predict(training.x)[0], drops / 10, drops)
        self.remoteness = np.maximum(distance - near, 0)
        kept = self._kept = most_useful(self.remoteness)
        self._process: GaussianProcess = GaussianProcess(
            self._inputs(training.x[kept]),
            -drops[kept, None],
            training.repeats[kept],
            self.remoteness[kept],
            curved=True,
            start=earlier._process.shape if earlier else None,
        )

    def outputs(self, x: Array) -> Columns:
        return {self._name: self._top + self._process.mean(self._inputs(x))[:, 0]}

    def varied_outputs(self, x: Array, count: int, rng: np.random.Generator) -> list[Columns]:
        mean, sd = self._predict(x)
        return [{self._name: mean + sd}, {self._name: mean - sd}]

    def widened(self, around: Array) -> LogLikelihood:
        """The likelihood is tempered by the emulator's variance in the posterior."""
        variance = (
            np.median(self.doubt(around[np.argsort(-self.outputs(around)[self._name])[: len(around) // 2 + 1]])) ** 2
        )
        return lambda x: self._top + (self._expected(x) - self._top) / (1 + min(variance, _MOST_TEMPERING))

    def hopeful(self, around: Array | None) -> LogLikelihood:
        def log_likelihood(x: Array) -> Array:
            mean, sd = self._predict(x)
            return np.minimum(mean + 2 * sd, np.maximum(mean - 2 * sd, self._top))

        return log_likelihood

    def _expected(self, x: Array) -> Array:
        """The mean of a lognormal likelihood would be ruled by wherever least is known, so the gain is capped."""
        mean, sd = self._predict(x)
        return np.minimum(mean, np.maximum(mean - 3 * sd, self._top)) + np.minimum(sd**2 / 2, 0.5)

    def doubt(self, x: Array) -> Array:
        return self._predict(x)[1]

    def left_out(self) -> tuple[Array, Columns]:
        values = self.training.means(self.training.outputs[self._name])[self._kept]
        return self._kept, {self._name: values - self._process.left_out_errors[:, 0]}

    def _predict(self, x: Array) -> tuple[Array, Array]:
        mean, variance = self._process.predict(self._inputs(x))
        return self._top + mean[:, 0], np.sqrt(variance[:, 0])

    def _inputs(self, x: Array) -> Array:
        return inputs_of(self._space, x, logs=False)


class OutputSurrogate:
    """A Surrogate. `earlier` is that of the wave before, whose kernels are the first guess."""

    def __init__(self, model: Model, training: Training, earlier: "OutputSurrogate | None") -> None:
        self.training, self._space, self._targets = training, model.space, model.targets
        means = {name: training.means(training.outputs[name]) for name in model.targets}
        scores, best = self._scores(means)
        best_params = model.space.columns(training.x[[best]])
        self.scales = {
            name: OutputScale(name, target, training, scores, best_params) for name, target in model.targets.items()
        }
        by_run = np.hstack([scale.misfits(training.outputs[name]) for name, scale in self.scales.items()])
        misfits = training.means(by_run)

        # A set is near if it fits, and also if it was thought to: that mistake must not be let go.
        distance = np.minimum(np.linalg.norm(misfits - misfits[best], axis=1), _drop_as_distance(scores, scores[best]))
        reach = near_radius(model.space.size) + 2 * np.linalg.norm(training.noise(by_run, scores))
        if earlier is not None:
            expected = self._score_at(earlier.outputs(training.x), training.x, best)
            distance = np.minimum(distance, np.maximum(_drop_as_distance(expected, scores[best]), distance / 10))
        self.remoteness = np.maximum(distance - reach, 0)

        kept = self._kept = most_useful(self.remoteness)
        self._processes: ComponentProcesses = ComponentProcesses(
            inputs_of(model.space, training.x[kept]),
            misfits[kept],
            training.repeats[kept],
            self.remoteness[kept],
            earlier._processes if earlier else None,
        )
        self._ideal = -self._processes.centre @ self._processes.axes.T
        axes = self._processes.axes.T
        # The fitted sets, and their components less the emulator's: as it is, and with each left out in turn.
        self.errors = (
            kept,
            misfits[kept] @ axes - self.misses(training.x[kept]),
            (misfits[kept] - self._processes.left_out) @ axes,
        )

    def outputs(self, x: Array) -> Columns:
        return self._outputs(self._mean(x))

    def varied_outputs(self, x: Array, count: int, rng: np.random.Generator) -> list[Columns]:
        mean, variance = self._predict(x)
        steps = rng.standard_normal((count // 2, *mean.shape))
        return [self._outputs(mean + step * np.sqrt(variance)) for step in (*steps, *-steps)]

    def widened(self, around: Array) -> LogLikelihood:
        """One variance serves everywhere: the far larger ones of remote places would hide the way to the peak."""
        variance = self._typical_variance(around)
        return lambda x: self._integrated(x, self._mean(x), variance)

    def hopeful(self, around: Array | None) -> LogLikelihood:
        most = np.inf if around is None else np.maximum(_HOPE * self._typical_variance(around), 1.0)

        def log_likelihood(x: Array) -> Array:
            mean, variance = self._predict(x)
            return self._best_case(x, mean, _HOPE * np.minimum(variance, most), soft=True)

        return log_likelihood

    def expected(self, x: Array) -> Array:
        """The log of the likelihood's mean over the emulator's errors at each set, however large they are."""
        return self._integrated(x, *self._predict(x))

    def doubt(self, x: Array) -> Array:
        return np.sqrt(self._predict(x)[1].sum(axis=1))

    def left_out(self) -> tuple[Array, Columns]:
        return self._kept, self._from_misfits(self._processes.left_out)

    def misses(self, x: Array) -> Array:
        """Each component's distance from the targets, in standard errors."""
        return self._mean(x) - self._ideal

    def shifted(self, x: Array, shifts: Array) -> Array:
        """The log-likelihood if the components were greater by `shifts`."""
        return _soft_log_likelihood(self._targets, self._outputs(self._mean(x) + shifts), self._space.columns(x))

    def _typical_variance(self, around: Array) -> Array:
        variances = self._predict(around)[1]
        return np.minimum(variances.mean(axis=0), 3 * np.median(variances, axis=0))

    def _integrated(self, x: Array, mean: Array, variance: Array) -> Array:
        """Laplace's integral over the emulator's errors. For normal targets, the two variances add."""
        return self._best_case(x, mean, variance, soft=False) - 0.5 * np.log1p(variance).sum(axis=-1)

    def _best_case(self, x: Array, mean: Array, variance: Array, soft: bool) -> Array:
        """The log-likelihood when the outputs move toward the data, less the cost of that move."""
        params, pull = self._space.columns(x), (self._ideal - mean) / (1 + variance)
        score = _soft_log_likelihood if soft else TargetSet.log_likelihood
        moved = score(self._targets, self._outputs(mean + variance * pull), params)
        unmoved = score(self._targets, self._outputs(mean), params)
        return np.maximum(moved - 0.5 * (variance * pull**2).sum(axis=1), unmoved)

    def _mean(self, x: Array) -> Array:
        return self._processes.mean(inputs_of(self._space, x))

    def _predict(self, x: Array) -> tuple[Array, Array]:
        return self._processes.predict(inputs_of(self._space, x))

    def _outputs(self, components: Array) -> Columns:
        return self._from_misfits(self._processes.restore(components))

    def _from_misfits(self, misfits: Array) -> Columns:
        parts = np.split(misfits, np.cumsum([scale.size for scale in self.scales.values()])[:-1], axis=1)
        return {name: scale.outputs(part) for (name, scale), part in zip(self.scales.items(), parts, strict=True)}

    def _scores(self, means: Columns) -> tuple[Array, int]:
        best = int(_soft_log_likelihood(self._targets, means, self._space.columns(self.training.x)).argmax())
        scores = self._score_at(means, self.training.x, best)
        return scores, int(scores.argmax())

    def _score_at(self, outputs: Columns, x: Array, best: int) -> Array:
        """How well outputs fit, with any calibrated sd or dispersion held at the best set's."""
        params, held = self._space.columns(x), self._space.params(self.training.x[best])
        for target in self._targets.values():
            params.update({name: np.full(len(x), held[name]) for name in target._named.values()})
        return np.maximum(_soft_log_likelihood(self._targets, outputs, params), -1e300)


def _soft_log_likelihood(targets: TargetSet, outputs: Columns, params: Columns) -> Array:
    """The log-likelihood with slopes for the walls of Intervals, so that a search can tell near from far."""
    total = 0.0
    for name, target in targets.items():
        if target._family == "interval":
            cells = np.where(counted(target), -0.5 * (target._miss(outputs[name]) / _WALL) ** 2, 0)
        else:
            cells = targets.cells(name, outputs, params)
        total += cells.reshape(len(cells), -1).sum(axis=1)
    return np.asarray(total)


def _drop_as_distance(scores: Array, best: float) -> Array:
    return np.sqrt(2 * np.maximum(best - scores, 0))


@dataclass(frozen=True)
class SimulatorSurrogate:
    model: Model
    surrogate: Surrogate
    boundary: Boundary | None

    @classmethod
    def learn(cls, evaluator: Evaluator, earlier: "SimulatorSurrogate | None") -> "SimulatorSurrogate | None":
        """None while too few runs have worked to fit anything."""
        model, ledger, usable = evaluator.model, evaluator.ledger, usable_runs(evaluator)
        if len(np.unique(ledger.x[usable], axis=0)) < model.space.size + 3:
            return None
        training = Training.gather(evaluator, informative_runs(evaluator))
        kind: Any = OutputSurrogate if model.targets.has_data else LikelihoodSurrogate
        surrogate = kind(model, training, earlier.surrogate if earlier else None)
        # Rows of a vectorised block that raised were run again, and say nothing themselves.
        known = ~np.isnan(ledger.log_likelihood)
        nearest = surrogate.remoteness <= np.quantile(surrogate.remoteness, 1 / 3)
        points, focus = (inputs_of(model.space, x, logs=False) for x in (ledger.x[known], training.x[nearest]))
        return cls(model, surrogate, fit_boundary(points, usable[known], focus if len(focus) > 2 else points))

    def side(self, x: Array) -> Array:
        """Above 0 where the simulator is thought to work. Between -1 and 1, no run has settled that."""
        if self.boundary is None:
            return np.full(len(x), np.inf)
        return self.boundary.side(inputs_of(self.model.space, x, logs=False))

    def log_likelihood(self, x: Array) -> Array:
        """The best guess of what a run would give."""
        return self.model.targets.log_likelihood(self.surrogate.outputs(x), self.model.space.columns(x))
