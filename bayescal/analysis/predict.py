"""Running a simulator at a result's draws, and making a copy of the result that holds the outputs."""

import contextlib
import inspect
import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np

from bayescal.analysis.further_priors import FurtherPriors
from bayescal.calibrate import model_of, open_evaluator, read_seed
from bayescal.checks import listed, true_or_false, variable_name, whole_number
from bayescal.errors import CalibrationWarning, InputError, Notice, OutputError
from bayescal.evaluation.evaluator import Evaluator
from bayescal.evaluation.seeds import Seeds
from bayescal.fit import Fit, Task, in_chains
from bayescal.methods.failures import quoted
from bayescal.numerics.arrays import Array, Columns
from bayescal.priors.space import ParameterSpace
from bayescal.problem.definition import Problem
from bayescal.problem.model import Model
from bayescal.problem.outputs import Labels, OutputReader, is_read_cell_by_cell
from bayescal.results import groups
from bayescal.results.builder import json_ready, target_groups
from bayescal.results.container import Result, to_result
from bayescal.results.dimensions import Dimensions
from bayescal.results.held_out import forecast, validation_notices
from bayescal.results.predictions import spread_rows
from bayescal.results.sensitivity import target_totals
from bayescal.results.view import ResultView
from bayescal.simulators.batches import Batches
from bayescal.targets.collection import TargetSet

# The groups that new runs replace.
_AT_EACH_DRAW = ("model_outputs", "posterior_predictive", "log_likelihood", "target_log_likelihood")
# So many repeated draws are run to see whether the simulator is stochastic. A yes or no often repeats by chance.
_TRIAL_REPEATS = 32


def predict(
    problem: Problem,
    result: Result,
    draws: int | None = None,
    *,
    simulator: Callable[..., Any] | None = None,
    priors: Mapping[Any, Any] | None = None,
    outputs: Sequence[str] | None = None,
    vectorized: bool | None = None,
    seed: int | None = None,
    workers: int = 1,
    executor: Any = None,
    store: str | PathLike[str] | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
) -> Result:
    """Run the simulator, or another scenario, at the draws of a result.

    Args:
        problem: The problem that was calibrated.
        result: Its result, or the path of a saved one.
        draws: How many draws to run, evenly spaced. The default is all.
        simulator: Another model of the same parameters, such as one with a treatment. Its outputs are not
            compared with the targets.
        priors: Further parameters that were not calibrated, such as costs, in the forms of `Problem`'s priors. Each
            draw gets fresh values of them, which are added to `posterior`. They may replace values that were fixed.
            The outputs are then not compared with the targets.
        outputs: The names of the outputs of `simulator` to keep. The default is all that hold numbers.
        vectorized: Whether `simulator` takes arrays. The default is the same as for the problem.
        seed: The default is the result's, so that two scenarios share their random numbers.
        workers: The number of local processes that run the simulator.
        executor: A `concurrent.futures.Executor` or a Dask client, in place of `workers`.
        store: A SQLite file that keeps every run. Calling again with it resumes.
        timeout: The seconds that one run may take, or one call of a vectorised simulator.
        progress: Whether to show progress. By default, only in terminals and notebooks.

    Returns:
        A copy of the result with the outputs in `model_outputs`. It holds only the draws that were run, so
        `posterior` and `model_outputs` match draw for draw. A failed run leaves NaN, with a warning.

    Example:
        >>> targets = {"cases": bc.targets.Binomial(12, n=100)}
        >>> problem = bc.Problem(lambda p: {"cases": p["risk"]}, {"risk": (0, 1)}, targets)
        >>> result = bc.calibrate(problem, "bfgs", seed=1)
        >>> treated = bc.predict(problem, result, 100, simulator=lambda p: {"risk": 0.8 * p["risk"]})
        >>> round(float(treated["model_outputs"]["risk"].mean()), 1)
        0.1
    """
    calibrated, view = model_of(problem), ResultView(result)
    further = None if priors is None or (isinstance(priors, Mapping) and not priors) else FurtherPriors(problem, priors)
    if further and simulator is None:
        simulator = calibrated.simulator
        if outputs is None and calibrated.extras:
            outputs = [
                *(name for name, each in calibrated.targets.items() if is_read_cell_by_cell(each)),
                *calibrated.extras,
            ]
    model = _model_to_run(calibrated, simulator, outputs, vectorized, further.space if further else calibrated.space)
    if store is not None and simulator is not None and outputs is None:
        raise InputError("A store must know what to keep of another simulator. Name its entries with outputs=.")
    rows = _picked_rows(view, draws)
    seeds = Seeds(read_seed(int(view.attrs["seed"]) if seed is None else seed))
    drawn = further.draw(rows.size, seeds.seed) if further else {}
    x = _parameter_sets(model, view, rows.ravel(), drawn)
    where = {"workers": workers, "executor": executor, "store": store, "timeout": timeout}
    # A vectorised block that fails is run again row by row, which may double the runs.
    with open_evaluator(model, seeds, 2 * len(x), "predict", progress, **where) as evaluator:
        runs = _run_draws(evaluator, x, view.draws[rows.ravel()]).reshape(rows.shape)
        evaluator.first_runs.require_a_success()
        if workers > 1 or executor is not None:
            # Workers that each have a copy of the simulator's own generator all draw the same numbers.
            evaluator.repeat_one_run()
        elif model is not calibrated and model.asks_for_chance:
            # No calibration has checked this simulator, and scenarios rely on sharing their random numbers.
            evaluator.check_repeatable()
        notices = [*evaluator.notices, *_failure_notices(evaluator, runs)]
        built, notices = _with_predictions(view, rows, calibrated, evaluator, runs, notices, seeds)
    _record_further(built, further, drawn)
    for notice in notices:
        warnings.warn(str(notice), CalibrationWarning, stacklevel=2)
    return to_result(built)


