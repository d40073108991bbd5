"""From the end of a search under noise to a fit, with a test of whether it is a minimum."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from bayescal.errors import Notice
from bayescal.fit import Fit, History, Task
from bayescal.methods.base import budget_notice
from bayescal.methods.optimizers.composite_design import CompositeDesign, LocalModel
from bayescal.methods.optimizers.noisy_objective import NoisyFunction, NoisyObjective
from bayescal.methods.optimizers.objective import ObjectiveFunction
from bayescal.methods.uncertainty.covariance import LocalOutputs
from bayescal.methods.uncertainty.curvature import LocalQuadratic
from bayescal.methods.uncertainty.finish import finish
from bayescal.numerics.arrays import Array, Columns

Follows = Callable[[LocalModel, Array], bool]

_WANTED_ERROR = 0.1
# In radii of a design: how far its quadratic is followed.
_TRUSTED = 2.0

# Fresh runs at the estimate, and at a few of its draws.
CLOSING_RUNS = 25
# As a share of `rise`: an estimate that lies farther above the minimum is 0.7 standard errors away.
_STALLED = 0.5
# The Monte Carlo error, in standard errors, at which it widens them by a twentieth.
_BLURRED = 1 / 3
# Noise grows away from the optimum, so the scatter about a sound quadratic may be several times that at its centre.
_MISFIT = 6.0


def examine(survey: CompositeDesign, point: Array, follows: Follows, spare: int = 0) -> Array:
    """Pool designs around `point` until `survey.model` has its curvatures to a tenth, or only `spare` runs are left.

    The point moves to the quadratic's minimum whenever `follows` says so. Returns the point.
    """
    landscape, settled_runs = survey.landscape, 0
    if survey.model is not None and survey.steady and _is_sharp(survey.model) and not is_lower(survey.model, point):
        return point
    planned_runs, survey.least_climb = min((landscape.remaining - spare) // 2, 10 * survey.cost), landscape.rise
    while repeats := min(survey.repeats_for(settled_runs), max(landscape.remaining - spare, 0) // survey.cost):
        model = survey.look(point, repeats, planned_runs)
        settled_runs = settled_runs + repeats * survey.cost if survey.steady else 0
        if model is None:
            continue
        if follows(model, point):
            point = _followed(survey, model, point)
        elif survey.steady and (survey.is_quiet or _is_sharp(model)):
            break
    return point


def is_lower(model: LocalModel, point: Array) -> bool:
    """Whether the quadratic's minimum is likely to be the better estimate."""
    return model.gap(point) > 2 * model.blur + 0.02 * model.landscape.rise


def is_far_lower(model: LocalModel, point: Array) -> bool:
    """Whether it is so beyond doubt, and by enough to matter."""
    return _shortfall(model, point) > 0.1 * model.landscape.rise


def _shortfall(model: LocalModel, point: Array) -> float:
    """The least by which `point` lies above the minimum, once the fit's own error is allowed for."""
    allowance = np.sqrt(model.blur) * (1 + 1.5 / np.sqrt(len(point)))
    return float(max(np.sqrt(model.gap(point)) - allowance, 0.0) ** 2)


def _has_no_minimum(model: LocalModel, point: Array) -> bool:
    """Whether the function is flat all round `point`, or does not bend upward, with no edge near to explain it."""
    scores = model.fitted_curvatures / np.maximum(model.curvature_errors, 1e-9 * model.landscape.rise)
    falls = scores[0] < -5 and model.fitted_curvatures[0] < -2 * model.landscape.rise
    if scores.max() < 3 and (np.abs(model.slopes) <= 3 * model.slope_errors).all():
        return True
    return bool(scores.max() < 3 or falls) and not _is_at_an_edge(model.landscape, point, model.axes / 4)


def _is_sharp(model: LocalModel) -> bool:
    return model.relative_error <= _WANTED_ERROR and model.blur <= 0.02 * model.landscape.rise * len(model.centre)


def _followed(survey: CompositeDesign, model: LocalModel, point: Array) -> Array:
    """The quadratic's minimum, unless fresh runs there say that it is worse."""
    landscape, moved = survey.landscape, model.minimum(point, _TRUSTED)
    if landscape.remaining >= 8:
        here, there = landscape.at(point, 4), landscape.at(moved, 4)
        if not there < here + 1.5 * survey.noise_sd + model.drag(point, moved):
            return point
    landscape.visit(moved, model(moved[None])[0])
    return moved


