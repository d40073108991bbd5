"""Regions made of ellipsoids."""

from dataclasses import dataclass

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.mixture_fit import fit_mixture
from bayescal.numerics.mixtures import Mixture

_ANGLES = np.linspace(0, 2 * np.pi, 720, endpoint=False)
_REFITS = 4


@dataclass(frozen=True)
class Ellipsoids:
    """The points whose squared Mahalanobis distance from any of the centres is within its limit."""

    centres: Array
    covariances: Array
    limits: Array

    def distances(self, points: Array) -> Array:
        """(ellipsoid, point). They go through the correlations, so that the units cost no digits."""
        sds = np.sqrt(np.maximum(np.einsum("kii->ki", self.covariances), 1e-300))
        inverses = np.linalg.inv(self.covariances / sds[:, None] / sds[..., None] + 1e-14 * np.eye(sds.shape[1]))
        offsets = (points - self.centres[:, None]) / sds[:, None]
        return np.einsum("kni,kij,knj->kn", offsets, inverses, offsets)

    def holds(self, points: Array) -> Array:
        return np.asarray((self.distances(points) <= self.limits[:, None]).any(axis=0))

    def outline(self, axes: list[int], low: Array, high: Array) -> Array:
        """The edge of the shadow on two axes, within bounds on those two, with NaN between its arcs."""
        shadow = Ellipsoids(self.centres[:, axes], self.covariances[:, axes][..., axes], self.limits)
        arcs = []
        for own, (centre, covariance) in enumerate(zip(shadow.centres, shadow.covariances, strict=True)):
            sds = np.sqrt(np.diag(covariance))
            lag = np.arccos(np.clip(covariance[0, 1] / (sds.prod() or 1), -1, 1))
            arc = centre + np.sqrt(self.limits[own]) * sds * np.cos(_ANGLES[:, None] + [0, lag])
            # Of the points beyond a bound, those that move onto it within the ellipse outline the cut.
            arc = np.clip(arc, low, high)
            arc = arc[shadow.distances(arc)[own] <= 1.0001 * self.limits[own]]
            arc = np.concatenate([arc, arc[:1]])
            arc[np.delete(shadow.distances(arc) < self.limits[:, None], own, axis=0).any(axis=0)] = np.nan
            arcs += [np.full((1, 2), np.nan), arc]
        return np.concatenate(arcs[1:])


def about_centre(centre: Array, points: Array, share: float) -> Ellipsoids:
    """The ellipsoid about `centre`, shaped as the points are, that holds `share` of them."""
    offsets = points - centre
    unsized = Ellipsoids(centre[None], (offsets.T @ offsets / len(points))[None], np.ones(1))
    return Ellipsoids(unsized.centres, unsized.covariances, np.quantile(unsized.distances(points), share, axis=1))


def densest(points: Array, share: float) -> Ellipsoids:
    """Where a normal mixture fitted to the points has its highest components, down to `share` of the points."""
    centre, sds = points.mean(axis=0), points.std(axis=0)
    scores = (points - centre) / sds
    distinct, copies = np.unique(scores, axis=0, return_counts=True)
    mixture, rng = Mixture.standard(points.shape[1]), np.random.default_rng(0)
    for _ in range(_REFITS):
        mixture = fit_mixture(distinct, copies / len(points), mixture, rng, penalty=np.log(len(distinct)) / 2)
    floor = np.quantile((mixture.log_heights - mixture.distances(scores) / 2).max(axis=0), 1 - share)
    limits = 2 * (mixture.log_heights[:, 0] - floor)
    factors, kept = sds[:, None] * mixture.factors, limits > 0
    return Ellipsoids((centre + sds * mixture.means)[kept], (factors @ factors.swapaxes(1, 2))[kept], limits[kept])
