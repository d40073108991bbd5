"""What the optimisers share: starts, a search, a polish, and the fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescal.checks import whole_number
from bayescal.errors import InputError, Notice, SimulatorError
from bayescal.evaluation.evaluator import BudgetSpent
from bayescal.fit import Fit, Task
from bayescal.methods.optimizers.base import Optimiser, check_by_parameter
from bayescal.methods.optimizers.objective import Evaluations, ObjectiveFunction
from bayescal.methods.uncertainty.draws import REFITS
from bayescal.methods.uncertainty.estimate import polish, without_repeats
from bayescal.methods.uncertainty.finish import finish, runs_to_finish
from bayescal.numerics.arrays import Array
from bayescal.numerics.descent import Descents
from bayescal.numerics.designs import farthest_first, sobol
from bayescal.numerics.differences import derivatives, stencil
from bayescal.numerics.lockstep import in_lockstep
from bayescal.numerics.region import made_positive
from bayescal.numerics.simplex import End, simplex_search

_MOST_SEARCH_RUNS = 20_000
_GOOD_SHARE = 0.25

_MOST_VALUES = 2_000_000

_TOLERANCE = 1e-3
_SIMPLEX_STEP, _SIMPLEX_TOLERANCE = 0.3, 1e-2

_STARTS, _FURTHER_ROUNDS = 6, 2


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
    size = size or 20 + 10 * objective.size
    seen = objective.run(_prior_points(objective, size, rng))
    while not np.isfinite(seen.values).any() and objective.remaining:
        if len(seen) >= _MOST_SEARCH_RUNS:
            raise nothing_fits(objective)
        size = min(max(size, len(seen) // 4), 1000)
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
        seen = search_prior(objective, rng, 20 + 10 * objective.size + 4 * count)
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
        f"{f': the target {culprits}' if culprits else ''}. Check that the simulator's outputs are on the "
        "targets' scale, then widen the targets or move the priors."
    )


def _run_start(objective: ObjectiveFunction, start: object) -> Evaluations:
    u, model = objective.coordinates.read_start(start), objective.evaluator.model
    # A stochastic simulator can give zero likelihood by chance.
    for _ in range(4 if model.takes_rng or model.n else 1):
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
    made = seen[seen.runs >= 0][-5000:]
    misses = objective.targets.miss(objective.evaluator.outputs(made.runs))
    known = np.flatnonzero(misses > 0)
    if len(known) < 3:
        return np.empty((0, objective.size))
    closest = made.u[known[np.argsort(misses[known], kind="stable")[: 6 + 3 * objective.size]]]
    base, head, tail = closest[rng.integers(len(closest), size=(3, size))]
    jitter = 0.1 * closest.std(axis=0) * rng.standard_normal(base.shape)
    return base + rng.uniform(0.3, 1.0, (size, 1)) * (head - tail) + jitter


class GaussNewton:
    """The objective for `Descents`, which remembers its runs so that it can tell their curvature."""

    def __init__(self, objective: ObjectiveFunction, first: Evaluations) -> None:
        self._objective = objective
        self._run_at = dict(zip(map(bytes, first.u), first.runs.tolist(), strict=True))
        targets = objective.targets
        cells = sum(target.observed.size for target in targets.values())
        self._applies = targets.has_data and cells * len(stencil(objective.size)) <= _MOST_VALUES

    def __call__(self, asking: Array, u: Array) -> Array:
        points = self._objective.run_whole(u)
        self._run_at.update(zip(map(bytes, u), points.runs.tolist(), strict=True))
        return points.values

    def hessian(self, u: Array, steps: Array) -> Array | None:
        """The objective's, were the outputs linear. `u` and a step from it along each axis must have been run."""
        objective = self._objective
        runs = np.array([self._run_at.get(bytes(point), -1) for point in (u, *(u + np.diag(steps)))])
        if not self._applies or runs.min() < 0:
            return None
        outputs, moves = objective.evaluator.outputs(runs), 10 * stencil(objective.size)
        centre = np.clip(u, objective.low + 11 * np.abs(steps), objective.high - 11 * np.abs(steps))
        with np.errstate(all="ignore"):
            straight = {
                name: outputs[name][0] + np.tensordot(moves, outputs[name][1:] - outputs[name][0], 1)
                for name in objective.targets
            }
            values = objective.criterion(straight, objective.coordinates.to_user(centre + moves * steps))
        if not np.isfinite(values).all():
            return None
        return made_positive(derivatives(values, 10 * steps)[1], 1e-8 * objective.unit)


def descend(objective: ObjectiveFunction, first: Evaluations) -> list[End]:
    """Where a descent from each point ends. Differences would measure only noise, so under it a simplex serves."""
    if objective.noisy:
        return _by_simplex(objective, first)
    unit = objective.unit
    function, hessians = GaussNewton(objective, first), _first_hessians(objective, first)
    descents = Descents(function, objective.region, first.u, first.values, hessians, unit, guess=function.hessian)
    descents.run(_TOLERANCE * unit, 40 + 20 * objective.size)
    return [End(*end) for end in zip(descents.points, descents.values.tolist(), descents.converged, strict=True)]


def _first_hessians(objective: ObjectiveFunction, first: Evaluations) -> Array:
    """A bowl in which each start lies about a prior spread from the bottom."""
    depths = first.values - first.values.min() + np.ptp(first.values) / len(first) + 10 * objective.unit
    return depths[:, None, None] * np.eye(objective.size)


