"""Where a function may be asked for values, and the best step of a quadratic that stays there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import normal_scores

# Bisection finds a wall to 11 digits, since its tilt comes from differences of such distances.
_HALVINGS = 36
# A flat wall needs one tangent plane, and a curved one a few.
_MOST_PLANES = 8


@dataclass(frozen=True)
class Region:
    """Bounds, and perhaps a test of rows of points that costs next to nothing."""

    low: Array
    high: Array
    allowed: Callable[[Array], Array] | None = None

    def holds(self, points: Array) -> Array:
        inside = np.asarray(((points >= self.low) & (points <= self.high)).all(axis=1))
        if self.allowed is not None:
            inside[inside] = self.allowed(points[inside])
        return inside

    def best_end(self, point: Array, gradient: Array, hessian: Array, reach: float = np.inf) -> Array:
        """`best_ends` for one quadratic, with every coordinate free."""
        fixed = np.zeros((1, len(point)), dtype=bool)
        return self.best_ends(point[None], gradient[None], hessian[None], fixed, np.array([reach]))[0]

    def best_ends(self, points: Array, gradients: Array, hessians: Array, fixed: Array, reach: Array) -> Array:
        """For each row's convex quadratic, a low point of the region at most `reach` away along any axis."""
        ends = self._within_bounds(points, gradients, hessians, fixed)
        lengths = np.abs(ends - points).max(axis=1)
        far = lengths > reach
        ends[far] = points[far] + (ends - points)[far] * (reach[far] / lengths[far])[:, None]
        if self.allowed is not None:
            for row in np.flatnonzero(~self.allowed(ends)):
                ends[row] = self._along_constraint(points[row], ends[row], gradients[row], hessians[row], ~fixed[row])
        return ends

    def _within_bounds(self, points: Array, gradients: Array, hessians: Array, fixed: Array) -> Array:
        """Newton steps, in which each coordinate that meets a bound stays on it while the others go on."""
        size, ends = points.shape[1], points.copy()
        held = fixed | ((points <= self.low) & (gradients > 0)) | ((points >= self.high) & (gradients < 0))
        for _ in range(size):
            slopes = gradients + np.einsum("kij,kj->ki", hessians, ends - points)
            reduced = np.where(held[:, None] | held[..., None], np.eye(size), hessians)
            steps = -np.linalg.solve(reduced, np.where(held, 0.0, slopes)[..., None])[..., 0]
            bounds = np.where(steps > 0, self.high, self.low)
            with np.errstate(all="ignore"):
                shares = np.where(held | (steps == 0), np.inf, (bounds - ends) / steps)
            share = np.minimum(shares.min(axis=1, keepdims=True), 1)
            met = shares <= share
            ends, held = np.where(met, bounds, np.clip(ends + share * steps, self.low, self.high)), held | met
            if not met.any():
                break
        return ends

    def _along_constraint(self, point: Array, end: Array, gradient: Array, hessian: Array, free: Array) -> Array:
        """Veinott's (1967) supporting hyperplanes: each ruled-out end adds the constraint's tangent plane there."""
        length = np.abs(end - point).max()
        nearby = point + length * free * normal_scores(32 * len(point), len(point), np.random.default_rng(0))
        nearby = nearby[self.holds(nearby)]
        anchor = np.where(free, nearby.mean(axis=0), point) if len(nearby) else point
        if not self.holds(anchor[None])[0]:
            anchor = nearby[0]
        axes = np.eye(len(point))[free]
        normals = [*axes[:, free], *-axes[:, free]]
        limits = [*np.minimum(self.high - point, length)[free], *np.minimum(point - self.low, length)[free]]
        for _ in range(_MOST_PLANES):
            # Parallel lines meet the wall at different lengths, and the differences give its tilt.
            shifts = 1e-4 * length * np.concatenate([np.zeros((1, len(point))), axes])
            shares = self._share_allowed(anchor + shifts, 2 * (end - anchor))
            on_wall, normal = anchor + 2 * shares[0] * (end - anchor), shares[0] - shares[1:]
            if np.abs(on_wall - end).max() < 1e-7 * length or not normal.any():
                break
            normals.append(normal / np.linalg.norm(normal))
            limits.append(normals[-1] @ (on_wall - point)[free])
            step = _least_behind_planes(
                gradient[free], hessian[np.ix_(free, free)], np.array(normals), np.array(limits)
            )
            end = np.clip(point + step @ axes, self.low, self.high)
            if self.holds(end[None])[0]:
                return end
        on_wall = np.clip(on_wall, self.low, self.high)
        return on_wall if self.holds(on_wall[None])[0] else point

    def _share_allowed(self, starts: Array, move: Array) -> Array:
        """How much of `move` each start can make before the test rules it out."""
        assert self.allowed is not None
        shares = np.zeros(len(starts))
        for width in 0.5 ** np.arange(1, _HALVINGS + 1):
            shares += width * self.allowed(starts + (shares + width)[:, None] * move)
        return shares


def made_positive(hessian: Array, least: float) -> Array:
    """The Hessian with its negative curvatures reversed, and none below `least`."""
    scales = np.sqrt(np.maximum(np.abs(np.diag(hessian)), least))
    curvatures, axes = np.linalg.eigh(hessian / np.outer(scales, scales))
    positive = (axes * np.maximum(np.abs(curvatures), 1e-12)) @ axes.T * np.outer(scales, scales)
    return positive + least * np.eye(len(hessian))


def _least_behind_planes(gradient: Array, hessian: Array, normals: Array, limits: Array) -> Array:
    """The quadratic's least point with normals · step ≤ limits, by Lawson and Hanson's least-distance program."""
    curvatures, axes = np.linalg.eigh(hessian)
    unwhiten = axes / np.sqrt(np.maximum(curvatures, 1e-15 * curvatures[-1]))
    newton = -unwhiten @ (unwhiten.T @ gradient)
    system = np.column_stack([-normals @ unwhiten, normals @ newton - limits])
    system /= np.linalg.norm(system[:, :-1], axis=1, keepdims=True)
    size = max(system[:, -1].max(), 1e-300)
    system[:, -1] = np.maximum(system[:, -1], -1e9 * size) / size
    goal = np.eye(len(gradient) + 1)[-1]
    residual = system.T @ scipy.optimize.nnls(system.T, goal, maxiter=50 * len(limits))[0] - goal
    return newton - size * unwhiten @ residual[:-1] / residual[-1] if residual[-1] < 0 else np.zeros(len(gradient))
