"""An estimate's covariance, from the objective's curvature."""

from dataclasses import dataclass

import numpy as np

from bayescal.arrays import Array
from bayescal.methods.search.surface import Surface
from bayescal.methods.uncertainty.local_outputs import LocalOutputs
from bayescal.methods.uncertainty.shape import Shape


@dataclass(frozen=True)
class Covariance:
    # On the user's scale.
    matrix: Array
    # For each parameter, how many times a negative log-likelihood the objective's profile is.
    scales: Array


def covariance_of(surface: Surface, shape: Shape) -> Covariance | None:
    """The scaled inverse Hessian, or Huber's (1967) sandwich. None unless it is positive definite."""
    slopes, objective = surface.coordinates.slopes(shape.u), surface.objective
    hessian = straight_hessian(surface, shape)
    if not is_positive(hessian):
        return None
    inverse = _inverse(hessian)
    if objective.scale is not None:
        matrix = objective.scale * inverse
    else:
        model, steps = LocalOutputs(surface, shape.design), shape.reach
        jacobians = {name: (rows.T / slopes).T for name, rows in model.jacobians(shape.u, steps).items()}
        # The differences need room on both sides, which an estimate on a bound does not leave.
        small = steps if shape.smooth else steps / 20
        inside = np.clip(shape.u, surface.low + 1.5 * small, surface.high - 1.5 * small)
        x = surface.coordinates.to_user(inside)
        with np.errstate(all="ignore"):
            middle = objective.sandwich_middle(x, model(inside[None]), jacobians, small * slopes)
            matrix = inverse @ (middle * np.outer(slopes, slopes)) @ inverse
        if not is_positive(matrix):
            return None
    return Covariance((matrix + matrix.T) / 2 * np.outer(slopes, slopes), np.diag(matrix) / np.diag(inverse))


def straight_hessian(surface: Surface, shape: Shape) -> Array:
    """The Hessian without the bend that a logarithmic axis adds where the slope is not 0, as on a bound."""
    return shape.hessian - np.diag(on_bound(surface, shape.u) * surface.coordinates.growth * shape.gradient)


def on_bound(surface: Surface, u: Array) -> Array:
    return (u <= surface.low) | (u >= surface.high)


def is_positive(matrix: Array) -> bool:
    """Whether it is positive definite by more than rounding, in whatever units."""
    if not np.isfinite(matrix).all() or (np.diag(matrix) <= 0).any():
        return False
    scales = np.sqrt(np.diag(matrix))
    return bool((np.linalg.eigvalsh(matrix / np.outer(scales, scales)) > 1e-11).all())


def _inverse(matrix: Array) -> Array:
    scales = np.outer(np.sqrt(np.diag(matrix)), np.sqrt(np.diag(matrix)))
    return np.linalg.inv(matrix / scales) / scales
