"""A result extended with new runs at its draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayescal.errors import Notice
from bayescal.evaluation.evaluator import Evaluator
from bayescal.evaluation.seeds import Seeds
from bayescal.fit import Fit, Task
from bayescal.numerics.arrays import Array, Columns
from bayescal.problem.model import Model
from bayescal.results import groups
from bayescal.results.builder import target_groups
from bayescal.results.container import Result, to_result
from bayescal.results.dimensions import Dimensions
from bayescal.results.view import ResultView
from bayescal.targets.collection import TargetSet

_AT_EACH_DRAW = ("model_outputs", "posterior_predictive", "log_likelihood")


def with_predictions(
    view: ResultView,
    rows: Array,
    calibrated: Model,
    evaluator: Evaluator,
    runs: Array,
    notices: Sequence[Notice],
    seeds: Seeds,
) -> Result:
    """`rows` and `runs` are (chain, draw): the draws that are kept, and the evaluator's run for each."""
    built = {name: group.copy(deep=True) for name, group in view.groups.items() if name not in _AT_EACH_DRAW}
    for name in ("posterior", "sample_stats"):
        if name in built:
            built[name] = _picked(built[name], rows)
    if evaluator.model is calibrated and _has_same_data(calibrated.targets, view):
        built.update(_compared(view, rows, evaluator, runs, seeds))
    else:
        built["model_outputs"] = _outputs_alone(calibrated.targets, evaluator, runs)
    built["model_outputs"].attrs.update(simulator_runs=evaluator.runs, seed=seeds.seed)
    attrs = built["posterior"].attrs
    attrs.pop("outputs_are", None)
    # An earlier prediction's outputs are gone, and its warning with them.
    kept = [notice for notice in view.notices if notice.code != "failed-predictions"]
    attrs.update(ess=min(float(attrs["ess"]), float(rows.size)), warnings="\n".join(map(str, [*kept, *notices])))
    return to_result(built)


def _picked(group: Any, rows: Array) -> Any:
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


def _compared(view: ResultView, rows: Array, evaluator: Evaluator, runs: Array, seeds: Seeds) -> dict[str, Any]:
    """All the groups about targets, as a calibration that had made these runs would have built them."""
    columns = [view.names.index(name) for name in evaluator.model.space.names]
    fit = Fit(
        draws=view.draws[rows][..., columns],
        draws_are=view.attrs["draws_are"],
        point=view.point[columns],
        converged=view.converged,
        ess=rows.size,
        runs=runs,
        point_outputs=_known_at_point(view, evaluator.model),
    )
    rng = seeds.result_generator()
    return target_groups(Task(evaluator, rng, rows.size, None, None), fit, rng, most_values=np.inf)


def _known_at_point(view: ResultView, model: Model) -> Columns | None:
    known = view.groups.get("point_outputs", {})
    if not all(name in known for name in model.targets):
        return None
    return {name: known[name].values[None] for name in (*model.targets, *model.extras) if name in known}


def _outputs_alone(targets: TargetSet, evaluator: Evaluator, runs: Array) -> Any:
    """An output with a target's name and shape, and no labels of its own, takes the target's."""
    outputs, labels = evaluator.outputs(runs.ravel()), evaluator.output_labels
    shapes = {name: values.shape[1:] for name, values in outputs.items()}
    alike = {name: each for name, each in targets.items() if shapes.get(name) == each.observed.shape}
    alike = {name: each for name, each in alike.items() if name not in labels}
    dimensions = Dimensions(TargetSet(alike), {name: shapes[name] for name in shapes if name not in alike}, labels)
    variables = {
        name: (("chain", "draw", *dimensions.of[name]), values.reshape(*runs.shape, *shapes[name]))
        for name, values in outputs.items()
    }
    return groups.labelled(variables, dimensions, chain=np.arange(runs.shape[0]), draw=np.arange(runs.shape[1]))
