"""Response surface methodology (Box and Wilson 1951), in the paper's four forms and an adaptive one.

The first-order phase fits a plane on a factorial design, and searches down its steepest slope. The second-order
phase fits a quadratic on a central composite design, and moves toward its minimum.

`response_surface` is the algorithm of Neddermeijer and others (1999). It takes planes while F tests accept them,
and quadratics from then on, and shrinks its design by a fixed rule. `adaptive_response_surface` sizes and turns
its designs by the curvature and the noise, returns to planes when the minimum is far, and pools designs near it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from bayescal.checks import one_of, true_or_false
from bayescal.errors import InputError
from bayescal.fit import Fit, Task
from bayescal.methods.optimizers.adaptive_design import CENTRES, AdaptiveDesign
from bayescal.methods.optimizers.base import Optimiser
from bayescal.methods.optimizers.local_model import LocalModel, design_inside, nearest_inside
from bayescal.methods.optimizers.noisy_search import (
    SHARE_OF_GAIN,
    SearchPlan,
    find_one_start,
    one_start_cap,
    optimise_noisy,
)
from bayescal.methods.optimizers.objective import ObjectiveFunction
from bayescal.methods.optimizers.search import FIRST_STEP
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import central_composite, factorial, fractional_factorial
from bayescal.numerics.quadratic import Quadratic, fit_quadratic, least_within, ridge_point

# The paper's search ends once its steps are this share of the first ones, where further ones would change nothing.
_COLLAPSED = 1e-9
# Its designs never grow, and move by more than their own width, so they must begin small.
_PUBLISHED_FIRST_STEP = FIRST_STEP / 4
# With more parameters, one full factorial design would take thousands of runs.
_MOST_IN_FULL = 12

# In log-likelihood units a parameter: the adaptive search ends when its Monte Carlo error is 3% of a standard error.
_PRECISE = 5e-4
# In radii of the design: a minimum this far away is an extrapolation, and a move this long shows a steady slope.
_FAR, _LONG_MOVE = 1.5, 2
# With no more parameters than this, a plane costs nearly as many runs as a quadratic, and is not used.
_FEW_PARAMETERS = 3
# The length of a gradient of pure noise is about √d standard errors. A real one must be longer by this many.
_SLOPE_MARGIN = 1.2
# In a line search, values within this many noise sds tie: about the sd of a difference of two runs.
_TIE_SDS = 1.5
# Its steps may grow by a factor of 1e12, for a start far from the optimum.
_MOST_DOUBLINGS = 40
# The design is multiplied by this after a line search that gained nothing.
_SHRINKAGE = 0.6
# The search leaves a fitted quadratic, so its check needs at most this share of the runs, and few designs. After
# common random numbers it needs more, since it starts afresh on other streams.
_CHECKING_SHARE, _CHECKING_DESIGNS, _CHECKING_DESIGNS_AFRESH = 0.3, 2, 12


@dataclass(frozen=True)
class ResponseSurfaceRules:
    """The settings in which the paper's four algorithms differ, and the choice of design."""

    # The level of the first-order tests.
    significance: float = 0.05
    # What the steps are multiplied by, once `patience` minima in a row have fallen inside their subregions.
    shrinkage: float = 0.5
    patience: int = 1
    fractional: bool = False


VARIANTS = {
    "RSM1": ResponseSurfaceRules(),
    "RSM2": ResponseSurfaceRules(shrinkage=0.9),
    "RSM3": ResponseSurfaceRules(significance=0.025),
    "RSM4": ResponseSurfaceRules(patience=2),
}


