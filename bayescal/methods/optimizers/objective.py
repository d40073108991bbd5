"""The function that every optimiser minimises, with or without noise.

Searches work in `Coordinates`, in which a unit step is about one spread of each prior, so that no parameter's
scale matters. Throughout the optimisers, `u` is a point in coordinates and `x` the same on the user's scale.
`ObjectiveFunction` runs the simulator at such points, scores the outputs and keeps to the budget.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from bayescal.errors import InputError
from bayescal.evaluation.evaluator import Batch, BudgetSpent, Evaluator
from bayescal.methods import noise
from bayescal.numerics.arrays import Array, Columns
from bayescal.numerics.region import Region
from bayescal.priors.space import ParameterSpace
from bayescal.targets.objectives import LIKELIHOODS, Objective

# A prior is stretched like a logarithm when its upper spread is this many times its lower.
_SKEWED = 1.15
# Many simulators divide by zero on a bound, so a search stays this many spreads inside.
_MARGIN = 1e-12

# Outputs are read back this many runs at a time, so that a large design never holds them all.
_ROWS_AT_ONCE = 2048
# In a search that fits regressions, larger values count as failures, since their squares would overflow.
_LARGEST = 1e100
# In log-likelihood units: a difference too small to search for.
_NEGLIGIBLE = 5e-8


class Coordinates:
    """The map between the user's scale and the search's, with each prior's median at 0.

    For a symmetric prior, u = (x - median) / spread. For one that is skewed to the right, u is a multiple of
    log(x - origin), with the origin that spaces the prior's 16%, 50% and 84% points evenly.
    Unlike normal scores, these leave a bound at a finite distance, so that an optimum can lie on it.
    """

    def __init__(self, space: ParameterSpace) -> None:
        self._space, self._whole = space, np.flatnonzero(space.is_whole)
        far, lower, median, upper = space.smooth_values(np.outer([-6.0, -1.0, 0.0, 1.0], np.ones(space.size)))
        with np.errstate(all="ignore"):
            skew = (upper - median) / (median - lower)
            self._logs = np.flatnonzero((skew > _SKEWED) & np.isfinite(skew) & np.isfinite(space.low))
            below_bound = space.low - np.minimum(far - space.low, 1e-3 * (median - space.low))
            origin = np.minimum(median - (upper - median) / (skew - 1), np.nextafter(below_bound, -np.inf))
        self._median, self._origin = median, origin[self._logs]
        # The log of the factor by which a unit step stretches the axis; 0 where it is linear.
        self.growth = np.zeros(space.size)
        self.growth[self._logs] = np.log((upper - origin)[self._logs] / (median - origin)[self._logs])
        margin = _MARGIN * np.minimum(space.spreads, np.minimum(median - space.low, space.high - median))
        margin[self._logs] = _MARGIN * np.minimum(space.low[self._logs] - self._origin, space.spreads[self._logs])
        self._inner_low = np.maximum(space.low + margin, np.nextafter(space.low, np.inf))
        self._inner_high = np.minimum(space.high - margin, np.nextafter(space.high, -np.inf))
        self.low, self.high = self.from_user(space.low), self.from_user(space.high)

    def from_user(self, x: Array) -> Array:
        u, logs = (x - self._median) / self._space.spreads, self._logs
        if len(logs):
            logged = np.log(x[..., logs] - self._origin) - np.log(self._median[logs] - self._origin)
            u[..., logs] = logged / self.growth[logs]
        return u

    def to_user(self, u: Array, exact: bool = False) -> Array:
        """Points on or beyond a bound come just inside it, or with `exact` onto it."""
        x, logs = self._median + u * self._space.spreads, self._logs
        if len(logs):
            factor = np.exp(np.minimum(u[..., logs] * self.growth[logs], 300))
            x[..., logs] = self._origin + (self._median[logs] - self._origin) * factor
        x = np.clip(x, self._inner_low, self._inner_high)
        x[..., self._whole] = np.rint(x[..., self._whole])
        if exact:
            return np.where(u <= self.low, self._space.low, np.where(u >= self.high, self._space.high, x))
        return x

    def slopes(self, u: Array) -> Array:
        """The change in each parameter for a unit step of its coordinate."""
        slopes, logs = self._space.spreads * np.ones_like(u), self._logs
        slopes[..., logs] = self.growth[logs] * (self.to_user(u)[..., logs] - self._origin)
        return slopes

    def read_start(self, start: Any) -> Array:
        """A user's `start`, checked, in coordinates."""
        return np.clip(self.from_user(self._space.start(start)), self.low, self.high)

    def read_steps(self, steps: Any, at: Array, default: float) -> Array:
        """A user's `steps` as steps of the coordinates from `at`. Parameters that they leave out get `default`."""
        if steps is None:
            return np.full(len(at), default)
        given = np.abs(self._space.point(steps, "steps", defaults=np.full(len(at), np.nan)))
        if (given == 0).any():
            name = self._space.names[int(np.argmax(given == 0))]
            raise InputError(f"steps has {name!r} at 0. Give a step above 0, or hold it fixed in the priors.")
        x = self.to_user(at)
        return np.where(np.isnan(given), default, self.from_user(x + np.nan_to_num(given)) - self.from_user(x))


