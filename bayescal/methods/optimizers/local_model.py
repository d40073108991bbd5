"""Quadratics fitted to runs near a point: of the simulator's outputs, and of the objective.

A design is a centre and a matrix of `axes`, with a column for each. The point centre + axes @ z has the coded
units z, in which the design has radius 1 and the regression is well conditioned.

Noise in the outputs raises the objective's mean, unevenly, and so moves its minimum. `smooth_through_outputs`
therefore fits a quadratic to each output, and scores the fitted outputs. That removes the bias and much of
the variance. It also fits better, since the outputs curve less than the objective does.
"""

import math
from dataclasses import replace

import numpy as np
import scipy

from bayescal.methods.optimizers.objective import Evaluations, ObjectiveFunction
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import central_composite
from bayescal.numerics.quadratic import Quadratic, fit_quadratic, term_count, terms

# With fewer residual degrees of freedom, repeated runs tell the noise better than the residuals do.
_FEWEST_RESIDUAL_DF = 3
# The standard errors from 0 at which a fitted curvature, and a fitted slope, are taken to be real.
_REAL_CURVATURE, _REAL_SLOPE = 2, 2.5

# Runs × output cells × terms. Beyond this, smoothing the outputs would take seconds for each design.
_MOST_PRODUCTS = 2e8
# Smoothing is refused if it leaves this many times the residual sd of a quadratic fitted to the objective itself,
# or gives a finite objective at no more than this share of the runs.
_MOST_RESIDUAL_RATIO, _LEAST_FINITE_SHARE = 1.15, 0.9
# Pairs of mirrored resamples in the wild bootstrap: enough to give a standard error within a fifth.
_BOOTSTRAP_PAIRS = 16
# The smoothed objective is expanded over this share of the design's radius, where its cubic terms are small.
_EXPANSION_RADIUS = 0.15


def coded(u: Array, centre: Array, axes: Array) -> Array:
    """Points in the coded units of a design."""
    reach = np.linalg.norm(axes, axis=1)
    return ((u - centre) / reach) @ np.linalg.pinv(axes / reach[:, None]).T


def nearest_inside(point: Array, axes: Array, low: Array, high: Array) -> Array:
    """The point within the bounds that is nearest in coded units. Plain clipping would step out of a narrow valley."""
    clipped = np.clip(point, low, high)
    if (clipped == point).all():
        return point
    reach = np.linalg.norm(axes, axis=1)
    lower, upper = (low - point) / reach, (high - point) / reach
    metric = np.linalg.pinv(axes / reach[:, None])
    found = scipy.optimize.lsq_linear(metric, np.zeros(len(point)), (lower, np.maximum(upper, lower + 1e-9)), "bvls")
    return np.clip(point + found.x * reach, low, high)


def narrowed(axes: Array, most: Array) -> Array:
    """The axes of a design inside the given one that reaches no farther than `most` along each coordinate."""
    for row in np.flatnonzero(np.linalg.norm(axes, axis=1) > most):
        reach = np.linalg.norm(axes[row])
        if reach > most[row]:
            direction = axes[row] / reach
            axes = axes - (1 - most[row] / reach) * np.outer(axes @ direction, direction)
    return axes


def design_inside(point: Array, axes: Array, low: Array, high: Array, least_share: float = 0.5) -> tuple[Array, Array]:
    """A centre near `point`, and axes, that put a design of radius 1 strictly inside the bounds.

    The design is narrowed, to no less than `least_share` of its width unless the bounds are closer than that,
    and then moved.
    """
    room = np.maximum(np.minimum(point - low, high - point), least_share * np.linalg.norm(axes, axis=1))
    axes = narrowed(axes, np.minimum(room, (high - low) / 2.002))
    reach = np.linalg.norm(axes, axis=1) * 1.000001
    return nearest_inside(point, axes, low + reach, high - reach), axes


