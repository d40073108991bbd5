"""A classifier of where the simulator fails."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescal.numerics.arrays import Array

# Support vector machines for the failing region's edge: flat, curved, sharply curved, and tolerant of stray failures.
_CLASSIFIERS = (
    {"kernel": "linear", "C": 1e4},
    {"kernel": "rbf", "gamma": 1.0, "C": 1e4},
    {"kernel": "rbf", "gamma": 8.0, "C": 1e3},
    {"kernel": "rbf", "gamma": 2.0, "C": 10.0},
)
# Cross-validation chooses among them, with the customary number of folds.
_FOLDS = 5
# A boundary must make at most this share of the mistakes of having none.
_USEFUL = 0.7


@dataclass(frozen=True)
class Boundary:
    """The edge of the region where the simulator fails, as a classifier on whitened inputs."""

    centre: Array
    whitening: Array
    classifier: Any

    def side(self, points: Array) -> Array:
        """The signed margin: above 0 where runs work. Between -1 and 1, the runs so far leave that uncertain."""
        if not len(points):
            return np.zeros(0)
        return self.classifier.decision_function(_on_sphere(points, self.centre, self.whitening))


def fit_boundary(points: Array, works: Array, focus: Array) -> Boundary | None:
    """None if failures are too few to place, or fall at random. It is sharpest among the points `focus`."""
    if min(works.sum(), (~works).sum()) < 2:
        return None
    centre, spreads = focus.mean(axis=0), np.maximum(focus.std(axis=0), 1e-9 * points.std(axis=0) + 1e-300)
    standard = (focus - centre) / spreads
    variances, axes = np.linalg.eigh(standard.T @ standard / len(focus))
    whitening = axes / np.sqrt(np.maximum(variances, 1e-4)) / spreads[:, None]
    features = _on_sphere(points, centre, whitening)
    mistakes = [_mistakes(options, features, works) for options in _CLASSIFIERS]
    if min(mistakes) > _USEFUL * min(works.sum(), (~works).sum()):
        return None
    return Boundary(centre, whitening, _trained(_CLASSIFIERS[int(np.argmin(mistakes))], features, works))


def _on_sphere(points: Array, centre: Array, whitening: Array) -> Array:
    """A central projection, which draws remote points in and keeps flat boundaries flat."""
    lifted = np.column_stack([(points - centre) @ whitening, np.full(len(points), 2 * np.sqrt(len(centre)))])
    return lifted / np.linalg.norm(lifted, axis=1, keepdims=True)


def _mistakes(options: dict[str, Any], features: Array, works: Array) -> int:
    """By cross-validation, with each kind of point dealt evenly among the folds."""
    folds = np.argsort(np.argsort(works, kind="stable")) % _FOLDS
    held_out = [folds == fold for fold in range(folds.max() + 1)]
    return sum(
        int((_trained(options, features[~held], works[~held]).predict(features[held]) != works[held]).sum())
        for held in held_out
    )


def _trained(options: dict[str, Any], features: Array, works: Array) -> Any:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.svm import SVC

    with warnings.catch_warnings():
        # A sharp boundary never settles on failures that fall at random, and cross-validation then rejects it.
        warnings.simplefilter("ignore", ConvergenceWarning)
        # Without a seed of its own, it would draw one from NumPy's global generator.
        return SVC(**options, max_iter=20_000, random_state=0).fit(features, works)
