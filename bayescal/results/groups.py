"""The groups of a result, each as an xarray Dataset."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayescal.evaluation.records import Ledger
from bayescal.fit import History
from bayescal.numerics.arrays import Array, Columns
from bayescal.priors.space import ParameterSpace
from bayescal.results.dimensions import Dimensions, free_name
from bayescal.results.wording import storable
from bayescal.targets.collection import TargetSet
from bayescal.targets.labels import cell_label

_SAMPLE = ("chain", "draw")


def dataset(variables: Mapping[str, Any], coords: Mapping[str, Any] | None = None) -> Any:
    import xarray

    return xarray.Dataset(variables, coords)


def by_draw(names: Sequence[str], draws: Array) -> Any:
    """A variable for each name, from an array of shape (chain, draw, name)."""
    variables = {name: (_SAMPLE, np.ascontiguousarray(draws[..., at])) for at, name in enumerate(names)}
    return dataset(variables, {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])})


def labelled(variables: Mapping[str, tuple[Any, ...]], dimensions: Dimensions, **coords: Array) -> Any:
    """A Dataset with its axes' labels. Each variable is (dimensions, values) or (dimensions, values, attrs)."""
    used = dict.fromkeys(dim for dims, *_ in variables.values() for dim in dims)
    return dataset(variables, {**coords, **dimensions.coords(used)})


def data_groups(targets: TargetSet, dimensions: Dimensions) -> dict[str, Any]:
    """`observed_data`, and `constant_data` for standard errors, sizes and weights."""
    observed = {name: (dimensions.of[name], target.observed.copy()) for name, target in targets.items()}
    constants: dict[str, tuple[tuple[str, ...], Array]] = {}
    for name, target in targets.items():
        weights = {} if (target.weight == 1).all() else {"weight": target.weight}
        for title, values in {**target._constants(), **weights}.items():
            dims = dimensions.of[name]
            if values.shape != target.observed.shape:
                dims = tuple(
                    dimensions.add_axis(f"{name}_{title}_{axis}", pd.RangeIndex(length))
                    for axis, length in enumerate(values.shape)
                )
            constants[free_name(f"{name}_{title}", {*constants, *dimensions.coords(dimensions.taken)})] = (
                dims,
                np.array(values),
            )
    groups = {"observed_data": labelled(observed, dimensions)}
    return {**groups, "constant_data": labelled(constants, dimensions)} if constants else groups


def draw_groups(
    targets: TargetSet,
    outputs: Columns,
    params: Columns,
    sample: Mapping[str, Array],
    dimensions: Dimensions,
    rng: np.random.Generator,
) -> dict[str, Any]:
    """Outputs, replicate data and log-likelihoods at each draw. `sample` numbers the chains and the draws."""
    shape = len(sample["chain"]), len(sample["draw"])

    def stacked(rows: Array, dims: tuple[str, ...]) -> tuple[tuple[str, ...], Array]:
        return (*_SAMPLE, *dims), rows.reshape(*shape, *rows.shape[1:])

    replicates, cells = {}, {}
    for name, target in targets.items():
        dims, values = dimensions.of[name], targets.cells(name, outputs, params)
        if target._can("replicate"):
            replicates[name] = stacked(_replicates(targets, name, outputs, params, values, rng), dims)
        if not target._present.all():
            # ArviZ would count a missing cell as an observation.
            labels = [cell_label(target._axes, tuple(at)) for at in np.argwhere(target._present)]
            dims, values = (
                (dimensions.add_axis(f"{name}_observed", pd.Index(labels)),),
                values[:, target._present],
            )
        cells[name] = stacked(values, dims)
    groups = {
        "model_outputs": {name: stacked(rows, dimensions.of[name]) for name, rows in outputs.items()},
        "posterior_predictive": replicates,
        "log_likelihood": cells,
    }
    return {title: labelled(variables, dimensions, **sample) for title, variables in groups.items() if variables}


def _replicates(
    targets: TargetSet, name: str, outputs: Columns, params: Columns, cells: Array, rng: np.random.Generator
) -> Array:
    """NaN at missing cells, and at draws whose outputs the target's family cannot take."""
    target: Any = targets[name]
    usable = np.isfinite(cells).reshape(len(cells), -1).all(axis=1)
    replicates = np.full(cells.shape, np.nan)
    if usable.any():
        predicted = np.nan_to_num(outputs[name][usable], copy=False)
        replicates[usable] = target.replicate(predicted, {key: values[usable] for key, values in params.items()}, rng)
    replicates[:, ~target._present] = np.nan
    return replicates


def evaluations(ledger: Ledger, space: ParameterSpace) -> Any:
    """A row for every simulator run: its parameters, its log-likelihood, and why it failed if it did."""
    failure = np.full(ledger.count, "", dtype=object)
    for run, why in ledger.failures.items():
        failure[run] = storable(why.message) or why.kind
    own = {
        "log_likelihood": ledger.log_likelihood.copy(),
        "failed": (failure != "").astype(np.int8),
        "failure": failure,
    }
    if ledger.n.any():
        own["n"] = ledger.n
    columns = dict(zip(space.varying, space.completed(ledger.x).T.copy(), strict=True))
    columns.update({free_name(name, space.varying): values for name, values in own.items()})
    dim = free_name("run", space.varying)
    return dataset({name: (dim, values) for name, values in columns.items()}, {dim: np.arange(ledger.count)})


def _with_remainders(space: ParameterSpace, key: str, dims: Sequence[str], values: Any) -> Any:
    """A history's entry with a place for each share that is left over. It is NaN where the others do not tell it."""
    if "parameter" not in dims:
        return values
    if key == "optima":
        return space.completed(np.asarray(values))
    free = np.isin(space.varying, space.names)
    if key == "covariance":
        slopes = 2 * (space.completed(np.eye(space.size) / 2) - space.completed(np.zeros((1, space.size))))
        return slopes.T @ values @ slopes
    padded = np.asarray(values, dtype=float)
    for axis in (at for at, dim in enumerate(dims) if dim in ("parameter", "other_parameter")):
        padded = np.insert(padded, free.cumsum()[~free], np.nan, axis=axis)
    return padded


def history(record: History, space: ParameterSpace) -> Any:
    used = {dim for dims, _ in record.values() for dim in dims}
    names = np.array(space.varying, dtype=object)
    if space.remainders:
        record = {key: (dims, _with_remainders(space, key, dims, values)) for key, (dims, values) in record.items()}
    return dataset(record, {dim: names for dim in ("parameter", "other_parameter") if dim in used})
