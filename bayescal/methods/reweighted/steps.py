"""The steps of stochastic approximation, their gains, and what their scatter says of the error."""

from dataclasses import dataclass, field

import numpy as np

from bayescal.arrays import Array
from bayescal.methods.reweighted.closing import MonteCarloError
from bayescal.methods.reweighted.local import Expansion, expansion_at, moves_for, rough_errors
from bayescal.methods.reweighted.source import LifeSource
from bayescal.methods.reweighted.stand_in import StandIn, stand_in
from bayescal.methods.reweighted.travel import HOLDS, smooth_surface
from bayescal.methods.search.surface import Surface
from bayescal.methods.uncertainty.covariance import on_bound
from bayescal.microsimulation.engine import Pool
from bayescal.microsimulation.kernel import Totals

# Without max_runs the steps stop at this Monte Carlo error, in standard errors.
_PRECISE = 0.05
_FEWEST_STEPS, _ENOUGH_STEPS = 4, 12
_HALVINGS = 12
# In standard errors: the drift that restarts the gains, and that at which an estimate has not converged.
_SLIGHT_DRIFT, _GROSS_DRIFT = 0.02, 0.25


@dataclass
class Path:
    """The iterate, and what the steps with falling gains have seen."""

    u: Array
    share: float = 1.0
    last_step: Array | None = None
    # None during the approach. After it, the mean of the Hessians so far.
    hessian: Array | None = None
    points: list[Array] = field(default_factory=list)
    gradients: list[Array] = field(default_factory=list)


def advance(source: LifeSource, pool: Pool, path: Path, objective: str, unbiased: bool) -> bool:
    """False if the sample gives no gradient, as when it lacks an event that was observed."""
    with stand_in(source, pool) as reweighted:
        surface = smooth_surface(reweighted, objective)
        local = expansion_at(source, pool, surface, path.u)
        if local is None:
            return False
        if path.hessian is None:
            _approach(reweighted, pool, local, path)
            return True
        gradient = _unbiased_gradient(local) if unbiased else local.gradient
        if not np.isfinite(gradient).all():
            return False
        path.points.append(path.u)
        path.gradients.append(gradient)
        count = len(path.points)
        end = _newton_end(surface, path.u, gradient / count, path.hessian)
        # This sample's Hessian joins only now, since it is correlated with this sample's gradient.
        path.hessian = path.hessian + (local.hessian - path.hessian) / (count + 1)
        _move(reweighted, pool, surface, path, end, np.inf)
        doubled = count >= _FEWEST_STEPS and count.bit_count() == 1
        if doubled and source.evaluator.remaining > 2 * count and _drifts(surface, path, _SLIGHT_DRIFT):
            # The gains fell too soon, and would take for ever to undo the first steps.
            path.hessian, path.last_step, path.points, path.gradients = None, None, [], []
        return True


def _approach(reweighted: StandIn, pool: Pool, local: Expansion, path: Path) -> None:
    """Whole Newton steps, until one is short or noise turns it back (Kesten 1958)."""
    surface, before = local.surface, path.u
    end = _newton_end(surface, before, local.gradient, local.hessian)
    whole = _move(reweighted, pool, surface, path, end, float(surface(before[None])[0]))
    step, unit = path.u - before, surface.objective.unit
    size = step @ local.hessian @ step / unit
    turned = path.last_step is not None and step @ local.hessian @ path.last_step < 0 and path.share > 0.7
    if (whole and size < 0.25) or turned or not step.any():
        path.hessian = local.hessian
    path.last_step = step


def _newton_end(surface: Surface, u: Array, gradient: Array, hessian: Array) -> Array:
    fixed = np.zeros((1, len(u)), dtype=bool)
    return np.asarray(surface.region.best_ends(u[None], gradient[None], hessian[None], fixed, np.ones(1))[0])


def _move(reweighted: StandIn, pool: Pool, surface: Surface, path: Path, end: Array, ceiling: float) -> bool:
    """Go toward `end` as far as the weights hold and the objective stays under `ceiling`. True if all the way."""
    for halvings in range(_HALVINGS):
        point = surface.run(end[None])
        share = float(reweighted.support(point.runs)[0] / pool.size)
        if share >= HOLDS and point.values[0] < ceiling:
            path.u, path.share = point.u[0], share
            return not halvings
        end = (path.u + end) / 2
    return False


def _unbiased_gradient(local: Expansion) -> Array:
    if len(local.totals) < 2:
        return local.gradient
    first, second = local.totals
    return (local.gradient_with(_crossed(first, second)) + local.gradient_with(_crossed(second, first))) / 2


def _crossed(level: Totals, slope: Totals) -> Array:
    """Means on the stencil that take their value at its centre from one half, and their changes from the other."""
    centre, growth = level.means[0], np.exp(slope.log_weight - slope.log_weight[0])
    excess = growth[:, None] * (slope.means - centre)
    return np.asarray(centre + excess - excess[0])


def _aims(surface: Surface, path: Path) -> Array:
    """Where each step's gradient put the optimum. The iterate is close to their mean."""
    assert path.hessian is not None
    free = ~on_bound(surface, path.u)
    points = np.where(free, path.points, path.u)
    return np.asarray(
        points + moves_for(np.array(path.gradients) + (points - path.points) @ path.hessian, path.hessian, free)
    )


def error_of(surface: Surface, path: Path) -> MonteCarloError | None:
    if path.hessian is None or len(path.points) < _FEWEST_STEPS:
        return None
    sds = _aims(surface, path).std(axis=0, ddof=1) / np.sqrt(len(path.points))
    share = float((sds / rough_errors(surface, path.hessian)).max())
    return MonteCarloError(sds * surface.coordinates.slopes(path.u), share)


def _drifts(surface: Surface, path: Path, allowed: float) -> bool:
    """Whether the later steps still point to somewhere else."""
    assert path.hessian is not None
    aims = _aims(surface, path)
    later = aims[len(aims) // 2 :]
    slack = allowed * rough_errors(surface, path.hessian) + 3 * later.std(axis=0, ddof=1) / np.sqrt(len(later))
    aim = _newton_end(surface, path.u, path.hessian @ (path.u - later.mean(axis=0)), path.hessian)
    return bool((np.abs(aim - path.u) > slack).any())


def is_precise(surface: Surface, path: Path) -> bool:
    error = error_of(surface, path) if len(path.points) >= _ENOUGH_STEPS else None
    return error is not None and error.share <= _PRECISE and not _drifts(surface, path, _PRECISE)


def has_settled(surface: Surface, path: Path) -> bool:
    return len(path.points) >= _FEWEST_STEPS and not _drifts(surface, path, _GROSS_DRIFT)