@dataclass(frozen=True)
class Evaluations:
    """Evaluated points, in coordinates and on the user's scale. A value is inf if its run failed or was ruled out."""

    u: Array
    x: Array
    runs: Array
    values: Array

    def __len__(self) -> int:
        return len(self.runs)

    def __getitem__(self, rows: Any) -> "Evaluations":
        return Evaluations(self.u[rows], self.x[rows], self.runs[rows], self.values[rows])

    @classmethod
    def none(cls, size: int) -> "Evaluations":
        return cls(np.empty((0, size)), np.empty((0, size)), np.empty(0, dtype=int), np.empty(0))

    @classmethod
    def join(cls, parts: "list[Evaluations]") -> "Evaluations":
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in ("u", "x", "runs", "values")))


class PathPoint(NamedTuple):
    """A search's answer at some stage. `value` is NaN if none was seen there."""

    point: Array
    value: float
    # By then: the points that the search had asked for, and all the calibration's simulator runs.
    requested: int
    runs: int


@dataclass
class Trace:
    """What a search has found so far. The budget may end it at any run, and its answer is then `path[-1]`."""

    path: list[PathPoint] = field(default_factory=list)
    # Where the searches from several starts ended, and the values there.
    ends: list[tuple[Array, float]] = field(default_factory=list)
    # A row for each of several independent estimates, from a method that makes them.
    replications: Array | None = None
    # Points that the constraint rules out are counted too, so that a search among them ends.
    requested: int = 0


