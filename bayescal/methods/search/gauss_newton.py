"""Hessians at no cost in runs, from the outputs of the runs that gave a gradient."""

import numpy as np

from bayescal.arrays import Array
from bayescal.methods.search.surface import Points, Surface
from bayescal.numerics.region import made_positive
from bayescal.numerics.stencil import derivatives, stencil

_MOST_VALUES = 2_000_000


class GaussNewton:
    """The surface for `Descents`, which remembers its runs so that it can tell their curvature."""

    def __init__(self, surface: Surface, first: Points) -> None:
        self._surface = surface
        self._run_at = dict(zip(map(bytes, first.u), first.runs.tolist(), strict=True))
        targets = surface.objective.targets
        cells = sum(target.observed.size for target in targets.values())
        self._applies = targets.has_data and cells * len(stencil(surface.size)) <= _MOST_VALUES

    def __call__(self, asking: Array, u: Array) -> Array:
        points = self._surface.run_whole(u)
        self._run_at.update(zip(map(bytes, u), points.runs.tolist(), strict=True))
        return points.values

    def hessian(self, u: Array, steps: Array) -> Array | None:
        """The objective's, were the outputs linear. `u` and a step from it along each axis must have been run."""
        surface = self._surface
        runs = np.array([self._run_at.get(bytes(point), -1) for point in (u, *(u + np.diag(steps)))])
        if not self._applies or runs.min() < 0:
            return None
        outputs, moves = surface.evaluator.outputs(runs), 10 * stencil(surface.size)
        centre = np.clip(u, surface.low + 11 * np.abs(steps), surface.high - 11 * np.abs(steps))
        with np.errstate(all="ignore"):
            straight = {
                name: outputs[name][0] + np.tensordot(moves, outputs[name][1:] - outputs[name][0], 1)
                for name in surface.objective.targets
            }
            values = surface.objective(straight, surface.coordinates.to_user(centre + moves * steps))
        if not np.isfinite(values).all():
            return None
        return made_positive(derivatives(values, 10 * steps)[1], 1e-8 * surface.objective.unit)
