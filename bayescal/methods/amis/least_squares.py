"""Nonlinear least squares under a standard normal prior, by Levenberg and Marquardt's method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayescal.numerics.arrays import Array
from bayescal.numerics.lockstep import Search, side_by_side

# The step of the forward differences. It is long enough that an ODE solver's tolerance does not swamp them.
DIFFERENCE = 1e-4
# The search ends when a Gauss-Newton step promises less than this in log density.
_TOLERANCE = 0.1
# The first trust radius, as a move of each coordinate.
_FIRST_RADIUS = 1.0
# Where several steps are tried at once, each has a radius of this share of the last.
_SHORTER = 0.5
# No step goes beyond this normal score, until the search stands there. It may then go this much further.
_USUAL_SCORE, _FURTHER_OUT = 4.0, 2.0


class Linearisation(NamedTuple):
    """A point with half its sum of squares, the prior's included, and the Gauss-Newton model there."""

    point: Array
    value: float
    gradient: Array
    # The eigenvalues and eigenvectors of the Gauss-Newton Hessian.
    precisions: Array
    axes: Array

    @property
    def root(self) -> Array:
        """A root of the covariance of the Laplace approximation."""
        return self.axes / np.sqrt(self.precisions)

    def step(self, radius: float = np.inf) -> Array:
        """The Gauss-Newton step, damped until it is no longer than `radius`."""
        along, damping = self.axes.T @ self.gradient, 0.0
        while np.linalg.norm(step := along / (self.precisions + damping)) > radius:
            damping = max(2 * damping, 0.5)
        return -self.axes @ step

    def promise(self, step: Array) -> float:
        return float(-self.gradient @ step - self.precisions @ (self.axes.T @ step) ** 2 / 2)


def least_squares(
    start: Array,
    most_steps: int,
    give_up: Callable[[Linearisation], bool] | None = None,
    trials: int = 1,
    difference: float = DIFFERENCE,
) -> Search[Linearisation | None]:
    """Minimise (|residuals|² + |point|²) / 2. It yields points, and is sent their residuals: NaN where there are none.

    Each trial point comes with its differences, so that a step takes one batch. `give_up` is asked at each new point.
    With several `trials`, a batch tries that many lengths of step, which takes more points and fewer batches.
    """
    here = yield from _linearise(start, difference)
    radius = _FIRST_RADIUS * np.sqrt(len(start))
    for _ in range(most_steps):
        if here is None or (give_up and give_up(here)):
            return None
        if here.promise(here.step()) < _TOLERANCE or radius < difference:
            break
        limit = np.where(np.abs(here.point) < _USUAL_SCORE, _USUAL_SCORE, np.abs(here.point) + _FURTHER_OUT)
        longest = min(radius / _SHORTER, float(np.linalg.norm(here.step())))
        radii = longest * _SHORTER ** np.arange(trials) if trials > 1 else [radius]
        ends = [np.clip(here.point + here.step(each), -limit - difference, limit + difference) for each in radii]
        steps = [end - here.point for end in ends]
        tried = yield from side_by_side([_linearise(here.point + step, difference) for step in steps])
        values = np.array([np.inf if each is None else each.value for each in tried])
        best = int(values.argmin()) if values.min() < here.value else -1
        step, there = steps[best], tried[best]
        gain, length = -np.inf if there is None else here.value - there.value, float(np.linalg.norm(step))
        if gain < here.promise(step) / 4:
            radius = length / 3
        elif gain > 3 * here.promise(step) / 4:
            radius = max(radius, 2 * length)
        here = there if gain > 0 else here
    return here


def _linearise(point: Array, difference: float) -> Search[Linearisation | None]:
    residuals = yield point + difference * np.eye(len(point) + 1, len(point), k=-1)
    if not (np.abs(residuals) < 1e100).all():
        return None
    slopes = (residuals[1:] - residuals[0]) / difference
    # By the singular values, since the Hessian's own eigenvalues would lose the prior's 1 beside 1e16.
    axes, lengths, _ = np.linalg.svd(np.hstack([slopes, np.eye(len(point))]), full_matrices=False)
    value = float(residuals[0] @ residuals[0] + point @ point) / 2
    return Linearisation(point, value, slopes @ residuals[0] + point, lengths**2, axes)
