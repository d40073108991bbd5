"""The search for modes that tempering has lost, from the log-likelihood alone.

A narrow mode has little mass while the likelihood is tempered, so the sampler can leave it behind. The search goes
back to early draws that are better than their neighbours, and applies the hill-valley test (Ursem 1999): if the
posterior rises all along the line from a draw to a known mode, the draw belongs to that mode. From any other draw,
BFGS finds a maximum, and a Laplace approximation gives its mass.

A search is a generator, which yields points and is sent them evaluated. So its runs can share the sampler's
batches, and leave no worker idle.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from bayescal.methods.amis.density import Points
from bayescal.methods.amis.proposal import Proposal
from bayescal.numerics.arrays import Array
from bayescal.numerics.lockstep import Lockstep, Search
from bayescal.numerics.mixtures import Mixture

# The step of the forward differences, and the first trust radius, in normal scores.
_DIFFERENCE, _FIRST_RADIUS = 1e-7, 0.2
# BFGS stops when a step promises less than this in log posterior.
_TOLERANCE = 0.02

# The early draws that are compared with their neighbours. The cost grows as the square of this.
_MOST_POINTS = 1200
# The draws that get the hill-valley test, and where its points lie on the line, as shares of the way.
_CANDIDATES, _PROBES = 12, np.array([0.02, 0.1, 0.25, 0.5])
# A fall of the log posterior along the line counts as a valley above this.
_LEAST_FALL = 0.1
# With few parameters a step is cheap, so more searches run at once, and they take fewer batches.
_LEAST_SEARCHES, _RUNS_A_STEP = 3, 18
# No new search starts after this many gradients without a new mode.
_PATIENCE = 60
# A mode's region holds all but this share of its mass.
_OUTSIDE = 0.003
# A mode with less of the posterior than this is not worth a component.
_LEAST_LOG_SHARE = np.log(1e-4)


class Maximum(NamedTuple):
    point: Array
    log_density: float
    covariance: Array


class Mode(NamedTuple):
    normal: Mixture
    log_mass: float


def _gradient(point: Array) -> Search[tuple[float, Array]]:
    log_densities = (yield point + _DIFFERENCE * np.eye(len(point) + 1, len(point), k=-1)).log_posterior
    if not np.isfinite(log_densities).all():
        return -np.inf, np.zeros(len(point))
    return log_densities[0], (log_densities[1:] - log_densities[0]) / _DIFFERENCE


def maximise(point: Array, give_up: Callable[[Array, float], bool] | None = None) -> Search[Maximum | None]:
    """BFGS within a trust radius. `give_up` is asked at each new point, with its log_density."""
    dimensions, radius = len(point), _FIRST_RADIUS
    log_density, gradient = yield from _gradient(point)
    covariance = None
    for _ in range(25 + 3 * dimensions):
        step = gradient if covariance is None else covariance @ gradient
        if gradient @ step < _TOLERANCE or radius < 10 * _DIFFERENCE:
            break
        step = step * min(1.0, radius / np.linalg.norm(step))
        new_log_density, new_gradient = yield from _gradient(point + step)
        change = gradient - new_gradient
        if new_log_density > -np.inf and change @ step > 0:
            covariance = _bfgs_update(covariance, step, change)
        if new_log_density <= log_density:
            radius = np.linalg.norm(step) / 3
            continue
        point, log_density, gradient, radius = (
            point + step,
            new_log_density,
            new_gradient,
            max(radius, 2 * np.linalg.norm(step)),
        )
        if give_up and give_up(point, log_density):
            return None
    if log_density == -np.inf:
        return None
    return Maximum(point, log_density, np.eye(dimensions) * radius**2 if covariance is None else covariance)


def _bfgs_update(covariance: Array | None, step: Array, change: Array) -> Array:
    if covariance is None:
        covariance = np.eye(len(step)) * (step @ change) / (change @ change)
    projection = np.eye(len(step)) - np.outer(step, change) / (step @ change)
    return projection @ covariance @ projection.T + np.outer(step, step) / (step @ change)


def laplace_approximation(maximum: Maximum) -> Search[Mode]:
    """BFGS's covariance, with each axis rescaled by the fall of the log posterior at one sd to each side."""
    point, log_density, covariance = maximum
    variances, axes = np.linalg.eigh(covariance)
    factor = axes * np.sqrt(np.clip(variances, _DIFFERENCE**2, 1))
    log_densities = (yield point + np.concatenate([factor.T, -factor.T])).log_posterior
    falls = log_density - log_densities.reshape(2, -1)
    falls = np.where(np.isfinite(falls).all(axis=0), falls.mean(axis=0), falls.min(axis=0))
    normal = Mixture.single(point, factor / np.sqrt(np.clip(2 * falls, 0.1, 100)))
    return Mode(normal, float(log_density - normal.log_heights[0, 0]))


