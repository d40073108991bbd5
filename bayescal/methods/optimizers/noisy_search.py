"""The course of an optimisation under noise, for the methods that are made for it.

1. The method's own search runs until it is precise enough, or has used its share of the runs. It takes its step
   sizes from an `AdaptiveDesign`. The direct searches run in rounds, with more lives as they near the optimum.
2. `refine` pools designs about the search's end, and moves to the fitted quadratic's minimum if that is lower.
3. Large noise makes the designs wide, and a wide quadratic can have its minimum in the wrong place. Earlier points
   are then run again, and one that is clearly lower is taken instead.
4. `finish` takes the standard errors and the verdict from the same quadratic.

If the simulator has no noise, the method's search instead takes its place in `search.optimise`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from bayescal.fit import Fit, History, Task
from bayescal.methods.noise import is_stochastic, raise_n
from bayescal.methods.optimizers.adaptive_design import (
    CENTRES,
    AdaptiveDesign,
    MoveRule,
    design_cost,
    is_lower,
    never,
    refine,
)
from bayescal.methods.optimizers.base import Optimiser
from bayescal.methods.optimizers.local_model import coded
from bayescal.methods.optimizers.objective import Evaluations, ObjectiveFunction, Trace, mean_value
from bayescal.methods.optimizers.search import FIRST_STEP, PRIOR_SEARCH_CAP, Search, find_starts, optimise
from bayescal.methods.uncertainty.estimate import CLOSING_RUNS
from bayescal.methods.uncertainty.finish import finish
from bayescal.numerics.arrays import Array
from bayescal.numerics.quadratic import term_count
from bayescal.numerics.simplex import End

# From a design and rows of starts, it records its answers in the objective's trace. It may raise BudgetSpent.
NoisySearch = Callable[[AdaptiveDesign, Array], None]
# (objective, point, axes, resolution, repeats) -> the best point, once differences fall below the resolution.
DirectSearchRound = Callable[[ObjectiveFunction, Array, Array, float, int], Array]

# The default budget under noise: this many runs for each term of a quadratic, and at least the second figure.
_RUNS_PER_TERM, _FEWEST_RUNS = 250, 2000
# `finish` may need this many runs for each further start, to tell whether its end is an optimum of its own.
_CLOSING_RUNS_PER_START = 8
# A paper's algorithm keeps only this share of the budget, and this many designs, for checking its end.
_PUBLISHED_SHARE, _PUBLISHED_DESIGNS = 0.1, 12

# In log-likelihood units: a noise sd at which a direct search needs no more lives, and the gain that matters to it
# where there is no noise.
_LOW_NOISE, _LEAST_GAIN = 0.075, 5e-3
# More lives halve the noise's sd, at least.
_LIVES_FACTOR = 4
# The most rounds from each start before the best is chosen.
_MOST_FIRST_ROUNDS = 3
# Repeats allow shorter steps, down to this share of the design's.
_LEAST_STEP = 0.4
# After a gain, the next design should see the objective increase by this share of it, since the end is still far.
SHARE_OF_GAIN = 0.01

# The earlier points that are run again: eight, which halve to one in three stages.
_CANDIDATES = 8
# They get a tenth of the budget within these limits. Fewer runs would decide nothing.
_FEWEST_RERUNS, _MOST_RERUNS = 60, 600
# In radii of a design whose curvatures are known: a point nearer than this is the estimate itself.
_APART = 0.1
# Curvatures are known if their relative error is below this: two standard errors from 0.
_KNOWN = 0.5
# The standard errors by which an earlier point must be lower, which chance gives less than once in a hundred.
_SIGNIFICANT = 2.5


@dataclass(frozen=True)
class SearchPlan:
    """How a method searches under noise, and how its end is checked.

    Attributes:
        search: The method's own algorithm.
        steps, first_step: The user's option, and the step in prior spreads for parameters that it leaves out.
        one_stream: Whether the whole search uses common random numbers.
        checking_share, checking_designs: The most of the budget, and the most designs, kept for `refine`. The
            defaults suit a direct search, which leaves no quadratic behind it.
        should_move: When the estimate moves on to the minimum of the fitted quadratic.
        published: Whether it is a paper's algorithm, which runs as printed on any simulator.
        without_noise: The search for a simulator without noise, if the method has a better one than `search`.
    """

    search: NoisySearch
    steps: object
    one_stream: bool = False
    first_step: float = FIRST_STEP
    checking_share: float = 0.5
    checking_designs: int = 100
    should_move: MoveRule = is_lower
    published: bool = False
    without_noise: Search | None = None

    def as_published(self) -> "SearchPlan":
        """For a paper's algorithm: it gets nine tenths of the runs, and its answer stands however bad it is."""
        return replace(
            self,
            checking_share=_PUBLISHED_SHARE,
            checking_designs=_PUBLISHED_DESIGNS,
            should_move=never,
            published=True,
        )


