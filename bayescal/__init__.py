"""Calibrate simulation models to observed data."""

from bayescal import laws, methods, models, plots, priors, simest, targets
from bayescal.analysis.check import check
from bayescal.analysis.predict import predict
from bayescal.analysis.profile import profile
from bayescal.analysis.regions import confidence_region
from bayescal.calibrate import calibrate
from bayescal.errors import CalibrationWarning, InputError, RunsNeeded, SimulatorError
from bayescal.files.priors import read_priors
from bayescal.files.targets import read_targets
from bayescal.problem.definition import Problem
from bayescal.results.pointwise import pointwise
from bayescal.results.report import report
from bayescal.results.sensitivity import sensitivity
from bayescal.results.storage import load, save
from bayescal.results.summary import compare
from bayescal.simulators.batches import Batches
from bayescal.simulators.command import Command
from bayescal.simulators.microsimulation import Microsimulation
from bayescal.simulators.r_function import RFunction
from bayescal.version import __version__

__all__ = [
    "Batches",
    "CalibrationWarning",
    "Command",
    "InputError",
    "Microsimulation",
    "Problem",
    "RFunction",
    "RunsNeeded",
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
    "pointwise",
    "predict",
    "priors",
    "profile",
    "read_priors",
    "read_targets",
    "report",
    "save",
    "sensitivity",
    "simest",
    "targets",
]
