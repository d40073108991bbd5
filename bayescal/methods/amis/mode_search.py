"""The search for modes that tempering has lost.

A narrow mode has little mass while the likelihood is tempered, so it can fade before it matters. Scouts go
back to early points that stood out among their neighbours. If the way from one to a known peak is uphill
throughout, it belongs to that peak. If not, a scout climbs from it, and sees where it ends.

A scout is a generator: it yields points and is sent their log posterior. So scouts can travel inside a
sampler's ordinary batches, and leave no worker idle.
"""

from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

import numpy as np
import scipy

from bayescal.methods.amis.density import Points
from bayescal.methods.amis.proposal import Proposal
from bayescal.numerics.arrays import Array
from bayescal.numerics.mixtures import Mixture

T = TypeVar("T")
Search = Generator[Array, Array, T]

_DIFFERENCE = 1e-7

_MOST_POINTS = 1200
_CANDIDATES = 12
_PROBES = np.array([0.02, 0.1, 0.25, 0.5])
# With few parameters a step is cheap, so more climb at once and the search takes fewer batches.
_LEAST_CLIMBERS, _RUNS_A_STEP = 3, 18
# A mode with less of the posterior than this is not worth a component.
_LEAST_LOG_SHARE = np.log(1e-4)


class Maximum(NamedTuple):
    point: Array
    height: float
    covariance: Array


class Mode(NamedTuple):
    normal: Mixture
    log_mass: float


def _slope(point: Array) -> Search[tuple[float, Array]]:
    heights = yield point + _DIFFERENCE * np.eye(len(point) + 1, len(point), k=-1)
    if not np.isfinite(heights).all():
        return -np.inf, np.zeros(len(point))
    return heights[0], (heights[1:] - heights[0]) / _DIFFERENCE


def maximise(point: Array, give_up: Callable[[Array, float], bool] | None = None) -> Search[Maximum | None]:
    """BFGS within a trust radius. `give_up` is asked at each new point, with its height."""
    dimensions, radius = len(point), 0.2
    height, slope = yield from _slope(point)
    covariance = None
    for _ in range(25 + 3 * dimensions):
        step = slope if covariance is None else covariance @ slope
        if slope @ step < 0.02 or radius < 10 * _DIFFERENCE:
            break
        step = step * min(1.0, radius / np.linalg.norm(step))
        new_height, new_slope = yield from _slope(point + step)
        change = slope - new_slope
        if new_height > -np.inf and change @ step > 0:
            covariance = _bfgs_update(covariance, step, change)
        if new_height <= height:
            radius = np.linalg.norm(step) / 3
            continue
        point, height, slope, radius = point + step, new_height, new_slope, max(radius, 2 * np.linalg.norm(step))
        if give_up and give_up(point, height):
            return None
    if height == -np.inf:
        return None
    return Maximum(point, height, np.eye(dimensions) * radius**2 if covariance is None else covariance)


def _bfgs_update(covariance: Array | None, step: Array, change: Array) -> Array:
    if covariance is None:
        covariance = np.eye(len(step)) * (step @ change) / (change @ change)
    projection = np.eye(len(step)) - np.outer(step, change) / (step @ change)
    return projection @ covariance @ projection.T + np.outer(step, step) / (step @ change)


def laplace_approximation(top: Maximum) -> Search[Mode]:
    """Correct the widths that BFGS has guessed by the fall at one width to each side."""
    point, height, covariance = top
    variances, axes = np.linalg.eigh(covariance)
    factor = axes * np.sqrt(np.clip(variances, _DIFFERENCE**2, 1))
    heights = yield point + np.concatenate([factor.T, -factor.T])
    falls = height - heights.reshape(2, -1)
    falls = np.where(np.isfinite(falls).all(axis=0), falls.mean(axis=0), falls.min(axis=0))
    normal = Mixture.single(point, factor / np.sqrt(np.clip(2 * falls, 0.1, 100)))
    return Mode(normal, float(height - normal.log_heights[0, 0]))


