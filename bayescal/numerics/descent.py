"""Many quasi-Newton descents at once, so that each call of the function is one large batch."""

from collections.abc import Callable

import numpy as np

from bayescal.numerics.arrays import Array
from bayescal.numerics.lockstep import in_lockstep
from bayescal.numerics.region import Region
from bayescal.numerics.simplex import simplex_search

# From the numbers of the descents that ask, and a point for each, to the values there; inf where it fails.
SharedFunction = Callable[[Array, Array], Array]

# Difference steps, in standard errors. The longer one is for descents whose first gradients misled them.
_FORWARD_STEP, _CENTRAL_STEP, _LONGEST_STEP = 1e-3, 3e-2, 1e-3
# A guessed Hessian serves while steps gain this many units. A share of the slope is added, lest it be singular.
_GUESS_WHILE, _DAMPING = 1e-3, 3e-3
# The most iterations for each dimension, and two more. BFGS learns a quadratic's Hessian in about one for each.
_ITERATIONS = 20
# After this many backtracks, the gradient is more likely at fault than the step's length.
_BACKTRACKS = 8
# Armijo's condition: a step must gain this share of what its slope promises.
_SUFFICIENT = 1e-3
# Each backtrack goes to a parabola's minimum, kept within these shares of the last step.
_BACKTRACK_SHARES = 0.1, 0.5
# Powell's damping: an update keeps at least this share of the curvature along its step.
_KEPT_CURVATURE = 0.2
# A stuck descent has converged if it promised less than this many tolerances, since differences have that much error.
_STUCK_TOLERANCES = 100
# The simplex that takes over from a stuck descent: its longest first step, and the most times that it starts again.
_SIMPLEX_STEP, _SIMPLEX_RESTARTS = 0.3, 6


