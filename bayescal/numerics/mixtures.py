"""Mixtures of multivariate normals, and their heavy-tailed form for proposing points."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from bayescal.arrays import Array
from bayescal.numerics.designs import sobol
from bayescal.numerics.weights import log_sum_exp

_LOG_TWO_PI = math.log(2 * math.pi)
_TAIL_DEGREES = 4.0
_MOST_OFFSETS = 2**21


def standard_normal_log_density(points: Array) -> Array:
    return -0.5 * (np.einsum("nd,nd->n", points, points) + points.shape[1] * _LOG_TWO_PI)


@dataclass(frozen=True)
class Mixture:
    shares: Array
    means: Array
    # (component, d, d): each covariance is factor @ factor.T.
    factors: Array

    @classmethod
    def single(cls, mean: Array, factor: Array) -> "Mixture":
        return cls(np.ones(1), mean[None], factor[None])

    @classmethod
    def standard(cls, dimensions: int) -> "Mixture":
        return cls.single(np.zeros(dimensions), np.eye(dimensions))

    def __len__(self) -> int:
        return len(self.shares)

    @property
    def dimensions(self) -> int:
        return self.means.shape[1]

    @cached_property
    def _inverses(self) -> Array:
        return np.linalg.inv(self.factors)

    @cached_property
    def log_heights(self) -> Array:
        """(component, 1): each component's share times its density at its mean."""
        log_volumes = np.linalg.slogdet(self.factors)[1] + self.dimensions * _LOG_TWO_PI / 2
        return (np.log(self.shares) - log_volumes)[:, None]

    def offsets(self, points: Array) -> Array:
        """(component, d, point): the points in each component's own standard units."""
        return self._inverses @ (points.T - self.means[:, :, None])

    def distances(self, points: Array) -> Array:
        """(component, point): squared Mahalanobis distances."""
        step = max(_MOST_OFFSETS // self.means.size, 1)
        parts = (self.offsets(points[at : at + step]) for at in range(0, max(len(points), 1), step))
        return np.concatenate([np.einsum("kdn,kdn->kn", part, part) for part in parts], axis=1)

    def log_density(self, points: Array) -> Array:
        return log_sum_exp(self.log_heights - self.distances(points) / 2)

    def component_of(self, points: Array) -> Array:
        return (self.log_heights - self.distances(points) / 2).argmax(axis=0)

    def joined(self, other: "Mixture", other_share: float) -> "Mixture":
        return Mixture(
            np.concatenate([self.shares * (1 - other_share), other.shares * other_share]),
            np.concatenate([self.means, other.means]),
            np.concatenate([self.factors, other.factors]),
        )

    def flattened(self, power: float) -> "Mixture":
        """With shares nearer to equal, so that small modes get points of their own."""
        shares = self.shares**power
        return Mixture(shares / shares.sum(), self.means, self.factors)

    def mapped(self, shift: Array, matrix: Array) -> "Mixture":
        """The law of shift + matrix @ point."""
        return Mixture(self.shares, shift + self.means @ matrix.T, matrix @ self.factors)


@dataclass(frozen=True)
class Proposal:
    """A mixture with `tail_share` of each component moved to a wider Student-t copy, which bounds the weights."""

    mixture: Mixture
    tail_share: float = 0.0

    @property
    def _tail_variance(self) -> float:
        # In many dimensions a small widening already reaches far beyond the core.
        return 1 + 1.5 / math.sqrt(self.mixture.dimensions)

    def log_density(self, points: Array) -> Array:
        distances, heights, d = self.mixture.distances(points), self.mixture.log_heights, self.mixture.dimensions
        core = log_sum_exp(heights - distances / 2)
        if not self.tail_share:
            return core
        spread, power = _TAIL_DEGREES * self._tail_variance, (_TAIL_DEGREES + d) / 2
        constant = math.lgamma(power) - math.lgamma(_TAIL_DEGREES / 2) - d / 2 * math.log(spread / 2)
        tail = constant + log_sum_exp(heights - power * np.log1p(distances / spread))
        return np.logaddexp(math.log1p(-self.tail_share) + core, math.log(self.tail_share) + tail)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Evenly spread points. Any leading part of them is a fair sample too."""
        return self.from_unit(sobol(size, self.mixture.dimensions + 2, rng))

    def from_unit(self, unit: Array) -> Array:
        """Map uniform points with d + 2 coordinates: the last two pick a component and a tail's stretch."""
        mixture = self.mixture
        edges = np.cumsum(np.outer([1 - self.tail_share, self.tail_share], mixture.shares))
        in_tail, components = np.divmod(np.searchsorted(edges, unit[:, -2] * edges[-1]), len(mixture))
        points, stretched = scipy.special.ndtri(unit[:, :-2]), in_tail == 1
        chi_square = 2 * scipy.special.gammaincinv(_TAIL_DEGREES / 2, unit[stretched, -1])
        points[stretched] *= np.sqrt(self._tail_variance * _TAIL_DEGREES / chi_square)[:, None]
        for component in np.unique(components):
            own = components == component
            points[own] = mixture.means[component] + points[own] @ mixture.factors[component].T
        return points
