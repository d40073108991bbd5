"""The name of a ridge, where it is a plain sum, difference, product or ratio."""

from collections.abc import Sequence

import numpy as np

from bayescal.arrays import Array

# How far a coefficient may be from 1 or -1.
_TOLERANCE = 0.15


def formula_of(names: Sequence[str], x: Array, looseness: float) -> str:
    """Empty unless it ties the parameters about as tightly as any relation does, which leaves `looseness`."""
    forms = [(x, " + ", " - ")]
    if (np.abs(np.sign(x).sum(axis=0)) == len(x)).all():
        forms.append((np.log(np.abs(x)), " * ", " / "))
    fits = [(*_tightest_sum(values), signs) for values, *signs in forms]
    left, weights, (same, opposite) = min(fits, key=lambda fit: fit[0])
    if left > 2 * looseness + 0.005 or np.abs(np.abs(weights) - 1).max() > _TOLERANCE:
        return ""
    with_first = same.join(name for name, weight in zip(names, weights, strict=True) if weight > 0)
    return opposite.join([with_first, *(name for name, weight in zip(names, weights, strict=True) if weight < 0)])


def _tightest_sum(values: Array) -> tuple[float, Array]:
    """The least variance of a weighted sum of the standardised columns, and its weights with the first near 1."""
    spreads = values.std(axis=0)
    variances, axes = np.linalg.eigh(np.corrcoef(values, rowvar=False))
    weights = axes[:, 0] / spreads
    return float(variances[0]), weights / np.copysign(np.abs(weights).mean(), weights[0])
