"""Profile likelihoods (Venzon and Moolgavkar 1988), computed side by side so that their runs make batches."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from bayescal.methods.optimizers.local_model import OutputQuadratics
from bayescal.methods.optimizers.objective import ObjectiveFunction
from bayescal.methods.uncertainty.estimate import LocalQuadratic, convex_hessian
from bayescal.numerics.arrays import Array
from bayescal.numerics.descent import Descents, minimise_all
from bayescal.numerics.designs import normal_scores
from bayescal.numerics.lockstep import Search, in_lockstep

# Heights are square roots of the deviance, and so count standard errors where the function is quadratic. These are
# the wanted and the largest rise of a step, how far a branch goes past its level, and the error of its crossing.
_STRIDE, _LONGEST_STRIDE, _PAST_THE_LEVEL, _CLOSE = 0.5, 1.1, 0.4, 0.02
# A branch usually takes under ten steps, and one or two corrections to find its crossing.
_MOST_STEPS, _MOST_CORRECTIONS = 120, 8
# In prior spreads: the longest first step, for a flat profile. Steps stop shrinking at this share of the first.
_LONGEST_FIRST_STEP, _SHORTEST_SHARE = 0.3, 1e-4
# Each step is sized to rise by a stride, within these factors of the last. A refused one may shrink by the third.
_MOST_GROWTH, _MOST_SHRINKAGE, _MOST_CUT = 2.5, 0.5, 0.25

# In log-likelihood units: where a refit ends, and the gain that shows a better fit than the optimum's.
_TOLERANCE, _REAL_GAIN = 1e-4, 0.01
# A start that the constraint rules out is moved in this many ways, by these multiples of its step.
_ALLOWED_TRIES, _ALLOWED_MOVES = 256, (0.01, 30)
# A branch toward no bound is given up after this many prior spreads, or e-fold changes.
_FARTHEST, _FARTHEST_LOGARITHM = 1e4, 20


class ProfilePoint(NamedTuple):
    u: Array
    height: float
    hessian: Array


@dataclass
class ProfileBranch:
    """From an optimum, in `direction` (1 or -1) along `axis`, until it is past the height `level` or at `limit`."""

    axis: int
    direction: int
    limit: float
    level: float
    points: list[ProfilePoint]
    end: float = np.nan
    ends_at: Literal["crossing", "limit", "failure", "unfinished"] = "unfinished"
    # The known point nearest to the start that was last asked for. The refit begins with its Hessian.
    near: ProfilePoint = field(init=False)

    def steps(self, standard_error: float) -> Search[None]:
        """It yields starts, and is sent the `ProfilePoint` that a refit from each has reached."""
        step = min(_STRIDE * standard_error, _LONGEST_FIRST_STEP)
        shortest = _SHORTEST_SHARE * step
        for _ in range(_MOST_STEPS):
            last = self.points[-1]
            room = (self.limit - last.u[self.axis]) * self.direction
            if room <= 0 or last.height > self.level + _PAST_THE_LEVEL:
                self.end, self.ends_at = self.limit, "limit"
                break
            (point,) = yield self._request(self.limit if step >= room else last.u[self.axis] + self.direction * step)
            step, rise = min(step, room), point.height - last.height
            if rise > _LONGEST_STRIDE and step > shortest:
                step *= max(_STRIDE / rise, _MOST_CUT)
            elif np.isinf(rise):
                self.end, self.ends_at = last.u[self.axis], "failure"
                break
            else:
                self.points.append(point)
                step *= np.clip(_STRIDE / max(abs(rise), 1e-9), _MOST_SHRINKAGE, _MOST_GROWTH)
        if self.points[-1].height > self.level:
            yield from self._find_crossing()

    def _request(self, position: float) -> Array:
        """A start on the line through the two points nearest to `position`, or on the first point's own valley."""
        near, *others = sorted(self.points, key=lambda point: abs(point.u[self.axis] - position))
        heading = np.linalg.inv(near.hessian)[self.axis]
        if others and others[0].u[self.axis] != near.u[self.axis]:
            heading = others[0].u - near.u
        start = near.u + heading * (position - near.u[self.axis]) / heading[self.axis]
        start[self.axis] = position
        self.near = near
        return start[None]

    def _find_crossing(self) -> Search[None]:
        for _ in range(_MOST_CORRECTIONS):
            last_inside = max(at for at, point in enumerate(self.points) if point.height <= self.level)
            if last_inside == len(self.points) - 1:
                return
            pair = self.points[last_inside : last_inside + 2]
            heights = [point.height for point in pair]
            self.end = float(np.interp(self.level, heights, [point.u[self.axis] for point in pair]))
            self.ends_at = "crossing"
            if min(abs(height - self.level) for height in heights) < _CLOSE:
                return
            (point,) = yield self._request(self.end)
            if np.isinf(point.height):
                return
            self.points.insert(last_inside + 1, point)


