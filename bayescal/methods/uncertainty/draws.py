"""The draws that stand for an estimate's uncertainty, each kind as a fit."""

from dataclasses import replace

import numpy as np

from bayescal.arrays import Array
from bayescal.errors import Notice
from bayescal.fit import Fit, History, Task, in_chains
from bayescal.methods.base import budget_notice
from bayescal.methods.search.surface import Surface
from bayescal.methods.uncertainty.covariance import Covariance
from bayescal.methods.uncertainty.estimate import Estimate
from bayescal.methods.uncertainty.normal import normal_draws
from bayescal.methods.uncertainty.refits import refit_replicates

REFITS = 1000
_FEWEST_REFITS = 20
_MOST_UNCONVERGED = 0.02
_CHECKED_DRAWS, _MISFITS = 9, 4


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


def by_hessian(task: Task, surface: Surface, estimate: Estimate, covariance: Covariance) -> Fit:
    x = normal_draws(task.space, estimate.x, covariance.matrix, task.draws, task.rng)
    return replace(
        only_the_estimate(estimate),
        draws=in_chains(x),
        draws_are="hessian",
        ess=len(x),
        runs=None,
        history=_record(covariance.matrix),
        notices=_misfit_notices(surface, estimate, x[:_CHECKED_DRAWS], float(covariance.scales.max())),
    )


def by_bootstrap(task: Task, surface: Surface, estimate: Estimate, covariance: Covariance | None) -> Fit:
    """With too few runs left for a spread of refits, it falls back on the Hessian."""
    assert estimate.shape is not None and estimate.outputs is not None
    wanted = task.asked_draws or REFITS
    refits = refit_replicates(surface, estimate.shape, estimate.outputs, wanted, task.rng)
    count, fit = len(refits.u), only_the_estimate(estimate)
    notices = [budget_notice(task, f"after {count:,} of {wanted:,} bootstrap refits")] if count < wanted else []
    if count < min(wanted, _FEWEST_REFITS):
        fit = fit if covariance is None else by_hessian(task, surface, estimate, covariance)
        return replace(fit, converged=False, notices=(*notices, *fit.notices))
    if (~refits.converged).mean() > _MOST_UNCONVERGED:
        text = (
            f"{(~refits.converged).sum():,} of {count:,} bootstrap refits reached no optimum, so the draws may be "
            "too narrow. Compare them with bc.profile or a posterior method."
        )
        notices.append(Notice("not-converged", text))
    x = surface.coordinates.to_user(refits.u, exact=True)
    x = np.where(surface.space.allowed(x)[:, None], x, surface.coordinates.to_user(refits.u))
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


def _misfit_notices(surface: Surface, estimate: Estimate, x: Array, scale: float) -> tuple[Notice, ...]:
    """Run a few draws. Beside a curved ridge, normal draws fit far worse than their covariance claims."""
    assert estimate.shape is not None
    u = surface.coordinates.from_user(x)
    values = surface.run(u).values
    if len(values) < _CHECKED_DRAWS:
        return ()
    if surface.noisy:
        # A stochastic simulator may fail anywhere, by chance.
        values = np.where(np.isfinite(values), values, estimate.value)
    if (lost := int(np.isinf(values).sum())) > 1:
        text = (
            f"Of {len(values)} of the Hessian's normal draws that were run, {lost} failed or had zero likelihood. The "
            "estimate may lie at an edge, which the standard errors do not see. Use bc.profile or a posterior method."
        )
        return (Notice("not-normal", text),)
    # On a bound, the slope adds to the rise that is due.
    rises = values - estimate.value - np.maximum((u - estimate.u) @ estimate.shape.gradient, 0)
    excess, due = float(np.sort(rises)[-_MISFITS]) / scale, surface.size / 2
    if excess < 10 * (due + 1) + 4 * estimate.shape.scatter / scale:
        return ()
    text = (
        f"The Hessian's normal draws fit the targets far worse than the estimate: {_MISFITS} of {len(values)} that "
        f"were run are worse by {excess:.3g} log-likelihood units or more, where {due:g} is due. The standard errors "
        "hold only near the estimate. For draws to use further, take uncertainty='bootstrap' or a posterior method."
    )
    return (Notice("not-normal", text),)
