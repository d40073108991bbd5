"""The objective's slope and curvature about an estimate, with or without noise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayescal.evaluation.evaluator import BudgetSpent
from bayescal.methods.optimizers.adaptive_design import AdaptiveDesign
from bayescal.methods.optimizers.objective import Evaluations, ObjectiveFunction
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import central_composite
from bayescal.numerics.differences import differences, is_smooth
from bayescal.numerics.quadratic import fit_quadratic, term_count
from bayescal.numerics.region import made_positive

_ROUNDS = 6
_MOST_STRETCH = 4.0
_WANTED_ERROR = 0.1

_FIRST_REACH = 0.1


@dataclass(frozen=True)
class Curvature:
    """The function about the point that was asked for, in the caller's units."""

    value: float
    gradient: Array
    hessian: Array
    # The largest standard error of a principal curvature, as a share of it; inf if one is not positive.
    relative_error: float
    residual_sd: float


def noisy_curvature(
    function: Callable[[Array], Array],
    point: Array,
    steps: Array,
    noise_sd: float,
    *,
    rise: float = 0.5,
    low: Array | None = None,
    high: Array | None = None,
    most_runs: int = 10**9,
) -> Curvature | None:
    """The curvature of a noisy function near its minimum, or None if no design could be fitted.

    The design is turned and stretched until the function climbs about equally to each of its points: by
    `rise`, or by eight noise sds if that is more. It is then repeated until the curvatures are known to a tenth.

    Args:
        function: From rows of points to their values, which are not finite where it fails.
        steps: A first guess at the design's reach: one for each axis, or a matrix with a column for each.
        low, high: Bounds. The design is moved, and if need be squeezed, to lie inside them.
        most_runs: The most points that `function` is given in all.
    """
    size = len(point)
    design = central_composite(size, centres=2 + size // 2)
    design /= np.linalg.norm(design, axis=1).max()
    low, high = np.full(size, -np.inf) if low is None else low, np.full(size, np.inf) if high is None else high
    axes = np.diag(steps) if np.ndim(steps) == 1 else np.array(steps)
    wanted = 2 * max(rise, 8 * noise_sd)
    rounds, found = most_runs // len(design), None
    for _ in range(min(_ROUNDS, rounds)):
        rounds -= 1
        centre, axes = design_inside(point, axes, design, low, high)
        values = function(centre + design @ axes.T)
        fit = fit_quadratic(design, values)
        if fit is None:
            axes = axes / 2
            continue
        found = centre, axes, values
        curvatures, directions = np.linalg.eigh(fit.hessian)
        floor = np.maximum(noise_sd * fit.curvature_errors(directions.T), wanted / _MOST_STRETCH**2)
        stretch = np.sqrt(wanted / np.maximum(np.abs(curvatures), floor))
        if np.abs(np.log(stretch)).max() < np.log(1.6):
            break
        axes = axes @ directions * stretch
    if found is None:
        return None
    centre, axes, values = found
    curvature = _read(point, centre, axes, design, values)
    for _ in range(min(2 * _ROUNDS, rounds)):
        if curvature.relative_error <= _WANTED_ERROR:
            break
        # A mirrored fraction holds other corners, which keeps cubic terms out of the curvature.
        mirrored = design if len(values) // len(design) % 2 == 0 else -design
        values = np.concatenate([values, function(centre + mirrored @ axes.T)])
        curvature = _read(point, centre, axes, design, values)
    return curvature


def design_inside(point: Array, axes: Array, design: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The nearest centre, and the axes squeezed if they must be, that put a design strictly inside the bounds."""
    reach = np.abs(design @ axes.T).max(axis=0) * (1 + 1e-6)
    squeeze = np.minimum(1.0, (high - low) / (2 * reach))
    reach = reach * squeeze
    return np.clip(point, low + reach, high - reach), axes * squeeze[:, None]


def _read(point: Array, centre: Array, axes: Array, design: Array, values: Array) -> Curvature:
    coded = np.resize(np.concatenate([design, -design]), (len(values), len(point)))
    fit = fit_quadratic(coded, values)
    assert fit is not None
    curvatures, directions = np.linalg.eigh(fit.hessian)
    errors = fit.residual_sd * fit.curvature_errors(directions.T)
    relative_error = float((errors / curvatures).max()) if curvatures[0] > 0 and fit.residual_df else np.inf
    inverse = np.linalg.inv(axes)
    at = inverse @ (point - centre)
    gradient, hessian = inverse.T @ (fit.gradient + fit.hessian @ at), inverse.T @ fit.hessian @ inverse
    return Curvature(float(fit(at[None])[0]), gradient, hessian, relative_error, fit.residual_sd)


@dataclass(frozen=True)
class LocalQuadratic:
    """A quadratic about the point `u`, in the objective's coordinates, and the runs that it rests on."""

    u: Array
    gradient: Array
    hessian: Array
    design: Evaluations
    # False where noise, rounded outputs or a kink forbade differences, and the quadratic was fitted instead.
    smooth: bool = True
    # For a fitted quadratic: the scatter about it, and the largest relative error of a principal curvature.
    scatter: float = 0.0
    relative_error: float = 0.0

    @classmethod
    def from_design(cls, design: AdaptiveDesign, u: Array) -> "LocalQuadratic | None":
        """The design's fitted model, expanded about `u`. None if it has none."""
        if (model := design.model) is None:
            return None
        runs = design.pooled[np.isfinite(design.pooled.values)]
        return cls(u, *model.derivatives(u), runs, False, model.error_sd, model.relative_error)

    @property
    def reach(self) -> Array:
        """How far the design extends along each axis."""
        return np.ptp(self.design.u, axis=0) / 2


def quadratic_by_differences(
    objective: ObjectiveFunction, u: Array, curvatures: Array | None = None, check: bool = True
) -> LocalQuadratic | None:
    """By central differences. None if runs near `u` fail, or if the `check` finds the objective rough."""
    made: list[Evaluations] = []

    def recorded(points: Array) -> Array:
        made.append(objective.run_whole(points))
        return made[-1].values

    found = differences(recorded, u, objective.unit, objective.region, curvatures)
    if found is None or (check and not is_smooth(objective, found, objective.unit, objective.region)):
        return None
    return LocalQuadratic(u, *found.derivatives_at(u), Evaluations.join(made)[-len(found.values) :])


def quadratic_by_regression(
    objective: ObjectiveFunction, u: Array, noise_sd: float, earlier: LocalQuadratic | None = None
) -> LocalQuadratic | None:
    """By a quadratic fitted on a design a standard error or more across. None if too many of its runs fail."""
    made: list[Evaluations] = []

    def recorded(points: Array) -> Array:
        made.append(objective.run_whole(points))
        return made[-1].values

    unit = objective.unit
    steps = np.full(objective.size, _FIRST_REACH)
    if earlier is not None:
        curvatures, axes = np.linalg.eigh(convex_hessian(objective, earlier))
        steps = axes * np.minimum(np.sqrt(max(unit, 16 * noise_sd) / curvatures), 1.0)
    # Repeats teach nothing of a simulator without noise.
    most = objective.remaining if objective.noisy else min(objective.remaining, 12 * term_count(objective.size) + 30)
    found = noisy_curvature(
        recorded, u, steps, noise_sd, rise=unit / 2, low=objective.low, high=objective.high, most_runs=most
    )
    if found is None:
        if objective.remaining < 2 * term_count(objective.size) + 8:
            raise BudgetSpent
        return None
    design = _last_design(made)
    return LocalQuadratic(u, found.gradient, found.hessian, design, False, found.residual_sd, found.relative_error)


def convex_hessian(objective: ObjectiveFunction, quadratic: LocalQuadratic) -> Array:
    return made_positive(quadratic.hessian, 1e-8 * objective.unit)


def newton_step(objective: ObjectiveFunction, quadratic: LocalQuadratic) -> tuple[Array, float]:
    """The quadratic's least point within three times its design's reach, and the fall that it promises there."""
    hessian = convex_hessian(objective, quadratic)
    fixed, reach = np.zeros((1, objective.size), dtype=bool), np.array([3 * quadratic.reach.max()])
    (end,) = objective.region.best_ends(quadratic.u[None], quadratic.gradient[None], hessian[None], fixed, reach)
    step = end - quadratic.u
    return end, float(-quadratic.gradient @ step - step @ hessian @ step / 2)


def _last_design(made: list[Evaluations]) -> Evaluations:
    """The last design and its repeats, without the trials that found its size."""
    last = made[-1].u.std(axis=0)
    design = Evaluations.join([part for part in made if np.allclose(part.u.std(axis=0), last, rtol=1e-6, atol=0)])
    return design[np.isfinite(design.values)]
