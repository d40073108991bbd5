"""Waves of runs for the local emulator. Each is drawn from its posterior, tests it, and then trains it."""

from dataclasses import replace

import numpy as np

from bayescal.errors import Notice
from bayescal.fit import Fit, Task
from bayescal.methods.amis.batches import BatchScheduler
from bayescal.methods.amis.density import Points
from bayescal.methods.amis.noisy import NoiseAverager
from bayescal.methods.amis.noisy_stages import NoisyAnswer
from bayescal.methods.amis.sampler import StageRecord, spread_over_prior
from bayescal.methods.amis.surrogate_search import SurrogateSearch
from bayescal.methods.emulator.answer import Answer, averaged_answer, error_notices, local_answer
from bayescal.methods.emulator.design import space_filling
from bayescal.methods.emulator.held_back import judge
from bayescal.methods.emulator.local import EmulatedRuns, LocalEmulator, LocalStages, NoisyLocalStages
from bayescal.methods.emulator.locating import locate_modes
from bayescal.methods.emulator.validation import TOLERANCE, ValidationVerdict, Wave
from bayescal.methods.fixed_seed import stops_for_fixed_seed
from bayescal.numerics.arrays import Array
from bayescal.numerics.threads import one_thread

# The runs of the first design for each parameter, and the fewest. It shows the planes, and starts the mode search.
_FIRST_A_PARAMETER, _LEAST_FIRST = 3, 96
# Those of a wave while the emulator is closing in, and once it may pass.
_EARLY_A_PARAMETER, _TESTING_A_PARAMETER, _LEAST_WAVE = 2, 3.5, 48
# A wave is also at least the runs so far over this.
_GROWTH = 6
# Where each wave is a round of files for the user, it is this many times as large.
_IN_ROUNDS = 3
# The mode search and the stages under noise ask for batches of these sizes, in rounds and otherwise.
_BATCH_IN_ROUNDS, _NOISY_BATCH = 400, 16
# From this temperature on, a wave may pass its test. An emulator that stalls below it may have the wrong mode.
_TESTING_TEMPERATURE = 0.5
# It then searches for others: from this many runs a parameter on, and again once the runs have grown by this factor.
_PATIENCE, _SEARCH_AGAIN = 12, 1.3
# The search follows as many starts, from 1 to 3, as this many runs give a gradient for.
_RUNS_A_STEP = 48
# After so many waves, one that stalls is examined for a fixed seed.
_WAVES_BEFORE_DOUBT = 6
# So many runs are repeated to detect noise.
_REPEATS = 2
# Up to this many runs, it goes on until its errors are within half of the tolerance.
_CHEAP_RUNS = 450
# Earlier runs are enough to locate the modes if there are this many for each parameter.
_ENOUGH_TO_LOCATE = 8


def most_local_runs(parameters: int) -> int:
    """The default budget. A model that oscillates can take a thousand runs just to find its mode."""
    return 2000 + 80 * parameters


def most_noisy_runs(parameters: int) -> int:
    """The default budget, once the simulator has turned out to be noisy."""
    return 20_000 + 200 * parameters


