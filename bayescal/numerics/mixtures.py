"""Mixtures of multivariate normals, and their fit to weighted points.

scikit-learn's mixtures take no weights, so this is weighted expectation-maximisation.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayescal.numerics.arrays import Array
from bayescal.numerics.quadratic import term_count
from bayescal.numerics.weights import log_sum_exp, root_of

_LOG_TWO_PI = math.log(2 * math.pi)
_MOST_OFFSETS = 2**21

_MOST_COMPONENTS = 64
_ITERATIONS = 12
_LEAST_SHARE = 1e-5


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


def fit_mixture(
    points: Array, weights: Array, previous: Mixture, rng: np.random.Generator, penalty: float = 1.0
) -> Mixture:
    """`penalty` is the price of a parameter, in log-likelihood of the effective points: 1 is Akaike's."""
    guess = previous.factors[previous.shares.argmax()]
    return best_mixture(points, weights, previous.memberships(points)[0], guess, rng, penalty)[0]


def best_mixture(
    points: Array, weights: Array, memberships: Array, guess: Array, rng: np.random.Generator, penalty: float = 1.0
) -> tuple[Mixture, float]:
    """The best of an earlier fit's `memberships` refitted, a split of them, and fresh starts with fewer and more.

    `guess` is a root of a rough covariance, for when the points are too few to give one. Also returns the mean log
    density less the penalty, by which it was chosen.
    """
    dimensions, size = points.shape[1], 1 / (weights @ weights)
    centre, frame = _frame(points, weights, guess)
    into_frame = np.linalg.inv(frame)
    points = (points - centre) @ into_frame.T
    most = int(np.clip(size / (2 * dimensions + 3), 1, _MOST_COMPONENTS))

    def scored(memberships: Array) -> tuple[float, Mixture]:
        mixture, fit = _maximise_expectation(points, weights, memberships, 0.3 / size)
        # A component has as many parameters as a quadratic has terms.
        return fit - penalty * len(mixture) * term_count(dimensions) / size, mixture

    candidates = [scored(memberships)]
    current = len(candidates[0][1])
    if current < most:
        candidates.append(scored(_split(candidates[0][1], points, weights, min(most - current, 1 + current // 3))))
    for count in sorted({(current + 1) // 2, min(2 * current + 1, most)} - {current}):
        candidates.append(scored(_clusters(points, weights, count, rng)))
    score, best = max(candidates, key=lambda candidate: candidate[0])
    # Many separate modes pay off only when each has its component, so go on while doubling helps.
    while 2 * current < len(best) < most:
        current = len(best)
        candidates = [(score, best), scored(_clusters(points, weights, min(2 * current + 1, most), rng))]
        score, best = max(candidates, key=lambda candidate: candidate[0])
    return best.mapped(centre, frame), score - np.linalg.slogdet(frame)[1]


def _frame(points: Array, weights: Array, guess: Array) -> tuple[Array, Array]:
    """The points' mean and a root of their covariance."""
    centre, dimensions = weights @ points, points.shape[1]
    # A trace of the guess keeps the frame regular when there are fewer points than dimensions.
    trace = min(1.0, (dimensions * (weights @ weights)) ** 2) * guess.T
    rows = np.concatenate([(points - centre) * np.sqrt(weights)[:, None], trace])
    return centre, root_of(rows)


def _maximise_expectation(points: Array, weights: Array, memberships: Array, tolerance: float) -> tuple[Mixture, float]:
    fit = -np.inf
    for _ in range(_ITERATIONS):
        mixture = _components(points, memberships * weights)
        memberships, log_density = mixture.memberships(points)
        previous, fit = fit, float(weights @ log_density)
        if fit - previous < tolerance * len(mixture) or len(mixture) == 1:
            break
    return mixture, fit


def _components(points: Array, masses: Array) -> Mixture:
    """From each component's (rows) mass at each point (columns)."""
    shares, dimensions = masses.sum(axis=1), points.shape[1]
    masses, shares = masses[shares > _LEAST_SHARE], shares[shares > _LEAST_SHARE]
    masses /= shares[:, None]
    sizes = 1 / np.einsum("kn,kn->k", masses, masses)[:, None, None]
    means = masses @ points
    centred = points.T - means[:, :, None]
    covariances = (centred * masses[:, None]) @ centred.swapaxes(1, 2)
    # A component with few points of its own borrows the shape of the others, and with very few their size too.
    pooled = np.einsum("k,kij->ij", shares, covariances) + (1e-12 + sizes.max() ** -4) * np.eye(dimensions)
    relative_sizes = np.einsum("ij,kji->k", np.linalg.inv(pooled), covariances)[:, None, None] / dimensions
    borrowed = (2 * dimensions / (sizes + 2 * dimensions)) ** 2
    covariances = (1 - borrowed) * covariances + (borrowed * relative_sizes + sizes**-3) * pooled
    return Mixture(shares / shares.sum(), means, np.linalg.cholesky(covariances * (1 + 1 / sizes)))


def _split(mixture: Mixture, points: Array, weights: Array, count: int) -> Array:
    """Memberships with the `count` least normal components each cut in two, across their most skewed direction."""
    memberships, offsets = mixture.memberships(points)[0], mixture.offsets(points)
    masses = memberships * weights / mixture.shares[:, None]
    radii = np.einsum("kdn,kdn->kn", offsets, offsets)
    skews = np.einsum("kn,kdn->kd", masses * radii, offsets)
    dimensions = mixture.dimensions
    kurtosis = (masses * radii**2).sum(axis=1) - dimensions * (dimensions + 2)
    misfit = mixture.shares * ((skews**2).sum(axis=1) + kurtosis**2 / (4 * dimensions))
    halves = []
    for component in np.argsort(-misfit)[:count]:
        # Points along a bend are skewed across it, so cut along the axis where the skew comes from.
        toward = skews[component] @ offsets[component]
        bend = (offsets[component] * masses[component] * toward) @ offsets[component].T
        side = np.linalg.eigh(bend)[1][:, -1] @ offsets[component] > 0
        halves.append(memberships[component] * side)
        memberships[component] *= ~side
    return np.concatenate([memberships, halves])


def _clusters(points: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Memberships of the nearest of some far-apart points, picked as in greedy k-means++."""
    lengths = np.einsum("nd,nd->n", points, points)
    nearest, labels = np.full(len(points), 4 * lengths.max() + 1), np.zeros(len(points), dtype=np.int64)
    for label in range(count):
        edges = np.cumsum(weights * nearest)
        tried = np.searchsorted(edges, rng.random(4) * edges[-1])
        distances = np.maximum(lengths + lengths[tried, None] - 2 * points[tried] @ points.T, 0)
        chosen = distances[(np.minimum(distances, nearest) @ weights).argmin()]
        labels[chosen < nearest] = label
        nearest = np.minimum(nearest, chosen)
    return (labels == np.arange(count)[:, None]).astype(float)
