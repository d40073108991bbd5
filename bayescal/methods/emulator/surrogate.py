"""The emulator: a regression of what the simulator gives, and a classifier of where it fails.

`SimulatorSurrogate` holds the two. The regression is an `OutputSurrogate` if the problem has targets, and a
`LikelihoodSurrogate` if it has only a log-likelihood. The classifier is a `Boundary`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from bayescal.fit import Task
from bayescal.methods.emulator.boundary import Boundary, fit_boundary
from bayescal.methods.emulator.training import (
    Training,
    inputs_of,
    most_useful,
    tried_sets,
)
from bayescal.numerics.arrays import Array, Columns
from bayescal.problem.model import Model
from bayescal.surrogates.gaussian_process import ComponentProcesses, GaussianProcess
from bayescal.surrogates.scales import OutputScale
from bayescal.targets.collection import TargetSet, counted

LogLikelihood = Callable[[Array], Array]

# Values further below the best are cut off here, so that their squares stay finite.
_LARGEST_DROP = 1e30
# A set that was predicted to fit counts as nearer by at most this factor, or a wild run would distort the fit.
_MOST_DISCOUNT = 10
# The most that the emulator's variance may flatten a log-likelihood, so that its peak still guides the next wave.
_MOST_TEMPERING = 1e3

# The optimistic likelihood multiplies variances by this, to allow errors of two sds.
_OPTIMISM = 4.0
# Outside an Interval target, the softened likelihood falls like a normal with this sd, as a share of the width.
_INTERVAL_SD = 0.2


@dataclass(frozen=True)
class SimulatorSurrogate:
    """The whole emulator. `boundary` is None unless failed runs form a region."""

    model: Model
    surrogate: "Surrogate"
    boundary: Boundary | None

    @classmethod
    def learn(cls, task: Task, earlier: "SimulatorSurrogate | None") -> "SimulatorSurrogate | None":
        """None while too few runs have worked to fit anything."""
        model, training = task.evaluator.model, Training.gather(task)
        if len(training.x) < model.space.size + 3:
            return None
        kind: Any = OutputSurrogate if model.targets.has_data else LikelihoodSurrogate
        surrogate = kind(model, training, earlier.surrogate if earlier else None)
        nearest = surrogate.remoteness <= np.quantile(surrogate.remoteness, 1 / 3)
        tried, works = tried_sets(task)
        points, focus = (inputs_of(model.space, x, logs=False) for x in (tried, training.x[nearest]))
        return cls(model, surrogate, fit_boundary(points, works, focus if len(focus) > 2 else points))

    def side(self, x: Array) -> Array:
        """As `Boundary.side`, for sets on the user's scale. It is inf where there is no boundary."""
        if self.boundary is None:
            return np.full(len(x), np.inf)
        return self.boundary.side(inputs_of(self.model.space, x, logs=False))

    def log_likelihood(self, x: Array) -> Array:
        """The log-likelihood of the predicted outputs, with no allowance for their uncertainty."""
        return self.model.targets.log_likelihood(self.surrogate.outputs(x), self.model.space.columns(x))


class Surrogate(Protocol):
    """A regression of the simulator. `x` and `around` have a row for each set; `around` lies in the posterior."""

    training: Training
    # For each of the training sets: how far it lies outside the posterior's region, or 0 within it.
    remoteness: Array

    def outputs(self, x: Array) -> Columns:
        """The best guess of each target's output."""

    def varied_outputs(self, x: Array, count: int, rng: np.random.Generator) -> list[Columns]:
        """Plausible outputs under the predictive distribution, in pairs on either side of the mean."""

    def widened(self, around: Array) -> LogLikelihood:
        """The log-likelihood, flattened by the predictive variance that is typical of `around`."""

    def optimistic(self, around: Array | None) -> LogLikelihood:
        """The log-likelihood if the emulator's errors all favour a set. It is low only where the set is ruled out.

        With `around`, variances far above those there are capped, so that sampling stays near the posterior.
        """

    def predictive_sd(self, x: Array) -> Array:
        """The emulator's sd: in the targets' standard errors, or in units of a bare log-likelihood."""

    def left_out(self) -> tuple[Array, Columns]:
        """Indices of training sets, and the outputs of each as predicted from all the others."""

    def influences(self, draws: Array, loads: Array) -> Array:
        """(load, training set): how far each set's error moves the sum over `draws` of loads × log-likelihood."""


