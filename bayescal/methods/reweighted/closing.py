"""From a point method's estimate to its fit, with the Monte Carlo error kept apart from the statistical one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from bayescal.arrays import Array
from bayescal.errors import Notice
from bayescal.fit import Fit, History
from bayescal.methods.reweighted.source import LifeSource
from bayescal.methods.reweighted.stand_in import stand_in
from bayescal.methods.reweighted.travel import smooth_surface
from bayescal.methods.uncertainty.finish import finish
from bayescal.microsimulation.engine import Pool

# The Monte Carlo error, in standard errors, that makes an estimate not converged.
_TOO_NOISY = 0.5
FEWEST_EFFECTIVE_LIVES = 100


class MonteCarloError(NamedTuple):
    """For each parameter, on the user's scale, and the largest as a share of its statistical error."""

    sds: Array
    share: float


def closed(
    source: LifeSource,
    pool: Pool,
    u: Array,
    objective: str,
    uncertainty: str,
    error: MonteCarloError | None,
    faults: Sequence[Notice],
    history: History,
) -> Fit:
    """`faults` say why the search has not converged, if so."""
    faults = list(faults)
    if error is not None and not faults and error.share > _TOO_NOISY:
        faults.append(imprecise_notice(source, error.share, "standard errors"))
    with stand_in(source, pool) as reweighted:
        surface = smooth_surface(reweighted, objective)
        fit = finish(
            reweighted.task, surface, u, uncertainty=uncertainty, converged=not faults, notices=faults, history=history
        )
        if fit.draws_are == "bootstrap" and fit.runs is not None:
            fit = _with_bootstrap_checked(fit, reweighted.support(fit.runs.ravel()))
        support = float(reweighted.support(surface.run(u[None]).runs)[0])
        fit = reweighted.detached(fit)
    return with_monte_carlo_error(source, fit, error, support)


def with_monte_carlo_error(source: LifeSource, fit: Fit, error: MonteCarloError | None, support: float) -> Fit:
    attrs = {**fit.attrs, "n": source.n, "lives": int(source.evaluator.ledger.n.sum()), "effective_lives": support}
    if error is None:
        return replace(fit, attrs=attrs)
    history = {**fit.history, "monte_carlo_error": (("parameter",), error.sds)}
    return replace(fit, attrs={**attrs, "monte_carlo_error": error.share}, history=history)


def imprecise_notice(source: LifeSource, share: float, unit: str) -> Notice:
    return Notice(
        "noisy-simulator",
        f"Other samples of lives would move the answer by about {share:.2g} {unit}. Raise n from {source.n:,}, "
        "or give a larger max_runs if you set one.",
    )


def _with_bootstrap_checked(fit: Fit, support: Array) -> Fit:
    lost = float((support < FEWEST_EFFECTIVE_LIVES).mean())
    if lost <= 0.02:
        return fit
    text = (
        f"{lost:.0%} of the bootstrap's refits lie beyond the reach of the simulated lives, so the draws' spread "
        "is unreliable. Raise n, or use the method 'reweighting'."
    )
    return replace(fit, converged=False, notices=(*fit.notices, Notice("few-effective-lives", text)))
