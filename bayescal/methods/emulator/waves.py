"""Waves of runs, each of which tests the emulator and then trains it (after Andrianakis et al. 2015)."""

import numpy as np

from bayescal.fit import Task
from bayescal.methods.amis.noisy import noise_limit
from bayescal.methods.amis.proposal import Proposal
from bayescal.methods.emulator.design import (
    NEGLIGIBLE_SHARE,
    PRIOR_DESIGN_RUNS,
    Unexplored,
    search_for_modes,
    space_filling,
    uncertainty_design,
)
from bayescal.methods.emulator.posterior import EmulatedPosterior
from bayescal.methods.emulator.surrogate import SimulatorSurrogate
from bayescal.methods.emulator.training import spans_the_prior, usable_runs
from bayescal.methods.emulator.validation import TOLERANCE, Prediction, ValidationVerdict, Wave, predicted_errors
from bayescal.methods.noise import differ, is_stochastic
from bayescal.numerics.arrays import Array
from bayescal.numerics.threads import one_thread
from bayescal.surrogates.gaussian_process import MOST_POINTS

# Until the emulator's own error is below this, a test would fail, and most of a wave's runs go exploring.
_WORTH_TESTING = 5 * TOLERANCE
# Under noise, a larger wave repeats its sets more often rather than add to them.
_MOST_NOISY_SETS = 100
# The customary size of a first design for a Gaussian process (Loeppky, Sacks and Welch 2009).
_FIRST_WAVE_PER_PARAMETER = 10
# Later waves are smaller, so that the emulator is refitted often, but hold enough test runs to pass.
_WAVE_PER_PARAMETER, _LEAST_WAVE = 7, 24
# A smaller last wave would hold too few test runs to pass, so it is joined to the one before.
_LEAST_LAST_WAVE = 15
# The share of a wave that is test runs: low while a test would fail anyway, and high when the verdict is final.
_EARLY_TESTS, _USUAL_TESTS, _LAST_TESTS = 1 / 4, 1 / 2, 2 / 3
# The share of the other runs that go far from the posterior. It is raised if some mass may lie there.
_USUAL_DISTANT, _RAISED_DISTANT = 0.3, 0.5

# So many runs are repeated within the first wave, where each wave is a round of files. Where earlier runs span the
# prior, that wave has no more than these, to test for noise.
_REPEATS = 4

# The effective draws behind a proposal for 'amis'. They cost no runs, and more give a closer proposal.
_ESS = 4000


def _usual_runs(parameters: int) -> int:
    """The runs that a smooth problem should need. Beyond them, the stopping rule asks only for the tolerance."""
    return max(120, 60 * parameters)


def most_runs(parameters: int) -> int:
    """The default budget: the usual runs, and room for a hard problem or for a search for other modes."""
    return _usual_runs(parameters) + PRIOR_DESIGN_RUNS + 20 * (parameters + 1)


