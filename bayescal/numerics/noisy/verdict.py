"""Whether a noisy search has reached a minimum, judged by a quadratic fitted around its end."""

from collections.abc import Callable

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.noisy.landscape import Landscape
from bayescal.numerics.noisy.local_model import LocalModel
from bayescal.numerics.noisy.survey import Survey

Follows = Callable[[LocalModel, Array], bool]

_WANTED_ERROR = 0.1
# In radii of a design: how far its quadratic is followed.
_TRUSTED = 2.0


def examine(survey: Survey, point: Array, follows: Follows, spare: int = 0) -> Array:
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
    return shortfall(model, point) > 0.1 * model.landscape.rise


def shortfall(model: LocalModel, point: Array) -> float:
    """The least by which `point` lies above the minimum, once the fit's own error is allowed for."""
    allowance = np.sqrt(model.blur) * (1 + 1.5 / np.sqrt(len(point)))
    return float(max(np.sqrt(model.gap(point)) - allowance, 0.0) ** 2)


def has_no_minimum(model: LocalModel, point: Array) -> bool:
    """Whether the function is flat all round `point`, or does not bend upward, with no edge near to explain it."""
    scores = model.fitted_curvatures / np.maximum(model.curvature_errors, 1e-9 * model.landscape.rise)
    falls = scores[0] < -5 and model.fitted_curvatures[0] < -2 * model.landscape.rise
    if scores.max() < 3 and (np.abs(model.slopes) <= 3 * model.slope_errors).all():
        return True
    return bool(scores.max() < 3 or falls) and not _is_at_an_edge(model.landscape, point, model.axes / 4)


def _is_sharp(model: LocalModel) -> bool:
    return model.relative_error <= _WANTED_ERROR and model.blur <= 0.02 * model.landscape.rise * len(model.centre)


def _followed(survey: Survey, model: LocalModel, point: Array) -> Array:
    """The quadratic's minimum, unless fresh runs there say that it is worse."""
    landscape, moved = survey.landscape, model.minimum(point, _TRUSTED)
    if landscape.remaining >= 8:
        here, there = landscape.at(point, 4), landscape.at(moved, 4)
        if not there < here + 1.5 * survey.noise_sd + model.drag(point, moved):
            return point
    landscape.visit(moved, model(moved[None])[0])
    return moved


def _is_at_an_edge(landscape: Landscape, point: Array, axes: Array) -> bool:
    around = point + np.concatenate([axes.T, -axes.T])
    return bool((landscape.clip(around) != around).any() or not landscape.allowed(around).all())
