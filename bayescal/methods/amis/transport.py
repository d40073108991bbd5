"""A triangular transport map (Parno and Marzouk 2018), which straightens curved ridges and widens funnels.

Each layer replaces one coordinate x by (x - m) / s. The centre m is a sparse polynomial of other coordinates, and
log s is linear in one of them. The layers are fitted to weighted draws by forward selection.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from bayescal.numerics.arrays import Array
from bayescal.numerics.quadratic import term_count
from bayescal.numerics.weights import weighted_moments

# A scale is kept within exp(±12), so that a far point cannot overflow.
_MOST_LOG_SCALE = 12.0

# The time of a fit grows as the fourth power of the dimension.
_MOST_DIMENSIONS = 40
# Nonlinear terms in one layer.
_MOST_TERMS = 12
# In log density for each point. A smaller gain is left to the mixture.
_LEAST_GAIN = 0.03


def _monomials(coordinates: Array, powers: Array) -> Array:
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
        return _monomials(coordinates, self.powers) @ self.coefficients, log_scale


@dataclass(frozen=True)
class TransportMap:
    """A triangular map: a linear frame, and then layers of which none reads a column that an earlier one wrote."""

    centre: Array | None = None
    frame: Array | None = None
    layers: tuple[Layer, ...] = ()

    @property
    def term_count(self) -> int:
        return sum(int((layer.powers[:, 1] >= 0).sum()) + bool(layer.log_scale_slope) for layer in self.layers)

    def forward(self, points: Array) -> tuple[Array, Array]:
        """The mapped points, and the log of the factor by which the map stretches volume at each."""
        if self.frame is None:
            return points, np.zeros(len(points))
        mapped = (points - self.centre) @ np.linalg.inv(self.frame).T
        log_jacobian = np.full(len(points), -np.linalg.slogdet(self.frame)[1])
        for layer in self.layers:
            centre, log_scale = layer.centre_and_log_scale(mapped)
            mapped[:, layer.column] = (mapped[:, layer.column] - centre) * np.exp(-log_scale)
            log_jacobian -= log_scale
        return mapped, log_jacobian

    def inverse(self, mapped: Array) -> Array:
        if self.frame is None:
            return mapped
        points = mapped.copy()
        for layer in reversed(self.layers):
            centre, log_scale = layer.centre_and_log_scale(points)
            points[:, layer.column] = centre + points[:, layer.column] * np.exp(log_scale)
        return self.centre + points @ self.frame.T


IDENTITY = TransportMap()


class _Candidate(NamedTuple):
    gain: float
    layer: Layer


def fit_transport_map(points: Array, weights: Array) -> TransportMap:
    """The best of the maps on the parameters' axes, on the principal axes and on a fitted parabola's."""
    dimensions, size = points.shape[1], 1 / (weights @ weights)
    if not 1 < dimensions <= _MOST_DIMENSIONS or size < 3 * dimensions + 10:
        return IDENTITY
    centre, covariance = weighted_moments(points, weights)
    variances, axes = np.linalg.eigh(covariance)
    if variances[0] <= 1e-11 * variances[-1]:
        return IDENTITY
    best, best_gain = IDENTITY, 0.0
    frames = [np.diag(np.sqrt(np.diag(covariance))), axes * np.sqrt(variances)]
    if (turn := _axes_of_a_parabola((points - centre) @ axes / np.sqrt(variances), weights)) is not None:
        frames.append(frames[1] @ turn)
    for frame in frames:
        layers = _fit_layers((points - centre) @ np.linalg.inv(frame).T, weights)
        gain = sum(candidate.gain for candidate in layers)
        if gain > best_gain:
            best, best_gain = TransportMap(centre, frame, tuple(candidate.layer for candidate in layers)), gain
    return best


def _axes_of_a_parabola(white: Array, weights: Array) -> Array | None:
    """A rotation in which the parabolic sheet nearest to the points is one coordinate as a function of others."""
    dimensions = white.shape[1]
    if term_count(dimensions) * (weights @ weights) > 0.5:
        return None
    first, second = np.triu_indices(dimensions)
    products = white[:, first] * white[:, second]
    products -= weights @ products
    weighed = products.T * weights
    slopes = np.linalg.solve(weighed @ products + 1e-10 * np.eye(len(first)), weighed @ white)
    explained, directions = np.linalg.eigh((weighed @ white).T @ slopes)
    if explained[-1] < 0.7:
        return None
    across, upper = directions[:, -1], np.zeros((dimensions, dimensions))
    upper[first, second] = slopes @ across
    curvatures, axes = np.linalg.eigh(upper + upper.T)
    order = np.argsort(-np.abs(curvatures))
    bent = order[: min(int((np.abs(curvatures) > 0.2 * np.abs(curvatures).max()).sum()), dimensions - 1)]
    return np.linalg.qr(np.column_stack([axes[:, bent], across]), mode="complete")[0]


@cache
def _all_powers(dimensions: int) -> Array:
    """The constant, the linear terms, all products of two, and the cubes."""
    columns, (first, second) = np.arange(dimensions), np.triu_indices(dimensions)
    rows = [[-1, -1, -1], *([at, -1, -1] for at in columns)]
    return np.array([*rows, *([a, b, -1] for a, b in zip(first, second, strict=True)), *([at] * 3 for at in columns)])


def _fit_layers(points: Array, weights: Array) -> list[_Candidate]:
    """The first layer is for the coordinate that the others predict best. The rest are fitted without it."""
    powers = _all_powers(points.shape[1])
    terms = _monomials(points, powers)
    gram = (terms.T * weights) @ terms
    # A term must gain more than the best of so many would by chance.
    penalty = (np.log(len(powers)) + 2) * (weights @ weights)

    def ranked(columns: list[int], left: list[int]) -> list[_Candidate]:
        candidates = []
        for column in columns if len(left) > 1 else []:
            allowed = np.zeros(points.shape[1] + 1, dtype=bool)
            allowed[[-1, *(other for other in left if other != column)]] = True
            usable = np.logical_and.reduce(allowed[powers.T])
            chosen, gain = _select(gram, 1 + column, usable & (powers[:, 1] < 0), usable, penalty)
            candidates.append(_regress(points, weights, column, powers[chosen], terms[:, chosen], gain, penalty))
        return sorted((each for each in candidates if each.gain > _LEAST_GAIN), key=lambda each: -each.gain)

    def beginning_with(at: int, candidates: list[_Candidate], left: list[int]) -> list[_Candidate]:
        left = [column for column in left if column != candidates[at].layer.column]
        rest = ranked([each.layer.column for each in candidates if each.layer.column in left], left)
        return [candidates[at], *(beginning_with(0, rest, left) if rest else [])]

    columns = list(range(points.shape[1]))
    firsts = ranked(columns, columns)
    # In a chain of bends the best single step can spoil the next, so a few first steps are followed through.
    orders = [beginning_with(at, firsts, columns) for at in range(min(len(firsts), 3))]
    return max(orders, key=lambda order: sum(each.gain for each in order), default=[])


def _select(gram: Array, target: int, linear: Array, usable: Array, penalty: float) -> tuple[list[int], float]:
    """Forward selection after the `linear` terms. Returns all the terms, and their net gain over those."""
    chosen = np.flatnonzero(linear).tolist()
    # Each row is one more orthonormal predictor's product with every term.
    basis = np.linalg.solve(np.linalg.cholesky(gram[np.ix_(chosen, chosen)]), gram[chosen])
    spread = np.diag(gram) - (basis**2).sum(axis=0)
    shared, gain = gram[target] - basis[:, target] @ basis, 0.0
    for _ in range(_MOST_TERMS):
        explained = np.where(usable & (spread > 1e-9), shared**2 / np.maximum(spread, 1e-9), 0)
        term = int(explained.argmax())
        step = -0.5 * np.log(max(1 - explained[term] / max(spread[target], 1e-13), 1e-8))
        if step <= penalty:
            break
        row = (gram[term] - basis[:, term] @ basis) / np.sqrt(spread[term])
        basis, spread, shared = np.vstack([basis, row]), spread - row**2, shared - row[target] * row
        chosen, gain = [*chosen, term], gain + step - penalty
    return chosen, gain


def _regress(
    points: Array, weights: Array, column: int, powers: Array, terms: Array, gain: float, penalty: float
) -> _Candidate:
    """The layer with these terms; with a varying scale too, where that gains more than its penalty."""
    target = points[:, column]

    def fitted(precisions: Array) -> tuple[Array, Array]:
        weighed = terms.T * (weights * precisions)
        normal = weighed @ terms
        coefficients = np.linalg.solve(normal + 1e-12 * np.diag(np.diag(normal)), weighed @ target)
        return coefficients, (target - terms @ coefficients) ** 2 + 1e-30

    coefficients, squares = fitted(np.ones(len(points)))
    plain = _Candidate(gain, Layer(column, powers, coefficients, column, 0.0))
    others = powers[(powers[:, 0] >= 0) & (powers[:, 1] < 0), 0]
    variance = weights @ squares
    slopes = ((weights * np.log(squares / variance + 0.01)) @ points)[others] / 2
    driver, slope = int(others[np.abs(slopes).argmax()]), float(slopes[np.abs(slopes).argmax()])
    if slope**2 < max(penalty, _LEAST_GAIN) / 2:
        return plain
    for _ in range(4):
        precisions = np.exp(-2 * np.clip(slope * points[:, driver], -_MOST_LOG_SCALE, _MOST_LOG_SCALE))
        coefficients, squares = fitted(precisions)
        # A Newton step on the normal likelihood. The driver has mean 0 and variance 1.
        tilted = weights * precisions * squares
        mean = tilted @ points[:, driver] / tilted.sum()
        bend = tilted @ (points[:, driver] - mean) ** 2 / tilted.sum()
        slope += float(np.clip(mean / (2 * max(bend, 0.3)), -0.5, 0.5))
    precisions = np.exp(-2 * np.clip(slope * points[:, driver], -_MOST_LOG_SCALE, _MOST_LOG_SCALE))
    extra = 0.5 * np.log(variance / (weights @ (precisions * squares))) - 2 * penalty
    return _Candidate(gain + extra, Layer(column, powers, coefficients, driver, slope)) if extra > 0 else plain
