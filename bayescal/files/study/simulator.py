"""A study's [simulator], and the loading of the functions that it names."""

import importlib.util
import inspect
import re
import sys
from collections.abc import Callable
from contextlib import ExitStack, chdir
from functools import partial
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import Any

from bayescal.checks import listed, one_of, spelling_hint, working_folder
from bayescal.errors import InputError
from bayescal.files.formats.limits import read_bytes
from bayescal.files.study.document import TO_THE_TOP, as_table, as_text, path_from, require_known, within
from bayescal.simulators.batches import Batches
from bayescal.simulators.command import Command
from bayescal.simulators.r_function import IN_A_PACKAGE, RFunction

_KINDS = ("python", "r", "command", "batches")
_OF_THE_PROBLEM = ("n", "vectorized", "outputs", "noise")
SIMULATOR_KEYS = (*_KINDS, *_OF_THE_PROBLEM, "args", "cwd", "constraint", "log_likelihood")
_EXAMPLE = '[simulator]\npython = "model.py:simulate"    # or r = "model.R:run_model", or command = ["./model"]'


class FunctionLoader:
    """Loads Python and R functions from files. They stay usable, in workers too, until `resources` closes."""

    def __init__(self, resources: ExitStack) -> None:
        self._resources = resources
        self._modules: dict[Path, ModuleType] = {}

    def python(self, path: Path, name: str) -> Callable[..., Any]:
        if path not in self._modules:
            self._modules[path] = self._load(path)
        defined = vars(self._modules[path])
        if not callable(defined.get(name)):
            functions = [each for each, value in defined.items() if callable(value)]
            raise InputError(f"{path} defines no function {name!r}. {spelling_hint(name, functions)}")
        return defined[name]

    def r(self, key: str, value: Any, folder: Path, args: dict[str, Any], cwd: Path | None) -> RFunction:
        if isinstance(value, str) and IN_A_PACKAGE.fullmatch(value.strip()):
            function = RFunction(value.strip(), args=args, cwd=cwd or folder)
        else:
            function = RFunction(*_file_and_function(key, value, folder), args, cwd)
        self._resources.callback(function._stop)
        return function

    def _load(self, path: Path) -> ModuleType:
        source, name = read_bytes(path), _module_name(path)
        module = ModuleType(name)
        module.__file__ = str(path)
        # The model may import the files beside it. They come last, so that none can hide a library.
        sys.path.append(str(path.parent))
        self._resources.callback(sys.path.remove, str(path.parent))
        sys.modules[name] = module
        self._resources.callback(sys.modules.pop, name, None)
        try:
            exec(compile(source, path, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            raise InputError(f"{path} raised {type(error).__name__} as it was loaded: {error}. Mend it.") from error
        return module


def _module_name(path: Path) -> str:
    """The file's own name where that is free, so that workers can import it rather than receive it."""
    stem = path.stem
    if stem.isidentifier() and stem not in sys.modules:
        found = importlib.util.find_spec(stem)
        if found is None or found.origin == str(path):
            return stem
    return next(name for number in count() if (name := f"_study_model_{number}") not in sys.modules)


def read_simulator(section: Any, folder: Path, resources: ExitStack, optional: bool = False) -> dict[str, Any]:
    """`Problem`'s arguments but for priors and targets. A Python model's folder is current until `resources` closes.

    The model is `optional` in a study that has a table of runs.
    """
    table = as_table("[simulator]", {} if optional and section is None else section, _EXAMPLE)
    with within("[simulator]"):
        require_known(table, SIMULATOR_KEYS, {"targets": TO_THE_TOP, "runs": TO_THE_TOP})
        kinds = [kind for kind in _KINDS if kind in table]
        if len(kinds) > 1 or not (kinds or optional):
            raise InputError(
                f"it has {listed(kinds) or 'no model'}. Give exactly one of python, r and command, or batches."
            )
        cwd = (
            working_folder(path_from(folder, as_text("cwd", table["cwd"], '"model"')), folder)
            if "cwd" in table
            else None
        )
        args = as_table("args", table.get("args", {}), "args = { cycles = 30 }")
        loader = FunctionLoader(resources)
        simulator: Callable[..., Any] | None = None
        if not kinds or kinds == ["batches"]:
            if args:
                raise InputError("args are for a Python or R function. Delete them, or give them as fixed priors.")
            simulator = Batches(path_from(folder, as_text("batches", table["batches"], '"work"'))) if kinds else None
        elif kinds == ["command"]:
            if args:
                raise InputError('a command takes no args. List its arguments: command = ["./model", "--fast"].')
            simulator = Command(table["command"], cwd or folder)
        elif kinds == ["r"]:
            simulator = loader.r("r", table["r"], folder, args, cwd)
        else:
            path, name = _file_and_function("python", table["python"], folder)
            # A missing folder is reported as the missing file that it should hold.
            resources.enter_context(chdir(cwd or (path.parent if path.is_file() else folder)))
            simulator = _with_arguments(loader.python(path, name), args)
        constraint = _constraint(table["constraint"], folder, cwd, loader) if "constraint" in table else None
        given = {key: table[key] for key in _OF_THE_PROBLEM if key in table}
        return {"simulator": simulator, "constraint": constraint, **given}


def _file_and_function(key: str, value: Any, folder: Path) -> tuple[Path, str]:
    example = '"model.R:run_model"' if key == "r" else '"model.py:simulate"'
    # The last single colon, since R's own names may hold two.
    parts = re.fullmatch(r"(.*[^:]):([^:].*)", as_text(key, value, example))
    file, name = parts.groups() if parts else ("", "")
    if not file.strip() or not name.strip():
        raise InputError(f"{key} is {value!r}. Give the file and the function, with a colon between: {example}.")
    path = path_from(folder, file.strip())
    if (key, path.suffix.lower()) in (("r", ".py"), ("python", ".r")):
        raise InputError(f"{key} names {path.name!r}. Use the key python for a .py file, and r for an .R file.")
    return path, name.strip()


def _with_arguments(function: Callable[..., Any], args: dict[str, Any]) -> Callable[..., Any]:
    if not args:
        return function
    takes = inspect.signature(function).parameters
    if all(each.kind != each.VAR_KEYWORD for each in takes.values()):
        for name in args:
            one_of("argument in args:", name, list(takes)[1:])
    return partial(function, **args)


def _constraint(value: Any, folder: Path, cwd: Path | None, loader: FunctionLoader) -> Callable[..., Any]:
    if not (isinstance(value, str) and IN_A_PACKAGE.fullmatch(value.strip())):
        path, name = _file_and_function("constraint", value, folder)
        if path.suffix.lower() != ".r":
            return loader.python(path, name)
    return loader.r("constraint", value, folder, {}, cwd)
