"""The score-function method."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayescal.arrays import Array
from bayescal.checks import one_of
from bayescal.errors import Notice
from bayescal.fit import Fit, Task
from bayescal.methods.base import budget_notice
from bayescal.methods.point.base import Optimiser, check_by_parameter
from bayescal.methods.reweighted.closing import closed
from bayescal.methods.reweighted.source import LifeSource
from bayescal.methods.reweighted.stage import Stage, search
from bayescal.methods.reweighted.travel import (
    HOLDS,
    best_of_prior,
    first_sample,
    next_reference,
)
from bayescal.microsimulation.engine import Pool
from bayescal.microsimulation.merging import merged

# The share of lives that must stay effective at an optimum for it to need no nearer reference.
_NEAR = 0.8
# The Monte Carlo error, in standard errors, above which n is raised.
_PRECISE = 0.25
_MOST_LOST = 4


@dataclass(frozen=True, kw_only=True)
class ScoreFunction(Optimiser):
    """The optimum of a Microsimulation from a few samples of lives, reweighted by likelihood ratios.

    It minimises the smooth objective that one sample gives (Rubinstein and Shapiro 1993), as far as the weights
    hold, and simulates again where they begin to fail.

    Args:
        start: The first reference, as a dict by parameter. The default is the priors' medians.
        solver: "quasi-newton", or "newton" with the likelihood-ratio Hessian and a trust region.
    """

    name = "score-function"
    handles_noise = True
    needs_microsimulation = True

    start: Mapping[str, float] | None = None
    solver: str = "quasi-newton"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_by_parameter("start", self.start)
        one_of("solver", self.solver, ("quasi-newton", "newton"))

    def _run_cap(self, parameters: int, ess: int) -> int:
        return 50 + 5 * parameters

    def _fit(self, task: Task) -> Fit:
        source = LifeSource(task, self.name)
        self._surface(task)
        pool, reference, x = first_sample(source, self.objective, self.start)
        stages = [search(source, self.objective, self.solver, pool, reference, x)]
        lost = 0
        while task.evaluator.remaining and lost < _MOST_LOST and self._needs_more(source, stages):
            last = stages[-1]
            task.evaluator.progress.report(f"objective {last.value:.6g}")
            reference, x = next_reference(source, last.reference, last.x, last.share), last.x
            if lost == 1 and not last.found and (elsewhere := best_of_prior(source, self.objective)) is not None:
                reference = x = elsewhere
            fresh = source.sample(reference[None])
            if fresh is not None and np.isfinite(
                (stage := search(source, self.objective, self.solver, fresh, reference, x)).value
            ):
                pool, stages, lost = fresh, [*stages, stage], 0
            elif (lost := lost + 1) > 1:
                # The new lives lack an event that was observed.
                source.raise_n(4)
        last = stages[-1]
        history = {
            "reference": (("stage", "parameter"), np.array([stage.reference for stage in stages])),
            "estimate": (("stage", "parameter"), np.array([stage.x for stage in stages])),
            "objective": (("stage",), np.array([stage.value for stage in stages])),
            "effective_share": (("stage",), np.array([stage.share for stage in stages])),
        }
        if self.uncertainty == "bootstrap" and last.found and last.hessian is not None:
            pool, last = self._widened(source, pool, last, last.hessian)
        faults = [] if last.found else [_unfinished_notice(task)]
        return closed(source, pool, last.u, self.objective, self.uncertainty, last.error, faults, history)

    @staticmethod
    def _needs_more(source: LifeSource, stages: list[Stage]) -> bool:
        """It raises n if the Monte Carlo error calls for that."""
        last = stages[-1]
        if not last.found:
            return len(stages) < 3 or any(stage.share < _NEAR for stage in stages[-3:])
        if last.share < _NEAR and not (len(stages) > 1 and stages[-2].found):
            return True
        excess = 0.0 if last.error is None else last.error.share / _PRECISE
        return excess > 1 and source.raise_n(min(excess**2 + 1, 10))

    def _widened(self, source: LifeSource, pool: Pool, last: Stage, hessian: Array) -> tuple[Pool, Stage]:
        """Lives for a bootstrap: they reach as far as its refits will, and are merged to make those cheap."""
        surface, size = self._surface(source.task), len(last.u)
        root = np.linalg.cholesky(np.linalg.inv(hessian + np.eye(size) / 4))
        u = last.u + source.task.rng.standard_normal((16 + 4 * size, size)) @ root.T
        x = surface.coordinates.to_user(np.clip(u, surface.low, surface.high))
        x, probes = source.usable(np.concatenate([last.x[None], x[source.space.allowed(x)]]))
        if (wide := source.sample(x)) is not None:
            pool = pool.joined(wide)
        pool = merged(pool, probes[0], probes, size)
        again = search(source, self.objective, self.solver, pool, last.reference, last.x, HOLDS / 4)
        return pool, again._replace(error=last.error)


def _unfinished_notice(task: Task) -> Notice:
    if not task.evaluator.remaining:
        return budget_notice(task, "before it had found an optimum within reach of its lives")
    text = (
        "The search on the reweighted lives ended without reaching an optimum. Give a start nearer to it, raise n, "
        "or look for jumps in the way that the laws and the summary depend on the parameters."
    )
    return Notice("not-converged", text)
