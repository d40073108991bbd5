"""Checks of users' arguments. Each raises an InputError that names the value and the remedy."""

import difflib
import math
import os
from collections.abc import Collection, Iterable
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from bayescal.errors import InputError

_DIMENSIONS = ("chain", "draw")


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def finite_number(name: str, value: Any) -> float:
    if not is_number(value) or not math.isfinite(value):
        raise InputError(f"{name} is {value!r}. Give a finite number.")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    if finite_number(name, value) <= 0:
        raise InputError(f"{name} is {value!r}. Give a number above 0.")
    return float(value)


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Accept 1e5 as well as 100000, since that is how sizes get written."""
    if not is_number(value) or not math.isfinite(value) or value != int(value) or value < minimum:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {minimum}.")
    return int(value)


def true_or_false(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}. Give True or False.")
    return bool(value)


def spelling_hint(word: object, choices: Iterable[str]) -> str:
    """The nearest spelling, if any is near, and then all the choices."""
    by_lowercase = {choice.lower(): choice for choice in choices}
    if not by_lowercase:
        return "There are none to choose from."
    nearest = difflib.get_close_matches(str(word).lower(), list(by_lowercase), n=1, cutoff=0.5)
    guess = f"Did you mean {by_lowercase[nearest[0]]!r}? " if nearest else ""
    return f"{guess}The choices are {listed(by_lowercase.values(), limit=40)}."


def one_of(what: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {what} {value!r}. {spelling_hint(value, choices)}")
    return value


def listed(items: Iterable[object], limit: int = 8) -> str:
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    rest = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest


def variable_name(what: str, name: object) -> str:
    """Refuse, before any run is spent, a name that a result file could not hold."""
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"The {what} name {name!r} is not usable. Give a string that is not empty.")
    if "/" in name or "\0" in name or name in (".", ".."):
        raise InputError(
            f"The {what} name {name!r} cannot be saved: netCDF reads a slash, or dots alone, as a path. "
            "Rename it, for example with ' per ' in place of '/'."
        )
    if name in _DIMENSIONS:
        raise InputError(f"The {what} name {name!r} is a dimension of every result. Rename it.")
    return name


def read_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or not str(value) or "\0" in str(value):
        raise InputError(f"{name} is {value!r}. Give a path, as a string or a pathlib.Path.")
    return Path(value).expanduser()


def working_folder(cwd: Any, default: Path) -> Path:
    """Absolute, so that it means the same in every worker."""
    folder = (default if cwd is None else read_path("cwd", cwd)).absolute()
    if not folder.is_dir():
        raise InputError(f"cwd is {str(folder)!r}, which is not a folder. Give the folder that the model runs in.")
    return folder
