"""Where the point methods put their references."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayescal.arrays import Array
from bayescal.errors import InputError
from bayescal.methods.reweighted.source import LifeSource
from bayescal.methods.reweighted.stand_in import StandIn, stand_in
from bayescal.methods.search.surface import Surface
from bayescal.microsimulation.engine import REPLICATES, Pool

# Shares of a sample's lives that stay effective. The weights hold above the first, and mean nothing below the second.
HOLDS, COLLAPSED = 0.25, 0.03
_SEARCHED_SETS = 256
_MOST_STARTS = 5


def smooth_surface(reweighted: StandIn, objective: str) -> Surface:
    surface = Surface(reweighted.task.evaluator, objective)
    surface.noisy = False
    return surface


def first_sample(
    source: LifeSource, objective: str, start: Mapping[str, Any] | None, replicates: int = REPLICATES
) -> tuple[Pool, Array, Array]:
    """The first lives, their reference, and a point near it where the objective is finite; on the user's scale."""
    space, rng = source.space, source.task.rng
    reference = space.medians if start is None else space.start(start)
    if not space.allowed(reference[None])[0]:
        allowed = space.sample_prior(_SEARCHED_SETS, rng)
        reference = allowed[np.linalg.norm((allowed - np.median(allowed, axis=0)) / space.spreads, axis=1).argmin()]
    for _ in range(_MOST_STARTS):
        pool = source.sample(reference[None], replicates)
        point = None if pool is None else _best(source, pool, objective, reference[None])
        if pool is not None and point is None and source.evaluator.remaining < 2:
            point = _best(source, pool, objective, space.sample_prior(_SEARCHED_SETS, rng))
        if pool is not None and point is not None:
            return pool, reference, point
        if not source.evaluator.remaining:
            break
        elsewhere = best_of_prior(source, objective) if source.evaluator.remaining > 1 else None
        if elsewhere is None and pool is not None:
            # Too few lives may be why an observed event is never simulated.
            source.raise_n(4)
        reference = space.sample_prior(1, rng)[0] if elsewhere is None else elsewhere
    source.evaluator.first_runs.require_a_success()
    source.require_a_summary()
    raise InputError(
        f"The objective {objective!r} is not finite for any parameter set within reach of {source.evaluator.runs} "
        f"samples of {source.n:,} lives. Give a start nearer the answer, raise n so that every observed event is "
        "simulated, or check the targets' units."
    )


def best_of_prior(source: LifeSource, objective: str) -> Array | None:
    """A new start for a search that has nothing to steer by, for the price of one sample of lives."""
    pool = source.sample_across_prior()
    x = source.space.sample_prior(_SEARCHED_SETS, source.task.rng)
    return None if pool is None else _best(source, pool, objective, x)


def next_reference(source: LifeSource, reference: Array, point: Array, share: float) -> Array:
    """`point`, but clear of the bounds, where a probability may be 0 or 1.

    A reference closes in on a bound by steps, and only while the `share` of its lives that hold at `point` is low.
    """
    space = source.space
    bound = np.where(point < reference, space.low, space.high)
    with np.errstate(invalid="ignore"):
        near = np.abs(point - bound) < np.abs(reference - bound) / 4
        clear = np.where(near, reference if share > 0.7 else bound + (reference - bound) / 4, point)
    return clear if space.allowed(clear[None])[0] else point


def _best(source: LifeSource, pool: Pool, objective: str, x: Array) -> Array | None:
    with stand_in(source, pool) as reweighted:
        surface = smooth_surface(reweighted, objective)
        points = surface.run(surface.coordinates.from_user(x))
        values = np.where(reweighted.support(points.runs) >= COLLAPSED * pool.size / 4, points.values, np.inf)
    return points.x[values.argmin()] if np.isfinite(values).any() else None
