"""What a sampler needs of the likelihood that it explores."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.mixtures import standard_normal_log_density


@dataclass(frozen=True)
class Points:
    """Evaluated points, in normal scores."""

    scores: Array
    log_likelihood: Array
    # The simulator's run numbers, or -1.
    runs: Array
    # Where the likelihood is zero, how far the point is from having any; inf where that is unknown.
    miss: Array

    def __len__(self) -> int:
        return len(self.runs)

    def __getitem__(self, rows: Any) -> "Points":
        return Points(*(getattr(self, field.name)[rows] for field in fields(self)))

    @staticmethod
    def joined(parts: "list[Points]") -> "Points":
        return Points(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Points)))

    @property
    def log_prior(self) -> Array:
        return standard_normal_log_density(self.scores)

    @property
    def log_posterior(self) -> Array:
        return self.log_prior + self.log_likelihood


class Density:
    """A log-likelihood of normal scores, with a budget. A subclass gives `remaining` and `evaluate`."""

    dimensions: int
    # Whether repeating a point gives another value, as far as is known.
    noisy = False
    # Whether a repeat of a telling point has given the very same value.
    repeated_exactly = False

    @property
    def remaining(self) -> int:
        raise NotImplementedError

    def evaluate(self, scores: Array) -> Points:
        """Only the first rows come back when the budget ends."""
        raise NotImplementedError

    def allowed(self, scores: Array) -> Array:
        """False where the prior is cut away. Asking costs nothing."""
        return np.ones(len(scores), dtype=bool)

    def values(self, scores: Array) -> Array:
        """The points on the scale on which the answer is reported."""
        return scores

    def steady(self, points: Points) -> bool:
        """Look at the noise at these points. True if it was then lowered, which outdates all earlier values."""
        return False

    def report(self, status: str, runs_left: float | None = None) -> None:
        """Progress, for display."""