def near_radius(parameters: int) -> float:
    """The posterior lies within this many sds of its peak."""
    return float(np.sqrt(parameters) + 3)


class OutputSurrogate:
    """Gaussian processes of the principal components of the outputs' misfits (Higdon et al. 2008).

    `earlier` is the fit of the wave before, whose hyperparameters start the search.
    """

    def __init__(self, model: Model, training: Training, earlier: "OutputSurrogate | None") -> None:
        self.training, self._space, self._targets = training, model.space, model.targets
        means = {name: training.means(training.outputs[name]) for name in model.targets}
        scores, best = self._scores(means)
        best_params = model.space.columns(training.x[[best]])
        best_run, noise = int(np.argmax(training.set_of_run == scores.argmax())), partial(training.noise, scores=scores)
        self.scales = {
            name: OutputScale(target, training.outputs[name], best_run, best_params, noise)
            for name, target in model.targets.items()
        }
        by_run = np.hstack([scale.misfits(training.outputs[name]) for name, scale in self.scales.items()])
        misfits = training.means(by_run)

        # A set that was wrongly predicted to fit also counts as near, so that the new fit corrects the mistake.
        distance = np.minimum(np.linalg.norm(misfits - misfits[best], axis=1), _drop_as_distance(scores, scores[best]))
        reach = near_radius(model.space.size) + 2 * np.linalg.norm(training.noise(by_run, scores))
        if earlier is not None:
            expected = self._score_at(earlier.outputs(training.x), training.x, best)
            distance = np.minimum(
                distance, np.maximum(_drop_as_distance(expected, scores[best]), distance / _MOST_DISCOUNT)
            )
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
        # The rows that were fitted, their residuals, and their leave-one-out errors, by component.
        self.errors = (
            kept,
            misfits[kept] @ axes - self.residuals_to_targets(training.x[kept]),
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

    def optimistic(self, around: Array | None) -> LogLikelihood:
        most = np.inf if around is None else np.maximum(_OPTIMISM * self._typical_variance(around), 1.0)

        def log_likelihood(x: Array) -> Array:
            mean, variance = self._predict(x)
            return self._best_case(x, mean, _OPTIMISM * np.minimum(variance, most), soft=True)

        return log_likelihood

    def expected(self, x: Array) -> Array:
        """The log of the likelihood's mean over the emulator's errors at each set, however large they are."""
        return self._integrated(x, *self._predict(x))

    def predictive_sd(self, x: Array) -> Array:
        return np.sqrt(self._predict(x)[1].sum(axis=1))

    def left_out(self) -> tuple[Array, Columns]:
        return self._kept, self._from_misfits(self._processes.left_out)

    def influences(self, draws: Array, loads: Array) -> Array:
        # Within an interval, a misfit has a variance of a third.
        precisions = [
            np.full(scale.size, 3 if self._targets[name]._family == "interval" else 1)
            for name, scale in self.scales.items()
        ]
        slopes = -self._processes.restore(self._mean(draws)) * np.concatenate(precisions) @ self._processes.axes.T
        return self._processes.influences(inputs_of(self._space, draws), loads, slopes)

    def residuals_to_targets(self, x: Array) -> Array:
        """Each component's distance from the targets, in standard errors."""
        return self._mean(x) - self._ideal

    def shifted(self, x: Array, shifts: Array) -> Array:
        """The log-likelihood if the components were greater by `shifts`."""
        return _soft_log_likelihood(self._targets, self._outputs(self._mean(x) + shifts), self._space.columns(x))

    def _typical_variance(self, around: Array) -> Array:
        """Each component's mean variance over `around`, capped so that a few outlying sets cannot set it."""
        variances = self._predict(around)[1]
        return np.minimum(variances.mean(axis=0), 3 * np.median(variances, axis=0))

    def _integrated(self, x: Array, mean: Array, variance: Array) -> Array:
        """Laplace's integral over the emulator's errors. For normal targets, the two variances add."""
        return self._best_case(x, mean, variance, soft=False) - 0.5 * np.log1p(variance).sum(axis=-1)

    def _best_case(self, x: Array, mean: Array, variance: Array, soft: bool) -> Array:
        """The maximum over the emulator's error e of log-likelihood(mean + e) - e² / (2 variance).

        The maximising e is that for normal targets. `soft` softens the edges of Interval targets.
        """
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
        """How well each training set fits, and the position of the best."""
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
    """The log-likelihood with normal tails outside Interval targets, so that a near miss beats a far one."""
    total = 0.0
    for name, target in targets.items():
        if target._family == "interval":
            cells = np.where(counted(target), -0.5 * (target._miss(outputs[name]) / _INTERVAL_SD) ** 2, 0)
        else:
            cells = targets.cells(name, outputs, params)
        total += cells.reshape(len(cells), -1).sum(axis=1)
    return np.asarray(total)


def _drop_as_distance(scores: Array, best: float) -> Array:
    """The distance, in sds of a normal, at which the log density is this far below `best`."""
    return np.sqrt(2 * np.maximum(best - scores, 0))


class LikelihoodSurrogate:
    """One Gaussian process of the log-likelihood, with a quadratic trend that is exact for a normal one."""

    def __init__(self, model: Model, training: Training, earlier: "LikelihoodSurrogate | None") -> None:
        self.training, self._space = training, model.space
        (self._name,) = model.targets
        by_run = training.outputs[self._name]
        values = training.means(by_run)
        self._top = values.max()
        drops = np.minimum(self._top - values, _LARGEST_DROP)
        near = near_radius(model.space.size) ** 2 / 2 + 4 * training.noise(by_run, values)
        # A set that was wrongly predicted to fit also counts as near, so that the new fit corrects the mistake.
        distance = drops
        if earlier is not None:
            distance = np.clip(self._top - earlier._predict(training.x)[0], drops / _MOST_DISCOUNT, drops)
        self.remoteness = np.maximum(distance - near, 0)
        kept = self._kept = most_useful(self.remoteness)
        self._process: GaussianProcess = GaussianProcess(
            self._inputs(training.x[kept]),
            -drops[kept, None],
            training.repeats[kept],
            self.remoteness[kept],
            quadratic_trend=True,
            start=earlier._process.hyperparameters if earlier else None,
        )

    def outputs(self, x: Array) -> Columns:
        return {self._name: self._top + self._process(self._inputs(x))[:, 0]}

    def varied_outputs(self, x: Array, count: int, rng: np.random.Generator) -> list[Columns]:
        mean, sd = self._predict(x)
        return [{self._name: mean + sd}, {self._name: mean - sd}]

    def widened(self, around: Array) -> LogLikelihood:
        """The likelihood is tempered by the emulator's variance in the posterior."""
        variance = (
            np.median(self.predictive_sd(around[np.argsort(-self.outputs(around)[self._name])[: len(around) // 2 + 1]]))
            ** 2
        )
        return lambda x: self._top + (self._expected(x) - self._top) / (1 + min(variance, _MOST_TEMPERING))

    def optimistic(self, around: Array | None) -> LogLikelihood:
        def log_likelihood(x: Array) -> Array:
            mean, sd = self._predict(x)
            return np.minimum(mean + 2 * sd, np.maximum(mean - 2 * sd, self._top))

        return log_likelihood

    def _expected(self, x: Array) -> Array:
        """The mean of a lognormal likelihood would be ruled by wherever least is known, so the gain is capped."""
        mean, sd = self._predict(x)
        return np.minimum(mean, np.maximum(mean - 3 * sd, self._top)) + np.minimum(sd**2 / 2, 0.5)

    def predictive_sd(self, x: Array) -> Array:
        return self._predict(x)[1]

    def left_out(self) -> tuple[Array, Columns]:
        values = self.training.means(self.training.outputs[self._name])[self._kept]
        return self._kept, {self._name: values - self._process.left_out_errors[:, 0]}

    def influences(self, draws: Array, loads: Array) -> Array:
        return self._process.influence(self._inputs(draws), loads) * self._process.left_out_errors[:, 0]

    def _predict(self, x: Array) -> tuple[Array, Array]:
        mean, variance = self._process.predict(self._inputs(x))
        return self._top + mean[:, 0], np.sqrt(variance[:, 0])

    def _inputs(self, x: Array) -> Array:
        return inputs_of(self._space, x, logs=False)
