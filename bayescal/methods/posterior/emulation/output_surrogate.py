"""An emulator of the simulator's outputs, which are far smoother than their likelihood."""

import numpy as np

from bayescal.arrays import Array, Columns
from bayescal.methods.posterior.emulation.scales import Scale
from bayescal.methods.posterior.emulation.surrogate import LogLikelihood, near_radius
from bayescal.methods.posterior.emulation.training import Training, inputs_of, most_useful
from bayescal.model import Model
from bayescal.numerics.component_processes import ComponentProcesses
from bayescal.targets.collection import TargetSet, counted

# A hopeful view doubles every sd.
_HOPE = 4.0
# An Interval's wall becomes a slope with this sd, as a share of its width.
_WALL = 0.2


class OutputSurrogate:
    """A Surrogate. `earlier` is that of the wave before, whose kernels are the first guess."""

    def __init__(self, model: Model, training: Training, earlier: "OutputSurrogate | None") -> None:
        self.training, self._space, self._targets = training, model.space, model.targets
        means = {name: training.means(training.outputs[name]) for name in model.targets}
        scores, best = self._scores(means)
        best_params = model.space.columns(training.x[[best]])
        self.scales = {
            name: Scale(name, target, training, scores, best_params) for name, target in model.targets.items()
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
        return soft_log_likelihood(self._targets, self._outputs(self._mean(x) + shifts), self._space.columns(x))

    def _typical_variance(self, around: Array) -> Array:
        variances = self._predict(around)[1]
        return np.minimum(variances.mean(axis=0), 3 * np.median(variances, axis=0))

    def _integrated(self, x: Array, mean: Array, variance: Array) -> Array:
        """Laplace's integral over the emulator's errors. For normal targets, the two variances add."""
        return self._best_case(x, mean, variance, soft=False) - 0.5 * np.log1p(variance).sum(axis=-1)

    def _best_case(self, x: Array, mean: Array, variance: Array, soft: bool) -> Array:
        """The log-likelihood when the outputs move toward the data, less the cost of that move."""
        params, pull = self._space.columns(x), (self._ideal - mean) / (1 + variance)
        score = soft_log_likelihood if soft else TargetSet.log_likelihood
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
        best = int(soft_log_likelihood(self._targets, means, self._space.columns(self.training.x)).argmax())
        scores = self._score_at(means, self.training.x, best)
        return scores, int(scores.argmax())

    def _score_at(self, outputs: Columns, x: Array, best: int) -> Array:
        """How well outputs fit, with any calibrated sd or dispersion held at the best set's."""
        params, held = self._space.columns(x), self._space.params(self.training.x[best])
        for target in self._targets.values():
            params.update({name: np.full(len(x), held[name]) for name in target._named.values()})
        return np.maximum(soft_log_likelihood(self._targets, outputs, params), -1e300)


def soft_log_likelihood(targets: TargetSet, outputs: Columns, params: Columns) -> Array:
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
