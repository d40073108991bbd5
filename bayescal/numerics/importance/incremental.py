"""The growing mixture of Raftery and Bao (2010), in log space."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.importance.climbing import Peak, Search, climb, measure
from bayescal.numerics.importance.density import Density, Points
from bayescal.numerics.mixtures import Mixture, standard_normal_log_density
from bayescal.numerics.weights import log_sum_exp, normalised, root_of


class Scale(NamedTuple):
    """The coordinates in which the normals are placed, with the prior's log density in them."""

    from_scores: Callable[[Array], Array]
    to_scores: Callable[[Array], Array]
    log_prior: Callable[[Array], Array]


SCORES = Scale(np.asarray, np.asarray, standard_normal_log_density)


class IncrementalMixture:
    """Points from the prior (`drawn` of them, counting those that a constraint ruled out) and from added normals."""

    def __init__(self, density: Density, scale: Scale, points: Points, drawn: int, rng: np.random.Generator) -> None:
        self.points, self._density, self._scale, self._rng = points, density, scale, rng
        self._prior_draws, self._normals = drawn, list[tuple[Mixture, int]]()
        self._places = scale.from_scores(points.scores)
        self._log_prior = scale.log_prior(self._places)
        self._log_intensity = np.log(drawn) + self._log_prior
        self._prior_sd = np.maximum(self._places.std(axis=0), 1e-300)

    @property
    def log_weights(self) -> Array:
        """They sum to the evidence."""
        return self.points.log_likelihood + self._log_prior - self._log_intensity

    def log_weights_of(self, others: Points) -> Array:
        """The weights that these points would have got."""
        places = self._scale.from_scores(others.scores)
        log_prior = self._scale.log_prior(places)
        return others.log_likelihood + log_prior - self._log_intensity_at(places, log_prior)

    def add_at_heaviest(self, size: int) -> Array:
        """A normal on the heaviest point, shaped by its `size` nearest. Returns that point's scores."""
        weights = normalised(self.log_weights)
        heaviest = int(weights.argmax())
        offsets = self._places - self._places[heaviest]
        nearest = np.argsort(((offsets / self._prior_sd) ** 2).sum(axis=1), kind="stable")[:size]
        shares = weights[nearest] + 1 / len(weights)
        rows = offsets[nearest] * np.sqrt(shares / shares.sum())[:, None]
        # The trace of the prior keeps the normal regular when the neighbours are few.
        factor = root_of(np.vstack([rows, 1e-12 * np.diag(self._prior_sd)]))
        centre = self.points.scores[heaviest]
        self._add(Mixture.single(self._places[heaviest], factor), size)
        return centre

    def add_at_optima(self, count: int, size: int) -> list[Array]:
        """Climb from `count` heavy points, each away from the earlier optima, and put a normal on each optimum."""
        scores, log_weights, optima = self.points.scores, self.log_weights, list[Array]()
        while len(optima) < count and log_weights.max() > -np.inf and self._density.remaining > 0:
            start = scores[log_weights.argmax()]
            peak = self._peak_from(start)
            optima.append(peak.normal.means[0] if peak else start)
            for place in (start, optima[-1]):
                log_weights[np.argsort(((scores - place) ** 2).sum(axis=1))[: len(scores) // (2 * count) + 1]] = -np.inf
            if peak:
                ends = self._scale.from_scores(optima[-1] + 0.01 * np.vstack([0 * start, peak.normal.factors[0].T]))
                self._add(Mixture.single(ends[0], (ends[1:] - ends[0]).T / 0.01), size)
        return optima

    def _peak_from(self, start: Array) -> Peak | None:
        def to_peak() -> Search[Peak | None]:
            top = yield from climb(start)
            return None if top is None else (yield from measure(top))

        search = to_peak()
        asked = next(search)
        while len(points := self._density.evaluate(asked)) == len(asked):
            try:
                asked = search.send(points.log_posterior)
            except StopIteration as end:
                return end.value
        return None

    def _add(self, normal: Mixture, size: int) -> None:
        size = min(size, self._density.remaining)
        if size <= 0 or not np.isfinite(normal.log_heights).all():
            return
        places = normal.means[0] + self._rng.standard_normal((size, normal.dimensions)) @ normal.factors[0].T
        log_prior = self._scale.log_prior(places)
        places, log_prior = places[np.isfinite(log_prior)], log_prior[np.isfinite(log_prior)]
        self._normals.append((normal, size))
        earlier = np.logaddexp(self._log_intensity, np.log(size) + normal.log_density(self._places))
        self._log_intensity = np.concatenate([earlier, self._log_intensity_at(places, log_prior)])
        self.points = Points.joined([self.points, self._density.evaluate(self._scale.to_scores(places))])
        self._places, self._log_prior = np.vstack([self._places, places]), np.concatenate([self._log_prior, log_prior])

    def _log_intensity_at(self, places: Array, log_prior: Array) -> Array:
        parts = [np.log(size) + normal.log_density(places) for normal, size in self._normals]
        return log_sum_exp(np.array([np.log(self._prior_draws) + log_prior, *parts]))


def expected_distinct(weights: Array, resamples: int) -> float:
    with np.errstate(divide="ignore"):
        return float(-np.expm1(resamples * np.log1p(-weights)).sum())