def find_lost_modes(
    early: Points, surprises: Points, summits: Points, known: Proposal, log_evidence: float
) -> Search[list[Mode]]:
    """Peaks of some mass outside `known`. `summits` are the best points of the modes that it covers.

    `surprises` are climbed from in any case.
    """
    dimensions, suspects = early.scores.shape[1], surprises
    candidates = _outstanding(early[:_MOST_POINTS], known)
    if len(candidates):
        suspects = Points.joined([surprises, (yield from _across_valleys(candidates, summits))])
    peaks: list[Mode] = []
    at_once = max(_LEAST_CLIMBERS, _RUNS_A_STEP // (dimensions + 1))
    climbs = [_scout(suspects.scores[at], known, log_evidence) for at in range(len(suspects))]
    for peak in (yield from _in_lockstep(climbs, at_once, runs=60 * (dimensions + 1))):
        if peak and not any(_inside(other.normal, peak.normal.means)[0] for other in peaks):
            peaks.append(peak)
    return peaks


def _inside(modes: Proposal | Mixture, scores: Array, reach: float = 1.0) -> Array:
    return modes.distances(scores).min(axis=0) < reach * scipy.special.chdtri(scores.shape[1], 0.003)


def _outstanding(points: Points, known: Proposal) -> Points:
    """The points outside the known modes that beat the most of their nearest neighbours."""
    heights, outside = points.log_posterior, ~_inside(known, points.scores)
    distances = scipy.spatial.distance.cdist(points.scores[outside], points.scores, "sqeuclidean")
    to_better = np.where(heights > heights[outside, None], distances, np.inf).min(axis=1, initial=np.inf)
    beaten = (distances < to_better[:, None]).sum(axis=1) - 1
    order = np.argsort(-beaten, kind="stable")[:_CANDIDATES]
    return points[outside][order[beaten[order] >= 2]]


def _across_valleys(candidates: Points, summits: Points) -> Search[Points]:
    """Those candidates whose straight way to the nearest summit goes down somewhere, the deepest fall first."""
    nearest = summits[scipy.spatial.distance.cdist(candidates.scores, summits.scores).argmin(axis=1)]
    ways = candidates.scores[:, None] + _PROBES[:, None] * (nearest.scores - candidates.scores)[:, None]
    probed = (yield ways.reshape(-1, ways.shape[-1])).reshape(len(candidates), -1)
    heights = np.column_stack([candidates.log_posterior, probed, nearest.log_posterior])
    falls = (np.maximum.accumulate(heights, axis=1) - heights).max(axis=1)
    # A fall counts for more if the candidate is already high.
    promise = falls / (1 + np.abs(heights[:, -1] - heights[:, 0]))
    order = np.argsort(-promise, kind="stable")
    return candidates[order[falls[order] > 0.1]]


def _in_lockstep(climbs: list[Search[Mode | None]], at_once: int, runs: int) -> Search[list[Mode | None]]:
    """Run a few climbs at a time. No new one starts after `runs` have been spent without a find."""
    waiting, finished, left = climbs[::-1], list[Mode | None](), runs
    active: dict[Search[Mode | None], Array] = {}
    while True:
        while waiting and len(active) < at_once and left > 0:
            scout = waiting.pop()
            active[scout] = next(scout)
        if not active:
            return finished
        heights = yield np.concatenate(list(active.values()))
        left -= len(heights)
        for scout, asked in list(active.items()):
            own, heights = heights[: len(asked)], heights[len(asked) :]
            try:
                active[scout] = scout.send(own)
            except StopIteration as end:
                del active[scout]
                finished.append(end.value)
                left = runs if end.value else left


def _scout(point: Array, known: Proposal, log_evidence: float) -> Search[Mode | None]:
    def in_a_known_mode(point: Array, height: float) -> bool:
        # A place that the proposal's heavy tails cover needs no scout.
        near = _inside(known, point[None], reach=3)[0]
        return bool(near and height - log_evidence < known.widened(0.5).log_density(point[None])[0] + 3)

    top = yield from maximise(point, in_a_known_mode)
    # No peak is wider than the prior, so one this low has no mass to speak of.
    if top is None or top.height + len(point) - log_evidence < _LEAST_LOG_SHARE:
        return None
    peak = yield from laplace_approximation(top)
    return peak if peak.log_mass - log_evidence > _LEAST_LOG_SHARE else None
