"""A noisy objective, and the estimate of its noise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayescal.methods.noise import raise_n
from bayescal.methods.optimizers.objective import Evaluations, ObjectiveFunction
from bayescal.numerics.arrays import Array
from bayescal.numerics.quadratic import fit_quadratic, term_count

# From rows of points, and a stream of random numbers for each or None, to values that are inf where it fails.
Function = Callable[[Array, Array | None], Array]
# Larger values count as failures, since their squares would overflow a regression.
_LARGEST = 1e100

CENTRES = 4
_REMEMBERED_DF, _REMEMBERED_IN_PLACE = 9, 30
_LINE = np.linspace(-1.0, 1.0, 6)[:, None]
# The line's reach, as a share of the frame's.
_SHORT = 0.15

# In prior spreads. A design stops growing there, along a direction that the objective ignores.
_WIDEST = 2.0
# Beyond this, smoothing the outputs would take seconds for each design.
_MOST_PRODUCTS = 2e8


class OutOfRuns(Exception):
    """The next batch does not fit in the budget. The search's answer is its last visit."""


class Visit(NamedTuple):
    runs: int
    point: Array
    value: float


class NoisyFunction:
    """What every noisy search works on.

    Args:
        rise: The climb from the minimum that is one standard error. It says which differences matter.
        widest: The farthest that a design may reach along any axis.
        frozen: Whether a point always gives the same value, as under common random numbers. It may still be rough.
    """

    def __init__(
        self,
        function: Function,
        low: Array,
        high: Array,
        budget: int,
        *,
        rise: float = 0.5,
        widest: float = np.inf,
        frozen: bool = False,
    ) -> None:
        self.low, self.high, self.size = low, high, len(low)
        self.budget, self.rise, self.frozen = budget, rise, frozen
        self.widest = np.minimum((high - low) / 2, widest)
        self.runs = 0
        self.visits: list[Visit] = []
        # Where searches from several starts ended, and a row for each of several independent estimates.
        self.ends: list[Visit] = []
        self.replications = np.empty((0, self.size))
        self._function, self._streams = function, 1

    @property
    def remaining(self) -> int:
        return max(self.budget - self.runs, 0)

    @property
    def negligible(self) -> float:
        """A difference too small to search for. Under noise, values may agree this closely by chance."""
        return 1e-7 * self.rise if self.frozen else 0.0

    def __call__(self, x: Array, streams: Array | None = None) -> Array:
        """The value at each row. Rows with the same number in `streams` share their random numbers."""
        # Rows that cost no run are counted too, so that a search among them ends.
        if len(x) > self.remaining:
            raise OutOfRuns
        self.runs += len(x)
        values = self._function(x, streams)
        return np.where(values < _LARGEST, values, np.inf)

    def at(self, point: Array, repeats: int = 1) -> float:
        """The mean of those runs that have a value, or inf if most have none."""
        if repeats == 1 or self.frozen:
            return float(self(point[None])[0])
        return mean_value(self(np.tile(point, (repeats, 1))))

    def fresh_streams(self, count: int) -> Array:
        self._streams += count
        return np.arange(self._streams - count, self._streams)

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.low), self.high)

    def visit(self, point: Array, value: float) -> None:
        """Record the search's answer so far."""
        self.visits.append(Visit(self.runs, point.copy(), float(value)))

    def allowed(self, x: Array) -> Array:
        """Which rows are known, at no cost, to be worth a run."""
        return np.ones(len(x), dtype=bool)

    def outputs(self, runs: Array) -> Array | None:
        """A row for each run, by its place in the count, if the values are scores of outputs worth smoothing."""
        return None

    def score(self, outputs: Array, x: Array) -> Array:
        raise NotImplementedError

    def raise_lives(self, factor: float) -> bool:
        """Make later runs less noisy, if the function can."""
        return False


def mean_value(values: Array) -> float:
    """A chance failure among repeated runs should not condemn their point."""
    finite = values[np.isfinite(values)]
    return float(finite.mean()) if 2 * len(finite) >= len(values) else np.inf


class Anchor(NamedTuple):
    point: Array
    # A point whose value passes this is clearly worse.
    limit: float