class OutputQuadratics:
    """A quadratic in the coordinates for each cell of each target's output, fitted to `runs` by least squares."""

    def __init__(self, objective: ObjectiveFunction, runs: Evaluations) -> None:
        self._objective, self._centre = objective, runs.u.mean(axis=0)
        _, lengths, axes = np.linalg.svd(runs.u - self._centre, full_matrices=False)
        self._coding = axes.T / np.maximum(lengths, 1e-15 * lengths[0])
        outputs = objective.evaluator.outputs(runs.runs)
        self._shapes = {name: outputs[name].shape[1:] for name in objective.targets}
        # A cell that has no observation may hold anything.
        cells = np.hstack([outputs[name].reshape(len(runs), -1) for name in self._shapes])
        cells, columns = np.nan_to_num(cells, posinf=0, neginf=0), self.terms(runs.u)
        self._solver = np.linalg.pinv(columns)
        # (term, cell), with the targets' cells side by side.
        self.coefficients = self._solver @ cells
        self._residuals = cells - columns @ self.coefficients

    def __call__(self, u: Array) -> dict[str, Array]:
        """The fitted outputs, with a row for each point."""
        return self.by_target(self.terms(u) @ self.coefficients)

    def where_allowed(self, u: Array) -> dict[str, Array]:
        """The same, but NaN where the constraint rules a point out, as the evaluator's outputs are."""
        return self.by_target(np.where(self._objective.allowed(u)[:, None], self.terms(u) @ self.coefficients, np.nan))

    def score(self, u: Array) -> Array:
        """The objective of the fitted outputs."""
        return self._objective.of_outputs(self.where_allowed(u), u)

    def jacobians(self, u: Array, steps: Array) -> dict[str, Array]:
        """Each output's slopes by coordinate, as (parameter, ...). Central differences are exact for a quadratic."""
        slopes = (self.terms(u + np.diag(steps)) - self.terms(u - np.diag(steps))) / (2 * steps[:, None])
        return self.by_target(slopes @ self.coefficients)

    def resampled(self, pairs: int) -> list[Array]:
        """Coefficients from Wu's (1986) wild bootstrap, which gives each run's residuals a random sign."""
        count = len(self._residuals)
        residuals = self._residuals * np.sqrt(count / (count - len(self.coefficients)))
        signs = np.random.default_rng(count).choice([-1.0, 1.0], (pairs, count))
        shifts = [(self._solver * row) @ residuals for row in signs]
        return [self.coefficients + sign * shift for sign in (1, -1) for shift in shifts]

    def terms(self, u: Array) -> Array:
        """The regression's columns at the points `u`."""
        return terms((u - self._centre) @ self._coding)

    def by_target(self, cells: Array) -> dict[str, Array]:
        """Rows of cells, split and shaped as the targets' outputs."""
        parts = np.split(cells, np.cumsum([math.prod(shape) for shape in self._shapes.values()])[:-1], axis=1)
        return {
            name: part.reshape(len(cells), *shape)
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }


