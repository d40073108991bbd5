"""Central composite designs that adapt to the curvature and the noise.

Noise in the outputs raises the objective's mean, unevenly, and so moves its minimum. Smoothing the outputs
before they are scored removes that bias, and much of the variance. They also curve less than the objective does.
"""

from dataclasses import replace

import numpy as np
import scipy

from bayescal.methods.optimizers.noisy_objective import CENTRES, NoiseEstimator, NoisyFunction
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import central_composite
from bayescal.numerics.quadratic import Quadratic, fit_quadratic, terms

_CLOUD, _CLOUD_ROUNDS = 64, 12

_PAIRS = 16
# The reach of the differences on the smoothed outputs, as a share of the frame's.
_NEAR = 0.15

_MOST_GROWTH, _MOST_SHRINKAGE = 2.5, 10.0
# Earlier runs join a fit if they lie within this many of its design's radii.
_POOLED_RADIUS = 1.3
# A design is too wide once the runs stray this much farther from a quadratic than from their smoothed scores.
_BENT = 1.3


def nearest_inside(point: Array, axes: Array, low: Array, high: Array) -> Array:
    """The point within the bounds that is the fewest units of the frame away. Clipping would leave a valley."""
    clipped = np.clip(point, low, high)
    if (clipped == point).all():
        return point
    reach = np.linalg.norm(axes, axis=1)
    lower, upper = (low - point) / reach, (high - point) / reach
    metric = np.linalg.pinv(axes / reach[:, None])
    found = scipy.optimize.lsq_linear(metric, np.zeros(len(point)), (lower, np.maximum(upper, lower + 1e-9)), "bvls")
    return np.clip(point + found.x * reach, low, high)


def narrowed(axes: Array, most: Array) -> Array:
    """A frame inside the given one that reaches no farther than `most` along each coordinate."""
    for row in np.flatnonzero(np.linalg.norm(axes, axis=1) > most):
        reach = np.linalg.norm(axes[row])
        if reach > most[row]:
            direction = axes[row] / reach
            axes = axes - (1 - most[row] / reach) * np.outer(axes @ direction, direction)
    return axes


