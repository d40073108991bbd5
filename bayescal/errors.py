"""What bayescal raises and warns of."""

from dataclasses import dataclass
from pathlib import Path


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the value and the remedy.

    Example:
        >>> try:
        ...     bc.priors.normal(mean=0, sd=-1)
        ... except bc.InputError as error:
        ...     print(error)
        The normal prior's sd is -1. Give a number above 0.
    """


class SimulatorError(RuntimeError):
    """The simulator cannot be run at all: it has a bug, it cannot be started, or every run fails.

    A run that fails only for some parameter values does not raise this. It gives a warning.

    Example:
        >>> problem = bc.Problem.from_log_likelihood(lambda p: p["rsik"], {"risk": (0, 1)})
        >>> try:
        ...     problem.log_likelihood({"risk": 0.1})
        ... except bc.SimulatorError as error:
        ...     print(error)
        The simulator raised KeyError: 'rsik'
    """


class OutputError(SimulatorError, InputError):
    """The simulator's outputs do not match the targets. The mistake may be in either."""


class RunsNeeded(Exception):
    """A calibration through `Batches` has stopped to wait for runs. Once they are answered, the same call goes on.

    Args:
        message: What to do next, and how many more rounds to expect.
        path: The CSV file of the runs to make, with `run`, `seed` and a column for each parameter.

    Example:
        >>> problem = bc.Problem(bc.Batches("waiting"), {"risk": (0, 1)}, {"cases": bc.targets.Binomial(12, n=100)})
        >>> try:
        ...     bc.calibrate(problem, seed=1)
        ... except bc.RunsNeeded as needed:
        ...     print(needed.path.name)
        round-01.csv
    """

    def __init__(self, message: str, path: Path) -> None:
        super().__init__(message, path)
        self.path = path

    def __str__(self) -> str:
        return str(self.args[0])


class CalibrationWarning(UserWarning):
    """A reason to doubt a result. Its message starts with a code, which the manual explains.

    A calibration also keeps its warnings in `result["posterior"].attrs["warnings"]`.

    Example:
        >>> import warnings
        >>> problem = bc.Problem.from_log_likelihood(lambda p: 1 / p["x"], {"x": (0, 1)})
        >>> with warnings.catch_warnings(record=True, action="always", category=bc.CalibrationWarning) as caught:
        ...     _ = problem.log_likelihood({"x": 0})
        >>> print(caught[0].message)
        failed-runs: The simulator raised ZeroDivisionError: ...
    """


@dataclass(frozen=True)
class Notice:
    """One warning about a result: a stable code for programs, and a text for people."""

    code: str
    text: str

    def __str__(self) -> str:
        return f"{self.code}: {' '.join(self.text.split())}"