def one_start_cap(parameters: int) -> int:
    """The default cap on runs for a method with one start."""
    return PRIOR_SEARCH_CAP + 2 * _noisy_budget(parameters)


def _noisy_budget(parameters: int) -> int:
    return max(_FEWEST_RUNS, _RUNS_PER_TERM * term_count(parameters))


def find_one_start(objective: ObjectiveFunction, rng: np.random.Generator, start: object) -> Evaluations:
    """As `find_starts`, but with only a quarter of the budget, unless no start can be found with that."""
    objective.reserve = 3 * objective.remaining // 4
    first = find_starts(objective, rng, start)
    objective.reserve = 0
    return first if len(first) or not objective.remaining else find_starts(objective, rng, start)


def optimise_noisy(
    task: Task,
    method: Optimiser,
    objective: ObjectiveFunction,
    first: Evaluations,
    plan: SearchPlan,
    doublings: int = 0,
) -> Fit:
    """Carry out `plan` from the points `first`. `doublings` is that of `optimise`, for a simulator without noise."""
    if np.isfinite(first.values).any() and (objective.is_noisy() or plan.published):
        return _fit_under_noise(task, method, objective, first, plan)
    fit = optimise(task, method, objective, first, plan.without_noise or partial(_search_from_each, plan), doublings)
    # A simulator can be free of noise at a start, as where nobody survives, and noisy at the fit.
    if objective.best is None or objective.remaining < CLOSING_RUNS or not is_stochastic(task.evaluator):
        return fit
    objective.noisy = True
    return _fit_under_noise(task, method, objective, objective.best, plan)


def _run_search(plan: SearchPlan, objective: ObjectiveFunction, first: Evaluations, runs: int) -> AdaptiveDesign:
    """Search with at most `runs` runs. The answer is the last point of `objective.trace.path`."""
    design = AdaptiveDesign(
        objective, np.diag(objective.coordinates.read_steps(plan.steps, first.u[0], plan.first_step))
    )
    objective.trace = Trace()
    objective.record(first.u[0], first.values[0])
    with objective.up_to(runs):
        plan.search(design, first.u)
    return design


