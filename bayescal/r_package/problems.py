"""A problem from the model, priors and targets that an R user gave."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayescal import priors as prior_families
from bayescal import targets as target_families
from bayescal.errors import InputError
from bayescal.files.prior_families import _integer
from bayescal.files.priors import read_priors
from bayescal.files.study.document import within
from bayescal.files.targets import read_targets
from bayescal.problem.definition import Problem
from bayescal.r_package.arguments import Recipe
from bayescal.simulators.batches import Batches

_JOINT = ("dirichlet", "multivariate_normal", "from_draws")
_PRIORS: dict[str, Callable[..., Any]] = {
    **{name: getattr(prior_families, name) for name in prior_families.__all__},
    "uniform": lambda lower, upper: (lower, upper),
    "integer": _integer,
}


def simulator_of(model: Any) -> Any:
    return Batches(**model.arguments) if isinstance(model, Recipe) and model.name == "batches" else model


def problem_of(model: Any, priors: Any, targets: Any, validation: Any, outputs: Any, **options: Any) -> Problem:
    model = simulator_of(model)
    if targets is None:
        if outputs or validation:
            raise InputError("Without targets the model returns its log-likelihood. Drop outputs and validation.")
        return Problem.from_log_likelihood(model, priors_of(priors), **options)
    held_out = None if validation is None else _targets_of("validation", validation)
    fitted = _targets_of("targets", targets)
    return Problem(model, priors_of(priors), fitted, validation=held_out, outputs=outputs or (), **options)


def priors_of(given: Any) -> dict[Any, Any]:
    if isinstance(given, Path):
        return read_priors(given)
    if not isinstance(given, dict):
        raise InputError("Give priors as a named list, such as list(p = c(0, 1)), a data frame, or a file's name.")
    priors: dict[Any, Any] = {}
    for key, prior in given.items():
        names = tuple(name.strip() for name in key.split(","))
        joint = isinstance(prior, Recipe) and prior.name in _JOINT
        with within(f"priors${key}"):
            priors[names if joint else key] = _prior(prior)
    return priors


def _prior(given: Any) -> Any:
    if isinstance(given, Recipe) and given.name in _PRIORS:
        arguments = given.arguments
        if given.name not in _JOINT:
            arguments = {name: _unnamed(value) for name, value in arguments.items()}
        return _PRIORS[given.name](**arguments)
    given = _unnamed(given)
    if isinstance(given, int | float) or (isinstance(given, tuple) and len(given) == 2):
        return given
    raise InputError("give a range such as c(0, 1), one number to hold it fixed, or a prior such as prior_beta().")


def _unnamed(value: Any) -> Any:
    """R hands names on unasked, as from `quantile()` or `coef()`."""
    if not isinstance(value, pd.Series | np.ndarray):
        return value
    return value.item() if value.size == 1 else tuple(np.ravel(value).tolist())


def _targets_of(what: str, given: Any) -> dict[str, Any]:
    if isinstance(given, Recipe) and given.name == "read_targets":
        return read_targets(**plain_options(given.arguments))
    if not isinstance(given, dict):
        raise InputError(f"Give {what} as a named list, such as list(survival = data.frame(time, value, se)).")
    targets = {}
    for name, entry in given.items():
        with within(f"{what}${name}"):
            targets[name] = _target(name, entry)
    return targets


def _target(name: str, given: Any) -> Any:
    if isinstance(given, Recipe) and given.name == "read_targets":
        (target,) = read_targets(**({"name": name} | plain_options(given.arguments))).values()
        return target
    if not isinstance(given, Recipe) or given.name not in target_families.__all__:
        raise InputError("give a data frame with columns such as value and se, a file's name, or target_normal().")
    arguments = {key: _unnamed(each) if np.size(each) == 1 else each for key, each in given.arguments.items()}
    index = given.arguments.get("index")
    if isinstance(index, pd.DataFrame):
        arguments["index"] = pd.MultiIndex.from_frame(index) if index.shape[1] > 1 else pd.Index(index.iloc[:, 0])
    elif index is not None and not (isinstance(index, list) and np.ndim(index[0])):
        # One label makes the data a vector of one.
        first = next(iter(arguments))
        arguments |= {"index": np.atleast_1d(index), first: np.atleast_1d(arguments[first])}
    return getattr(target_families, given.name)(**arguments)


def plain_options(value: Any) -> Any:
    """Named vectors, as in `start = c(a = 1)`, become dicts, and other vectors lists."""
    if isinstance(value, dict | pd.Series):
        return {name: plain_options(each) for name, each in value.items()}
    return value.tolist() if isinstance(value, np.ndarray) else value
