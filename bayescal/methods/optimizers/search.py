"""The course of an optimisation, for a simulator without noise.

1. `find_starts` runs a Sobol sample of the priors, and picks good points that lie far apart.
2. The method's own search runs from each. `descend`, the quasi-Newton search, serves several methods.
3. `polish` takes Newton steps from each end, with a measured Hessian, until they gain nothing.
4. While the searches end at many different optima, more starts are made.
5. `leave_plateaus` searches on from ends at which some parameter has ceased to matter.
6. `finish` turns the best end into a fit.

`optimise` makes steps 2 to 6. If the simulator is stochastic after all, it searches with common random numbers.
"""

from collections.abc import Callable

import numpy as np

from bayescal.errors import InputError, Notice, SimulatorError
from bayescal.evaluation.evaluator import BudgetSpent
from bayescal.fit import Fit, Task
from bayescal.methods.failures import why_no_likelihood
from bayescal.methods.optimizers.adaptive_design import design_cost
from bayescal.methods.optimizers.base import Optimiser
from bayescal.methods.optimizers.objective import Evaluations, ObjectiveFunction
from bayescal.methods.optimizers.plateaus import leave_plateaus, one_of_each_height
from bayescal.methods.uncertainty.estimate import CLOSING_RUNS, LEAST_CURVATURE, MOST_DESIGNS, polish, without_repeats
from bayescal.methods.uncertainty.finish import finish
from bayescal.numerics.arrays import Array
from bayescal.numerics.descent import Descents
from bayescal.numerics.designs import farthest_first, sobol
from bayescal.numerics.differences import derivatives, stencil
from bayescal.numerics.lockstep import in_lockstep
from bayescal.numerics.region import made_positive
from bayescal.numerics.simplex import End, simplex_search

# From an objective and its starts to points near optima. It may raise BudgetSpent.
Search = Callable[[ObjectiveFunction, Evaluations], list[End]]

# The search of the priors gives up after this many runs with no finite objective. A default cap allows for them.
_MOST_PRIOR_RUNS, PRIOR_SEARCH_CAP = 20_000, 25_000
# Until then it goes in batches of at most this many, and steers by this many of the latest runs.
_LARGEST_BATCH, _LATEST_RUNS = 1000, 5000
# Starts come from this share of the sample, the best: enough to spread them, and none hopeless.
_GOOD_SHARE = 0.25
# Moves among near misses: the range of differential evolution's weight, and a jitter in sds that keeps them varied.
_WEIGHTS, _JITTER = (0.3, 1.0), 0.1
# A stochastic simulator can give zero likelihood by chance, so a user's start gets this many tries.
_START_TRIES = 4

# Six starts miss an optimum that draws half of all searches once in 64 times. They are doubled at most twice.
_STARTS, _DOUBLINGS = 6, 2
# A default cap allows each start this many runs for each parameter, and one more.
_CAP_PER_START = 2000
# In log-likelihood units: ends this near in value are equally good.
_TIE = 1e-6

# In log-likelihood units: where a descent, and a simplex, hand over to the polish, which needs far fewer runs.
_DESCENT_TOLERANCE, _SIMPLEX_TOLERANCE = 1e-3, 1e-2
# In log-likelihood units: how far a descent first assumes that the minimum lies below the best start.
_LEAST_DEPTH = 10
# In prior spreads: a search's first step.
FIRST_STEP = 0.3
# Output cells × stencil points. Beyond this, the Gauss-Newton matrix would take longer than it saves.
_MOST_VALUES = 2_000_000
# Its differences are this many times the gradient's, so that rounding does not swamp them.
_WIDER = 10


def start_count(start: object, starts: int | None) -> int:
    """The number of searches that a method's options ask for."""
    return int(starts or (_STARTS if start is None else 1))


def doublings(start: object, starts: int | None) -> int:
    """How often that number may be doubled: never if the user has chosen the starts."""
    return _DOUBLINGS if start is None and starts is None else 0


