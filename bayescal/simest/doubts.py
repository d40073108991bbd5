"""Reasons not to trust a confidence set, from fresh runs at its best point and around its edge."""

import numpy as np

from bayescal.arrays import Array
from bayescal.errors import Notice
from bayescal.fit import Fit, Task
from bayescal.methods import noise
from bayescal.methods.search.surface import Surface
from bayescal.numerics.designs import normal_scores
from bayescal.results.review import review
from bayescal.results.wording import joined
from bayescal.simest.fitting import Bowl

# Both are shares of the cut-off: the root mean square error of the quadratic at the edge, and one run's noise.
_MOST_ERROR, _MOST_NOISE = 0.35, 0.7
# A parameter is undetermined when the set reaches this many of its prior's spreads to either side.
_OPEN = 2.0


def about(surface: Surface, bowl: Bowl, cutoff: float, rng: np.random.Generator) -> list[Notice]:
    evaluator, x = surface.evaluator, surface.coordinates.to_user(bowl.least)
    at_best, notices = noise.measure(evaluator, x, surface.score), []
    # A quadratic that misses its own design can be flat where the criterion is not.
    misfits = bowl.residual_sd > cutoff + 3 * at_best.sd
    loose = (np.linalg.norm(bowl.axes(cutoff), axis=1) > _OPEN) & ~np.bool_(misfits)
    if loose.any():
        names = joined([name for name, is_loose in zip(surface.space.names, loose, strict=True) if is_loose])
        text = (
            f"The data leave {names} undetermined: the set reaches across the prior's range, and no quadratic "
            "describes it. Fix a parameter, add a target, or use a posterior method."
        )
        notices.append(Notice("not-identified", text))
    elif misfits or not bowl.settled or _error_at_the_edge(surface, bowl, cutoff, at_best, rng) > _MOST_ERROR * cutoff:
        text = (
            "The criterion is far from a quadratic across the set, so the set may not hold its level. Start from "
            "the optimum, and give skewed parameters skewed priors; or use a posterior method."
        )
        notices.append(Notice("not-quadratic", text))
    if at_best.sd > _MOST_NOISE * cutoff:
        notices.append(noise.noise_notice(at_best, _MOST_NOISE * cutoff / 2, "the set's edge is blurred", "criterion"))
    worked = at_best.runs[np.isfinite(at_best.values)]
    means = {name: each.mean(axis=0)[None] for name, each in evaluator.outputs(worked).items() if len(worked)}
    fit = Fit(draws=x[None, None], draws_are="point", point=x, converged=True, ess=1, point_outputs=means or None)
    reviewed = review(Task(evaluator, rng, 1, None, None), fit).notices
    # Where a drifting design happened to stop says nothing against the bounds or the model.
    unearned = ("at-bound", "targets-missed") if loose.any() or not bowl.settled else ()
    return [*notices, *(notice for notice in reviewed if notice.code not in unearned)]


def _error_at_the_edge(
    surface: Surface, bowl: Bowl, cutoff: float, at_best: noise.Noise, rng: np.random.Generator
) -> float:
    """How far the criterion's rise there is from the cut-off, less what noise could account for."""
    directions = normal_scores(4 + 4 * surface.size, surface.size, rng)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    edge = bowl.vertex + np.concatenate([directions, -directions]) @ bowl.axes(cutoff).T
    edge = edge[surface.region.holds(edge)]
    # The difference between two runs of a point is noise alone, which is greater here than at the optimum.
    once, again = surface(np.tile(edge, (2, 1))).reshape(2, -1) - at_best.mean - cutoff
    worked = np.isfinite(once + again)
    return _root_of_lower_limit(once[worked] * again[worked])


def _root_of_lower_limit(squares: Array) -> float:
    if len(squares) < 2:
        return 0.0
    return float(np.sqrt(max(squares.mean() - squares.std(ddof=1) / np.sqrt(len(squares)), 0)))
