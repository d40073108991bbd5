"""What the optimisers under noise share.

Loud noise forces designs to be wide, and a quadratic over a wide design can have its minimum in the wrong place.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescal.fit import Fit, Task
from bayescal.methods.noise import is_stochastic
from bayescal.methods.optimizers.base import check_by_parameter
from bayescal.methods.optimizers.composite_design import CompositeDesign, coded
from bayescal.methods.optimizers.noisy_objective import (
    CENTRES,
    NoisyFunction,
    NoisyObjective,
    OutOfRuns,
    Visit,
    mean_value,
)
from bayescal.methods.optimizers.noisy_outcome import CLOSING_RUNS, Follows, conclude, examine, is_lower
from bayescal.methods.optimizers.objective import Evaluations, ObjectiveFunction
from bayescal.methods.optimizers.search import LocalOptimiser, SearchingOptimiser, find_starts
from bayescal.numerics.arrays import Array
from bayescal.numerics.quadratic import term_count
from bayescal.numerics.simplex import End

_RIVALS = 8
# In the units of a frame that is known to suit the function: a place nearer than this is the estimate itself.
_APART = 0.1
# The standard errors by which a rival must win.
_CLEARLY = 2.5
_FEWEST_RUNS, MOST_RUNS = 60, 600

# (landscape, point, axes, resolution, repeats) -> the best point, once differences fall below the resolution.
DirectSearchRound = Callable[[NoisyFunction, Array, Array, float, int], Array]

# As shares of `rise`: the noise that is low enough, and the differences that matter where there is none.
_QUIET, _EXACT = 0.15, 1e-2
_MOST_FIRST_ROUNDS = 3

FIRST_STEP = 0.3


def _successive_halving(survey: CompositeDesign, point: Array, searched: Array) -> None:
    """Go back from `point` to an earlier visit, or to `searched`, the search's own end, if that is clearly lower."""
    landscape = survey.landscape
    runs = min(landscape.remaining, MOST_RUNS)
    rivals = _rivals(survey, point, searched)
    if runs < _FEWEST_RUNS or not len(rivals):
        return
    # Half of the rivals drop out at each stage.
    totals, stages = np.zeros(len(rivals)), int(np.ceil(np.log2(len(rivals))))
    for _ in range(stages):
        repeats = max(runs // (3 * stages * len(rivals)), 1)
        totals = totals + repeats * np.array([mean_value(row) for row in _repeated(landscape, rivals, repeats)])
        kept = np.argsort(totals, kind="stable")[: (len(rivals) + 1) // 2]
        rivals, totals = rivals[kept], totals[kept]
    if _beats(landscape, rivals[0], point, min(landscape.remaining // 2, runs // 3)):
        landscape.visit(rivals[0], np.nan)


def _rivals(survey: CompositeDesign, point: Array, searched: Array) -> Array:
    """Visits spread over the search, more of them from its beginning, where it moved the most."""
    visits = survey.landscape.visits
    counts = np.array([visit.runs for visit in visits])
    rows = np.searchsorted(counts, np.geomspace(survey.cost, max(counts[-1], 1), _RIVALS - 2)).clip(0, len(visits) - 1)
    rivals = np.unique([searched, visits[0].point, *(visits[row].point for row in rows)], axis=0)
    apart = _APART if survey.model is not None and survey.model.relative_error < 0.5 else 0.0
    return rivals[np.linalg.norm(coded(rivals, point, survey.axes), axis=1) > apart]


def _beats(landscape: NoisyFunction, rival: Array, point: Array, repeats: int) -> bool:
    """Welch's test, on runs that played no part in choosing the rival. A rival that falls behind is dropped early."""
    values = np.empty((2, 0))
    for count in (repeats // 4, repeats - repeats // 4):
        values = np.hstack([values, _repeated(landscape, np.stack([rival, point]), count)])
        theirs, ours = (mean_value(row) for row in values)
        if np.isinf([theirs, ours]).any():
            return theirs < ours
        if theirs > ours:
            return False
    error = np.sqrt(sum(row[np.isfinite(row)].var(ddof=1) / np.isfinite(row).sum() for row in values))
    return bool(ours - theirs > _CLEARLY * error)


def _repeated(landscape: NoisyFunction, points: Array, repeats: int) -> Array:
    return landscape(np.repeat(points, repeats, axis=0)).reshape(len(points), repeats)


def search_in_rounds(survey: CompositeDesign, starts: Array, search: DirectSearchRound) -> None:
    """One round from each start, then rounds from the best, each in a freshly fitted frame."""
    landscape, repeats = survey.landscape, 1
    point = _best_of_first_rounds(survey, starts, search)
    # On a smooth function the caller has better means to the last digits.
    while not (landscape.frozen and survey.is_quiet):
        survey.update(point)
        before = landscape.at(point, 2 * repeats)
        noise_sd = survey.noise_sd / np.sqrt(repeats)
        found = search(landscape, point, survey.axes * max(repeats**-0.25, 0.4), _resolution(survey, repeats), repeats)
        after = landscape.at(found, 2 * repeats)
        gain = before - after if np.isfinite(after) else -np.inf
        point = found if gain > -noise_sd else point
        landscape.visit(point, after if point is found else before)
        survey.least_climb = 0.01 * gain if np.isfinite(gain) else 0.0
        if gain > max(2 * noise_sd, _EXACT * landscape.rise):
            continue
        if noise_sd <= _QUIET * landscape.rise:
            return
        if landscape.raise_lives(4):
            survey.forget()
        elif landscape.frozen:
            return
        else:
            repeats *= 2


def _resolution(survey: CompositeDesign, repeats: int) -> float:
    """Values that differ by less than this are in no order that can be trusted."""
    rounding = 1e-14 * abs(survey.value) if np.isfinite(survey.value) else 0.0
    hidden = (2 + np.log(survey.landscape.size)) * survey.noise_sd
    return float(max(hidden / np.sqrt(repeats), _EXACT * survey.landscape.rise, rounding))


def _best_of_first_rounds(survey: CompositeDesign, starts: Array, search: DirectSearchRound) -> Array:
    landscape, ends = survey.landscape, survey.landscape.ends
    for start in starts:
        survey.listen(start)
        # The noise falls on the way down, so a search that has gained much goes on with a finer resolution.
        for _ in range(_MOST_FIRST_ROUNDS):
            before, coarse = survey.value, _resolution(survey, 1)
            start = search(landscape, start, survey.axes, coarse, 1)
            survey.listen(start)
            if not (survey.value < before and _resolution(survey, 1) < coarse / 3):
                break
        ends.append(Visit(landscape.runs, start, survey.value))
        best = min(ends, key=lambda end: end.value)
        landscape.visit(best.point, best.value)
        if landscape.runs > landscape.budget / 3:
            break
    return best.point


@dataclass(frozen=True)
class FollowUp:
    # The share of the budget, and the most designs, that are held back for a quadratic about its end.
    checking_share: float
    checking_designs: int = 12
    # When the estimate moves on to that quadratic's minimum.
    follows: Follows = is_lower
    # A paper's algorithm runs as printed on any simulator, and its answer stands however bad it is.
    published: bool = False


PUBLISHED = FollowUp(0.1, follows=lambda model, point: False, published=True)


def check(survey: CompositeDesign, plan: FollowUp, contested: int) -> None:
    """Fit a quadratic about the search's end. Any better answer that turns up becomes the last visit.

    `contested` runs are kept for a contest with earlier points, if the noise is loud.
    """
    landscape = survey.landscape
    point = searched = landscape.visits[-1].point
    if not plan.published:
        # The search's last step was never run, and may have left the valley.
        survey.listen(point)
        if (point := survey.vetted(point)) is not searched:
            survey.model = None
            landscape.visit(point, np.nan)
    loud = survey.noise_sd > landscape.rise and contested > 0
    point = examine(survey, point, plan.follows, spare=contested if loud else 0)
    # A contest of single runs would bring back a bias that smoothing the outputs has removed.
    if loud and (survey.model is None or survey.model.bias(point) <= survey.noise_sd / 4):
        _successive_halving(survey, point, searched)


def _noisy_budget(parameters: int) -> int:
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
    def _plan(self) -> FollowUp:
        raise NotImplementedError

    def _descend(self, survey: CompositeDesign, starts: Array, rng: np.random.Generator) -> None:
        """Search `survey.landscape`, whose last visit is then the answer. It may raise OutOfRuns."""
        raise NotImplementedError

    @property
    def _keeps_one_stream(self) -> bool:
        return bool(self.common_random_numbers)

    def _objective_function(self, task: Task) -> ObjectiveFunction:
        objective = super()._objective_function(task)
        # Bad steps are refused before any run is spent.
        self._first_steps(objective, np.zeros(objective.size))
        return objective

    def _first_steps(self, objective: ObjectiveFunction, at: Array) -> Array:
        return objective.coordinates.read_steps(self.steps, at, FIRST_STEP)

    def _search(self, objective: ObjectiveFunction, first: Evaluations, rng: np.random.Generator) -> list[End]:
        """Without noise: a search from each start, which leaves runs for the polish."""
        ends = []
        for row in range(len(first)):
            budget = min(2 * objective.remaining // (3 * (len(first) - row)), _noisy_budget(objective.size) // 4)
            survey = self._survey(NoisyObjective(objective, budget), first[[row]], rng)
            last = objective.run_whole(survey.landscape.visits[-1].point[None])
            best = last if last.values[0] <= first.values[row] else first[[row]]
            ends.append(End(best.u[0], float(best.values[0]), True))
        return ends

    def _fit_from(self, task: Task, objective: ObjectiveFunction, first: Evaluations) -> Fit:
        if np.isfinite(first.values).any() and (objective.is_noisy() or self._plan.published):
            return self._fit_under_noise(task, objective, first)
        fit = super()._fit_from(task, objective, first)
        # A simulator can be steady at a start, as where nobody survives, and noisy at the fit.
        if objective.best is None or objective.remaining < CLOSING_RUNS or not is_stochastic(task.evaluator):
            return fit
        objective.noisy = True
        return self._fit_under_noise(task, objective, objective.best)

    def _fit_under_noise(self, task: Task, objective: ObjectiveFunction, first: Evaluations) -> Fit:
        plan, evaluator = self._plan, task.evaluator
        if task.max_runs is None and objective.noisy:
            evaluator.budget = min(max(_noisy_budget(objective.size), 2 * evaluator.runs), evaluator.budget)
        closing = min(CLOSING_RUNS + 8 * (len(first) - 1), objective.remaining // 6)
        budget = objective.remaining - closing
        held = min(int(plan.checking_share * budget), plan.checking_designs * CompositeDesign.cost_in(objective.size))
        contested = 0 if plan.published else min(budget // 10, MOST_RUNS)
        objective.stream = 0 if self._keeps_one_stream and objective.noisy else None
        terrain = NoisyObjective(objective, max(budget - held - contested - CENTRES, 0))
        evaluator.progress.report("searching", objective.remaining)
        survey = self._survey(terrain, first, task.rng)
        if objective.stream is not None:
            # One stream's optimum is off by that stream's luck, which only others can show.
            objective.stream, terrain.frozen = None, False
            survey.forget()
        terrain.budget = budget
        evaluator.progress.report("checking the estimate", objective.remaining)
        with suppress(OutOfRuns):
            check(survey, plan, contested)
        return conclude(task, terrain, survey, self.uncertainty)

    def _survey(self, terrain: NoisyObjective, first: Evaluations, rng: np.random.Generator) -> CompositeDesign:
        survey = CompositeDesign(terrain, np.diag(self._first_steps(terrain.function, first.u[0])))
        terrain.visit(first.u[0], first.values[0])
        with suppress(OutOfRuns):
            self._descend(survey, first.u, rng)
        return survey


@dataclass(frozen=True, kw_only=True)
class FromOneStart(NoisyOptimiser):
    def _first_points(self, objective: ObjectiveFunction, rng: np.random.Generator) -> Evaluations:
        # Most of a small budget is kept for the search, unless no start can be found without it.
        objective.reserve = 3 * objective.remaining // 4
        first = find_starts(objective, rng, self.start)
        objective.reserve = 0
        return first if len(first) or not objective.remaining else find_starts(objective, rng, self.start)

    def _search_cap(self, parameters: int) -> int:
        return 25_000 + 2 * _noisy_budget(parameters)


@dataclass(frozen=True, kw_only=True)
class DirectSearch(NoisyOptimiser, LocalOptimiser):
    @property
    def _plan(self) -> FollowUp:
        return FollowUp(0.5, checking_designs=100)
