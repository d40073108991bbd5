"""The simplex method of Nelder and Mead (1965), with and without noise.

Each step reflects the worst of d + 1 vertices through the others, and expands, contracts or shrinks the simplex.
That step is `simplex_step` in numerics/simplex.py. Without noise, the searches from all starts run side by side.
Under noise, a simplex ends once noise hides the order of its vertices, and `search_in_rounds` starts another.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayescal.checks import one_of
from bayescal.errors import InputError
from bayescal.fit import Fit, Task
from bayescal.methods.optimizers.adaptive_design import AdaptiveDesign
from bayescal.methods.optimizers.base import Optimiser
from bayescal.methods.optimizers.noisy_search import SearchPlan, optimise_noisy, search_in_rounds
from bayescal.methods.optimizers.objective import ObjectiveFunction, mean_value
from bayescal.methods.optimizers.search import descend_by_simplex, doublings, find_starts, multistart_cap, start_count
from bayescal.numerics.arrays import Array
from bayescal.numerics.lockstep import in_lockstep
from bayescal.numerics.simplex import SimplexRules, simplex_step

# The search ends once the simplex is this share of its first size, where further steps would change nothing.
_COLLAPSED = 1e-9

VARIANTS = {"NMSM1": SimplexRules(), "NMSM2": SimplexRules(shrinkage=0.9, reruns_best=True)}


def _one_round(objective: ObjectiveFunction, point: Array, axes: Array, resolution: float, repeats: int) -> Array:
    """One round of the adaptive form."""
    return noisy_simplex(objective, point, axes, VARIANTS["NMSM2"], resolution, repeats)


def noisy_simplex(
    objective: ObjectiveFunction,
    point: Array,
    axes: Array,
    rules: SimplexRules,
    resolution: float = 0.0,
    repeats: int = 1,
) -> Array:
    """From `point` and its neighbours along `axes`, until the vertices' values lie within `resolution`.

    Each value is the mean of `repeats` runs. Returns the best vertex.
    """

    def evaluate(x: Array) -> Array:
        if repeats == 1:
            return objective(x)
        return np.array([mean_value(row) for row in objective.repeated(x, repeats)])

    vertices, resolution = _first_vertices(objective, point, axes), max(resolution, objective.negligible)
    values, smallest = evaluate(vertices), _COLLAPSED * np.ptp(vertices, axis=0)
    while True:
        order = np.argsort(values, kind="stable")
        vertices, values = vertices[order], values[order]
        objective.record(vertices[0], values[0])
        if values[-1] < values[0] + resolution or (np.abs(vertices[-1] - vertices[0]) <= smallest).all():
            return vertices[0]
        in_lockstep([simplex_step(vertices, values, objective.region, rules)], lambda _, x: evaluate(x))


def _first_vertices(objective: ObjectiveFunction, point: Array, axes: Array) -> Array:
    """An edge that a bound would cut short goes the other way."""
    ends = point + np.stack([axes.T, -axes.T])
    inside = objective.clip(ends)
    lost_ahead, lost_behind = np.abs(inside - ends).sum(axis=2)
    return np.concatenate([point[None], np.where((lost_ahead > lost_behind)[:, None], inside[1], inside[0])])


@dataclass(frozen=True, kw_only=True)
class NelderMead(Optimiser):
    """The downhill simplex, which needs no derivatives, from several starts.

    After Nelder and Mead (1965), with the coefficients of Gao and Han (2012) where there is no noise.

    Args:
        objective: What is minimised: "likelihood", "posterior", "chi2", "wsse" or "sse", or for Binned targets
            "s1", "s2" or "s3".
        common_random_numbers: Whether the search gives every run of a stochastic simulator the same seed.
            By default it does not.
        uncertainty: Where the draws come from: "hessian" (a normal approximation), "bootstrap" (refits to
            replicated data) or "none" (the estimate alone).
        start: A dict from each parameter's name to its first value. By default the priors are searched for one.
        starts: The number of searches. By default 6, doubled up to 24 while they end at different optima, or 1 if
            `start` is given.
        steps: A dict from a parameter's name to its first step. By default 0.3 of its prior's spread.
        variant: "adaptive" raises `n`, or repeats its runs, when noise hides the order of the simplex's vertices.
            "NMSM1" is the plain simplex, and "NMSM2" that of Barton and Ivey (1996), each from one start.

    Example:
        >>> cases = bc.targets.Binomial(30, n=100)
        >>> problem = bc.Problem(lambda params: {"cases": params["p"]}, {"p": (0, 1)}, {"cases": cases})
        >>> result = bc.calibrate(problem, bc.methods.NelderMead(starts=2), seed=1)
        >>> round(float(result["point_estimate"]["p"]), 2)
        0.3
    """

    name = "nelder-mead"
    handles_noise = True

    start: Any = None
    starts: int | None = None
    steps: Any = None
    variant: str = "adaptive"

    def __post_init__(self) -> None:
        super().__post_init__()
        if one_of("variant", self.variant, ("adaptive", *VARIANTS)) in VARIANTS and self.starts not in (None, 1):
            raise InputError(
                f"starts is {self.starts!r}, but {self.variant} has one start. Leave out starts or variant."
            )

    @property
    def _start_count(self) -> int:
        return 1 if self.variant in VARIANTS else start_count(self.start, self.starts)

    def _search_cap(self, parameters: int) -> int:
        return multistart_cap(parameters, self._start_count)

    def _fit(self, task: Task) -> Fit:
        without_noise = partial(descend_by_simplex, steps=self.steps)
        plan = SearchPlan(self._search, self.steps, bool(self.common_random_numbers), without_noise=without_noise)
        plan = plan.as_published() if self.variant in VARIANTS else plan
        objective = self._objective_function(task)
        first = find_starts(objective, task.rng, self.start, self._start_count)
        return optimise_noisy(task, self, objective, first, plan, doublings(self.start, self.starts))

    def _search(self, design: AdaptiveDesign, starts: Array) -> None:
        if self.variant in VARIANTS:
            noisy_simplex(design.objective, starts[0], design.axes, VARIANTS[self.variant])
        else:
            search_in_rounds(_one_round, design, starts)
