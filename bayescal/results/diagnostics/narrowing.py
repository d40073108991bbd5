"""How much the data narrowed each prior. This is information, and never a warning."""

import numpy as np

from bayescal.arrays import Array
from bayescal.fit import Fit
from bayescal.space import ParameterSpace

_ENDS = np.array([0.025, 0.975])


def narrowing(space: ParameterSpace, fit: Fit, prior_draws: Array) -> dict[str, float]:
    """The share of each prior's 95% width that is gone. Empty unless the draws stand for uncertainty."""
    if fit.draws_are in ("best-fitting", "point"):
        return {}
    exact = space.from_unit(np.outer(_ENDS, np.ones(space.size)))
    before = np.ptp(np.quantile(prior_draws, _ENDS, axis=0) if space.constrained else exact, axis=0)
    after = np.ptp(np.quantile(fit.draws.reshape(-1, space.size), _ENDS, axis=0), axis=0)
    shares = np.maximum(1 - after / np.maximum(before, np.finfo(float).tiny), 0)
    return {name: float(share) for name, share, width in zip(space.names, shares, after, strict=True) if width > 0}
