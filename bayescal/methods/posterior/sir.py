"""Sampling importance resampling."""

from dataclasses import dataclass

import numpy as np

from bayescal.fit import Fit, Task, in_chains
from bayescal.methods.base import Method
from bayescal.numerics.designs import sobol


@dataclass(frozen=True, kw_only=True)
class SIR(Method):
    """Sampling importance resampling from the prior."""

    name = "sir"
    kind = "posterior"

    def _run_cap(self, parameters: int, ess: int) -> int:
        return 20 * ess

    def _fit(self, task: Task) -> Fit:
        batch = task.evaluator.run(task.space.from_unit(sobol(task.evaluator.remaining, task.space.size, task.rng)))
        weights = np.exp(batch.log_likelihood - batch.log_likelihood.max())
        weights /= weights.sum()
        picks = np.sort(task.rng.choice(len(batch), task.draws, p=weights))
        ess, best = 1 / (weights**2).sum(), weights.argmax()
        return Fit(
            draws=in_chains(batch.x[picks]),
            draws_are="posterior",
            point=batch.x[best],
            converged=bool(ess >= task.ess),
            ess=ess,
            runs=in_chains(batch.runs[picks]),
            point_outputs=task.evaluator.outputs(batch.runs[[best]]),
        )
