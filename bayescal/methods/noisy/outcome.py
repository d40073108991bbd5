"""From the end of a search under noise to a fit, with a verdict on whether to trust it."""

from dataclasses import replace

import numpy as np
import scipy

from bayescal.arrays import Array, Columns
from bayescal.errors import Notice
from bayescal.fit import Fit, History, Task
from bayescal.methods.base import budget_notice
from bayescal.methods.noisy.terrain import Terrain
from bayescal.methods.search.surface import Surface
from bayescal.methods.uncertainty.finish import finish
from bayescal.methods.uncertainty.local_outputs import LocalOutputs
from bayescal.methods.uncertainty.shape import Shape
from bayescal.numerics.noisy.local_model import LocalModel
from bayescal.numerics.noisy.survey import Survey
from bayescal.numerics.noisy.verdict import has_no_minimum, shortfall

# Fresh runs at the estimate, and at a few of its draws.
CLOSING_RUNS = 25
# As a share of `rise`: an estimate that lies farther above the minimum is 0.7 standard errors away.
_STALLED = 0.5
# The Monte Carlo error, in standard errors, at which it widens them by a twentieth.
_BLURRED = 1 / 3
# Noise grows away from the optimum, so the scatter about a sound quadratic may be several times that at its centre.
_MISFIT = 6.0


def conclude(task: Task, terrain: Terrain, survey: Survey, uncertainty: str) -> Fit:
    surface, model, point = terrain.surface, survey.model, terrain.visits[-1].point
    faults = _faults(task, survey, point)
    notices, attrs, shape = list(faults), {}, None
    if model is not None:
        design = terrain.points[survey.pooled_runs]
        design = design[np.isfinite(design.values)]
        shape = Shape(point, *model.derivatives(point), design, False, model.error_sd, model.relative_error)
    if model is not None and surface.noisy:
        attrs["monte_carlo_error"] = error = _monte_carlo_error(terrain, model, point)
        notices += [_blur_notice(error)] if error > _BLURRED and not faults else []
    others = [end for end in terrain.ends if np.isfinite(end.value)]
    ends = np.array([end.point for end in others]), np.array([end.value for end in others])
    fit = finish(
        task,
        surface,
        point,
        uncertainty=uncertainty,
        converged=not faults,
        notices=notices,
        history={**_path(terrain), **_region(terrain, point)},
        attrs=attrs,
        ends=ends if len(others) > 1 else None,
        shape=shape,
    )
    if shape is None or faults or not fit.point_outputs or len(shape.design) < 4 * survey.cost:
        return fit
    # The pooled runs know the outputs at the estimate far better than a few repeats do.
    return replace(fit, point_outputs=_smoothed(surface, shape, fit.point_outputs))


def _smoothed(surface: Surface, shape: Shape, repeated: Columns) -> Columns:
    smoothed = LocalOutputs(surface, shape.design)(shape.u[None])
    usable = np.isfinite(surface.objective(smoothed, surface.coordinates.to_user(shape.u[None]))).all()
    return {**repeated, **smoothed} if usable else repeated


def _faults(task: Task, survey: Survey, point: Array) -> list[Notice]:
    model, rise = survey.model, survey.landscape.rise
    if model is None:
        return [budget_notice(task, "before a fitted quadratic could confirm an optimum")]
    if (gap := shortfall(model, point)) > _STALLED * rise:
        text = (
            f"The search ended short of an optimum: a quadratic fitted about the estimate falls at least {gap:.3g} "
            f"below it, where the objective's noise has sd {survey.noise_sd:.3g}. Run the method 'rsm' with start= at "
            "this estimate, give a larger max_runs, or simulate more lives."
        )
        return [Notice("not-converged", text)]
    if has_no_minimum(model, point):
        text = (
            "The search ended where the objective is flat or bends down, as far as the simulator's noise lets one "
            "tell. Give another start, or leave it out to have the priors searched, or simulate more lives."
        )
        return [Notice("not-converged", text)]
    if model.error_sd > max(_MISFIT * survey.noise_sd, 2 * rise):
        text = (
            "No quadratic fits the objective over a region wide enough to show through the simulator's noise, so the "
            "estimate could not be confirmed. Simulate more lives, or give a larger max_runs."
        )
        return [Notice("not-converged", text)]
    return []


def _monte_carlo_error(terrain: Terrain, model: LocalModel, point: Array) -> float:
    """How far the estimate is likely to lie from the optimum, in standard errors, over all directions."""
    replications = terrain.replications
    averaged = len(replications) and (replications.mean(axis=0) == point).all()
    gap = model.gap(point)
    loss = max(model.blur_of_mean(replications), gap - model.blur) if averaged else max(model.blur, gap)
    return float(np.sqrt(loss / (terrain.rise * terrain.size)))


def _blur_notice(error: float) -> Notice:
    text = (
        f"The simulator's noise leaves a Monte Carlo error of about {error:.2g} standard errors in the estimate, "
        f"which its draws do not include. Give about {np.ceil(2 * (error / _BLURRED) ** 2):,.0f} times the runs "
        "(max_runs), or the lives in each run."
    )
    return Notice("noisy-simulator", text)


def _path(terrain: Terrain) -> History:
    counts, points, values = (np.array(column) for column in zip(*terrain.visits, strict=True))
    return {
        "path": (("step", "parameter"), terrain.surface.coordinates.to_user(points)),
        "path_runs": (("step",), terrain.simulator_runs(counts)),
        "path_objective": (("step",), values),
    }


def _region(terrain: Terrain, point: Array) -> History:
    """The covariance of the replications' mean, and Hotelling's cut-off for its 95% region."""
    count, size = terrain.replications.shape
    if not count:
        return {}
    replications = terrain.surface.coordinates.to_user(terrain.replications)
    # An estimate that has been moved from their mean keeps that mean inside its region.
    shift = terrain.surface.coordinates.to_user(point) - replications.mean(axis=0)
    covariance, spare = np.cov(replications.T) / count + np.outer(shift, shift), count - size
    cutoff = size * (count - 1) / spare * scipy.stats.f.isf(0.05, size, spare) if spare > 0 else np.inf
    return {
        "replications": (("replication", "parameter"), replications),
        "monte_carlo_covariance": (("parameter", "other_parameter"), covariance),
        "monte_carlo_cutoff": ((), cutoff),
    }
