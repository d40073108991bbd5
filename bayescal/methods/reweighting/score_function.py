"""The method 'score-function': minimise the objective on one sample of lives, and simulate again at its optimum.

A search stops early where the weights degenerate, and the next sample is simulated there. The stages end once the
optimum lies near its reference and its Monte Carlo error is small.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayescal.checks import one_of
from bayescal.errors import Notice
from bayescal.fit import Fit, Task
from bayescal.methods.base import budget_notice
from bayescal.methods.optimizers.base import Optimiser
from bayescal.methods.reweighting.engine import LifePool, merged
from bayescal.methods.reweighting.estimation import (
    DEGENERATE_SHARE,
    GROWTH_AFTER_FAILURE,
    RELIABLE_SHARE,
    MonteCarloError,
    best_of_prior,
    expansion_at,
    final_fit,
    first_sample,
    next_reference,
    reweighted_objective,
    rough_errors,
)
from bayescal.methods.reweighting.source import LifeSource, reweighted_model
from bayescal.methods.uncertainty.estimate import LEAST_CURVATURE
from bayescal.numerics.arrays import Array
from bayescal.numerics.descent import minimise_all
from bayescal.numerics.differences import Function, differences
from bayescal.numerics.region import Region, made_positive

# Newton's method needs far fewer steps on a smooth objective, so this only stops one that is not.
_ITERATIONS = 100
# A smaller trust region is lost in rounding error.
_SMALLEST_RADIUS = 1e-10
# The customary ratios of actual to predicted gain at which a step is accepted, and the trust region grows.
_ACCEPT, _EXPAND = 0.1, 0.75
# A gain below this many tolerances is within the error of the finite differences.
_WITHIN_ERROR = 100
# The lives grow by at most this factor at once, since the error that calls for them is itself rough.
_MOST_GROWTH = 10

# A search ends at this predicted gain in log-likelihood, which is a move of under 0.01 standard errors.
_TOLERANCE = 1e-5
# From this many lives, a first search on one replicate saves more time than it costs.
_WORTH_A_PILOT = 300_000

# The share of lives that must stay effective at an optimum for it to need no nearer reference.
_NEAR = 0.8
# The Monte Carlo error, in standard errors, above which n is raised.
_PRECISE = 0.25
# Samples in a row with no finite objective: enough to try a new start and two larger values of n.
_MOST_FAILED_SAMPLES = 4


class SampleOptimum(NamedTuple):
    """Where a search on one sample ended, the `share` of lives effective there, and whether it `found` an optimum."""

    reference: Array
    u: Array
    x: Array
    value: float
    share: float
    found: bool
    error: MonteCarloError | None
    hessian: Array | None


@dataclass(frozen=True, kw_only=True)
class ScoreFunction(Optimiser):
    """The optimum of a Microsimulation from a few samples of lives, reweighted by likelihood ratios.

    Reweighting one sample gives a smooth objective, which it minimises (Rubinstein and Shapiro 1993). Where fewer
    than a quarter of the lives stay effective, it simulates a new sample and goes on.

    Args:
        objective: What to optimise, such as "likelihood", "posterior" or "chi2".
        common_random_numbers: Accepted as by every optimiser, but without effect here.
        uncertainty: Where the draws come from: "hessian" for a normal approximation, "bootstrap" for refits to
            replicated data, or "none".
        start: Where the first lives are simulated, as a dict by parameter. The default is the priors' medians.
        solver: "quasi-newton", or "newton" with the likelihood-ratio Hessian and a trust region.

    Example:
        >>> model = bc.Microsimulation(
        ...     lambda p: {"death": bc.laws.Bernoulli(p["risk"])}, lambda draw: {"dead": draw("death")}
        ... )
        >>> problem = bc.Problem(model, {"risk": (0.1, 0.6)}, {"dead": bc.targets.Binomial(60, n=200)}, n=4096)
        >>> result = bc.calibrate(problem, bc.methods.ScoreFunction(), seed=1)
        >>> round(float(result["point_estimate"]["risk"]), 1)
        0.3
    """

    name = "score-function"
    handles_noise = True
    needs_microsimulation = True

    start: Mapping[str, float] | None = None
    solver: str = "quasi-newton"

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("solver", self.solver, ("quasi-newton", "newton"))

    def _run_cap(self, parameters: int, ess: int) -> int:
        return 50 + 5 * parameters

    def _fit(self, task: Task) -> Fit:
        source = LifeSource(task, self.name)
        self._objective_function(task)
        pool, reference, x = first_sample(source, self.objective, self.start)
        stages = [search(source, self.objective, self.solver, pool, reference, x)]
        failed = 0
        while task.evaluator.remaining and failed < _MOST_FAILED_SAMPLES and self._needs_more(source, stages):
            last = stages[-1]
            task.evaluator.progress.report(f"objective {last.value:.6g}")
            reference, x = next_reference(source, last.reference, last.x, last.share), last.x
            if failed == 1 and not last.found and (elsewhere := best_of_prior(source, self.objective)) is not None:
                reference = x = elsewhere
            fresh = source.sample(reference[None])
            if fresh is not None and np.isfinite(
                (stage := search(source, self.objective, self.solver, fresh, reference, x)).value
            ):
                pool, stages, failed = fresh, [*stages, stage], 0
            elif (failed := failed + 1) > 1:
                # The new lives lack an event that was observed.
                source.raise_n(GROWTH_AFTER_FAILURE)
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
        return final_fit(source, pool, last.u, self.objective, self.uncertainty, last.error, faults, history)

    @staticmethod
    def _needs_more(source: LifeSource, stages: list[SampleOptimum]) -> bool:
        """Whether another sample is needed. If the Monte Carlo error is the reason, this also raises n."""
        last = stages[-1]
        if not last.found:
            return len(stages) < 3 or any(stage.share < _NEAR for stage in stages[-3:])
        if last.share < _NEAR and not (len(stages) > 1 and stages[-2].found):
            return True
        excess = 0.0 if last.error is None else last.error.share / _PRECISE
        return excess > 1 and source.raise_n(min(excess**2 + 1, _MOST_GROWTH))

    def _widened(
        self, source: LifeSource, pool: LifePool, last: SampleOptimum, hessian: Array
    ) -> tuple[LifePool, SampleOptimum]:
        """Lives for a bootstrap: they reach as far as its refits will, and are merged to make those cheap."""
        loss, size = self._objective_function(source.task), len(last.u)
        root = np.linalg.cholesky(np.linalg.inv(hessian + np.eye(size) / 4))
        u = last.u + source.task.rng.standard_normal((16 + 4 * size, size)) @ root.T
        x = loss.coordinates.to_user(np.clip(u, loss.low, loss.high))
        x, probes = source.usable(np.concatenate([last.x[None], x[source.space.allowed(x)]]))
        if (wide := source.sample(x)) is not None:
            pool = pool.joined(wide)
        pool = merged(pool, probes[0], probes, size)
        again = search(source, self.objective, self.solver, pool, last.reference, last.x, RELIABLE_SHARE / 4)
        return pool, again._replace(error=last.error)


def search(
    source: LifeSource,
    objective: str,
    solver: str,
    pool: LifePool,
    reference: Array,
    x: Array,
    least_share: float = RELIABLE_SHARE,
) -> SampleOptimum:
    """Minimise the objective on `pool` from `x`. It stops early if under `least_share` of the lives stay effective."""
    if pool.size >= _WORTH_A_PILOT and len(pool.blocks) > 1:
        rough = search(source, objective, solver, pool.pilot(), reference, x, least_share)
        if np.isfinite(rough.value) and rough.share < least_share:
            return rough
        x = rough.x
    with reweighted_model(source, pool) as reweighted:
        loss = reweighted_objective(reweighted, objective)
        best = loss.run(loss.coordinates.from_user(x[None]))
        unit, found = loss.unit, False

        def trusted(u: Array) -> Array:
            nonlocal best
            points = loss.run(u)
            shares = reweighted.support(points.runs) / pool.size
            values = np.where(shares >= least_share * DEGENERATE_SHARE / RELIABLE_SHARE, points.values, np.inf)
            if len(u) and values[lowest := values.argmin()] < best.values[0]:
                best = points[[lowest]]
                if shares[lowest] < least_share:
                    raise _WeightsDegenerate
            return values

        with suppress(_WeightsDegenerate):
            near = differences(trusted, best.u[0], unit, loss.region) if np.isfinite(best.values[0]) else None
            if solver == "newton" and near is not None:
                found = _newton_descent(trusted, loss.region, best.u[0], best.values[0], unit, _TOLERANCE * unit)
            if not found and np.isfinite(best.values[0]):
                hessian = np.eye(len(x)) if near is None else near.derivatives_at(best.u[0])[1]
                arguments = (best.u, best.values, made_positive(hessian, 1e-3 * unit), unit, _TOLERANCE * unit)
                found = bool(minimise_all(lambda _, u: trusted(u), loss.region, *arguments).converged[0])
        u, share = best.u[0], float(reweighted.support(best.runs)[0] / pool.size)
        found = found and share >= least_share
        stage = SampleOptimum(reference, u, best.x[0], float(best.values[0]), share, found, None, None)
        # Merged lives keep no replicates to measure an error by.
        if not found or len(pool.blocks) < 2 or (local := expansion_at(source, pool, loss, u)) is None:
            return stage
        sds = local.monte_carlo_error()
        error = MonteCarloError(
            sds * loss.coordinates.slopes(u), float((sds / rough_errors(loss, local.hessian)).max())
        )
        return stage._replace(error=error, hessian=local.hessian / unit)


class _WeightsDegenerate(Exception):
    """Ends a search whose best point has too few effective lives."""


def _newton_descent(
    function: Function, region: Region, point: Array, value: float, unit: float, tolerance: float
) -> bool:
    """Newton's method with a trust region, and a Hessian made positive definite.

    Returns whether it converged, to a predicted gain below `tolerance`. The caller learns the best point through
    `function`.
    """
    radius, curvatures, fixed = 1.0, None, np.zeros((1, len(point)), dtype=bool)
    for _ in range(_ITERATIONS):
        found = differences(function, point, unit, region, curvatures)
        if found is None:
            return False
        gradient, hessian = found.derivatives_at(point)
        hessian = made_positive(hessian, LEAST_CURVATURE * unit)
        curvatures = np.diag(hessian)
        while True:
            (end,) = region.best_ends(point[None], gradient[None], hessian[None], fixed, np.array([radius]))
            step = end - point
            predicted, length = -gradient @ step - step @ hessian @ step / 2, np.abs(step).max()
            reached = function(end[None])[0]
            if predicted < max(tolerance, 1e-14 * abs(value)):
                return bool(length < 0.99 * radius or radius == 1)
            if value - reached > _ACCEPT * predicted:
                break
            if predicted < _WITHIN_ERROR * tolerance and length < 0.99 * radius:
                return True
            if (radius := length / 4) < _SMALLEST_RADIUS:
                return False
        if value - reached > _EXPAND * predicted:
            radius = max(radius, 2 * length)
        point, value = end, reached
    return False


def _unfinished_notice(task: Task) -> Notice:
    if not task.evaluator.remaining:
        return budget_notice(task, "before it had found an optimum within reach of its lives")
    text = (
        "The search on the reweighted lives ended without reaching an optimum. Give a start nearer to it, raise n, "
        "or look for jumps in the way that the laws and the summary depend on the parameters."
    )
    return Notice("not-converged", text)
