"""A calibration's objective as a landscape for the noisy searches."""

import math

import numpy as np

from bayescal.arrays import Array
from bayescal.methods.noise import raise_n
from bayescal.methods.search.surface import Points, Surface
from bayescal.numerics.noisy.landscape import Landscape
from bayescal.numerics.quadratic import term_count

# In prior spreads. A design stops growing there, along a direction that the objective ignores.
_WIDEST = 2.0
# Beyond this, smoothing the outputs would take seconds for each design.
_MOST_PRODUCTS = 2e8


class Terrain(Landscape):
    """It keeps the runs behind its values, and never asks the surface for more than `budget`."""

    def __init__(self, surface: Surface, budget: int) -> None:
        rise, frozen = surface.objective.unit / 2, not surface.noisy or surface.stream is not None
        super().__init__(self._values, surface.low, surface.high, budget, rise=rise, widest=_WIDEST, frozen=frozen)
        self.surface, self._made, self._earlier_runs = surface, list[Points](), surface.evaluator.runs
        self._shapes: dict[str, tuple[int, ...]] = {}

    @property
    def points(self) -> Points:
        return Points.join(self._made)

    def simulator_runs(self, counts: Array) -> Array:
        """The calibration's runs at the given counts of the landscape's, which include ruled-out points."""
        made = np.cumsum(np.concatenate([[False], *(points.runs >= 0 for points in self._made)]))
        return self._earlier_runs + made[counts]

    def allowed(self, x: Array) -> Array:
        return self.surface.allowed(x)

    def outputs(self, runs: Array) -> Array | None:
        targets = self.surface.objective.targets
        cells = sum(target.observed.size for target in targets.values())
        if self.frozen or not targets.has_data or len(runs) * cells * term_count(self.size) > _MOST_PRODUCTS:
            return None
        made = self.surface.evaluator.outputs(self.points.runs[runs])
        self._shapes = {name: made[name].shape[1:] for name in targets}
        # A cell that has no observation may hold anything.
        return np.nan_to_num(np.hstack([made[name].reshape(len(runs), -1) for name in targets]), posinf=0, neginf=0)

    def score(self, outputs: Array, x: Array) -> Array:
        parts = np.split(outputs, np.cumsum([math.prod(shape) for shape in self._shapes.values()])[:-1], axis=1)
        named = {name: part.reshape(-1, *self._shapes[name]) for name, part in zip(self._shapes, parts, strict=True)}
        return self.surface.objective(named, self.surface.coordinates.to_user(x))

    def raise_lives(self, factor: float) -> bool:
        return raise_n(self.surface.evaluator, factor)

    def _values(self, u: Array, streams: Array | None) -> Array:
        self._made.append(self.surface.run_whole(u, streams=streams))
        return self._made[-1].values
