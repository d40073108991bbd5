"""An estimate's covariance, from the objective's curvature and the outputs' slopes."""

from dataclasses import dataclass

import numpy as np

from bayescal.methods.optimizers.local_model import OutputQuadratics
from bayescal.methods.optimizers.objective import ObjectiveFunction
from bayescal.methods.uncertainty.estimate import LocalQuadratic
from bayescal.numerics.arrays import Array

# A fitted design is several standard errors wide, so the sandwich's differences take this share of it.
_STEP_SHARE = 0.05


@dataclass(frozen=True)
class Covariance:
    # On the user's scale.
    matrix: Array
    # For each parameter, how many times a negative log-likelihood the objective's profile is.
    scales: Array


def covariance_of(objective: ObjectiveFunction, quadratic: LocalQuadratic) -> Covariance | None:
    """The scaled inverse Hessian, or Huber's (1967) sandwich. None unless it is positive definite."""
    slopes, criterion = objective.coordinates.slopes(quadratic.u), objective.criterion
    hessian = straight_hessian(objective, quadratic)
    if not _is_positive(hessian):
        return None
    inverse = _inverse(hessian)
    if criterion.scale is not None:
        matrix = criterion.scale * inverse
    else:
        model, steps = OutputQuadratics(objective, quadratic.design), quadratic.reach
        jacobians = {name: (rows.T / slopes).T for name, rows in model.jacobians(quadratic.u, steps).items()}
        # The differences need room on both sides, which an estimate on a bound does not leave.
        small = steps if quadratic.smooth else _STEP_SHARE * steps
        inside = np.clip(quadratic.u, objective.low + 1.5 * small, objective.high - 1.5 * small)
        x = objective.coordinates.to_user(inside)
        with np.errstate(all="ignore"):
            middle = criterion.sandwich_middle(x, model(inside[None]), jacobians, small * slopes)
            matrix = inverse @ (middle * np.outer(slopes, slopes)) @ inverse
        if not _is_positive(matrix):
            return None
    return Covariance((matrix + matrix.T) / 2 * np.outer(slopes, slopes), np.diag(matrix) / np.diag(inverse))


def straight_hessian(objective: ObjectiveFunction, quadratic: LocalQuadratic) -> Array:
    """The Hessian without the bend that a logarithmic axis adds where the slope is not 0, as on a bound."""
    return quadratic.hessian - np.diag(
        on_bound(objective, quadratic.u) * objective.coordinates.growth * quadratic.gradient
    )


def on_bound(objective: ObjectiveFunction, u: Array) -> Array:
    return (u <= objective.low) | (u >= objective.high)


def _is_positive(matrix: Array) -> bool:
    """Whether it is positive definite by more than rounding, in whatever units."""
    if not np.isfinite(matrix).all() or (np.diag(matrix) <= 0).any():
        return False
    scales = np.sqrt(np.diag(matrix))
    return bool((np.linalg.eigvalsh(matrix / np.outer(scales, scales)) > 1e-11).all())


def _inverse(matrix: Array) -> Array:
    scales = np.outer(np.sqrt(np.diag(matrix)), np.sqrt(np.diag(matrix)))
    return np.linalg.inv(matrix / scales) / scales
