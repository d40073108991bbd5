"""Which calibrations a study asks for, and with which settings."""

from dataclasses import dataclass
from typing import Any

from bayescal.calibrate import read_seed
from bayescal.checks import one_of, positive_number, whole_number
from bayescal.errors import InputError
from bayescal.files.study.document import LIMITS, TO_THE_TOP, TOP_KEYS, as_table, undotted, within
from bayescal.methods.base import Method
from bayescal.methods.registry import METHODS, resolve


@dataclass(frozen=True)
class Calibration:
    method: Method
    # Those of `ess`, `draws` and `max_runs` that were given.
    limits: dict[str, Any]


@dataclass(frozen=True)
class Plan:
    calibrations: tuple[Calibration, ...]
    seed: int | None
    workers: int
    timeout: float | None


def read_plan(document: dict[str, Any], overrides: dict[str, Any]) -> Plan:
    """`overrides` come from the command line, and beat whatever the file says."""
    settings = document | overrides
    options = as_table("options", settings.get("options", {}), "[options.nelder-mead]\nstarts = 10")
    shared = _limits(settings)
    # The options of methods that are not run are checked too, so that a slip cannot lie in wait.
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