class LocalModel:
    """A quadratic of the objective, fitted in the coded units of a design and turned to its principal axes.

    `fitted_curvatures` are the Hessian's eigenvalues. `curvatures` are the same made positive and no less than
    their standard errors, so that the model always has a minimum. A model that was fitted through the outputs
    keeps, as `unsmoothed`, the quadratic of the runs' own values.
    """

    def __init__(
        self,
        objective: ObjectiveFunction,
        centre: Array,
        axes: Array,
        fit: Quadratic,
        noise_sd: float,
        unsmoothed: "LocalModel | None" = None,
    ) -> None:
        self.objective, self.centre, self.fit, self.unsmoothed = objective, centre, fit, unsmoothed
        self.fitted_curvatures, turn = np.linalg.eigh(fit.hessian)
        self.axes, self.slopes = axes @ turn, turn.T @ fit.gradient
        self.error_sd = fit.residual_sd if fit.residual_df >= _FEWEST_RESIDUAL_DF else noise_sd
        self.curvature_errors = self.error_sd * fit.curvature_errors(turn.T)
        slopes = slice(1, len(centre) + 1)
        self.slope_errors = self.error_sd * np.sqrt(np.diag(turn.T @ fit.unit_covariance[slopes, slopes] @ turn))
        rounding = 1e-12 * max(np.abs(fit.coefficients[1:]).max(), objective.unit / 2)
        self.curvatures = np.maximum(np.abs(self.fitted_curvatures), np.maximum(self.curvature_errors, rounding))

    def __call__(self, u: Array) -> Array:
        z = coded(u, self.centre, self.axes)
        return self.fit.constant + z @ self.slopes + z**2 @ self.curvatures / 2

    def derivatives(self, point: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian as they were fitted, in the objective's coordinates."""
        coding = coded(np.eye(len(point)), np.zeros(len(point)), self.axes)
        return coding @ self._slopes_at(point), coding * self.fitted_curvatures @ coding.T

    def distance(self, point: Array, other: Array) -> float:
        """In radii of the design."""
        return float(np.linalg.norm(coded(point, other, self.axes)))

    def gap(self, point: Array) -> float:
        """How far the model's value at `point` lies above its minimum."""
        here, least = self(np.stack([point, self.minimum(point)]))
        return max(float(here - least), 0.0)

    @property
    def expected_gap(self) -> float:
        """The mean gap at the true minimum that the slopes' errors cause: Σ error² / (2 × curvature)."""
        return float(np.sum(self.slope_errors**2 / self.curvatures) / 2)

    def expected_gap_of_mean(self, estimates: Array) -> float:
        """The same for the mean of independent estimates of the minimum, from their variance."""
        variances = coded(estimates, self.centre, self.axes).var(axis=0, ddof=1) / len(estimates)
        return float(variances @ self.curvatures / 2)

    def bias(self, point: Array) -> float:
        """The gap at the unsmoothed quadratic's minimum, beyond chance: the loss from comparing single runs."""
        if self.unsmoothed is None:
            return 0.0
        return max(self.gap(self.unsmoothed.minimum(point, radius=1)) - 2 * self.unsmoothed.expected_gap, 0.0)

    def bias_between(self, point: Array, other: Array) -> float:
        """How much more the noise raises the mean of single runs at `other` than at `point`."""
        both = np.stack([point, other])
        return 0.0 if self.unsmoothed is None else max(float(np.diff(self.unsmoothed(both) - self(both))[0]), 0.0)

    @property
    def relative_error(self) -> float:
        """The largest standard error of a principal curvature as a share of it, or inf if one is not positive."""
        return float((self.curvature_errors / self.curvatures).max()) if self.fitted_curvatures[0] > 0 else np.inf

    @property
    def insignificant(self) -> Array:
        """Which principal curvatures cannot be told from 0."""
        return np.abs(self.fitted_curvatures) < _REAL_CURVATURE * self.curvature_errors

    def minimum(self, point: Array, radius: float = np.inf) -> Array:
        """The model's least point within the bounds, the constraint and `radius` coded units of `point`."""
        objective, slopes = self.objective, self._slopes_at(point)
        # Along an axis with no upward curvature, a slope of pure noise would give a step of any length.
        flat = self.fitted_curvatures < _REAL_CURVATURE * self.curvature_errors
        slopes = np.where(flat & (np.abs(slopes) < _REAL_SLOPE * self.slope_errors), 0.0, slopes)
        damped = self.curvatures + _damping(slopes, self.curvatures, radius)
        free = point - self.axes @ (slopes / damped)
        axes = self.axes / np.sqrt(damped)
        inside = nearest_inside(free, axes, objective.low, objective.high)
        if objective.allowed(inside[None])[0]:
            return inside
        coding = coded(np.eye(len(point)), np.zeros(len(point)), axes)
        hessian = coding @ coding.T
        return objective.region.best_end(point, hessian @ (point - free), hessian)

    def _slopes_at(self, point: Array) -> Array:
        return self.slopes + self.fitted_curvatures * coded(point, self.centre, self.axes)


def _damping(slopes: Array, curvatures: Array, radius: float) -> float:
    """The trust region's multiplier: what must be added to every curvature to shorten Newton's step to `radius`."""
    if np.linalg.norm(slopes / curvatures) <= radius:
        return 0.0
    most = 2 * np.linalg.norm(slopes) / radius
    share = scipy.optimize.brentq(lambda share: np.linalg.norm(slopes / (curvatures + share * most)) - radius, 0, 1)
    return float(share * most)


def smooth_through_outputs(
    objective: ObjectiveFunction, fit: Quadratic, runs: Evaluations, centre: Array, axes: Array, point: Array
) -> tuple[Quadratic, float] | None:
    """A better quadratic than `fit`, which was fitted to the values of `runs` in the design (`centre`, `axes`).

    It is the expansion at `point` of the objective of the fitted outputs, with bias and errors from a bootstrap.
    Returns it with the sd of the runs' values about that objective, or None where smoothing does not help.
    """
    runs = runs[np.isfinite(runs.values)]
    if objective.repeatable or not objective.targets.has_data or not fit.residual_sum:
        return None
    if fit.residual_df < len(fit.coefficients) or len(runs) * objective.cells * term_count(len(point)) > _MOST_PRODUCTS:
        return None
    outputs = OutputQuadratics(objective, runs)
    # What the fitted outputs leave unexplained is noise, and its bias, which is smooth.
    unexplained = runs.values - objective.of_outputs(outputs(runs.u), runs.u)
    usable = np.isfinite(unexplained).mean() > _LEAST_FINITE_SHARE
    rest = fit_quadratic(coded(runs.u, centre, axes), unexplained) if usable else None
    if rest is None or not rest.residual_sd <= _MOST_RESIDUAL_RATIO * fit.residual_sd:
        return None
    expansions = _expansions(objective, outputs, centre, axes, point)
    if expansions is None:
        return None
    errors = expansions[1:] - expansions[0]
    covariance = errors.T @ errors / len(errors)
    unbiased = expansions[0] - errors.mean(axis=0)
    return replace(fit, coefficients=unbiased, unit_covariance=covariance / fit.residual_sd**2), rest.residual_sd


def _expansions(
    objective: ObjectiveFunction, outputs: OutputQuadratics, centre: Array, axes: Array, point: Array
) -> Array | None:
    """The coefficients of the objective's quadratic at `point`: a row for the fitted outputs, then each resample.

    The outputs' second derivatives are the noisiest part of the Hessian. Their part is therefore shrunk toward 0,
    which gives the Gauss-Newton matrix, unless it stands out from its error.
    """
    design = central_composite(len(point), centres=1)
    middle, small = design_inside(point, _EXPANSION_RADIUS * axes, objective.low, objective.high)
    near = middle + design / np.linalg.norm(design, axis=1).max() @ small.T
    curved = outputs.terms(near)
    linear = outputs.terms(middle[None]) + (curved - outputs.terms(2 * middle - near)) / 2
    fits = [outputs.coefficients, *outputs.resampled(_BOOTSTRAP_PAIRS)]
    scores = np.array(
        [[objective.of_outputs(outputs.by_target(rows @ each), near) for each in fits] for rows in (curved, linear)]
    )
    if not np.isfinite(scores).all():
        return None
    full, gauss_newton = (scores - scores[0, 0, 0]) @ np.linalg.pinv(terms(coded(near, centre, axes))).T
    second_order = (full - gauss_newton)[:, len(point) + 1 :]
    signal = second_order[0] @ second_order[0]
    error = np.sum((second_order[1:] - second_order[0]) ** 2, axis=1).mean()
    expansions = gauss_newton + (full - gauss_newton) * (1 - 2 * error / signal if signal > 2 * error else 0.0)
    expansions[:, 0] += scores[0, 0, 0]
    return expansions
