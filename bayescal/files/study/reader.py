"""Reading a study file: its priors, targets and methods. All are checked before the simulator is run."""

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayescal.calibrate import read_seed
from bayescal.checks import listed, one_of, positive_number, spelling_hint, true_or_false, whole_number
from bayescal.errors import CalibrationWarning, InputError
from bayescal.files.study.document import (
    LIMITS,
    TO_THE_TOP,
    TOP_KEYS,
    as_table,
    as_text,
    path_from,
    read_document,
    require_known,
    undotted,
    within,
)
from bayescal.files.study.priors import read_study_priors
from bayescal.files.study.simulator import SIMULATOR_KEYS, read_simulator
from bayescal.files.tables.options import SETTINGS, Options
from bayescal.files.targets import read_file
from bayescal.methods.base import Method
from bayescal.methods.registry import (
    METHODS,
    in_few_rounds,
    option_names,
    require_suited_noise,
    require_suited_priors,
    require_suited_source,
    resolve,
)
from bayescal.problem.definition import Problem
from bayescal.simulators.batches import Batches
from bayescal.simulators.microsimulation import Microsimulation
from bayescal.targets.base import Target
from bayescal.targets.collection import GivenLogLikelihood

_TARGETS_EXAMPLE = '[targets]\nsurvival = "survival.csv"'
_FILE_KEYS = ("file", "table", "family", "columns", "sd", "where", *SETTINGS)

_FORMAT_VERSION = 1
_SECTIONS = ("simulator", "priors", "targets", "validation", "options")


@dataclass(frozen=True)
class Calibration:
    method: Method
    # Those of `ess`, `draws` and `max_runs` that were given.
    limits: dict[str, Any]


@dataclass(frozen=True)
class Plan:
    """The calibrations to make, and the settings that they share."""

    calibrations: tuple[Calibration, ...]
    seed: int | None
    workers: int
    timeout: float | None


@dataclass(frozen=True)
class Study:
    title: str
    problem: Problem
    plan: Plan
    # The files of earlier runs.
    runs: list[Path] | None = None


@contextmanager
def open_study(path: Path, overrides: dict[str, Any] | None = None) -> Iterator[Study]:
    """Read and check a study. `overrides` are settings from the command line.

    The model's code is loaded last. Inside the block, the current folder may be the model's.
    """
    # A wrong option of the command line is not the file's fault.
    _read_plan({}, overrides or {})
    document, folder = read_document(path), path.absolute().parent
    with ExitStack() as resources:
        with within(str(path)):
            _require_format(document.get("format", _FORMAT_VERSION))
            require_known(document, (*TOP_KEYS, "runs", *_SECTIONS), _other_places())
            title = as_text("title", document.get("title", "Calibration report"), '"My model"')
            plan = _read_plan(document, overrides or {})
            priors = read_study_priors(document.get("priors"), path.parent)
            targets = _read_fitted_targets(document, path.parent)
            held_out = document.get("validation", {})
            validation = None if held_out == {} else _read_study_targets(held_out, path.parent, "validation")
            runs = _read_runs(document["runs"], folder) if "runs" in document else None
            simulator = read_simulator(document.get("simulator"), folder, resources, optional=runs is not None)
            problem = Problem(priors=priors, targets=targets, validation=validation, **simulator)
            for each in plan.calibrations:
                require_suited_source(each.method, problem.simulator, runs is not None)
                _require_suited(each.method, problem)
        yield Study(title, problem, plan, runs)


def _read_runs(entry: Any, folder: Path) -> list[Path]:
    names = entry if isinstance(entry, list) and entry else [entry]
    return [
        path_from(folder, as_text("runs", name, '"runs.csv", the name of a table of earlier runs')) for name in names
    ]


def _require_format(version: Any) -> None:
    if type(version) is not int or version != _FORMAT_VERSION:
        raise InputError(
            f"format is {version!r:.40}, and this bayescal reads format {_FORMAT_VERSION}. "
            f"Upgrade bayescal, or write format = {_FORMAT_VERSION}, without quotes."
        )


def _require_suited(method: Method, problem: Problem) -> None:
    """Check the method against the problem now, so that it does not fail after other methods have run."""
    if method.needs_microsimulation and not isinstance(problem.simulator, Microsimulation):
        raise InputError(f"the method {method.name!r} needs a bc.Microsimulation as its model. Choose another method.")
    if isinstance(problem.simulator, Batches):
        in_few_rounds(method)
    require_suited_priors(method, problem._model.space)
    require_suited_noise(method, problem._model)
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


def _read_fitted_targets(document: dict[str, Any], folder: Path) -> dict[str, Any]:
    simulator = document.get("simulator")
    own = simulator.get("log_likelihood", False) if isinstance(simulator, dict) else False
    if true_or_false("[simulator] log_likelihood", own):
        if "targets" in document or "outputs" in document["simulator"]:
            raise InputError("with log_likelihood = true the model gives one number. Drop the targets and outputs.")
        return {"log_likelihood": GivenLogLikelihood()}
    try:
        return _read_study_targets(document.get("targets"), folder)
    except InputError as error:
        if "targets" in document:
            raise
        remedy = "If the model returns its own log-likelihood, write log_likelihood = true under [simulator] instead."
        raise InputError(f"{error}\n{remedy}") from None


