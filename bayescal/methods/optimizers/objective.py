"""The objective as an optimiser sees it: a function of scale-free coordinates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescal.errors import InputError
from bayescal.evaluation.evaluator import Batch, BudgetSpent, Evaluator
from bayescal.methods import noise
from bayescal.numerics.arrays import Array
from bayescal.numerics.region import Region
from bayescal.priors.space import ParameterSpace
from bayescal.targets.objectives import LIKELIHOODS, Objective

# A prior is stretched like a logarithm when its upper spread is this many times its lower.
_SKEWED = 1.15
# Many simulators divide by zero on a bound, so a search stays this many spreads inside.
_SLIVER = 1e-12

# Outputs are read back this many runs at a time, so that a large design never holds them all.
_ROWS_AT_ONCE = 2048


class Coordinates:
    """Linear for an even prior. For a skewed one, the shifted logarithm that evens out its quantiles.

    Unlike normal scores, they leave a bound at a finite distance, so that an optimum can lie on it.
    """

    def __init__(self, space: ParameterSpace) -> None:
        self._space = space
        far, lower, median, upper = space.from_scores(np.outer([-6.0, -1.0, 0.0, 1.0], np.ones(space.size)))
        with np.errstate(all="ignore"):
            skew = (upper - median) / (median - lower)
            self._logs = np.flatnonzero((skew > _SKEWED) & np.isfinite(skew) & np.isfinite(space.low))
            below_bound = space.low - np.minimum(far - space.low, 1e-3 * (median - space.low))
            origin = np.minimum(median - (upper - median) / (skew - 1), np.nextafter(below_bound, -np.inf))
        self._median, self._origin = median, origin[self._logs]
        # The log of the factor by which a unit step stretches the axis; 0 where it is linear.
        self.growth = np.zeros(space.size)
        self.growth[self._logs] = np.log((upper - origin)[self._logs] / (median - origin)[self._logs])
        sliver = _SLIVER * np.minimum(space.spreads, np.minimum(median - space.low, space.high - median))
        sliver[self._logs] = _SLIVER * np.minimum(space.low[self._logs] - self._origin, space.spreads[self._logs])
        self._inner_low = np.maximum(space.low + sliver, np.nextafter(space.low, np.inf))
        self._inner_high = np.minimum(space.high - sliver, np.nextafter(space.high, -np.inf))
        self.low, self.high = self.from_user(space.low), self.from_user(space.high)

    def from_user(self, x: Array) -> Array:
        u, logs = (x - self._median) / self._space.spreads, self._logs
        if len(logs):
            logged = np.log(x[..., logs] - self._origin) - np.log(self._median[logs] - self._origin)
            u[..., logs] = logged / self.growth[logs]
        return u

    def to_user(self, u: Array, exact: bool = False) -> Array:
        """Points on or beyond a bound come a sliver inside it, or with `exact` onto it."""
        x, logs = self._median + u * self._space.spreads, self._logs
        if len(logs):
            factor = np.exp(np.minimum(u[..., logs] * self.growth[logs], 300))
            x[..., logs] = self._origin + (self._median[logs] - self._origin) * factor
        x = np.clip(x, self._inner_low, self._inner_high)
        if exact:
            return np.where(u <= self.low, self._space.low, np.where(u >= self.high, self._space.high, x))
        return x

    def slopes(self, u: Array) -> Array:
        """The change in each parameter for a unit step of its coordinate."""
        slopes, logs = self._space.spreads * np.ones_like(u), self._logs
        slopes[..., logs] = self.growth[logs] * (self.to_user(u)[..., logs] - self._origin)
        return slopes

    def read_start(self, start: Any) -> Array:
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
    def join(cls, parts: "list[Evaluations]") -> "Evaluations":
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in ("u", "x", "runs", "values")))


class ObjectiveFunction:
    """Points beyond a bound are moved onto it before they are run."""

    def __init__(self, evaluator: Evaluator, objective: str) -> None:
        self.evaluator, self.space = evaluator, evaluator.model.space
        self.criterion = self.objective = Objective(objective, evaluator.model.targets, self.space)
        # `unit` is the change in the objective that matches 1 in a log-likelihood.
        self.name, self.targets, self.unit = objective, evaluator.model.targets, self.criterion.unit
        self.coordinates = Coordinates(self.space)
        self.size, self.low, self.high = self.space.size, self.coordinates.low, self.coordinates.high
        self.region = Region(self.low, self.high, self.allowed if self.space.constrained else None)
        # When set, every run that names no stream of its own gets this one: common random numbers.
        self.stream: int | None = None
        # Runs of the budget that are held back, such as for the uncertainty.
        self.reserve = 0
        # The lowest value so far, as one point. Under noise it is the luckiest.
        self.best: Evaluations | None = None
        # None until `is_noisy` has looked. A method that has found out for itself may set it.
        self.noisy: bool | None = None
        # Whether the budget has ever cut a batch short.
        self.ran_out = False

    @property
    def remaining(self) -> int:
        return max(self.evaluator.remaining - self.reserve, 0)

    def __call__(self, u: Array, *, n: int | None = None, streams: Array | None = None) -> Array:
        """The value at each row of `u`. Raises BudgetSpent unless all could be run."""
        return self.run_whole(u, n=n, streams=streams).values

    def run_whole(self, u: Array, *, n: int | None = None, streams: Array | None = None) -> Evaluations:
        points = self.run(u, n=n, streams=streams)
        if len(points) < len(u):
            raise BudgetSpent
        return points

    def run(self, u: Array, *, n: int | None = None, streams: Array | None = None, exact: bool = False) -> Evaluations:
        """The first rows of `u`, as many as the budget allows. `exact` is that of `Coordinates.to_user`."""
        u = np.clip(u, self.low, self.high)
        x = self.coordinates.to_user(u, exact)
        if self.reserve and len(x) > self.remaining:
            x = x[np.cumsum(self.space.allowed(x)) <= self.remaining]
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
        """The objective as a function for several searches at once."""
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

    def allowed(self, u: Array) -> Array:
        """Which points the constraint lets through. It costs no run."""
        return self.space.allowed(self.coordinates.to_user(u))

    def is_noisy(self) -> bool:
        """Whether the simulator is stochastic. The first call costs a run, and needs an earlier one to repeat."""
        if self.noisy is None:
            self.noisy = noise.is_stochastic(self.evaluator)
        return self.noisy
