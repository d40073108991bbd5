"""What a fitted quadratic says about the way down, and how far the noise lets it be believed."""

import numpy as np
import scipy

from bayescal.arrays import Array
from bayescal.numerics.noisy.frames import coded, nearest_inside
from bayescal.numerics.noisy.landscape import Landscape
from bayescal.numerics.quadratic import Quadratic

_CLOUD, _CLOUD_ROUNDS = 64, 12


class LocalModel:
    """A quadratic fitted in the units of the frame (`centre`, `axes`), turned to its principal axes.

    No curvature is taken to be below its standard error, so the model always has a minimum. One that was
    fitted through the outputs keeps, as `unsmoothed`, the quadratic of the runs' own values.
    """

    def __init__(
        self,
        landscape: Landscape,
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
        return inside if self.landscape.allowed(inside[None])[0] else nearest_allowed(self.landscape, free, axes, point)

    def _slopes_at(self, point: Array) -> Array:
        return self.slopes + self.fitted_curvatures * coded(point, self.centre, self.axes)


def nearest_allowed(landscape: Landscape, wanted: Array, axes: Array, known: Array) -> Array:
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
