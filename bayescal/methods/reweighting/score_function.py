"""The score-function method."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayescal.checks import one_of
from bayescal.errors import Notice
from bayescal.fit import Fit, Task
from bayescal.methods.base import budget_notice
from bayescal.methods.optimizers.base import Optimiser, check_by_parameter
from bayescal.methods.reweighting.engine import LifePool, merged
from bayescal.methods.reweighting.estimation import (
    COLLAPSED,
    HOLDS,
    MonteCarloError,
    best_of_prior,
    closed,
    expansion_at,
    first_sample,
    next_reference,
    rough_errors,
    smooth_surface,
)
from bayescal.methods.reweighting.source import LifeSource, stand_in
from bayescal.numerics.arrays import Array
from bayescal.numerics.descent import minimise_all
from bayescal.numerics.differences import Function, differences
from bayescal.numerics.region import Region, made_positive

_ITERATIONS = 100
_SHORTEST_REACH = 1e-10

_TOLERANCE = 1e-5
_WORTH_A_PILOT = 300_000

# The share of lives that must stay effective at an optimum for it to need no nearer reference.
_NEAR = 0.8
# The Monte Carlo error, in standard errors, above which n is raised.
_PRECISE = 0.25
_MOST_LOST = 4


def _newton_descent(
    function: Function, region: Region, point: Array, value: float, unit: float, tolerance: float
) -> bool:
    """Descend until a step promises less than `tolerance`, and say whether one did. `function` sees every point.

    A plain Newton step climbs where the Hessian is not positive and overshoots where it is nearly singular. So
    curvatures are made positive, and a step goes only as far as the quadratic has lately proved right.
    """
    reach, curvatures, fixed = 1.0, None, np.zeros((1, len(point)), dtype=bool)
    for _ in range(_ITERATIONS):
        found = differences(function, point, unit, region, curvatures)
        if found is None:
            return False
        gradient, hessian = found.derivatives_at(point)
        hessian = made_positive(hessian, 1e-8 * unit)
        curvatures = np.diag(hessian)
        while True:
            (end,) = region.best_ends(point[None], gradient[None], hessian[None], fixed, np.array([reach]))
            step = end - point
            promised, length = -gradient @ step - step @ hessian @ step / 2, np.abs(step).max()
            reached = function(end[None])[0]
            if promised < max(tolerance, 1e-14 * abs(value)):
                return bool(length < 0.99 * reach or reach == 1)
            if value - reached > 0.1 * promised:
                break
            # The differences' own error leaves a promise this small unkept.
            if promised < 100 * tolerance and length < 0.99 * reach:
                return True
            if (reach := length / 4) < _SHORTEST_REACH:
                return False
        if value - reached > 0.75 * promised:
            reach = max(reach, 2 * length)
        point, value = end, reached
    return False


class _Strayed(Exception):
    """The best point so far lies where the weights begin to fail."""


class SampleOptimum(NamedTuple):
    """A search on one sample of lives."""

    reference: Array
    u: Array
    x: Array
    value: float
    share: float
    found: bool
    error: MonteCarloError | None
    hessian: Array | None


def search(
    source: LifeSource, objective: str, solver: str, pool: LifePool, reference: Array, x: Array, holds: float = HOLDS
) -> SampleOptimum:
    if pool.size >= _WORTH_A_PILOT and len(pool.blocks) > 1:
        rough = search(source, objective, solver, pool.pilot(), reference, x, holds)
        if np.isfinite(rough.value) and rough.share < holds:
            return rough
        x = rough.x
    with stand_in(source, pool) as reweighted:
        surface = smooth_surface(reweighted, objective)
        best = surface.run(surface.coordinates.from_user(x[None]))
        unit, found = surface.objective.unit, False

        def trusted(u: Array) -> Array:
            nonlocal best
            points = surface.run(u)
            shares = reweighted.support(points.runs) / pool.size
            values = np.where(shares >= holds * COLLAPSED / HOLDS, points.values, np.inf)
            if len(u) and values[lowest := values.argmin()] < best.values[0]:
                best = points[[lowest]]
                if shares[lowest] < holds:
                    raise _Strayed
            return values

        with suppress(_Strayed):
            near = differences(trusted, best.u[0], unit, surface.region) if np.isfinite(best.values[0]) else None
            if solver == "newton" and near is not None:
                found = _newton_descent(trusted, surface.region, best.u[0], best.values[0], unit, _TOLERANCE * unit)
            if not found and np.isfinite(best.values[0]):
                bowl = np.eye(len(x)) if near is None else near.derivatives_at(best.u[0])[1]
                arguments = (best.u, best.values, made_positive(bowl, 1e-3 * unit), unit, _TOLERANCE * unit)
                found = bool(minimise_all(lambda _, u: trusted(u), surface.region, *arguments).converged[0])
        u, share = best.u[0], float(reweighted.support(best.runs)[0] / pool.size)
        found = found and share >= holds
        stage = SampleOptimum(reference, u, best.x[0], float(best.values[0]), share, found, None, None)
        # Merged lives keep no replicates to measure an error by.
        if not found or len(pool.blocks) < 2 or (local := expansion_at(source, pool, surface, u)) is None:
            return stage
        sds = local.monte_carlo_error()
        error = MonteCarloError(
            sds * surface.coordinates.slopes(u), float((sds / rough_errors(surface, local.hessian)).max())
        )
        return stage._replace(error=error, hessian=local.hessian / unit)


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
    def _needs_more(source: LifeSource, stages: list[SampleOptimum]) -> bool:
        """It raises n if the Monte Carlo error calls for that."""
        last = stages[-1]
        if not last.found:
            return len(stages) < 3 or any(stage.share < _NEAR for stage in stages[-3:])
        if last.share < _NEAR and not (len(stages) > 1 and stages[-2].found):
            return True
        excess = 0.0 if last.error is None else last.error.share / _PRECISE
        return excess > 1 and source.raise_n(min(excess**2 + 1, 10))

    def _widened(
        self, source: LifeSource, pool: LifePool, last: SampleOptimum, hessian: Array
    ) -> tuple[LifePool, SampleOptimum]:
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
