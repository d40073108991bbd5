"""Mixtures of multivariate normals."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.weights import log_sum_exp

_LOG_TWO_PI = math.log(2 * math.pi)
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

    def memberships(self, points: Array) -> tuple[Array, Array]:
        """(component, point): each component's share of the density. And the log density."""
        joint = self.log_heights - self.distances(points) / 2
        log_density = log_sum_exp(joint)
        return np.exp(joint - log_density), log_density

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
