"""The method 'reweighting': a posterior from a few samples of lives.

Each round samples the posterior on the lives so far, measures their Monte Carlo error, and adds lives at references
in that posterior. Early rounds are cheap pilots. A draw is covered if it has enough effective lives.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayescal.errors import InputError, Notice
from bayescal.fit import Fit, Task
from bayescal.methods.amis.density import SimulatorDensity
from bayescal.methods.amis.outcome import weighted_fit
from bayescal.methods.amis.sampler import Sample, sample
from bayescal.methods.base import Method
from bayescal.methods.reweighting.engine import LifePool, added, leaving_one_out, merged
from bayescal.methods.reweighting.estimation import (
    FEWEST_EFFECTIVE_LIVES,
    MonteCarloError,
    imprecise_notice,
    with_monte_carlo_error,
)
from bayescal.methods.reweighting.recording import nearest_neighbour_order
from bayescal.methods.reweighting.source import LifeSource, reweighted_model
from bayescal.numerics.arrays import Array
from bayescal.numerics.weights import normalised, resample
from bayescal.targets.objectives import Objective

# A pilot round only has to place the next references, so it needs few effective draws.
_PILOT_ESS = 300
# The sd of the error in the log-likelihood that merging lives may add.
_MERGING_ERROR = 0.03

# Prior draws at which the first lives are checked; and the references of a later sample, whose region is smaller.
_PRIOR_PROBES, _REFERENCES = 32, 16
# Samples across the prior. The remaining runs are better spent on the posterior.
_MOST_PRIOR_SAMPLES = 3
# They stop once the lives cover all but this share of the prior.
_UNSEEN_SHARE = 0.1
# The default cap on samples of lives. It only stops a run whose lives never cover the posterior.
_MOST_SAMPLES = 20
# The most evaluations on the reweighted lives, which only stop a sampler that is lost: a base, and some for each
# parameter. A final round also gets some for each effective draw that is wanted.
_PILOT_BUDGET, _FINAL_BUDGET, _BUDGET_PER_DRAW = (2000, 800), (40_000, 2000), 20
# A pilot round merges lives on cells this many times wider, for speed.
_PILOT_COARSENESS = 5.0
# The share of the posterior that may lie where too few lives are effective.
_MOST_UNCOVERED = 0.005
# From this share up, the posterior found is too unreliable to spend a final round or a larger sample on.
_MOSTLY_UNCOVERED = 0.5
# How far other lives may move a mean, in posterior sds: the aim, and the most for a converged result.
_PRECISE, _TOLERABLE = 0.03, 0.1
# The error is itself an estimate, so a final round may exceed the aim by this factor without being repeated.
_LEEWAY = 1.4
# The least n while draws are uncovered, which allows for 2% being effective; and a limit on a pool's memory.
_ENOUGH_TO_COVER, _MOST_POOLED_LIVES = 50 * FEWEST_EFFECTIVE_LIVES, 5_000_000


@dataclass(frozen=True)
class Precision:
    """The Monte Carlo error of the log-likelihood at some posterior draws, by a jackknife over replicates."""

    log_likelihood: Array
    # How far other lives would move the posterior's means.
    error: MonteCarloError
    # The sd of the log-likelihood's own error, and of that error's differences among the draws.
    noise: float
    unevenness: float


class SampledRound(NamedTuple):
    """The sampler's answer on the lives so far."""

    found: Sample
    fit: Fit
    # Some of its draws, at which the lives are judged.
    probes: Array
    precision: Precision
    # The share of the posterior with too few effective lives, and the posterior mean of their number.
    uncovered: float
    support: float


