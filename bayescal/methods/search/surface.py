"""The objective as an optimiser sees it: a function of scale-free coordinates, paid for in runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescal.arrays import Array
from bayescal.evaluation.evaluator import Batch, BudgetSpent, Evaluator
from bayescal.methods import noise
from bayescal.methods.search.coordinates import Coordinates
from bayescal.numerics.region import Region
from bayescal.targets.objectives import LIKELIHOODS, Objective

# Outputs are read back this many runs at a time, so that a large design never holds them all.
_ROWS_AT_ONCE = 2048


@dataclass(frozen=True)
class Points:
    """Evaluated points, in coordinates and on the user's scale. A value is inf if its run failed or was ruled out."""

    u: Array
    x: Array
    runs: Array
    values: Array

    def __len__(self) -> int:
        return len(self.runs)

    def __getitem__(self, rows: Any) -> "Points":
        return Points(self.u[rows], self.x[rows], self.runs[rows], self.values[rows])

    @classmethod
    def join(cls, parts: "list[Points]") -> "Points":
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in ("u", "x", "runs", "values")))


class Surface:
    """Points beyond a bound are moved onto it before they are run."""

    def __init__(self, evaluator: Evaluator, objective: str) -> None:
        self.evaluator, self.space = evaluator, evaluator.model.space
        self.objective = Objective(objective, evaluator.model.targets, self.space)
        self.coordinates = Coordinates(self.space)
        self.size, self.low, self.high = self.space.size, self.coordinates.low, self.coordinates.high
        self.region = Region(self.low, self.high, self.allowed if self.space.constrained else None)
        # When set, every run that names no stream of its own gets this one: common random numbers.
        self.stream: int | None = None
        # Runs of the budget that are held back, such as for the uncertainty.
        self.reserve = 0
        # The lowest value so far, as one point. Under noise it is the luckiest.
        self.best: Points | None = None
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

    def run_whole(self, u: Array, *, n: int | None = None, streams: Array | None = None) -> Points:
        points = self.run(u, n=n, streams=streams)
        if len(points) < len(u):
            raise BudgetSpent
        return points

    def run(self, u: Array, *, n: int | None = None, streams: Array | None = None, exact: bool = False) -> Points:
        """The first rows of `u`, as many as the budget allows. `exact` is that of `Coordinates.to_user`."""
        u = np.clip(u, self.low, self.high)
        x = self.coordinates.to_user(u, exact)
        if self.reserve and len(x) > self.remaining:
            x = x[np.cumsum(self.space.allowed(x)) <= self.remaining]
        if streams is None and self.stream is not None:
            streams = np.full(len(x), self.stream)
        batch = self.evaluator.run(x, n=n, streams=streams)
        points = Points(u[: len(batch)], batch.x, batch.runs, self.score(batch))
        self.ran_out |= len(points) < len(u)
        if (points.runs >= 0).any():
            lowest = np.lexsort((points.runs < 0, points.values))[:1]
            if self.best is None or points.values[lowest[0]] < self.best.values[0]:
                self.best = points[lowest]
        return points

    def shared(self, asking: Array, u: Array) -> Array:
        """The surface as a function for several searches at once."""
        return self(u)

    def score(self, batch: Batch) -> Array:
        """The objective for runs already made."""
        if self.objective.name in LIKELIHOODS:
            return self.objective.from_log_likelihood(batch.log_likelihood, batch.x)
        values, made = np.full(len(batch), np.inf), np.flatnonzero(batch.runs >= 0)
        for first in range(0, len(made), _ROWS_AT_ONCE):
            rows = made[first : first + _ROWS_AT_ONCE]
            values[rows] = self.objective(self.evaluator.outputs(batch.runs[rows]), batch.x[rows])
        return values

    def allowed(self, u: Array) -> Array:
        """Which points the constraint lets through. It costs no run."""
        return self.space.allowed(self.coordinates.to_user(u))

    def is_noisy(self) -> bool:
        """Whether the simulator is stochastic. The first call costs a run, and needs an earlier one to repeat."""
        if self.noisy is None:
            self.noisy = noise.is_stochastic(self.evaluator)
        return self.noisy
