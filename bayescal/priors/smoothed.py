"""One parameter's prior from draws of it: a smooth quantile function that keeps to its bounds."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from bayescal.numerics.arrays import Array
from bayescal.priors.marginals import MAX_SCORE, Marginal

# The quantiles are fitted between these normal scores, beyond which draws are too few, and go on straight.
_LAST_KNOT = 2.5
# The splines that are tried, simplest first. With two knots, the law is normal on its unbounded scale.
_KNOT_COUNTS = (2, 3, 4, 5, 7, 9, 13)
# A spline is good enough if no share of the draws is off by more than this many binomial sds. Chance gives as much.
_MAX_SDS_OFF = 2.5
# No further spline is tried once the sd is within this share of the draws' own.
_CLOSE_SD = 0.02
# Where no spline fits, as for two modes, this many quantiles are joined up.
_QUANTILES = 41
# Draws end at a hard edge if their last 5% span less than this many times the next 5%. It is 1 at the edge of
# a uniform law, and 3 to 6 in a normal tail.
_EDGE_RATIO = 1.7
_GRID = np.linspace(-_LAST_KNOT, _LAST_KNOT, 161)


def apparent_bounds(draws: Array) -> tuple[float, float]:
    """Bounds for draws that come without any: a hard edge, or else 0 and 1 if no draw crosses them."""
    least, low, lower, upper, high, most = np.quantile(draws, [0, 0.05, 0.1, 0.9, 0.95, 1]).tolist()
    floor, ceiling = (
        0.0 if least >= 0 else -math.inf,
        0.0 if most <= 0 else 1.0 if 0 <= least <= most <= 1 else math.inf,
    )
    return (
        least if low - least < _EDGE_RATIO * (lower - low) else floor,
        most if most - high < _EDGE_RATIO * (high - upper) else ceiling,
    )


class SmoothedMarginal(Marginal):
    """A monotone spline from normal scores to an unbounded scale: a probit between two bounds, or a log beyond one."""

    def __init__(self, draws: Array, low: float, high: float, effective: float) -> None:
        self.low, self.high = low, high
        inside = draws[(draws > low) & (draws < high)]
        values = self._unbounded(np.sort(np.clip(draws, inside.min(), inside.max())))[0]
        self._centre, self._spread = values.mean(), values.std()
        # The quantiles hardly show the far tails, so of the splines that fit them, the sd chooses.
        misses = []
        for spline in _quantile_splines((values - self._centre) / self._spread, effective):
            self._spline = spline
            misses.append((abs(self._moments()[1] / draws.std() - 1), spline))
            if misses[-1][0] < _CLOSE_SD:
                break
        self._spline = min(misses, key=lambda miss: miss[0])[1]

    def from_scores(self, scores: Array) -> Array:
        values = self._centre + self._spread * self._curve(scores)[0]
        if math.isfinite(self.low) and math.isfinite(self.high):
            inward = (self.high - self.low) * scipy.special.ndtr(-np.abs(values))
            return np.where(values > 0, self.high - inward, self.low + inward)
        if math.isfinite(self.low):
            return self.low + np.exp(np.minimum(values, 600))
        return self.high - np.exp(np.minimum(-values, 600)) if math.isfinite(self.high) else values

    def to_scores(self, values: Array) -> Array:
        wanted = (self._unbounded(values)[0] - self._centre) / self._spread
        scores = np.interp(wanted, self._spline(_GRID), _GRID)
        # Newton's method, from a start that is already close.
        for _ in range(4):
            found, slopes = self._curve(scores)
            scores = scores + (wanted - found) / slopes
        return scores

    def log_density(self, values: Array) -> Array:
        scores = self.to_scores(values)
        stretch = self._unbounded(values)[1] - np.log(self._spread * self._curve(scores)[1])
        return np.where((values >= self.low) & (values <= self.high), stretch + _log_phi(scores), -np.inf)

    def _mean(self) -> float:
        return self._moments()[0]

    def _moments(self) -> tuple[float, float]:
        """The mean and the sd."""
        scores = np.linspace(-6, 6, 385)
        weights, values = scipy.special.softmax(_log_phi(scores)), self.from_scores(scores)
        mean = float(weights @ values)
        return mean, float(scipy.linalg.norm(np.sqrt(weights) * (values - mean)))

    def _curve(self, scores: Array) -> tuple[Array, Array]:
        inside = np.clip(scores, -_LAST_KNOT, _LAST_KNOT)
        slopes = self._spline(inside, 1)
        return self._spline(inside) + slopes * (scores - inside), slopes

    def _unbounded(self, x: Array) -> tuple[Array, Array]:
        """The values on the unbounded scale, and the log of that scale's slope."""
        above, below = (np.maximum(gap, 1e-300) for gap in (x - self.low, self.high - x))
        if math.isfinite(self.low) and math.isfinite(self.high):
            width = self.high - self.low
            values = np.maximum(scipy.special.ndtri(np.minimum(above, below) / width), -MAX_SCORE)
            return np.where(above < below, values, -values), -_log_phi(values) - math.log(width)
        if math.isfinite(self.low):
            return np.log(above), -np.log(above)
        return (-np.log(below), -np.log(below)) if math.isfinite(self.high) else (x, np.zeros(x.shape))


def _log_phi(scores: Array) -> Array:
    return -(scores**2 + math.log(2 * math.pi)) / 2


def _quantile_splines(ordered: Array, effective: float) -> Iterator[Any]:
    """The cubic splines from normal scores to the values that the draws do not contradict, simplest first."""
    shares = (np.arange(len(ordered)) + 0.5) / len(ordered)
    scores = scipy.special.ndtri(shares)
    kept = np.abs(scores) <= _LAST_KNOT
    allowed = _MAX_SDS_OFF * np.sqrt(shares * (1 - shares) / effective)[kept]
    found = False
    for count in _KNOT_COUNTS:
        knots = np.linspace(-_LAST_KNOT, _LAST_KNOT, count)
        basis = scipy.interpolate.CubicSpline(knots, np.eye(count), bc_type="natural")(scores[kept])
        spline = scipy.interpolate.CubicSpline(knots, np.linalg.lstsq(basis, ordered[kept])[0], bc_type="natural")
        misses = np.searchsorted(ordered, spline(scores[kept])) / len(ordered) - shares[kept]
        if spline(_GRID, 1).min() > 0 and (np.abs(misses) <= allowed + 1 / len(ordered)).all():
            found = True
            yield spline
    if found:
        return
    knots = np.linspace(-_LAST_KNOT, _LAST_KNOT, _QUANTILES)
    # Repeated draws would make it flat in places, where the density would be infinite.
    values = np.interp(knots, scores, ordered) + 1e-4 * knots
    secants = np.diff(values) / np.diff(knots)
    # Harmonic means of the secants keep a cubic monotone (Fritsch and Butland 1984).
    slopes = np.r_[secants[0], 2 / (1 / secants[:-1] + 1 / secants[1:]), secants[-1]]
    yield scipy.interpolate.CubicHermiteSpline(knots, values, slopes)