class Scenario(Model):
    """Another simulator of the calibrated parameters, with no targets. Without `outputs`, it keeps all it can."""

    def __init__(
        self,
        calibrated: Model,
        simulator: Callable,
        outputs: Sequence[str] | None,
        vectorized: bool,
        space: ParameterSpace,
    ) -> None:
        n = calibrated.n if _takes_n(simulator) else None
        super().__init__(simulator, space, _NoTargets(outputs), tuple(outputs or ["*"]), vectorized, n)
        if outputs is None:
            self._reader = _AllOutputsReader()


class _NoTargets(TargetSet):
    def __init__(self, outputs: Sequence[str] | None) -> None:
        super().__init__({})
        # Without data, an outside simulator is asked for all its outputs.
        self.has_data = outputs is not None

    def by_target(self, outputs: Columns, params: Columns) -> Array:
        return np.zeros((len(next(iter(params.values()))), 0))


class _AllOutputsReader(OutputReader):
    """Keeps every output that holds numbers, as found in the first run that it reads."""

    def __init__(self) -> None:
        super().__init__(TargetSet({}), ())

    def read(self, returned: Any, runs: int | None) -> tuple[dict[str, Array], Labels | None]:
        if not self._extras:
            names = list(returned.keys()) if hasattr(returned, "keys") else []
            self._extras = tuple(variable_name("output", name) for name in names if _is_readable(returned, name, runs))
        if not self._extras:
            with_runs = "" if runs is None else ", each with the runs along its first axis"
            raise OutputError(f"The simulator returned {repr(returned)[:80]}. Return a dict of numbers{with_runs}.")
        return super().read(returned, runs)


def _is_readable(returned: Any, name: str, runs: int | None) -> bool:
    with contextlib.suppress(OutputError):
        OutputReader(TargetSet({}), (name,)).read(returned, runs)
        return returned[name] is not None
    return False


def _takes_n(simulator: Callable) -> bool:
    try:
        arguments = inspect.signature(simulator).parameters
    except (TypeError, ValueError):
        return True
    return "n" in arguments or any(each.kind is each.VAR_KEYWORD for each in arguments.values())


def _model_to_run(
    calibrated: Model, simulator: Callable | None, outputs: Any, vectorized: bool | None, space: ParameterSpace
) -> Model:
    if simulator is None:
        if outputs is not None or vectorized is not None:
            raise InputError(
                "outputs= and vectorized= describe another model. Give it as simulator=, "
                "or name further outputs of this one with Problem(..., outputs=...)."
            )
        return calibrated
    if outputs is not None:
        names = list(outputs) if isinstance(outputs, list | tuple | set) else [outputs]
        outputs = list(dict.fromkeys(variable_name("output", name) for name in names)) or None
    if isinstance(simulator, Batches):
        _require_a_folder_and_outputs(calibrated, simulator, outputs, space)
        vectorized = False
    arrays = calibrated.vectorized if vectorized is None else true_or_false("vectorized", vectorized)
    return Scenario(calibrated, simulator, outputs, arrays, space)


def _require_a_folder_and_outputs(calibrated: Model, batches: Batches, outputs: Any, space: ParameterSpace) -> None:
    """A folder's requests all have the same columns, and must say which outputs they want."""
    own = isinstance(calibrated.simulator, Batches) and batches.folder == calibrated.simulator.folder
    if outputs is None or (own and set(space.all_names) != set(calibrated.space.all_names)):
        raise InputError(
            "Through Batches, a scenario or further parameters need a folder of their own, and the names of the "
            'outputs. Give, for example, simulator=bc.Batches("scenario") and outputs=["cost", "qalys"].'
        )