@dataclass(frozen=True, kw_only=True)
class Reweighting(Method):
    """The posterior of a Microsimulation from a few samples of lives, reweighted for every parameter set.

    The first lives are simulated at parameter sets from across the prior, and later ones at sets from across the
    posterior. Weighting them by likelihood ratios estimates the outputs at any other set, and the default sampler
    runs on those estimates. Lives are added until enough are effective at nearly every draw, and the Monte Carlo
    error of each posterior mean is about 0.03 posterior sds. It has no options.

    Example:
        >>> model = bc.Microsimulation(
        ...     lambda p: {"death": bc.laws.Bernoulli(p["risk"])}, lambda draw: {"dead": draw("death")}
        ... )
        >>> problem = bc.Problem(model, {"risk": (0.1, 0.6)}, {"dead": bc.targets.Binomial(60, n=200)}, n=4096)
        >>> result = bc.calibrate(problem, bc.methods.Reweighting(), ess=200, seed=1)
        >>> round(float(result["posterior"]["risk"].mean()), 1)
        0.3
    """

    name = "reweighting"
    kind = "posterior"
    handles_noise = True
    needs_microsimulation = True

    def _takes_whole_numbers(self) -> bool:
        return False

    def _run_cap(self, parameters: int, ess: int) -> int:
        return _MOST_SAMPLES

    def _fit(self, task: Task) -> Fit:
        source = LifeSource(task, self.name)
        pool, probes = _across_the_prior(source)
        final, rounds = not task.evaluator.remaining, []
        while True:
            task.evaluator.progress.report(f"sampling on {pool.size:,} lives")
            rounds.append(last := _sampled(source, pool, probes, final, 1.0 if final else _PILOT_COARSENESS))
            if final and not _needs_more_lives(last.uncovered, last.precision, _LEEWAY * _PRECISE):
                break
            more = _with_more_lives(source, pool, last)
            if more is pool and final:
                break
            final = last.uncovered < _MOSTLY_UNCOVERED or more is pool or not _has_room(source, more)
            pool, probes = more, last.probes
        history = {
            "uncovered": (("round",), np.array([each.uncovered for each in rounds])),
            "effective_lives": (("round",), np.array([each.support for each in rounds])),
        }
        faults = _faults(source, last)
        fit = replace(last.fit, converged=not faults, notices=(*faults, *last.fit.notices), history=history)
        return with_monte_carlo_error(source, fit, last.precision.error, last.support)


def _across_the_prior(source: LifeSource) -> tuple[LifePool, Array]:
    """The first lives, and sets from the prior. It takes a few samples if one leaves much of the prior unseen."""
    space, rng, pool = source.space, source.task.rng, None
    probes, laws = source.usable(space.sample_prior(_PRIOR_PROBES, rng))
    for _ in range(_MOST_PRIOR_SAMPLES):
        if (fresh := source.sample_across_prior()) is not None:
            pool = fresh if pool is None else pool.joined(fresh)
            if not laws or (pool.support(pool.totals(laws)) < FEWEST_EFFECTIVE_LIVES).mean() <= _UNSEEN_SHARE:
                break
        if pool is not None and source.evaluator.remaining <= 2:
            break
    if pool is None:
        source.evaluator.first_runs.require_a_success()
        raise InputError("No sample of lives could be simulated. Give a larger max_runs.")
    return pool, probes


def _sampled(source: LifeSource, pool: LifePool, probes: Array, final: bool, coarseness: float = 1.0) -> SampledRound:
    """Sample the posterior on a merged pool: roughly for a pilot round, and in full for a `final` one.

    If merging changed the log-likelihood too much, a final round is repeated with finer cells, and then unmerged.
    """
    task, size = source.task, source.space.size
    sets = source.usable(probes)[1]
    lives = merged(pool, sets[0], sets[1:], size, coarseness) if coarseness and len(sets) > 1 else pool
    base, per_parameter = _FINAL_BUDGET if final else _PILOT_BUDGET
    budget = base + per_parameter * size + final * _BUDGET_PER_DRAW * task.ess
    with reweighted_model(source, lives, budget) as reweighted:
        density = SimulatorDensity(reweighted.task)
        found = sample(density, task.ess if final else _PILOT_ESS, task.rng)
        fit = weighted_fit(reweighted.task, density, found.points, found.log_weights, [])
        fit, support = reweighted.detached(fit), reweighted.support(found.points.runs)
    picks = _central_first(found, resample(found.log_weights, 20 + 4 * size, task.rng))
    x, weights = source.space.from_scores(found.points.scores[picks]), normalised(found.log_weights)
    precision = _precision_at(source, pool, x)
    with np.errstate(invalid="ignore"):
        gaps = precision.log_likelihood - found.points.log_likelihood[picks]
    if final and lives is not pool and np.isfinite(gaps).any() and gaps[np.isfinite(gaps)].std() > _MERGING_ERROR:
        return _sampled(source, pool, x, final, coarseness / 2 if coarseness == 1 else 0)
    return SampledRound(
        found, fit, x, precision, float(weights @ (support < FEWEST_EFFECTIVE_LIVES)), float(weights @ support)
    )


def _central_first(found: Sample, picks: Array) -> Array:
    """The picks by falling density. Merging is exact at the first."""
    return picks[np.argsort(-found.points.log_posterior[picks])]


