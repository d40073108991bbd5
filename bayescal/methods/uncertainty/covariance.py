"""An estimate's covariance, from the objective's curvature and the outputs' slopes."""

from dataclasses import dataclass

import numpy as np

from bayescal.methods.optimizers.objective import Evaluations, ObjectiveFunction
from bayescal.methods.uncertainty.curvature import LocalQuadratic
from bayescal.numerics.arrays import Array
from bayescal.numerics.quadratic import terms


class LocalOutputs:
    def __init__(self, objective: ObjectiveFunction, design: Evaluations) -> None:
        self._objective = objective
        self._centre = design.u.mean(axis=0)
        _, lengths, axes = np.linalg.svd(design.u - self._centre, full_matrices=False)
        self._coding = axes.T / np.maximum(lengths, 1e-15 * lengths[0])
        solver = np.linalg.pinv(self._terms(design.u))
        outputs = objective.evaluator.outputs(design.runs)
        self._coefficients = {
            name: np.tensordot(solver, np.nan_to_num(outputs[name], posinf=0, neginf=0), 1)
            for name in objective.targets
        }

    def __call__(self, u: Array) -> dict[str, Array]:
        columns = self._terms(u)
        return {name: np.tensordot(columns, values, 1) for name, values in self._coefficients.items()}

    def where_allowed(self, u: Array) -> dict[str, Array]:
        """NaN where the constraint rules a point out, as the evaluator's outputs are."""
        outputs, ruled_out = self(u), ~self._objective.allowed(u)
        for values in outputs.values():
            values[ruled_out] = np.nan
        return outputs

    def score(self, u: Array) -> Array:
        return self._objective.criterion(self.where_allowed(u), self._objective.coordinates.to_user(u))

    def jacobians(self, u: Array, steps: Array) -> dict[str, Array]:
        """Each (parameter, ...), by coordinate. Central differences are exact for a quadratic."""
        slopes = (self._terms(u + np.diag(steps)) - self._terms(u - np.diag(steps))) / (2 * steps[:, None])
        return {name: np.tensordot(slopes, values, 1) for name, values in self._coefficients.items()}

    def _terms(self, u: Array) -> Array:
        return terms((u - self._centre) @ self._coding)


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
        model, steps = LocalOutputs(objective, quadratic.design), quadratic.reach
        jacobians = {name: (rows.T / slopes).T for name, rows in model.jacobians(quadratic.u, steps).items()}
        # The differences need room on both sides, which an estimate on a bound does not leave.
        small = steps if quadratic.smooth else steps / 20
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
