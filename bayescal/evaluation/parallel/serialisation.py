"""The model as it is sent to workers."""

import copy
import io
import pickle
import sys
import traceback
from importlib.machinery import ModuleSpec
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from bayescal.problem.model import Model
from bayescal.problem.outside import SetupError


class SerialisedModel(NamedTuple):
    """A pickled model, with the caller's import path in case a worker needs it to load the model."""

    pickled: bytes
    import_path: list[str]

    @classmethod
    def of(cls, model: Model) -> "SerialisedModel":
        light = copy.copy(model)
        light.error_settings = model.error_settings.for_workers()
        # Workers need neither the constraint nor the priors, for which they would have to import scipy.stats.
        light.space = copy.copy(model.space)
        light.space.__dict__ = {key: getattr(model.space, key) for key in ("names", "all_names", "fixed")}
        try:
            return cls(_dump(light), list(sys.path))
        except Exception as error:
            raise SetupError(
                f"The simulator cannot be sent to a worker ({type(error).__name__}: {error}). Open files, locks, "
                "connections and loaded libraries cannot travel: make them inside the simulator, or put it in a "
                "module of its own. Or leave out workers, executor and timeout."
            ) from error

    def open(self) -> Model:
        try:
            try:
                return pickle.loads(self.pickled)
            except ImportError:
                sys.path += [folder for folder in self.import_path if folder not in sys.path]
                return pickle.loads(self.pickled)
        except Exception as error:
            raise SetupError(
                f"A worker cannot load the simulator ({type(error).__name__}: {error}). Give the workers the same "
                f"packages and modules as the caller.\n\n{traceback.format_exc()}"
            ) from None


def _dump(model: Model) -> bytes:
    """Pickle code by reference if a worker could import its module, and otherwise by value."""
    import cloudpickle

    seen: set[str] = set()

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, type | FunctionType | ModuleType):
                seen.add(str(item.__name__ if isinstance(item, ModuleType) else item.__module__))
            return super().reducer_override(item)

    whole: set[str] = set(cloudpickle.list_registry_pickle_by_value())
    ours: list[str] = []
    try:
        while True:
            file = io.BytesIO()
            Pickler(file).dump(model)
            hidden = [name for name in seen - whole if _cannot_be_imported(name)]
            if not hidden:
                return file.getvalue()
            for name in hidden:
                cloudpickle.register_pickle_by_value(sys.modules[name])
                whole.add(name)
                ours.append(name)
    finally:
        for name in ours:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])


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
