"""Profiles about an estimate: the optimum is confirmed, the walks are made, and what is in doubt is said."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bayescal.arrays import Array
from bayescal.errors import InputError, Notice
from bayescal.evaluation.evaluator import BudgetSpent
from bayescal.methods.search.surface import Surface
from bayescal.methods.uncertainty.covariance import covariance_of
from bayescal.methods.uncertainty.estimate import Estimate, estimate_at, settled, shape_about
from bayescal.methods.uncertainty.polish import polish
from bayescal.methods.uncertainty.profile_curves import Curve, curve_of
from bayescal.methods.uncertainty.profile_notices import profile_notices
from bayescal.methods.uncertainty.profiling import Profiler
from bayescal.numerics.simplex import End

_RESTARTS = 3


@dataclass(frozen=True)
class Profiles:
    estimate: Array
    value: float
    # How much better it fits than the estimate that was given, in log-likelihood.
    gain: float
    scales: Array
    curves: dict[int, Curve]
    notices: list[Notice]


def profiles_about(surface: Surface, optima: Array, axes: list[int], cutoff: float) -> Profiles:
    """`optima` are coordinates, with the estimate first. Raises BudgetSpent if no walk could begin."""
    first = surface.run_whole(optima)
    if not np.isfinite(first.values[0]):
        raise InputError(
            f"The result's estimate, {surface.space.params(first.x[0])}, has no finite {surface.objective.name} in "
            "this problem. Give the problem that was calibrated."
        )
    ends = [End(u, value, True) for u, value in zip(first.u, first.values, strict=True) if np.isfinite(value)]
    found = None
    for _ in range(_RESTARTS):
        try:
            estimates = _confirmed(surface, ends)
        except BudgetSpent:
            if found is None:
                raise
            break
        profiler = _walked(surface, estimates, axes, cutoff)
        found = estimates[0], profiler
        if not profiler.met_a_lower:
            break
        ends = [End(profiler.lowest, profiler.lowest_value, True), *(End(e.u, e.value, True) for e in estimates)]
    assert found is not None
    best, profiler = found
    curves = {axis: curve_of([w for w in profiler.walks if w.axis == axis], surface.coordinates) for axis in axes}
    x = surface.coordinates.to_user(profiler.walks[0].stops[0].point, exact=True)
    gain = 0.0 if surface.noisy else (first.values[0] - profiler.value) / profiler.scales.mean()
    return Profiles(x, profiler.value, gain, profiler.scales, curves, profile_notices(surface, best, profiler, curves))


def _confirmed(surface: Surface, ends: list[End]) -> list[Estimate]:
    """The optima near `ends`, with their shapes. The best is first: among equals, the one nearest `ends[0]`."""
    origin, ends = ends[0].point, ends[:1] if surface.is_noisy() else polish(surface, ends)
    good = min(end.value for end in ends) + 1e-4 * surface.objective.unit
    ends.sort(key=lambda end: (max(end.value, good), np.abs(end.point - origin).max()))
    estimates = []
    for end in ends:
        estimate = estimate_at(surface, end.point)
        estimate.shape = shape_about(surface, estimate)
        estimates.append(settled(surface, estimate))
    if estimates[0].shape is None:
        raise InputError(
            f"Runs next to the estimate, {surface.space.params(estimates[0].x)}, fail or have zero likelihood, so it "
            "has no profile. Use a posterior method."
        )
    return [each for each in estimates if each.shape is not None]


def _walked(surface: Surface, estimates: list[Estimate], axes: list[int], cutoff: float) -> Profiler:
    best, objective = estimates[0], surface.objective
    assert best.shape is not None
    scales = np.full(surface.size, objective.unit)
    if objective.scale is None:
        if (covariance := covariance_of(surface, best.shape)) is None:
            raise InputError(
                f"This {objective.name!r} objective is not a likelihood, and its Hessian is too near singular to say "
                "what rise ends an interval. Profile with objective='likelihood' and weights of 1."
            )
        scales = covariance.scales
    profiler = Profiler(surface, best.shape, best.value, scales, cutoff**0.5)
    profiler.add_walks(profiler.lowest, profiler.value, best.shape, axes)
    for rival in estimates[1:]:
        assert rival.shape is not None
        profiler.add_walks(rival.u, rival.value, rival.shape, axes)
    surface.evaluator.progress.report("profiling")
    with suppress(BudgetSpent):
        profiler.run()
    return profiler
