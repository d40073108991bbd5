"""Stochastic approximation on likelihood-ratio gradients."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bayescal.checks import true_or_false
from bayescal.errors import Notice
from bayescal.fit import Fit, Task
from bayescal.methods.base import budget_notice
from bayescal.methods.optimizers.base import Optimiser, check_by_parameter
from bayescal.methods.optimizers.objective import ObjectiveFunction
from bayescal.methods.reweighting.engine import LifePool, Totals
from bayescal.methods.reweighting.estimation import (
    HOLDS,
    Expansion,
    MonteCarloError,
    best_of_prior,
    closed,
    expansion_at,
    first_sample,
    moves_for,
    next_reference,
    rough_errors,
    smooth_surface,
)
from bayescal.methods.reweighting.source import LifeSource, ReweightedModel, stand_in
from bayescal.methods.uncertainty.covariance import on_bound
from bayescal.numerics.arrays import Array

# Without max_runs the steps stop at this Monte Carlo error, in standard errors.
_PRECISE = 0.05
_FEWEST_STEPS, _ENOUGH_STEPS = 4, 12
_HALVINGS = 12
# In standard errors: the drift that restarts the gains, and that at which an estimate has not converged.
_SLIGHT_DRIFT, _GROSS_DRIFT = 0.02, 0.25

_MOST_LOST = 4
# The last samples are kept for the curvature, up to this many of them and of their lives.
_KEPT_SAMPLES, _KEPT_LIVES = 16, 400_000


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


def advance(source: LifeSource, pool: LifePool, path: Path, objective: str, unbiased: bool) -> bool:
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


def _approach(reweighted: ReweightedModel, pool: LifePool, local: Expansion, path: Path) -> None:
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


def _newton_end(surface: ObjectiveFunction, u: Array, gradient: Array, hessian: Array) -> Array:
    fixed = np.zeros((1, len(u)), dtype=bool)
    return np.asarray(surface.region.best_ends(u[None], gradient[None], hessian[None], fixed, np.ones(1))[0])


def _move(
    reweighted: ReweightedModel, pool: LifePool, surface: ObjectiveFunction, path: Path, end: Array, ceiling: float
) -> bool:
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


def _aims(surface: ObjectiveFunction, path: Path) -> Array:
    """Where each step's gradient put the optimum. The iterate is close to their mean."""
    assert path.hessian is not None
    free = ~on_bound(surface, path.u)
    points = np.where(free, path.points, path.u)
    return np.asarray(
        points + moves_for(np.array(path.gradients) + (points - path.points) @ path.hessian, path.hessian, free)
    )


def _error_of(surface: ObjectiveFunction, path: Path) -> MonteCarloError | None:
    if path.hessian is None or len(path.points) < _FEWEST_STEPS:
        return None
    sds = _aims(surface, path).std(axis=0, ddof=1) / np.sqrt(len(path.points))
    share = float((sds / rough_errors(surface, path.hessian)).max())
    return MonteCarloError(sds * surface.coordinates.slopes(path.u), share)


def _drifts(surface: ObjectiveFunction, path: Path, allowed: float) -> bool:
    """Whether the later steps still point to somewhere else."""
    assert path.hessian is not None
    aims = _aims(surface, path)
    later = aims[len(aims) // 2 :]
    slack = allowed * rough_errors(surface, path.hessian) + 3 * later.std(axis=0, ddof=1) / np.sqrt(len(later))
    aim = _newton_end(surface, path.u, path.hessian @ (path.u - later.mean(axis=0)), path.hessian)
    return bool((np.abs(aim - path.u) > slack).any())


def _is_precise(surface: ObjectiveFunction, path: Path) -> bool:
    error = _error_of(surface, path) if len(path.points) >= _ENOUGH_STEPS else None
    return error is not None and error.share <= _PRECISE and not _drifts(surface, path, _PRECISE)


def _has_settled(surface: ObjectiveFunction, path: Path) -> bool:
    return len(path.points) >= _FEWEST_STEPS and not _drifts(surface, path, _GROSS_DRIFT)


@dataclass(frozen=True, kw_only=True)
class RobbinsMonro(Optimiser):
    """Stochastic approximation for a Microsimulation, with a fresh sample's likelihood-ratio gradient at each step.

    The method of Robbins and Monro (1951) with Glynn's (1990) gradients. Its gains need no tuning: Newton steps
    approach the optimum, and then the k-th gain is the inverse of k times the mean Hessian.

    Args:
        start: A dict by parameter. The default is the priors' medians.
        unbiased: Whether the two factors of the gradient, the means and their derivatives, come from
            independent halves of each sample.
    """

    name = "robbins-monro"
    handles_noise = True
    needs_microsimulation = True

    start: Mapping[str, float] | None = None
    unbiased: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_by_parameter("start", self.start)
        true_or_false("unbiased", self.unbiased)

    def _run_cap(self, parameters: int, ess: int) -> int:
        return 400

    def _fit(self, task: Task) -> Fit:
        source, outer = LifeSource(task, self.name), self._surface(task)
        replicates = 2 if self.unbiased else 1
        pool: LifePool | None
        pool, reference, x = first_sample(source, self.objective, self.start, replicates)
        path, iterates = Path(outer.coordinates.from_user(x)), [x]
        kept = deque([pool], int(np.clip(_KEPT_LIVES // source.n, 1, _KEPT_SAMPLES)))
        lost = 0
        while lost < _MOST_LOST:
            if pool is not None and advance(source, pool, path, self.objective, self.unbiased):
                if pool is not kept[-1]:
                    kept.append(pool)
                iterates.append(outer.coordinates.to_user(path.u))
                reference, lost = next_reference(source, reference, iterates[-1], path.share), 0
            elif (lost := lost + 1) > 1:
                source.raise_n(4)
            elif path.hessian is None and (elsewhere := best_of_prior(source, self.objective)) is not None:
                reference, path = elsewhere, Path(outer.coordinates.from_user(elsewhere))
            if not task.evaluator.remaining or (task.max_runs is None and _is_precise(outer, path)):
                break
            task.evaluator.progress.report("averaging" if path.points else "approaching the optimum")
            pool = source.sample(reference[None], replicates)
        error = _error_of(outer, path)
        faults = [] if _has_settled(outer, path) else [_unfinished_notice(task)]
        history = {"iterate": (("iteration", "parameter"), np.array(iterates))}
        first, *others = kept
        return closed(source, first.joined(*others), path.u, self.objective, self.uncertainty, error, faults, history)


def _unfinished_notice(task: Task) -> Notice:
    if not task.evaluator.remaining:
        return budget_notice(task, "before its steps had settled")
    text = "The samples of lives gave no gradient, since the objective is not finite all round. Try another start."
    return Notice("not-converged", text)