def _read_study_targets(section: Any, folder: Path, key: str = "targets") -> dict[str, Target]:
    if isinstance(section, str):
        with within(key):
            return _read({"file": section}, folder, None)
    section = as_table(f"[{key}]", section, _TARGETS_EXAMPLE.replace("targets", key))
    if _is_one_file(section, folder):
        with within(key):
            require_known(section, _FILE_KEYS)
            return _named_as_before(_read(section, folder, None), section)
    targets = {}
    for name, entry in section.items():
        with within(f"[{key}] {name}"):
            if name in TOP_KEYS and not (isinstance(entry, dict) or "." in str(entry).strip("0123456789.")):
                raise InputError(f"it is {entry!r:.80}, which names no file. {TO_THE_TOP}")
            targets[name] = _one_target(name, entry if isinstance(entry, dict) else {"file": entry}, folder)
    return targets


def _is_one_file(section: dict[str, Any], folder: Path) -> bool:
    """Whether the section is a file with its options. If another entry names a file, "file" is a target's name."""
    others = [
        entry.get("file") if isinstance(entry, dict) else entry for key, entry in section.items() if key != "file"
    ]
    paths = [path_from(folder, entry) for entry in others if isinstance(entry, str)]
    return isinstance(section.get("file"), str) and not any(path.is_file() for path in paths)


def _named_as_before(targets: dict[str, Target], section: dict[str, Any]) -> dict[str, Target]:
    """A lone `file = "a.csv"` with one target in it reads as any other `name = "a.csv"` does."""
    if len(section) > 1 or (len(targets) > 1 and "file" not in targets):
        return targets
    text = f"the target is named 'file'. To keep its own name, write targets = \"{section['file']}\" at the top."
    warnings.warn(f"study-file: {text}", CalibrationWarning, stacklevel=2)
    return {"file": targets.get("file") or next(iter(targets.values()))}


def _one_target(name: str, entry: dict[str, Any], folder: Path) -> Target:
    dotted = {
        key: f'{spelling_hint(key, _FILE_KEYS)} If the target is "{name}.{key}", put quotes around it.' for key in entry
    }
    require_known(entry, _FILE_KEYS, None if "file" in entry else dotted)
    found = _read(entry, folder, name)
    if len(found) > 1 and name not in found:
        raise InputError(
            f"the table holds the targets {listed(found)}. Choose one, as with "
            f"{_options(entry).suggest(where={'target': [next(iter(found))]})}."
        )
    return found.get(name) or next(iter(found.values()))


def _options(entry: dict[str, Any]) -> Options:
    columns, where = (
        undotted(each) if isinstance(each, dict) else each for each in map(entry.get, ("columns", "where"))
    )
    return Options(
        entry.get("family"), columns, entry.get("sd"), where, True, **{key: entry.get(key) for key in SETTINGS}
    )


def _read(entry: dict[str, Any], folder: Path, name: str | None) -> dict[str, Target]:
    """`name` is the target's, or None for all of the file's."""
    path = path_from(folder, as_text("file", entry.get("file"), '"survival.csv"'))
    table = as_text("table", entry["table"], '"Sheet1"') if "table" in entry else None
    try:
        return read_file(path, table or name, _options(entry), strict=table is not None)
    except InputError as error:
        if not re.search(r"\b(columns|family|sd|where|table)( ?=|`)", str(error)):
            raise
        key = "targets" if name is None else name if re.fullmatch(r"[-\w]+", name, re.ASCII) else f'"{name}"'
        place = f'{key} = {{ file = "{entry["file"]}", ... }}'.replace("\\", "/")
        raise InputError(f"{error}\nIn a study file, options stand beside the file's name: {place}") from None


def _read_plan(document: dict[str, Any], overrides: dict[str, Any]) -> Plan:
    """`overrides` come from the command line, and beat whatever the file says."""
    settings = document | overrides
    options = as_table("options", settings.get("options", {}), "[options.nelder-mead]\nstarts = 10")
    shared = _limits(settings)
    # The options of methods that are not run are checked too, so that a mistake in them is found now.
    by_method = {name: _calibration(name, own, shared, _limits(overrides)) for name, own in options.items()}
    return Plan(
        tuple(by_method.get(name) or Calibration(resolve(name, {}), shared) for name in _methods(settings)),
        read_seed(settings["seed"]) if "seed" in settings else None,
        whole_number("workers", settings.get("workers", 1)),
        positive_number("timeout", settings["timeout"]) if "timeout" in settings else None,
    )


def _methods(settings: dict[str, Any]) -> list[str]:
    given = settings.get("method", "amis")
    names = [one_of("method", name, METHODS) for name in (given if isinstance(given, list) and given else [given])]
    if len(set(names)) < len(names):
        raise InputError(f"method is {names}. Name each method once.")
    return names


def _limits(table: dict[str, Any]) -> dict[str, int]:
    return {key: whole_number(key, table[key]) for key in LIMITS if key in table}


def _calibration(name: str, own: Any, shared: dict[str, int], forced: dict[str, int]) -> Calibration:
    if not isinstance(own, dict):
        raise InputError(f"[options] has the key {name!r}. Put it under its method, as in [options.amis].")
    with within(f"[options.{name}]"):
        one_of("method", name, METHODS)
        if misplaced := [key for key in own if key in TOP_KEYS and key not in LIMITS]:
            raise InputError(f"{misplaced[0]!r} is no option of a method. {TO_THE_TOP}")
        options = {key: undotted(value) if isinstance(value, dict) else value for key, value in own.items()}
        method = resolve(name, {key: value for key, value in options.items() if key not in LIMITS}, LIMITS)
        return Calibration(method, shared | _limits(own) | forced)