class NoiseEstimator:
    def __init__(self, landscape: NoisyFunction, axes: Array) -> None:
        self.landscape, self.axes = landscape, axes
        self.noise_sd, self.value = 0.0, np.inf
        self.anchor: Anchor | None = None
        self._noise_df = 0
        # Whether the search stands where it last listened, so that the noise is known to be the same.
        self._in_place = False
        self._turns = np.random.default_rng(0)

    @property
    def is_quiet(self) -> bool:
        """Whether the noise is too small to matter."""
        return self.noise_sd < 1e-3 * self.landscape.rise

    def listen(self, point: Array, count: int = CENTRES) -> tuple[Array, Array]:
        """Measure the value and the noise at `point`. Returns the points that were run, and their values."""
        if self.landscape.frozen:
            return self._feel(point)
        x = np.tile(point, (count, 1))
        values = self.landscape(x)
        self.value, finite = mean_value(values), values[np.isfinite(values)]
        if len(finite) > 1:
            self._note_noise(finite.var(ddof=1), len(finite) - 1)
        return x, values

    def vetted(self, point: Array) -> Array:
        """After listening at `point`: itself, which becomes the anchor, or the anchor if that was clearly lower."""
        anchor = self.anchor
        if anchor is not None and self.value > anchor.limit and (point != anchor.point).any():
            return anchor.point
        if np.isfinite(self.value):
            self.anchor = Anchor(point, self.value + 3 * self.noise_sd + 0.1 * self.landscape.rise)
        return point

    def forget(self) -> None:
        """For when the function has changed, as with more lives."""
        self._noise_df, self.anchor = 0, None

    def _feel(self, point: Array) -> tuple[Array, Array]:
        """Where repeats agree, the noise is the roughness along a short line, after Moré and Wild (2011)."""
        direction = self._turns.standard_normal(len(point))
        step = _SHORT * self.axes @ direction / np.linalg.norm(direction)
        first, last = self.landscape.clip(point - step), self.landscape.clip(point + step)
        x = np.concatenate([point[None], first + (last - first) * (_LINE + 1) / 2])
        values = self.landscape(x)
        self.value, fit = float(values[0]), fit_quadratic(_LINE, values[1:])
        if fit is not None and fit.residual_df:
            self._note_noise(fit.residual_sd**2, fit.residual_df)
        return x, values

    def _note_noise(self, variance: float, df: int) -> None:
        known = self.noise_sd**2
        # The noise changes from place to place, so what is known is dropped once it disagrees.
        known_df = min(self._noise_df, _REMEMBERED_DF) if known / 30 < variance < 6 * known else 0
        if self._in_place:
            known_df, self._in_place = min(self._noise_df, _REMEMBERED_IN_PLACE), False
        self._noise_df = df + known_df
        self.noise_sd = float(np.sqrt((df * variance + known_df * known) / self._noise_df))


class NoisyObjective(NoisyFunction):
    """It keeps the runs behind its values, and never asks the objective for more than `budget`."""

    def __init__(self, objective: ObjectiveFunction, budget: int) -> None:
        rise, frozen = objective.unit / 2, not objective.noisy or objective.stream is not None
        super().__init__(self._values, objective.low, objective.high, budget, rise=rise, widest=_WIDEST, frozen=frozen)
        self.function, self._made, self._earlier_runs = objective, list[Evaluations](), objective.evaluator.runs
        self._shapes: dict[str, tuple[int, ...]] = {}

    @property
    def points(self) -> Evaluations:
        return Evaluations.join(self._made)

    def simulator_runs(self, counts: Array) -> Array:
        """The calibration's runs at the given counts of the landscape's, which include ruled-out points."""
        made = np.cumsum(np.concatenate([[False], *(points.runs >= 0 for points in self._made)]))
        return self._earlier_runs + made[counts]

    def allowed(self, x: Array) -> Array:
        return self.function.allowed(x)

    def outputs(self, runs: Array) -> Array | None:
        targets = self.function.targets
        cells = sum(target.observed.size for target in targets.values())
        if self.frozen or not targets.has_data or len(runs) * cells * term_count(self.size) > _MOST_PRODUCTS:
            return None
        made = self.function.evaluator.outputs(self.points.runs[runs])
        self._shapes = {name: made[name].shape[1:] for name in targets}
        # A cell that has no observation may hold anything.
        return np.nan_to_num(np.hstack([made[name].reshape(len(runs), -1) for name in targets]), posinf=0, neginf=0)

    def score(self, outputs: Array, x: Array) -> Array:
        parts = np.split(outputs, np.cumsum([math.prod(shape) for shape in self._shapes.values()])[:-1], axis=1)
        named = {name: part.reshape(-1, *self._shapes[name]) for name, part in zip(self._shapes, parts, strict=True)}
        return self.function.criterion(named, self.function.coordinates.to_user(x))

    def raise_lives(self, factor: float) -> bool:
        return raise_n(self.function.evaluator, factor)

    def _values(self, u: Array, streams: Array | None) -> Array:
        self._made.append(self.function.run_whole(u, streams=streams))
        return self._made[-1].values