def _picked_rows(view: ResultView, draws: int | None) -> Array:
    """The draws to run, in shape (chain, draw), as positions among the result's with its chains end to end."""
    held = len(view.draws)
    if draws is None or whole_number("draws", draws) >= held:
        return np.arange(held).reshape(view.groups["posterior"].sizes["chain"], -1)
    return in_chains(spread_rows(held, int(draws)))


def _parameter_sets(model: Model, view: ResultView, rows: Array, drawn: Columns) -> Array:
    lacking = [name for name in model.space.names if name not in view.names and name not in drawn]
    if lacking:
        raise InputError(
            f"The result has no draws of {listed(lacking)}; it has {listed(view.names)}. "
            "Give the problem that was calibrated."
        )
    return np.column_stack([drawn[name] if name in drawn else view.column(name)[rows] for name in model.space.names])


def _run_draws(evaluator: Evaluator, x: Array, calibrated: Array) -> Array:
    """The run for each row. Repeated rows share one run, unless trial repeats show the simulator is stochastic.

    The order of the runs sets their seeds. It follows the `calibrated` draws alone, so that a scenario with further
    priors shares its random numbers with one that has none.
    """
    _, first, original = np.unique(calibrated, axis=0, return_index=True, return_inverse=True)
    distinct, originals = np.sort(first), first[original.ravel()]
    trials, others = np.split(np.setdiff1d(np.arange(len(x)), first), [_TRIAL_REPEATS])
    runs, differ = np.empty(len(x), dtype=np.int64), bool((x != x[originals]).any())
    if differ and evaluator.in_rounds:
        order = np.concatenate([distinct, trials, others])
        runs[order] = evaluator.run(x[order]).runs
        return runs
    evaluator.progress.report("", len(distinct))
    runs[distinct] = evaluator.run(x[distinct]).runs
    runs = runs[originals]
    if len(trials) and (differ or evaluator.model.asks_for_chance):
        before, runs[trials] = runs[trials], evaluator.run(x[trials]).runs
        once, again = evaluator.outputs(before), evaluator.outputs(runs[trials])
        if differ or not all(np.array_equal(once[name], again[name], equal_nan=True) for name in once):
            evaluator.progress.report("", len(others))
            runs[others] = evaluator.run(x[others]).runs
    return runs


def _failure_notices(evaluator: Evaluator, runs: Array) -> list[Notice]:
    failures = evaluator.ledger.failures
    failed = [run for run in runs.ravel().tolist() if run < 0 or run in failures]
    if not failed:
        return []
    cause = "was ruled out by the constraint" if failed[0] < 0 else f"gave {quoted(failures[failed[0]])}"
    text = (
        f"{len(failed):,} of {runs.size:,} draws have no prediction, and hold NaN. The first {cause}. "
        "Mend that: leaving those draws out would bias what you compute from the rest."
    )
    return [Notice("failed-predictions", text)]


def _with_predictions(
    view: ResultView,
    rows: Array,
    calibrated: Model,
    evaluator: Evaluator,
    runs: Array,
    notices: Sequence[Notice],
    seeds: Seeds,
) -> tuple[dict[str, Any], list[Notice]]:
    """The result's groups with new outputs, and the new warnings.

    `rows` are the draws to keep and `runs` their runs, both (chain, draw).
    """
    built = {name: group.copy(deep=True) for name, group in view.groups.items() if name not in _AT_EACH_DRAW}
    for name in ("posterior", "sample_stats", "log_prior"):
        if name in built:
            built[name] = _select_draws(built[name], rows)
    # An earlier prediction's outputs are gone, and its warning with them.
    outdated, notices = {"failed-predictions"}, list(notices)
    if evaluator.model is calibrated and _has_same_data(calibrated.targets, view):
        rebuilt, missed = _rebuilt_target_groups(view, rows, evaluator, runs, seeds)
        if calibrated.noise == "process":
            rebuilt = _with_the_calibrations_fit(rebuilt, view, rows)
        if calibrated.validation:
            built.pop("validation_fit", None)
            outdated.add("validation-missed")
        built, notices = {**built, **rebuilt}, notices + missed
    else:
        if totals := target_totals(view):
            # bc.sensitivity needs these, to say which targets drive the new outputs.
            values = np.stack([each[rows] for each in totals.values()], axis=-1)
            labels = {dim: built["posterior"][dim].values for dim in ("chain", "draw")}
            labels["target"] = np.array(list(totals), dtype=object)
            built["target_log_likelihood"] = groups.dataset({"total": (tuple(labels), values)}, labels)
        built["model_outputs"] = _outputs_alone(calibrated.targets, evaluator, runs)
    built["model_outputs"].attrs.update(simulator_runs=evaluator.runs, seed=seeds.seed)
    attrs = built["posterior"].attrs
    attrs.pop("outputs_are", None)
    kept = [notice for notice in view.notices if notice.code not in outdated]
    attrs.update(ess=min(float(attrs["ess"]), float(rows.size)), warnings="\n".join(map(str, [*kept, *notices])))
    return built, notices


