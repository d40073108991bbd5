"""An optimiser's end point, polished and run afresh."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from bayescal.evaluation.evaluator import BudgetSpent
from bayescal.methods.noise import Noise, measure
from bayescal.methods.optimizers.local_model import OutputQuadratics
from bayescal.methods.optimizers.objective import ObjectiveFunction
from bayescal.methods.uncertainty.covariance import on_bound
from bayescal.methods.uncertainty.curvature import (
    LocalQuadratic,
    convex_hessian,
    newton_step,
    quadratic_by_differences,
    quadratic_by_regression,
)
from bayescal.numerics.arrays import Array, Columns
from bayescal.numerics.descent import minimise_all
from bayescal.numerics.differences import differences
from bayescal.numerics.simplex import End

_ROUNDS = 6
_TOLERANCE, _SETTLED = 1e-7, 1e-4

_MOST_MOVES = 12
_REPEATS = 16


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
            convex_hessian(objective, quadratic) if quadratic else 100 * unit * np.eye(objective.size)
            for quadratic in quadratics
        ]
        points, values = np.array([end.point for end in going]), np.array([end.value for end in going])
        found = minimise_all(
            objective.shared, objective.region, points, values, np.array(hessians), unit, _TOLERANCE * unit
        )
        settled = values - found.values <= np.maximum(_SETTLED * unit, 1e-12 * np.abs(values))
        ends = [end for end in ends if end.converged]
        ends += map(End, found.points, found.values.tolist(), settled.tolist())
        curvatures = dict(zip(map(bytes, found.points), map(np.diag, found.hessians), strict=True))
    return without_repeats(ends, objective)


def without_repeats(ends: list[End], objective: ObjectiveFunction) -> list[End]:
    """From the lowest up."""
    unit = objective.unit
    kept: list[End] = []
    for end in sorted(ends, key=lambda end: end.value):
        if not any(np.abs(end.point - other.point).max() < 0.02 and end.value - other.value < unit for other in kept):
            kept.append(end)
    return kept


@dataclass
class Estimate:
    u: Array
    x: Array
    # Under noise, the mean of fresh runs. NaN if the budget left none.
    value: float = np.nan
    run: int | None = None
    outputs: Columns | None = None
    noise: Noise | None = None
    quadratic: LocalQuadratic | None = field(default=None, repr=False)

    @property
    def noise_sd(self) -> float:
        return 0.0 if self.noise is None else float(np.nan_to_num(self.noise.sd))


def estimate_at(objective: ObjectiveFunction, u: Array, last: bool = False) -> Estimate:
    """It never raises BudgetSpent. A point on a bound is put exactly on it if the simulator can run there.

    `last` says that no runs need be left for the curvature.
    """
    u, evaluator = np.clip(u, objective.low, objective.high), objective.evaluator
    if objective.is_noisy():
        x = objective.coordinates.to_user(u)
        spare = objective.remaining - 9 if last else objective.remaining // 8
        measured = measure(evaluator, x, objective.score, min(_REPEATS, max(spare, 4)))
        good = measured.runs[np.isfinite(measured.values)]
        outputs = {
            name: rows.mean(axis=0, keepdims=True) for name, rows in evaluator.outputs(good).items() if len(good)
        }
        on_edge = objective.coordinates.to_user(u, exact=True)
        x = on_edge if objective.space.allowed(on_edge[None])[0] else x
        return Estimate(u, x, measured.mean, None, outputs, measured)
    best = objective.best
    point = best if best is not None and np.array_equal(best.u[0], u) else objective.run(u[None])
    if len(point) and on_bound(objective, u).any():
        exact = objective.run(u[None], exact=True)
        if len(exact) and exact.values[0] <= point.values[0] + 1e-6 * objective.unit:
            point = exact
    if not len(point) or point.runs[0] < 0:
        if best is None:
            return Estimate(u, objective.coordinates.to_user(u))
        point = best
    return Estimate(point.u[0], point.x[0], float(point.values[0]), int(point.runs[0]), evaluator.outputs(point.runs))


def local_quadratic(objective: ObjectiveFunction, estimate: Estimate) -> LocalQuadratic | None:
    """By differences where the objective is smooth, and otherwise from a design. May raise BudgetSpent."""
    quadratic = None if objective.noisy else quadratic_by_differences(objective, estimate.u)
    return quadratic or quadratic_by_regression(objective, estimate.u, estimate.noise_sd)


def shortfall(objective: ObjectiveFunction, quadratic: LocalQuadratic) -> float:
    """How much lower the fitted quadratic goes than the estimate, as a share of what noise or rounding explains."""
    return newton_step(objective, quadratic)[1] / (objective.unit / 2 + quadratic.scatter / 2)


def settled(objective: ObjectiveFunction, estimate: Estimate) -> Estimate:
    """Follow fitted quadratics downhill from where noise or roughness stalled a search."""
    quadratic = estimate.quadratic
    if quadratic is None or quadratic.smooth:
        return estimate
    u, noise_sd = estimate.u, estimate.noise_sd
    objective.reserve = min(_REPEATS, objective.remaining)
    with suppress(BudgetSpent):
        for _ in range(_MOST_MOVES):
            u = newton_step(objective, quadratic)[0]
            moved = quadratic_by_regression(objective, u, min(noise_sd, quadratic.scatter), quadratic)
            if moved is None:
                break
            near, quadratic = shortfall(objective, quadratic) < 1, moved
            if near and shortfall(objective, quadratic) < 1:
                break
    objective.reserve = 0
    if objective.noisy and shortfall(objective, quadratic) < 1:
        quadratic = _at_least_of_outputs(objective, quadratic)
    again = estimate_at(objective, quadratic.u)
    if not objective.noisy and again.value > estimate.value:
        # Without noise a lower value is no luck, as at a kink, which a quadratic can only round off.
        again, quadratic = estimate, replace(quadratic, u=estimate.u, gradient=np.zeros(objective.size))
    again.quadratic = quadratic
    return again


def _at_least_of_outputs(objective: ObjectiveFunction, quadratic: LocalQuadratic) -> LocalQuadratic:
    """Move to the optimum of quadratics fitted to the outputs, within their design.

    Over a design wide enough to beat the noise, they are far nearer to quadratic than the objective is.
    """
    model, unit = OutputQuadratics(objective, quadratic.design), objective.unit
    low, high = (
        np.maximum(objective.low, quadratic.u - quadratic.reach),
        np.minimum(objective.high, quadratic.u + quadratic.reach),
    )
    region, start = replace(objective.region, low=low, high=high), quadratic.u[None]
    hessian = convex_hessian(objective, quadratic)
    found = minimise_all(lambda _, u: model.score(u), region, start, model.score(start), hessian, unit, 1e-4 * unit)
    near = differences(model.score, found.points[0], unit, region) if found.converged[0] else None
    return (
        quadratic
        if near is None
        else replace(quadratic, u=found.points[0], gradient=near.derivatives_at(found.points[0])[0])
    )
