"""An optimiser's end point, run afresh, with the objective's shape about it."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from bayescal.arrays import Array, Columns
from bayescal.evaluation.evaluator import BudgetSpent
from bayescal.methods.noise import Noise, measure
from bayescal.methods.search.surface import Surface
from bayescal.methods.uncertainty.covariance import on_bound
from bayescal.methods.uncertainty.local_outputs import LocalOutputs
from bayescal.methods.uncertainty.shape import Shape, convex_hessian, fitted_shape, newton_step, smooth_shape
from bayescal.numerics.curvature import differences
from bayescal.numerics.minima import minimise_all

_MOST_MOVES = 12
_REPEATS = 16


@dataclass
class Estimate:
    u: Array
    x: Array
    # Under noise, the mean of fresh runs. NaN if the budget left none.
    value: float = np.nan
    run: int | None = None
    outputs: Columns | None = None
    noise: Noise | None = None
    shape: Shape | None = field(default=None, repr=False)

    @property
    def noise_sd(self) -> float:
        return 0.0 if self.noise is None else float(np.nan_to_num(self.noise.sd))


def estimate_at(surface: Surface, u: Array, last: bool = False) -> Estimate:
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


def shape_about(surface: Surface, estimate: Estimate) -> Shape | None:
    """By differences where the surface is smooth, and otherwise from a design. May raise BudgetSpent."""
    shape = None if surface.noisy else smooth_shape(surface, estimate.u)
    return shape or fitted_shape(surface, estimate.u, estimate.noise_sd)


def shortfall(surface: Surface, shape: Shape) -> float:
    """How much lower the fitted quadratic goes than the estimate, as a share of what noise or rounding explains."""
    return newton_step(surface, shape)[1] / (surface.objective.unit / 2 + shape.scatter / 2)


def settled(surface: Surface, estimate: Estimate) -> Estimate:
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


def _at_least_of_outputs(surface: Surface, shape: Shape) -> Shape:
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
