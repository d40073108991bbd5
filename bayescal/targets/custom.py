"""Users' own likelihoods, in the form of a target."""

import copy
from typing import Any, Self

import numpy as np

from bayescal.arrays import Array, Columns
from bayescal.errors import InputError
from bayescal.targets.base import Target


class CustomTarget(Target):
    """Wraps any object with `observed` and `log_likelihood`, and checks the shapes that it returns."""

    _family = "custom"

    def __init__(self, name: str, own: Any) -> None:
        if not hasattr(own, "observed") or not callable(getattr(own, "log_likelihood", None)):
            raise InputError(
                f"The target {name!r} is {repr(own)[:80]}. Wrap the data in a family from bayescal.targets, "
                "such as Normal(observed, sd=...), or give an object with `observed` and `log_likelihood`."
            )
        self._name, self._own = name, own
        super().__init__(own.observed, getattr(own, "index", None), getattr(own, "weight", 1.0))

    def log_likelihood(self, predicted: Array, params: Columns) -> Array:
        cells = self._checked("log_likelihood", self._own.log_likelihood(predicted.copy(), params), predicted)
        return np.where(np.isnan(cells), -np.inf, cells)

    def moments(self, predicted: Array, params: Columns) -> tuple[Array, Array]:
        mean, variance = self._own.moments(predicted.copy(), params)
        return self._checked("moments", mean, predicted), np.broadcast_to(variance, predicted.shape)

    def replicate(self, predicted: Array, params: Columns, rng: np.random.Generator) -> Array:
        return self._checked("replicate", self._own.replicate(predicted.copy(), params, rng), predicted)

    def _can(self, action: str) -> bool:
        return callable(getattr(self._own, action, None))

    def _with_observed(self, observed: Array) -> Self:
        twin = super()._with_observed(observed)
        twin._own = copy.copy(self._own)
        # Unlike plain assignment, this works on a frozen dataclass.
        object.__setattr__(twin._own, "observed", twin.observed)
        return twin

    @property
    def _title(self) -> str:
        return f"The target {self._name!r}"

    def _checked(self, action: str, returned: Any, predicted: Array) -> Array:
        values = np.asarray(returned, dtype=float)
        if values.shape != predicted.shape:
            raise InputError(
                f"{self._title} returned shape {values.shape} from {action}(). Return a value for each run "
                f"and cell, {predicted.shape}, without summing."
            )
        return values


class GivenLogLikelihood(Target):
    """Stands in for the targets when the simulator's only output is the log-likelihood itself."""

    _family = "log-likelihood"

    def __init__(self) -> None:
        super().__init__(0.0, None, 1.0)

    def log_likelihood(self, predicted: Array, params: Columns) -> Array:
        return predicted
