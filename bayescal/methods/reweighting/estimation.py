"""What the two point methods share: their references, derivatives and Monte Carlo error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayescal.errors import InputError, Notice
from bayescal.fit import Fit, History
from bayescal.methods.optimizers.objective import ObjectiveFunction
from bayescal.methods.reweighting.engine import REPLICATES, LifePool, Totals, added, leaving_one_out
from bayescal.methods.reweighting.source import LifeSource, ReweightedModel, stand_in
from bayescal.methods.uncertainty.covariance import on_bound
from bayescal.methods.uncertainty.finish import finish
from bayescal.numerics.arrays import Array
from bayescal.numerics.differences import derivatives, differences
from bayescal.numerics.region import made_positive

# Shares of a sample's lives that stay effective. The weights hold above the first, and mean nothing below the second.
HOLDS, COLLAPSED = 0.25, 0.03
_SEARCHED_SETS = 256
_MOST_STARTS = 5

# The Monte Carlo error, in standard errors, that makes an estimate not converged.
_TOO_NOISY = 0.5
FEWEST_EFFECTIVE_LIVES = 100


def smooth_surface(reweighted: ReweightedModel, objective: str) -> ObjectiveFunction:
    surface = ObjectiveFunction(reweighted.task.evaluator, objective)
    surface.noisy = False
    return surface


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


def _best(source: LifeSource, pool: LifePool, objective: str, x: Array) -> Array | None:
    with stand_in(source, pool) as reweighted:
        surface = smooth_surface(reweighted, objective)
        points = surface.run(surface.coordinates.from_user(x))
        values = np.where(reweighted.support(points.runs) >= COLLAPSED * pool.size / 4, points.values, np.inf)
    return points.x[values.argmin()] if np.isfinite(values).any() else None


class MonteCarloError(NamedTuple):
    """For each parameter, on the user's scale, and the largest as a share of its statistical error."""

    sds: Array
    share: float


def closed(
    source: LifeSource,
    pool: LifePool,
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


@dataclass(frozen=True)
class Expansion:
    """The objective about a point, in the surface's coordinates.

    On a fixed sample each life's weight is smooth in the parameters, so differences of the weighted sums give
    the score-function derivatives to many digits, and no law needs derivatives of its own.
    """

    source: LifeSource
    surface: ObjectiveFunction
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
                derivatives(self.source.values(self.surface.objective, each, self.x), self.steps)[0]
                for each in (means, added(self.totals).means)
            )
            return np.asarray(self.gradient + np.where(np.isfinite(own), own - whole, np.nan))

    def monte_carlo_error(self) -> Array:
        """The jackknife's sd of the optimum over samples of lives. A parameter that a bound holds has none."""
        gradients = np.array([self.gradient_with(totals.means) for totals in leaving_one_out(self.totals)])
        shifts = moves_for(gradients, self.hessian, ~on_bound(self.surface, self.u))
        return np.nan_to_num(shifts.std(axis=0) * np.sqrt(len(shifts) - 1), nan=np.inf)


def expansion_at(source: LifeSource, pool: LifePool, surface: ObjectiveFunction, u: Array) -> Expansion | None:
    """`surface` is that of `pool`. None where the objective is not finite all round."""
    designs: list[Array] = []

    def recorded(points: Array) -> Array:
        designs.append(points)
        return surface(points)

    found = differences(recorded, u, surface.objective.unit, surface.region)
    if found is None:
        return None
    x = surface.coordinates.to_user(np.concatenate(designs)[-len(found.values) :])
    gradient, hessian = found.derivatives_at(u)
    hessian = made_positive(hessian, 1e-8 * surface.objective.unit)
    return Expansion(source, surface, u, gradient, hessian, found.steps, x, pool.by_replicate(source.usable(x)[1]))


def moves_for(gradients: Array, hessian: Array, free: Array) -> Array:
    """The Newton step for each row, in the free coordinates alone."""
    moves = np.zeros(gradients.shape)
    moves[:, free] = -np.linalg.solve(hessian[np.ix_(free, free)], gradients[:, free].T).T
    return moves


def rough_errors(surface: ObjectiveFunction, hessian: Array) -> Array:
    """Standard errors to judge Monte Carlo errors by, in the surface's coordinates."""
    return np.asarray(np.sqrt(surface.objective.unit * np.diag(np.linalg.inv(hessian))))
