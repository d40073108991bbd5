"""A second opinion for samplers whose own statistics cannot see what they have missed.

An ESS or an R-hat speaks only of the places that a sampler has been to. So a short run of the default sampler,
which looks for lost modes and uncovered tails, is compared with the answer.
"""

from collections.abc import Callable

import numpy as np

from bayescal.checks import listed
from bayescal.errors import Notice
from bayescal.fit import Task
from bayescal.methods.amis.density import Points, SimulatorDensity
from bayescal.methods.amis.outcome import heavy_tail_notice
from bayescal.methods.amis.sampler import Sample, sample
from bayescal.methods.amis.weights import tail_is_light
from bayescal.methods.base import budget_notice
from bayescal.numerics.arrays import Array
from bayescal.numerics.weights import effective_size, normalised

_REMEDY = 'Use method="amis".'
# A right sampler is this far from the reference in fewer than 1 comparison in 10,000.
_STANDARD_ERRORS = 4.0


def reference_sample(task: Task, density: SimulatorDensity, share: float = 1.0) -> Sample:
    """The default sampler's short run, on at most `share` of the runs that are left."""
    left = task.evaluator.remaining
    density.reserved = left - max(min(int(share * left), 30_000 + 1000 * task.space.size), 1)
    try:
        return sample(density, max(task.ess / 2, 500), task.rng, learn_from=density.earlier())
    finally:
        density.reserved = 0


def audit_weights(
    task: Task, density: SimulatorDensity, points: Points, log_weights: Array, weigh: Callable[[Points], Array]
) -> list[Notice]:
    """What speaks against an importance sample. `weigh` gives the log weights that other points would have got."""
    light, shape = tail_is_light(log_weights)
    if not light:
        return [heavy_tail_notice(shape, _REMEDY)]
    fresh = reference_sample(task, density) if density.remaining > 0 else None
    if fresh is None or (not fresh.converged and density.remaining <= 0):
        return [budget_notice(task, "before its answer could be checked on fresh draws")]
    if not fresh.converged:
        return [Notice("failed-audit", f"The independent sample that checks the answer did not converge. {_REMEDY}")]
    held, ess = fresh.log_weights > -np.inf, effective_size(log_weights)
    # A posterior draw's expected weight is 1 / ESS, whether or not the sampler has met the heavy ones.
    would_be = np.exp(np.minimum(weigh(fresh.points[held]) - fresh.log_evidence, 0))
    true_ess = 1 / (normalised(fresh.log_weights[held]) @ would_be)
    if true_ess < min(ess, task.ess) / 3:
        text = f"Fresh draws found part of the posterior that it hardly covers: its ESS is nearer {true_ess:,.0f}"
        return [Notice("failed-audit", f"{text} than {ess:,.0f}. {_REMEDY}")]
    return audit_moments(task, fresh, task.space.from_scores(points.scores), normalised(log_weights), ess)


def audit_moments(task: Task, fresh: Sample, x: Array, weights: Array, ess: float) -> list[Notice]:
    """A notice if the means or sds of `x` differ from the fresh draws' by more than both their errors explain."""
    held = fresh.log_weights > -np.inf
    others, other_weights = task.space.from_scores(fresh.points.scores[held]), normalised(fresh.log_weights[held])
    centre = other_weights @ others
    spread = np.maximum(np.sqrt(other_weights @ (others - centre) ** 2), 1e-300)
    # Cut off, so that a posterior with no variance can be compared too.
    ours, theirs = (np.clip((each - centre) / spread, -8, 8) for each in (x, others))
    apart = np.zeros(task.space.size, dtype=bool)
    for power in (1, 2):
        mean = other_weights @ theirs**power
        variance = np.maximum(other_weights @ (theirs**power - mean) ** 2, 1)
        error = np.sqrt(variance * (1 / ess + 0.5 / fresh.ess))
        apart |= np.abs(weights @ ours**power - mean) > _STANDARD_ERRORS * error
    if not apart.any():
        return []
    names = listed(np.array(task.space.names)[apart])
    return [Notice("failed-audit", f"An independent sample gives another mean or sd for {names}. {_REMEDY}")]
