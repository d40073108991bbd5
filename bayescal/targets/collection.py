"""A problem's targets as one collection, and the wrappers for likelihoods that users write themselves."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np

from bayescal.checks import spelling_hint, variable_name
from bayescal.errors import InputError
from bayescal.numerics.arrays import Array, Columns
from bayescal.priors.space import ParameterSpace
from bayescal.targets.base import Target

# A user's family has no known scale. An output that it rejects is taken for round-off if it is outside [0, 1] by less
# than this share of the run's largest output.
_NEGLIGIBLE_SHARE = 1e-6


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
        # A NamedTuple has a method of this name. The user's code sees `observed` as it is, so that keeps its order.
        index = None if callable(index := getattr(own, "index", None)) else index
        self._set_observed(
            self._read_cells("observed", own.observed, index, keep_order=True), getattr(own, "weight", 1.0)
        )

    def log_likelihood(self, predicted: Array, params: Columns) -> Array:
        cells = self._own_cells(self._without_round_off(predicted, params), params)
        return np.where(np.isnan(cells), -np.inf, cells)

    def moments(self, predicted: Array, params: Columns) -> tuple[Array, Array]:
        mean, variance = self._own.moments(self._without_round_off(predicted, params).copy(), params)
        return self._checked("moments", mean, predicted), np.broadcast_to(variance, predicted.shape)

    def replicate(self, predicted: Array, params: Columns, rng: np.random.Generator) -> Array:
        replicates = self._own.replicate(self._without_round_off(predicted, params).copy(), params, rng)
        return self._checked("replicate", replicates, predicted)

    def _own_cells(self, predicted: Array, params: Columns) -> Array:
        return self._checked("log_likelihood", self._own.log_likelihood(predicted.copy(), params), predicted)

    def _without_round_off(self, predicted: Array, params: Columns) -> Array:
        edge = np.clip(predicted, 0, 1)
        largest = np.fmax.reduce(np.abs(predicted), axis=tuple(range(1, predicted.ndim)), keepdims=True)
        near = (edge != predicted) & (np.abs(predicted - edge) <= _NEGLIGIBLE_SHARE * largest)
        if not near.any():
            return predicted
        with np.errstate(all="ignore"):
            return np.where(near & ~np.isfinite(self._own_cells(predicted, params)), edge, predicted)

    def _impossible(self, predicted: Array, params: Columns) -> Array:
        return np.isnan(self._own_cells(self._without_round_off(predicted, params), params))

    def _can(self, action: str) -> bool:
        return callable(getattr(self._own, action, None))

    def _with_observed(self, observed: Array) -> Self:
        replica = super()._with_observed(observed)
        replica._own = copy.copy(self._own)
        # Unlike plain assignment, this works on a frozen dataclass.
        object.__setattr__(replica._own, "observed", replica.observed)
        return replica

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


class TargetSet(Mapping[str, Target]):
    """Targets by name. `outputs` and `params` hold a row for each run."""

    def __init__(self, targets: Mapping[str, Target]) -> None:
        self._targets = dict(targets)
        # False for a problem that was given as a log-likelihood, and so has no observations.
        self.has_data = not any(isinstance(target, GivenLogLikelihood) for target in targets.values())

    @classmethod
    def read(cls, targets: Any, space: ParameterSpace, what: str = "targets") -> "TargetSet":
        if not isinstance(targets, Mapping) or not targets:
            raise InputError(
                f"{what} is {repr(targets)[:80]}. Give a dict from each output's name to its target, "
                'such as {"survival": bc.targets.Normal(observed, sd=se)}.'
            )
        read = {}
        for name, given in targets.items():
            target = given if isinstance(given, Target) else CustomTarget(name, given)
            read[variable_name("target", name)] = target
            for argument, parameter in target._named.items():
                _check_named(f"The target {name!r} has {argument}={parameter!r}", argument, parameter, space)
        return cls(read)

    def __getitem__(self, name: str) -> Target:
        return self._targets[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._targets)

    def __len__(self) -> int:
        return len(self._targets)

    def cells(self, name: str, outputs: Columns, params: Columns) -> Array:
        """One target's weighted log-likelihood for each run and cell; 0 where a cell does not count."""
        target = self._targets[name]
        with np.errstate(all="ignore"):
            return np.where(counted(target), target.weight * target.log_likelihood(outputs[name], params), 0.0)

    def by_target(self, outputs: Columns, params: Columns) -> Array:
        """The weighted log-likelihood of each run (rows) and target (columns)."""
        return np.column_stack([_by_run(self.cells(name, outputs, params)).sum(axis=1) for name in self])

    def log_likelihood(self, outputs: Columns, params: Columns) -> Array:
        return self.by_target(outputs, params).sum(axis=1)

    def unusable(self, name: str, outputs: Columns) -> Array:
        """Which runs gave no number where the target needs one."""
        values = outputs[name]
        broken = ~np.isfinite(values) if self.has_data else ~(values < np.inf)
        return np.asarray(_by_run(broken & counted(self._targets[name])).any(axis=1))

    def miss(self, outputs: Columns) -> Array:
        """Each run's squared distance from the outputs that have positive likelihood; 0 if unknown.

        It ranks runs whose likelihood is zero, such as those outside an Interval.
        """
        with np.errstate(all="ignore"):
            return sum(  # type: ignore[return-value]
                _by_run(np.where(counted(target), target._miss(outputs[name]) ** 2, 0)).sum(axis=1)
                for name, target in self.items()
            )

    def with_observed(self, observed: Columns) -> "TargetSet":
        """The same targets with other data, for a bootstrap."""
        return TargetSet({name: target._with_observed(observed[name]) for name, target in self.items()})


def counted(target: Target) -> Array:
    """The cells that enter an objective: observed, and with some weight."""
    return target._present & (target.weight > 0)


def _by_run(cells: Array) -> Array:
    return cells.reshape(len(cells), int(np.prod(cells.shape[1:])))


def _check_named(subject: str, argument: str, parameter: str, space: ParameterSpace) -> None:
    """Refuse an argument such as sd="sigma" unless it names a parameter that cannot be negative."""
    if parameter not in space.all_names:
        raise InputError(
            f"{subject}, which is not among the priors. Give it a prior. {spelling_hint(parameter, space.all_names)}"
        )
    value = space.fixed.get(parameter, 1.0)
    if value < 0 or (value == 0 and argument != "discrepancy"):
        raise InputError(f"{subject}, which is fixed at {value:g}. Give a value above 0.")
    if parameter in space.names and space.low[space.names.index(parameter)] < 0:
        raise InputError(
            f"{subject}, whose prior reaches below 0. Give it a positive prior, such as bc.priors.lognormal."
        )