class Waves:
    """The loop over waves.

    After `run`, `posterior` is that of the last emulator, or None if too few runs worked. `record` holds every wave
    but the first.
    """

    def __init__(self, task: Task) -> None:
        self._task, self._evaluator, self._rng = task, task.evaluator, task.rng
        self.posterior: EmulatedPosterior | None = None
        self.record: list[Wave] = []
        # None until a run has been repeated.
        self.noisy: bool | None = None
        # The runs that were spread over the prior.
        self.prior_runs: Array = np.empty(0, dtype=int)
        # Whether other modes have been searched for. With outputs to emulate, every wave does that.
        self.searched = task.targets.has_data
        # Waves before this one prove nothing, since their emulator lacked a mode that was found later.
        self._first_valid_wave = 0
        self._unexplored: Unexplored
        # Whether it stopped short, because the noise needs more runs than a Gaussian process can take.
        self.hands_over = False

    def run(self, budget: int, goal: float, may_hand_over: bool = False) -> None:
        """Add waves until `budget` runs are made, or until one wave passes and the next has errors within `goal`."""
        while True:
            while self._evaluator.runs < budget and not self._settled(goal):
                if may_hand_over and self._needs_many_runs():
                    self.hands_over = True
                    return
                size = self._next_size(budget)
                expected = max(min(budget, _usual_runs(self._task.space.size)) - self._evaluator.runs, size)
                self._evaluator.progress.report(self._status(), expected)
                if self.posterior is None:
                    self._fill_space(size, budget)
                else:
                    self._refine(self.posterior, size, last=self._evaluator.runs + size >= budget)
            if not self._found_another_mode(budget):
                return

    @property
    def verdict(self) -> ValidationVerdict | None:
        """The last wave's diagnostics. None if no wave has been run since the last mode was found."""
        return self.record[-1].verdict if len(self.record) > self._first_valid_wave else None

    @property
    def trusted(self) -> bool:
        return self.verdict is not None and not self.verdict.faults()

    def _settled(self, goal: float) -> bool:
        """The stopping rule."""
        verdicts = [wave.verdict for wave in self.record[self._first_valid_wave :][-2:]]
        # Every further run averages more noise away, so a budget that the user set is spent.
        if len(verdicts) < 2 or (self.noisy and self._task.max_runs and goal < TOLERANCE):
            return False
        if self._evaluator.runs >= _usual_runs(self._task.space.size):
            goal = max(goal, TOLERANCE / 2 if self.noisy else TOLERANCE)
        elif verdicts[1].unexplored_share > NEGLIGIBLE_SHARE:
            return False
        return not verdicts[0].faults() and not verdicts[1].faults(goal)

    def _needs_many_runs(self) -> bool:
        """Whether the Monte Carlo error will not be small after the usual runs, and the budget allows far more."""
        task, runs = self._task, self._evaluator.runs
        if not (self.noisy and self.verdict and noise_limit(task)) or (task.max_runs or np.inf) <= MOST_POINTS / 2:
            return False
        # The error falls as the root of the runs.
        needed = runs * (self.verdict.monte_carlo_error / self.verdict.monte_carlo_goal) ** 2
        return runs >= _usual_runs(task.space.size) or (len(self.record) > 1 and needed > MOST_POINTS)

    def _status(self) -> str:
        error = f", log-likelihood error {self.verdict.fresh_error:.2f}" if self.verdict else ""
        return f"wave {len(self.record) + 1 + (self.posterior is not None)}{error}"

    def _next_size(self, budget: int) -> int:
        """Sizes depend little on the budget, so that a larger one begins with the same runs."""
        parameters, runs = self._task.space.size, self._evaluator.runs
        if not len(self.prior_runs):
            return min(_FIRST_WAVE_PER_PARAMETER * (parameters + 1), max(budget // 3, parameters + 3), budget)
        # Waves grow with the runs made, which limits the refits. A small budget is still split into about four.
        size = min(max(_WAVE_PER_PARAMETER * parameters, _LEAST_WAVE, runs // 4), max(budget // 4, 12))
        return size if budget - runs - size >= max(0.6 * size, _LEAST_LAST_WAVE) else budget - runs

    def _fill_space(self, size: int, budget: int) -> None:
        """Run a design over the prior, and repeat the best run once to see whether the simulator is noisy."""
        evaluator = self._evaluator
        earlier, x = self._task.earlier, space_filling(self._task.space, size, self._rng)
        if (
            earlier
            and not len(self.prior_runs)
            and spans_the_prior(self._task.space, self._task.space.to_scores(earlier.x), size)
        ):
            x = x[:_REPEATS]
        # A repeat on its own would be a round of files for the user.
        repeats = _REPEATS if evaluator.in_rounds and self.noisy is None and len(x) > 2 * _REPEATS else 0
        x[len(x) - repeats :] = x[:repeats]
        batch = evaluator.run(x)
        self.prior_runs, usable = np.concatenate([self.prior_runs, batch.runs]), usable_runs(evaluator)
        pairs = [
            pair
            for pair in zip(batch.runs[:repeats], batch.runs[len(x) - repeats :], strict=False)
            if usable[list(pair)].all()
        ]
        if pairs:
            self.noisy = any(differ(evaluator, *pair) for pair in pairs)
        elif self.noisy is None and usable.any() and evaluator.runs < budget:
            scores = np.where(usable, np.maximum(evaluator.ledger.log_likelihood, -1e308), -np.inf)
            self.noisy = is_stochastic(evaluator, int(scores.argmax()))
        self._learn()

    def _learn(self) -> None:
        """Refit the emulator to all runs so far, and sample its posterior."""
        with one_thread():
            if emulator := SimulatorSurrogate.learn(self._task, self.posterior.emulator if self.posterior else None):
                self.posterior = EmulatedPosterior.form(emulator, self.posterior, self._rng)
                self._unexplored = Unexplored.find(self.posterior, self._rng)

    def _refine(self, before: EmulatedPosterior, size: int, last: bool) -> None:
        """One wave: choose its runs, predict them, run them, refit and validate."""
        with one_thread():
            prediction = Prediction.make(before, self._place(before, size, last), self._rng)
        batch = self._evaluator.run(prediction.x)
        self._learn()
        assert self.posterior is not None
        with one_thread():
            wave = Wave.judge(self._task, prediction, batch, self.posterior, self._unexplored, bool(self.noisy))
        self.record.append(wave)

    def _place(self, posterior: EmulatedPosterior, size: int, last: bool) -> Array:
        """A wave's sets: posterior draws as a fair test, then uncertain sets far from and near to the posterior.

        Under noise the test sets are repeated, so that noise can be told from the emulator's error.
        """
        own_error = np.median(predicted_errors(posterior.emulator, posterior.draws[::4], self._rng))
        share = _LAST_TESTS if last else _USUAL_TESTS if own_error < _WORTH_TESTING else _EARLY_TESTS
        repeats = max(2, -(-size // _MOST_NOISY_SETS)) if self.noisy else 1
        distinct = np.unique(posterior.draws, axis=0, return_index=True)[1]
        tests = posterior.draws[np.sort(distinct)[: int(share * size) // repeats]]
        rest, rest_repeats = size - repeats * len(tests), max(repeats - 1, 1)
        exploratory = -(-rest // rest_repeats)
        far = self._unexplored.best(
            self._task.space,
            round(exploratory * (_RAISED_DISTANT if self._unexplored.share > NEGLIGIBLE_SHARE else _USUAL_DISTANT)),
        )
        near = uncertainty_design(posterior, exploratory - len(far), tests, self._rng)
        repeated = np.repeat(np.concatenate([far, near]), rest_repeats, axis=0)[:rest]
        return np.concatenate([np.repeat(tests, repeats, axis=0), repeated])

    def _found_another_mode(self, budget: int) -> bool:
        """A bare log-likelihood is searched with the runs that are left, once its emulator is trusted."""
        if self.posterior is None or not self.posterior.sample.ess or self._task.targets.has_data or self.noisy:
            return False
        if self._evaluator.runs >= budget:
            return False
        self._evaluator.progress.report("searching for other modes")
        search = search_for_modes(self._task, self.posterior, self.prior_runs, budget)
        self.prior_runs, self.searched = search.prior_runs, self.searched or search.thorough
        if search.found_a_mode:
            self._first_valid_wave = len(self.record)
            self._learn()
        return search.found_a_mode


def emulated_proposal(task: Task) -> Proposal | None:
    """A first proposal for 'amis', from an emulator that spends at most half of the budget.

    It is None unless the emulator passes its tests, since a poor one may lack a mode. It is None under noise too,
    which 'amis' must then average.
    """
    if task.evaluator.model.noise is not None:
        return None
    waves = Waves(task)
    waves.run(min(most_runs(task.space.size), task.evaluator.budget // 2), TOLERANCE)
    if waves.posterior is None or waves.noisy or not (waves.trusted and waves.searched):
        return None
    with one_thread():
        found = EmulatedPosterior.form(waves.posterior.emulator, waves.posterior, task.rng, _ESS).sample
    return found.proposal if found.converged else None