def _precision_at(source: LifeSource, pool: LifePool, x: Array) -> Precision:
    objective = Objective("likelihood", source.task.targets, source.space)
    totals = pool.by_replicate(source.usable(x)[1])
    whole = -source.values(objective, added(totals).means, x)
    partial = -np.array([source.values(objective, others.means, x) for others in leaving_one_out(totals)])
    # Where a few lives decide whether a draw has any likelihood, as at an Interval's edge, it counts as a fall of 1.
    with np.errstate(invalid="ignore"):
        changes = np.where(np.isfinite(partial - whole), partial - whole, -1.0 * np.isfinite(whole))
    changes = (changes - changes.mean(axis=0)) * np.sqrt(len(changes) - 1)
    sds = x.std(axis=0)
    z = (x - x.mean(axis=0)) / np.where(sds > 0, sds, 1)
    # Tilting a density by a small log factor moves each mean by its covariance with that log.
    shares = np.sqrt(((changes @ z / len(x)) ** 2).mean(axis=0))
    error = MonteCarloError(shares * sds, float(shares.max()))
    return Precision(whole, error, float(np.sqrt((changes**2).mean())), float(np.sqrt(changes.var(axis=1).mean())))


def _with_more_lives(source: LifeSource, pool: LifePool, last: SampledRound) -> LifePool:
    """More lives where the posterior lies: one sample, and larger ones while its error calls for them."""
    points, rng = last.found.points, source.task.rng
    if last.uncovered > _MOST_UNCOVERED:
        source.raise_n(_ENOUGH_TO_COVER / source.n)
    while _has_room(source, pool):
        chosen = _references_for(
            points.scores, last.found.log_weights, points.log_likelihood, last.precision.noise, _REFERENCES, rng
        )
        if (fresh := source.sample(source.space.from_scores(nearest_neighbour_order(points.scores[chosen])))) is None:
            break
        pool = pool.joined(fresh)
        if last.uncovered >= _MOSTLY_UNCOVERED:
            break
        precision = _precision_at(source, pool, last.probes)
        if not _needs_more_lives(0, precision, _PRECISE):
            break
        last = last._replace(precision=precision)
        # On Sobol points the error falls somewhat faster than one over the root of the lives.
        wanted = pool.size * (min(_shift(precision) / _PRECISE, 4) ** 1.5 - 1)
        source.raise_n(max(round(min(wanted, _MOST_POOLED_LIVES - pool.size) / source.n), 1))
    return pool


def _references_for(
    scores: Array, log_weights: Array, log_likelihood: Array, noise: float, count: int, rng: np.random.Generator
) -> Array:
    """Choose references among a sampler's points: half are posterior draws, and half a maximin design.

    The design covers all points of plausible density. It reaches the tails, and any mode that only the `noise` of
    the log-likelihood has made look low.
    """
    chosen = resample(log_weights, count // 2, rng).tolist()
    log_posterior = log_likelihood - (scores**2).sum(axis=1) / 2
    floor = log_posterior[chosen].max() - scores.shape[1] / 2 - np.sqrt(2 * scores.shape[1]) - 2 - 4 * noise
    candidates = np.flatnonzero(log_posterior >= floor)
    weights = normalised(log_weights)
    spread = np.sqrt(weights @ (scores - weights @ scores) ** 2)
    points = scores / np.where(spread > 0, spread, 1)
    distances = ((points[candidates, None] - points[chosen]) ** 2).sum(axis=2).min(axis=1)
    while len(chosen) < count:
        chosen.append(candidates[distances.argmax()])
        distances = np.minimum(distances, ((points[candidates] - points[chosen[-1]]) ** 2).sum(axis=1))
    return np.array(chosen)


def _has_room(source: LifeSource, pool: LifePool) -> bool:
    return source.evaluator.remaining > 0 and pool.size < max(_MOST_POOLED_LIVES, 2 * source.n)


def _needs_more_lives(uncovered: float, precision: Precision, goal: float) -> bool:
    return uncovered > _MOST_UNCOVERED or _shift(precision) > goal


def _shift(precision: Precision) -> float:
    """The Monte Carlo error in posterior sds. It allows for errors that change the shape without moving a mean."""
    return max(precision.error.share, precision.unevenness / 2 / np.sqrt(len(precision.error.sds)))


def _faults(source: LifeSource, last: SampledRound) -> list[Notice]:
    """The reasons why the result has not converged. There are none if it has."""
    faults = []
    if last.uncovered > _MOST_UNCOVERED:
        text = (
            f"{last.uncovered:.1%} of the posterior lies where fewer than {FEWEST_EFFECTIVE_LIVES} of the simulated "
            f"lives are effective, after {source.evaluator.runs} samples of them. Give a larger max_runs or n, or "
            "narrow the priors. If each life makes very many draws, use 'emulator' or 'amis'."
        )
        faults.append(Notice("few-effective-lives", text))
    elif _shift(last.precision) > _TOLERABLE:
        faults.append(imprecise_notice(source, _shift(last.precision), "posterior sds"))
    if not last.found.converged:
        text = (
            f"The sampler reached {last.found.ess:,.0f} effective draws on the reweighted lives, and stopped before "
            "it had passed its checks. Reparameterise the model, or narrow its priors."
        )
        faults.append(Notice("not-converged", text))
    return faults
