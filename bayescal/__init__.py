"""Calibrate simulation models to observed data."""

from bayescal import laws, methods, models, plots, priors, simest, targets
from bayescal.calibrate import calibrate
from bayescal.errors import CalibrationWarning, InputError, SimulatorError
from bayescal.evaluation.programs.command import Command
from bayescal.evaluation.programs.r_function import RFunction
from bayescal.files.targets import read_targets
from bayescal.microsimulation.simulator import Microsimulation
from bayescal.predict import predict
from bayescal.preflight.check import check
from bayescal.problem import Problem
from bayescal.profile import profile
from bayescal.regions import confidence_region
from bayescal.results.report import report
from bayescal.results.storage import load, save
from bayescal.results.summary import compare
from bayescal.version import __version__

__all__ = [
    "CalibrationWarning",
    "Command",
    "InputError",
    "Microsimulation",
    "Problem",
    "RFunction",
    "SimulatorError",
    "__version__",
    "calibrate",
    "check",
    "compare",
    "confidence_region",
    "laws",
    "load",
    "methods",
    "models",
    "plots",
    "predict",
    "priors",
    "profile",
    "read_targets",
    "report",
    "save",
    "simest",
    "targets",
]
