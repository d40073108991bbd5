"""Whether two parameter sets really differ in fit, or only by simulation noise."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any, Literal

import numpy as np
import scipy

from bayescal.analysis.regions import read_level
from bayescal.calibrate import model_of, open_evaluator, read_seed
from bayescal.checks import one_of, whole_number
from bayescal.errors import InputError, SimulatorError
from bayescal.evaluation.evaluator import Evaluator
from bayescal.evaluation.seeds import Seeds
from bayescal.methods.registry import refuse_process_noise
from bayescal.numerics.arrays import Array
from bayescal.problem.definition import Problem
from bayescal.problem.model import Model
from bayescal.targets.binned import SIGNS, Binned

# Each stage has four times the lives, which halves the noise. By default there are five stages.
_GROWTH, _MOST_GROWTH = 4, 256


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


@dataclass(frozen=True)
class Distinction:
    """The verdict on two parameter sets.

    Attributes:
        better: "first" or "second", or None if noise still hid the difference at the largest size.
        difference: The first set's criterion less the second's.
        sd: The simulation noise in that difference.
        n: The number of lives at which the test ended: enough to tell such sets apart, if `better` is set.
        simulator_runs: Two for each size that was tried.
    """

    better: Literal["first", "second"] | None
    difference: float
    sd: float
    n: int | None
    simulator_runs: int


def distinguish(
    problem: Problem,
    first: Any,
    second: Any,
    *,
    objective: str = "s1",
    level: float = 0.95,
    max_n: int | None = None,
    seed: int | None = None,
    workers: int = 1,
    executor: Any = None,
    store: str | PathLike[str] | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
) -> Distinction:
    """Test which of two parameter sets fits Binned targets better, with as many lives as that takes.

    This is the test of Thompson, Atkinson and Brown (1986), equations 39 to 42. It runs each set once, and
    again with four times the lives for as long as the difference is within the noise.

    Args:
        problem: One whose targets are all Binned, and whose simulated lives are independent.
        first: A dict of parameters, or a result, which stands for its point estimate.
        second: The set to compare it with, in either form.
        objective: The criterion: "s1", "s2" or "s3".
        level: The chance, over all the sizes tried, that sets which fit equally well are not told apart.
        max_n: The most lives in a run. The default is 256 times the problem's `n`.
        seed: A whole number that makes the runs repeatable.
        workers: The number of processes that run the simulator.
        executor: An executor that runs it instead, as in `calibrate`.
        store: A file that keeps every run, so that a repeated or interrupted call reuses them.
        timeout: The seconds after which a run is stopped and counted as failed.
        progress: Whether to show progress. The default is that of `calibrate`.

    Returns:
        A `Distinction`, whose `better` is "first", "second", or None if noise still hides the difference.

    Example:
        >>> def simulate(params, rng, n):
        ...     return {"times": rng.exponential(params["mean"], n)}
        >>> times = bc.targets.Binned(-np.log(np.linspace(0.005, 0.995, 100)), bins=5)  # their mean is 1
        >>> problem = bc.Problem(simulate, {"mean": (0.2, 5)}, {"times": times}, n=2000)
        >>> bc.simest.distinguish(problem, {"mean": 1.0}, {"mean": 2.0}, seed=1).better
        'first'
    """
    model = model_of(problem)
    refuse_process_noise("This comparison", model.noise)
    targets = binned_targets(model, objective, "distinguish")
    pair = np.stack([read_point(model, first, "first"), read_point(model, second, "second")])
    sizes = _sizes(model.n, max_n)
    # Each size is another chance of a false verdict, so they share the risk.
    threshold = -scipy.special.ndtri((1 - read_level(level)) / (2 * len(sizes)))
    where: dict[str, Any] = {"workers": workers, "executor": executor, "store": store, "timeout": timeout}
    with open_evaluator(
        model, Seeds(read_seed(seed, store)), 4 * len(sizes), "distinguish", progress, **where
    ) as evaluator:
        for n in sizes:
            (one, one_sd), (other, other_sd) = _assess(evaluator, targets, objective, pair, n)
            difference, sd = one - other, math.hypot(one_sd, other_sd)
            if abs(difference) > threshold * sd:
                first_wins = SIGNS[objective] * difference < 0
                return Distinction("first" if first_wins else "second", difference, sd, n, evaluator.runs)
        return Distinction(None, difference, sd, n, evaluator.runs)


def _sizes(n: int | None, max_n: int | None) -> list[int] | list[None]:
    if n is None:
        if max_n is not None:
            raise InputError(f"max_n is {max_n!r}, but the problem has no n to raise. Set Problem(..., n=...).")
        return [None]
    most, sizes = _MOST_GROWTH * n if max_n is None else whole_number("max_n", max_n, minimum=n), [n]
    while sizes[-1] < most:
        sizes.append(min(_GROWTH * sizes[-1], most))
    return sizes


def _assess(
    evaluator: Evaluator, targets: Mapping[str, Binned], objective: str, pair: Array, n: int | None
) -> list[tuple[float, float]]:
    """The criterion and its sd, from one run of each set."""
    assessed = []
    for point, run in zip(pair, evaluator.run_whole(pair, n=n).runs.tolist(), strict=True):
        if failure := evaluator.ledger.failures.get(run):
            raise SimulatorError(
                f"At {evaluator.model.space.params(point)} the simulator gave {failure.message}. "
                "Give sets at which it works."
            )
        outputs = evaluator.outputs(np.array([run]))
        parts = [target._assess(objective, outputs[name][0]) for name, target in targets.items()]
        # Targets may be counts of the same lives, and a sum of sds is safe however they correlate.
        assessed.append((sum(part.value for part in parts), sum(math.sqrt(part.variance) for part in parts)))
    return assessed
