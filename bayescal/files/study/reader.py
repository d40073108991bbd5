"""A whole study, read and checked before any run is spent."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayescal.errors import InputError
from bayescal.files.study.document import TOP_KEYS, as_text, read_document, require_known, within
from bayescal.files.study.plan import Plan, read_plan
from bayescal.files.study.priors import read_priors
from bayescal.files.study.simulator import SIMULATOR_KEYS, read_simulator
from bayescal.files.study.targets import read_study_targets
from bayescal.methods.base import Method
from bayescal.methods.registry import METHODS, option_names
from bayescal.microsimulation.simulator import Microsimulation
from bayescal.problem import Problem

FORMAT_VERSION = 1
_SECTIONS = ("simulator", "priors", "targets", "options")


@dataclass(frozen=True)
class Study:
    title: str
    problem: Problem
    plan: Plan


@contextmanager
def open_study(path: Path, overrides: dict[str, Any] | None = None) -> Iterator[Study]:
    """Inside the block, the current folder may be the model's. Its code is run only once all else has been read."""
    # A wrong option of the command line is not the file's fault.
    read_plan({}, overrides or {})
    document, folder = read_document(path), path.absolute().parent
    with ExitStack() as resources:
        with within(str(path)):
            _require_format(document.get("format", FORMAT_VERSION))
            require_known(document, (*TOP_KEYS, *_SECTIONS), _other_places())
            title = as_text("title", document.get("title", "Calibration report"), '"My model"')
            plan = read_plan(document, overrides or {})
            priors = read_priors(document.get("priors"))
            targets = read_study_targets(document.get("targets"), path.parent)
            simulator = read_simulator(document.get("simulator"), folder, resources)
            problem = Problem(priors=priors, targets=targets, **simulator)
            for each in plan.calibrations:
                _require_suited(each.method, problem)
        yield Study(title, problem, plan)


def _require_format(version: Any) -> None:
    if type(version) is not int or version != FORMAT_VERSION:
        raise InputError(
            f"format is {version!r:.40}, and this bayescal reads format {FORMAT_VERSION}. "
            f"Upgrade bayescal, or write format = {FORMAT_VERSION}, without quotes."
        )


def _require_suited(method: Method, problem: Problem) -> None:
    """A method would say so itself, but only after those before it had run."""
    if method.needs_microsimulation and not isinstance(problem.simulator, Microsimulation):
        raise InputError(f"the method {method.name!r} needs a bc.Microsimulation as its model. Choose another method.")
    with within(f"[options.{method.name}]"):
        if (start := getattr(method, "start", None)) is not None:
            problem._model.space.start(start)


def _other_places() -> dict[str, str]:
    options = {
        option: f"A method's option goes under its name, as in [options.{name}]."
        for name, method in reversed(METHODS.items())
        for option in option_names(method)
    }
    return options | dict.fromkeys(SIMULATOR_KEYS, "It goes under [simulator].")
