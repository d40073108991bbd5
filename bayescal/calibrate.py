"""The entry point, and the only module that wires the stages together."""

import secrets
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

from bayescal.checks import read_path, true_or_false, whole_number
from bayescal.errors import CalibrationWarning, InputError, Notice
from bayescal.evaluation.evaluator import Evaluator
from bayescal.evaluation.execution import ExecutionSettings
from bayescal.evaluation.progress import Progress
from bayescal.evaluation.records import Archive
from bayescal.evaluation.rounds import RoundEvaluator
from bayescal.evaluation.runner import Runner
from bayescal.evaluation.seeds import Seeds
from bayescal.evaluation.store.database import Database
from bayescal.evaluation.store.replay import Replay
from bayescal.files.runs.earlier import raw_runs, usable_runs
from bayescal.files.runs.precision import precision_notices
from bayescal.files.runs.requests import write_next_runs
from bayescal.files.runs.rounds import Rounds, StartAfresh, remembered_seed
from bayescal.files.runs.stored import RawRuns
from bayescal.fit import EarlierRuns, Fit, Task
from bayescal.methods.base import Method
from bayescal.methods.failures import no_likelihood_yet
from bayescal.methods.fixed_seed import look_before_the_budget_ends
from bayescal.methods.registry import (
    in_few_rounds,
    require_suited_noise,
    require_suited_priors,
    require_suited_source,
    resolve,
)
from bayescal.methods.same_model import SameModelCheck
from bayescal.numerics.arrays import Array
from bayescal.problem.definition import Problem, no_simulator
from bayescal.problem.model import Model, global_generators_kept
from bayescal.problem.process_state import current_folder, default_error_settings, return_to
from bayescal.results.builder import build_result, describe_settings
from bayescal.results.container import Result, container
from bayescal.results.held_out import forecast, validation_notices
from bayescal.results.noise import review_noise
from bayescal.results.review import review
from bayescal.simulators.batches import Batches

_KEYWORDS = ("seed", "ess", "draws", "max_runs", "workers", "executor", "store", "timeout", "progress", "runs")
# A calibration that has lasted this long may well be interrupted, so it must know by then if it could be resumed.
_LONG_SECONDS = 60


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
    runs: Any = None,
    **options: Any,
) -> Result:
    """Calibrate a problem, and return the result in ArviZ's form.

    Args:
        problem: The simulator, priors and targets.
        method: A name, with its `options` as keywords, or an object from `bayescal.methods`.
        seed: The same seed gives the same draws, on any number of workers. With `store` or `Batches`, the default
            is the first seed that the store or the folder was used with.
        ess: The effective draws at which a sampler stops.
        draws: How many draws to return. The default is the larger of 4,000 and twice `ess`, or 1,000 for the
            bootstrap.
        max_runs: A hard cap on simulator runs. A method that it cuts short has not converged.
        workers: The number of local processes that run the simulator.
        executor: A `concurrent.futures.Executor` or a Dask client, in place of `workers`.
        store: A SQLite file that keeps every run. Calling again with it resumes.
        timeout: The seconds that one run may take, or one call of a vectorised simulator.
        progress: Whether to show progress. By default, only in terminals and notebooks.
        runs: Earlier runs for "amis" or "emulator" to learn from: a DataFrame or a file with a row for each run, a
            store, a result, a folder of `Batches`, or a list of these. A few are run again, to check that they come
            from this simulator. With no simulator, any runs that are still needed are written to a CSV file, which
            the attribute `next_runs` names.
        **options: The method's own options, such as `batch=128`.

    Returns:
        ArviZ data, with the draws in the group `posterior`. Check that group's attributes `converged` and
        `warnings` before you use them.

    Raises:
        RunsNeeded: If the simulator is `Batches`, and runs await their answers. `workers`, `executor`, `store` and
            `timeout` have no effect on such runs.

    Example:
        >>> problem = bc.Problem(lambda p: {"y": p["x"]}, {"x": (0, 1)}, {"y": bc.targets.Normal(0.4, sd=0.1)})
        >>> posterior = bc.calibrate(problem, seed=1)["posterior"]
        >>> posterior.attrs["converged"], round(float(posterior["x"].mean()), 1)
        (1, 0.4)
    """
    model = model_of(problem)
    chosen = resolve(method, options, _KEYWORDS)
    require_suited_priors(chosen, model.space)
    require_suited_noise(chosen, model)
    require_suited_source(chosen, problem.simulator, runs is not None)
    ess = whole_number("ess", ess)
    draws = None if draws is None else whole_number("draws", draws)
    max_runs = None if max_runs is None else whole_number("max_runs", max_runs)
    batches = problem.simulator if isinstance(problem.simulator, Batches) else None
    if batches:
        ExecutionSettings.read(workers, executor, timeout)
        chosen, store = in_few_rounds(chosen, options), None
        seed = remembered_seed(batches.folder) if seed is None else seed
    job = _Job(model, chosen, read_seed(seed, store), ess, draws, max_runs, runs, progress)
    where = {"workers": workers, "executor": executor, "store": store, "timeout": timeout}
    # Now, so that its seconds are not charged to the method, and a broken install shows before any run is spent.
    with default_error_settings():
        container()
        place, given = ("", []) if runs is None else raw_runs(runs, model)
    if batches:
        result, notices = _run_in_rounds(job, batches, place, given)
    else:
        result, notices = _run(job, place, given, Seeds(job.seed), where)
    for notice in notices:
        warnings.warn(str(notice), CalibrationWarning, stacklevel=2)
    return result


