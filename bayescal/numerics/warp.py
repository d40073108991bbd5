"""A change of coordinates that straightens curved ridges and widens the necks of funnels."""

from dataclasses import dataclass

import numpy as np

from bayescal.arrays import Array

_MOST_LOG_SCALE = 12.0


def monomials(coordinates: Array, powers: Array) -> Array:
    """(point, term). Each row of `powers` lists the columns to multiply, and -1 stands for the number 1."""
    padded = np.column_stack([coordinates, np.ones(len(coordinates))])
    terms = padded[:, powers[:, 0]]
    for columns in powers.T[1:]:
        terms *= padded[:, columns]
    return terms


@dataclass(frozen=True)
class Layer:
    """One coordinate, less a polynomial of the others, over a scale that one of the others sets."""

    column: int
    powers: Array
    coefficients: Array
    scale_column: int
    log_scale_slope: float

    def centre_and_log_scale(self, coordinates: Array) -> tuple[Array, Array]:
        log_scale = np.clip(self.log_scale_slope * coordinates[:, self.scale_column], -_MOST_LOG_SCALE, _MOST_LOG_SCALE)
        return monomials(coordinates, self.powers) @ self.coefficients, log_scale


@dataclass(frozen=True)
class Warp:
    """A triangular map: a linear frame, and then layers of which none reads a column that an earlier one wrote."""

    centre: Array | None = None
    frame: Array | None = None
    layers: tuple[Layer, ...] = ()

    @property
    def term_count(self) -> int:
        return sum(int((layer.powers[:, 1] >= 0).sum()) + bool(layer.log_scale_slope) for layer in self.layers)

    def forward(self, points: Array) -> tuple[Array, Array]:
        """The warped points, and the log of the factor by which the map stretches volume at each."""
        if self.frame is None:
            return points, np.zeros(len(points))
        warped = (points - self.centre) @ np.linalg.inv(self.frame).T
        log_stretch = np.full(len(points), -np.linalg.slogdet(self.frame)[1])
        for layer in self.layers:
            centre, log_scale = layer.centre_and_log_scale(warped)
            warped[:, layer.column] = (warped[:, layer.column] - centre) * np.exp(-log_scale)
            log_stretch -= log_scale
        return warped, log_stretch

    def inverse(self, warped: Array) -> Array:
        if self.frame is None:
            return warped
        points = warped.copy()
        for layer in reversed(self.layers):
            centre, log_scale = layer.centre_and_log_scale(points)
            points[:, layer.column] = centre + points[:, layer.column] * np.exp(log_scale)
        return self.centre + points @ self.frame.T


STRAIGHT = Warp()