class Descents:
    """BFGS with Powell's damping, from given Hessians. A good one ends a descent in two or three steps.

    The state is always whole, so it can be read after the function has raised.

    Args:
        points, values: Where each descent starts, and its finite value there.
        hessians: Positive definite: one for all, or one for each.
        unit: A change of the function that matters, as 1 does in a log-likelihood.
        fixed: For each descent, the coordinates that it may not move.
        guess: From a point, and the steps of its gradient, to a positive Hessian or None. It replaces the
            learnt one while the descent is far from its end, as in Fletcher and Xu (1987).
    """

    def __init__(
        self,
        function: SharedFunction,
        region: Region,
        points: Array,
        values: Array,
        hessians: Array,
        unit: float,
        fixed: Array | None = None,
        guess: Callable[[Array, Array], Array | None] | None = None,
    ) -> None:
        count, size = points.shape
        self.points, self.values = points.copy(), values.copy()
        self.hessians = np.broadcast_to(hessians, (count, size, size)).copy()
        self.fixed = np.zeros((count, size), dtype=bool) if fixed is None else fixed
        self.converged = np.zeros(count, dtype=bool)
        self._function, self._region, self._unit = function, region, unit
        self._central, self._blind = np.zeros((2, count), dtype=bool)
        self._reach = np.ones(count)
        self._guess, self._steps = guess, np.zeros((count, size))

    def run(self, tolerance: float | Array, gradients: Array | None = None) -> None:
        """Descend until a step promises less than `tolerance`. One that is stuck before that has not converged."""
        tolerance = np.maximum(tolerance, 1e-14 * np.abs(self.values))
        rows = np.flatnonzero(np.isfinite(self.values))
        gradients = self._gradients(rows) if gradients is None else gradients[rows]
        falls = np.full(len(rows), np.inf)
        for _ in range(_ITERATIONS * (self.points.shape[1] + 2)):
            far = falls > _GUESS_WHILE * self._unit
            self._replace_hessians(rows[far], gradients[far])
            points, hessians, before = self.points[rows], self.hessians[rows], self.values[rows]
            ends = self._region.best_ends(points, gradients, hessians, self.fixed[rows], self._reach[rows])
            slopes = np.einsum("ki,ki->k", gradients, ends - points)
            promised = -slopes - np.einsum("ki,kij,kj->k", ends - points, hessians, ends - points) / 2
            done = promised < tolerance[rows]
            moved = self._search_lines(rows, ends, slopes, done)
            stuck = ~moved & self._central[rows]
            self.converged[rows] = (done | (stuck & (promised < _STUCK_TOLERANCES * tolerance[rows]))) & ~self._blind[
                rows
            ]
            self._central[rows[~moved]] = True
            going = ~done & ~stuck
            if not going.any():
                return
            rows, earlier = rows[going], gradients[going]
            gradients, falls = self._gradients(rows), before[going] - self.values[rows]
            self._learn(rows, self.points[rows] - points[going], gradients - earlier)

    def _replace_hessians(self, rows: Array, gradients: Array) -> None:
        if self._guess is None:
            return
        for row, gradient in zip(rows, gradients, strict=True):
            if (hessian := self._guess(self.points[row], self._steps[row])) is not None:
                self.hessians[row] = hessian + _DAMPING * np.linalg.norm(gradient) * np.eye(len(gradient))

    def _search_lines(self, rows: Array, ends: Array, slopes: Array, last: Array) -> Array:
        """Move each descent toward its end, as far as pays. One on its `last` step tries once."""
        starts, ends, shares = self.points[rows], ends.copy(), np.ones(len(rows))
        steps, moved = ends - starts, np.zeros(len(rows), dtype=bool)
        trying = np.flatnonzero(slopes < 0)
        for _ in range(_BACKTRACKS):
            if not len(trying):
                break
            values = self._function(rows[trying], ends[trying])
            rises, falls = values - self.values[rows[trying]], (slopes * shares)[trying]
            good = rises <= _SUFFICIENT * falls
            moved[trying[good]] = True
            self.points[rows[trying[good]]], self.values[rows[trying[good]]] = ends[trying[good]], values[good]
            again = ~good & ~last[trying]
            trying = trying[again]
            shares[trying] *= np.clip(-falls[again] / (2 * (rises - falls)[again]), *_BACKTRACK_SHARES)
            ends[trying] = starts[trying] + shares[trying, None] * steps[trying]
        self._reach[rows] = np.maximum(1.0, 2 * moved * shares * np.abs(steps).max(axis=1))
        return moved

    def _gradients(self, rows: Array) -> Array:
        curvatures, central = np.einsum("kii->ki", self.hessians[rows]), self._central[rows, None]
        steps = np.where(central, _CENTRAL_STEP, _FORWARD_STEP) * np.sqrt(self._unit / curvatures)
        steps = np.clip(steps, 1e-13 * (1 + np.abs(self.points[rows])), _LONGEST_STEP)
        free = ~self.fixed[rows]
        ahead = self._slopes(rows, steps, free)
        behind = self._slopes(rows, -steps, free & (central | np.isnan(ahead)))
        self._steps[rows] = np.where(np.isnan(ahead), -steps, steps)
        bias = curvatures * steps / 2
        gradients = np.where(
            np.isnan(ahead), behind + bias, np.where(np.isnan(behind), ahead - bias, (ahead + behind) / 2)
        )
        self._blind[rows] = (free & np.isnan(gradients)).any(axis=1)
        return np.nan_to_num(gradients)

    def _slopes(self, rows: Array, steps: Array, wanted: Array) -> Array:
        """One-sided differences; NaN where none is wanted or none can be had."""
        owners, axes = np.nonzero(wanted)
        points = self.points[rows[owners]]
        points[np.arange(len(axes)), axes] += steps[owners, axes]
        inside = self._region.holds(points)
        owners, axes, slopes = owners[inside], axes[inside], np.full(steps.shape, np.nan)
        if len(owners):
            rises = self._function(rows[owners], points[inside]) - self.values[rows[owners]]
            slopes[owners, axes] = np.where(np.abs(rises) < 1e100, rises, np.nan) / steps[owners, axes]
        return slopes

    def _learn(self, rows: Array, steps: Array, changes: Array) -> None:
        expected = np.einsum("kij,kj->ki", self.hessians[rows], steps)
        changes = np.where(self.fixed[rows], expected, changes)
        bend, seen = np.einsum("ki,ki->k", steps, expected), np.einsum("ki,ki->k", steps, changes)
        with np.errstate(all="ignore"):
            trust = np.where(seen < _KEPT_CURVATURE * bend, (1 - _KEPT_CURVATURE) * bend / (bend - seen), 1.0)[:, None]
            changes = trust * changes + (1 - trust) * expected
            learned = self.hessians[rows] + _outer(changes, steps) - _outer(expected, steps)
            sds = np.sqrt(np.einsum("kii->ki", learned))
            correlations = np.nan_to_num(learned / sds[:, None] / sds[..., None], posinf=0, neginf=0)
        sound = (bend > 0) & (np.linalg.eigvalsh(correlations)[:, 0] > 1e-13)
        self.hessians[rows[sound]] = learned[sound]


def _outer(vectors: Array, steps: Array) -> Array:
    return vectors[:, None] * vectors[..., None] / np.einsum("ki,ki->k", vectors, steps)[:, None, None]


def minimise_all(
    function: SharedFunction,
    region: Region,
    points: Array,
    values: Array,
    hessians: Array,
    unit: float,
    tolerance: float | Array,
    *,
    fixed: Array | None = None,
    gradients: Array | None = None,
    smooth: bool = True,
) -> Descents:
    """The finished descents. The arguments are those of `Descents` and of its `run`.

    A function that is not `smooth` would mislead differences, and goes straight to the simplex.
    """
    descents = Descents(function, region, points, values, hessians, unit, fixed)
    if smooth:
        descents.run(tolerance, gradients)
    # Kinks, and edges where the function fails, stop a descent but not a simplex.
    stuck = np.flatnonzero(~descents.converged & np.isfinite(descents.values))
    steps = np.minimum(np.sqrt(unit / np.einsum("kii->ki", descents.hessians)), _SIMPLEX_STEP) * ~descents.fixed
    tolerances = np.broadcast_to(tolerance, len(points))
    searches = [
        simplex_search(
            descents.points[row], descents.values[row], steps[row], region, tolerances[row] / 10, _SIMPLEX_RESTARTS
        )
        for row in stuck
    ]
    for row, end in zip(stuck, in_lockstep(searches, lambda asking, at: function(stuck[asking], at)), strict=True):
        descents.points[row], descents.values[row], descents.converged[row] = end.point, end.value, end.converged
    return descents
