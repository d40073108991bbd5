"""What the optimisers share: starts, a search, a polish, and the fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescal.checks import whole_number
from bayescal.errors import Notice
from bayescal.evaluation.evaluator import BudgetSpent
from bayescal.fit import Fit, Task
from bayescal.methods.point.base import Optimiser, check_by_parameter
from bayescal.methods.search.downhill import descend
from bayescal.methods.search.starts import find_starts, nothing_fits
from bayescal.methods.search.surface import Points, Surface
from bayescal.methods.uncertainty.draws import REFITS
from bayescal.methods.uncertainty.finish import finish, runs_to_finish
from bayescal.methods.uncertainty.polish import polish, without_repeats
from bayescal.numerics.simplex import End

_STARTS, _FURTHER_ROUNDS = 6, 2


@dataclass(frozen=True, kw_only=True)
class SearchingOptimiser(Optimiser):
    """An optimiser that is made for a steady surface. Under noise it searches with common random numbers."""

    def _first_points(self, surface: Surface, rng: np.random.Generator) -> Points:
        raise NotImplementedError

    def _search(self, surface: Surface, first: Points, rng: np.random.Generator) -> list[End]:
        """Points near optima. It may raise BudgetSpent."""
        raise NotImplementedError

    def _search_cap(self, parameters: int) -> int:
        raise NotImplementedError

    def _run_cap(self, parameters: int, ess: int) -> int:
        refits = 100 * REFITS * (parameters + 1) if self.uncertainty == "bootstrap" else 0
        return self._search_cap(parameters) + refits

    def _fit(self, task: Task) -> Fit:
        surface = self._surface(task)
        task.evaluator.progress.report("looking for starts")
        return self._fit_from(task, surface, self._first_points(surface, task.rng))

    def _fit_from(self, task: Task, surface: Surface, first: Points) -> Fit:
        try:
            if not np.isfinite(first.values).any():
                raise BudgetSpent
            if surface.is_noisy():
                first = self._prepare_for_noise(surface, first)
            task.evaluator.progress.report("searching")
            ends, notices = self._optima(surface, first, task.rng)
        except BudgetSpent:
            if surface.best is None:
                raise nothing_fits(surface) from None
            u = surface.best.u[0]
            return finish(task, surface, u, uncertainty=self.uncertainty, converged=False, settle=bool(surface.noisy))
        # Among equals, such as the points of a ridge, the one nearest the priors' medians.
        equal = min(end.value for end in ends) + 1e-6 * surface.objective.unit
        best = min(ends, key=lambda end: (max(end.value, equal), not end.converged, end.point @ end.point))
        optima = [end for end in ends if end.converged and end is not best]
        return finish(
            task,
            surface,
            best.point,
            uncertainty=self.uncertainty,
            # Under noise, it is the fitted quadratic that tells.
            converged=(best.converged or bool(surface.noisy)) and not surface.ran_out,
            notices=notices if best.converged else (),
            ends=(np.array([end.point for end in optima]), np.array([end.value for end in optima])),
            settle=True,
        )

    def _optima(self, surface: Surface, first: Points, rng: np.random.Generator) -> tuple[list[End], list[Notice]]:
        ends = self._search(surface, first, rng)
        return (ends if surface.noisy else polish(surface, ends)), []

    def _prepare_for_noise(self, surface: Surface, first: Points) -> Points:
        surface.reserve = min(4 * runs_to_finish(surface.size, "hessian", noisy=True), surface.remaining // 2)
        if self.common_random_numbers is False:
            return first
        surface.stream = 0
        again = surface.run_whole(first.u)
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

    def _first_points(self, surface: Surface, rng: np.random.Generator) -> Points:
        return find_starts(surface, rng, self.start, self._start_count)

    def _search(self, surface: Surface, first: Points, rng: np.random.Generator) -> list[End]:
        return descend(surface, first)

    def _optima(self, surface: Surface, first: Points, rng: np.random.Generator) -> tuple[list[End], list[Notice]]:
        """While most starts end at optima of their own, a better one may lie unseen, so more starts are made."""
        (ends, _), tried = super()._optima(surface, first, rng), len(first)
        for _ in range(_FURTHER_ROUNDS if self.starts is None and self.start is None else 0):
            if not _still_finding(surface, ends, tried):
                break
            more = find_starts(surface, rng, None, tried)
            if not len(more):
                raise BudgetSpent
            ends, tried = without_repeats(ends + super()._optima(surface, more, rng)[0], surface), tried + len(more)
        if not _still_finding(surface, ends, tried):
            return ends, []
        text = (
            f"{tried} starts ended at {len(ends)} different optima, so a better one may have been missed. Use the "
            "method 'genetic' or 'annealing', or give more starts."
        )
        return ends, [Notice("many-optima", text)]

    def _search_cap(self, parameters: int) -> int:
        return 25_000 + self._start_count * 2000 * (parameters + 1)


def _still_finding(surface: Surface, ends: list[End], tried: int) -> bool:
    """Optima of one height, such as mirror images or points of a plateau, count once."""
    heights = 1 + int((np.diff(sorted(end.value for end in ends)) > 0.01 * surface.objective.unit).sum())
    return not surface.noisy and heights > max(3, tried / 3)