@dataclass(frozen=True)
class _Job:
    """The arguments of `calibrate`, once they are checked."""

    model: Model
    method: Method
    seed: int
    ess: int
    draws: int | None
    max_runs: int | None
    runs: Any
    progress: bool | None


def _run_in_rounds(job: _Job, batches: Batches, place: str, given: list[RawRuns]) -> tuple[Result, Sequence[Notice]]:
    settings = repr((job.method, job.ess, job.max_runs, sum(map(len, given))))
    rounds = Rounds(batches.folder, job.model, job.seed, settings, job.method._takes_earlier_runs)
    rounds.require_answers()
    while True:
        try:
            return _run(job, place or str(batches.folder), [*given, *rounds.learnt()], rounds.seeds, {"rounds": rounds})
        except StartAfresh:
            rounds.next_attempt()


def _earlier_runs(job: _Job, place: str, given: list[RawRuns]) -> tuple[EarlierRuns | None, list[Notice]]:
    try:
        return usable_runs(place, given, job.model) if given else (None, [])
    except InputError:
        if job.runs is not None:
            raise
    # They are a folder's own answers, from before the problem was changed.
    text = f"None of the earlier answers in {place} suits the present priors and fixed values, so none was used."
    return None, [Notice("runs-left-out", text)]


def _run(
    job: _Job, place: str, given: list[RawRuns], seeds: Seeds, where: dict[str, Any]
) -> tuple[Result, Sequence[Notice]]:
    """One calibration. `given` are its earlier runs, from `place`, and `where` says how the simulator is run."""
    model, chosen, progress = job.model, job.method, job.progress
    ess, draws, max_runs = job.ess, job.draws, job.max_runs
    budget = 0 if model.simulator is no_simulator else max_runs or chosen._run_cap(model.space.size, ess)
    with default_error_settings():
        earlier, remarks = _earlier_runs(job, place, given)
    rows_given = sum(map(len, given))
    # A large table should not be held twice.
    given.clear()
    started = time.perf_counter()
    with open_evaluator(model, seeds, budget, chosen.name, progress, **where) as evaluator:
        evaluator.notices.extend(remarks)
        if earlier and model.simulator is no_simulator:
            evaluator.output_labels.update(earlier.labels)
        elif earlier:
            earlier = SameModelCheck(earlier, evaluator).run()
        task = Task(evaluator, seeds.method_generator(), ess, draws, max_runs, earlier)
        if where.get("store") is not None and max_runs is None:
            evaluator.check_repeatable_after(_LONG_SECONDS)
        if getattr(chosen, "objective", "likelihood") == "likelihood":
            evaluator.warn_after(_LONG_SECONDS, no_likelihood_yet)
        if max_runs and chosen._can_spare_runs:
            look_before_the_budget_ends(evaluator)
        try:
            fit = chosen._fit(task)
        except Exception:
            # Whatever else went wrong, a simulator that never worked is the cause to report.
            evaluator.first_runs.require_a_success()
            raise
        evaluator.first_runs.require_a_success()
        if fit.next_runs is not None:
            fit = _with_next_runs_written(fit, fit.next_runs, job, rows_given, seeds)
        if evaluator.in_rounds:
            evaluator.notices.extend(precision_notices(evaluator))
        fit = review(task, review_noise(task, replace(fit, notices=(*fit.notices, *evaluator.notices))))
        reviewed = len(evaluator.notices)
        forecasts = forecast(task, fit)
        fit = replace(fit, notices=(*fit.notices, *validation_notices(task, fit, forecasts)))
        # Last, so that its run can change neither the draws nor their diagnostics.
        evaluator.check_repeatable()
        fit = replace(fit, notices=(*fit.notices, *evaluator.notices[reviewed:]))
        chosen_options = {field.name: getattr(chosen, field.name) for field in fields(chosen)}
        attrs = {
            "method": chosen.name,
            "seed": job.seed,
            **({"rounds": where["rounds"].rounds_used} if "rounds" in where else {}),
            **({"earlier_runs": len(earlier.x)} if earlier else {}),
            "seconds": time.perf_counter() - started,
            "settings": describe_settings(model, chosen_options, {"ess": ess, "draws": draws, "max_runs": max_runs}),
        }
        result = build_result(task, fit, attrs, seeds.result_generator(), forecasts)
    return result, fit.notices


