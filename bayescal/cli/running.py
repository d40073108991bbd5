"""`bayescal run`: from a study to a folder of results."""

from pathlib import Path
from typing import Any

from bayescal.analysis.predict import predict
from bayescal.calibrate import calibrate
from bayescal.cli.terminal import Status, console, notes_shown, say, warnings_kept_for_later
from bayescal.errors import InputError
from bayescal.evaluation.store.database import Database
from bayescal.files.folder import Folder, write_draws, write_summary
from bayescal.files.study.reader import Calibration, Study, open_study
from bayescal.problem.process_state import default_error_settings
from bayescal.results.container import Result, plain_results
from bayescal.results.report import report
from bayescal.results.storage import save
from bayescal.results.terminal import show
from bayescal.results.view import ResultView, views_of
from bayescal.simulators.batches import Batches

_STORE = "store.db"
_OF_EACH_METHOD = ("result.nc", "draws.csv")
_SUMMARY, _REPORT = "summary.csv", "report.html"
# Runs set aside for the store, which repeats one success and one failure to check that the model is unchanged.
_REPEATS = 2


def run_study(path: Path, out: Path, overrides: dict[str, Any], restart: bool) -> Status:
    """Calibrate with each of the study's methods, write the results in `out`, and return the exit status."""
    folder = Folder(out)
    with plain_results(), notes_shown(), open_study(path, overrides) as study:
        methods = [each.method.name for each in study.plan.calibrations]
        files = {
            method: [f"{method}/{name}" if len(methods) > 1 else name for name in _OF_EACH_METHOD] for method in methods
        }
        names = [*(name for method in methods for name in files[method]), _SUMMARY, _REPORT]
        folder.require_free(names)
        if _is_run_here(study):
            _prepare_store(folder, restart)
        elif restart and study.problem.simulator:
            raise InputError("--restart never discards your answers. To start again, give batches = another folder.")
        results = {}
        for each in study.plan.calibrations:
            results[each.method.name] = _calibrate(study, each, folder, *files[each.method.name])
    with folder.writing(_SUMMARY) as file, default_error_settings():
        write_summary(results, file)
    with folder.writing(_REPORT) as file, default_error_settings():
        report(results, file, title=study.title)
    say("")
    with default_error_settings():
        show(results, console())
    say("\n".join(f"Wrote {folder.shown(name)}" for name in names))
    for method, view in views_of(results).items():
        if view.draws_are == "posterior":
            say(
                f"Note: the rows of {files[method][1]} are worth {float(view.attrs['ess']):,.0f} independent draws. "
                "They are shuffled, so R's posterior and coda would overstate that."
            )
    for stale in folder.left_over(names):
        say(f"Note: {stale} is left from an earlier run.")
    return Status.DONE if all(ResultView(result).converged for result in results.values()) else Status.NOT_TO_BE_TRUSTED


def _is_run_here(study: Study) -> bool:
    return study.problem.simulator is not None and not isinstance(study.problem.simulator, Batches)


def _prepare_store(folder: Folder, restart: bool) -> None:
    store = folder.path / _STORE
    if not store.exists():
        return
    # Opening it refuses any file that is not a store.
    with Database(store):
        pass
    if restart:
        store.unlink()
    else:
        say(f"Resuming: the runs in {folder.shown(_STORE)} are used again where they apply.")


def _calibrate(study: Study, calibration: Calibration, folder: Folder, result_name: str, draws_name: str) -> Result:
    plan = study.plan
    execution: dict[str, Any] = {"workers": plan.workers, "timeout": plan.timeout, "store": folder.path / _STORE}
    execution = execution | {"progress": True} if _is_run_here(study) else {}
    say(f"Calibrating with {calibration.method.name}.")
    try:
        with warnings_kept_for_later():
            result = calibrate(
                study.problem, calibration.method, seed=plan.seed, runs=study.runs, **(calibration.limits | execution)
            )
        with_outputs = _with_outputs(study, result, calibration.limits.get("max_runs"), execution)
    except InputError as error:
        if "new store" not in str(error):
            raise
        raise InputError(f"{error}\nAdd --restart to discard the stored runs, or give another --out.") from None
    except KeyboardInterrupt:
        kept = f"The finished runs are in {folder.shown(_STORE)}" if _is_run_here(study) else "Nothing is lost"
        say(f"\nInterrupted. {kept}: the same command resumes.", error=True)
        raise
    if len(ResultView(with_outputs).draws) == len(ResultView(result).draws):
        result = with_outputs
    with folder.writing(result_name) as file, default_error_settings():
        save(result, file)
    with folder.writing(draws_name) as file, default_error_settings():
        write_draws(with_outputs, study.problem.outputs, file)
    return result


def _with_outputs(study: Study, result: Result, max_runs: int | None, execution: dict[str, Any]) -> Result:
    """An optimiser never ran its draws, so their further outputs cost new runs, which count toward `max_runs`."""
    view, outputs = ResultView(result), study.problem.outputs
    if all(name in view.groups.get("model_outputs", ()) for name in outputs):
        return result
    if not _is_run_here(study):
        say("Note: some outputs are not known at the draws, so their columns are empty. Run draws.csv to get them.")
        return result
    held = len(view.draws)
    draws = held if max_runs is None else min(held, max_runs - int(view.attrs["simulator_runs"]) - _REPEATS)
    if draws < 1:
        say("Note: max_runs leaves no run for the outputs at the draws, so their columns are empty.")
        return result
    capped = f" max_runs leaves no more, of {held:,}." if draws < held else ""
    say(f"Running the model at {draws:,} draws, for their outputs.{capped}")
    return predict(study.problem, result, draws, **execution)
