"""An optimiser's estimate, and a local quadratic of the objective about it.

`polish` takes a search's ends to full precision. `estimate_at` runs one afresh. `examine` also measures the
gradient and the Hessian: by central differences where the objective is smooth, and otherwise, as under noise or
with rounded outputs, by regression on an `AdaptiveDesign`.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from bayescal.evaluation.evaluator import BudgetSpent
from bayescal.methods.noise import Noise, measure
from bayescal.methods.optimizers.adaptive_design import AdaptiveDesign, is_lower, never, refine
from bayescal.methods.optimizers.objective import Evaluations, ObjectiveFunction, Trace
from bayescal.numerics.arrays import Array, Columns
from bayescal.numerics.descent import minimise_all
from bayescal.numerics.differences import differences, is_smooth
from bayescal.numerics.region import made_positive
from bayescal.numerics.simplex import End

# The most Hessians that the polish measures for one end. Two usually do.
_ROUNDS = 6
# In log-likelihood units: where its descents end, and the gain below which a round shows convergence.
_TOLERANCE, _SETTLED = 1e-7, 1e-4
# Where no Hessian can be measured, it assumes standard errors of a tenth of each prior's spread.
_ASSUMED_CURVATURE = 100
# In prior spreads: ends this near, with like values, are one optimum.
_NEAR = 0.02
# In log-likelihood units: the curvature that a flat direction is given, so that a Newton step exists.
LEAST_CURVATURE = 1e-8
# Values that differ by less than this many noise sds may differ by chance.
CHANCE_SDS = 4

# Under noise: the fresh runs at the estimate, which give its mean value to a quarter of the noise's sd, and the
# draws that are run to check the normal approximation.
_REPEATS, CHECKED_DRAWS = 16, 9
CLOSING_RUNS = _REPEATS + CHECKED_DRAWS
# In prior spreads: the radius of a first design, when no search has left one.
FIRST_RADIUS = 0.1
# The designs that are then pooled under noise, at least, since profiles and refits rest on the same runs; and the
# most that are run, half of which can take the estimate over many standard errors.
_FEWEST_DESIGNS, MOST_DESIGNS = 10, 40


@dataclass(frozen=True)
class LocalQuadratic:
    """The objective's gradient and Hessian at the coordinates `u`, and the runs that they come from."""

    u: Array
    gradient: Array
    hessian: Array
    design: Evaluations
    # False where noise, rounded outputs or a kink ruled out differences, and the quadratic was fitted instead.
    smooth: bool = True
    # For a fitted quadratic: its residual sd, and the largest relative error of a principal curvature.
    scatter: float = 0.0
    relative_error: float = 0.0

    @property
    def slack(self) -> float:
        """The difference in the objective that noise or roughness could account for."""
        return CHANCE_SDS * self.scatter

    @property
    def reach(self) -> Array:
        """How far the design extends along each axis."""
        return np.ptp(self.design.u, axis=0) / 2


@dataclass(frozen=True)
class Estimate:
    """An optimum, in coordinates and on the user's scale, with what has been measured there."""

    u: Array
    x: Array
    # Under noise, the mean of fresh runs. NaN if the budget left none.
    value: float = np.nan
    run: int | None = None
    outputs: Columns | None = None
    noise: Noise | None = None
    quadratic: LocalQuadratic | None = field(default=None, repr=False)
    # Whether the budget is why there is no quadratic.
    out_of_runs: bool = False

    @property
    def noise_sd(self) -> float:
        return 0.0 if self.noise is None else float(np.nan_to_num(self.noise.sd))


def polish(objective: ObjectiveFunction, ends: list[End]) -> list[End]:
    """Descend from each distinct end with its measured Hessian, and again until a new Hessian gains nothing.

    A search can stop short in a narrow valley. A Newton step sees how far the valley's floor still falls.
    """
    unit = objective.unit
    ends = [end._replace(converged=False) for end in ends]
    curvatures: dict[bytes, Array] = {}
    for _ in range(_ROUNDS):
        ends = without_repeats(ends, objective)
        going = [end for end in ends if not end.converged]
        if not going:
            break
        quadratics = [
            quadratic_by_differences(objective, end.point, curvatures.get(bytes(end.point)), check=False)
            for end in going
        ]
        hessians = [
            convex_hessian(objective, quadratic) if quadratic else _ASSUMED_CURVATURE * unit * np.eye(objective.size)
            for quadratic in quadratics
        ]
        points, values = np.array([end.point for end in going]), np.array([end.value for end in going])
        found = minimise_all(
            objective.shared, objective.region, points, values, np.array(hessians), unit, _TOLERANCE * unit
        )
        settled = values - found.values <= np.maximum(_SETTLED * unit, 1e-12 * np.abs(values))
        ends = [end for end in ends if end.converged]
        searches = [end.searches for end in going]
        ends += map(End, found.points, found.values.tolist(), settled.tolist(), hessians, searches)
        curvatures = dict(zip(map(bytes, found.points), map(np.diag, found.hessians), strict=True))
    return without_repeats(ends, objective)


def without_repeats(ends: list[End], objective: ObjectiveFunction) -> list[End]:
    """The ends from the lowest up, with one for each optimum."""
    unit = objective.unit
    kept: list[End] = []
    for end in sorted(ends, key=lambda end: end.value):
        for at, other in enumerate(kept):
            if np.abs(end.point - other.point).max() < _NEAR and end.value - other.value < unit:
                kept[at] = other._replace(searches=other.searches + end.searches)
                break
        else:
            kept.append(end)
    return kept


