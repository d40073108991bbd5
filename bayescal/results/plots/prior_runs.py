"""The targets against the outputs of runs from the priors."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayescal.results.dimensions import Dimensions
from bayescal.results.groups import data_groups
from bayescal.results.plots.canvas import INK, MID_BLUE, PALE_GREY, Figure, Panel, grid, numeric_axis
from bayescal.results.plots.fit import (
    MOST_PANELS,
    label_cells,
    label_series,
    series_labels,
    split_by_strata,
    stands_upright,
    unit_of,
)
from bayescal.results.predictions import Runs
from bayescal.results.tables import FitTable, labelled_cells, worst_of
from bayescal.results.target_fit import expected
from bayescal.targets.collection import TargetSet
from bayescal.targets.objectives import observed_variances

# More lines only hide one another.
_MOST_RUNS = 200
# Positive values that span more than this factor get a log axis, or the data would lie flat along the bottom.
_LOG_SPAN = 20


def prior_runs_figure(targets: TargetSet, runs: Runs) -> Figure:
    dimensions = Dimensions(targets, {}, {})
    observed = data_groups(targets, dimensions)["observed_data"]
    runs = runs.rows(np.arange(min(len(next(iter(runs.outputs.values()))), _MOST_RUNS)))
    parts = [part for name in targets for part in split_by_strata(_table(name, targets[name], observed[name], runs))]
    shown = worst_of(parts, MOST_PANELS)
    note = f"The {len(shown)} of {len(parts):,} panels furthest from the runs" if len(shown) < len(parts) else ""
    return grid([Panel(part.name, partial(_draw, part)) for part in shown], note=note)


def _table(name: str, target: Any, observed: Any, runs: Runs) -> FitTable:
    """Beside the data and their 95% range, it has a column for each run, headed by its number."""
    constants, present = target._constants(), target._present
    with np.errstate(all="ignore"):
        model = expected(target, name, runs)[:, present]
        low, high = _data_range(target, {key: np.median(values, keepdims=True) for key, values in runs.params.items()})
        residual = (target.observed[present] - np.median(model, axis=0)) / np.std(model, axis=0)
    size = constants.get("exposure", constants.get("n", np.ones(present.shape)))
    columns = {"observed": target.observed, "data_lower": low, "data_upper": high, "size": size}
    data: dict[Any, Any] = {title: np.broadcast_to(each, present.shape)[present] for title, each in columns.items()}
    cells = pd.DataFrame({**data, "residual": residual, **dict(enumerate(model))})
    return FitTable(name, target._family, labelled_cells(observed), cells)


def _data_range(target: Any, params: dict[str, Any]) -> tuple[Any, Any]:
    if target._family == "interval":
        return target.low, target.high
    if target._family == "lognormal":
        factor = np.exp(1.96 * target._resolve(target.sdlog, params) * np.ones((1, *target.observed.shape)))[0]
        return target.observed / factor, target.observed * factor
    if target._family == "custom":
        return np.nan, np.nan
    is_t = target._family == "student-t"
    reach = 1.96 * (target._standard_error(params)[0] if is_t else np.sqrt(observed_variances(target, params)))
    floor = -np.inf if target._family in ("normal", "multivariate-normal", "student-t") else 0
    return np.maximum(target.observed - reach, floor), target.observed + reach


def _draw(table: FitTable, ax: Any) -> None:
    size, x = table.cells["size"].to_numpy(), series_labels(table)
    cells = table.cells.drop(columns=["size", "residual"]).div(np.where(size > 0, size, np.nan), axis=0)
    cells = cells if x is None else cells.set_index(x).sort_index()
    at, runs = np.arange(len(cells)) if x is None else cells.index.to_numpy(), cells.iloc[:, 3:].to_numpy()
    finite = cells.to_numpy()[np.isfinite(cells.to_numpy())]
    low, high = (cells[end].clip(finite.min(), finite.max()) for end in ("data_lower", "data_upper"))
    upright = x is not None or stands_upright(table)
    order, lines = (1, ax.vlines) if upright else (-1, ax.hlines)
    if x is None:
        offsets = np.linspace(-0.25, 0.25, runs.shape[1])
        ax.plot(*(np.add.outer(at, offsets).ravel(), runs.ravel())[::order], "o", color=MID_BLUE, markersize=3, mew=0)
    else:
        ax.plot(at, runs, color=MID_BLUE, linewidth=0.7, alpha=0.8)
    ax.plot([], [], "o-", color=MID_BLUE, linewidth=0.7, markersize=3, mew=0, label="Runs from the priors")
    if table.family == "interval":
        lines(at, low, high, color=PALE_GREY, linewidth=9, zorder=1, label="Accepted range")
    else:
        lines(at, low, high, color=INK, linewidth=0.9, zorder=3)
        marker = float(np.clip(18 / np.sqrt(len(at)), 1.5, 4))
        ax.plot(
            *(at, cells["observed"])[::order],
            "o",
            color=INK,
            markersize=marker,
            mew=0,
            label="Observed, ± 2 standard errors",
        )
    if x is None:
        label_cells(ax, table, unit_of(table), upright)
    else:
        label_series(ax, table, at, unit_of(table))
    if (runs > 0).all() and (cells["observed"] > 0).all() and finite.max() > _LOG_SPAN * cells["observed"].max():
        numeric_axis(ax.yaxis if upright else ax.xaxis, logarithmic=True)
