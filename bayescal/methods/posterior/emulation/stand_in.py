"""All that has been learnt of the simulator after some wave: what it gives, and where it fails."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescal.arrays import Array
from bayescal.evaluation.evaluator import Evaluator
from bayescal.methods.posterior.density import SurrogateDensity
from bayescal.methods.posterior.emulation.likelihood_surrogate import LikelihoodSurrogate
from bayescal.methods.posterior.emulation.output_surrogate import OutputSurrogate
from bayescal.methods.posterior.emulation.surrogate import Surrogate
from bayescal.methods.posterior.emulation.training import Training, inputs_of, usable_runs
from bayescal.model import Model
from bayescal.numerics.boundary import Boundary, fit_boundary
from bayescal.numerics.importance.density import Points
from bayescal.numerics.importance.sampler import Sample, sample
from bayescal.numerics.weights import resample
from bayescal.space import ParameterSpace

# New runs spread over the likelihood to this power, so that the posterior's tails lie among them.
_TEMPERATURE = 0.3
_PLAUSIBLE_ESS = 300


@dataclass(frozen=True)
class StandIn:
    model: Model
    surrogate: Surrogate
    boundary: Boundary | None

    @classmethod
    def learn(cls, evaluator: Evaluator, earlier: "StandIn | None") -> "StandIn | None":
        """None while too few runs have worked to fit anything."""
        model, ledger, usable = evaluator.model, evaluator.ledger, usable_runs(evaluator)
        if len(np.unique(ledger.x[usable], axis=0)) < model.space.size + 3:
            return None
        training = Training.gather(evaluator, np.flatnonzero(usable))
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

    def posterior(self, ess: float, rng: np.random.Generator) -> Sample:
        return self._sample(lambda x: np.where(self.side(x) > 0, self.surrogate.widened(x), -np.inf), ess, rng)

    def plausible(self, rng: np.random.Generator) -> Sample:
        """The posterior, spread out to all that the emulator cannot rule out."""

        def log_likelihood(x: Array) -> Array:
            return np.where(self.side(x) > -1, _TEMPERATURE * self.surrogate.hopeful(x), -np.inf)

        return self._sample(log_likelihood, _PLAUSIBLE_ESS, rng)

    def _sample(self, log_likelihood: Callable[[Array], Array], ess: float, rng: np.random.Generator) -> Sample:
        return sample(_Emulated(self, log_likelihood, int(4 * ess + 1000 + 600 * self.model.space.size)), ess, rng)


def draws_of(weighted: Sample, size: int, space: ParameterSpace, rng: np.random.Generator) -> Array:
    """Equally weighted sets on the user's scale; from the prior, if the sample found no likelihood."""
    if not weighted.ess:
        return space.sample_prior(size, rng)
    return space.from_scores(weighted.points.scores[resample(weighted.log_weights, size, rng)])


class _Emulated(SurrogateDensity):
    """It also tells how near a set comes to an Interval, which steers the search for one."""

    def __init__(self, stand_in: StandIn, log_likelihood: Callable[[Array], Array], budget: int) -> None:
        super().__init__(stand_in.model.space, log_likelihood, budget)
        self._stand_in = stand_in

    def evaluate(self, scores: Array) -> Points:
        points, stand_in = super().evaluate(scores), self._stand_in
        missed = np.flatnonzero(points.log_likelihood == -np.inf)
        if len(missed) and stand_in.model.targets.has_data:
            x = self.space.from_scores(points.scores[missed])
            distances = stand_in.model.targets.miss(stand_in.surrogate.outputs(x))
            points.miss[missed] = np.where((distances > 0) & (stand_in.side(x) > 0), distances, np.inf)
        return points
