"""What `score_function` and `robbins_monro` share: choosing references, derivatives, and the final result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayescal.errors import InputError, Notice
from bayescal.fit import Fit, History
from bayescal.methods.optimizers.objective import ObjectiveFunction
from bayescal.methods.reweighting.engine import REPLICATES, LifePool, Totals, added, leaving_one_out
from bayescal.methods.reweighting.source import LifeSource, ReweightedModel, reweighted_model
from bayescal.methods.uncertainty.covariance import on_bound
from bayescal.methods.uncertainty.finish import finish
from bayescal.numerics.arrays import Array
from bayescal.numerics.differences import derivatives, differences
from bayescal.numerics.region import made_positive

# Effective lives as a share of a sample. Estimates are reliable above the first, and meaningless below the second.
RELIABLE_SHARE, DEGENERATE_SHARE = 0.25, 0.03
# Above this share, a nearer reference would gain little.
AMPLE_SHARE = 0.7
# Prior draws that are tried when a start fails. They are only reweighted, so they cost no runs.
_SEARCHED_SETS = 256
# Each start costs a run. After this many failures, the problem itself is the likelier fault.
_MOST_STARTS = 5
# The factor by which n rises when a sample may be too small to hold a rare event that was observed.
GROWTH_AFTER_FAILURE = 4

# The Monte Carlo error, in standard errors, that makes an estimate not converged.
_TOO_NOISY = 0.5
# With fewer, a weighted mean has an error above a tenth of the outcome's sd.
FEWEST_EFFECTIVE_LIVES = 100
# The share of a bootstrap's refits that may have fewer: less than one tail of a 95% interval.
_MOST_UNSUPPORTED = 0.02


def reweighted_objective(reweighted: ReweightedModel, objective: str) -> ObjectiveFunction:
    """The objective on one pool of lives, which is deterministic."""
    loss = ObjectiveFunction(reweighted.task.evaluator, objective)
    loss.noisy = False
    return loss


def first_sample(
    source: LifeSource, objective: str, start: Mapping[str, Any] | None, replicates: int = REPLICATES
) -> tuple[LifePool, Array, Array]:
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
            source.raise_n(GROWTH_AFTER_FAILURE)
        reference = space.sample_prior(1, rng)[0] if elsewhere is None else elsewhere
    source.evaluator.first_runs.require_a_success()
    source.require_a_summary()
    raise InputError(
        f"The objective {objective!r} is not finite for any parameter set within reach of {source.evaluator.runs} "
        f"samples of {source.n:,} lives. Give a start nearer the answer, raise n so that every observed event is "
        "simulated, or check the targets' units."
    )


def best_of_prior(source: LifeSource, objective: str) -> Array | None:
    """The best of many prior draws, as a new start where the objective was not finite. It costs one sample."""
    pool = source.sample_across_prior()
    x = source.space.sample_prior(_SEARCHED_SETS, source.task.rng)
    return None if pool is None else _best(source, pool, objective, x)


def next_reference(source: LifeSource, reference: Array, point: Array, share: float) -> Array:
    """Where to simulate next: at `point`, unless that is close to a bound, where a probability may be 0 or 1.

    There the reference moves only three quarters of the way to the bound. It stays as it is if its `share` of
    effective lives at `point` is ample.
    """
    space = source.space
    bound = np.where(point < reference, space.low, space.high)
    with np.errstate(invalid="ignore"):
        near = np.abs(point - bound) < np.abs(reference - bound) / 4
        clear = np.where(near, reference if share > AMPLE_SHARE else bound + (reference - bound) / 4, point)
    return clear if space.allowed(clear[None])[0] else point


def _best(source: LifeSource, pool: LifePool, objective: str, x: Array) -> Array | None:
    """The row of `x` with the lowest objective, among those with enough effective lives. None if there is none."""
    with reweighted_model(source, pool) as reweighted:
        loss = reweighted_objective(reweighted, objective)
        points = loss.run(loss.coordinates.from_user(x))
        values = np.where(reweighted.support(points.runs) >= DEGENERATE_SHARE * pool.size / 4, points.values, np.inf)
    return points.x[values.argmin()] if np.isfinite(values).any() else None


class MonteCarloError(NamedTuple):
    """Each estimate's sd over samples of lives, on the user's scale, and the largest in standard errors."""

    sds: Array
    share: float


def final_fit(
    source: LifeSource,
    pool: LifePool,
    u: Array,
    objective: str,
    uncertainty: str,
    error: MonteCarloError | None,
    faults: Sequence[Notice],
    history: History,
) -> Fit:
    """The result at the optimum `u`, with its draws. `faults` are the reasons why the search has not converged."""
    faults = list(faults)
    if error is not None and not faults and error.share > _TOO_NOISY:
        faults.append(imprecise_notice(source, error.share, "standard errors"))
    with reweighted_model(source, pool) as reweighted:
        loss = reweighted_objective(reweighted, objective)
        fit = finish(
            reweighted.task, loss, u, uncertainty=uncertainty, converged=not faults, notices=faults, history=history
        )
        if fit.draws_are == "bootstrap" and fit.runs is not None:
            fit = _with_bootstrap_checked(fit, reweighted.support(fit.runs.ravel()))
        support = float(reweighted.support(loss.run(u[None]).runs)[0])
        fit = reweighted.detached(fit)
    return with_monte_carlo_error(source, fit, error, support)


def with_monte_carlo_error(source: LifeSource, fit: Fit, error: MonteCarloError | None, support: float) -> Fit:
    """The fit, with the numbers of lives and the Monte Carlo error in its attributes and history."""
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
    """The fit, marked as not converged if too many of its refits have few effective lives."""
    lost = float((support < FEWEST_EFFECTIVE_LIVES).mean())
    if lost <= _MOST_UNSUPPORTED:
        return fit
    text = (
        f"{lost:.0%} of the bootstrap's refits lie beyond the reach of the simulated lives, so the draws' spread "
        "is unreliable. Raise n, or use the method 'reweighting'."
    )
    return replace(fit, converged=False, notices=(*fit.notices, Notice("few-effective-lives", text)))


@dataclass(frozen=True)
class Expansion:
    """The objective's gradient and Hessian at `u`, in the coordinates of `loss`.

    On a fixed sample each life's weight is smooth in the parameters, so differences of the weighted sums give
    the score-function derivatives to many digits, and no law needs derivatives of its own.
    """

    source: LifeSource
    loss: ObjectiveFunction
    u: Array
    gradient: Array
    # Made positive definite.
    hessian: Array
    # The stencil: its steps, its points on the user's scale, and each replicate's totals there.
    steps: Array
    x: Array
    totals: list[Totals]

    def gradient_with(self, means: Array) -> Array:
        """The gradient at `u` if the means on the stencil were these. It is NaN if the objective fails."""
        with np.errstate(invalid="ignore"):
            own, whole = (
                derivatives(self.source.values(self.loss.criterion, each, self.x), self.steps)[0]
                for each in (means, added(self.totals).means)
            )
            return np.asarray(self.gradient + np.where(np.isfinite(own), own - whole, np.nan))

    def monte_carlo_error(self) -> Array:
        """The jackknife's sd of the optimum over samples of lives. A parameter that a bound holds has none."""
        gradients = np.array([self.gradient_with(totals.means) for totals in leaving_one_out(self.totals)])
        shifts = newton_steps(gradients, self.hessian, ~on_bound(self.loss, self.u))
        return np.nan_to_num(shifts.std(axis=0) * np.sqrt(len(shifts) - 1), nan=np.inf)


