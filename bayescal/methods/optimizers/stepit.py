"""Chandler's direct search."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayescal.methods.optimizers.composite_design import CompositeDesign, nearest_inside
from bayescal.methods.optimizers.noisy_objective import NoisyFunction
from bayescal.methods.optimizers.noisy_search import DirectSearch, search_in_rounds
from bayescal.numerics.arrays import Array

_MOST_DOUBLINGS = 8
_SHRINKAGE = 0.4
_MOST_CYCLES = 30


def stepit_search(landscape: NoisyFunction, point: Array, axes: Array, resolution: float, repeats: int = 1) -> Array:
    """Search along each axis in turn, then along their resultant, until no step changes the value by `resolution`.

    Each value is the mean of `repeats` runs. Returns the base point.
    """

    def evaluate(x: Array) -> tuple[Array, float]:
        x = nearest_inside(x, axes, landscape.low, landscape.high)
        return x, landscape.at(x, repeats)

    steps, bases = axes.T.copy(), [point]
    for _ in range(_MOST_CYCLES):
        # A fresh value for each cycle, so that a lucky one cannot pin the base.
        point, value = evaluate(point)
        moves, felt = 0, 0.0
        for step in steps:
            point, value, multiple, change = _along(evaluate, point, value, step, resolution, both_ways=True)
            step *= np.clip(abs(multiple), _SHRINKAGE, 4.0) * (-1 if multiple < 0 else 1)
            moves, felt = moves + bool(multiple), max(felt, change)
        # The resultant of two cycles cuts across a zigzag.
        for base in bases[:-3:-1] if moves > 1 else []:
            point, value, _, _ = _along(evaluate, point, value, point - base, resolution, both_ways=False)
        bases.append(point)
        landscape.visit(point, value)
        if felt < resolution:
            break
    return point


def _along(
    evaluate: Callable[[Array], tuple[Array, float]],
    base: Array,
    value: float,
    step: Array,
    resolution: float,
    both_ways: bool,
) -> tuple[Array, float, float, float]:
    """Returns the best point on the line, its value, its multiple of `step`, and the largest change seen."""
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
class Stepit(DirectSearch):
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

    def _descend(self, survey: CompositeDesign, starts: Array, rng: np.random.Generator) -> None:
        search_in_rounds(survey, starts, stepit_search)
