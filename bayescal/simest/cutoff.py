"""How far above its least value the criterion lies at the true parameters, over repeated studies.

The paper's cut-off is the standard error of a mean over M replicates, and so shrinks to nothing as M grows.
"""

from collections.abc import Mapping

import numpy as np
import scipy

from bayescal.arrays import Array
from bayescal.methods.search.surface import Surface
from bayescal.numerics.designs import normal_scores
from bayescal.simest.fitting import Bowl
from bayescal.targets.binned import Binned


def likelihood_cutoff(size: int, level: float) -> float:
    """Wilks's, for a negative log-likelihood."""
    return float(scipy.special.chdtri(size, 1 - level) / 2)


def cutoff_of(surface: Surface, targets: Mapping[str, Binned], bowl: Bowl, level: float) -> float:
    """The rise at the truth is half the squared whitened gradient there, which data and simulation both move."""
    size, scale, unit = surface.size, surface.objective.scale, surface.objective.unit
    from_data = _sandwich(surface, targets, bowl) if scale is None else scale * np.eye(size)
    # Along a flat axis the noise would widen the set in every direction, and that axis is open already.
    from_noise = np.minimum((bowl.residual_sd * scipy.linalg.svdvals(bowl.to_gradient)) ** 2, unit).mean()
    variances = np.linalg.eigvalsh(from_data) + from_noise
    if scale is not None or size == 1:
        return float(variances[0]) * likelihood_cutoff(size, level)
    return float(np.quantile(normal_scores(2**16, size, np.random.default_rng(0)) ** 2 @ variances / 2, level))


def _sandwich(surface: Surface, targets: Mapping[str, Binned], bowl: Bowl) -> Array:
    """The gradient's covariance over replicate data, for a criterion that is no multiple of the likelihood."""
    outputs, covariance = surface.evaluator.outputs(bowl.points.runs), np.zeros((surface.size, surface.size))
    for name, target in targets.items():
        # The design is balanced, so its mean output stands for its centre's, with less noise.
        typical = outputs[name].mean(axis=0)
        changes = target._sensitivities(surface.objective.name, np.concatenate([typical[None], outputs[name]]))
        loadings = bowl.to_gradient @ changes[1:]
        covariance += loadings @ target._covariance(typical) @ loadings.T
    return covariance
