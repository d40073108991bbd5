"""The method 'robbins-monro': stochastic approximation on likelihood-ratio gradients.

Each step uses a new sample of lives. In the approach phase it takes full Newton steps. In the averaging phase, step
k is -(k H)⁻¹ g, for the sample's gradient g and the mean H of the earlier Hessians. That is the asymptotically best
gain, and it makes the iterate about the mean of the steps' Newton estimates of the optimum.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bayescal.checks import true_or_false
from bayescal.errors import Notice
from bayescal.fit import Fit, Task
from bayescal.methods.base import budget_notice
from bayescal.methods.optimizers.base import Optimiser
from bayescal.methods.optimizers.objective import ObjectiveFunction
from bayescal.methods.reweighting.engine import LifePool, Totals
from bayescal.methods.reweighting.estimation import (
    AMPLE_SHARE,
    GROWTH_AFTER_FAILURE,
    RELIABLE_SHARE,
    Expansion,
    MonteCarloError,
    best_of_prior,
    expansion_at,
    final_fit,
    first_sample,
    newton_steps,
    next_reference,
    reweighted_objective,
    rough_errors,
)
from bayescal.methods.reweighting.source import LifeSource, ReweightedModel, reweighted_model
from bayescal.methods.uncertainty.covariance import on_bound
from bayescal.numerics.arrays import Array

# Without max_runs the steps stop at this Monte Carlo error, in standard errors.
_PRECISE = 0.05
# The default cap on steps. The Monte Carlo error falls with their root, so more lives are cheaper than more steps.
_MOST_STEPS = 400
# Averaging steps that are needed to estimate the Monte Carlo error at all, and to trust it as a reason to stop.
_FEWEST_STEPS, _ENOUGH_STEPS = 4, 12
# A step is halved at most this often. By then it is too short to matter.
_HALVINGS = 12
# The approach ends at a squared step this small, in standard errors, since the objective is then nearly quadratic.
_SHORT_STEP = 0.25
# In standard errors: the drift that restarts the gains, and that at which an estimate has not converged.
_SLIGHT_DRIFT, _GROSS_DRIFT = 0.02, 0.25

# Samples in a row that may give no gradient: enough to try a new start and two larger values of n.
_MOST_FAILED_SAMPLES = 4
# The last samples are kept for the curvature, up to this many of them and of their lives.
_KEPT_SAMPLES, _KEPT_LIVES = 16, 400_000


@dataclass
class SearchState:
    """The iterate `u`, the share of lives that are effective there, and the averaging phase's points and gradients."""

    u: Array
    share: float = 1.0
    last_step: Array | None = None
    # None during the approach. After it, the mean of the Hessians so far.
    hessian: Array | None = None
    points: list[Array] = field(default_factory=list)
    gradients: list[Array] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class RobbinsMonro(Optimiser):
    """Stochastic approximation for a Microsimulation, with a fresh sample's likelihood-ratio gradient at each step.

    The method of Robbins and Monro (1951) with Glynn's (1990) gradients. Its gains need no tuning: Newton steps
    approach the optimum, and then the k-th gain is the inverse of k times the mean Hessian.

    Args:
        objective: What to optimise, such as "likelihood", "posterior" or "chi2".
        common_random_numbers: Accepted as by every optimiser, but without effect here.
        uncertainty: Where the draws come from: "hessian" for a normal approximation, "bootstrap" for refits to
            replicated data, or "none".
        start: Where the first lives are simulated, as a dict by parameter. The default is the priors' medians.
        unbiased: Whether the two factors of the gradient, the means and their derivatives, come from
            independent halves of each sample.

    Example:
        >>> model = bc.Microsimulation(
        ...     lambda p: {"death": bc.laws.Bernoulli(p["risk"])}, lambda draw: {"dead": draw("death")}
        ... )
        >>> problem = bc.Problem(model, {"risk": (0.1, 0.6)}, {"dead": bc.targets.Binomial(60, n=200)}, n=4096)
        >>> result = bc.calibrate(problem, bc.methods.RobbinsMonro(), max_runs=12, seed=1)
        >>> round(float(result["point_estimate"]["risk"]), 1)
        0.3
    """

    name = "robbins-monro"
    handles_noise = True
    needs_microsimulation = True

    start: Mapping[str, float] | None = None
    unbiased: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        true_or_false("unbiased", self.unbiased)

    def _run_cap(self, parameters: int, ess: int) -> int:
        return _MOST_STEPS

    def _fit(self, task: Task) -> Fit:
        source, loss = LifeSource(task, self.name), self._objective_function(task)
        replicates = 2 if self.unbiased else 1
        pool: LifePool | None
        pool, reference, x = first_sample(source, self.objective, self.start, replicates)
        state, iterates = SearchState(loss.coordinates.from_user(x)), [x]
        kept = deque([pool], int(np.clip(_KEPT_LIVES // source.n, 1, _KEPT_SAMPLES)))
        failed = 0
        while failed < _MOST_FAILED_SAMPLES:
            if pool is not None and advance(source, pool, state, self.objective, self.unbiased):
                if pool is not kept[-1]:
                    kept.append(pool)
                iterates.append(loss.coordinates.to_user(state.u))
                reference, failed = next_reference(source, reference, iterates[-1], state.share), 0
            elif (failed := failed + 1) > 1:
                source.raise_n(GROWTH_AFTER_FAILURE)
            elif state.hessian is None and (elsewhere := best_of_prior(source, self.objective)) is not None:
                reference, state = elsewhere, SearchState(loss.coordinates.from_user(elsewhere))
            if not task.evaluator.remaining or (task.max_runs is None and _is_precise(loss, state)):
                break
            task.evaluator.progress.report("averaging" if state.points else "approaching the optimum")
            pool = source.sample(reference[None], replicates)
        error = _error_of(loss, state)
        faults = [] if _has_settled(loss, state) else [_unfinished_notice(task)]
        history = {"iterate": (("iteration", "parameter"), np.array(iterates))}
        first, *others = kept
        return final_fit(
            source, first.joined(*others), state.u, self.objective, self.uncertainty, error, faults, history
        )


def advance(source: LifeSource, pool: LifePool, state: SearchState, objective: str, unbiased: bool) -> bool:
    """Take one step. False if the sample gives no gradient, as when it lacks an event that was observed."""
    with reweighted_model(source, pool) as reweighted:
        loss = reweighted_objective(reweighted, objective)
        local = expansion_at(source, pool, loss, state.u)
        if local is None:
            return False
        if state.hessian is None:
            _approach(reweighted, pool, local, state)
            return True
        gradient = _unbiased_gradient(local) if unbiased else local.gradient
        if not np.isfinite(gradient).all():
            return False
        state.points.append(state.u)
        state.gradients.append(gradient)
        count = len(state.points)
        end = _newton_end(loss, state.u, gradient / count, state.hessian)
        # This sample's Hessian joins only now, since it is correlated with this sample's gradient.
        state.hessian = state.hessian + (local.hessian - state.hessian) / (count + 1)
        _move(reweighted, pool, loss, state, end, np.inf)
        doubled = count >= _FEWEST_STEPS and count.bit_count() == 1
        if doubled and source.evaluator.remaining > 2 * count and _drifts(loss, state, _SLIGHT_DRIFT):
            # The gains fell too soon, and would take for ever to undo the first steps.
            state.hessian, state.last_step, state.points, state.gradients = None, None, [], []
        return True


def _approach(reweighted: ReweightedModel, pool: LifePool, local: Expansion, state: SearchState) -> None:
    """Take a Newton step. Averaging begins once a step is short, or reverses the one before (Kesten 1958)."""
    loss, before = local.loss, state.u
    end = _newton_end(loss, before, local.gradient, local.hessian)
    whole = _move(reweighted, pool, loss, state, end, float(loss(before[None])[0]))
    step, unit = state.u - before, loss.unit
    size = step @ local.hessian @ step / unit
    turned = state.last_step is not None and step @ local.hessian @ state.last_step < 0 and state.share > AMPLE_SHARE
    if (whole and size < _SHORT_STEP) or turned or not step.any():
        state.hessian = local.hessian
    state.last_step = step


def _newton_end(loss: ObjectiveFunction, u: Array, gradient: Array, hessian: Array) -> Array:
    """Where a Newton step from `u` ends, within the bounds, the constraint and a trust radius of 1."""
    fixed = np.zeros((1, len(u)), dtype=bool)
    return np.asarray(loss.region.best_ends(u[None], gradient[None], hessian[None], fixed, np.ones(1))[0])


def _move(
    reweighted: ReweightedModel, pool: LifePool, loss: ObjectiveFunction, state: SearchState, end: Array, ceiling: float
) -> bool:
    """Step toward `end`, halving until the weights are reliable and the objective is under `ceiling`.

    Returns whether it took the whole step.
    """
    for halvings in range(_HALVINGS):
        point = loss.run(end[None])
        share = float(reweighted.support(point.runs)[0] / pool.size)
        if share >= RELIABLE_SHARE and point.values[0] < ceiling:
            state.u, state.share = point.u[0], share
            return not halvings
        end = (state.u + end) / 2
    return False


def _unbiased_gradient(local: Expansion) -> Array:
    """The gradient with the means and their derivatives from independent halves, averaged over both ways round."""
    if len(local.totals) < 2:
        return local.gradient
    first, second = local.totals
    return (local.gradient_with(_crossed(first, second)) + local.gradient_with(_crossed(second, first))) / 2


def _crossed(level: Totals, slope: Totals) -> Array:
    """Means on the stencil that take their value at its centre from one half, and their changes from the other."""
    centre, growth = level.means[0], np.exp(slope.log_weight - slope.log_weight[0])
    excess = growth[:, None] * (slope.means - centre)
    return np.asarray(centre + excess - excess[0])


def _newton_estimates(loss: ObjectiveFunction, state: SearchState) -> Array:
    """Each averaging step's estimate of the optimum, u - H⁻¹ g. The iterate is close to their mean."""
    assert state.hessian is not None
    free = ~on_bound(loss, state.u)
    points = np.where(free, state.points, state.u)
    return np.asarray(
        points + newton_steps(np.array(state.gradients) + (points - state.points) @ state.hessian, state.hessian, free)
    )


def _error_of(loss: ObjectiveFunction, state: SearchState) -> MonteCarloError | None:
    """The Monte Carlo error, as the standard error of the Newton estimates' mean. None if they are too few."""
    if state.hessian is None or len(state.points) < _FEWEST_STEPS:
        return None
    sds = _newton_estimates(loss, state).std(axis=0, ddof=1) / np.sqrt(len(state.points))
    share = float((sds / rough_errors(loss, state.hessian)).max())
    return MonteCarloError(sds * loss.coordinates.slopes(state.u), share)


def _drifts(loss: ObjectiveFunction, state: SearchState, allowed: float) -> bool:
    """Whether the later half of the Newton estimates differ from the iterate by over `allowed` standard errors.

    Three times their own Monte Carlo error is allowed as well.
    """
    assert state.hessian is not None
    estimates = _newton_estimates(loss, state)
    later = estimates[len(estimates) // 2 :]
    slack = allowed * rough_errors(loss, state.hessian) + 3 * later.std(axis=0, ddof=1) / np.sqrt(len(later))
    estimate = _newton_end(loss, state.u, state.hessian @ (state.u - later.mean(axis=0)), state.hessian)
    return bool((np.abs(estimate - state.u) > slack).any())


def _is_precise(loss: ObjectiveFunction, state: SearchState) -> bool:
    error = _error_of(loss, state) if len(state.points) >= _ENOUGH_STEPS else None
    return error is not None and error.share <= _PRECISE and not _drifts(loss, state, _PRECISE)


def _has_settled(loss: ObjectiveFunction, state: SearchState) -> bool:
    return len(state.points) >= _FEWEST_STEPS and not _drifts(loss, state, _GROSS_DRIFT)


def _unfinished_notice(task: Task) -> Notice:
    if not task.evaluator.remaining:
        return budget_notice(task, "before its steps had settled")
    text = "The samples of lives gave no gradient, since the objective is not finite all round. Try another start."
    return Notice("not-converged", text)