def response_surface(objective: ObjectiveFunction, point: Array, steps: Array, rules: ResponseSurfaceRules) -> None:
    """The paper's algorithm. It ends when the budget does, or when its design has shrunk to nothing."""
    size = objective.size
    corners = fractional_factorial(size) if rules.fractional else factorial(size)
    plane_design = np.concatenate([np.zeros((CENTRES, size)), corners])
    design = central_composite(size, CENTRES, rules.fractional)
    while True:
        point, steps, values = _run_design(objective, point, steps, plane_design)
        plane = accepted_plane(plane_design, values, rules.significance)
        if plane is None:
            break
        direction = -steps * plane.gradient / np.linalg.norm(plane.gradient)
        point = _line_search(
            objective, point, direction, plane.constant if np.isinf(values[0]) else _centre_mean(values)
        )
    smallest, inside_in_a_row, lowest = _COLLAPSED * steps, 0, np.inf
    while (steps > smallest).any():
        point, steps, values = _run_design(objective, point, steps, design, values)
        if values.max() < values.min() + objective.negligible:
            return
        # Without noise, a search that has stopped improving would repeat the same cycle for ever.
        stalled, lowest = objective.repeatable and values[0] >= lowest, min(lowest, values[0])
        quadratic, values = fit_quadratic(design, values), values[:0]
        if quadratic is None or stalled:
            steps, lowest = steps / 2, np.inf
            continue
        move, inside = _second_order_move(quadratic)
        inside_in_a_row = inside_in_a_row + 1 if inside else 0
        moved = objective.clip(point + move * steps)
        is_allowed = objective.allowed(moved[None])[0]
        point = moved if is_allowed else point
        if inside_in_a_row >= rules.patience or not is_allowed:
            steps, inside_in_a_row = steps * rules.shrinkage, 0


def accepted_plane(design: Array, values: Array, significance: float) -> Quadratic | None:
    """The fitted plane, unless an F test finds lack of fit or another finds no slope. The centres come first."""
    plane = fit_quadratic(design, values, curved=False)
    centres = values[:CENTRES][np.isfinite(values[:CENTRES])]
    if plane is None or len(centres) < 2 or plane.residual_df < len(centres):
        return None
    size, pure_df = design.shape[1], len(centres) - 1
    pure, misfit_df = centres.var() * len(centres), plane.residual_df - pure_df
    misfit = (plane.residual_sum - pure) / misfit_df
    if not misfit <= scipy.stats.f.isf(significance, misfit_df, pure_df) * pure / pure_df:
        return None
    explained = plane.gradient @ np.linalg.solve(plane.unit_covariance[1:, 1:], plane.gradient) / size
    return (
        plane if explained > scipy.stats.f.isf(significance, size, plane.residual_df) * plane.residual_sd**2 else None
    )


def _second_order_move(quadratic: Quadratic) -> tuple[Array, bool]:
    """To the minimum if it lies in the subregion, or else to the best point of the sphere around the subregion."""
    radius = np.sqrt(quadratic.dimensions)
    move, is_minimum = least_within(quadratic.gradient, quadratic.hessian, radius)
    if is_minimum and np.abs(move).max() > 1:
        return ridge_point(quadratic.gradient, quadratic.hessian, radius), False
    return move, is_minimum


def _run_design(
    objective: ObjectiveFunction, point: Array, steps: Array, design: Array, known: Array | None = None
) -> tuple[Array, Array, Array]:
    """Move a design inside the bounds and run it. `known` are its first rows' values, if it stays where it is."""
    steps_inside = np.minimum(steps, (objective.high - objective.low) / (2 * design.max()))
    reach = steps_inside * design.max()
    centre = np.clip(point, objective.low + reach, objective.high - reach)
    if known is None or (centre != point).any() or (steps_inside != steps).any():
        known = np.empty(0)
    values = np.concatenate([known, objective(objective.clip(centre + design[len(known) :] * steps_inside))])
    if np.isfinite(values[0]):
        objective.record(centre, _centre_mean(values))
    return centre, steps_inside, values


def _line_search(objective: ObjectiveFunction, point: Array, direction: Array, value: float) -> Array:
    """Equal steps, along a bound once they meet one, until a value is higher than the last."""
    while True:
        trial = objective.clip(point + direction)
        if (trial == point).all() or not (seen := objective.mean_at(trial)) <= value:
            return point
        point, value = trial, seen


