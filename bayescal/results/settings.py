"""The record of how a result was made, as JSON."""

import json
import platform
from collections.abc import Mapping
from functools import cache, partial
from importlib import metadata
from typing import Any

import numpy as np

from bayescal.model import Model
from bayescal.version import __version__

_PACKAGES = ("numpy", "scipy", "pandas", "arviz", "xarray", "emcee", "scikit-learn")


def describe(model: Model, options: Mapping[str, Any], arguments: Mapping[str, Any]) -> str:
    settings = {
        **arguments,
        "options": options,
        "simulator": _name_of(model.simulator),
        "priors": model.space.describe(),
        "constraint": model.space.constrained,
        "targets": {name: {"family": target._family, **target._named} for name, target in model.targets.items()},
        "outputs": model.extras,
        "n": model.n,
        "vectorized": model.vectorized,
        "versions": _versions(),
    }
    return json.dumps(_plain(settings), ensure_ascii=False)


def _name_of(simulator: Any) -> str:
    """Only a name, since a repr may hold the user's data or paths."""
    function = simulator.func if isinstance(simulator, partial) else simulator
    return str(getattr(function, "__name__", type(function).__name__))


@cache
def _versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in _PACKAGES}
    return {"bayescal": __version__, "python": platform.python_version(), **packages}


def _plain(value: Any) -> Any:
    if hasattr(value, "items"):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and np.isfinite(value)):
        return value
    return str(value)
