"""Separate modes of a posterior.

A plane that few draws lie near, with many on both sides, parts two modes. A curved ridge has no such
plane, whereas a clustering would cut it in pieces. The planes tried are the axes, and the directions of
extreme kurtosis (Tyler et al. 2009) as refined by 2-means.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
import scipy

from bayescal.errors import Notice
from bayescal.fit import Fit
from bayescal.numerics.arrays import Array
from bayescal.priors.space import ParameterSpace
from bayescal.results.diagnostics.unique_draws import UniqueDraws
from bayescal.results.wording import joined, number, percent

_FEWEST_DRAWS = 40
_LEAST_MASS = 0.01
# Density is measured by the width that holds so many draws: (in the valley, at the peaks).
_WINDOWS = ((1, 8), (1, 16), (4, 16), (16, 48), (48, 96))
# A valley is this many times lower than its peaks, and by more than chance gives in so many places.
_LEAST_DEPTH, _CHANCE = 3.0, 1e-8
# Where draws are only few because a ridge is narrow, they fit no worse than the rest.
_LEAST_DIP = 0.5
# In standard deviations of the narrower side.
_WIDE_GAP = 0.5


def find_modes(unique: UniqueDraws) -> list[UniqueDraws]:
    """The draws of each mode, the heaviest first."""
    side = _split(unique) if len(unique) >= max(_FEWEST_DRAWS, 4 * unique.x.shape[1]) else None
    if side is None:
        return [unique]
    modes = [*find_modes(unique.part(side)), *find_modes(unique.part(~side))]
    return sorted(modes, key=lambda mode: -mode.mass.sum())


def mode_notices(space: ParameterSpace, modes: list[UniqueDraws], fit: Fit) -> list[Notice]:
    if len(modes) < 2:
        return []
    columns = _differing(modes)
    described = [
        f"{percent(mode.mass.sum())} of the draws near "
        + ", ".join(f"{space.names[column]}={number(np.median(mode.x[:, column]))}" for column in columns[:4])
        for mode in modes[:4]
    ]
    where = (
        f"which differ in {joined([space.names[column] for column in columns])}: {'; '.join(described)}"
        f"{'; and smaller ones' * (len(modes) > 4)}"
    )
    remedy = "add a target or a constraint that tells them apart"
    if fit.draws_are == "best-fitting":
        text = f"The best-fitting sets lie around {len(modes)} separate optima, {where}."
        return [Notice("several-optima", f"{text} Use a posterior method, or {remedy}.")]
    text = (
        f"The posterior has {len(modes)} separate modes, {where}. "
        f"{'Without convergence these shares are rough, and may be wrong. ' * (not fit.converged)}"
        "A mean or median may lie between modes, where nothing fits. "
        f"Carry all the draws into your analysis, or {remedy}."
    )
    return [Notice("several-modes", text)]


def _differing(modes: list[UniqueDraws]) -> list[int]:
    centres = np.array([np.median(mode.scores, axis=0) for mode in modes])
    within = np.sqrt(sum(mode.mass.sum() * mode.scores.var(axis=0) for mode in modes))
    apart = np.ptp(centres, axis=0) / np.maximum(within, 1e-300)
    return np.flatnonzero(apart >= min(2.0, apart.max() / 2)).tolist()


def _split(unique: UniqueDraws) -> Array | None:
    """Which draws lie on one side of the deepest valley, if there is any."""
    projections = np.column_stack([unique.scores, *_pursued(unique.scores)]).T
    order = np.argsort(projections, axis=1)
    ordered = np.take_along_axis(projections, order, axis=1)
    for _, line, start, stop in sorted(_valleys(ordered), reverse=True):
        cut = start + 1 + int(np.argmax(np.diff(ordered[line, start : stop + 1])))
        sides = ordered[line, :cut], ordered[line, cut:]
        # Modes with hard edges, as an Interval or a constraint gives them, show no dip but leave a wide gap.
        wide = sides[1][0] - sides[0][-1] > _WIDE_GAP * min(side.std() for side in sides)
        below, above = order[line, :cut], order[line, cut:]
        valley = order[line, min(start + 1, cut - 8) : max(stop, cut + 8)]
        heavy = min(unique.mass[below].sum(), unique.mass[above].sum()) >= _LEAST_MASS
        if heavy and (wide or _dips(unique, below, valley, above)):
            return np.isin(np.arange(len(unique)), below)
    return None


def _dips(unique: UniqueDraws, below: Array, valley: Array, above: Array) -> bool:
    if unique.log_likelihood is None:
        return True
    inside, *sides = (np.quantile(unique.log_likelihood[rows], 0.75) for rows in (valley, below, above))
    return bool(inside < min(sides) - _LEAST_DIP)


def _valleys(ordered: Array) -> Iterator[tuple[float, int, int, int]]:
    """For rows of sorted values: each valley's depth over the least that counts, its row, and its two ends."""
    size = ordered.shape[1]
    for inside, peak in _WINDOWS:
        places = size - inside - 2 * peak
        if places < 1:
            continue
        peak_widths = (ordered[:, peak:] - ordered[:, :-peak]) / peak
        left = np.minimum.accumulate(peak_widths, axis=1)[:, :places]
        right = np.minimum.accumulate(peak_widths[:, ::-1], axis=1)[:, places - 1 :: -1]
        widths = (ordered[:, inside:] - ordered[:, :-inside])[:, peak : peak + places] / inside
        depths = widths / np.maximum(np.maximum(left, right), 1e-100) / _needed_depth(inside, peak)
        for line in np.flatnonzero(depths.max(axis=1) > 1).tolist():
            start = peak + int(depths[line].argmax())
            yield float(depths[line].max()), line, start, start + inside


@cache
def _needed_depth(inside: int, peak: int) -> float:
    """Where the density is flat, the ratio of two mean spacings has an F law."""
    return max(_LEAST_DEPTH, 1 / float(scipy.special.fdtri(2 * peak, 2 * inside, _CHANCE)))


def _pursued(scores: Array) -> list[Array]:
    """Projections in which the draws look most like two groups."""
    centred = scores - scores.mean(axis=0)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(centred))
    kept = variances > 1e-14 * variances[-1]
    if kept.sum() < 2:
        return []
    white = centred @ axes[:, kept] / np.sqrt(variances[kept])
    # Directions come from a third of the draws, so that a gap made by fitting them is filled by the rest.
    training = white[::3]
    radii = (training**2).sum(axis=1)
    kurtic = np.linalg.eigh((training.T * radii) @ training)[1]
    seeds = training[_outwards(radii)].T
    directions = np.column_stack([kurtic, training.T @ radii, seeds, np.eye(white.shape[1])[:, -2:]])
    return [white @ directions[:, : white.shape[1]], white[:, -2:], white @ _two_means(training, directions)]


def _outwards(radii: Array) -> Array:
    """Eight draws from the middle outwards: a small mode is among the farthest."""
    return np.argsort(radii)[(len(radii) * (1 - 0.5 ** np.arange(1, 9))).astype(int)]


def _two_means(points: Array, directions: Array, steps: int = 6) -> Array:
    """Turn each column to join the means of the best two groups along it."""
    size = len(points)
    counts = np.arange(1, size)[:, None]
    for _ in range(steps):
        projected = points @ directions
        ordered = np.sort(projected, axis=0)
        sums = np.cumsum(ordered - ordered.mean(axis=0), axis=0)[:-1]
        cuts = np.argmax(sums**2 / (counts * (size - counts)), axis=0)
        below = projected <= np.take_along_axis(ordered, cuts[None], axis=0)
        directions = points.T @ (below - below.mean(axis=0)) / size
    return directions