def find_lost_modes(
    early: Points, starts: Array, best: Points, known: Proposal, log_evidence: float
) -> Search[list[Mode]]:
    """Modes of some mass outside `known`.

    Args:
        early: Draws spread over the prior, among which to look for starts.
        starts: Points to start from in any case, without the hill-valley test.
        best: The best points of the modes that `known` covers.
        known: A fit to the posterior so far.
        log_evidence: The log of its mass.
    """
    dimensions, candidates = early.scores.shape[1], locally_best(early, known)
    if len(candidates):
        starts = np.concatenate([starts, (yield from _hill_valley_test(candidates, best)).scores])
    ascents = [_ascend(start, known, log_evidence) for start in starts]
    at_once = max(_LEAST_SEARCHES, _RUNS_A_STEP // (dimensions + 1))
    return distinct_modes((yield from _few_at_a_time(ascents, at_once, runs=_PATIENCE * (dimensions + 1))))


def distinct_modes(found: list[Mode]) -> list[Mode]:
    modes: list[Mode] = []
    for mode in found:
        if not any(_inside(other.normal, mode.normal.means)[0] for other in modes):
            modes.append(mode)
    return modes


def _inside(modes: Proposal | Mixture, scores: Array, reach: float = 1.0) -> Array:
    return modes.distances(scores).min(axis=0) < reach * scipy.special.chdtri(scores.shape[1], _OUTSIDE)


def locally_best(points: Points, known: Proposal) -> Points:
    """The points outside the known modes that beat the most of their nearest neighbours."""
    points = points[:_MOST_POINTS]
    log_densities, outside = points.log_posterior, ~_inside(known, points.scores)
    distances = scipy.spatial.distance.cdist(points.scores[outside], points.scores, "sqeuclidean")
    to_better = np.where(log_densities > log_densities[outside, None], distances, np.inf).min(axis=1, initial=np.inf)
    beaten = (distances < to_better[:, None]).sum(axis=1) - 1
    order = np.argsort(-beaten, kind="stable")[:_CANDIDATES]
    return points[outside][order[beaten[order] >= 2]]


def _hill_valley_test(candidates: Points, best: Points) -> Search[Points]:
    """Those candidates with a valley between them and the nearest known mode, the deepest valley first."""
    nearest = best[scipy.spatial.distance.cdist(candidates.scores, best.scores).argmin(axis=1)]
    lines = candidates.scores[:, None] + _PROBES[:, None] * (nearest.scores - candidates.scores)[:, None]
    probed = (yield lines.reshape(-1, lines.shape[-1])).log_posterior.reshape(len(candidates), -1)
    log_densities = np.column_stack([candidates.log_posterior, probed, nearest.log_posterior])
    falls = (np.maximum.accumulate(log_densities, axis=1) - log_densities).max(axis=1)
    # A fall counts for more if the candidate is already high.
    promise = falls / (1 + np.abs(log_densities[:, -1] - log_densities[:, 0]))
    order = np.argsort(-promise, kind="stable")
    return candidates[order[falls[order] > _LEAST_FALL]]


def _few_at_a_time(searches: list[Search[Mode | None]], at_once: int, runs: int) -> Search[list[Mode]]:
    """The modes that the searches find. No new one starts after `runs` have been spent without a find."""
    waiting, running, left = searches[::-1], Lockstep[Mode | None](), runs
    modes: list[Mode] = []
    while True:
        while waiting and len(running) < at_once and left > 0:
            running.add(waiting.pop())
        if not running:
            return modes
        values = yield running.asked
        running.send(values)
        found = [mode for mode in running.results.values() if mode]
        left, modes = runs if len(found) > len(modes) else left - len(values), found


def _ascend(point: Array, known: Proposal, log_evidence: float) -> Search[Mode | None]:
    """The mode above `point`, or None if it is known or has no mass to speak of."""

    def in_a_known_mode(point: Array, log_density: float) -> bool:
        # The proposal's heavy tails already cover such a point.
        near = _inside(known, point[None], reach=3)[0]
        return bool(near and log_density - log_evidence < known.widened(0.5).log_density(point[None])[0] + 3)

    maximum = yield from maximise(point, in_a_known_mode)
    # No mode is wider than the prior, so one this low has no mass to speak of.
    if maximum is None or maximum.log_density + len(point) - log_evidence < _LEAST_LOG_SHARE:
        return None
    mode = yield from laplace_approximation(maximum)
    return mode if mode.log_mass - log_evidence > _LEAST_LOG_SHARE else None