def estimate_at(objective: ObjectiveFunction, u: Array) -> Estimate:
    """The value and the outputs at `u`, from fresh runs under noise. It never raises BudgetSpent.

    A point on a bound is put exactly on it, if the simulator can run there.
    """
    u, evaluator = np.clip(u, objective.low, objective.high), objective.evaluator
    if objective.is_noisy():
        x = objective.coordinates.to_user(u)
        measured = measure(evaluator, x, objective.score, min(_REPEATS, max(objective.remaining - CHECKED_DRAWS, 4)))
        good = measured.runs[np.isfinite(measured.values)]
        outputs = {
            name: rows.mean(axis=0, keepdims=True) for name, rows in evaluator.outputs(good).items() if len(good)
        }
        on_edge = objective.coordinates.to_user(u, exact=True)
        x = on_edge if objective.space.allowed(on_edge[None])[0] else x
        return Estimate(u, x, measured.mean, None, outputs, measured)
    best = objective.best
    point = best if best is not None and np.array_equal(best.u[0], u) else objective.run(u[None])
    if len(point) and ((u <= objective.low) | (u >= objective.high)).any():
        exact = objective.run(u[None], exact=True)
        if len(exact) and exact.values[0] <= point.values[0] + 1e-6 * objective.unit:
            point = exact
    if not len(point) or point.runs[0] < 0:
        if best is None:
            return Estimate(u, objective.coordinates.to_user(u))
        point = best
    return Estimate(point.u[0], point.x[0], float(point.values[0]), int(point.runs[0]), evaluator.outputs(point.runs))


def examine(
    objective: ObjectiveFunction, u: Array, move: bool, design: AdaptiveDesign | None = None, increase: float = 0.0
) -> tuple[Estimate, AdaptiveDesign | None]:
    """The estimate at `u` with its local quadratic, and the design if that was fitted. It never raises BudgetSpent.

    Args:
        move: Whether to go on to a fitted quadratic's minimum, since noise or roughness can stall a search.
        design: One that has already been refined about `u`.
        increase: That of `refine`.
    """
    objective.evaluator.progress.report("measuring the curvature")
    searched = None
    if design is None and not objective.is_noisy():
        searched = estimate_at(objective, u)
        if not np.isfinite(searched.value):
            return searched, None
        try:
            if quadratic := quadratic_by_differences(objective, u := searched.u):
                return replace(searched, quadratic=quadratic), None
        except BudgetSpent:
            return replace(searched, out_of_runs=True), None
    if design is None:
        design, u = _refined_design(objective, u, move, increase)
    estimate = searched if searched is not None and u is searched.u else estimate_at(objective, u)
    if (model := design.model) is None:
        return replace(estimate, out_of_runs=objective.remaining < CLOSING_RUNS + 2 * design.cost), design
    gradient, hessian = model.derivatives(u)
    if searched is not None and move and estimate.value >= searched.value:
        # Without noise the lower value stands. It may lie at a kink, which a quadratic can only round off.
        estimate, u, gradient = searched, searched.u, np.zeros(objective.size)
    runs = design.pooled[np.isfinite(design.pooled.values)]
    quadratic = LocalQuadratic(u, gradient, hessian, runs, False, model.error_sd, model.relative_error)
    return replace(estimate, quadratic=quadratic), design


def _refined_design(
    objective: ObjectiveFunction, u: Array, move: bool, increase: float
) -> tuple[AdaptiveDesign, Array]:
    """A new design, refined about `u`, and the point at which it ended."""
    design, objective.trace = AdaptiveDesign(objective, FIRST_RADIUS * np.eye(objective.size)), Trace()
    runs = objective.remaining - min(CLOSING_RUNS, objective.remaining // 6)
    least_runs = _FEWEST_DESIGNS * design.cost if objective.noisy else 0
    with objective.up_to(min(runs, MOST_DESIGNS * design.cost)):
        refine(design, u, is_lower if move else never, least_runs=least_runs, increase=increase)
    u = objective.trace.path[-1].point if objective.trace.path else u
    # A search that was not made for noise ends less precisely than the quadratic, however small their gap.
    if move and objective.noisy and design.model is not None and design.model.relative_error < 1:
        u = design.model.minimum(u, radius=1)
    return design, u


def quadratic_by_differences(
    objective: ObjectiveFunction, u: Array, curvatures: Array | None = None, check: bool = True
) -> LocalQuadratic | None:
    """None if runs near `u` fail, or if the `check` finds the objective rough. `curvatures` is a first guess."""
    made: list[Evaluations] = []

    def recorded(points: Array) -> Array:
        made.append(objective.run_whole(points))
        return made[-1].values

    found = differences(recorded, u, objective.unit, objective.region, curvatures)
    if found is None or (check and not is_smooth(objective, found, objective.unit, objective.region)):
        return None
    return LocalQuadratic(u, *found.derivatives_at(u), Evaluations.join(made)[-len(found.values) :])


def convex_hessian(objective: ObjectiveFunction, quadratic: LocalQuadratic) -> Array:
    """The Hessian made positive definite, as a descent needs it."""
    return made_positive(quadratic.hessian, LEAST_CURVATURE * objective.unit)
