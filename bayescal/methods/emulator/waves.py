"""Waves of runs, each of which tests the emulator and then trains it (after Andrianakis et al. 2015)."""

import numpy as np

from bayescal.fit import Task
from bayescal.methods.amis.proposal import Proposal
from bayescal.methods.emulator.design import (
    SURVEY_RUNS,
    WORTH_A_LOOK,
    Unexplored,
    search_for_modes,
    space_filling,
    where_unsure,
)
from bayescal.methods.emulator.posterior import EmulatedPosterior
from bayescal.methods.emulator.surrogate import SimulatorSurrogate
from bayescal.methods.emulator.training import usable_runs
from bayescal.methods.emulator.validation import TOLERANCE, Forecast, ValidationVerdict, Wave, own_errors
from bayescal.methods.noise import is_stochastic
from bayescal.numerics.arrays import Array
from bayescal.numerics.threads import one_thread

# Until the emulator's own error is below this, a test would fail, and most of a wave's runs go exploring.
_WORTH_TESTING = 5 * TOLERANCE
# Under noise, a larger wave repeats its sets more often rather than add to them.
_MOST_NOISY_SETS = 100
# A smaller one would hold too few tests to pass.
_LEAST_LAST_WAVE = 15

# Draws from the emulator are free, and many make a closer proposal.
_ESS = 4000


def _usual_runs(parameters: int) -> int:
    return max(120, 60 * parameters)


def most_runs(parameters: int) -> int:
    """With room for a hard problem, or for the search of a bare log-likelihood."""
    return _usual_runs(parameters) + SURVEY_RUNS + 20 * (parameters + 1)


