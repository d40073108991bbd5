"""The entry point, and the only module that wires the stages together."""

import secrets
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from os import PathLike
from typing import Any

from bayescal.checks import true_or_false, whole_number
from bayescal.errors import CalibrationWarning, InputError
from bayescal.evaluation.archive import Archive
from bayescal.evaluation.evaluator import Evaluator
from bayescal.evaluation.progress import Progress
from bayescal.evaluation.runner import InProcess
from bayescal.evaluation.seeds import Seeds
from bayescal.fit import Task
from bayescal.methods.base import Method
from bayescal.methods.registry import resolve
from bayescal.model import Model
from bayescal.problem import Problem
from bayescal.results import settings
from bayescal.results.builder import build_result
from bayescal.results.container import Result
from bayescal.results.review import review

_KEYWORDS = ("seed", "ess", "draws", "max_runs", "workers", "executor", "store", "timeout", "progress")


def calibrate(
    problem: Problem,
    method: str | Method = "amis",
    *,
    seed: int | None = None,
    ess: int = 1000,
    draws: int | None = None,
    max_runs: int | None = None,
    workers: int = 1,
    executor: Any = None,
    store: str | PathLike[str] | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Calibrate a problem, and return the result in ArviZ's form.

    Args:
        problem: The simulator, priors and targets.
        method: A name, with its `options` as keywords, or an object from `bayescal.methods`.
        seed: The same seed gives the same draws, on any number of workers.
        ess: The effective draws at which a sampler stops.
        draws: How many draws to return. The default is the larger of 4,000 and twice `ess`.
        max_runs: A hard cap on simulator runs. A method that it cuts short has not converged.
        workers: The number of local processes that run the simulator.
        executor: A `concurrent.futures.Executor` or a Dask client, in place of `workers`.
        store: A SQLite file that keeps every run. Calling again with it resumes.
        timeout: The seconds that one run may take.
        progress: Whether to show progress. By default, only in terminals and notebooks.

    Check `result["posterior"].attrs["converged"]` and `["warnings"]` before you use the draws.
    """
    started = time.perf_counter()
    model = model_of(problem)
    chosen = resolve(method, options, _KEYWORDS)
    ess = whole_number("ess", ess)
    draws = None if draws is None else whole_number("draws", draws)
    max_runs = None if max_runs is None else whole_number("max_runs", max_runs)
    seeds = Seeds(read_seed(seed))
    budget = max_runs or chosen._run_cap(model.space.size, ess)
    where = {"workers": workers, "executor": executor, "store": store, "timeout": timeout}
    with open_evaluator(model, seeds, budget, chosen.name, progress, **where) as evaluator:
        task = Task(evaluator, seeds.method_generator(), ess, draws, max_runs)
        try:
            fit = chosen._fit(task)
        finally:
            # Whatever else went wrong, a simulator that never worked is the cause to report.
            evaluator.first_runs.require_a_success()
        fit = review(task, fit)
        chosen_options = {field.name: getattr(chosen, field.name) for field in fields(chosen)}
        attrs = {
            "method": chosen.name,
            "seed": seeds.seed,
            "seconds": time.perf_counter() - started,
            "settings": settings.describe(model, chosen_options, {"ess": ess, "draws": draws, "max_runs": max_runs}),
        }
        result = build_result(task, fit, attrs, seeds.result_generator())
    for notice in fit.notices:
        warnings.warn(str(notice), CalibrationWarning, stacklevel=2)
    return result


def model_of(problem: Problem) -> Model:
    if not isinstance(problem, Problem):
        raise InputError(f"problem is {repr(problem)[:80]}. Give a bc.Problem(simulator, priors, targets).")
    return problem._model


def read_seed(seed: int | None) -> int:
    if seed is None:
        return secrets.randbits(31)
    if whole_number("seed", seed, minimum=0) >= 2**63:
        raise InputError(f"seed is {seed!r}, which a result file cannot hold. Give one below 2**63.")
    return int(seed)


@contextmanager
def open_evaluator(
    model: Model,
    seeds: Seeds,
    budget: int,
    title: str,
    progress: bool | None = None,
    *,
    workers: int = 1,
    executor: Any = None,
    store: str | PathLike[str] | None = None,
    timeout: float | None = None,
) -> Iterator[Evaluator]:
    """An evaluator for any job that runs the simulator, with its resources released at the end."""
    if workers != 1 or executor is not None or store is not None or timeout is not None:
        raise InputError("workers, executor, store and timeout are not available in this version. Leave them out.")
    show = None if progress is None else true_or_false("progress", progress)
    shapes = {name: target.observed.shape for name, target in model.targets.items()}
    with Archive(shapes) as archive, Progress(title, show) as display:
        yield Evaluator(model, InProcess(model), archive, seeds, budget, display)
