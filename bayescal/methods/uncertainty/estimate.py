"""An optimiser's end point, polished and run afresh."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from bayescal.evaluation.evaluator import BudgetSpent
from bayescal.methods.noise import Noise, measure
from bayescal.methods.optimizers.objective import ObjectiveFunction
from bayescal.methods.uncertainty.covariance import LocalOutputs, on_bound
from bayescal.methods.uncertainty.curvature import (
    LocalQuadratic,
    convex_hessian,
    fitted_shape,
    newton_step,
    smooth_shape,
)
from bayescal.numerics.arrays import Array, Columns
from bayescal.numerics.descent import minimise_all
from bayescal.numerics.differences import differences
from bayescal.numerics.simplex import End

_ROUNDS = 6
_TOLERANCE, _SETTLED = 1e-7, 1e-4

_MOST_MOVES = 12
_REPEATS = 16


def polish(surface: ObjectiveFunction, ends: list[End]) -> list[End]:
    """Descend from each distinct end with its measured Hessian, and again until a new Hessian gains nothing.

    A search can stop short in a narrow valley. A Newton step sees how far the valley's floor still falls.
    """
    unit = surface.objective.unit
    ends = [end._replace(converged=False) for end in ends]
    curvatures: dict[bytes, Array] = {}
    for _ in range(_ROUNDS):
        ends = without_repeats(ends, surface)
        going = [end for end in ends if not end.converged]
        if not going:
            break
        shapes = [smooth_shape(surface, end.point, curvatures.get(bytes(end.point)), check=False) for end in going]
        hessians = [convex_hessian(surface, shape) if shape else 100 * unit * np.eye(surface.size) for shape in shapes]
        points, values = np.array([end.point for end in going]), np.array([end.value for end in going])
        found = minimise_all(
            surface.shared, surface.region, points, values, np.array(hessians), unit, _TOLERANCE * unit
        )
        settled = values - found.values <= np.maximum(_SETTLED * unit, 1e-12 * np.abs(values))
        ends = [end for end in ends if end.converged]
        ends += map(End, found.points, found.values.tolist(), settled.tolist())
        curvatures = dict(zip(map(bytes, found.points), map(np.diag, found.hessians), strict=True))
    return without_repeats(ends, surface)


def without_repeats(ends: list[End], surface: ObjectiveFunction) -> list[End]:
    """From the lowest up."""
    unit = surface.objective.unit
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
    shape: LocalQuadratic | None = field(default=None, repr=False)

    @property
    def noise_sd(self) -> float:
        return 0.0 if self.noise is None else float(np.nan_to_num(self.noise.sd))


def estimate_at(surface: ObjectiveFunction, u: Array, last: bool = False) -> Estimate:
    """It never raises BudgetSpent. A point on a bound is put exactly on it if the simulator can run there.

    `last` says that no runs need be left for the curvature.
    """
    u, evaluator = np.clip(u, surface.low, surface.high), surface.evaluator
    if surface.is_noisy():
        x = surface.coordinates.to_user(u)
        spare = surface.remaining - 9 if last else surface.remaining // 8
        measured = measure(evaluator, x, surface.score, min(_REPEATS, max(spare, 4)))
        good = measured.runs[np.isfinite(measured.values)]
        outputs = {
            name: rows.mean(axis=0, keepdims=True) for name, rows in evaluator.outputs(good).items() if len(good)
        }
        on_edge = surface.coordinates.to_user(u, exact=True)
        x = on_edge if surface.space.allowed(on_edge[None])[0] else x
        return Estimate(u, x, measured.mean, None, outputs, measured)
    best = surface.best
    point = best if best is not None and np.array_equal(best.u[0], u) else surface.run(u[None])
    if len(point) and on_bound(surface, u).any():
        exact = surface.run(u[None], exact=True)
        if len(exact) and exact.values[0] <= point.values[0] + 1e-6 * surface.objective.unit:
            point = exact
    if not len(point) or point.runs[0] < 0:
        if best is None:
            return Estimate(u, surface.coordinates.to_user(u))
        point = best
    return Estimate(point.u[0], point.x[0], float(point.values[0]), int(point.runs[0]), evaluator.outputs(point.runs))


def shape_about(surface: ObjectiveFunction, estimate: Estimate) -> LocalQuadratic | None:
    """By differences where the surface is smooth, and otherwise from a design. May raise BudgetSpent."""
    shape = None if surface.noisy else smooth_shape(surface, estimate.u)
    return shape or fitted_shape(surface, estimate.u, estimate.noise_sd)


def shortfall(surface: ObjectiveFunction, shape: LocalQuadratic) -> float:
    """How much lower the fitted quadratic goes than the estimate, as a share of what noise or rounding explains."""
    return newton_step(surface, shape)[1] / (surface.objective.unit / 2 + shape.scatter / 2)


def settled(surface: ObjectiveFunction, estimate: Estimate) -> Estimate:
    """Follow fitted quadratics downhill from where noise or roughness stalled a search."""
    shape = estimate.shape
    if shape is None or shape.smooth:
        return estimate
    u, noise_sd = estimate.u, estimate.noise_sd
    surface.reserve = min(_REPEATS, surface.remaining)
    with suppress(BudgetSpent):
        for _ in range(_MOST_MOVES):
            u = newton_step(surface, shape)[0]
            moved = fitted_shape(surface, u, min(noise_sd, shape.scatter), shape)
            if moved is None:
                break
            near, shape = shortfall(surface, shape) < 1, moved
            if near and shortfall(surface, shape) < 1:
                break
    surface.reserve = 0
    if surface.noisy and shortfall(surface, shape) < 1:
        shape = _at_least_of_outputs(surface, shape)
    again = estimate_at(surface, shape.u)
    if not surface.noisy and again.value > estimate.value:
        # Without noise a lower value is no luck, as at a kink, which a quadratic can only round off.
        again, shape = estimate, replace(shape, u=estimate.u, gradient=np.zeros(surface.size))
    again.shape = shape
    return again


def _at_least_of_outputs(surface: ObjectiveFunction, shape: LocalQuadratic) -> LocalQuadratic:
    """Move to the optimum of quadratics fitted to the outputs, within their design.

    Over a design wide enough to beat the noise, they are far nearer to quadratic than the objective is.
    """
    model, unit = LocalOutputs(surface, shape.design), surface.objective.unit
    low, high = np.maximum(surface.low, shape.u - shape.reach), np.minimum(surface.high, shape.u + shape.reach)
    region, start = replace(surface.region, low=low, high=high), shape.u[None]
    hessian = convex_hessian(surface, shape)
    found = minimise_all(
        lambda _, u: model.objective(u), region, start, model.objective(start), hessian, unit, 1e-4 * unit
    )
    near = differences(model.objective, found.points[0], unit, region) if found.converged[0] else None
    return (
        shape if near is None else replace(shape, u=found.points[0], gradient=near.derivatives_at(found.points[0])[0])
    )
