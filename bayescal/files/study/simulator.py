"""A study's [simulator]."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack, chdir
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bayescal.checks import listed, one_of
from bayescal.errors import InputError
from bayescal.evaluation.paths import working_folder
from bayescal.evaluation.programs.command import Command
from bayescal.files.study.code import Code
from bayescal.files.study.document import TO_THE_TOP, as_table, as_text, path_from, require_known, within

_KINDS = ("python", "r", "command")
_OF_THE_PROBLEM = ("n", "vectorized", "outputs")
SIMULATOR_KEYS = (*_KINDS, *_OF_THE_PROBLEM, "args", "cwd", "constraint")
_EXAMPLE = '[simulator]\npython = "model.py:simulate"    # or r = "model.R:run_model", or command = ["./model"]'


def read_simulator(section: Any, folder: Path, resources: ExitStack) -> dict[str, Any]:
    """`Problem`'s arguments but for priors and targets. A Python model's folder is current until `resources` closes."""
    table = as_table("[simulator]", section, _EXAMPLE)
    with within("[simulator]"):
        require_known(table, SIMULATOR_KEYS, {"targets": TO_THE_TOP})
        kinds = [kind for kind in _KINDS if kind in table]
        if len(kinds) != 1:
            raise InputError(f"it has {listed(kinds) or 'no model'}. Give exactly one of python, r and command.")
        cwd = (
            working_folder(path_from(folder, as_text("cwd", table["cwd"], '"model"')), folder)
            if "cwd" in table
            else None
        )
        args = as_table("args", table.get("args", {}), "args = { cycles = 30 }")
        code = Code(resources)
        if kinds == ["command"]:
            if args:
                raise InputError('a command takes no args. List its arguments: command = ["./model", "--fast"].')
            simulator: Callable[..., Any] = Command(table["command"], cwd or folder)
        elif kinds == ["r"]:
            simulator = code.r(*_file_and_function("r", table["r"], folder), args, cwd)
        else:
            path, name = _file_and_function("python", table["python"], folder)
            # A missing folder is reported as the missing file that it should hold.
            resources.enter_context(chdir(cwd or (path.parent if path.is_file() else folder)))
            simulator = _with_arguments(code.python(path, name), args)
        constraint = _constraint(table["constraint"], folder, cwd, code) if "constraint" in table else None
        given = {key: table[key] for key in _OF_THE_PROBLEM if key in table}
        return {"simulator": simulator, "constraint": constraint, **given}


def _file_and_function(key: str, value: Any, folder: Path) -> tuple[Path, str]:
    example = '"model.R:run_model"' if key == "r" else '"model.py:simulate"'
    file, _, name = as_text(key, value, example).rpartition(":")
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


def _constraint(value: Any, folder: Path, cwd: Path | None, code: Code) -> Callable[..., Any]:
    path, name = _file_and_function("constraint", value, folder)
    if path.suffix.lower() != ".r":
        return code.python(path, name)
    function = code.r(path, name, cwd=cwd)

    def allowed(params: dict[str, Any]) -> Any:
        verdicts = function(params)
        # R hands a parameter's name on to a comparison with it.
        verdicts = next(iter(verdicts.values())) if isinstance(verdicts, dict) and len(verdicts) == 1 else verdicts
        # TRUE and FALSE arrive as 1 and 0. Anything else goes on to be refused as it is.
        return np.asarray(verdicts, bool) if np.isin(verdicts, (0, 1)).all() else verdicts

    return allowed