class ObjectiveFunction:
    """The objective at rows of coordinates. A point beyond a bound is moved onto it before it is run.

    Attributes:
        criterion: The objective as a function of the simulator's outputs.
        unit: The change in the objective that matches 1 in a log-likelihood. One standard error from the
            minimum, the objective is half a unit higher. Tolerances are given in these units.
        noisy: Whether the simulator is stochastic: None until `is_noisy` has looked, or a method has set it.
        stream: When set, every run that names no random stream gets this one: common random numbers.
        reserve: Runs of the budget that are held back, such as for the uncertainty.
        limit: The most points that the current `trace` may ask for. See `up_to`.
        best: The point with the lowest value so far. Under noise it is the luckiest.
        ran_out: Whether the budget has ever cut a batch short.
    """

    def __init__(self, evaluator: Evaluator, objective: str) -> None:
        self.evaluator, self.space, self.targets = evaluator, evaluator.model.space, evaluator.model.targets
        self.criterion = Objective(objective, self.targets, self.space)
        self.name, self.unit = objective, self.criterion.unit
        self.cells = sum(target.observed.size for target in self.targets.values())
        self.coordinates = Coordinates(self.space)
        self.size, self.low, self.high = self.space.size, self.coordinates.low, self.coordinates.high
        self.region = Region(self.low, self.high, None if self.space.fills_bounds else self.allowed)
        self.noisy: bool | None = None
        self.stream: int | None = None
        self.best: Evaluations | None = None
        self.reserve, self.limit, self.ran_out = 0, np.inf, False
        self.trace, self._next_stream = Trace(), 1

    @property
    def remaining(self) -> int:
        """The runs that may still be made."""
        return int(max(min(self.evaluator.remaining - self.reserve, self.limit - self.trace.requested), 0))

    @property
    def repeatable(self) -> bool:
        """Whether a point always gives the same value, as under common random numbers. It may still be rough."""
        return not self.noisy or self.stream is not None

    @property
    def negligible(self) -> float:
        """A difference too small to search for. It is 0 under noise, where values may agree closely by chance."""
        return _NEGLIGIBLE * self.unit if self.repeatable else 0.0

    @contextmanager
    def up_to(self, points: int) -> Iterator[None]:
        """End the block, without an error, at the first batch that would take `trace.requested` past `points`."""
        self.limit = points
        try:
            with suppress(BudgetSpent):
                yield
        finally:
            self.limit = np.inf

    def record(self, point: Array, value: float) -> None:
        """Note the search's answer so far."""
        self.trace.path.append(PathPoint(point.copy(), float(value), self.trace.requested, self.evaluator.runs))

    def __call__(self, u: Array, *, n: int | None = None, streams: Array | None = None) -> Array:
        """The value at each row of `u`. Rows with the same number in `streams` share their random numbers."""
        return self.run_whole(u, n=n, streams=streams).values

    def repeated(self, u: Array, repeats: int) -> Array:
        """The values of `repeats` runs at each row of `u`, as (point, repeat)."""
        return self(np.repeat(u, repeats, axis=0)).reshape(len(u), repeats)

    def mean_at(self, point: Array, repeats: int = 1) -> float:
        """The `mean_value` of `repeats` runs at one point. One run serves if all would be the same."""
        return mean_value(self.repeated(point[None], 1 if self.repeatable else repeats)[0])

    def run_whole(self, u: Array, *, n: int | None = None, streams: Array | None = None) -> Evaluations:
        """As `run`, but raises BudgetSpent unless every row could be run."""
        if limited := self.limit < np.inf:
            if len(u) > self.remaining:
                raise BudgetSpent
            self.trace.requested += len(u)
        points = self.run(u, n=n, streams=streams)
        if len(points) < len(u):
            raise BudgetSpent
        return replace(points, values=np.where(points.values < _LARGEST, points.values, np.inf)) if limited else points

    def run(self, u: Array, *, n: int | None = None, streams: Array | None = None, exact: bool = False) -> Evaluations:
        """The first rows of `u`, as many as the budget allows. `exact` is that of `Coordinates.to_user`."""
        u = self.clip(u)
        x = self.coordinates.to_user(u, exact)
        if self.reserve and len(x) > (left := max(self.evaluator.remaining - self.reserve, 0)):
            x = x[np.cumsum(self.space.allowed(x)) <= left]
        if streams is None and self.stream is not None:
            streams = np.full(len(x), self.stream)
        batch = self.evaluator.run(x, n=n, streams=streams)
        points = Evaluations(u[: len(batch)], batch.x, batch.runs, self.score(batch))
        self.ran_out |= len(points) < len(u)
        if (points.runs >= 0).any():
            lowest = np.lexsort((points.runs < 0, points.values))[:1]
            if self.best is None or points.values[lowest[0]] < self.best.values[0]:
                self.best = points[lowest]
        return points

    def shared(self, asking: Array, u: Array) -> Array:
        """The values at `u`, in the form that `in_lockstep` and `Descents` call."""
        return self(u)

    def score(self, batch: Batch) -> Array:
        """The objective for runs already made."""
        if self.criterion.name in LIKELIHOODS:
            return self.criterion.from_log_likelihood(batch.log_likelihood, batch.x)
        values, made = np.full(len(batch), np.inf), np.flatnonzero(batch.runs >= 0)
        for first in range(0, len(made), _ROWS_AT_ONCE):
            rows = made[first : first + _ROWS_AT_ONCE]
            values[rows] = self.criterion(self.evaluator.outputs(batch.runs[rows]), batch.x[rows])
        return values

    def of_outputs(self, outputs: Columns, u: Array) -> Array:
        """The objective if the points `u` gave these outputs. It costs no run."""
        return self.criterion(outputs, self.coordinates.to_user(u))

    def fresh_streams(self, count: int) -> Array:
        """The numbers of random streams that no run has used."""
        self._next_stream += count
        return np.arange(self._next_stream - count, self._next_stream)

    def clip(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, self.low), self.high)

    def allowed(self, u: Array) -> Array:
        """Which points the constraint lets through. It costs no run."""
        return self.space.allowed(self.coordinates.to_user(u))

    def is_noisy(self) -> bool:
        """Whether the simulator is stochastic. The first call costs a run, and needs an earlier one to repeat."""
        if self.noisy is None:
            self.noisy = noise.is_stochastic(self.evaluator)
        return self.noisy


def mean_value(values: Array) -> float:
    """The mean of a point's repeated runs, or inf if most failed. A chance failure should not rule it out."""
    finite = values[np.isfinite(values)]
    return float(finite.mean()) if 2 * len(finite) >= len(values) else np.inf
