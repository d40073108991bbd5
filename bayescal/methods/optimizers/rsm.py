"""Response surface methodology."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from bayescal.checks import one_of, true_or_false
from bayescal.errors import InputError
from bayescal.methods.optimizers.composite_design import CompositeDesign, LocalModel, fitted_inside, nearest_inside
from bayescal.methods.optimizers.noisy_objective import NoisyFunction
from bayescal.methods.optimizers.noisy_search import FIRST_STEP, PUBLISHED, FollowUp, FromOneStart
from bayescal.methods.optimizers.objective import Evaluations, ObjectiveFunction
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import central_composite, factorial, fractional_factorial
from bayescal.numerics.quadratic import Quadratic, fit_quadratic, least_within, ridge_point

_CENTRES = 4
# The search ends once its steps are this share of the first ones.
_COLLAPSED = 1e-9

# As a share of `rise` for each parameter: the search ends when its Monte Carlo error is 3% of a standard error.
_PRECISE = 1e-3
_MOST_DOUBLINGS = 40

_MOST_IN_FULL = 12


@dataclass(frozen=True)
class ResponseSurfaceRules:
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


def response_surface(landscape: NoisyFunction, point: Array, steps: Array, rules: ResponseSurfaceRules) -> None:
    """Planes and line searches while a plane fits and slopes, then quadratics for good."""
    size = landscape.size
    corners = fractional_factorial(size) if rules.fractional else factorial(size)
    plane_design = np.concatenate([np.zeros((_CENTRES, size)), corners])
    design = central_composite(size, _CENTRES, rules.fractional)
    while True:
        point, steps, values = _run_design(landscape, point, steps, plane_design)
        plane = accepted_plane(plane_design, values, rules.significance)
        if plane is None:
            break
        direction = -steps * plane.gradient / np.linalg.norm(plane.gradient)
        point = _line_search(landscape, point, direction, plane.constant if np.isinf(values[0]) else _mean(values))
    smallest, inside_in_a_row, lowest = _COLLAPSED * steps, 0, np.inf
    while (steps > smallest).any():
        point, steps, values = _run_design(landscape, point, steps, design, values)
        if values.max() < values.min() + landscape.negligible:
            return
        # Without noise to jog it, a search that has stopped falling would circle for ever.
        circles, lowest = landscape.frozen and values[0] >= lowest, min(lowest, values[0])
        quadratic, values = fit_quadratic(design, values), values[:0]
        if quadratic is None or circles:
            steps, lowest = steps / 2, np.inf
            continue
        move, inside = _second_order_move(quadratic)
        inside_in_a_row = inside_in_a_row + 1 if inside else 0
        moved = landscape.clip(point + move * steps)
        is_allowed = landscape.allowed(moved[None])[0]
        point = moved if is_allowed else point
        if inside_in_a_row >= rules.patience or not is_allowed:
            steps, inside_in_a_row = steps * rules.shrinkage, 0


def accepted_plane(design: Array, values: Array, significance: float) -> Quadratic | None:
    """The fitted plane, unless an F test finds lack of fit or another finds no slope. The centres come first."""
    plane = fit_quadratic(design, values, curved=False)
    centres = values[:_CENTRES][np.isfinite(values[:_CENTRES])]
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
    landscape: NoisyFunction, point: Array, steps: Array, design: Array, known: Array | None = None
) -> tuple[Array, Array, Array]:
    """Move a design inside the bounds and run it. `known` are its first rows' values, if it stays where it is."""
    steps_inside = np.minimum(steps, (landscape.high - landscape.low) / (2 * design.max()))
    reach = steps_inside * design.max()
    centre = np.clip(point, landscape.low + reach, landscape.high - reach)
    if known is None or (centre != point).any() or (steps_inside != steps).any():
        known = np.empty(0)
    values = np.concatenate([known, landscape(landscape.clip(centre + design[len(known) :] * steps_inside))])
    if np.isfinite(values[0]):
        landscape.visit(centre, _mean(values))
    return centre, steps_inside, values


def _line_search(landscape: NoisyFunction, point: Array, direction: Array, value: float) -> Array:
    """Equal steps, along a bound once they meet one, until a value is higher than the last."""
    while True:
        trial = landscape.clip(point + direction)
        if (trial == point).all() or not (seen := landscape.at(trial)) <= value:
            return point
        point, value = trial, seen


def _mean(values: Array) -> float:
    centres = values[:_CENTRES]
    return float(centres[np.isfinite(centres)].mean())


def _adaptive_surface(survey: CompositeDesign, point: Array) -> None:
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


def _travel(survey: CompositeDesign, model: LocalModel, point: Array) -> tuple[Array, float]:
    """Follow the ridge of the quadratic to its minimum, and beyond if the function keeps falling."""
    stationary = model.minimum(point)
    length = model.distance(stationary, point)

    def along(radius: float) -> Array:
        if radius < length:
            return model.minimum(point, radius)
        return survey.landscape.clip(point + (stationary - point) * radius / length)

    halvings = int(np.clip(np.ceil(np.log2(max(length, 1.0))), 0, _MOST_DOUBLINGS - 5))
    found, radius = _adaptive_line_search(survey, point, along, min(length / 2**halvings, 1.0), expected=length)
    if not radius:
        survey.axes = survey.axes * 0.6
    return found, radius


def _first_order_phase(survey: CompositeDesign, point: Array) -> Array:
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

        point, travelled = _adaptive_line_search(survey, point, along, 0.5)
        if travelled < 2:
            break
    return point


def _adaptive_line_search(
    survey: CompositeDesign, point: Array, along: Callable[[float], Array], radius: float, expected: float = 0.0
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


@dataclass(frozen=True, kw_only=True)
class RSM(FromOneStart):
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

    @property
    def _plan(self) -> FollowUp:
        # Common random numbers leave the estimate to be checked on other streams.
        return PUBLISHED if self.variant in VARIANTS else FollowUp(0.3, 12 if self._keeps_one_stream else 2)

    def _first_steps(self, objective: ObjectiveFunction, at: Array) -> Array:
        # The paper's designs never grow, and move by more than their own width, so they must begin small.
        return objective.coordinates.read_steps(
            self.steps, at, FIRST_STEP / 4 if self.variant in VARIANTS else FIRST_STEP
        )

    def _first_points(self, objective: ObjectiveFunction, rng: np.random.Generator) -> Evaluations:
        if self.variant in VARIANTS and not self.fractional and objective.size > _MOST_IN_FULL:
            raise InputError(
                f"With {objective.size} parameters, each design of {self.variant} takes over {2**objective.size:,} "
                "runs. Give fractional=True, or leave out the variant."
            )
        return super()._first_points(objective, rng)

    def _descend(self, survey: CompositeDesign, starts: Array, rng: np.random.Generator) -> None:
        if self.variant in VARIANTS:
            rules = replace(VARIANTS[self.variant], fractional=bool(self.fractional))
            response_surface(survey.landscape, starts[0], np.abs(survey.axes).sum(axis=1), rules)
        else:
            _adaptive_surface(survey, starts[0])
