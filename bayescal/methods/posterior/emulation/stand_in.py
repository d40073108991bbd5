"""All that has been learnt of the simulator after some wave: what it gives, and where it fails."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescal.arrays import Array
from bayescal.evaluation.evaluator import Evaluator
from bayescal.methods.posterior.emulation.likelihood_surrogate import LikelihoodSurrogate
from bayescal.methods.posterior.emulation.output_surrogate import OutputSurrogate
from bayescal.methods.posterior.emulation.surrogate import Surrogate
from bayescal.methods.posterior.emulation.training import Training, informative_runs, inputs_of, usable_runs
from bayescal.model import Model
from bayescal.numerics.boundary import Boundary, fit_boundary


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
