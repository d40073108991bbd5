"""A problem with its true posterior, and a result's errors against it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import bayescal as bc
from bayescal.numerics.arrays import Array

EXACT_DRAWS = 400_000
_TAILS = [0.025, 0.975]
# With 1,000 effective draws, a 2.5% point lies within four standard errors of the truth: between these quantiles.
_TAIL_LIMITS = [[0.005, 0.945], [0.055, 0.995]]


class Errors(NamedTuple):
    """The worst over the parameters: of the mean in sds, of the sd as a share, of the 95% limits in sds."""

    mean: float
    sd: float
    tails: float

    def within(self, mean: float, sd: float, tails: float = np.inf) -> bool:
        return self.mean <= mean and self.sd <= sd and self.tails <= tails

    @property
    def right(self) -> bool:
        return self.within(0.1, 0.1, 0.3)

    def __str__(self) -> str:
        return " / ".join(f"{error:.2f}" for error in self)


@dataclass(frozen=True)
class Known:
    problem: bc.Problem
    mean: Array
    sd: Array
    tails: Array
    log_evidence: float = np.nan
    # (lowest or highest, 2.5% or 97.5%, parameter)
    tail_limits: Array | None = None

    @classmethod
    def from_draws(
        cls, problem: bc.Problem, draws: Array, log_evidence: float = np.nan, weights: Array | None = None
    ) -> "Known":
        mean = np.average(draws, axis=0, weights=weights)
        sd = np.sqrt(np.average((draws - mean) ** 2, axis=0, weights=weights))
        tails = np.quantile(draws, _TAILS, axis=0, weights=weights, method="inverted_cdf")
        limits = np.quantile(draws, np.ravel(_TAIL_LIMITS), axis=0, weights=weights, method="inverted_cdf")
        return cls(problem, mean, sd, tails, log_evidence, limits.reshape(2, 2, -1))

    def is_missed_by(self, result: Any) -> bool:
        """Whether a mean is 0.3 sd off, an sd 30%, or a 95% interval leaves out under 0.5% or over 5.5% on a side."""
        draws = draws_of(result)
        if self.tail_limits is None:
            return not self.errors_of(draws).within(0.3, 0.3, 0.7)
        (low, high), tails = self.tail_limits, np.quantile(draws, _TAILS, axis=0)
        return not (self.errors_of(draws).within(0.3, 0.3) and ((tails >= low) & (tails <= high)).all())

    def errors(self, result: Any) -> Errors:
        return self.errors_of(draws_of(result))

    def errors_of(self, draws: Array) -> Errors:
        return Errors(
            float(np.max(np.abs(draws.mean(axis=0) - self.mean) / self.sd)),
            float(np.max(np.abs(draws.std(axis=0) / self.sd - 1))),
            float(np.max(np.abs(np.quantile(draws, _TAILS, axis=0) - self.tails) / self.sd)),
        )


def draws_of(result: Any) -> Array:
    posterior = result["posterior"]
    return np.column_stack([np.ravel(posterior[name]) for name in posterior.data_vars])


def as_matrix(params: dict[str, Array]) -> Array:
    return np.column_stack(list(params.values()))


def in_box(log_density: Callable[[Array], Array], draws: Array, low: Any, high: Any) -> Known:
    """The problem whose likelihood is a density with these exact `draws`, under uniform priors on a box."""
    low, high = (np.broadcast_to(end, draws.shape[1]).astype(float) for end in (low, high))
    priors = {f"x{at}": ends for at, ends in enumerate(zip(low.tolist(), high.tolist(), strict=True))}
    problem = bc.Problem.from_log_likelihood(lambda params: log_density(as_matrix(params)), priors, vectorized=True)
    inside = ((draws > low) & (draws < high)).all(axis=1)
    return Known.from_draws(problem, draws[inside], float(np.log(inside.mean()) - np.log(high - low).sum()))


def by_metropolis(problem: bc.Problem, start: Array, steps: int = 3000, chains: int = 1000) -> Known:
    """The posterior by plain Metropolis chains on the simulator itself, with differential-evolution moves.

    `start` is a point of high density. Each half of the chains steps along differences of the other half.
    """
    model, rng, half = problem._model, np.random.default_rng(0), chains // 2

    def log_posterior(scores: Array) -> Array:
        params = model.space.columns(model.space.from_scores(scores))
        with np.errstate(all="ignore"):
            values = model.targets.log_likelihood(problem.simulator(params), params)
        return np.nan_to_num(values, nan=-np.inf, neginf=-np.inf) - (scores**2).sum(axis=1) / 2

    scores = model.space.to_scores(start[None]) + 1e-3 * rng.standard_normal((2, half, len(start)))
    values, scale, kept = np.array([log_posterior(each) for each in scores]), 1.0, []
    for step in range(steps):
        for own in (0, 1):
            first, second = scores[1 - own, rng.integers(half, size=(2, half))]
            tried = scores[own] + scale * rng.exponential(size=(half, 1)) * (first - second)
            taken = (new := log_posterior(tried)) > values[own] - rng.exponential(size=half)
            scores[own, taken], values[own, taken] = tried[taken], new[taken]
            scale *= np.exp(taken.mean() - 0.3) if step < steps // 2 else 1
        if step >= steps // 2 and step % 25 == 0:
            kept.append(scores.reshape(chains, -1).copy())
    return Known.from_draws(problem, model.space.from_scores(np.concatenate(kept)))


def by_importance(problem: bc.Problem, log_likelihood: Callable[[dict], Array], draws: int = 40_000) -> Known:
    """A posterior with one mode, from a log-likelihood that is known by other means, or from an unbiased estimate.

    A Student t in the priors' normal scores is fitted to small samples with tempered weights, and then drawn from.
    """
    space, rng = problem._model.space, np.random.default_rng(0)
    centre, shape = np.zeros(space.size), np.eye(space.size)
    for size in [500] * 8 + [draws]:
        proposal = stats.multivariate_t(centre, shape, df=6)
        scores = proposal.rvs(size, random_state=rng).reshape(size, -1)
        x = space.from_scores(scores)
        logs = np.concatenate([log_likelihood(space.columns(part)) for part in np.array_split(x, size // 500)])
        logs += -(scores**2).sum(axis=1) / 2 - proposal.logpdf(scores)
        tempered = (special.softmax(0.8**step * logs) for step in range(200))
        weights = next(each for each in tempered if size * (each @ each) < 10)
        centre, shape = weights @ scores, np.cov(scores.T, aweights=weights)
    if not np.array_equal(weights, special.softmax(logs)):
        raise RuntimeError("The proposal does not cover the posterior.")
    return Known.from_draws(problem, x, weights=weights)