class LocalWaves:
    """`record` holds the waves of an emulator that came before, whose runs this one goes on from."""

    def __init__(self, task: Task, record: list[Wave] | None = None, noisy: bool = False) -> None:
        self._task, self._evaluator, self._density = task, task.evaluator, EmulatedRuns(task)
        self._density.noisy, self._record = noisy, list(record or [])
        # One run is kept for the point estimate.
        self._density.reserved = int(self._evaluator.remaining > 1 and not self._evaluator.in_rounds)
        self._scheduler = BatchScheduler(self._density, 1)
        self._search: SurrogateSearch | None = None
        self._verdict: ValidationVerdict | None = None
        self._tested_for_noise, self._next_search = noisy, _PATIENCE * task.space.size

    def run(self) -> Answer | None:
        """None if too few runs worked to fit anything."""
        density, rng = self._density, self._task.rng
        self._early = self._first_design()
        stages = LocalStages(density, density.everything(), rng)
        if stages.has_too_few_runs:
            return None
        if self._task.earlier and len(self._task.earlier.x) >= _ENOUGH_TO_LOCATE * density.dimensions:
            with one_thread():
                stages.start_at(locate_modes(density, stages.points, rng))
        if density.noisy:
            return self._under_noise(stages)
        emulator = self._refit(stages)
        while density.remaining > 0 and not self._is_too_noisy(stages) and not self._is_settled(stages):
            # A fixed seed makes the outputs jagged, which no number of runs will mend.
            in_doubt = stages.is_stalling and len(self._record) >= _WAVES_BEFORE_DOUBT
            if in_doubt and not density.has_own_cap and stops_for_fixed_seed(self._evaluator):
                break
            emulator = self._wave(stages, emulator)
        if self._is_too_noisy(stages):
            return self._under_noise(stages)
        if not emulator:
            return None
        verdict = None if self._scheduler.modes or not stages.all_modes_fitted else self._verdict
        faults = error_notices(self._task, verdict, self._record, noisy=False)
        answer = local_answer(self._task, stages, emulator, self._record, faults)
        if density.noisy and verdict:
            # Slight noise is part of the measured error.
            answer = replace(answer, noisy=True, attrs={**answer.attrs, "monte_carlo_error": verdict.posterior_error})
        if self._search is None or self._scheduler.searching:
            return replace(
                answer, short_search="the runs ran out before it had searched for other modes. Give a larger max_runs."
            )
        return answer

    def _first_design(self) -> Points:
        """Runs spread over the prior, as far as the runs so far lack them."""
        density, size = self._density, self._task.space.size
        wanted = max(_FIRST_A_PARAMETER * size, _LEAST_FIRST) * (_IN_ROUNDS if self._evaluator.in_rounds else 1)
        wanted = min(wanted, max(density.remaining // 3, 2 * size + 10))
        early = spread_over_prior(density.earlier())
        if self._record:
            runs = density.all_runs()
            return Points.joined([early, runs[runs.runs < self._record[0].runs.min()]])
        while density.remaining > 0 and (len(early) < wanted or len(density.everything()) < 2 * size + 10):
            x = space_filling(density.space, max(wanted - len(early), _LEAST_WAVE), self._task.rng)
            early = Points.joined([early, density.evaluate(density.space.to_scores(x))])
        return early

    def _refit(self, stages: LocalStages) -> LocalEmulator | None:
        with one_thread():
            stages.refit()
        return stages.emulator()

    def _wave(self, stages: LocalStages, before: LocalEmulator | None) -> LocalEmulator | None:
        """There is no emulator while the only modes are those that the search has just found."""
        density, scheduler, size, training = self._density, self._scheduler, self._next_size(stages), stages.points
        error = f", log-likelihood error {self._verdict.fresh_error:.2f}" if self._verdict else ""
        density.report(
            f"wave {len(self._record) + 2}{error}", size * (2 if stages.temperature > _TESTING_TEMPERATURE else 4)
        )
        # The better the emulator, the fewer runs the search takes. In rounds it must share the waves.
        if (
            self._search is None
            and stages.all_modes_fitted
            and self._evaluator.in_rounds
            and stages.temperature > _TESTING_TEMPERATURE
        ):
            self._start_search(stages)
        with one_thread():
            scores = stages.design(size)
        repeats = 0 if self._tested_for_noise else _REPEATS
        points = scheduler.run(np.concatenate([scores[:repeats], scores]))
        if repeats and len(points) >= 2 * repeats:
            density.note_repeats(points[:repeats], points[repeats : 2 * repeats])
            # Small counts can repeat by chance, least of all near the fit.
            self._tested_for_noise = not density.may_be_noisy or (
                stages.temperature > _TESTING_TEMPERATURE and not density.noisy
            )
        tests = points[repeats:][density.worked(points[repeats:])]
        stages.learn(points[repeats:], _efficiency(before, tests) if before else 0.0)
        lost = stages.is_stalling and stages.temperature < _TESTING_TEMPERATURE and stages.all_modes_fitted
        if lost and not scheduler.searching and self._evaluator.runs > self._next_search:
            self._start_search(stages)
            scheduler.finish_search()
            self._next_search = int(_SEARCH_AGAIN * self._evaluator.runs)
        if new := stages.new_among(scheduler.modes):
            stages.add_modes(new)
            self._search = self._search if scheduler.searching else None
        scheduler.modes, self._verdict = [], None
        after = self._refit(stages)
        if before and after and len(tests):
            with one_thread():
                self._record.append(judge(before, after, training, tests, False, self._evaluator.runs))
            self._verdict = self._record[-1].verdict if len(before.fitted) >= len(stages.modes) else None
        return after

    def _next_size(self, stages: LocalStages) -> int:
        """Sizes depend little on the budget, so that a larger one begins with the same runs."""
        rate = _TESTING_A_PARAMETER if stages.temperature > _TESTING_TEMPERATURE else _EARLY_A_PARAMETER
        size = max(int(rate * self._task.space.size), _LEAST_WAVE) * len(stages.modes)
        size = max(size * (_IN_ROUNDS if self._evaluator.in_rounds else 1), self._runs_in_waves(stages) // _GROWTH)
        return size if self._density.remaining > 1.6 * size else self._density.remaining

    @staticmethod
    def _runs_in_waves(stages: LocalStages) -> int:
        return int((stages.points.runs >= 0).sum())

    def _is_settled(self, stages: LocalStages) -> bool:
        """The stopping rule."""
        goal = TOLERANCE / 2 if self._evaluator.runs < _CHEAP_RUNS and not self._evaluator.in_rounds else TOLERANCE
        if self._verdict is None or self._verdict.faults(goal):
            return False
        self._scheduler.finish_search()
        if not stages.new_among(self._scheduler.modes) and (self._search is None or self._search.is_outdated):
            self._start_search(stages)
            self._scheduler.finish_search()
        self._scheduler.modes = stages.new_among(self._scheduler.modes)
        return not self._scheduler.modes

    def _start_search(self, stages: LocalStages) -> None:
        ascents = int(np.clip(_RUNS_A_STEP // (self._task.space.size + 1), 1, 3))
        self._search = SurrogateSearch(
            stages, self._early, _BATCH_IN_ROUNDS if self._evaluator.in_rounds else 1, ascents
        )
        self._scheduler.start_search(self._search.find_modes())

    def _is_too_noisy(self, stages: LocalStages) -> bool:
        """Noise far below the tolerance passes for an error of the regression, which then averages it all the same."""
        density, likelihood = self._density, stages.likelihood
        if not density.noisy or density.repeats is None or likelihood is None:
            return density.noisy
        return density.log_likelihood_variance(likelihood) > (TOLERANCE / 4) ** 2

    def _under_noise(self, so_far: LocalStages) -> Answer | None:
        self._density.reserved = 0
        if self._task.max_runs is None:
            self._evaluator.budget = most_noisy_runs(self._task.space.size)
        averager = NoisyWaves(self._task, self._density, self._record, self._early)
        averager.stages.start_at([mode for mode in so_far.modes if mode.log_mass > -np.inf])
        return averager.answer()


def _efficiency(emulator: LocalEmulator, tests: Points) -> float:
    """The share of the runs that would be effective, were they weighted by the emulator's errors."""
    with np.errstate(invalid="ignore"):
        errors = np.nan_to_num(tests.log_likelihood - emulator.log_likelihood(tests.scores), nan=0, posinf=1, neginf=-1)
    return float(np.exp(-min(np.clip(errors, -1e3, 1e3).var(), 50))) if len(errors) else 0.0


class NoisyWaves(NoiseAverager):
    """The stages and the stopping rule of 'amis' under noise, with each stage recorded as a test."""

    stages: NoisyLocalStages
    density: EmulatedRuns

    def __init__(self, task: Task, density: EmulatedRuns, record: list[Wave], early: Points) -> None:
        """`early` are the runs that were spread over the prior."""
        super().__init__(task, density, _BATCH_IN_ROUNDS if task.evaluator.in_rounds else _NOISY_BATCH)
        self.stages, self.record = NoisyLocalStages(density, density.everything(), task.rng), record
        self.density.least_side, self._early = 0.0, early
        self._emulator: LocalEmulator | None = None
        # The runs that the last stage began with.
        self._training: Points | None = None

    def answer(self) -> Answer | None:
        return self._as_answer(self.run().fit)

    def answer_without_runs(self, faults: list[Notice]) -> Answer | None:
        """From `stages` as the caller has fitted them."""
        self.records.append(StageRecord(0, self.stages.temperature, len(self.stages.modes), 0.0))
        return self._as_answer(self._fit(faults))

    def _as_answer(self, fit: Fit | None) -> Answer | None:
        emulator = fit and self._record_test(self.task.space.to_scores(fit.draws.reshape(-1, self.task.space.size)))
        return averaged_answer(self.task, fit, emulator, self.record) if fit and emulator else None

    def _start_search(self) -> None:
        """Runs near the posterior must not be starts: noise would pass them off as other modes."""
        if len(self._early):
            self.scheduler.start_search(SurrogateSearch(self.stages, self._early).find_modes())
        # A second search would make the same guesses.
        self.searched, self._early = True, self._early[:0]

    def _run_stage(self, answer: NoisyAnswer | None) -> None:
        self._emulator, self._training = self._record_test(answer.scores if answer else None), self.stages.points
        guessed_before = self.stages.all_modes_fitted
        super()._run_stage(answer)
        if guessed_before:
            self.stages.drop_slight_modes()

    def _record_test(self, draws: Array | None) -> LocalEmulator | None:
        before, after, training = self._emulator, self.stages.emulator(draws), self._training
        if before and after and training is not None and len(tests := self.stages.points[len(training) :]):
            with one_thread():
                wave = judge(before, after, training, tests, True, self.task.evaluator.runs)
            verdict = replace(wave.verdict, monte_carlo_error=self.error, monte_carlo_goal=self.goal)
            self.record.append(replace(wave, verdict=verdict))
        self._training = None
        return after
