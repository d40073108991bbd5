"""The model as it is sent to workers."""

import copy
import io
import pickle
import random
import sys
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from bayescal.problem.model import Model
from bayescal.problem.outside import SetupError

# The functions and classes that were pickled by value, by their module and name.
Definitions = dict[tuple[str, str], Any]


class SerialisedModel(NamedTuple):
    """A pickled model, with the caller's import path in case a worker needs it to load the model."""

    pickled: bytes
    import_path: list[str]
    # The file of the caller's script, and its name if it was run with `python -m`.
    script: tuple[str | None, str | None] = (None, None)
    arguments: tuple[str, ...] = ("",)

    @classmethod
    def of(cls, model: Model) -> "SerialisedModel":
        light = copy.copy(model)
        light.error_settings = model.error_settings.for_workers()
        # Workers need neither the constraint nor the priors, for which they would have to import scipy.stats.
        light.space = copy.copy(model.space)
        light.space.__dict__ = {key: getattr(model.space, key) for key in model.space.FOR_WORKERS}
        try:
            main = sys.modules.get("__main__")
            script = getattr(main, "__file__", None), getattr(getattr(main, "__spec__", None), "name", None)
            return cls(_dump(light), list(sys.path), script, tuple(sys.argv))
        except Exception as error:
            raise SetupError(
                f"The simulator cannot be sent to a worker ({type(error).__name__}: {error}). Open files, locks, "
                "connections and loaded libraries cannot travel: make them inside the simulator, or put it in a "
                "module of its own. Or leave out workers, executor and timeout."
            ) from error

    def stand_in_for_the_script(self) -> None:
        """In a worker of our own, take the script's file and arguments, for processes that the simulator spawns."""
        main, (file, name) = ModuleType("__main__"), self.script
        main.__spec__ = ModuleSpec(name, None) if name else None
        if file:
            main.__file__ = file
        sys.modules["__main__"], sys.argv = main, list(self.arguments)

    def open(self) -> tuple[Model, Definitions]:
        try:
            try:
                return _load(self.pickled)
            except ImportError:
                sys.path += [folder for folder in self.import_path if folder not in sys.path]
                return _load(self.pickled)
        except Exception as error:
            raise SetupError(
                f"A worker cannot load the simulator ({type(error).__name__}: {error}). Give the workers the same "
                f"packages and modules as the caller.\n\n{traceback.format_exc()}"
            ) from None


@contextmanager
def findable(definitions: Definitions) -> Iterator[None]:
    """Put definitions under their names, where a simulator's own use of pickle or multiprocessing looks for them."""
    with ExitStack() as undo:
        for (module, name), item in definitions.items():
            if module not in sys.modules:
                sys.modules[module] = ModuleType(module)
                undo.callback(sys.modules.pop, module, None)
            namespace = vars(sys.modules[module])
            if name in namespace:
                undo.callback(namespace.update, {name: namespace[name]})
            else:
                undo.callback(namespace.pop, name, None)
            namespace[name] = item
        yield


def _load(pickled: bytes) -> tuple[Model, Definitions]:
    unpickler = pickle.Unpickler(io.BytesIO(pickled))
    return unpickler.load(), unpickler.load()


def _global_generator(library: str) -> Any:
    return vars(np.random.mtrand)["_rand"] if library == "numpy" else vars(random)["_inst"]


def _dump(model: Model) -> bytes:
    """Pickle code by reference if a worker could import its module, and otherwise by value."""
    import cloudpickle

    seen: set[str] = set()
    named: Definitions = {}
    # A frozen SciPy law, or `from random import random`, holds one of these. A copy of it would never be seeded.
    libraries = {id(_global_generator(library)): library for library in ("numpy", "random")}

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if id(item) in libraries:
                return _global_generator, (libraries[id(item)],)
            if isinstance(item, type | FunctionType) and _is_found_by_name(item):
                named[item.__module__, item.__qualname__] = item
            if isinstance(item, type | FunctionType | ModuleType):
                seen.add(str(item.__name__ if isinstance(item, ModuleType) else item.__module__))
            return super().reducer_override(item)

    whole: set[str] = set(cloudpickle.list_registry_pickle_by_value())
    ours: list[str] = []
    try:
        while True:
            file = io.BytesIO()
            pickler = Pickler(file)
            pickler.dump(model)
            hidden = [name for name in seen - whole if _cannot_be_imported(name)]
            if not hidden:
                # One pickler writes both, so that these are the very objects that the model holds.
                pickler.dump({key: item for key, item in named.items() if key[0] in {"__main__", *whole}})
                return file.getvalue()
            for name in hidden:
                cloudpickle.register_pickle_by_value(sys.modules[name])
                whole.add(name)
                ours.append(name)
    finally:
        for name in ours:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])


def _is_found_by_name(item: Any) -> bool:
    return getattr(sys.modules.get(item.__module__), item.__qualname__, None) is item


def _cannot_be_imported(name: str) -> bool:
    module = sys.modules.get(name)
    if module is None or name == "__main__" or module.__name__ != name:
        return False
    top = name.partition(".")[0]
    loaded = getattr(sys.modules.get(top), "__file__", None)
    found = _find(top)
    return found is None or (found.has_location and loaded is not None and found.origin != loaded)


def _find(name: str) -> ModuleSpec | None:
    """Unlike importlib's own search, this does not answer from the modules that are already loaded."""
    specs = (finder.find_spec(name, None) for finder in sys.meta_path if hasattr(finder, "find_spec"))
    return next(filter(None, specs), None)
