"""A task's posterior in normal scores, where every prior is a standard normal with no bounds and no scale."""

from collections.abc import Callable

import numpy as np

from bayescal.arrays import Array
from bayescal.fit import Task
from bayescal.methods import noise
from bayescal.methods.posterior.sample_sizes import enlarge_samples
from bayescal.numerics.importance.density import Density, Points
from bayescal.space import ParameterSpace


def noise_goal(parameters: int) -> float:
    """The sd of the log-likelihood's noise that samplers raise `n` to reach.

    It widens the posterior by about 4%, and costs at most a fifth of a sampler's efficiency.
    """
    return min(0.3 * parameters**0.5, 0.5)


class _Constrained(Density):
    def __init__(self, space: ParameterSpace) -> None:
        self.space, self.dimensions = space, space.size
        # Asking refuses a constraint that leaves nothing, under which a search would never spend a run and end.
        _ = space.allowed_share

    def values(self, scores: Array) -> Array:
        return self.space.from_scores(scores)

    def allowed(self, scores: Array) -> Array:
        return self.space.allowed(self.space.from_scores(scores)) if self.space.constrained else super().allowed(scores)


class SimulatorDensity(_Constrained):
    """The likelihood by simulator runs."""

    def __init__(self, task: Task) -> None:
        super().__init__(task.space)
        self.noise: noise.Noise | None = None
        self._task, self._evaluator = task, task.evaluator
        self._noise_known = False
        # Runs of the budget that are kept back for later.
        self.reserved = 0

    @property
    def remaining(self) -> int:
        return self._evaluator.remaining - self.reserved

    def evaluate(self, scores: Array) -> Points:
        batch = self._evaluator.run(
            self.space.from_scores(scores[: max(self.remaining, 0)] if self.reserved else scores)
        )
        miss = np.where(batch.log_likelihood > -np.inf, 0, np.inf)
        missed = np.flatnonzero((miss > 0) & (batch.runs >= 0))
        if len(missed) and self._task.targets.has_data:
            distances = self._task.targets.miss(self._evaluator.outputs(batch.runs[missed]))
            miss[missed] = np.where(distances > 0, distances, np.inf)
        return Points(scores[: len(batch)], batch.log_likelihood, batch.runs, miss)

    def steady(self, points: Points) -> bool:
        if self._noise_known or self.remaining <= 0:
            return False
        self._noise_known, model = True, self._evaluator.model
        cleared = self.repeated_exactly and not model.takes_rng and model.n is None
        self.noisy = not cleared and noise.is_stochastic(self._evaluator, int(points.runs[0]))
        if not self.noisy:
            return False
        lives = self._evaluator.n
        self._evaluator.notices += enlarge_samples(self._evaluator, int(points.runs[0]))
        self.noise = noise.quieten(
            self._evaluator, self.space.from_scores(points.scores), noise_goal(self.dimensions), repeats=32
        )
        return self._evaluator.n != lives

    def report(self, status: str, runs_left: float | None = None) -> None:
        self._evaluator.progress.report(status, runs_left and min(runs_left, self.remaining))


class SurrogateDensity(_Constrained):
    """A cheap stand-in for the likelihood: a function of (sets, parameters) on the user's scale."""

    def __init__(self, space: ParameterSpace, log_likelihood: Callable[[Array], Array], budget: int) -> None:
        super().__init__(space)
        self._log_likelihood, self._remaining = log_likelihood, budget

    @property
    def remaining(self) -> int:
        return self._remaining

    def evaluate(self, scores: Array) -> Points:
        scores = scores[: self._remaining]
        self._remaining -= len(scores)
        x, values = self.space.from_scores(scores), np.full(len(scores), -np.inf)
        allowed = self.space.allowed(x)
        if allowed.any():
            values[allowed] = np.nan_to_num(self._log_likelihood(x[allowed]), nan=-np.inf, neginf=-np.inf)
        return Points(scores, values, np.full(len(scores), -1), np.where(values > -np.inf, 0, np.inf))