class Waves:
    """`run` leaves the last emulator in `belief`, unless too few runs worked, and its trials in `record`."""

    def __init__(self, task: Task) -> None:
        self._task, self._evaluator, self._rng = task, task.evaluator, task.rng
        self.belief: EmulatedPosterior | None = None
        self.record: list[Wave] = []
        # None until it has been looked into.
        self.noisy: bool | None = None
        # The runs that were spread over the prior.
        self.surveyed: Array = np.empty(0, dtype=int)
        # Whether other modes have been looked for well. Outputs show them unasked.
        self.searched = task.targets.has_data
        # The trials before this one did not know of a mode that was found later.
        self._first_valid_trial = 0
        self._unexplored: Unexplored

    def run(self, budget: int, goal: float) -> None:
        """Go on until `budget` runs are made, or a trusted emulator has been followed by one with errors of `goal`."""
        while True:
            while self._evaluator.runs < budget and not self._settled(goal):
                size = self._next_size(budget)
                expected = max(min(budget, _usual_runs(self._task.space.size)) - self._evaluator.runs, size)
                self._evaluator.progress.report(self._status(), expected)
                if self.belief is None:
                    self._fill_space(size, budget)
                else:
                    self._refine(self.belief, size, last=self._evaluator.runs + size >= budget)
            if not self._found_another_mode(budget):
                return

    @property
    def verdict(self) -> ValidationVerdict | None:
        return self.record[-1].verdict if len(self.record) > self._first_valid_trial else None

    @property
    def trusted(self) -> bool:
        return self.verdict is not None and not self.verdict.faults()

    def _settled(self, goal: float) -> bool:
        verdicts = [wave.verdict for wave in self.record[self._first_valid_trial :][-2:]]
        # Every further run averages more noise away, so a budget that the user set is spent.
        if len(verdicts) < 2 or (self.noisy and self._task.max_runs and goal < TOLERANCE):
            return False
        if self._evaluator.runs >= _usual_runs(self._task.space.size):
            goal = max(goal, TOLERANCE / 2 if self.noisy else TOLERANCE)
        elif verdicts[1].unexplored_share > WORTH_A_LOOK:
            return False
        return not verdicts[0].faults() and not verdicts[1].faults(goal)

    def _status(self) -> str:
        error = f", log-likelihood error {self.verdict.fresh_error:.2f}" if self.verdict else ""
        return f"wave {len(self.record) + 1 + (self.belief is not None)}{error}"

    def _next_size(self, budget: int) -> int:
        """Sizes depend little on the budget, so that a larger one begins with the same runs."""
        parameters, runs = self._task.space.size, self._evaluator.runs
        if runs == 0:
            return min(10 * parameters + 10, max(budget // 3, parameters + 3), budget)
        size = min(max(7 * parameters, 24, runs // 4), max(budget // 4, 12))
        return size if budget - runs - size >= max(0.6 * size, _LEAST_LAST_WAVE) else budget - runs

    def _fill_space(self, size: int, budget: int) -> None:
        evaluator = self._evaluator
        batch = evaluator.run(space_filling(self._task.space, size, self._rng))
        self.surveyed, usable = np.concatenate([self.surveyed, batch.runs]), usable_runs(evaluator)
        if self.noisy is None and usable.any() and evaluator.runs < budget:
            scores = np.where(usable, np.maximum(evaluator.ledger.log_likelihood, -1e308), -np.inf)
            self.noisy = is_stochastic(evaluator, int(scores.argmax()))
        self._learn()

    def _learn(self) -> None:
        with one_thread():
            if stand_in := SimulatorSurrogate.learn(self._evaluator, self.belief.stand_in if self.belief else None):
                self.belief = EmulatedPosterior.form(stand_in, self.belief, self._rng)
                self._unexplored = Unexplored.find(self.belief, self._rng)

    def _refine(self, before: EmulatedPosterior, size: int, last: bool) -> None:
        with one_thread():
            forecast = Forecast.make(before, self._place(before, size, last), self._rng)
        batch = self._evaluator.run(forecast.x)
        self._learn()
        assert self.belief is not None
        with one_thread():
            trial = Wave.judge(self._task, forecast, batch, self.belief, self._unexplored, bool(self.noisy))
        self.record.append(trial)

    def _place(self, belief: EmulatedPosterior, size: int, last: bool) -> Array:
        """Draws from the posterior as a fair test, and sets near and far where the emulator is unsure."""
        own_error = np.median(own_errors(belief.stand_in, belief.draws[::4], self._rng))
        share = 2 / 3 if last else 1 / 2 if own_error < _WORTH_TESTING else 1 / 4
        repeats = max(2, -(-size // _MOST_NOISY_SETS)) if self.noisy else 1
        distinct = np.unique(belief.draws, axis=0, return_index=True)[1]
        tests = belief.draws[np.sort(distinct)[: int(share * size) // repeats]]
        rest, rest_repeats = size - repeats * len(tests), max(repeats - 1, 1)
        explorers = -(-rest // rest_repeats)
        far = self._unexplored.best(
            self._task.space, round(explorers * (0.5 if self._unexplored.share > WORTH_A_LOOK else 0.3))
        )
        near = where_unsure(belief, explorers - len(far), tests, self._rng)
        repeated = np.repeat(np.concatenate([far, near]), rest_repeats, axis=0)[:rest]
        return np.concatenate([np.repeat(tests, repeats, axis=0), repeated])

    def _found_another_mode(self, budget: int) -> bool:
        """A bare log-likelihood is searched with the runs that are left, once its emulator is trusted."""
        if self.belief is None or not self.belief.sample.ess or self._task.targets.has_data or self.noisy:
            return False
        if self._evaluator.runs >= budget:
            return False
        self._evaluator.progress.report("searching for other modes")
        search = search_for_modes(self._task, self.belief, self.surveyed, budget)
        self.surveyed, self.searched = search.surveyed, self.searched or search.thorough
        if search.found_a_mode:
            self._first_valid_trial = len(self.record)
            self._learn()
        return search.found_a_mode


def emulated_proposal(task: Task) -> Proposal | None:
    """It spends at most half of the budget. None unless the emulator passes its tests, since it may lack a mode."""
    waves = Waves(task)
    waves.run(min(most_runs(task.space.size), task.evaluator.budget // 2), TOLERANCE)
    if waves.belief is None or not (waves.trusted and waves.searched):
        return None
    with one_thread():
        found = EmulatedPosterior.form(waves.belief.stand_in, waves.belief, task.rng, _ESS).sample
    return found.proposal if found.converged else None
