"""Many outputs at once: Gaussian processes on their principal components (Higdon et al. 2008)."""

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.gaussian_process import GaussianProcess

# Components share kernels in groups that end here, so that the cost grows with the log of their number.
_GROUP_ENDS = (1, 2, 4, 8, 16, 64)
# Columns come in units in which 1 matters. A component that varies less than this is dropped.
_NEGLIGIBLE = 3e-4


class ComponentProcesses:
    """As GaussianProcess, for any number of columns. Predictions are of the components."""

    def __init__(
        self,
        inputs: Array,
        values: Array,
        repeats: Array,
        remoteness: Array,
        start: "ComponentProcesses | None" = None,
    ) -> None:
        # Remote points give their direction, but their size must not drown the variation that matters.
        weights = 1 / (1 + remoteness / 5)
        self.centre = np.average(values, axis=0, weights=weights**2)
        weighted = (values - self.centre) * weights[:, None]
        _, sizes, axes = np.linalg.svd(weighted, full_matrices=False)
        kept = np.clip((sizes > _NEGLIGIBLE * np.sqrt(len(values))).sum(), 1, _GROUP_ENDS[-1])
        self.axes = axes[:kept]
        components = (values - self.centre) @ self.axes.T
        groups = np.split(components, [end for end in _GROUP_ENDS if end < kept], axis=1)
        earlier = [process.shape for process in start._processes] if start else []
        self._processes: list[GaussianProcess] = [
            GaussianProcess(inputs, group, repeats, remoteness, start=earlier[at] if at < len(earlier) else None)
            for at, group in enumerate(groups)
        ]
        errors = np.hstack([process.left_out_errors for process in self._processes])
        # Each row of values as predicted from all the others.
        self.left_out = self.restore(components - errors)

    def predict(self, inputs: Array) -> tuple[Array, Array]:
        means, variances = zip(*(process.predict(inputs) for process in self._processes), strict=True)
        return np.hstack(means), np.hstack(variances)

    def mean(self, inputs: Array) -> Array:
        return np.hstack([process.mean(inputs) for process in self._processes])

    def restore(self, components: Array) -> Array:
        return self.centre + components @ self.axes
