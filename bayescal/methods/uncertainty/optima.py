"""The distinct optima among the ends of several searches."""

import numpy as np

from bayescal.arrays import Array
from bayescal.errors import Notice
from bayescal.methods.search.surface import Surface
from bayescal.methods.uncertainty.estimate import Estimate
from bayescal.methods.uncertainty.shape import convex_hessian

# An optimum is a rival while the best one is less than this many times as likely.
_RIVAL_ODDS = 20


def distinct_optima(surface: Surface, best: Estimate, u: Array, values: Array, loose: Array) -> tuple[Array, Array]:
    """The estimate, then each other optimum from the lowest up: their parameters and values.

    Ends that differ only in the `loose` parameters, and fit alike, are one ridge.
    """
    kept_u, kept_values = [best.u], [best.value]
    for row in np.argsort(values, kind="stable"):
        pairs = zip(kept_u, kept_values, strict=True)
        if not any(_same(surface, best, (u[row], values[row]), kept, loose) for kept in pairs):
            kept_u.append(u[row])
            kept_values.append(values[row])
    x = surface.coordinates.to_user(np.array(kept_u), exact=True)
    x[0] = best.x
    return x, np.array(kept_values)


def several_optima_notices(surface: Surface, x: Array, values: Array, scale: float) -> list[Notice]:
    """`scale` is how many times a negative log-likelihood the objective is."""
    rivals = np.flatnonzero(values < values[0] + scale * np.log(_RIVAL_ODDS))
    if len(rivals) < 2:
        return []
    gaps = np.ptp(surface.coordinates.from_user(x[rivals]), axis=0)
    differing = np.flatnonzero(gaps > 0.05 * gaps.max())
    places = "; ".join(
        ", ".join(f"{surface.space.names[at]}={x[row, at]:.4g}" for at in differing) + f" (objective {values[row]:.6g})"
        for row in rivals[:4]
    )
    text = (
        f"{len(rivals)} separate optima fit the targets about equally well: {places}. The estimate and its draws "
        "describe only the first; history['optima'] holds them all. Use a posterior method, which weighs them, or "
        "add a target or a constraint that tells them apart."
    )
    return [Notice("several-optima", text)]


def _same(surface: Surface, best: Estimate, one: tuple[Array, float], other: tuple[Array, float], loose: Array) -> bool:
    unit, shape = surface.objective.unit, best.shape
    gap = one[0] - other[0]
    if abs(one[1] - other[1]) < 0.01 * unit + 4 * best.noise_sd:
        gap = np.where(loose, 0.0, gap)
    if shape is None:
        return bool(np.abs(gap).max() < (0.2 if surface.noisy else 0.02))
    rise = gap @ convex_hessian(surface, shape) @ gap / 2
    if shape.smooth:
        return bool(rise < 0.02 * unit)
    # A rough surface has a pit at every turn, so separate optima need a real hill between them.
    slack = unit / 2 + 4 * shape.scatter
    if rise < slack:
        return True
    between = surface.run(other[0] + np.linspace(0.2, 0.8, 4)[:, None] * gap).values
    # A stochastic simulator may fail anywhere, by chance.
    between = between[np.isfinite(between)] if surface.noisy else between
    return bool(between.max(initial=-np.inf) < max(one[1], other[1]) + slack)
