"""The options that point methods share."""

from dataclasses import dataclass

from bayescal.checks import one_of, true_or_false
from bayescal.errors import InputError
from bayescal.fit import Task
from bayescal.methods.base import Method
from bayescal.methods.optimizers.objective import ObjectiveFunction
from bayescal.methods.uncertainty.bootstrap import require_replicates
from bayescal.targets.objectives import OBJECTIVES

_UNCERTAINTIES = ("hessian", "bootstrap", "none")


@dataclass(frozen=True, kw_only=True)
class PointMethod(Method):
    kind = "point"

    objective: str = "likelihood"
    # None leaves the choice to the method.
    common_random_numbers: bool | None = None

    def __post_init__(self) -> None:
        one_of("objective", self.objective, OBJECTIVES)
        if self.common_random_numbers is not None:
            true_or_false("common_random_numbers", self.common_random_numbers)


@dataclass(frozen=True, kw_only=True)
class Optimiser(PointMethod):
    uncertainty: str = "hessian"

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("uncertainty", self.uncertainty, _UNCERTAINTIES)

    def _objective_function(self, task: Task) -> ObjectiveFunction:
        """Refuses, before any run is spent, an objective or an uncertainty that the targets cannot give."""
        if self.uncertainty == "bootstrap":
            require_replicates(task.targets)
        return ObjectiveFunction(task.evaluator, self.objective)

    _surface = _objective_function


def check_by_parameter(option: str, value: object) -> None:
    """For `start` and `steps`, whose names and values can be checked only against a problem."""
    if value is not None and not hasattr(value, "keys"):
        raise InputError(f"{option} is {value!r}. Give a dict from each parameter's name to its value.")