def expansion_at(source: LifeSource, pool: LifePool, loss: ObjectiveFunction, u: Array) -> Expansion | None:
    """The derivatives at `u` of `loss`, the objective on `pool`. None unless it is finite all round `u`."""
    designs: list[Array] = []

    def recorded(points: Array) -> Array:
        designs.append(points)
        return loss(points)

    found = differences(recorded, u, loss.unit, loss.region)
    if found is None:
        return None
    x = loss.coordinates.to_user(np.concatenate(designs)[-len(found.values) :])
    gradient, hessian = found.derivatives_at(u)
    hessian = made_positive(hessian, 1e-8 * loss.unit)
    return Expansion(source, loss, u, gradient, hessian, found.steps, x, pool.by_replicate(source.usable(x)[1]))


def newton_steps(gradients: Array, hessian: Array, free: Array) -> Array:
    """The Newton step for each row, in the free coordinates alone."""
    moves = np.zeros(gradients.shape)
    moves[:, free] = -np.linalg.solve(hessian[np.ix_(free, free)], gradients[:, free].T).T
    return moves


def rough_errors(loss: ObjectiveFunction, hessian: Array) -> Array:
    """Standard errors to judge Monte Carlo errors by, in the coordinates of `loss`."""
    return np.asarray(np.sqrt(loss.unit * np.diag(np.linalg.inv(hessian))))
