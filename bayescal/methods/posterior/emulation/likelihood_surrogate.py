"""An emulator of the log-likelihood itself, for a problem that has no outputs."""

import numpy as np

from bayescal.arrays import Array, Columns
from bayescal.methods.posterior.emulation.surrogate import LogLikelihood, near_radius
from bayescal.methods.posterior.emulation.training import Training, inputs_of, most_useful
from bayescal.model import Model
from bayescal.numerics.gaussian_process import GaussianProcess

# Values further below the best are cut off here, so that their squares stay finite.
_DEEPEST = 1e30
_MOST_TEMPERING = 1e3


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
