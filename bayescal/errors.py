"""What bayescal raises and warns of."""

from dataclasses import dataclass


class InputError(ValueError):
    """Something given to bayescal cannot be used. The message names the value and the remedy."""


class SimulatorError(RuntimeError):
    """The simulator cannot be run."""


class OutputError(SimulatorError, InputError):
    """The simulator's outputs do not match the targets. Either side may be the one to mend."""


class CalibrationWarning(UserWarning):
    """A reason to doubt a result. Each is also kept in the result's `warnings`."""


@dataclass(frozen=True)
class Notice:
    """One warning about a result: a stable code for programs, and a text for people."""

    code: str
    text: str

    def __str__(self) -> str:
        return f"{self.code}: {' '.join(self.text.split())}"
