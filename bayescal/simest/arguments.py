"""What both of SIMEST's jobs read from their arguments."""

from typing import Any

from bayescal.arrays import Array
from bayescal.checks import one_of
from bayescal.errors import InputError
from bayescal.model import Model
from bayescal.targets.binned import Binned
from bayescal.targets.criteria import SIGNS


def binned_targets(model: Model, objective: str, job: str) -> dict[str, Binned]:
    """The problem's targets, once it is known that the criterion suits them all."""
    one_of("criterion", objective, SIGNS)
    targets = {}
    for name, target in model.targets.items():
        if not isinstance(target, Binned):
            raise InputError(
                f"{job} needs every target to be Binned, and {name!r} is not. Leave it out of the problem."
            )
        target._criterion(objective, target.observed[None], {})
        targets[name] = target
    return targets


def as_dict(given: Any) -> Any:
    """A result stands for its point estimate."""
    if hasattr(given, "point_estimate"):
        return {name: float(value) for name, value in given["point_estimate"].data_vars.items()}
    return given


def read_point(model: Model, given: Any, what: str) -> Array:
    point = model.space.point(as_dict(given), what)
    if not model.space.allowed(point[None])[0]:
        raise InputError(f"The constraint rules out {what}={model.space.params(point)}. Give a set that it allows.")
    return point
