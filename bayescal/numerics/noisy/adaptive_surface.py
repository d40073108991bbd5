"""Response-surface search with what Neddermeijer and others (1999) propose, on designs that adapt to the noise."""

from collections.abc import Callable

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.designs import fractional_factorial
from bayescal.numerics.noisy.frames import fitted_inside, nearest_inside
from bayescal.numerics.noisy.local_model import LocalModel
from bayescal.numerics.noisy.survey import Survey
from bayescal.numerics.quadratic import fit_quadratic

# As a share of `rise` for each parameter: the search ends when its Monte Carlo error is 3% of a standard error.
_PRECISE = 1e-3
_MOST_DOUBLINGS = 40


def adaptive_surface(survey: Survey, point: Array) -> None:
    """Alternate the phases while the minimum is far, then pool ever larger designs around it."""
    landscape, settled_runs = survey.landscape, 0
    while True:
        if not survey.can_look:
            if settled_runs:
                return
            survey.probe(point)
            point = _first_order_phase(survey, point)
            continue
        repeats = survey.repeats_for(settled_runs)
        survey.look(point, repeats, settled_runs * 2)
        point = survey.kept_safe(point)
        if (model := survey.model) is None:
            settled_runs = 0
            continue
        gap = model.gap(point)
        is_far = gap > survey.climb() / 2 or model.distance(model.minimum(point), point) > 1.5
        # A line search goes by single runs, so it would undo what smoothing the outputs has corrected.
        if is_far and model.drag(point, model.minimum(point)) < gap / 2:
            point, travelled = _travel(survey, model, point)
            settled_runs = 0
            if travelled >= 2 and landscape.size > 3:
                point = _first_order_phase(survey, point)
            continue
        point, survey.least_climb = model.minimum(point, radius=1), 0.0
        landscape.visit(point, model(point[None])[0])
        settled_runs = settled_runs + repeats * survey.cost if survey.steady else settled_runs // 2
        if survey.steady and max(gap / 3, model.blur) < _PRECISE * landscape.rise * landscape.size:
            return


def _travel(survey: Survey, model: LocalModel, point: Array) -> tuple[Array, float]:
    """Follow the ridge of the quadratic to its minimum, and beyond if the function keeps falling."""
    stationary = model.minimum(point)
    length = model.distance(stationary, point)

    def along(radius: float) -> Array:
        if radius < length:
            return model.minimum(point, radius)
        return survey.landscape.clip(point + (stationary - point) * radius / length)

    halvings = int(np.clip(np.ceil(np.log2(max(length, 1.0))), 0, _MOST_DOUBLINGS - 5))
    found, radius = _line_search(survey, point, along, min(length / 2**halvings, 1.0), expected=length)
    if not radius:
        survey.axes = survey.axes * 0.6
    return found, radius


def _first_order_phase(survey: Survey, point: Array) -> Array:
    """Steepest descent in the frame's units, from planes on a fraction of the corners, while it carries far."""
    landscape = survey.landscape
    corners = fractional_factorial(landscape.size, resolution=4) / np.sqrt(landscape.size)
    for _ in range(max(landscape.size // 2, 1)):
        centre, axes = fitted_inside(point, survey.axes, landscape.low, landscape.high)
        plane = fit_quadratic(corners, landscape(centre + corners @ axes.T), curved=False)
        if plane is None:
            break
        slope_error = survey.noise_sd * np.sqrt(plane.unit_covariance[1, 1])
        if np.linalg.norm(plane.gradient) <= slope_error * (np.sqrt(landscape.size) + 1.2):
            break
        direction = -axes @ plane.gradient / np.linalg.norm(plane.gradient)

        def along(radius: float, start: Array = point, direction: Array = direction, axes: Array = axes) -> Array:
            return nearest_inside(start + radius * direction, axes, landscape.low, landscape.high)

        point, travelled = _line_search(survey, point, along, 0.5)
        if travelled < 2:
            break
    return point


def _line_search(
    survey: Survey, point: Array, along: Callable[[float], Array], radius: float, expected: float = 0.0
) -> tuple[Array, float]:
    """Double the step until the function clearly rises. Up to `expected`, a tie goes to the longer step."""
    landscape, margin = survey.landscape, 1.5 * survey.noise_sd
    first = lowest = value = landscape.at(point, 2)
    best, travelled, last = point, 0.0, point
    for _ in range(_MOST_DOUBLINGS):
        trial = along(radius)
        if (trial == last).all():
            break
        seen, last = landscape.at(trial), trial
        if seen < lowest + (margin if radius <= expected * 1.001 else -margin):
            best, travelled, value, lowest = trial, radius, seen, min(seen, lowest)
            landscape.visit(best, value)
        elif seen > lowest + 2 * margin or radius > max(expected, 2 * travelled, 2):
            break
        radius *= 2
    survey.least_climb = 0.01 * max(first - value, 0.0) if np.isfinite(first) else 0.0
    return best, travelled
