"""Calibrate simulation models to observed data."""

from bayescal import methods, models, priors, targets
from bayescal.calibrate import calibrate
from bayescal.errors import CalibrationWarning, InputError, SimulatorError
from bayescal.problem import Problem
from bayescal.version import __version__

__all__ = [
    "CalibrationWarning",
    "InputError",
    "Problem",
    "SimulatorError",
    "__version__",
    "calibrate",
    "methods",
    "models",
    "priors",
    "targets",
]
