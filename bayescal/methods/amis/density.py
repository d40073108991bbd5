"""The likelihood as the samplers see it: a function of normal scores, with a budget of runs.

A parameter's normal score is Φ⁻¹(F(x)), where F is its prior's distribution function. In normal scores every prior is
a standard normal, with no bounds and no units.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from bayescal.errors import Notice
from bayescal.evaluation.evaluator import Evaluator
from bayescal.fit import Task
from bayescal.methods import noise
from bayescal.methods.fixed_seed import stops_for_fixed_seed
from bayescal.methods.noise import raise_n
from bayescal.methods.repeats import hidden_noise
from bayescal.numerics.arrays import Array, Columns
from bayescal.numerics.mixtures import standard_normal_log_density
from bayescal.priors.space import ParameterSpace
from bayescal.surrogates.likelihood import MisfitLikelihood
from bayescal.targets.binned import Binned

# Simulated observations for each real one. They leave an sd 2.5% and 10% too wide.
_WANTED, _FEWEST = 20, 5
# After this many runs it looks for a fixed seed, so that a long calibration is not spent on one sample of lives.
_SEED_CHECK = 600


@dataclass(frozen=True)
class Points:
    """Evaluated points, in normal scores."""

    scores: Array
    log_likelihood: Array
    # The simulator's run numbers; -1 for a point that was not run; and from -2 down, the user's earlier runs.
    runs: Array
    # Where the likelihood is zero, how far the point is from having any; inf where that is unknown.
    miss: Array

    def __len__(self) -> int:
        return len(self.runs)

    def __getitem__(self, rows: Any) -> "Points":
        return Points(*(getattr(self, field.name)[rows] for field in fields(self)))

    @staticmethod
    def joined(parts: "list[Points]") -> "Points":
        return Points(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Points)))

    @property
    def log_prior(self) -> Array:
        return standard_normal_log_density(self.scores)

    @property
    def log_posterior(self) -> Array:
        return self.log_prior + self.log_likelihood


class Density:
    """A log-likelihood of normal scores, with a budget. A subclass gives `remaining` and `evaluate`."""

    dimensions: int
    # Whether repeating a point gives another value, as far as is known.
    noisy = False
    # Whether repeats of the best early runs gave the very same values.
    repeated_exactly = False
    # Whether the noise belongs in the answer, as it does under noise="process".
    process_noise = False
    # Whether that noise was found to change much in size across the posterior.
    has_uneven_noise = False

    @property
    def has_random_weights(self) -> bool:
        return self.noisy and self.process_noise

    @property
    def remaining(self) -> int:
        raise NotImplementedError

    @property
    def forgone(self) -> int:
        """The runs of the budget that have been given up, and are no longer among those `remaining`."""
        return 0

    def evaluate(self, scores: Array) -> Points:
        """Only the first rows come back when the budget ends."""
        raise NotImplementedError

    def allowed(self, scores: Array) -> Array:
        """False where the prior is cut away. Asking costs nothing."""
        return np.ones(len(scores), dtype=bool)

    def values(self, scores: Array) -> Array:
        """The points on the scale on which the answer is reported."""
        return scores

    def note_repeats(self, first: Points, again: Points) -> None:
        """Learn from two evaluations of the same points whether there is noise."""

    def reduce_noise(self, points: Points) -> bool:
        """Measure the noise at these points, and raise `n` if need be. If so, True: earlier values are then stale."""
        return False

    def report(self, status: str, runs_left: float | None = None) -> None:
        """Progress, for display."""


def _enlarge_samples(evaluator: Evaluator, run: int) -> list[Notice]:
    """Raise `n` until samples like those of `run` are large enough, and warn of any that stay far too small.

    A Binned target compares an observed sample with a simulated one. Both have sampling error, so the posterior's
    variance grows by the ratio of their sizes. The noise at the best fit does not show this.
    """
    outputs, lives = evaluator.outputs(np.array([run])), int(evaluator.ledger.n[run]) or 1
    # For each life, since a simulator may drop some, or give several observations for one.
    ratios = {
        name: float(outputs[name].sum()) / target._size / lives
        for name, target in evaluator.model.targets.items()
        if isinstance(target, Binned) and target.weight.any()
    }
    if not ratios:
        return []
    name = min(ratios, key=ratios.__getitem__)
    # Where the sample's size is itself random, a near miss is not worth a change of n.
    if (ratio := ratios[name] * (evaluator.n or 1)) < 0.8 * _WANTED:
        raise_n(evaluator, _WANTED / ratio)
    if (ratio := ratios[name] * (evaluator.n or 1)) >= _FEWEST:
        return []
    text = (
        f"The simulated sample for {name!r} is only {ratio:.2g} times the size of the observed one, so the posterior "
        f"is about {math.sqrt(1 + 1 / ratio) - 1:.0%} wider than the data warrant. Simulate "
        f"{math.ceil(_WANTED / ratio):,} times as many lives in each run."
    )
    return [Notice("small-simulation", text)]


def noise_goal(parameters: int) -> float:
    """The sd of the log-likelihood's noise that samplers raise `n` to reach.

    It widens the posterior by about 4%, and costs at most a fifth of a sampler's efficiency.
    """
    return min(0.3 * parameters**0.5, 0.5)


class _Constrained(Density):
    def __init__(self, space: ParameterSpace) -> None:
        self.space, self.dimensions = space, space.size
        # This raises if the constraint allows nothing. The sampler would otherwise loop without spending a run.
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
        self._task, self._evaluator, self.targets = task, task.evaluator, task.targets
        self._noise_known, self.process_noise = False, task.evaluator.model.noise == "process"
        self.repeats: tuple[Points, Points] | None = None
        # With the user's own `max_runs`, a search that looks hopeless still goes on to the end.
        self.has_own_cap = task.max_runs is not None
        # Runs of the budget that are kept back for later.
        self.reserved = 0
        self._seed_is_fixed: bool | None = False if self.has_own_cap or task.evaluator.in_rounds else None

    @property
    def remaining(self) -> int:
        return self._evaluator.remaining - self.reserved - self.forgone

    @property
    def forgone(self) -> int:
        return self._evaluator.remaining - self.reserved if self._seed_is_fixed else 0

    @property
    def may_be_noisy(self) -> bool:
        """Equal repeats do not clear a simulator that asks for random numbers, since small counts repeat by chance."""
        return not self.repeated_exactly or self._evaluator.model.asks_for_chance

    def evaluate(self, scores: Array) -> Points:
        batch = self._evaluator.run(
            self.space.from_scores(scores[: max(self.remaining, 0)] if self.reserved or self.forgone else scores)
        )
        if (
            self._seed_is_fixed is None
            and self._evaluator.runs >= _SEED_CHECK
            and np.isfinite(batch.log_likelihood).any()
        ):
            self._seed_is_fixed = stops_for_fixed_seed(self._evaluator)
        return self._with_misses(scores[: len(batch)], batch.log_likelihood, batch.runs)

    def all_runs(self) -> Points:
        """Without the rows of a vectorised block that raised. They were run again, and say nothing themselves."""
        ledger = self._evaluator.ledger
        runs = np.flatnonzero(~np.isnan(ledger.log_likelihood))
        return self._with_misses(self.space.to_scores(ledger.x[runs]), ledger.log_likelihood[runs], runs)

    def earlier(self) -> Points:
        """The runs that the user gave. Their law is unknown, so they can only train a surrogate."""
        earlier = self._task.earlier
        if earlier is None:
            return self._with_misses(np.empty((0, self.dimensions)), np.empty(0), np.empty(0, dtype=int))
        log_likelihood = self.targets.log_likelihood(earlier.outputs, self.space.columns(earlier.x))
        return self._with_misses(self.space.to_scores(earlier.x), log_likelihood, -2 - np.arange(len(earlier.x)))

    def _with_misses(self, scores: Array, log_likelihood: Array, runs: Array) -> Points:
        points = Points(scores, log_likelihood, runs, np.where(log_likelihood > -np.inf, 0, np.inf))
        missed = np.flatnonzero((points.miss > 0) & (runs != -1))
        if len(missed) and self.targets.has_data:
            distances = self.targets.miss(self.outputs(points[missed]))
            points.miss[missed] = np.where(distances > 0, distances, np.inf)
        return points

    def outputs(self, points: Points) -> Columns:
        """NaN where there are none, as for a further output that the earlier runs lack."""
        earlier, rows = self._task.earlier, np.flatnonzero(points.runs < -1)
        outputs = self._evaluator.outputs(points.runs)
        for name, values in earlier.outputs.items() if earlier and len(rows) else ():
            if name not in outputs:
                outputs[name] = np.full((len(points), *values.shape[1:]), np.nan)
            outputs[name][rows] = values[-2 - points.runs[rows]]
        return outputs

    def worked(self, points: Points) -> Array:
        """Which points were run and gave outputs, whatever their likelihood."""
        return (points.runs != -1) & ~np.isin(points.runs, list(self._evaluator.ledger.failures))

    def lives(self, points: Points) -> Array:
        """Each run's `n`, or 1 where the problem has none."""
        own = self._evaluator.ledger.n[np.maximum(points.runs, 0)] if self._evaluator.runs else 0
        return np.maximum(np.where(points.runs >= 0, own, self._evaluator.model.n or 1), 1)

    def note_repeats(self, first: Points, again: Points) -> None:
        both = self.worked(first) & self.worked(again)
        first, again = first[both], again[both]
        pairs = zip(first.runs.tolist(), again.runs.tolist(), strict=True)
        self.noisy = self.noisy or any(noise.differ(self._evaluator, *pair) for pair in pairs)
        self.repeated_exactly, self.repeats = bool(len(first)) and not self.noisy, (first, again)

    def log_likelihood_variance(self, likelihood: MisfitLikelihood) -> float:
        """Roughly what the repeated runs' noise would give near the fit, where the misfits are about 1."""
        assert self.repeats is not None
        first, again = (likelihood.misfits(self.outputs(points)) for points in self.repeats)
        return float((((first - again) * likelihood.counts) ** 2).sum(axis=1).mean() / 2)

    def record_noise(self, first: Points, again: Points) -> None:
        """Take these pairs of runs near the fit as the measure of the noise that the result reports."""
        both, self._noise_known = Points.joined([first, again]), True
        if self.noisy and len(first):
            hidden = hidden_noise(self._evaluator, both.runs, len(first))
            self.noise = noise.Noise(both.log_likelihood, both.runs, self._evaluator.n, len(first), hidden)

    def reduce_noise(self, points: Points) -> bool:
        if self._noise_known or self.remaining <= 0:
            return False
        self._noise_known = True
        self.noisy = self.noisy or (self.may_be_noisy and noise.is_stochastic(self._evaluator, int(points.runs[0])))
        if not self.noisy:
            return False
        if self.process_noise:
            self.noise = noise.measure(self._evaluator, self.space.from_scores(points.scores))
            return False
        lives = self._evaluator.n
        self._evaluator.notices += _enlarge_samples(self._evaluator, int(points.runs[0]))
        self.noise = noise.reduce_noise(
            self._evaluator, self.space.from_scores(points.scores), noise_goal(self.dimensions), repeats=32
        )
        return self._evaluator.n != lives

    def report(self, status: str, runs_left: float | None = None) -> None:
        self._evaluator.progress.report(status, runs_left and min(runs_left, self.remaining))


class SurrogateDensity(_Constrained):
    """A surrogate of the likelihood: a function of (sets, parameters) on the user's scale."""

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
