"""Waves of runs, each of which tests the emulator and then trains it (after Andrianakis et al. 2015)."""

from dataclasses import dataclass, field

import numpy as np

from bayescal.arrays import Array
from bayescal.evaluation.evaluator import Evaluator
from bayescal.methods.noise import is_stochastic
from bayescal.methods.posterior.emulation import validation
from bayescal.methods.posterior.emulation.design import space_filling, where_unsure
from bayescal.methods.posterior.emulation.record import TOLERANCE, Verdict, Wave
from bayescal.methods.posterior.emulation.stand_in import StandIn, draws_of
from bayescal.methods.posterior.emulation.threads import one_thread
from bayescal.methods.posterior.emulation.training import usable_runs

_DRAWS, _DRAWS_ESS = 400, 300
# Until the emulator's own error is below this, a test would fail, and all of a wave's runs go exploring.
_WORTH_TESTING = 5 * TOLERANCE
# Under noise, a larger wave repeats its sets more often rather than add to them.
_MOST_NOISY_SETS = 100


@dataclass
class Waves:
    """`run` leaves the last emulator in `stand_in`, unless too few runs worked, and its trials in `record`."""

    evaluator: Evaluator
    rng: np.random.Generator
    stand_in: StandIn | None = None
    record: list[Wave] = field(default_factory=list)
    # None until it has been looked into.
    noisy: bool | None = None
    # From the emulated posterior.
    draws: Array = field(default_factory=lambda: np.empty(0))

    def run(self, budget: int, goal: float) -> None:
        """Go on until `budget` runs are made, or a trusted emulator has been followed by one with errors of `goal`."""
        while self.evaluator.runs < budget and not self._settled(goal):
            size = self._next_size(budget)
            self.evaluator.progress.report(self._status(), budget - self.evaluator.runs)
            if self.stand_in is None:
                self._fill_space(size, budget)
            else:
                self._refine(self.stand_in, size, last=self.evaluator.runs + size >= budget)

    @property
    def verdict(self) -> Verdict | None:
        return self.record[-1].verdict if self.record else None

    def _settled(self, goal: float) -> bool:
        verdicts = [wave.verdict for wave in self.record[-2:]]
        return len(verdicts) == 2 and not verdicts[0].faults() and not verdicts[1].faults(goal)

    def _status(self) -> str:
        error = f", log-likelihood error {self.verdict.fresh_error:.2f}" if self.verdict else ""
        return f"wave {len(self.record) + 1 + (self.stand_in is not None)}{error}"

    def _next_size(self, budget: int) -> int:
        """Sizes depend little on the budget, so that a larger one begins with the same runs."""
        parameters, runs = self.evaluator.model.space.size, self.evaluator.runs
        if runs == 0:
            size = min(10 * parameters + 10, max(budget // 3, parameters + 3))
        else:
            size = min(max(7 * parameters, 20, runs // 4), max(budget // 4, 12))
        return size if runs + 1.6 * size <= budget else budget - runs

    def _fill_space(self, size: int, budget: int) -> None:
        self.evaluator.run(space_filling(self.evaluator.model.space, size, self.rng))
        if self.noisy is None and usable_runs(self.evaluator).any() and self.evaluator.runs < budget:
            scores = np.where(
                usable_runs(self.evaluator), np.maximum(self.evaluator.ledger.log_likelihood, -1e308), -np.inf
            )
            self.noisy = is_stochastic(self.evaluator, int(scores.argmax()))
        with one_thread():
            self._learn()

    def _learn(self) -> None:
        self.stand_in = StandIn.learn(self.evaluator, self.stand_in)
        if self.stand_in is not None:
            sample = self.stand_in.posterior(_DRAWS_ESS, self.rng)
            self.draws = draws_of(sample, _DRAWS, self.evaluator.model.space, self.rng)

    def _refine(self, before: StandIn, size: int, last: bool) -> None:
        with one_thread():
            forecast = validation.Forecast.make(before, self._place(before, size, last), self.draws, self.rng)
        batch, draws_before = self.evaluator.run(forecast.x), self.draws
        with one_thread():
            self._learn()
            assert self.stand_in is not None
            self.record.append(
                Wave.judge(
                    self.evaluator,
                    forecast,
                    batch,
                    (before, self.stand_in),
                    (draws_before, self.draws),
                    bool(self.noisy),
                    self.rng,
                )
            )

    def _place(self, stand_in: StandIn, size: int, last: bool) -> Array:
        """Draws from the posterior as a fair test, and sets where the emulator is unsure."""
        own_error = np.median(validation.own_errors(stand_in, self.draws[::4], self.rng))
        share = 2 / 3 if last else 1 / 2 if own_error < _WORTH_TESTING else 1 / 6
        repeats = max(2, -(-size // _MOST_NOISY_SETS)) if self.noisy else 1
        distinct = np.unique(self.draws, axis=0, return_index=True)[1]
        tests = self.draws[np.sort(distinct)[: int(share * size) // repeats]]
        rest, rest_repeats = size - repeats * len(tests), max(repeats - 1, 1)
        explorers = where_unsure(stand_in, -(-rest // rest_repeats), tests, self.rng)
        return np.concatenate([np.repeat(tests, repeats, axis=0), np.repeat(explorers, rest_repeats, axis=0)[:rest]])
