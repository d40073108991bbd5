"""A posterior from a few samples of lives."""

from dataclasses import dataclass, replace

import numpy as np

from bayescal.arrays import Array
from bayescal.errors import InputError, Notice
from bayescal.fit import Fit, Task
from bayescal.methods.base import Method
from bayescal.methods.reweighted.closing import FEWEST_EFFECTIVE_LIVES, imprecise_notice, with_monte_carlo_error
from bayescal.methods.reweighted.coverage import Precision, precision_at, references_for
from bayescal.methods.reweighted.rounds import Round, sampled
from bayescal.methods.reweighted.source import LifeSource
from bayescal.microsimulation.engine import Pool
from bayescal.microsimulation.sobol import in_a_chain

_PRIOR_PROBES, _REFERENCES = 32, 16
_MOST_PRIOR_SAMPLES = 3
_SCOUTING_COARSENESS = 5.0
# The share of the posterior that may lie where too few lives are effective.
_MOST_UNCOVERED = 0.005
# How far other lives may move a mean, in posterior sds: the aim, and the most for a converged result.
_PRECISE, _TOLERABLE = 0.03, 0.1
_ENOUGH_TO_COVER, _MOST_POOLED_LIVES = 50 * FEWEST_EFFECTIVE_LIVES, 5_000_000


@dataclass(frozen=True, kw_only=True)
class Reweighting(Method):
    """The posterior of a Microsimulation from a few samples of lives, reweighted for every parameter set.

    The first sample's lives follow references from across the prior, and later ones from across the posterior.
    The default sampler runs on their likelihood-ratio estimates, until the lives cover its draws and other lives
    would barely move them.
    """

    name = "reweighting"
    kind = "posterior"
    handles_noise = True
    needs_microsimulation = True

    def _run_cap(self, parameters: int, ess: int) -> int:
        return 20

    def _fit(self, task: Task) -> Fit:
        source = LifeSource(task, self.name)
        pool, probes = _across_the_prior(source)
        final, rounds = not task.evaluator.remaining, []
        while True:
            task.evaluator.progress.report(f"sampling on {pool.size:,} lives")
            rounds.append(last := sampled(source, pool, probes, final, 1.0 if final else _SCOUTING_COARSENESS))
            if final and not _lacks(last.uncovered, last.precision, 1.4 * _PRECISE):
                break
            more = _reinforced(source, pool, last)
            if more is pool and final:
                break
            final = last.uncovered < 0.5 or more is pool or not _has_room(source, more)
            pool, probes = more, last.probes
        history = {
            "uncovered": (("round",), np.array([each.uncovered for each in rounds])),
            "effective_lives": (("round",), np.array([each.support for each in rounds])),
        }
        faults = _faults(source, last)
        fit = replace(last.fit, converged=not faults, notices=(*faults, *last.fit.notices), history=history)
        return with_monte_carlo_error(source, fit, last.precision.error, last.support)


def _across_the_prior(source: LifeSource) -> tuple[Pool, Array]:
    """The first lives, and sets from the prior. It takes a few samples if one leaves much of the prior unseen."""
    space, rng, pool = source.space, source.task.rng, None
    probes, laws = source.usable(space.sample_prior(_PRIOR_PROBES, rng))
    for _ in range(_MOST_PRIOR_SAMPLES):
        if (fresh := source.sample_across_prior()) is not None:
            pool = fresh if pool is None else pool.joined(fresh)
            if not laws or (pool.support(pool.totals(laws)) < FEWEST_EFFECTIVE_LIVES).mean() <= 0.1:
                break
        if pool is not None and source.evaluator.remaining <= 2:
            break
    if pool is None:
        source.evaluator.first_runs.require_a_success()
        raise InputError("No sample of lives could be simulated. Give a larger max_runs.")
    return pool, probes


def _reinforced(source: LifeSource, pool: Pool, last: Round) -> Pool:
    """More lives where the posterior lies: one sample, and larger ones while its error calls for them."""
    points, rng = last.found.points, source.task.rng
    if last.uncovered > _MOST_UNCOVERED:
        source.raise_n(_ENOUGH_TO_COVER / source.n)
    while _has_room(source, pool):
        chosen = references_for(
            points.scores, last.found.log_weights, points.log_likelihood, last.precision.noise, _REFERENCES, rng
        )
        if (fresh := source.sample(source.space.from_scores(in_a_chain(points.scores[chosen])))) is None:
            break
        pool = pool.joined(fresh)
        if last.uncovered >= 0.5:
            break
        precision = precision_at(source, pool, last.probes)
        if not _lacks(0, precision, _PRECISE):
            break
        last = last._replace(precision=precision)
        # On Sobol points the error falls somewhat faster than one over the root of the lives.
        wanted = pool.size * (min(_shift(precision) / _PRECISE, 4) ** 1.5 - 1)
        source.raise_n(max(round(min(wanted, _MOST_POOLED_LIVES - pool.size) / source.n), 1))
    return pool


def _has_room(source: LifeSource, pool: Pool) -> bool:
    return source.evaluator.remaining > 0 and pool.size < max(_MOST_POOLED_LIVES, 2 * source.n)


def _lacks(uncovered: float, precision: Precision, goal: float) -> bool:
    return uncovered > _MOST_UNCOVERED or _shift(precision) > goal


def _shift(precision: Precision) -> float:
    """Errors that move no mean may still bend the posterior, or favour one of its modes."""
    return max(precision.error.share, precision.unevenness / 2 / np.sqrt(len(precision.error.sds)))


def _faults(source: LifeSource, last: Round) -> list[Notice]:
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
