"""Profile likelihoods (Venzon and Moolgavkar 1988), computed side by side so that their runs make batches."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from bayescal.methods.optimizers.objective import ObjectiveFunction
from bayescal.methods.uncertainty.covariance import LocalOutputs
from bayescal.methods.uncertainty.curvature import LocalQuadratic, convex_hessian
from bayescal.numerics.arrays import Array
from bayescal.numerics.descent import Descents, minimise_all
from bayescal.numerics.designs import normal_scores

# Heights are square roots of the deviance, and so count standard errors where the function is quadratic.
_STRIDE, _LONGEST_STRIDE, _PAST_THE_LEVEL, _CLOSE = 0.5, 1.1, 0.4, 0.02
_MOST_STEPS, _MOST_CORRECTIONS = 120, 8

_TOLERANCE = 1e-4
# A walk toward no bound is given up after this many prior spreads, or e-fold changes.
_FARTHEST, _FARTHEST_LOGARITHM = 1e4, 20


class Stop(NamedTuple):
    point: Array
    height: float
    hessian: Array


class RefitRequest(NamedTuple):
    """Refit from `start`, with the walk's axis held. `near` is the last stop."""

    start: Array
    near: Stop


@dataclass
class ProfileBranch:
    """From an optimum, in `direction` (1 or -1) along `axis`, until it is past the height `level` or at `limit`."""

    axis: int
    direction: int
    limit: float
    level: float
    stops: list[Stop]
    end: float = np.nan
    ends_at: Literal["crossing", "limit", "wall", "unfinished"] = "unfinished"

    def steps(self, standard_error: float) -> Generator[RefitRequest, Stop, None]:
        step = min(_STRIDE * standard_error, 0.3)
        shortest = 1e-4 * step
        for _ in range(_MOST_STEPS):
            last = self.stops[-1]
            room = (self.limit - last.point[self.axis]) * self.direction
            if room <= 0 or last.height > self.level + _PAST_THE_LEVEL:
                self.end, self.ends_at = self.limit, "limit"
                break
            stop = yield self._request(self.limit if step >= room else last.point[self.axis] + self.direction * step)
            step, rise = min(step, room), stop.height - last.height
            if rise > _LONGEST_STRIDE and step > shortest:
                step *= max(_STRIDE / rise, 0.25)
            elif np.isinf(rise):
                self.end, self.ends_at = last.point[self.axis], "wall"
                break
            else:
                self.stops.append(stop)
                step *= np.clip(_STRIDE / max(abs(rise), 1e-9), 0.5, 2.5)
        if self.stops[-1].height > self.level:
            yield from self._find_crossing()

    def _request(self, position: float) -> RefitRequest:
        """A start on the line through the two stops nearest to `position`, or on the first stop's own valley."""
        near, *others = sorted(self.stops, key=lambda stop: abs(stop.point[self.axis] - position))
        heading = np.linalg.inv(near.hessian)[self.axis]
        if others and others[0].point[self.axis] != near.point[self.axis]:
            heading = others[0].point - near.point
        start = near.point + heading * (position - near.point[self.axis]) / heading[self.axis]
        start[self.axis] = position
        return RefitRequest(start, near)

    def _find_crossing(self) -> Generator[RefitRequest, Stop, None]:
        for _ in range(_MOST_CORRECTIONS):
            last_inside = max(at for at, stop in enumerate(self.stops) if stop.height <= self.level)
            if last_inside == len(self.stops) - 1:
                return
            pair = self.stops[last_inside : last_inside + 2]
            heights = [stop.height for stop in pair]
            self.end = float(np.interp(self.level, heights, [stop.point[self.axis] for stop in pair]))
            self.ends_at = "crossing"
            if min(abs(height - self.level) for height in heights) < _CLOSE:
                return
            stop = yield self._request(self.end)
            if np.isinf(stop.height):
                return
            self.stops.insert(last_inside + 1, stop)


