"""The simulator's outputs near an estimate, as quadratics fitted to runs already made."""

import numpy as np

from bayescal.arrays import Array
from bayescal.methods.search.surface import Points, Surface
from bayescal.numerics.quadratic import terms


class LocalOutputs:
    def __init__(self, surface: Surface, design: Points) -> None:
        self._surface = surface
        self._centre = design.u.mean(axis=0)
        _, lengths, axes = np.linalg.svd(design.u - self._centre, full_matrices=False)
        self._coding = axes.T / np.maximum(lengths, 1e-15 * lengths[0])
        solver = np.linalg.pinv(self._terms(design.u))
        outputs = surface.evaluator.outputs(design.runs)
        self._coefficients = {
            name: np.tensordot(solver, np.nan_to_num(outputs[name], posinf=0, neginf=0), 1)
            for name in surface.objective.targets
        }

    def __call__(self, u: Array) -> dict[str, Array]:
        columns = self._terms(u)
        return {name: np.tensordot(columns, values, 1) for name, values in self._coefficients.items()}

    def where_allowed(self, u: Array) -> dict[str, Array]:
        """NaN where the constraint rules a point out, as the evaluator's outputs are."""
        outputs, ruled_out = self(u), ~self._surface.allowed(u)
        for values in outputs.values():
            values[ruled_out] = np.nan
        return outputs

    def objective(self, u: Array) -> Array:
        return self._surface.objective(self.where_allowed(u), self._surface.coordinates.to_user(u))

    def jacobians(self, u: Array, steps: Array) -> dict[str, Array]:
        """Each (parameter, ...), by coordinate. Central differences are exact for a quadratic."""
        slopes = (self._terms(u + np.diag(steps)) - self._terms(u - np.diag(steps))) / (2 * steps[:, None])
        return {name: np.tensordot(slopes, values, 1) for name, values in self._coefficients.items()}

    def _terms(self, u: Array) -> Array:
        return terms((u - self._centre) @ self._coding)