def fitted_inside(point: Array, axes: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """A centre and a frame that lie within the bounds: narrowed by up to half, and then moved."""
    room = np.maximum(np.minimum(point - low, high - point), np.linalg.norm(axes, axis=1) / 2)
    axes = narrowed(axes, np.minimum(room, (high - low) / 2.002))
    reach = np.linalg.norm(axes, axis=1) * 1.000001
    return nearest_inside(point, axes, low + reach, high - reach), axes


def coded(x: Array, centre: Array, axes: Array) -> Array:
    """Points in the frame's units."""
    reach = np.linalg.norm(axes, axis=1)
    return ((x - centre) / reach) @ np.linalg.pinv(axes / reach[:, None]).T


def _placed(landscape: NoisyFunction, point: Array, axes: Array, design: Array) -> tuple[Array, Array]:
    """A centre and axes that put a design within the bounds, and mostly clear of what is ruled out."""
    centre, axes = fitted_inside(point, axes, landscape.low, landscape.high)
    for _ in range(8):
        allowed = landscape.allowed(centre + design @ axes.T)
        if allowed.all() or not allowed.any():
            break
        away = -design[~allowed].mean(axis=0)
        moved = centre + 0.25 * axes @ away / max(np.linalg.norm(away), 0.1)
        if landscape.allowed(moved[None])[0]:
            centre, axes = fitted_inside(moved, 0.9 * axes, landscape.low, landscape.high)
    return centre, axes


class LocalModel:
    """A quadratic fitted in the units of the frame (`centre`, `axes`), turned to its principal axes.

    No curvature is taken to be below its standard error, so the model always has a minimum. One that was
    fitted through the outputs keeps, as `unsmoothed`, the quadratic of the runs' own values.
    """

    def __init__(
        self,
        landscape: NoisyFunction,
        centre: Array,
        axes: Array,
        fit: Quadratic,
        noise_sd: float,
        unsmoothed: "LocalModel | None" = None,
    ) -> None:
        self.landscape, self.centre, self.fit, self.unsmoothed = landscape, centre, fit, unsmoothed
        self.fitted_curvatures, turn = np.linalg.eigh(fit.hessian)
        self.axes, self.slopes = axes @ turn, turn.T @ fit.gradient
        self.error_sd = fit.residual_sd if fit.residual_df >= 3 else noise_sd
        self.curvature_errors = self.error_sd * fit.curvature_errors(turn.T)
        slopes = slice(1, len(centre) + 1)
        self.slope_errors = self.error_sd * np.sqrt(np.diag(turn.T @ fit.unit_covariance[slopes, slopes] @ turn))
        least = 1e-12 * max(np.abs(fit.coefficients[1:]).max(), landscape.rise)
        self.curvatures = np.maximum(np.abs(self.fitted_curvatures), np.maximum(self.curvature_errors, least))

    def __call__(self, x: Array) -> Array:
        z = coded(x, self.centre, self.axes)
        return self.fit.constant + z @ self.slopes + z**2 @ self.curvatures / 2

    def derivatives(self, point: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian as they were fitted, in the landscape's coordinates."""
        coding = coded(np.eye(len(point)), np.zeros(len(point)), self.axes)
        return coding @ self._slopes_at(point), coding * self.fitted_curvatures @ coding.T

    def distance(self, point: Array, other: Array) -> float:
        return float(np.linalg.norm(coded(point, other, self.axes)))

    def gap(self, point: Array) -> float:
        """How far `point` seems to lie above the minimum."""
        here, least = self(np.stack([point, self.minimum(point)]))
        return max(float(here - least), 0.0)

    def bias(self, point: Array) -> float:
        """How far above the minimum a search by runs as far apart as the design's would settle, if that is known."""
        if self.unsmoothed is None:
            return 0.0
        return max(self.gap(self.unsmoothed.minimum(point, radius=1)) - 2 * self.unsmoothed.blur, 0.0)

    def drag(self, point: Array, other: Array) -> float:
        """How much higher than at `point` that bias makes the runs at `other` seem."""
        both = np.stack([point, other])
        return 0.0 if self.unsmoothed is None else max(float(np.diff(self.unsmoothed(both) - self(both))[0]), 0.0)

    @property
    def blur(self) -> float:
        """The gap that the fit's own error would show at the true minimum, on average."""
        return float(np.sum(self.slope_errors**2 / self.curvatures) / 2)

    def blur_of_mean(self, estimates: Array) -> float:
        """The same for the mean of independent estimates of the minimum, from their scatter."""
        variances = coded(estimates, self.centre, self.axes).var(axis=0, ddof=1) / len(estimates)
        return float(variances @ self.curvatures / 2)

    @property
    def relative_error(self) -> float:
        """The largest standard error of a principal curvature as a share of it, or inf if one is not positive."""
        return float((self.curvature_errors / self.curvatures).max()) if self.fitted_curvatures[0] > 0 else np.inf

    def minimum(self, point: Array, radius: float = np.inf) -> Array:
        """The least allowed point within `radius` of `point`: the stationary point, or else a point of the ridge."""
        slopes = self._slopes_at(point)
        # Where nothing curves, a slope of pure noise would start a walk to nowhere.
        flat = (self.fitted_curvatures < 2 * self.curvature_errors) & (np.abs(slopes) < 2.5 * self.slope_errors)
        slopes = np.where(flat, 0.0, slopes)
        damped = self.curvatures + _damping(slopes, self.curvatures, radius)
        free = point - self.axes @ (slopes / damped)
        axes = self.axes / np.sqrt(damped)
        inside = nearest_inside(free, axes, self.landscape.low, self.landscape.high)
        return (
            inside if self.landscape.allowed(inside[None])[0] else _nearest_allowed(self.landscape, free, axes, point)
        )

    def _slopes_at(self, point: Array) -> Array:
        return self.slopes + self.fitted_curvatures * coded(point, self.centre, self.axes)


def _nearest_allowed(landscape: NoisyFunction, wanted: Array, axes: Array, known: Array) -> Array:
    """The allowed point that is the fewest units of the frame from `wanted`, by a random search from `known`."""
    rng = np.random.default_rng(0)
    best, reach = known, np.linalg.norm(coded(known, wanted, axes)) / 2
    for _ in range(_CLOUD_ROUNDS):
        cloud = landscape.clip(best + reach * rng.standard_normal((_CLOUD, len(known))) @ axes.T / len(known) ** 0.5)
        cloud = np.concatenate([best[None], cloud[landscape.allowed(cloud)]])
        best, reach = cloud[np.linalg.norm(coded(cloud, wanted, axes), axis=1).argmin()], 0.7 * reach
    return best


def _damping(slopes: Array, curvatures: Array, radius: float) -> float:
    """Ridge analysis's multiplier: what must be added to every curvature to shorten the step to `radius`."""
    if np.linalg.norm(slopes / curvatures) <= radius:
        return 0.0
    most = 2 * np.linalg.norm(slopes) / radius
    share = scipy.optimize.brentq(lambda share: np.linalg.norm(slopes / (curvatures + share * most)) - radius, 0, 1)
    return float(share * most)


def _through_outputs(
    landscape: NoisyFunction, fit: Quadratic, centre: Array, axes: Array, point: Array, runs: tuple[Array, Array, Array]
) -> tuple[Quadratic, float] | None:
    """In place of `fit`, the expansion at `point`, and the runs' scatter about their smoothed scores.

    None if `fit` explains the runs better. `runs` are the numbers, points and values behind `fit`.
    Bias and error come from Wu's (1986) wild bootstrap.
    """
    numbers, x, values = (column[np.isfinite(runs[2])] for column in runs)
    outputs = landscape.outputs(numbers) if fit.residual_df >= len(fit.coefficients) and fit.residual_sum else None
    if outputs is None:
        return None
    z = coded(x, centre, axes)
    columns = terms(z)
    solver = np.linalg.pinv(columns)
    coefficients = solver @ outputs
    smoothed = columns @ coefficients
    # What the scores of the smoothed outputs leave out is the bias, which is smooth, and noise.
    unexplained = values - landscape.score(smoothed, x)
    rest = fit_quadratic(z, unexplained) if np.isfinite(unexplained).mean() > 0.9 else None
    if rest is None or not rest.residual_sd <= 1.15 * fit.residual_sd:
        return None
    residuals = (outputs - smoothed) * np.sqrt(len(x) / fit.residual_df)
    signs = np.random.default_rng(len(x)).choice([-1.0, 1.0], (_PAIRS, len(x)))
    shifts = [(solver * row) @ residuals for row in signs]
    surfaces = [coefficients, *(coefficients + shift for shift in shifts), *(coefficients - shift for shift in shifts)]
    expansions = _expansions(landscape, surfaces, centre, axes, point)
    if expansions is None:
        return None
    errors = expansions[1:] - expansions[0]
    covariance = errors.T @ errors / len(errors)
    unbiased = expansions[0] - errors.mean(axis=0)
    return replace(fit, coefficients=unbiased, unit_covariance=covariance / fit.residual_sd**2), rest.residual_sd


def _expansions(
    landscape: NoisyFunction, surfaces: list[Array], centre: Array, axes: Array, point: Array
) -> Array | None:
    """For the fitted surfaces and then each resampled one, the coefficients of their score's quadratic at `point`.

    The outputs' own bends are the noisiest part of it, so they count only as far as they stand out from their error.
    Without them the curvature is Gauss and Newton's.
    """
    design = central_composite(len(point), centres=1)
    middle, small = fitted_inside(point, _NEAR * axes, landscape.low, landscape.high)
    near = middle + design / np.linalg.norm(design, axis=1).max() @ small.T
    z, at = coded(near, centre, axes), coded(middle[None], centre, axes)
    curved, straight = terms(z), terms(at) + (terms(z) - terms(2 * at - z)) / 2
    scores = np.array(
        [[landscape.score(rows @ objective, near) for objective in surfaces] for rows in (curved, straight)]
    )
    if not np.isfinite(scores).all():
        return None
    whole, plain = (scores - scores[0, 0, 0]) @ np.linalg.pinv(curved).T
    bends = (whole - plain)[:, len(point) + 1 :]
    signal, error = bends[0] @ bends[0], np.sum((bends[1:] - bends[0]) ** 2, axis=1).mean()
    expansions = plain + (whole - plain) * (1 - 2 * error / signal if signal > 2 * error else 0.0)
    expansions[:, 0] += scores[0, 0, 0]
    return expansions


class CompositeDesign(NoiseEstimator):
    """A frame, and the noise, kept up to date as a search moves.

    Along each of the `axes` the function has the matching one of `curvatures`. The frame is stretched until
    each gives the same climb, which makes it a preconditioner as well as the shape of the next design.
    """

    def __init__(self, landscape: NoisyFunction, axes: Array) -> None:
        super().__init__(landscape, narrowed(axes, landscape.widest))
        self.curvatures = np.ones(landscape.size)
        # A search far from its end may ask for a higher climb than the noise needs.
        self.least_climb = 0.0
        # Whether the last look left the frame much as it was.
        self.steady = False
        self.model: LocalModel | None = None
        # Where the last design stood, which near an edge is not where it was asked for.
        self.centre = np.zeros(landscape.size)
        design = central_composite(landscape.size, centres=0)
        self._rim = design / np.linalg.norm(design, axis=1).max()
        self.cost = self.cost_in(landscape.size)
        # The runs behind the last fit, each with its number in the landscape's count.
        self.pooled_runs, self._x, self._values = np.empty(0, dtype=int), np.empty((0, landscape.size)), np.empty(0)

    @staticmethod
    def cost_in(dimensions: int) -> int:
        """The runs of one design."""
        return len(central_composite(dimensions, CENTRES))

    @property
    def can_look(self) -> bool:
        """Whether the budget can bear several designs, and has one left."""
        return 3 * self.cost <= self.landscape.budget and self.repeats_for(0) > 0

    def climb(self, runs: int = 0) -> float:
        """The best climb from the centre to the rim when `runs` are pooled. More runs allow less, and so less bias."""
        noise_sds = (4 + 0.6 * self.landscape.size) * (self.cost / max(runs, self.cost)) ** 0.45
        rounding = 1e-11 * abs(self.value) if np.isfinite(self.value) else 0.0
        return max(noise_sds * self.noise_sd, self.least_climb, 0.01 * self.landscape.rise, rounding)

    def forget(self) -> None:
        super().forget()
        self._drop_all_but(np.zeros(len(self._x), dtype=bool))
        self.model = None

    def look(self, point: Array, repeats: int = 1, planned_runs: int = 0) -> LocalModel | None:
        """Run a central composite design near `point`, fit it, and reshape the frame for `planned_runs`.

        Returns None, with the frame halved, if too many runs failed to fix a quadratic.
        """
        landscape = self.landscape
        rim = np.concatenate([self._turned_rim() for _ in range(repeats)])
        centre, axes = _placed(landscape, point, self.axes, rim)
        x = centre + rim @ axes.T
        self._keep(x, landscape(x))
        self._in_place = self.steady and bool(np.linalg.norm(coded(centre, self.centre, axes)) < 0.3)
        self._keep(*self.listen(centre, CENTRES * repeats))
        self.centre = centre
        self._drop_all_but(np.linalg.norm(coded(self._x, centre, axes), axis=1) <= _POOLED_RADIUS)
        fit = fit_quadratic(coded(self._x, centre, self.axes), self._values)
        if fit is None:
            self.axes, self.steady, self.model = self.axes / 2, False, None
            return None
        runs = self.pooled_runs, self._x, self._values
        smoothed = _through_outputs(landscape, fit, centre, self.axes, point, runs) if planned_runs else None
        model, scatter = LocalModel(landscape, centre, self.axes, fit, self.noise_sd), np.inf
        if smoothed is not None:
            fit, scatter = smoothed
            model = LocalModel(landscape, centre, self.axes, fit, self.noise_sd, unsmoothed=model)
        self.model, climb = model, self.climb(planned_runs)
        # A curvature that does not show calls for a wider design, however large its error.
        unseen = np.abs(model.fitted_curvatures) < 2 * model.curvature_errors
        curvatures = np.where(unseen, np.minimum(model.curvatures, climb), model.curvatures)
        self._reshape(model.axes, curvatures, climb, self.misfits(model) or model.error_sd > _BENT * scatter)
        return model

    def probe(self, point: Array) -> None:
        """Reshape the frame from two runs on each axis, without turning it. It is the cheap form of `look`."""
        centre, axes = fitted_inside(point, self.axes, self.landscape.low, self.landscape.high)
        ends = self.landscape(np.concatenate([centre + axes.T, centre - axes.T])).reshape(2, -1)
        self.listen(centre)
        self.centre = centre
        with np.errstate(invalid="ignore"):
            curvatures = np.abs(ends.sum(axis=0) - 2 * self.value)
        # An axis with one end failed is kept as it is, and one with both is shortened.
        unknown = 2 * self.climb() * np.where(np.isfinite(ends).any(axis=0), 1, 9)
        curvatures = np.where(np.isfinite(curvatures), np.maximum(curvatures, self.climb() / 4), unknown)
        self._reshape(axes, curvatures, self.climb(), misfit=False)

    def vetted(self, point: Array) -> Array:
        # Pooled designs say more of a point among them than a few runs do, unless those runs contradict them.
        model = self.model
        if model is None or len(self._x) <= 2 * self.cost or self.misfits(model):
            return super().vetted(point)
        expected = self.value < (model.unsmoothed or model)(point[None])[0] + 3 * model.error_sd
        return point if expected and model.distance(point, model.centre) < 1 else super().vetted(point)

    def kept_safe(self, point: Array) -> Array:
        """After a design at `point`: itself, or the anchor, with a smaller frame, if a step has led astray."""
        safe = self.vetted(point) if (self.centre == point).all() else point
        if safe is not point:
            self.axes, self.curvatures, self.steady, self.model = self.axes / 2, self.curvatures / 4, False, None
            self.landscape.visit(safe, np.nan)
        return safe

    def repeats_for(self, settled_runs: int) -> int:
        """How many designs the next look takes, so that the pool grows by half. 0 if the budget has none left."""
        return min(max(settled_runs // (2 * self.cost), 1), self.landscape.remaining // (self.cost + 3))

    def update(self, point: Array) -> LocalModel | None:
        """`look` where the budget allows, or else `probe`."""
        if self.can_look:
            return self.look(point)
        self.probe(point)
        return None

    def _turned_rim(self) -> Array:
        """Each design is turned at random, so that pooled ones expose a lack of fit."""
        return self._rim @ np.linalg.qr(self._turns.standard_normal(self.axes.shape))[0] * self._turns.choice([-1, 1])

    def _keep(self, x: Array, values: Array) -> None:
        self._x, self._values = np.concatenate([self._x, x]), np.concatenate([self._values, values])
        self.pooled_runs = np.append(self.pooled_runs, np.arange(self.landscape.runs - len(x), self.landscape.runs))

    def _drop_all_but(self, kept: Array) -> None:
        self.pooled_runs, self._x, self._values = self.pooled_runs[kept], self._x[kept], self._values[kept]

    def misfits(self, model: LocalModel) -> bool:
        return model.error_sd > max(4 * self.noise_sd, self.climb() / 2)

    def _reshape(self, axes: Array, curvatures: Array, climb: float, misfit: bool) -> None:
        stretch = np.clip(np.sqrt(2 * climb / curvatures), 1 / _MOST_SHRINKAGE, 0.8 if misfit else _MOST_GROWTH)
        stretched = narrowed(axes * stretch, self.landscape.widest)
        # Narrowing mixes the axes, so they are turned again to where the curvature is diagonal.
        change = coded(stretched.T, np.zeros(len(axes)), axes).T
        self.curvatures, turn = np.linalg.eigh(change.T * curvatures @ change)
        self.curvatures = np.maximum(self.curvatures, 1e-9 * climb)
        self.axes = stretched @ turn
        ratios = np.linalg.svd(change, compute_uv=False)
        self.steady = bool(ratios[0] < 1.8 and ratios[-1] > 1 / 1.8)
