"""Loading the functions that a study names. This runs their files."""

import importlib.util
import sys
from collections.abc import Callable
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import Any

from bayescal.checks import spelling_hint
from bayescal.errors import InputError
from bayescal.evaluation.programs.r_function import RFunction
from bayescal.files.formats.limits import read_bytes


class Code:
    """What it loads stays usable, in workers too, until `resources` closes."""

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

    def r(self, path: Path, name: str, args: dict[str, Any] | None = None, cwd: Path | None = None) -> RFunction:
        function = RFunction(path, name, args, cwd)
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