@dataclass
class Profiler:
    surface: ObjectiveFunction
    # The best optimum's.
    shape: LocalQuadratic
    value: float
    # For each parameter, how many times a negative log-likelihood the objective is.
    scales: Array
    # The square root of the deviance at an interval's ends.
    level: float

    def __post_init__(self) -> None:
        self.walks: list[ProfileBranch] = []
        self.lowest, self.lowest_value = self.shape.u, self.value
        self.refits = self.unconverged = 0
        # Refits on a noisy simulator would follow its noise, so they are made on quadratics fitted to its outputs.
        self._model = LocalOutputs(self.surface, self.shape.design) if self.surface.noisy else None
        self._steps: dict[int, Generator[RefitRequest, Stop, None]] = {}
        if self._model is not None:
            u = self.shape.u[None]
            found = self._minimise(u, self._values(u), convex_hessian(self.surface, self.shape), None)
            self.lowest, self.lowest_value = found.points[0], float(found.values[0])
            self.value = self.lowest_value

    @property
    def met_a_lower(self) -> bool:
        """Whether a walk found a better fit than the optimum's, by more than the refits' own error."""
        return bool(self.lowest_value < self.value - 0.01 * self.scales.min() - 4 * self.shape.scatter)

    def add_walks(self, u: Array, value: float, shape: LocalQuadratic, axes: list[int]) -> None:
        """Both ways along each axis from an optimum, if it fits well enough to lie in the interval."""
        surface, hessian = self.surface, convex_hessian(self.surface, shape)
        growth, errors = surface.coordinates.growth, np.sqrt(self.scales * np.diag(np.linalg.inv(hessian)))
        for axis in axes:
            first = Stop(u, self._height(value, axis), hessian)
            far = _FARTHEST_LOGARITHM / growth[axis] if growth[axis] else _FARTHEST
            for direction, bound in ((-1, surface.low[axis]), (1, surface.high[axis])) * (first.height < self.level):
                limit = bound if np.isfinite(bound) else u[axis] + direction * far
                self.walks.append(ProfileBranch(axis, direction, limit, self.level, [first]))
                self._steps[len(self.walks) - 1] = self.walks[-1].steps(errors[axis])

    def run(self) -> None:
        """May raise BudgetSpent. The walks then hold what they had found."""
        answers: dict[int, Stop | None] = dict.fromkeys(self._steps)
        while answers:
            requests = {}
            for number, answer in answers.items():
                try:
                    requests[number] = self._steps[number].send(answer)  # type: ignore[arg-type]
                except StopIteration:
                    continue
            axes = [self.walks[number].axis for number in requests]
            answers = dict(zip(requests, self._refit(list(requests.values()), axes) if axes else [], strict=True))

    def _refit(self, requests: list[RefitRequest], axes: list[int]) -> list[Stop]:
        fixed = np.eye(self.surface.size, dtype=bool)[axes]
        starts = np.array([self._allowed_start(*each) for each in zip(requests, fixed, strict=True)])
        values = self._values(starts)
        # Beside an edge where runs fail, the last stop's other coordinates may still serve.
        plain = np.where(fixed, starts, [request.near.point for request in requests])
        if (again := np.isinf(values) & (plain != starts).any(axis=1)).any():
            starts[again], values[again] = plain[again], self._values(plain[again])
        found = self._minimise(starts, values, np.array([request.near.hessian for request in requests]), fixed)
        self.refits += len(axes)
        self.unconverged += int((~found.converged & np.isfinite(found.values)).sum())
        if found.values.min() < self.lowest_value:
            self.lowest, self.lowest_value = found.points[found.values.argmin()], float(found.values.min())
        ends = zip(found.points, found.values, found.hessians, axes, strict=True)
        return [Stop(point, self._height(value, axis), hessian) for point, value, hessian, axis in ends]

    def _minimise(self, starts: Array, values: Array, hessians: Array, fixed: Array | None) -> Descents:
        region, unit = self.surface.region, self.surface.objective.unit
        smooth = self.shape.smooth or self._model is not None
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
        return self.surface(u) if self._model is None else self._model.objective(u)

    def _allowed_start(self, request: RefitRequest, fixed: Array) -> Array:
        """The start, or if the constraint rules it out, a near one that it allows. Looking costs no run."""
        surface = self.surface
        start = np.clip(request.start, surface.low, surface.high)
        if not surface.space.constrained or surface.allowed(start[None])[0]:
            return start
        moves = normal_scores(256, surface.size, np.random.default_rng(0)) * ~fixed
        moves *= np.geomspace(0.01, 30, len(moves))[:, None] * np.abs(start - request.near.point).max()
        tries = np.clip(start + moves, surface.low, surface.high)
        return next(iter(tries[surface.allowed(tries)]), start)

    def _height(self, value: float, axis: int) -> float:
        return float(np.sqrt(2 * max(value - self.value, 0) / self.scales[axis]))
