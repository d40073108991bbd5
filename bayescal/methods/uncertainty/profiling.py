"""Profile likelihoods (Venzon and Moolgavkar 1988), walked side by side so that their runs make batches."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from bayescal.arrays import Array
from bayescal.methods.search.surface import Surface
from bayescal.methods.uncertainty.local_outputs import LocalOutputs
from bayescal.methods.uncertainty.shape import Shape, convex_hessian
from bayescal.numerics.descent import Descents
from bayescal.numerics.designs import normal_scores
from bayescal.numerics.minima import minimise_all
from bayescal.numerics.profile_walk import Request, Stop, Walk

_TOLERANCE = 1e-4
# A walk toward no bound is given up after this many prior spreads, or e-fold changes.
_FARTHEST, _FARTHEST_LOGARITHM = 1e4, 20


@dataclass
class Profiler:
    surface: Surface
    # The best optimum's.
    shape: Shape
    value: float
    # For each parameter, how many times a negative log-likelihood the objective is.
    scales: Array
    # The square root of the deviance at an interval's ends.
    level: float

    def __post_init__(self) -> None:
        self.walks: list[Walk] = []
        self.lowest, self.lowest_value = self.shape.u, self.value
        self.refits = self.unconverged = 0
        # Refits on a noisy simulator would follow its noise, so they are made on quadratics fitted to its outputs.
        self._model = LocalOutputs(self.surface, self.shape.design) if self.surface.noisy else None
        self._steps: dict[int, Generator[Request, Stop, None]] = {}
        if self._model is not None:
            u = self.shape.u[None]
            found = self._minimise(u, self._values(u), convex_hessian(self.surface, self.shape), None)
            self.lowest, self.lowest_value = found.points[0], float(found.values[0])
            self.value = self.lowest_value

    @property
    def met_a_lower(self) -> bool:
        """Whether a walk found a better fit than the optimum's, by more than the refits' own error."""
        return bool(self.lowest_value < self.value - 0.01 * self.scales.min() - 4 * self.shape.scatter)

    def add_walks(self, u: Array, value: float, shape: Shape, axes: list[int]) -> None:
        """Both ways along each axis from an optimum, if it fits well enough to lie in the interval."""
        surface, hessian = self.surface, convex_hessian(self.surface, shape)
        growth, errors = surface.coordinates.growth, np.sqrt(self.scales * np.diag(np.linalg.inv(hessian)))
        for axis in axes:
            first = Stop(u, self._height(value, axis), hessian)
            far = _FARTHEST_LOGARITHM / growth[axis] if growth[axis] else _FARTHEST
            for direction, bound in ((-1, surface.low[axis]), (1, surface.high[axis])) * (first.height < self.level):
                limit = bound if np.isfinite(bound) else u[axis] + direction * far
                self.walks.append(Walk(axis, direction, limit, self.level, [first]))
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

    def _refit(self, requests: list[Request], axes: list[int]) -> list[Stop]:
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

    def _allowed_start(self, request: Request, fixed: Array) -> Array:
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