@dataclass
class Profiler:
    objective: ObjectiveFunction
    # The best optimum's.
    quadratic: LocalQuadratic
    value: float
    # For each parameter, how many times a negative log-likelihood the objective is.
    scales: Array
    # The square root of the deviance at an interval's ends.
    level: float

    def __post_init__(self) -> None:
        self.branches: list[ProfileBranch] = []
        self.lowest, self.lowest_value = self.quadratic.u, self.value
        self.refits = self.unconverged = 0
        # Refits on a noisy simulator would follow its noise, so they are made on quadratics fitted to its outputs.
        self._model = OutputQuadratics(self.objective, self.quadratic.design) if self.objective.noisy else None
        self._steps: list[Search[None]] = []
        if self._model is not None:
            u = self.quadratic.u[None]
            found = self._minimise(u, self._values(u), convex_hessian(self.objective, self.quadratic), None)
            self.lowest, self.lowest_value = found.points[0], float(found.values[0])
            self.value = self.lowest_value

    @property
    def found_better(self) -> bool:
        """Whether a branch found a better fit than the optimum's, by more than the refits' own error."""
        return bool(self.lowest_value < self.value - _REAL_GAIN * self.scales.min() - self.quadratic.slack)

    def add_branches(self, u: Array, value: float, quadratic: LocalQuadratic, axes: list[int]) -> None:
        """Both ways along each axis from an optimum, if it fits well enough to lie in the interval."""
        objective, hessian = self.objective, convex_hessian(self.objective, quadratic)
        growth, errors = objective.coordinates.growth, np.sqrt(self.scales * np.diag(np.linalg.inv(hessian)))
        for axis in axes:
            first = ProfilePoint(u, self._height(value, axis), hessian)
            far = _FARTHEST_LOGARITHM / growth[axis] if growth[axis] else _FARTHEST
            for direction, bound in ((-1, objective.low[axis]), (1, objective.high[axis])) * (
                first.height < self.level
            ):
                limit = bound if np.isfinite(bound) else u[axis] + direction * far
                self.branches.append(ProfileBranch(axis, direction, limit, self.level, [first]))
                self._steps.append(self.branches[-1].steps(errors[axis]))

    def run(self) -> None:
        """May raise BudgetSpent. The branches then hold what they had found."""
        in_lockstep(self._steps, self._refit)

    def _refit(self, asking: Array, starts: Array) -> list[ProfilePoint]:
        """For each of the branches that are `asking`, the best fit from its start with its axis held."""
        axes = [self.branches[number].axis for number in asking]
        nearest = [self.branches[number].near for number in asking]
        fixed = np.eye(self.objective.size, dtype=bool)[axes]
        starts = np.array([self._allowed_start(*each) for each in zip(starts, nearest, fixed, strict=True)])
        values = self._values(starts)
        # Beside an edge where runs fail, the last point's other coordinates may still serve.
        plain = np.where(fixed, starts, [near.u for near in nearest])
        if (again := np.isinf(values) & (plain != starts).any(axis=1)).any():
            starts[again], values[again] = plain[again], self._values(plain[again])
        found = self._minimise(starts, values, np.array([near.hessian for near in nearest]), fixed)
        self.refits += len(axes)
        self.unconverged += int((~found.converged & np.isfinite(found.values)).sum())
        if found.values.min() < self.lowest_value:
            self.lowest, self.lowest_value = found.points[found.values.argmin()], float(found.values.min())
        ends = zip(found.points, found.values, found.hessians, axes, strict=True)
        return [ProfilePoint(point, self._height(value, axis), hessian) for point, value, hessian, axis in ends]

    def _minimise(self, starts: Array, values: Array, hessians: Array, fixed: Array | None) -> Descents:
        region, unit = self.objective.region, self.objective.unit
        smooth = self.quadratic.smooth or self._model is not None
        return minimise_all(
            lambda _, u: self._values(u),
            region,
            starts,
            values,
            hessians,
            unit,
            _TOLERANCE * unit,
            fixed=fixed,
            smooth=smooth,
        )

    def _values(self, u: Array) -> Array:
        return self.objective(u) if self._model is None else self._model.score(u)

    def _allowed_start(self, start: Array, near: ProfilePoint, fixed: Array) -> Array:
        """The start, or if the constraint rules it out, a near one that it allows. Looking costs no run."""
        objective = self.objective
        start = np.clip(start, objective.low, objective.high)
        if objective.space.fills_bounds or objective.allowed(start[None])[0]:
            return start
        moves = normal_scores(_ALLOWED_TRIES, objective.size, np.random.default_rng(0)) * ~fixed
        moves *= np.geomspace(*_ALLOWED_MOVES, len(moves))[:, None] * np.abs(start - near.u).max()
        tries = np.clip(start + moves, objective.low, objective.high)
        return next(iter(tries[objective.allowed(tries)]), start)

    def _height(self, value: float, axis: int) -> float:
        return float(np.sqrt(2 * max(value - self.value, 0) / self.scales[axis]))
