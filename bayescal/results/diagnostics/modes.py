"""Separate modes of a posterior.

The draws are projected on many directions. If their density along one has a deep valley, they are split there,
and each part is searched again. A curved ridge has no such valley, whereas clustering would cut it in pieces.
The directions are the axes, and those of extreme kurtosis (Tyler et al. 2009) as refined by 2-means.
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

# With fewer distinct draws than this, in all or for each parameter, gaps arise by chance.
_FEWEST_DRAWS, _FEWEST_DRAWS_PER_PARAMETER = 40, 4
# A mode with a smaller share of the draws hardly moves a 95% interval.
_LEAST_MASS = 0.01
# Density is estimated from the width that holds k neighbouring draws. Each pair is k (in the valley, at the
# peaks): small k finds an empty gap among few draws, and large k a shallow valley among many.
_WINDOWS = ((1, 8), (1, 16), (4, 16), (16, 48), (48, 96))
# The density at both peaks must be this many times that in the valley, so that a shoulder is not a mode.
_LEAST_DEPTH = 3.0
# For one place in one projection. It is tiny because thousands of places are tested in each of many projections.
_FALSE_ALARM_RATE = 1e-8
# The log-likelihood must be this much lower in the valley. A narrow part of a ridge also has few draws, but
# they fit as well as the rest.
_LEAST_DIP = 0.5
# With many parameters, chance gives valleys of up to 1.2 times the needed depth, and the log-likelihood varies so
# widely that it gives dips too. So for a valley under this multiple, the dip must also exceed so many standard errors.
_CLEAR_VALLEY, _DIP_ERRORS = 1.4, 3.0
# That dip is measured on at least this many draws at each side of the cut.
_VALLEY_DRAWS = 8
# An empty gap of this many sds of the narrower side separates modes even without a dip.
_WIDE_GAP = 0.5
# The warning describes at most this many modes and parameters, to stay readable.
_MOST_DESCRIBED = 4


def find_modes(unique: UniqueDraws) -> list[UniqueDraws]:
    """The draws of each mode, the heaviest first."""
    side = (
        _split(unique) if len(unique) >= max(_FEWEST_DRAWS, _FEWEST_DRAWS_PER_PARAMETER * unique.x.shape[1]) else None
    )
    if side is None:
        return [unique]
    modes = [*find_modes(unique.part(side)), *find_modes(unique.part(~side))]
    return sorted(modes, key=lambda mode: -mode.mass.sum())


def mode_notices(space: ParameterSpace, modes: list[UniqueDraws], fit: Fit) -> list[Notice]:
    if len(modes) < 2:
        return []
    columns = _differing_columns(space, modes)
    described = [
        f"{percent(mode.mass.sum())} of the draws near "
        + ", ".join(
            f"{space.names[column]}={number(np.median(mode.x[:, column]))}" for column in columns[:_MOST_DESCRIBED]
        )
        for mode in modes[:_MOST_DESCRIBED]
    ]
    where = (
        f"which differ in {joined([space.names[column] for column in columns])}: {'; '.join(described)}"
        f"{'; and smaller ones' * (len(modes) > _MOST_DESCRIBED)}"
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


def _differing_columns(space: ParameterSpace, modes: list[UniqueDraws]) -> list[int]:
    """The parameters in which the modes lie furthest apart, relative to their spread within a mode."""
    scores = [space.margins.to_scores(mode.x) if space.joint else mode.scores for mode in modes]
    centres = np.array([np.median(each, axis=0) for each in scores])
    within = np.sqrt(sum(mode.mass.sum() * each.var(axis=0) for mode, each in zip(modes, scores, strict=True)))
    apart = np.ptp(centres, axis=0) / np.maximum(within, 1e-300)
    return np.flatnonzero(apart >= min(2.0, apart.max() / 2)).tolist()


def _split(unique: UniqueDraws) -> Array | None:
    """Which draws lie on one side of the deepest valley, if there is any."""
    projections = np.column_stack([unique.scores, *_projection_pursuit(unique.scores)]).T
    order = np.argsort(projections, axis=1)
    ordered = np.take_along_axis(projections, order, axis=1)
    for depth, line, start, stop in sorted(_valleys(ordered), reverse=True):
        cut = start + 1 + int(np.argmax(np.diff(ordered[line, start : stop + 1])))
        sides = ordered[line, :cut], ordered[line, cut:]
        # Modes with hard edges, as an Interval or a constraint gives them, show no dip but leave a wide gap.
        wide = sides[1][0] - sides[0][-1] > _WIDE_GAP * min(side.std() for side in sides)
        below, above = order[line, :cut], order[line, cut:]
        valley = order[line, min(start + 1, cut - _VALLEY_DRAWS) : max(stop, cut + _VALLEY_DRAWS)]
        both_matter = min(unique.mass[below].sum(), unique.mass[above].sum()) >= _LEAST_MASS
        errors = _DIP_ERRORS if depth < _CLEAR_VALLEY else 0.0
        if both_matter and (wide or _likelihood_dips(unique, below, valley, above, errors)):
            return np.isin(np.arange(len(unique)), below)
    return None


def _likelihood_dips(unique: UniqueDraws, below: Array, valley: Array, above: Array, errors: float) -> bool:
    """Whether draws in the valley fit worse than those on both sides, by `errors` standard errors. True if unknown."""
    if unique.log_likelihood is None:
        return True
    inside, *sides = (np.quantile(unique.log_likelihood[rows], 0.75) for rows in (valley, below, above))
    # For normal values, a quartile's standard error is about the interquartile range over the root of their number.
    spread = min(np.ptp(np.quantile(unique.log_likelihood[rows], [0.25, 0.75])) for rows in (below, above))
    return bool(inside < min(sides) - max(_LEAST_DIP, errors * spread / np.sqrt(max(len(valley), 1))))


def _valleys(ordered: Array) -> Iterator[tuple[float, int, int, int]]:
    """The valleys in rows of sorted values, each as (depth / needed depth, row, start, stop)."""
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
    """The least ratio of spacings that counts. Under a flat density that ratio has an F distribution."""
    return max(_LEAST_DEPTH, 1 / float(scipy.special.fdtri(2 * peak, 2 * inside, _FALSE_ALARM_RATE)))


def _projection_pursuit(scores: Array) -> list[Array]:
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
    kurtosis_axes = np.linalg.eigh((training.T * radii) @ training)[1]
    starts = training[_starting_draws(radii)].T
    directions = np.column_stack([kurtosis_axes, training.T @ radii, starts, np.eye(white.shape[1])[:, -2:]])
    return [white @ directions[:, : white.shape[1]], white[:, -2:], white @ _two_means(training, directions)]


def _starting_draws(radii: Array) -> Array:
    """Eight draws, from the median radius outwards, as starting directions. A small mode lies far out."""
    return np.argsort(radii)[(len(radii) * (1 - 0.5 ** np.arange(1, 9))).astype(int)]


def _two_means(points: Array, directions: Array, steps: int = 6) -> Array:
    """Refine each direction: split the points in two along it, and take the line between the groups' means."""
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
