"""The proposal: a mixture of normals and Student-t laws, in the coordinates of a transport map."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import scipy

from bayescal.methods.amis.transport import IDENTITY, TransportMap
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import sobol
from bayescal.numerics.mixtures import Mixture
from bayescal.numerics.weights import log_sum_exp

# Few enough that the tails are heavier than most posteriors', and enough for a finite variance.
_TAIL_DEGREES = 4.0
# No run goes beyond this normal score, unless the fitted mixture does. The prior has 3 in 100,000 beyond it.
USUAL_SCORE = 4.0
# A fitted mixture reaches this multiple of the way to its 0.4% points. For a normal that is 4 sds.
_REACH, _TAIL = 1.5, 0.004
# The step, in sds, of the differences that linearise the transport map.
_STEP = 0.01


class Drawable(Protocol):
    def log_density(self, points: Array) -> Array: ...

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """From the same state of `rng`, a larger size gives the same points and then more."""


@dataclass(frozen=True)
class Proposal:
    """A mixture in the coordinates of `transport`.

    `tail_share` of each component is moved to a wider Student-t copy, which bounds the weights.
    """

    mixture: Mixture
    tail_share: float = 0.0
    transport: TransportMap = IDENTITY

    @property
    def _tail_variance(self) -> float:
        # In many dimensions a small widening already reaches far beyond the core.
        return 1 + 4 / max(self.mixture.dimensions, 2)

    def widened(self, tail_share: float, flattening: float = 1.0) -> "Proposal":
        """With this share in the Student-t copies, and the components' shares raised to the power `flattening`."""
        return Proposal(self.mixture.flattened(flattening), tail_share, self.transport)

    def inflated(self, variance: float) -> "Proposal":
        """With each component's variance multiplied by this."""
        return replace(self, mixture=replace(self.mixture, factors=math.sqrt(variance) * self.mixture.factors))

    def joined(self, other: Mixture, other_share: float) -> "Proposal":
        """With more components, which are given in the transport map's coordinates."""
        return replace(self, mixture=self.mixture.joined(other, other_share))

    def transported(self, normal: Mixture) -> Mixture:
        """A small normal in the transport map's coordinates, to first order."""
        mean, factor = normal.means[0], normal.factors[0]
        moved = self.transport.forward(np.vstack([mean, mean + _STEP * factor.T]))[0]
        return Mixture.single(moved[0], (moved[1:] - moved[0]).T / _STEP)

    def distances(self, points: Array) -> Array:
        return self.mixture.distances(self.transport.forward(points)[0])

    def component_of(self, points: Array) -> Array:
        return self.mixture.component_of(self.transport.forward(points)[0])

    def log_density(self, points: Array) -> Array:
        mapped, log_jacobian = self.transport.forward(points)
        distances, log_peaks, d = self.mixture.distances(mapped), self.mixture.log_heights, self.mixture.dimensions
        core = log_sum_exp(log_peaks - distances / 2)
        if not self.tail_share:
            return core + log_jacobian
        spread, power = _TAIL_DEGREES * self._tail_variance, (_TAIL_DEGREES + d) / 2
        constant = math.lgamma(power) - math.lgamma(_TAIL_DEGREES / 2) - d / 2 * math.log(spread / 2)
        tail = constant + log_sum_exp(log_peaks - power * np.log1p(distances / spread))
        if self.tail_share == 1:
            return tail + log_jacobian
        return np.logaddexp(math.log1p(-self.tail_share) + core, math.log(self.tail_share) + tail) + log_jacobian

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Quasi-random draws. The first k of them are a sample of the proposal too, for any k."""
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
        return self.transport.inverse(points)


@dataclass(frozen=True)
class Bounded:
    """A proposal whose draws outside a box are not run. Its density there is 0, and inside it is unchanged.

    Heavy tails would otherwise reach values such as a duration of 1e-13, on which a model's solver stalls.
    """

    proposal: Drawable
    low: Array
    high: Array

    @classmethod
    def around(cls, fitted: Proposal, proposal: Drawable) -> "Bounded":
        """The box that holds nearly all of the prior, and of the normals of `fitted`."""
        draws = fitted.widened(0.0, 0.5).draw(512, np.random.default_rng(0))
        low, middle, high = np.quantile(draws, [_TAIL, 0.5, 1 - _TAIL], axis=0)
        low, high = middle + _REACH * (low - middle), middle + _REACH * (high - middle)
        return cls(proposal, np.minimum(low, -USUAL_SCORE), np.maximum(high, USUAL_SCORE))

    def holds(self, points: Array) -> Array:
        return np.asarray(((points >= self.low) & (points <= self.high)).all(axis=1))

    def log_density(self, points: Array) -> Array:
        return np.where(self.holds(points), self.proposal.log_density(points), -np.inf)
