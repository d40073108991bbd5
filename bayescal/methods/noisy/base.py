"""What the optimisers under noise share: a budget, a search, and a check of where it ended."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescal.arrays import Array
from bayescal.fit import Fit, Task
from bayescal.methods.noise import is_stochastic
from bayescal.methods.noisy.checking import Plan, check
from bayescal.methods.noisy.outcome import CLOSING_RUNS, conclude
from bayescal.methods.noisy.terrain import Terrain
from bayescal.methods.point.base import check_by_parameter
from bayescal.methods.point.searching import SearchingOptimiser
from bayescal.methods.search.starts import find_starts
from bayescal.methods.search.surface import Points, Surface
from bayescal.numerics.noisy.landscape import OutOfRuns
from bayescal.numerics.noisy.listener import CENTRES
from bayescal.numerics.noisy.runoff import MOST_RUNS
from bayescal.numerics.noisy.survey import Survey
from bayescal.numerics.quadratic import term_count
from bayescal.numerics.simplex import End

FIRST_STEP = 0.3


def noisy_budget(parameters: int) -> int:
    return max(2000, 250 * term_count(parameters))


@dataclass(frozen=True, kw_only=True)
class NoisyOptimiser(SearchingOptimiser):
    handles_noise = True

    start: Any = None
    steps: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_by_parameter("start", self.start)
        check_by_parameter("steps", self.steps)

    @property
    def _plan(self) -> Plan:
        raise NotImplementedError

    def _descend(self, survey: Survey, starts: Array, rng: np.random.Generator) -> None:
        """Search `survey.landscape`, whose last visit is then the answer. It may raise OutOfRuns."""
        raise NotImplementedError

    @property
    def _keeps_one_stream(self) -> bool:
        return bool(self.common_random_numbers)

    def _surface(self, task: Task) -> Surface:
        surface = super()._surface(task)
        # Bad steps are refused before any run is spent.
        self._first_steps(surface, np.zeros(surface.size))
        return surface

    def _first_steps(self, surface: Surface, at: Array) -> Array:
        return surface.coordinates.read_steps(self.steps, at, FIRST_STEP)

    def _search(self, surface: Surface, first: Points, rng: np.random.Generator) -> list[End]:
        """Without noise: a search from each start, which leaves runs for the polish."""
        ends = []
        for row in range(len(first)):
            budget = min(2 * surface.remaining // (3 * (len(first) - row)), noisy_budget(surface.size) // 4)
            survey = self._survey(Terrain(surface, budget), first[[row]], rng)
            last = surface.run_whole(survey.landscape.visits[-1].point[None])
            best = last if last.values[0] <= first.values[row] else first[[row]]
            ends.append(End(best.u[0], float(best.values[0]), True))
        return ends

    def _fit_from(self, task: Task, surface: Surface, first: Points) -> Fit:
        if np.isfinite(first.values).any() and (surface.is_noisy() or self._plan.published):
            return self._fit_under_noise(task, surface, first)
        fit = super()._fit_from(task, surface, first)
        # A simulator can be steady at a start, as where nobody survives, and noisy at the fit.
        if surface.best is None or surface.remaining < CLOSING_RUNS or not is_stochastic(task.evaluator):
            return fit
        surface.noisy = True
        return self._fit_under_noise(task, surface, surface.best)

    def _fit_under_noise(self, task: Task, surface: Surface, first: Points) -> Fit:
        plan, evaluator = self._plan, task.evaluator
        if task.max_runs is None and surface.noisy:
            evaluator.budget = min(max(noisy_budget(surface.size), 2 * evaluator.runs), evaluator.budget)
        closing = min(CLOSING_RUNS + 8 * (len(first) - 1), surface.remaining // 6)
        budget = surface.remaining - closing
        held = min(int(plan.checking_share * budget), plan.checking_designs * Survey.cost_in(surface.size))
        contested = 0 if plan.published else min(budget // 10, MOST_RUNS)
        surface.stream = 0 if self._keeps_one_stream and surface.noisy else None
        terrain = Terrain(surface, max(budget - held - contested - CENTRES, 0))
        evaluator.progress.report("searching", surface.remaining)
        survey = self._survey(terrain, first, task.rng)
        if surface.stream is not None:
            # One stream's optimum is off by that stream's luck, which only others can show.
            surface.stream, terrain.frozen = None, False
            survey.forget()
        terrain.budget = budget
        evaluator.progress.report("checking the estimate", surface.remaining)
        with suppress(OutOfRuns):
            check(survey, plan, contested)
        return conclude(task, terrain, survey, self.uncertainty)

    def _survey(self, terrain: Terrain, first: Points, rng: np.random.Generator) -> Survey:
        survey = Survey(terrain, np.diag(self._first_steps(terrain.surface, first.u[0])))
        terrain.visit(first.u[0], first.values[0])
        with suppress(OutOfRuns):
            self._descend(survey, first.u, rng)
        return survey


@dataclass(frozen=True, kw_only=True)
class FromOneStart(NoisyOptimiser):
    def _first_points(self, surface: Surface, rng: np.random.Generator) -> Points:
        # Most of a small budget is kept for the search, unless no start can be found without it.
        surface.reserve = 3 * surface.remaining // 4
        first = find_starts(surface, rng, self.start)
        surface.reserve = 0
        return first if len(first) or not surface.remaining else find_starts(surface, rng, self.start)

    def _search_cap(self, parameters: int) -> int:
        return 25_000 + 2 * noisy_budget(parameters)
