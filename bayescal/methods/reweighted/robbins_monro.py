"""Stochastic approximation on likelihood-ratio gradients."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayescal.checks import true_or_false
from bayescal.errors import Notice
from bayescal.fit import Fit, Task
from bayescal.methods.base import budget_notice
from bayescal.methods.point.base import Optimiser, check_by_parameter
from bayescal.methods.reweighted.closing import closed
from bayescal.methods.reweighted.source import LifeSource
from bayescal.methods.reweighted.steps import Path, advance, error_of, has_settled, is_precise
from bayescal.methods.reweighted.travel import best_of_prior, first_sample, next_reference
from bayescal.microsimulation.engine import Pool

_MOST_LOST = 4
# The last samples are kept for the curvature, up to this many of them and of their lives.
_KEPT_SAMPLES, _KEPT_LIVES = 16, 400_000


@dataclass(frozen=True, kw_only=True)
class RobbinsMonro(Optimiser):
    """Stochastic approximation for a Microsimulation, with a fresh sample's likelihood-ratio gradient at each step.

    The method of Robbins and Monro (1951) with Glynn's (1990) gradients. Its gains need no tuning: Newton steps
    approach the optimum, and then the k-th gain is the inverse of k times the mean Hessian.

    Args:
        start: A dict by parameter. The default is the priors' medians.
        unbiased: Whether the two factors of the gradient, the means and their derivatives, come from
            independent halves of each sample.
    """

    name = "robbins-monro"
    handles_noise = True
    needs_microsimulation = True

    start: Mapping[str, float] | None = None
    unbiased: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_by_parameter("start", self.start)
        true_or_false("unbiased", self.unbiased)

    def _run_cap(self, parameters: int, ess: int) -> int:
        return 400

    def _fit(self, task: Task) -> Fit:
        source, outer = LifeSource(task, self.name), self._surface(task)
        replicates = 2 if self.unbiased else 1
        pool: Pool | None
        pool, reference, x = first_sample(source, self.objective, self.start, replicates)
        path, iterates = Path(outer.coordinates.from_user(x)), [x]
        kept = deque([pool], int(np.clip(_KEPT_LIVES // source.n, 1, _KEPT_SAMPLES)))
        lost = 0
        while lost < _MOST_LOST:
            if pool is not None and advance(source, pool, path, self.objective, self.unbiased):
                if pool is not kept[-1]:
                    kept.append(pool)
                iterates.append(outer.coordinates.to_user(path.u))
                reference, lost = next_reference(source, reference, iterates[-1], path.share), 0
            elif (lost := lost + 1) > 1:
                source.raise_n(4)
            elif path.hessian is None and (elsewhere := best_of_prior(source, self.objective)) is not None:
                reference, path = elsewhere, Path(outer.coordinates.from_user(elsewhere))
            if not task.evaluator.remaining or (task.max_runs is None and is_precise(outer, path)):
                break
            task.evaluator.progress.report("averaging" if path.points else "approaching the optimum")
            pool = source.sample(reference[None], replicates)
        error = error_of(outer, path)
        faults = [] if has_settled(outer, path) else [_unfinished_notice(task)]
        history = {"iterate": (("iteration", "parameter"), np.array(iterates))}
        first, *others = kept
        return closed(source, first.joined(*others), path.u, self.objective, self.uncertainty, error, faults, history)


def _unfinished_notice(task: Task) -> Notice:
    if not task.evaluator.remaining:
        return budget_notice(task, "before its steps had settled")
    text = "The samples of lives gave no gradient, since the objective is not finite all round. Try another start."
    return Notice("not-converged", text)