def _with_the_calibrations_fit(rebuilt: dict[str, Any], view: ResultView, rows: Array) -> dict[str, Any]:
    """Under process noise a draw has its own run, which fits the data. A fresh run does not, so it shows no fit."""
    rebuilt = {name: group for name, group in rebuilt.items() if name != "target_fit"}
    for name in ("log_likelihood", "posterior_predictive"):
        rebuilt.pop(name, None)
        # Very wide outputs are kept for only some of the draws.
        if name in view.groups and view.groups[name].sizes["draw"] == view.groups["posterior"].sizes["draw"]:
            rebuilt[name] = _select_draws(view.groups[name], rows)
    return rebuilt


def _record_further(built: dict[str, Any], further: FurtherPriors | None, drawn: Columns) -> None:
    """Put the further parameters' draws in `posterior`, in place of those of an earlier prediction."""
    settings = json.loads(built["posterior"].attrs["settings"])
    earlier = settings.pop("further_priors", {})
    settings.pop("further_values", None)
    if not further and not earlier:
        return
    posterior = built["posterior"].drop_vars(list(earlier), errors="ignore")
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    built["posterior"] = posterior.assign(
        {name: (("chain", "draw"), each.reshape(shape)) for name, each in drawn.items()}
    )
    if further:
        summaries = further.space.summaries()
        settings["further_priors"] = json_ready({name: summaries[name] for name in further.names})
        settings["further_values"] = {
            name: value for name, value in further.space.fixed.items() if name in further.names
        }
    built["posterior"].attrs["settings"] = json.dumps(settings, ensure_ascii=False)


def _select_draws(group: Any, rows: Array) -> Any:
    import xarray

    positions = np.divmod(rows, group.sizes["draw"])
    chain, draw = (xarray.DataArray(at, dims=("new chain", "new draw")) for at in positions)
    picked = group.drop_vars(["chain", "draw"]).isel(chain=chain, draw=draw)
    renamed = picked.rename_dims({"new chain": "chain", "new draw": "draw"})
    return renamed.assign_coords(chain=np.arange(rows.shape[0]), draw=np.arange(rows.shape[1]))


def _has_same_data(targets: TargetSet, view: ResultView) -> bool:
    observed = view.groups.get("observed_data", {})
    return set(observed) == set(targets) and all(
        np.array_equal(observed[name].values, target.observed, equal_nan=True) for name, target in targets.items()
    )


def _rebuilt_target_groups(
    view: ResultView, rows: Array, evaluator: Evaluator, runs: Array, seeds: Seeds
) -> tuple[dict[str, Any], list[Notice]]:
    """The groups about targets and the warning on validation, as a calibration with these runs would have them."""
    columns = [view.names.index(name) for name in evaluator.model.space.names]
    fit = Fit(
        draws=view.draws[rows][..., columns],
        draws_are=view.attrs["draws_are"],
        point=view.point[columns],
        converged=view.converged,
        ess=rows.size,
        runs=runs,
        point_outputs=_known_at_point(view, evaluator.model),
        attrs={"noise_method": view.attrs.get("noise_method", "")},
    )
    rng = seeds.result_generator()
    task = Task(evaluator, rng, rows.size, None, None)
    forecasts = forecast(task, fit)
    return target_groups(task, fit, rng, np.inf, forecasts=forecasts), validation_notices(task, fit, forecasts)


def _known_at_point(view: ResultView, model: Model) -> Columns | None:
    known = view.groups.get("point_outputs", {})
    if not all(name in known for name in model.targets):
        return None
    return {name: known[name].values[None] for name in (*model.targets, *model.extras) if name in known}


def _outputs_alone(targets: TargetSet, evaluator: Evaluator, runs: Array) -> Any:
    """An output with a target's name and shape, and no labels of its own, takes the target's."""
    outputs, labels = evaluator.outputs(runs.ravel()), evaluator.output_labels
    shapes = {name: values.shape[1:] for name, values in outputs.items()}
    matching = {name: each for name, each in targets.items() if shapes.get(name) == each.observed.shape}
    matching = {name: each for name, each in matching.items() if name not in labels}
    dimensions = Dimensions(
        TargetSet(matching), {name: shapes[name] for name in shapes if name not in matching}, labels
    )
    variables = {
        name: (("chain", "draw", *dimensions.of[name]), values.reshape(*runs.shape, *shapes[name]))
        for name, values in outputs.items()
    }
    return groups.labelled(variables, dimensions, chain=np.arange(runs.shape[0]), draw=np.arange(runs.shape[1]))
