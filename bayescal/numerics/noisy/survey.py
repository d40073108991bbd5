"""Designs that take the function's own shape, and are just wide enough for its curvature to show through the noise."""

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.designs import central_composite
from bayescal.numerics.noisy.frames import coded, fitted_inside, narrowed, placed
from bayescal.numerics.noisy.landscape import Landscape
from bayescal.numerics.noisy.listener import CENTRES, Listener
from bayescal.numerics.noisy.local_model import LocalModel
from bayescal.numerics.noisy.output_fit import through_outputs
from bayescal.numerics.quadratic import fit_quadratic

_MOST_GROWTH, _MOST_SHRINKAGE = 2.5, 10.0
# Earlier runs join a fit if they lie within this many of its design's radii.
_POOLED_RADIUS = 1.3
# A design is too wide once the runs stray this much farther from a quadratic than from their smoothed scores.
_BENT = 1.3


class Survey(Listener):
    """A frame, and the noise, kept up to date as a search moves.

    Along each of the `axes` the function has the matching one of `curvatures`. The frame is stretched until
    each gives the same climb, which makes it a preconditioner as well as the shape of the next design.
    """

    def __init__(self, landscape: Landscape, axes: Array) -> None:
        super().__init__(landscape, narrowed(axes, landscape.widest))
        self.curvatures = np.ones(landscape.size)
        # A search far from its end may ask for a higher climb than the noise needs.
        self.least_climb = 0.0
        # Whether the last look left the frame much as it was.
        self.steady = False
        self.model: LocalModel | None = None
        # Where the last design stood, which near an edge is not where it was asked for.
        self.centre = np.zeros(landscape.size)
        design = central_composite(landscape.size, centres=0)
        self._rim = design / np.linalg.norm(design, axis=1).max()
        self.cost = self.cost_in(landscape.size)
        # The runs behind the last fit, each with its number in the landscape's count.
        self.pooled_runs, self._x, self._values = np.empty(0, dtype=int), np.empty((0, landscape.size)), np.empty(0)

    @staticmethod
    def cost_in(dimensions: int) -> int:
        """The runs of one design."""
        return len(central_composite(dimensions, CENTRES))

    @property
    def can_look(self) -> bool:
        """Whether the budget can bear several designs, and has one left."""
        return 3 * self.cost <= self.landscape.budget and self.repeats_for(0) > 0

    def climb(self, runs: int = 0) -> float:
        """The best climb from the centre to the rim when `runs` are pooled. More runs allow less, and so less bias."""
        noise_sds = (4 + 0.6 * self.landscape.size) * (self.cost / max(runs, self.cost)) ** 0.45
        rounding = 1e-11 * abs(self.value) if np.isfinite(self.value) else 0.0
        return max(noise_sds * self.noise_sd, self.least_climb, 0.01 * self.landscape.rise, rounding)

    def forget(self) -> None:
        super().forget()
        self._drop_all_but(np.zeros(len(self._x), dtype=bool))
        self.model = None

    def look(self, point: Array, repeats: int = 1, planned_runs: int = 0) -> LocalModel | None:
        """Run a central composite design near `point`, fit it, and reshape the frame for `planned_runs`.

        Returns None, with the frame halved, if too many runs failed to fix a quadratic.
        """
        landscape = self.landscape
        rim = np.concatenate([self._turned_rim() for _ in range(repeats)])
        centre, axes = placed(landscape, point, self.axes, rim)
        x = centre + rim @ axes.T
        self._keep(x, landscape(x))
        self._in_place = self.steady and bool(np.linalg.norm(coded(centre, self.centre, axes)) < 0.3)
        self._keep(*self.listen(centre, CENTRES * repeats))
        self.centre = centre
        self._drop_all_but(np.linalg.norm(coded(self._x, centre, axes), axis=1) <= _POOLED_RADIUS)
        fit = fit_quadratic(coded(self._x, centre, self.axes), self._values)
        if fit is None:
            self.axes, self.steady, self.model = self.axes / 2, False, None
            return None
        runs = self.pooled_runs, self._x, self._values
        smoothed = through_outputs(landscape, fit, centre, self.axes, point, runs) if planned_runs else None
        model, scatter = LocalModel(landscape, centre, self.axes, fit, self.noise_sd), np.inf
        if smoothed is not None:
            fit, scatter = smoothed
            model = LocalModel(landscape, centre, self.axes, fit, self.noise_sd, unsmoothed=model)
        self.model, climb = model, self.climb(planned_runs)
        # A curvature that does not show calls for a wider design, however large its error.
        unseen = np.abs(model.fitted_curvatures) < 2 * model.curvature_errors
        curvatures = np.where(unseen, np.minimum(model.curvatures, climb), model.curvatures)
        self._reshape(model.axes, curvatures, climb, self.misfits(model) or model.error_sd > _BENT * scatter)
        return model

    def probe(self, point: Array) -> None:
        """Reshape the frame from two runs on each axis, without turning it. It is the cheap form of `look`."""
        centre, axes = fitted_inside(point, self.axes, self.landscape.low, self.landscape.high)
        ends = self.landscape(np.concatenate([centre + axes.T, centre - axes.T])).reshape(2, -1)
        self.listen(centre)
        self.centre = centre
        with np.errstate(invalid="ignore"):
            curvatures = np.abs(ends.sum(axis=0) - 2 * self.value)
        # An axis with one end failed is kept as it is, and one with both is shortened.
        unknown = 2 * self.climb() * np.where(np.isfinite(ends).any(axis=0), 1, 9)
        curvatures = np.where(np.isfinite(curvatures), np.maximum(curvatures, self.climb() / 4), unknown)
        self._reshape(axes, curvatures, self.climb(), misfit=False)

    def vetted(self, point: Array) -> Array:
        # Pooled designs say more of a point among them than a few runs do, unless those runs contradict them.
        model = self.model
        if model is None or len(self._x) <= 2 * self.cost or self.misfits(model):
            return super().vetted(point)
        expected = self.value < (model.unsmoothed or model)(point[None])[0] + 3 * model.error_sd
        return point if expected and model.distance(point, model.centre) < 1 else super().vetted(point)

    def kept_safe(self, point: Array) -> Array:
        """After a design at `point`: itself, or the anchor, with a smaller frame, if a step has led astray."""
        safe = self.vetted(point) if (self.centre == point).all() else point
        if safe is not point:
            self.axes, self.curvatures, self.steady, self.model = self.axes / 2, self.curvatures / 4, False, None
            self.landscape.visit(safe, np.nan)
        return safe

    def repeats_for(self, settled_runs: int) -> int:
        """How many designs the next look takes, so that the pool grows by half. 0 if the budget has none left."""
        return min(max(settled_runs // (2 * self.cost), 1), self.landscape.remaining // (self.cost + 3))

    def update(self, point: Array) -> LocalModel | None:
        """`look` where the budget allows, or else `probe`."""
        if self.can_look:
            return self.look(point)
        self.probe(point)
        return None

    def _turned_rim(self) -> Array:
        """Each design is turned at random, so that pooled ones expose a lack of fit."""
        return self._rim @ np.linalg.qr(self._turns.standard_normal(self.axes.shape))[0] * self._turns.choice([-1, 1])

    def _keep(self, x: Array, values: Array) -> None:
        self._x, self._values = np.concatenate([self._x, x]), np.concatenate([self._values, values])
        self.pooled_runs = np.append(self.pooled_runs, np.arange(self.landscape.runs - len(x), self.landscape.runs))

    def _drop_all_but(self, kept: Array) -> None:
        self.pooled_runs, self._x, self._values = self.pooled_runs[kept], self._x[kept], self._values[kept]

    def misfits(self, model: LocalModel) -> bool:
        return model.error_sd > max(4 * self.noise_sd, self.climb() / 2)

    def _reshape(self, axes: Array, curvatures: Array, climb: float, misfit: bool) -> None:
        stretch = np.clip(np.sqrt(2 * climb / curvatures), 1 / _MOST_SHRINKAGE, 0.8 if misfit else _MOST_GROWTH)
        stretched = narrowed(axes * stretch, self.landscape.widest)
        # Narrowing mixes the axes, so they are turned again to where the curvature is diagonal.
        change = coded(stretched.T, np.zeros(len(axes)), axes).T
        self.curvatures, turn = np.linalg.eigh(change.T * curvatures @ change)
        self.curvatures = np.maximum(self.curvatures, 1e-9 * climb)
        self.axes = stretched @ turn
        ratios = np.linalg.svd(change, compute_uv=False)
        self.steady = bool(ratios[0] < 1.8 and ratios[-1] > 1 / 1.8)