def _centre_mean(values: Array) -> float:
    centres = values[:CENTRES]
    return float(centres[np.isfinite(centres)].mean())


def adaptive_response_surface(design: AdaptiveDesign, point: Array) -> None:
    """Alternate the two phases while the minimum is far, then pool more and more designs about it."""
    objective, stable_runs = design.objective, 0
    while True:
        if not design.is_affordable:
            if stable_runs:
                return
            design.rescale_about(point)
            point = _first_order_phase(design, point)
            continue
        repeats = design.repeats_for(stable_runs)
        design.fit_about(point, repeats, stable_runs * 2)
        point = design.backtrack_if_worse(point)
        if (model := design.model) is None:
            stable_runs = 0
            continue
        gap = model.gap(point)
        is_far = gap > design.wanted_increase() / 2 or model.distance(model.minimum(point), point) > _FAR
        # A line search goes by single runs, so it would undo what smoothing the outputs has corrected.
        if is_far and model.bias_between(point, model.minimum(point)) < gap / 2:
            point, distance = _second_order_phase(design, model, point)
            stable_runs = 0
            if distance >= _LONG_MOVE and objective.size > _FEW_PARAMETERS:
                point = _first_order_phase(design, point)
            continue
        point, design.least_increase = model.minimum(point, radius=1), 0.0
        objective.record(point, model(point[None])[0])
        stable_runs = stable_runs + repeats * design.cost if design.stable else stable_runs // 2
        if design.stable and max(gap / 3, model.expected_gap) < _PRECISE * objective.unit * objective.size:
            return


def _second_order_phase(design: AdaptiveDesign, model: LocalModel, point: Array) -> tuple[Array, float]:
    """A line search along the quadratic's ridge to its minimum, and beyond. Returns the point and its distance."""
    stationary = model.minimum(point)
    length = model.distance(stationary, point)

    def along(radius: float) -> Array:
        if radius < length:
            return model.minimum(point, radius)
        return design.objective.clip(point + (stationary - point) * radius / length)

    halvings = int(np.clip(np.ceil(np.log2(max(length, 1.0))), 0, _MOST_DOUBLINGS - 5))
    found, radius = _adaptive_line_search(design, point, along, min(length / 2**halvings, 1.0), expected=length)
    if not radius:
        design.axes = design.axes * _SHRINKAGE
    return found, radius


