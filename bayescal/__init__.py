"""Calibrate simulation models to observed data."""

from bayescal import methods, models, plots, priors, targets
from bayescal.calibrate import calibrate
from bayescal.errors import CalibrationWarning, InputError, SimulatorError
from bayescal.evaluation.programs.command import Command
from bayescal.evaluation.programs.r_function import RFunction
from bayescal.predict import predict
from bayescal.problem import Problem
from bayescal.results.report import report
from bayescal.results.storage import load, save
from bayescal.results.summary import compare, summary
from bayescal.version import __version__

__all__ = [
    "CalibrationWarning",
    "Command",
    "InputError",
    "Problem",
    "RFunction",
    "SimulatorError",
    "__version__",
    "calibrate",
    "compare",
    "load",
    "methods",
    "models",
    "plots",
    "predict",
    "priors",
    "report",
    "save",
    "summary",
    "targets",
]