def multistart_cap(parameters: int, count: int) -> int:
    """The default cap on runs for `count` searches."""
    return PRIOR_SEARCH_CAP + count * _CAP_PER_START * (parameters + 1)


def sample_size(parameters: int) -> int:
    """The runs of the first search of the priors, by the rule of ten for each parameter."""
    return 20 + 10 * parameters


def _prior_points(objective: ObjectiveFunction, size: int, rng: np.random.Generator) -> Array:
    """Evenly spread points of the prior that the constraint allows, in coordinates."""
    space = objective.space
    x = space.from_unit(sobol(min(int(np.ceil(size / space.allowed_share)), 2**16), space.size, rng))
    x = x[space.allowed(x)][:size]
    if len(x) < size:
        x = np.concatenate([x, space.sample_prior(size - len(x), rng)])
    return objective.coordinates.from_user(x)


def search_prior(objective: ObjectiveFunction, rng: np.random.Generator, size: int | None = None) -> Evaluations:
    """Run `size` points of the prior, and go on until some point has a finite objective.

    The values are all inf only if the budget ended first. It never raises BudgetSpent.
    """
    objective.evaluator.progress.report("looking for starts")
    size = size or sample_size(objective.size)
    seen = objective.run(_prior_points(objective, size, rng))
    while not np.isfinite(seen.values).any() and objective.remaining:
        if len(seen) >= _MOST_PRIOR_RUNS:
            raise nothing_fits(objective)
        size = min(max(size, len(seen) // 4), _LARGEST_BATCH)
        wider = np.concatenate([_near_misses(objective, seen, size, rng), _prior_points(objective, size // 2 + 1, rng)])
        seen = Evaluations.join([seen, objective.run(wider)])
    return seen


def well_spread(seen: Evaluations, count: int) -> Evaluations:
    """The best point, then each time the good point that lies farthest from those already taken."""
    finite = int(np.isfinite(seen.values).sum())
    good = seen[np.argsort(seen.values, kind="stable")[: min(finite, max(2 * count, int(_GOOD_SHARE * len(seen))))]]
    return good[farthest_first(good.u, count)]


def find_starts(
    objective: ObjectiveFunction, rng: np.random.Generator, start: object = None, count: int = 1
) -> Evaluations:
    """Up to `count` points with finite values: the user's `start`, if given, then good and well-spread ones.

    There are none only if the budget ended first. It never raises BudgetSpent.
    """
    parts = []
    if start is not None:
        parts.append(_run_start(objective, start))
    if count > len(parts):
        seen = search_prior(objective, rng, sample_size(objective.size) + 4 * count)
        parts.append(well_spread(seen, count - len(parts)))
    return Evaluations.join(parts)


def nothing_fits(objective: ObjectiveFunction) -> Exception:
    """The error for a search in which no run had a finite objective."""
    evaluator = objective.evaluator
    if len(evaluator.ledger.failures) == evaluator.runs:
        return SimulatorError(f"All {evaluator.runs:,} runs failed. Mend the simulator, or narrow the priors.")
    culprits = ", ".join(f"{name!r} ruled out {count:,}" for name, count in evaluator.ruled_out_by.items() if count)
    return InputError(
        f"None of {evaluator.runs:,} parameter sets from the priors had a finite {objective.name}"
        f"{f': the target {culprits}' if culprits else ''}. "
        + f"{why_no_likelihood(evaluator)} Check that the simulator's outputs are on the targets' scale, ".lstrip()
        + "then widen the targets or move the priors."
    )


def _run_start(objective: ObjectiveFunction, start: object) -> Evaluations:
    u, model = objective.coordinates.read_start(start), objective.evaluator.model
    for _ in range(_START_TRIES if model.asks_for_chance else 1):
        point = objective.run(u[None])
        if np.isfinite(point.values).all():
            return point
    failure = objective.evaluator.ledger.failures.get(int(point.runs[0]))
    culprits = [repr(name) for name, count in objective.evaluator.ruled_out_by.items() if count]
    why = f"the simulator gave {failure.message}" if failure else f"the {objective.name} is not finite"
    raise InputError(
        f"At start={objective.space.params(point.x[0])} {why}{f' for {culprits[0]}' if culprits else ''}. "
        "Give another start, or leave it out to have the prior searched."
    )


def _near_misses(objective: ObjectiveFunction, seen: Evaluations, size: int, rng: np.random.Generator) -> Array:
    """New points among those that came closest to having any likelihood, by differential evolution's move."""
    made = seen[seen.runs >= 0][-_LATEST_RUNS:]
    misses = objective.targets.miss(objective.evaluator.outputs(made.runs))
    known = np.flatnonzero(misses > 0)
    if len(known) < 3:
        return np.empty((0, objective.size))
    closest = made.u[known[np.argsort(misses[known], kind="stable")[: 6 + 3 * objective.size]]]
    base, head, tail = closest[rng.integers(len(closest), size=(3, size))]
    jitter = _JITTER * closest.std(axis=0) * rng.standard_normal(base.shape)
    return base + rng.uniform(*_WEIGHTS, (size, 1)) * (head - tail) + jitter


class GaussNewton:
    """The objective as `Descents` calls it. It remembers its runs, so that a gradient's runs also give a Hessian."""

    def __init__(self, objective: ObjectiveFunction, first: Evaluations) -> None:
        self._objective = objective
        self._run_at = dict(zip(map(bytes, first.u), first.runs.tolist(), strict=True))
        self._applies = objective.targets.has_data and objective.cells * len(stencil(objective.size)) <= _MOST_VALUES

    def __call__(self, asking: Array, u: Array) -> Array:
        points = self._objective.run_whole(u)
        self._run_at.update(zip(map(bytes, u), points.runs.tolist(), strict=True))
        return points.values

    def hessian(self, u: Array, steps: Array) -> Array | None:
        """The objective's Hessian if the outputs were linear. `u` and a step along each axis must have been run."""
        objective = self._objective
        runs = np.array([self._run_at.get(bytes(point), -1) for point in (u, *(u + np.diag(steps)))])
        if not self._applies or runs.min() < 0:
            return None
        outputs, moves = objective.evaluator.outputs(runs), _WIDER * stencil(objective.size)
        margin = (_WIDER + 1) * np.abs(steps)
        centre = np.clip(u, objective.low + margin, objective.high - margin)
        with np.errstate(all="ignore"):
            linear = {
                name: outputs[name][0] + np.tensordot(moves, outputs[name][1:] - outputs[name][0], 1)
                for name in objective.targets
            }
            values = objective.of_outputs(linear, centre + moves * steps)
        if not np.isfinite(values).all():
            return None
        return made_positive(derivatives(values, _WIDER * steps)[1], LEAST_CURVATURE * objective.unit)


def descend(objective: ObjectiveFunction, first: Evaluations) -> list[End]:
    """A quasi-Newton descent from each point. Under noise, where differences mislead, it is a simplex search."""
    if objective.noisy:
        return descend_by_simplex(objective, first)
    unit, function = objective.unit, GaussNewton(objective, first)
    # The first Hessians are those of a quadratic whose minimum lies about a prior spread from each start.
    depths = first.values - first.values.min() + np.ptp(first.values) / len(first) + _LEAST_DEPTH * unit
    hessians = depths[:, None, None] * np.eye(objective.size)
    descents = Descents(function, objective.region, first.u, first.values, hessians, unit, guess=function.hessian)
    descents.run(_DESCENT_TOLERANCE * unit)
    return [End(*end) for end in zip(descents.points, descents.values.tolist(), descents.converged, strict=True)]


def descend_by_simplex(objective: ObjectiveFunction, first: Evaluations, steps: object = None) -> list[End]:
    """A simplex search from each point, side by side. `steps` is the user's option."""
    read_steps, tolerance = objective.coordinates.read_steps, _SIMPLEX_TOLERANCE * objective.unit
    searches = [
        simplex_search(u, value, read_steps(steps, u, FIRST_STEP), objective.region, tolerance)
        for u, value in zip(first.u, first.values, strict=True)
    ]
    return in_lockstep(searches, objective.shared)


def optimise(
    task: Task,
    method: Optimiser,
    objective: ObjectiveFunction,
    first: Evaluations,
    search: Search,
    doublings: int | None = 0,
) -> Fit:
    """Search from the points `first`, polish the ends, and make a fit of the best.

    `doublings` is how often the starts may be doubled. It is None for a global search, whose points are no starts.
    """
    try:
        if not np.isfinite(first.values).any():
            raise BudgetSpent
        if objective.is_noisy():
            first = _prepare_for_noise(objective, first, method.common_random_numbers is not False)
        ends, notices = _optima(objective, first, search, doublings, task.rng)
    except BudgetSpent:
        if objective.best is None:
            raise nothing_fits(objective) from None
        u, noisy = objective.best.u[0], bool(objective.noisy)
        return finish(task, objective, u, uncertainty=method.uncertainty, converged=False, settle=noisy)
    # Among equals, such as the points of a ridge, the one nearest the priors' medians is taken.
    equal = min(end.value for end in ends) + _TIE * objective.unit
    best = min(ends, key=lambda end: (max(end.value, equal), not end.converged, end.point @ end.point))
    return finish(
        task,
        objective,
        best.point,
        uncertainty=method.uncertainty,
        # Under noise, `finish` judges convergence by a fitted quadratic.
        converged=(best.converged or bool(objective.noisy)) and not objective.ran_out,
        notices=notices if best.converged else (),
        ends=[(end.point, end.value) for end in ends if end.converged and end is not best],
        settle=True,
    )


def _prepare_for_noise(objective: ObjectiveFunction, first: Evaluations, common_random_numbers: bool) -> Evaluations:
    """Hold runs back for the fitted quadratic, and run the starts again on the stream that the search will keep."""
    objective.reserve = min(CLOSING_RUNS + MOST_DESIGNS * design_cost(objective.size), objective.remaining // 2)
    if not common_random_numbers:
        return first
    objective.stream = 0
    again = objective.run_whole(first.u)
    return again if np.isfinite(again.values).any() else first


def _optima(
    objective: ObjectiveFunction, first: Evaluations, search: Search, doublings: int | None, rng: np.random.Generator
) -> tuple[list[End], list[Notice]]:
    """Where the searches end, with a warning if a better optimum may have been missed."""

    def ends_from(starts: Evaluations) -> list[End]:
        objective.evaluator.progress.report("searching")
        ends = search(objective, starts)
        return ends if objective.noisy else polish(objective, ends)

    ends, tried = ends_from(first), len(first)
    for _ in range(doublings or 0):
        if not _still_finding(objective, ends, tried):
            break
        more = find_starts(objective, rng, None, tried)
        if not len(more):
            raise BudgetSpent
        ends, tried = without_repeats(ends + ends_from(more), objective), tried + len(more)
    if objective.noisy:
        return ends, []
    many, optima = doublings is not None and _still_finding(objective, ends, tried), len(ends)
    ends, notices = leave_plateaus(objective, ends, descend, rng)
    if not many:
        return ends, notices
    text = (
        f"{tried} starts ended at {optima} different optima, so a better one may have been missed. Use the "
        "method 'genetic' or 'annealing', or give more starts."
    )
    return ends, [Notice("many-optima", text)]


def _still_finding(objective: ObjectiveFunction, ends: list[End], tried: int) -> bool:
    """Whether the starts have ended at more than three heights, and at more than one for every three starts."""
    return not objective.noisy and len(one_of_each_height(objective, ends)) > max(3, tried / 3)
