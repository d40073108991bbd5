"""A problem with its true posterior, and a result's errors against it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import bayescal as bc
from bayescal.numerics.arrays import Array

EXACT_DRAWS = 400_000
_TAILS = [0.025, 0.975]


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

    @classmethod
    def from_draws(
        cls, problem: bc.Problem, draws: Array, log_evidence: float = np.nan, weights: Array | None = None
    ) -> "Known":
        mean = np.average(draws, axis=0, weights=weights)
        sd = np.sqrt(np.average((draws - mean) ** 2, axis=0, weights=weights))
        tails = np.quantile(draws, _TAILS, axis=0, weights=weights, method="inverted_cdf")
        return cls(problem, mean, sd, tails, log_evidence)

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
