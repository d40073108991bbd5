"""The optimum on one sample of lives, as far as its weights hold."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from bayescal.arrays import Array
from bayescal.methods.reweighted.closing import MonteCarloError
from bayescal.methods.reweighted.local import expansion_at, rough_errors
from bayescal.methods.reweighted.source import LifeSource
from bayescal.methods.reweighted.stand_in import stand_in
from bayescal.methods.reweighted.travel import (
    COLLAPSED,
    HOLDS,
    smooth_surface,
)
from bayescal.microsimulation.engine import Pool
from bayescal.numerics.curvature import differences
from bayescal.numerics.minima import minimise_all
from bayescal.numerics.newton import newton_descent
from bayescal.numerics.region import made_positive

_TOLERANCE = 1e-5
_WORTH_A_PILOT = 300_000


class _Strayed(Exception):
    """The best point so far lies where the weights begin to fail."""


class Stage(NamedTuple):
    """A search on one sample of lives."""

    reference: Array
    u: Array
    x: Array
    value: float
    share: float
    found: bool
    error: MonteCarloError | None
    hessian: Array | None


def search(
    source: LifeSource, objective: str, solver: str, pool: Pool, reference: Array, x: Array, holds: float = HOLDS
) -> Stage:
    if pool.size >= _WORTH_A_PILOT and len(pool.blocks) > 1:
        rough = search(source, objective, solver, pool.pilot(), reference, x, holds)
        if np.isfinite(rough.value) and rough.share < holds:
            return rough
        x = rough.x
    with stand_in(source, pool) as reweighted:
        surface = smooth_surface(reweighted, objective)
        best = surface.run(surface.coordinates.from_user(x[None]))
        unit, found = surface.objective.unit, False

        def trusted(u: Array) -> Array:
            nonlocal best
            points = surface.run(u)
            shares = reweighted.support(points.runs) / pool.size
            values = np.where(shares >= holds * COLLAPSED / HOLDS, points.values, np.inf)
            if len(u) and values[lowest := values.argmin()] < best.values[0]:
                best = points[[lowest]]
                if shares[lowest] < holds:
                    raise _Strayed
            return values

        with suppress(_Strayed):
            near = differences(trusted, best.u[0], unit, surface.region) if np.isfinite(best.values[0]) else None
            if solver == "newton" and near is not None:
                found = newton_descent(trusted, surface.region, best.u[0], best.values[0], unit, _TOLERANCE * unit)
            if not found and np.isfinite(best.values[0]):
                bowl = np.eye(len(x)) if near is None else near.derivatives_at(best.u[0])[1]
                arguments = (best.u, best.values, made_positive(bowl, 1e-3 * unit), unit, _TOLERANCE * unit)
                found = bool(minimise_all(lambda _, u: trusted(u), surface.region, *arguments).converged[0])
        u, share = best.u[0], float(reweighted.support(best.runs)[0] / pool.size)
        found = found and share >= holds
        stage = Stage(reference, u, best.x[0], float(best.values[0]), share, found, None, None)
        # Merged lives keep no replicates to measure an error by.
        if not found or len(pool.blocks) < 2 or (local := expansion_at(source, pool, surface, u)) is None:
            return stage
        sds = local.monte_carlo_error()
        error = MonteCarloError(
            sds * surface.coordinates.slopes(u), float((sds / rough_errors(surface, local.hessian)).max())
        )
        return stage._replace(error=error, hessian=local.hessian / unit)