def _is_at_an_edge(landscape: NoisyFunction, point: Array, axes: Array) -> bool:
    around = point + np.concatenate([axes.T, -axes.T])
    return bool((landscape.clip(around) != around).any() or not landscape.allowed(around).all())


def conclude(task: Task, terrain: NoisyObjective, survey: CompositeDesign, uncertainty: str) -> Fit:
    objective, model, point = terrain.function, survey.model, terrain.visits[-1].point
    faults = _faults(task, survey, point)
    notices, attrs, quadratic = list(faults), {}, None
    if model is not None:
        design = terrain.points[survey.pooled_runs]
        design = design[np.isfinite(design.values)]
        quadratic = LocalQuadratic(
            point, *model.derivatives(point), design, False, model.error_sd, model.relative_error
        )
    if model is not None and objective.noisy:
        attrs["monte_carlo_error"] = error = _monte_carlo_error(terrain, model, point)
        notices += [_blur_notice(error)] if error > _BLURRED and not faults else []
    others = [end for end in terrain.ends if np.isfinite(end.value)]
    ends = np.array([end.point for end in others]), np.array([end.value for end in others])
    fit = finish(
        task,
        objective,
        point,
        uncertainty=uncertainty,
        converged=not faults,
        notices=notices,
        history={**_path(terrain), **_region(terrain, point)},
        attrs=attrs,
        ends=ends if len(others) > 1 else None,
        quadratic=quadratic,
    )
    if quadratic is None or faults or not fit.point_outputs or len(quadratic.design) < 4 * survey.cost:
        return fit
    # The pooled runs know the outputs at the estimate far better than a few repeats do.
    return replace(fit, point_outputs=_smoothed(objective, quadratic, fit.point_outputs))


def _smoothed(objective: ObjectiveFunction, quadratic: LocalQuadratic, repeated: Columns) -> Columns:
    smoothed = LocalOutputs(objective, quadratic.design)(quadratic.u[None])
    usable = np.isfinite(objective.criterion(smoothed, objective.coordinates.to_user(quadratic.u[None]))).all()
    return {**repeated, **smoothed} if usable else repeated


def _faults(task: Task, survey: CompositeDesign, point: Array) -> list[Notice]:
    model, rise = survey.model, survey.landscape.rise
    if model is None:
        return [budget_notice(task, "before a fitted quadratic could confirm an optimum")]
    if (gap := _shortfall(model, point)) > _STALLED * rise:
        text = (
            f"The search ended short of an optimum: a quadratic fitted about the estimate falls at least {gap:.3g} "
            f"below it, where the objective's noise has sd {survey.noise_sd:.3g}. Run the method 'rsm' with start= at "
            "this estimate, give a larger max_runs, or simulate more lives."
        )
        return [Notice("not-converged", text)]
    if _has_no_minimum(model, point):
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


def _monte_carlo_error(terrain: NoisyObjective, model: LocalModel, point: Array) -> float:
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


def _path(terrain: NoisyObjective) -> History:
    counts, points, values = (np.array(column) for column in zip(*terrain.visits, strict=True))
    return {
        "path": (("step", "parameter"), terrain.function.coordinates.to_user(points)),
        "path_runs": (("step",), terrain.simulator_runs(counts)),
        "path_objective": (("step",), values),
    }


def _region(terrain: NoisyObjective, point: Array) -> History:
    """The covariance of the replications' mean, and Hotelling's cut-off for its 95% region."""
    count, size = terrain.replications.shape
    if not count:
        return {}
    replications = terrain.function.coordinates.to_user(terrain.replications)
    # An estimate that has been moved from their mean keeps that mean inside its region.
    shift = terrain.function.coordinates.to_user(point) - replications.mean(axis=0)
    covariance, spare = np.cov(replications.T) / count + np.outer(shift, shift), count - size
    cutoff = size * (count - 1) / spare * scipy.stats.f.isf(0.05, size, spare) if spare > 0 else np.inf
    return {
        "replications": (("replication", "parameter"), replications),
        "monte_carlo_covariance": (("parameter", "other_parameter"), covariance),
        "monte_carlo_cutoff": ((), cutoff),
    }
