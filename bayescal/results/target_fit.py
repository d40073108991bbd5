"""The group `target_fit`: all that a plot of the fit needs, on the scale of the observations."""

from typing import Any

import numpy as np
import pandas as pd

from bayescal.arrays import Array
from bayescal.results.dimensions import Dimensions
from bayescal.results.groups import labelled
from bayescal.results.predictions import Predictions, Runs
from bayescal.results.residuals import replicates_at, residuals
from bayescal.targets.collection import TargetSet

STATISTICS = ("fitted", "lower", "upper", "data_lower", "data_upper", "residual", "size")
_REPLICATES = 1000


def fit_groups(
    targets: TargetSet, predictions: Predictions, dimensions: Dimensions, rng: np.random.Generator
) -> dict[str, Any]:
    """Empty where the method knows no outputs."""
    axis = dimensions.add_axis("statistic", pd.Index(STATISTICS))
    variables: dict[str, Any] = {}
    for name, target in targets.items():
        centre, draws = predictions.of(targets, name)
        if centre is None:
            continue
        scores = residuals(target, centre.outputs[name], centre.params)
        constants = target._constants()
        with np.errstate(all="ignore"):
            rows = [
                expected(target, name, centre)[0],
                *(_central(expected(target, name, draws)) if draws else [np.nan, np.nan]),
                *_data_range(targets, name, centre, draws, rng),
                np.nan if scores is None else scores,
                constants.get("exposure", constants.get("n", 1.0)),
            ]
        values = np.stack([np.broadcast_to(row, target.observed.shape) for row in rows])
        values[:, ~target._present] = np.nan
        variables[name] = (axis, *dimensions.of[name]), values, {"checked": int(scores is not None)}
    return {"target_fit": labelled(variables, dimensions)} if variables else {}


def expected(target: Any, name: str, runs: Runs) -> Array:
    """The simulator's rates and chances as counts. For a log-normal target it stays the median."""
    predicted = runs.outputs[name]
    if target._can("moments") and target._family != "lognormal":
        return target.moments(predicted, runs.params)[0]
    return predicted


def _data_range(targets: TargetSet, name: str, centre: Runs, draws: Runs | None, rng: np.random.Generator) -> Any:
    """Where 95% of new data would fall, or the range that an Interval accepts."""
    target: Any = targets[name]
    if target._family == "interval":
        return target.low, target.high
    if not target._can("replicate"):
        return np.nan, np.nan
    runs = draws or centre
    cells = targets.cells(name, runs.outputs, runs.params)
    # A family can draw data only from outputs that it gives some likelihood.
    possible = np.flatnonzero(np.isfinite(cells).reshape(len(cells), -1).all(axis=1))
    if not len(possible):
        return np.nan, np.nan
    if draws is None:
        return _central(replicates_at(target, centre.outputs[name], centre.params, _REPLICATES, rng))
    rows = np.resize(possible, max(len(possible), _REPLICATES))
    params = {key: values[rows] for key, values in runs.params.items()}
    return _central(target.replicate(np.nan_to_num(runs.outputs[name][rows]), params, rng))


def _central(rows: Array) -> Array:
    tail = int(0.025 * len(rows))
    return np.sort(rows, axis=0)[[tail, -1 - tail]]
