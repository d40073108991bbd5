"""What a point method minimises."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from bayescal.arrays import Array, Columns
from bayescal.checks import one_of
from bayescal.errors import InputError
from bayescal.numerics.stencil import derivatives, stencil
from bayescal.space import ParameterSpace
from bayescal.targets import distances
from bayescal.targets.collection import TargetSet, counted
from bayescal.targets.continuous import LogNormal, Normal
from bayescal.targets.counts import Binomial, Multinomial, NegativeBinomial, Poisson
from bayescal.targets.distances import DISTANCES

LIKELIHOODS = ("likelihood", "posterior")
# A family offers these by listing them in `_criteria`, each with its scale (see `Objective.scale`), and
# by giving their weighted values to minimise, one for each run, from `_criterion(name, predicted, params)`.
CRITERIA = ("s1", "s2", "s3")
OBJECTIVES = (*LIKELIHOODS, *DISTANCES, *CRITERIA)
_CELL_BY_CELL = (Normal, LogNormal, Binomial, Poisson, NegativeBinomial, Multinomial)


class Objective:
    """A value to minimise for each run. The likelihood and the posterior enter as their negative logs."""

    def __init__(self, name: str, targets: TargetSet, space: ParameterSpace) -> None:
        self.name, self.targets, self._space = one_of("objective", name, OBJECTIVES), targets, space
        if name not in LIKELIHOODS:
            for title, target in targets.items():
                if reason := self._why_not(target):
                    raise InputError(f"objective={name!r} makes no sense for the target {title!r}: {reason}")

    def __call__(self, outputs: Columns, x: Array, observed: Columns | None = None) -> Array:
        """The value for each row of `x`, on the user's scale. It is inf where a run failed.

        `observed` gives each row data of its own, for a bootstrap.
        """
        if not len(x):
            return np.empty(0)
        params = self._space.columns(x)
        with np.errstate(all="ignore"):
            values = self._prior_part(x)
            for title, target in self.targets.items():
                if observed is None:
                    cells = self._cells(target, outputs[title], params)
                else:
                    cells = self._cells_against(target, observed[title], outputs[title], params)
                values += np.where(self.targets.unusable(title, outputs), np.inf, cells.reshape(len(x), -1).sum(axis=1))
        return np.where(np.isfinite(values), values, np.inf)

    def from_log_likelihood(self, log_likelihood: Array, x: Array) -> Array:
        """The same values without the outputs, for the objectives in LIKELIHOODS."""
        with np.errstate(all="ignore"):
            values = self._prior_part(x) - log_likelihood
        return np.where(np.isfinite(values), values, np.inf)

    @cached_property
    def scale(self) -> float | None:
        """How many times a negative log-likelihood it is, so that the covariance is `scale` over the Hessian.

        None where the weights are not inverse variances. The covariance then needs `sandwich_middle`.
        """
        targets = self.targets.values()
        if any((target.weight != 1)[counted(target)].any() for target in targets):
            return None
        if self.name in CRITERIA:
            # S2 and S3 weigh each sample by its own size, and take censored counts as if they were complete.
            scales = {_criteria(target)[self.name] for target in targets}
            censored = any(getattr(target, "_censored", False) for target in targets)
            return scales.pop() if len(scales) == 1 and (self.name == "s1" or not censored) else None
        if self.name in LIKELIHOODS:
            return 1.0
        return 2.0 if all(distances.divides_by_covariance(self.name, target) for target in targets) else None

    @cached_property
    def unit(self) -> float:
        """A change that matters as 1 does in a log-likelihood: `scale`, or else the least such for any cell."""
        if self.scale is not None:
            return self.scale
        params, worths = self._space.columns(self._space.medians[None]), []
        for target in self.targets.values():
            variances: Any = _criteria(target).get(self.name, 1.0)
            if self.name == "sse":
                # The sse needs no sd, so users often give a placeholder, which may dwarf the observations.
                precise = 1e-4 * np.nanmean(target.observed**2)
                variances = np.minimum(distances.observed_variances(target, params), precise or np.inf)
            worths += np.asarray(target.weight * variances)[counted(target)].tolist()
        return min((worth for worth in worths if worth > 0), default=1.0) * (2 if self.name in DISTANCES else 1)

    def sandwich_middle(self, x: Array, outputs: Columns, jacobians: Columns, steps: Array) -> Array:
        """The covariance B of the gradient over replicate data. With Hessian H, the estimate's is H⁻¹ B H⁻¹.

        Args:
            x: The estimate.
            outputs: Its outputs, each (1, ...).
            jacobians: Their derivatives, each (parameter, ...).
            steps: A small change in each parameter, well under its standard error.
        """
        size = len(x)
        moves = stencil(size)[: None if self.name in LIKELIHOODS else 2 * size + 1] * steps
        straight = {title: outputs[title] + np.tensordot(moves, jacobians[title], 1) for title in self.targets}
        params = self._space.columns(x + moves)
        if self.name not in LIKELIHOODS:
            return sum(  # type: ignore[return-value]
                distances.gradient_variance(self.name, target, straight[title], params, steps)
                for title, target in self.targets.items()
            )
        # A cell's score varies by its information, so the weighted score varies by the squared weights' sum of it.
        values = self._prior_part(x + moves)
        for title, target in self.targets.items():
            cells = self.targets.cells(title, straight, params) * np.where(counted(target), target.weight, 0)
            values = values - cells.reshape(len(moves), -1).sum(axis=1)
        return derivatives(values, steps)[1]

    def _cells(self, target: Any, predicted: Array, params: Columns) -> Array:
        if self.name in CRITERIA:
            return target._criterion(self.name, predicted, params)
        if self.name in DISTANCES:
            return distances.squared_distances(self.name, target, predicted, params)
        return np.where(counted(target), -target.weight * target.log_likelihood(predicted, params), 0.0)

    def _cells_against(self, target: Any, observed: Array, predicted: Array, params: Columns) -> Array:
        if type(target) in _CELL_BY_CELL and not target._named:
            # All rows pass as one run of a target with one more axis.
            return self._cells(target._with_observed(observed), predicted[None], params)
        return np.concatenate(
            [
                self._cells(
                    target._with_observed(data), predicted[[row]], {key: each[[row]] for key, each in params.items()}
                )
                for row, data in enumerate(observed)
            ]
        )

    def _prior_part(self, x: Array) -> Array:
        return -self._space.log_prior(x) if self.name == "posterior" else np.zeros(len(x))

    def _why_not(self, target: Any) -> str:
        remedy = "Use objective='likelihood'"
        if not self.targets.has_data:
            return f"a problem from a log-likelihood has no observations to measure from. {remedy} or 'posterior'."
        if self.name in CRITERIA:
            return "" if self.name in _criteria(target) else f"it is a criterion for Binned targets alone. {remedy}."
        if target._family == "interval":
            return f"an Interval only accepts or rejects. {remedy}, or give a Normal target with a standard error."
        if not target._can("moments"):
            return f"it has no mean and variance. {remedy}, or give its class a method moments(predicted, params)."
        for argument, parameter in target._named.items():
            if parameter in self._space.names:
                return (
                    f"its {argument} is the calibrated parameter {parameter!r}, which a distance cannot estimate. "
                    f"{remedy}, or give {argument} as a number."
                )
        return ""


def _criteria(target: Any) -> Mapping[str, float]:
    return getattr(target, "_criteria", {})
