"""First and second derivatives by finite differences."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from bayescal.numerics.arrays import Array
from bayescal.numerics.region import Region

Function = Callable[[Array], Array]

# Each step is sized to bend the function by this share of a unit: about a twentieth of a standard error.
_BEND = 2e-3
# Along a flat axis a step stops growing here, so that the derivatives stay local.
_LONGEST_STEP = 0.01
# The most stencils that are tried. One or two usually find the steps.
_ROUNDS = 8
# `is_smooth` compares the curvature with that over steps this many times as long.
_WIDER = 10
# A smooth function's two curvatures agree within this share, or the second if the stencil had to move off an edge.
_AGREEMENT, _AGREEMENT_IF_MOVED = 0.1, 0.6


@cache
def stencil(size: int) -> Array:
    """Offsets in steps: the centre, forward and back along each axis, then forward and back along each pair."""
    axes = np.eye(size)
    rows, columns = np.triu_indices(size, 1)
    pairs = axes[rows] + axes[columns]
    offsets = np.concatenate([np.zeros((1, size)), axes, -axes, pairs, -pairs])
    offsets.flags.writeable = False
    return offsets


def _axial_bends(values: Array, size: int) -> Array:
    """The second difference along each axis, from the values at the stencil's first 2 × size + 1 points."""
    rises = values[..., 1 : 2 * size + 1] - values[..., :1]
    return rises[..., :size] + rises[..., size:]


def derivatives(values: Array, steps: Array) -> tuple[Array, Array]:
    """The gradient and the Hessian from the values on the stencil, which run along the last axis."""
    size = len(steps)
    rows, columns = np.triu_indices(size, 1)
    gradient = (values[..., 1 : size + 1] - values[..., size + 1 : 2 * size + 1]) / (2 * steps)
    bends = _axial_bends(values, size)
    forward, back = np.split(values[..., 2 * size + 1 :] - values[..., :1], 2, axis=-1)
    hessian = bends[..., None] * np.eye(size)
    hessian[..., rows, columns] = (forward + back - bends[..., rows] - bends[..., columns]) / 2
    hessian[..., columns, rows] = hessian[..., rows, columns]
    return gradient, hessian / np.outer(steps, steps)


@dataclass(frozen=True)
class Differences:
    """Values on the stencil about `centre`, which lies a step or so from the point asked for if that is on an edge."""

    centre: Array
    steps: Array
    values: Array

    @property
    def rounding(self) -> float:
        """The least second difference that can be told from 0."""
        return 1e-13 * max(float(np.abs(self.values).max()), 1e-300)

    def derivatives_at(self, point: Array) -> tuple[Array, Array]:
        gradient, hessian = derivatives(self.values, self.steps)
        return gradient + hessian @ (point - self.centre), hessian


def differences(
    function: Function, point: Array, unit: float, region: Region, curvatures: Array | None = None
) -> Differences | None:
    """Values for a Hessian at `point`, or None if the function is finite on no stencil near it.

    The stencil's points are the last that `function` is given.

    Args:
        unit: A change of the function that matters, as 1 does in a log-likelihood.
        curvatures: A guess at the Hessian's diagonal, which saves a round or two.
    """
    size, anchor = len(point), point
    offsets, axial = stencil(size), 2 * len(point) + 1
    longest = np.minimum(_LONGEST_STEP, (region.high - region.low) / 4)
    steps = longest / 10 if curvatures is None else np.sqrt(_BEND * unit / np.maximum(np.abs(curvatures), 1e-300))
    for rounds_left in reversed(range(_ROUNDS)):
        steps = np.clip(steps, 1e-12 * (1 + np.abs(point)), longest)
        centre = _clear_centre(anchor, steps, region)
        if centre is None:
            steps = steps / 10
            continue
        values = function(centre + offsets[:axial] * steps)
        if np.isfinite(values).all():
            wanted = max(_BEND * unit, 1e-10 * abs(values[0]))
            stretch = np.sqrt(wanted / np.maximum(np.abs(_axial_bends(values, size)), 1e-6 * wanted))
            stretch = np.minimum(stretch, longest / steps)
            if rounds_left > 1 and np.abs(np.log(stretch)).max() > np.log(4):
                steps = steps * stretch
                continue
            values = np.concatenate([values, function(centre + offsets[axial:] * steps)])
            if np.isfinite(values).all():
                return Differences(centre, steps, values)
        anchor = centre + steps * _away_from(offsets[: len(values)][~np.isfinite(values)])
        steps = steps / 2
    return None


def is_smooth(function: Function, found: Differences, unit: float, region: Region) -> bool:
    """Whether steps ten times as long show the same curvature. Rounded outputs and kinks fail this."""
    size = len(found.steps)
    steps = np.minimum(_WIDER * found.steps, (region.high - region.low) / 4)
    centre = _clear_centre(found.centre, steps, region)
    if centre is None:
        return True
    values = function(centre + stencil(size)[: 2 * size + 1] * steps)
    if not np.isfinite(values).all():
        return True
    wide, expected = _axial_bends(values, size), _axial_bends(found.values, size) * (steps / found.steps) ** 2
    # A design that was moved off an edge sees the curvature of another place.
    share = _AGREEMENT if np.array_equal(centre, found.centre) else _AGREEMENT_IF_MOVED
    slack = share * np.maximum(np.abs(wide), np.abs(expected)) + 1e-3 * unit + _WIDER**2 * found.rounding
    return bool((np.abs(wide - expected) <= slack).all())


def _clear_centre(point: Array, steps: Array, region: Region) -> Array | None:
    """The centre nearest to `point` whose whole stencil lies in the region."""
    offsets = stencil(len(point))
    for _ in range(_ROUNDS):
        point = np.clip(point, region.low + steps, region.high - steps)
        if region.allowed is None or (allowed := region.allowed(point + offsets * steps)).all():
            return point
        point = point + steps * _away_from(offsets[~allowed])
    return None


def _away_from(offsets: Array) -> Array:
    mean = offsets.mean(axis=0)
    return -mean / (np.abs(mean).max() or 1.0)