def _first_order_phase(design: AdaptiveDesign, point: Array) -> Array:
    """Steepest descent in coded units, from planes fitted on a fraction of the corners, while its moves are long."""
    objective = design.objective
    corners = fractional_factorial(objective.size, resolution=4) / np.sqrt(objective.size)
    for _ in range(max(objective.size // 2, 1)):
        centre, axes = design_inside(point, design.axes, objective.low, objective.high)
        plane = fit_quadratic(corners, objective(centre + corners @ axes.T), curved=False)
        if plane is None:
            break
        slope_error = design.noise_sd * np.sqrt(plane.unit_covariance[1, 1])
        if np.linalg.norm(plane.gradient) <= slope_error * (np.sqrt(objective.size) + _SLOPE_MARGIN):
            break
        direction = -axes @ plane.gradient / np.linalg.norm(plane.gradient)

        def along(radius: float, start: Array = point, direction: Array = direction, axes: Array = axes) -> Array:
            return nearest_inside(start + radius * direction, axes, objective.low, objective.high)

        point, distance = _adaptive_line_search(design, point, along, 0.5)
        if distance < _LONG_MOVE:
            break
    return point


def _adaptive_line_search(
    design: AdaptiveDesign, point: Array, along: Callable[[float], Array], radius: float, expected: float = 0.0
) -> tuple[Array, float]:
    """Double `radius` until the objective clearly rises, and return the best point and its radius.

    `along` gives the point at a radius. Up to the `expected` radius, a tie goes to the longer step.
    """
    objective, margin = design.objective, _TIE_SDS * design.noise_sd
    first = lowest = value = objective.mean_at(point, 2)
    best, distance, last = point, 0.0, point
    for _ in range(_MOST_DOUBLINGS):
        trial = along(radius)
        if (trial == last).all():
            break
        seen, last = objective.mean_at(trial), trial
        if seen < lowest + (margin if radius <= expected * 1.001 else -margin):
            best, distance, value, lowest = trial, radius, seen, min(seen, lowest)
            objective.record(best, value)
        elif seen > lowest + 2 * margin or radius > max(expected, 2 * distance, 2):
            break
        radius *= 2
    design.least_increase = SHARE_OF_GAIN * max(first - value, 0.0) if np.isfinite(first) else 0.0
    return best, distance


@dataclass(frozen=True, kw_only=True)
class RSM(Optimiser):
    """Response surfaces: planes and quadratics fitted on designs. The first choice for a noisy simulator.

    After Neddermeijer, van Oortmarssen, Piersma, Dekker and Habbema (1999).

    Args:
        objective: What is minimised: "likelihood", "posterior", "chi2", "wsse" or "sse", or for Binned targets
            "s1", "s2" or "s3".
        common_random_numbers: Whether the search gives every run of a stochastic simulator the same seed.
            By default it does not.
        uncertainty: Where the draws come from: "hessian" (a normal approximation), "bootstrap" (refits to
            replicated data) or "none" (the estimate alone).
        start: A dict from each parameter's name to its first value. By default the priors are searched for one.
        steps: A dict from a parameter's name to its first step. By default 0.3 of its prior's spread, or 0.075 for
            the paper's variants.
        variant: "adaptive" sizes its designs by the noise, pools them, and returns to planes when the
            optimum is far. "RSM1" to "RSM4" are the paper's algorithms.
        fractional: Whether designs take a fraction of the corners. By default only the adaptive form's do.

    Example:
        >>> def simulate(params, rng):
        ...     return {"risk": params["p"] + rng.normal(0, 0.005)}
        >>> problem = bc.Problem(simulate, {"p": (0, 1)}, {"risk": bc.targets.Normal(0.3, sd=0.02)})
        >>> result = bc.calibrate(problem, bc.methods.RSM(), max_runs=200, seed=1)
        >>> round(float(result["point_estimate"]["p"]), 1)
        0.3
    """

    name = "rsm"
    handles_noise = True

    start: Any = None
    steps: Any = None
    variant: str = "adaptive"
    fractional: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("variant", self.variant, ("adaptive", *VARIANTS))
        if self.fractional is not None:
            true_or_false("fractional", self.fractional)
            if not self.fractional and self.variant == "adaptive":
                raise InputError(
                    "fractional is False, but the adaptive form has only fractional designs. "
                    "Leave it out, or give a variant from 'RSM1' to 'RSM4'."
                )

    def _search_cap(self, parameters: int) -> int:
        return one_start_cap(parameters)

    def _fit(self, task: Task) -> Fit:
        objective, one_stream = self._objective_function(task), bool(self.common_random_numbers)
        designs = _CHECKING_DESIGNS_AFRESH if one_stream else _CHECKING_DESIGNS
        plan = SearchPlan(
            self._search, self.steps, one_stream, checking_share=_CHECKING_SHARE, checking_designs=designs
        )
        if self.variant in VARIANTS:
            plan = replace(plan.as_published(), first_step=_PUBLISHED_FIRST_STEP)
            if not self.fractional and (size := objective.size) > _MOST_IN_FULL:
                raise InputError(
                    f"With {size} parameters, each design of {self.variant} takes over {2**size:,} runs. "
                    "Give fractional=True, or leave out the variant."
                )
        return optimise_noisy(task, self, objective, find_one_start(objective, task.rng, self.start), plan)

    def _search(self, design: AdaptiveDesign, starts: Array) -> None:
        if self.variant in VARIANTS:
            rules = replace(VARIANTS[self.variant], fractional=bool(self.fractional))
            response_surface(design.objective, starts[0], np.abs(design.axes).sum(axis=1), rules)
        else:
            adaptive_response_surface(design, starts[0])