def _with_next_runs_written(fit: Fit, x: Array, job: _Job, made: int, seeds: Seeds) -> Fit:
    """They go beside the table of runs, or into the current folder if that was no file. `made` counts its rows."""
    sources = job.runs if isinstance(job.runs, list | tuple) else [job.runs]
    files = [read_path("runs", each) for each in sources if isinstance(each, str | PathLike)]
    try:
        path = write_next_runs(x, job.model, seeds, made, (files[-1].parent if files else Path()).absolute())
    except InputError as error:
        text = f"The next {len(x):,} runs to make could not be saved: {error} Copy the table to a folder of your own."
        return replace(fit, notices=(*fit.notices, Notice("runs-needed", text)))
    text = (
        f"The next {len(x):,} runs to make are in {path}. Run them, add their outputs as further columns, and "
        "calibrate again with both tables: runs=[first, second]."
    )
    return replace(
        fit, notices=(*fit.notices, Notice("runs-needed", text)), attrs={**fit.attrs, "next_runs": str(path)}
    )


def model_of(problem: Problem) -> Model:
    if not isinstance(problem, Problem):
        given = "a result" if hasattr(problem, "to_netcdf") else repr(problem)[:80]
        raise InputError(f"problem is {given}. Give a bc.Problem(simulator, priors, targets).")
    return problem._model


def read_seed(seed: int | None, store: str | PathLike[str] | None = None) -> int:
    """Without a seed, a store supplies the first that it was used with, so that calling again resumes."""
    if seed is not None and whole_number("seed", seed, minimum=0) >= 2**63:
        raise InputError(f"seed is {seed!r}, which a result file cannot hold. Give one below 2**63.")
    proposed = secrets.randbits(31) if seed is None else int(seed)
    if store is None:
        return proposed
    with Database(store) as database:
        first = database.first_seed(proposed)
    return first if seed is None else proposed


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
    rounds: Rounds | None = None,
) -> Iterator[Evaluator]:
    """An evaluator for any job that runs the simulator, with its resources released at the end."""
    execution = ExecutionSettings.read(workers, executor, timeout)
    if isinstance(model.simulator, Batches) and rounds is None:
        # Of the other jobs, only this one knows all its runs from the start.
        if title != "predict":
            raise model.simulator._refusal(f"The job {title!r}")
        rounds = Rounds(model.simulator.folder, model, seeds.seed, title)
    if model.simulator is no_simulator or rounds:
        execution, store = ExecutionSettings(1, None, None), None
    show = None if progress is None else true_or_false("progress", progress)
    shapes = {name: target.observed.shape for name, target in model.targets.items()}
    notices: list[Notice] = []
    # An R process that is left from earlier calls may hold an older model.
    model.stop()
    with global_generators_kept(), default_error_settings() as users_settings, ExitStack() as resources:
        resources.callback(return_to, current_folder())
        resources.callback(setattr, model, "error_settings", model.error_settings)
        model.error_settings = users_settings
        display = resources.enter_context(Progress(title, show))
        runner: Runner = rounds or execution.open(model, notices, resources)
        if store is not None:
            database = resources.enter_context(Database(store))
            replay = Replay(database, runner, model, execution.timeout, notices, display)
            runner = resources.enter_context(closing(replay))
        archive = resources.enter_context(Archive(shapes))
        if rounds:
            rounds.progress = display
        yield (RoundEvaluator if rounds else Evaluator)(model, runner, archive, seeds, budget, display, notices)
