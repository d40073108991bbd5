"""STEPIT, Chandler's (1969) direct search.

A cycle makes a line search along each axis in turn, and then along the cycle's net move, which follows a valley.
An axis's step grows where it succeeds and shrinks where it fails. `search_in_rounds` restarts the search along
freshly fitted axes, with more lives or repeats, until the noise no longer matters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayescal.fit import Fit, Task
from bayescal.methods.optimizers.base import Optimiser
from bayescal.methods.optimizers.local_model import nearest_inside
from bayescal.methods.optimizers.noisy_search import SearchPlan, optimise_noisy, search_in_rounds
from bayescal.methods.optimizers.objective import ObjectiveFunction
from bayescal.methods.optimizers.search import doublings, find_starts, multistart_cap, start_count
from bayescal.numerics.arrays import Array

# A line search goes at most about 500 steps far.
_MOST_DOUBLINGS = 8
# The least and the most that a step is multiplied by after a line search, so that one lucky run cannot ruin it.
_SHRINKAGE, _MOST_GROWTH = 0.4, 4.0
# After this many cycles, fresh axes do more good than further ones.
_MOST_CYCLES = 30


def stepit_search(
    objective: ObjectiveFunction, point: Array, axes: Array, resolution: float, repeats: int = 1
) -> Array:
    """Search along each axis in turn, then along the net move, until no step changes the value by `resolution`.

    Each value is the mean of `repeats` runs. Returns the base point.
    """

    def evaluate(u: Array) -> tuple[Array, float]:
        u = nearest_inside(u, axes, objective.low, objective.high)
        return u, objective.mean_at(u, repeats)

    steps, bases = axes.T.copy(), [point]
    for _ in range(_MOST_CYCLES):
        # A fresh value for each cycle, so that a lucky one cannot hold the search in place.
        point, value = evaluate(point)
        moves, largest_change = 0, 0.0
        for step in steps:
            point, value, multiple, change = _line_search(evaluate, point, value, step, resolution, both_ways=True)
            step *= np.clip(abs(multiple), _SHRINKAGE, _MOST_GROWTH) * (-1 if multiple < 0 else 1)
            moves, largest_change = moves + bool(multiple), max(largest_change, change)
        # The net move of the last cycle, and of the last two, cuts across a zigzag.
        for base in bases[:-3:-1] if moves > 1 else []:
            point, value, _, _ = _line_search(evaluate, point, value, point - base, resolution, both_ways=False)
        bases.append(point)
        objective.record(point, value)
        if largest_change < resolution:
            break
    return point


def _line_search(
    evaluate: Callable[[Array], tuple[Array, float]],
    base: Array,
    value: float,
    step: Array,
    resolution: float,
    both_ways: bool,
) -> tuple[Array, float, float, float]:
    """Double the step while the value falls, then try the minimum of a parabola through the best three points.

    Returns the best point, its value, its multiple of `step`, and the largest change in value that was seen.
    """
    tried = {0.0: (base, value), 1.0: evaluate(base + step)}
    best = 1.0 if tried[1.0][1] < value else 0.0
    if not best and both_ways:
        tried[-1.0] = evaluate(base - step)
        best = -1.0 if tried[-1.0][1] < value else 0.0
    for _ in range(_MOST_DOUBLINGS if best else 0):
        further = 2 * best + np.sign(best)
        tried[further] = evaluate(base + further * step)
        if not tried[further][1] < tried[best][1]:
            break
        best = further
    multiples = sorted(tried)
    at = multiples.index(best)
    if 0 < at < len(multiples) - 1:
        vertex = _parabola_minimum(multiples[at - 1 : at + 2], [tried[each][1] for each in multiples[at - 1 : at + 2]])
        if vertex is not None and vertex not in tried:
            tried[vertex] = evaluate(base + vertex * step)
            best = vertex if tried[vertex][1] < tried[best][1] else best
    change = max(abs(seen - value) if np.isfinite(value) else np.inf for _, seen in tried.values())
    return *tried[best], best, change


def _parabola_minimum(places: list[float], values: list[float]) -> float | None:
    if not np.isfinite(values).all():
        return None
    left, right = np.diff(values) / np.diff(places)
    if right <= left:
        return None
    return float((places[0] + places[1]) / 2 - left / (right - left) * (places[2] - places[0]) / 2)


@dataclass(frozen=True, kw_only=True)
class Stepit(Optimiser):
    """A direct search along one axis at a time, from several starts, with more lives as noise requires.

    After Chandler (1969), as Thompson, Atkinson and Brown (1986) use it for SIMEST.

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

    Example:
        >>> def simulate(params, rng):
        ...     return {"risk": params["p"] + rng.normal(0, 0.005)}
        >>> problem = bc.Problem(simulate, {"p": (0, 1)}, {"risk": bc.targets.Normal(0.3, sd=0.02)})
        >>> result = bc.calibrate(problem, bc.methods.Stepit(starts=2), max_runs=200, seed=1)
        >>> round(float(result["point_estimate"]["p"]), 1)
        0.3
    """

    name = "stepit"
    handles_noise = True

    start: Any = None
    starts: int | None = None
    steps: Any = None

    def _search_cap(self, parameters: int) -> int:
        return multistart_cap(parameters, start_count(self.start, self.starts))

    def _fit(self, task: Task) -> Fit:
        plan = SearchPlan(partial(search_in_rounds, stepit_search), self.steps, bool(self.common_random_numbers))
        objective = self._objective_function(task)
        first = find_starts(objective, task.rng, self.start, start_count(self.start, self.starts))
        return optimise_noisy(task, self, objective, first, plan, doublings(self.start, self.starts))
