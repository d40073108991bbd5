"""The draws that stand for an estimate's uncertainty."""

from dataclasses import replace

import numpy as np
import scipy

from bayescal.errors import Notice
from bayescal.fit import Fit, History, Task, in_chains
from bayescal.methods.base import budget_notice
from bayescal.methods.optimizers.objective import ObjectiveFunction
from bayescal.methods.uncertainty.bootstrap import refit_replicates
from bayescal.methods.uncertainty.covariance import Covariance
from bayescal.methods.uncertainty.estimate import CHECKED_DRAWS, Estimate
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import normal_scores
from bayescal.priors.space import ParameterSpace

# Where fewer than one normal draw in this many lies in the support, Gibbs sampling takes over.
_MOST_TRIES_FOR_A_DRAW = 30
# Its sweeps, which are many since they cost no run.
_SWEEPS = 60

# The default number of refits gives each 2.5% tail 25 draws.
REFITS = 1000
# Fewer refits give a worse standard error than the Hessian does.
_FEWEST_REFITS = 20
# A larger share of unconverged refits could fill a tail of a 95% interval.
_MOST_UNCONVERGED = 0.02
# The normal approximation fails if this many of the checked draws are worse by this many times what is due.
_MISFITS, _MISFIT_FACTOR = 4, 10


def normal_draws(space: ParameterSpace, centre: Array, covariance: Array, size: int, rng: np.random.Generator) -> Array:
    """Draws from a normal, on the user's scale, that is cut off where the prior ends. None lies on a bound."""
    factor = _square_root(covariance)
    kept = np.empty((0, space.size))
    for _ in range(_MOST_TRIES_FOR_A_DRAW):
        x = centre + rng.permutation(normal_scores(size, space.size, rng)) @ factor.T
        x = x[((x > space.low) & (x < space.high)).all(axis=1)]
        kept = np.concatenate([kept, x[space.allowed(x)]])
        if len(kept) >= size:
            return kept[:size]
    starts = np.resize(kept if len(kept) else centre, (size, space.size))
    return _gibbs(space, centre, factor, starts, rng)


def _square_root(covariance: Array) -> Array:
    """F with F Fᵀ = covariance. It goes through the correlations, so that the parameters' units cost no digits."""
    sds = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / np.outer(sds, sds))
    return sds[:, None] * (axes * np.sqrt(np.maximum(variances, 1e-15))) @ axes.T


def _gibbs(space: ParameterSpace, centre: Array, factor: Array, x: Array, rng: np.random.Generator) -> Array:
    """A chain for each draw, for a normal that lies mostly outside the support.

    Moves along the normal's own axes follow its ridges; moves along the parameters' leave the corners.
    """
    whiten = np.linalg.inv(factor)
    for _ in range(_SWEEPS):
        for direction in (*factor.T, *np.diag(1 / np.linalg.norm(whiten, axis=0))):
            position = (x - centre) @ whiten.T @ (whiten @ direction)
            moving = direction != 0
            ends = (np.stack([space.low, space.high])[:, None] - x)[..., moving] / direction[moving]
            back, forward = position + ends.min(axis=0).max(axis=1), position + ends.max(axis=0).min(axis=1)
            moved = x + (_normal_between(back, forward, rng) - position)[:, None] * direction
            inside = ((moved > space.low) & (moved < space.high)).all(axis=1)
            inside[inside] = space.allowed(moved[inside])
            x = np.where(inside[:, None], moved, x)
    return x


def _normal_between(low: Array, high: Array, rng: np.random.Generator) -> Array:
    # The lower tail keeps its digits, so an interval in the upper one is mirrored.
    side = np.where(low > 0, -1.0, 1.0)
    first, last = scipy.special.ndtr(side * low), scipy.special.ndtr(side * high)
    return side * scipy.special.ndtri(np.clip(first + rng.random(len(low)) * (last - first), 1e-300, 1 - 1e-16))


def only_the_estimate(estimate: Estimate) -> Fit:
    return Fit(
        draws=estimate.x[None, None],
        draws_are="point",
        point=estimate.x,
        converged=True,
        ess=1,
        runs=None if estimate.run is None else np.array([[estimate.run]]),
        point_outputs=estimate.outputs or None,
    )


