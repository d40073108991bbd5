"""The options that point methods share, and their checks."""

from dataclasses import dataclass

import numpy as np

from bayescal.checks import one_of, true_or_false, whole_number
from bayescal.errors import InputError
from bayescal.fit import Task
from bayescal.methods.base import Method
from bayescal.methods.optimizers.objective import ObjectiveFunction
from bayescal.methods.uncertainty.bootstrap import require_replicates
from bayescal.methods.uncertainty.draws import REFITS
from bayescal.targets.objectives import OBJECTIVES

_UNCERTAINTIES = ("hessian", "bootstrap", "none")
# The default cap allows each bootstrap refit this many gradients. It usually takes two or three.
_GRADIENTS_PER_REFIT = 100


@dataclass(frozen=True, kw_only=True)
class PointMethod(Method):
    """A method that ranks parameter sets by an objective."""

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
    """A method that minimises the objective. It checks `start`, `starts` and `steps` for those that take them."""

    uncertainty: str = "hessian"

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("uncertainty", self.uncertainty, _UNCERTAINTIES)
        for option in ("start", "steps"):
            _check_by_parameter(option, getattr(self, option, None))
        if (starts := getattr(self, "starts", None)) is not None:
            whole_number("starts", starts)

    def _search_cap(self, parameters: int) -> int:
        """The most runs for the search and the Hessian, when the user gives no `max_runs`."""
        raise NotImplementedError

    def _run_cap(self, parameters: int, ess: int) -> int:
        refits = _GRADIENTS_PER_REFIT * REFITS * (parameters + 1) if self.uncertainty == "bootstrap" else 0
        return self._search_cap(parameters) + refits

    def _objective_function(self, task: Task) -> ObjectiveFunction:
        """The function to minimise. Options that do not suit the problem are refused here, before any run."""
        if self.uncertainty == "bootstrap":
            require_replicates(task.targets)
        objective = ObjectiveFunction(task.evaluator, self.objective)
        objective.coordinates.read_steps(getattr(self, "steps", None), np.zeros(objective.size), default=1.0)
        return objective


def _check_by_parameter(option: str, value: object) -> None:
    """For `start` and `steps`, whose names and values can be checked only against a problem."""
    if value is not None and not hasattr(value, "keys"):
        raise InputError(f"{option} is {value!r}. Give a dict from each parameter's name to its value.")
