"""The ready problems' posteriors, by quadrature and by tempered random walks that share no code with the methods."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special, stats

import bayescal as bc
from bayescal.numerics.arrays import Array
from benchmarks.problems.known import Known

SMALL = ("three_state", "sick_sicker", "tumor_growth", "screening")


def log_likelihood_of(problem: bc.Problem) -> Callable[[Array], Array]:
    """A vectorised problem's log-likelihood of (sets, parameters), for other samplers."""
    model = problem._model

    def log_likelihood(x: Array) -> Array:
        params = model.space.columns(x)
        with np.errstate(all="ignore"):
            values = model.targets.log_likelihood(problem.simulator(params), params)
        return np.where(np.isnan(values), -np.inf, values)

    return log_likelihood


@cache
def bundled(name: str) -> Known:
    problem = getattr(bc.models, name)()
    return _by_quadrature(problem) if name in SMALL else _by_random_walks(problem)


def _by_quadrature(problem: bc.Problem) -> Known:
    """On 2^17 Sobol points, in a box that closes in on where the likelihood is. The priors are uniform."""
    log_likelihood = log_likelihood_of(problem)
    floor, ceiling = np.array(list(problem.priors.values())).T
    low, high = floor, ceiling
    for power in (15, 15, 17):
        x = stats.qmc.scale(stats.qmc.Sobol(len(low), seed=power).random_base2(power), low, high)
        values, log_share = log_likelihood(x), np.log((high - low) / (ceiling - floor)).sum()
        near = x[values > values.max() - 16]
        margin = 0.1 * np.ptp(near, axis=0)
        low, high = np.maximum(near.min(axis=0) - margin, floor), np.minimum(near.max(axis=0) + margin, ceiling)
    log_evidence = special.logsumexp(values) - np.log(len(x)) + log_share
    return Known.from_draws(problem, x, log_evidence, np.exp(values - values.max()))


def _by_random_walks(problem: bc.Problem, walkers: int = 10_000, steps: int = 15) -> Known:
    """Sequential Monte Carlo with differential-evolution moves, in the logarithms of the parameters."""
    log_likelihood, rng, laws = log_likelihood_of(problem), np.random.default_rng(0), list(problem.priors.values())

    def log_prior(logs: Array) -> Array:
        return logs.sum(axis=1) + sum(law.logpdf(np.exp(column)) for law, column in zip(laws, logs.T, strict=True))

    logs = np.log(np.column_stack([law.rvs(walkers, random_state=rng) for law in laws]))
    values, power, log_evidence = log_likelihood(np.exp(logs)), 0.0, 0.0
    while power < 1:
        rise = 1 - power
        while (weights := special.softmax(rise * values)) @ weights > 2 / walkers:
            rise /= 1.5
        log_evidence += special.logsumexp(rise * values) - np.log(walkers)
        kept, power = rng.choice(walkers, walkers, p=weights), power + rise
        logs, values = logs[kept], values[kept]
        heights = log_prior(logs) + power * values
        for _ in range(steps if power < 1 else 10 * steps):
            moved = logs + rng.uniform(0.05, 0.6, (walkers, 1)) * (rng.permutation(logs) - rng.permutation(logs))
            new_values = log_likelihood(np.exp(moved))
            new_heights = log_prior(moved) + power * new_values
            taken = np.log(rng.random(walkers)) < new_heights - heights
            logs[taken], values[taken], heights[taken] = moved[taken], new_values[taken], new_heights[taken]
    return Known.from_draws(problem, np.exp(logs), log_evidence)