def _by_simplex(objective: ObjectiveFunction, first: Evaluations) -> list[End]:
    steps, tolerance = np.full(objective.size, _SIMPLEX_STEP), _SIMPLEX_TOLERANCE * objective.unit
    starts = zip(first.u, first.values, strict=True)
    return in_lockstep(
        [simplex_search(*start, steps, objective.region, tolerance) for start in starts], objective.shared
    )


@dataclass(frozen=True, kw_only=True)
class SearchingOptimiser(Optimiser):
    """An optimiser that is made for a steady objective. Under noise it searches with common random numbers."""

    def _first_points(self, objective: ObjectiveFunction, rng: np.random.Generator) -> Evaluations:
        raise NotImplementedError

    def _search(self, objective: ObjectiveFunction, first: Evaluations, rng: np.random.Generator) -> list[End]:
        """Points near optima. It may raise BudgetSpent."""
        raise NotImplementedError

    def _search_cap(self, parameters: int) -> int:
        raise NotImplementedError

    def _run_cap(self, parameters: int, ess: int) -> int:
        refits = 100 * REFITS * (parameters + 1) if self.uncertainty == "bootstrap" else 0
        return self._search_cap(parameters) + refits

    def _fit(self, task: Task) -> Fit:
        objective = self._objective_function(task)
        task.evaluator.progress.report("looking for starts")
        return self._fit_from(task, objective, self._first_points(objective, task.rng))

    def _fit_from(self, task: Task, objective: ObjectiveFunction, first: Evaluations) -> Fit:
        try:
            if not np.isfinite(first.values).any():
                raise BudgetSpent
            if objective.is_noisy():
                first = self._prepare_for_noise(objective, first)
            task.evaluator.progress.report("searching")
            ends, notices = self._optima(objective, first, task.rng)
        except BudgetSpent:
            if objective.best is None:
                raise nothing_fits(objective) from None
            u = objective.best.u[0]
            return finish(
                task, objective, u, uncertainty=self.uncertainty, converged=False, settle=bool(objective.noisy)
            )
        # Among equals, such as the points of a ridge, the one nearest the priors' medians.
        equal = min(end.value for end in ends) + 1e-6 * objective.unit
        best = min(ends, key=lambda end: (max(end.value, equal), not end.converged, end.point @ end.point))
        optima = [end for end in ends if end.converged and end is not best]
        return finish(
            task,
            objective,
            best.point,
            uncertainty=self.uncertainty,
            # Under noise, it is the fitted quadratic that tells.
            converged=(best.converged or bool(objective.noisy)) and not objective.ran_out,
            notices=notices if best.converged else (),
            ends=(np.array([end.point for end in optima]), np.array([end.value for end in optima])),
            settle=True,
        )

    def _optima(
        self, objective: ObjectiveFunction, first: Evaluations, rng: np.random.Generator
    ) -> tuple[list[End], list[Notice]]:
        ends = self._search(objective, first, rng)
        return (ends if objective.noisy else polish(objective, ends)), []

    def _prepare_for_noise(self, objective: ObjectiveFunction, first: Evaluations) -> Evaluations:
        objective.reserve = min(4 * runs_to_finish(objective.size, "hessian", noisy=True), objective.remaining // 2)
        if self.common_random_numbers is False:
            return first
        objective.stream = 0
        again = objective.run_whole(first.u)
        return again if np.isfinite(again.values).any() else first


@dataclass(frozen=True, kw_only=True)
class LocalOptimiser(SearchingOptimiser):
    start: Any = None
    # By default several, or one when `start` is given.
    starts: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_by_parameter("start", self.start)
        if self.starts is not None:
            whole_number("starts", self.starts)

    @property
    def _start_count(self) -> int:
        return int(self.starts or (_STARTS if self.start is None else 1))

    def _first_points(self, objective: ObjectiveFunction, rng: np.random.Generator) -> Evaluations:
        return find_starts(objective, rng, self.start, self._start_count)

    def _search(self, objective: ObjectiveFunction, first: Evaluations, rng: np.random.Generator) -> list[End]:
        return descend(objective, first)

    def _optima(
        self, objective: ObjectiveFunction, first: Evaluations, rng: np.random.Generator
    ) -> tuple[list[End], list[Notice]]:
        """While most starts end at optima of their own, a better one may lie unseen, so more starts are made."""
        (ends, _), tried = super()._optima(objective, first, rng), len(first)
        for _ in range(_FURTHER_ROUNDS if self.starts is None and self.start is None else 0):
            if not _still_finding(objective, ends, tried):
                break
            more = find_starts(objective, rng, None, tried)
            if not len(more):
                raise BudgetSpent
            ends, tried = without_repeats(ends + super()._optima(objective, more, rng)[0], objective), tried + len(more)
        if not _still_finding(objective, ends, tried):
            return ends, []
        text = (
            f"{tried} starts ended at {len(ends)} different optima, so a better one may have been missed. Use the "
            "method 'genetic' or 'annealing', or give more starts."
        )
        return ends, [Notice("many-optima", text)]

    def _search_cap(self, parameters: int) -> int:
        return 25_000 + self._start_count * 2000 * (parameters + 1)


def _still_finding(objective: ObjectiveFunction, ends: list[End], tried: int) -> bool:
    """Optima of one height, such as mirror images or points of a plateau, count once."""
    heights = 1 + int((np.diff(sorted(end.value for end in ends)) > 0.01 * objective.unit).sum())
    return not objective.noisy and heights > max(3, tried / 3)