def by_hessian(task: Task, objective: ObjectiveFunction, estimate: Estimate, covariance: Covariance) -> Fit:
    x = normal_draws(task.space, estimate.x, covariance.matrix, task.draws, task.rng)
    return replace(
        only_the_estimate(estimate),
        draws=in_chains(x),
        draws_are="hessian",
        ess=len(x),
        runs=None,
        history=_record(covariance.matrix),
        notices=_misfit_notices(objective, estimate, x[:CHECKED_DRAWS], float(covariance.scales.max())),
    )


def by_bootstrap(task: Task, objective: ObjectiveFunction, estimate: Estimate, covariance: Covariance | None) -> Fit:
    """With too few runs left for a spread of refits, it falls back on the Hessian."""
    assert estimate.quadratic is not None and estimate.outputs is not None
    wanted = task.asked_draws or REFITS
    refits = refit_replicates(objective, estimate.quadratic, estimate.outputs, wanted, task.rng)
    count, fit = len(refits.u), only_the_estimate(estimate)
    notices = [budget_notice(task, f"after {count:,} of {wanted:,} bootstrap refits")] if count < wanted else []
    if count < min(wanted, _FEWEST_REFITS):
        fit = fit if covariance is None else by_hessian(task, objective, estimate, covariance)
        return replace(fit, converged=False, notices=(*notices, *fit.notices))
    if (~refits.converged).mean() > _MOST_UNCONVERGED:
        text = (
            f"{(~refits.converged).sum():,} of {count:,} bootstrap refits reached no optimum, so the draws may be "
            "too narrow. Compare them with bc.profile or a posterior method."
        )
        notices.append(Notice("not-converged", text))
    x = objective.coordinates.to_user(refits.u, exact=True)
    x = np.where(objective.space.allowed(x)[:, None], x, objective.coordinates.to_user(refits.u))
    # A refit that never left the estimate has its run.
    runs = None if refits.runs is None else in_chains(np.where(refits.runs < 0, estimate.run or 0, refits.runs))
    return replace(
        fit,
        draws=in_chains(x),
        draws_are="bootstrap",
        converged=not notices,
        ess=count,
        runs=runs,
        history=_record(np.atleast_2d(np.cov(x.T))) if count > 1 else {},
        notices=tuple(notices),
    )


def _record(covariance: Array) -> History:
    return {"covariance": (("parameter", "other_parameter"), covariance)}


def _misfit_notices(objective: ObjectiveFunction, estimate: Estimate, x: Array, scale: float) -> tuple[Notice, ...]:
    """Run a few draws. Beside a curved ridge, normal draws fit far worse than their covariance claims."""
    assert estimate.quadratic is not None
    u = objective.coordinates.from_user(x)
    values = objective.run(u).values
    if len(values) < CHECKED_DRAWS:
        return ()
    if objective.noisy:
        # A stochastic simulator may fail anywhere, by chance.
        values = np.where(np.isfinite(values), values, estimate.value)
    if (lost := int(np.isinf(values).sum())) > 1:
        text = (
            f"Of {len(values)} of the Hessian's normal draws that were run, {lost} failed or had zero likelihood. The "
            "estimate may lie at an edge, which the standard errors do not see. Use bc.profile or a posterior method."
        )
        return (Notice("not-normal", text),)
    # On a bound, the slope adds to the rise that is due.
    rises = values - estimate.value - np.maximum((u - estimate.u) @ estimate.quadratic.gradient, 0)
    excess, due = float(np.sort(rises)[-_MISFITS]) / scale, objective.size / 2
    if excess < _MISFIT_FACTOR * (due + 1) + estimate.quadratic.slack / scale:
        return ()
    text = (
        f"The Hessian's normal draws fit the targets far worse than the estimate: {_MISFITS} of {len(values)} that "
        f"were run are worse by {excess:.3g} log-likelihood units or more, where {due:g} is due. The standard errors "
        "hold only near the estimate. For draws to use further, take uncertainty='bootstrap' or a posterior method."
    )
    return (Notice("not-normal", text),)