def _search_from_each(plan: SearchPlan, objective: ObjectiveFunction, first: Evaluations) -> list[End]:
    """Without noise: a search from each start in turn. They leave a third of the runs for the polish."""
    ends = []
    for row in range(len(first)):
        runs = min(2 * objective.remaining // (3 * (len(first) - row)), _noisy_budget(objective.size) // 4)
        _run_search(plan, objective, first[[row]], runs)
        last = objective.run_whole(objective.trace.path[-1].point[None])
        best = last if last.values[0] <= first.values[row] else first[[row]]
        ends.append(End(best.u[0], float(best.values[0]), True))
    return ends


def _fit_under_noise(
    task: Task, method: Optimiser, objective: ObjectiveFunction, first: Evaluations, plan: SearchPlan
) -> Fit:
    evaluator = task.evaluator
    if task.max_runs is None and objective.noisy:
        evaluator.budget = min(max(_noisy_budget(objective.size), 2 * evaluator.runs), evaluator.budget)
    closing = min(CLOSING_RUNS + _CLOSING_RUNS_PER_START * (len(first) - 1), objective.remaining // 6)
    budget = objective.remaining - closing
    checking = min(int(plan.checking_share * budget), plan.checking_designs * design_cost(objective.size))
    reruns = 0 if plan.published else min(budget // 10, _MOST_RERUNS)
    objective.stream = 0 if plan.one_stream and objective.noisy else None
    evaluator.progress.report("searching", objective.remaining)
    design = _run_search(plan, objective, first, max(budget - checking - reruns - CENTRES, 0))
    if objective.stream is not None:
        # One stream's optimum is off by that stream's own error, which only other streams can show.
        objective.stream = None
        design.forget()
    evaluator.progress.report("checking the estimate", objective.remaining)
    with objective.up_to(budget):
        _check_end(design, plan, reruns)
    point, ends = objective.trace.path[-1].point, [end for end in objective.trace.ends if np.isfinite(end[1])]
    return finish(
        task,
        objective,
        point,
        uncertainty=method.uncertainty,
        converged=True,
        history={**_path_history(objective), **_replication_history(objective, point)},
        ends=ends if len(ends) > 1 else (),
        design=design,
    )


def search_in_rounds(search: DirectSearchRound, design: AdaptiveDesign, starts: Array) -> None:
    """Run a direct search from each start, then again and again from the best, each time along freshly fitted axes.

    When a round gains no more than the noise, later ones get more lives, or else more repeats of each point.
    """
    objective, repeats = design.objective, 1
    point = _best_of_first_rounds(search, design, starts)
    # On a smooth objective, the polish finds the last digits in fewer runs.
    while not (objective.repeatable and design.is_noise_free):
        design.update(point)
        before = objective.mean_at(point, 2 * repeats)
        # Near a minimum, the step that noise hides goes with the root of its sd, and so the 4th root of the repeats.
        noise_sd, axes = design.noise_sd / np.sqrt(repeats), design.axes * max(repeats**-0.25, _LEAST_STEP)
        found = search(objective, point, axes, _resolution(design, repeats), repeats)
        after = objective.mean_at(found, 2 * repeats)
        gain = before - after if np.isfinite(after) else -np.inf
        point = found if gain > -noise_sd else point
        objective.record(point, after if point is found else before)
        design.least_increase = SHARE_OF_GAIN * gain if np.isfinite(gain) else 0.0
        if gain > max(2 * noise_sd, _LEAST_GAIN * objective.unit):
            continue
        if noise_sd <= _LOW_NOISE * objective.unit:
            return
        if raise_n(objective.evaluator, _LIVES_FACTOR):
            design.forget()
        elif objective.repeatable:
            return
        else:
            repeats *= 2


def _resolution(design: AdaptiveDesign, repeats: int) -> float:
    """The least spread of values whose order can be trusted."""
    rounding = 1e-14 * abs(design.value) if np.isfinite(design.value) else 0.0
    # A little above the mean range of d + 1 values of pure noise.
    by_chance = (2 + np.log(design.objective.size)) * design.noise_sd
    return float(max(by_chance / np.sqrt(repeats), _LEAST_GAIN * design.objective.unit, rounding))


def _best_of_first_rounds(search: DirectSearchRound, design: AdaptiveDesign, starts: Array) -> Array:
    """Search from each start until a third of the runs are spent, and return the lowest end."""
    objective, trace = design.objective, design.objective.trace
    for start in starts:
        design.measure_noise(start)
        # The noise falls on the way down, so a search goes on while that makes its resolution three times finer.
        for _ in range(_MOST_FIRST_ROUNDS):
            before, coarse = design.value, _resolution(design, 1)
            start = search(objective, start, design.axes, coarse, 1)
            design.measure_noise(start)
            if not (design.value < before and _resolution(design, 1) < coarse / 3):
                break
        trace.ends.append((start, design.value))
        best, value = min(trace.ends, key=lambda end: end[1])
        objective.record(best, value)
        if trace.requested > objective.limit / 3:
            break
    return best


def _check_end(design: AdaptiveDesign, plan: SearchPlan, reruns: int) -> None:
    """Fit a quadratic about the search's end, and record any better answer that turns up.

    If the noise is large, `reruns` runs are kept for comparing the estimate with earlier points.
    """
    objective = design.objective
    point = search_end = objective.trace.path[-1].point
    if not plan.published:
        # The search's last step was never run, and may have left the valley.
        design.measure_noise(point)
        if (point := design.or_incumbent(point)) is not search_end:
            design.model = None
            objective.record(point, np.nan)
    # That is, larger than the objective's increase over one standard error.
    large_noise = design.noise_sd > objective.unit / 2 and reruns > 0
    point = refine(design, point, plan.should_move, spare=reruns if large_noise else 0)
    # Comparing single runs would bring back any bias that smoothing the outputs has removed.
    if large_noise and (design.model is None or design.model.bias(point) <= design.noise_sd / 4):
        _successive_halving(objective, point, _earlier_points(design, point, search_end))


def _earlier_points(design: AdaptiveDesign, point: Array, search_end: Array) -> Array:
    """Points spread over the search's path, more of them from its beginning, where it moved the most."""
    path = design.objective.trace.path
    counts = np.array([step.requested for step in path])
    wanted = np.geomspace(design.cost, max(counts[-1], 1), _CANDIDATES - 2)
    rows = np.searchsorted(counts, wanted).clip(0, len(path) - 1)
    candidates = np.unique([search_end, path[0].point, *(path[row].point for row in rows)], axis=0)
    apart = _APART if design.model is not None and design.model.relative_error < _KNOWN else 0.0
    return candidates[np.linalg.norm(coded(candidates, point, design.axes), axis=1) > apart]


def _successive_halving(objective: ObjectiveFunction, point: Array, candidates: Array) -> None:
    """Run the candidates again and again, dropping the worse half each time. Record the last if it beats `point`."""
    runs = min(objective.remaining, _MOST_RERUNS)
    if runs < _FEWEST_RERUNS or not len(candidates):
        return
    # A third of the runs choose the candidate, and a third at each of the two points then test it.
    totals, stages = np.zeros(len(candidates)), int(np.ceil(np.log2(len(candidates))))
    for _ in range(stages):
        repeats = max(runs // (3 * stages * len(candidates)), 1)
        totals = totals + repeats * np.array([mean_value(row) for row in objective.repeated(candidates, repeats)])
        kept = np.argsort(totals, kind="stable")[: (len(candidates) + 1) // 2]
        candidates, totals = candidates[kept], totals[kept]
    if _beats(objective, candidates[0], point, min(objective.remaining // 2, runs // 3)):
        objective.record(candidates[0], np.nan)


def _beats(objective: ObjectiveFunction, candidate: Array, point: Array, repeats: int) -> bool:
    """Welch's test, on fresh runs. It ends after a quarter of them if the candidate is behind by then."""
    values = np.empty((2, 0))
    for count in (repeats // 4, repeats - repeats // 4):
        values = np.hstack([values, objective.repeated(np.stack([candidate, point]), count)])
        theirs, ours = (mean_value(row) for row in values)
        if np.isinf([theirs, ours]).any():
            return theirs < ours
        if theirs > ours:
            return False
    error = np.sqrt(sum(row[np.isfinite(row)].var(ddof=1) / np.isfinite(row).sum() for row in values))
    return bool(ours - theirs > _SIGNIFICANT * error)


def _path_history(objective: ObjectiveFunction) -> History:
    points, values, _, runs = (np.array(column) for column in zip(*objective.trace.path, strict=True))
    return {
        "path": (("step", "parameter"), objective.coordinates.to_user(points)),
        "path_runs": (("step",), runs),
        "path_objective": (("step",), values),
    }


def _replication_history(objective: ObjectiveFunction, point: Array) -> History:
    """The replications, the covariance of their mean, and Hotelling's cut-off for its 95% region."""
    if objective.trace.replications is None:
        return {}
    replications = objective.coordinates.to_user(objective.trace.replications)
    count, size = replications.shape
    # An estimate that has been moved from their mean keeps that mean inside its region.
    shift = objective.coordinates.to_user(point) - replications.mean(axis=0)
    covariance, df = np.cov(replications.T) / count + np.outer(shift, shift), count - size
    cutoff = size * (count - 1) / df * scipy.stats.f.isf(0.05, size, df) if df > 0 else np.inf
    return {
        "replications": (("replication", "parameter"), replications),
        "monte_carlo_covariance": (("parameter", "other_parameter"), covariance),
        "monte_carlo_cutoff": ((), cutoff),
    }
