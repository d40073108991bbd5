"""The fit to each target, with bands."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayescal.errors import InputError
from bayescal.results.plots.canvas import BLUE, INK, MID_BLUE, PALE_BLUE, Figure, Panel, grid, numeric_axis, wrapped
from bayescal.results.tables import FitTable, fit_tables, place_text, validation_tables, worst_of
from bayescal.results.view import ResultView, chosen

# More panels in a figure, panels for one target, or tick labels on an axis than these cannot be read.
MOST_PANELS = 30
_MOST_GROUPS = 12
_MOST_LABELS = 14
# A series with more points is drawn as a bitmap, to keep SVG files small.
_MOST_VECTOR_POINTS = 400
# The characters of tick labels that fit side by side under a panel.
_AXIS_CHARACTERS = 44

_SHARES = {
    **dict.fromkeys(("binomial", "beta-binomial"), "Proportion"),
    **dict.fromkeys(("multinomial", "dirichlet-multinomial", "binned"), "Share"),
}


def fit(result: Any, targets: str | Sequence[str] | None = None) -> Figure:
    """Plot each target's observations against the model, with 95% bands for the model and for new data.

    Counts are shown as rates or proportions. A point method has a band for the model only after `bc.predict`.

    Args:
        result: What `bc.calibrate` returned, or the path of a saved result.
        targets: The name, or names, of the targets to show. The default is all that were fitted, up to the 30
            panels that fit worst.

    Returns:
        A matplotlib figure, to show, change or save.

    Example:
        >>> targets = {"cases": bc.targets.Binomial(12, n=100)}
        >>> problem = bc.Problem(lambda p: {"cases": p["risk"]}, {"risk": (0, 1)}, targets)
        >>> result = bc.calibrate(problem, "bfgs", seed=1)
        >>> figure = bc.plots.fit(result)
        >>> figure.savefig("fit.png")
    """
    view = ResultView(result)
    tables = {**fit_tables(view), **(validation_tables(view) if targets is not None else {})}
    if not tables:
        raise InputError(
            "The result holds no fit to targets. If its problem has targets, get one with bc.predict(problem, result)."
        )
    picked = [tables[name] for name in chosen("target", targets, list(tables))]
    drawn, note = fit_panels(picked, MOST_PANELS if targets is None else None)
    return grid(drawn, note=note)


def fit_panels(tables: Sequence[FitTable], most: int | None) -> tuple[list[Panel], str]:
    """The panels, and a note if some were left out."""
    parts = [part for table in tables for part in split_by_strata(table)]
    shown = worst_of(parts, most or len(parts))
    note = f"The {most} worst-fitting of {len(parts):,} panels" if len(shown) < len(parts) else ""
    return [Panel(part.name, partial(_draw, part)) for part in shown], note


def split_by_strata(table: FitTable) -> Iterator[FitTable]:
    """A target with several axes becomes a series along one of them for each value of the others."""
    labels = table.labels
    if labels.shape[1] < 2:
        yield table
        return
    along = max(reversed(labels.columns), key=lambda title: (_is_ordered(labels[title]), labels[title].nunique()))
    others = [title for title in labels if labels.groupby(along)[title].nunique().max() > 1]
    groups = list(labels.groupby(others, sort=False, dropna=False)) if others else []
    if not 0 < len(groups) <= min(_MOST_GROUPS, len(labels) / 2.5):
        yield table
        return
    for values, rows in groups:
        name = f"{table.name}: {place_text(others, values)}"
        yield FitTable(name, table.family, rows[[along]], table.cells.loc[rows.index])


def _is_ordered(labels: pd.Series) -> bool:
    return labels.dtype.kind in "iufM"


def _axis_title(table: FitTable) -> str:
    """Labels that came with no name may be years or ages, so only 0, 1, 2, ... are called positions."""
    unnamed = table.cell_title == "position" and table.labels.iloc[:, 0].tolist() != list(range(len(table.labels)))
    return "" if unnamed else wrapped(table.cell_title)


def _draw(table: FitTable, ax: Any) -> None:
    size = table.cells["size"].to_numpy()
    cells = table.cells.div(np.where(size > 0, size, np.nan), axis=0)
    if table.family == "interval":
        cells = _with_closed_ranges(cells)
    if (x := series_labels(table)) is None:
        _draw_cells(ax, table, cells, unit_of(table))
    else:
        _draw_series(ax, table, cells.set_index(x).sort_index(), unit_of(table))


def unit_of(table: FitTable) -> str:
    if table.family in ("poisson", "negative-binomial"):
        return "Count" if (table.cells["size"] == 1).all() else "Rate"
    return _SHARES.get(table.family, "")


def series_labels(table: FitTable) -> pd.Series | None:
    """The cells' places on a numeric axis, if they form a series."""
    x = table.labels.iloc[:, 0] if table.labels.shape[1] == 1 else None
    # A few unlabelled values may be unrelated quantities, so they are not joined by a line.
    shortest = 9 if table.cell_title == "position" else 3
    return x if x is not None and _is_ordered(x) and x.is_unique and len(x) >= shortest else None


def _with_closed_ranges(cells: pd.DataFrame) -> pd.DataFrame:
    """An Interval's cells for plotting: no observation, and infinite ends cut just beyond the finite values."""
    values = cells[["fitted", "lower", "upper", "data_lower", "data_upper"]]
    finite = values.to_numpy()[np.isfinite(values.to_numpy())]
    margin = 0.3 * (np.ptp(finite) or abs(finite[0]) or 1)
    return values.clip(finite.min() - margin, finite.max() + margin).assign(observed=np.nan)


def _bands(table: FitTable, cells: pd.DataFrame) -> Iterator[tuple[Any, Any, str, str]]:
    outer = "Accepted range" if table.family == "interval" else "New data, 95%"
    for prefix, colour, label in (("data_", PALE_BLUE, outer), ("", MID_BLUE, "Model, 95%")):
        if cells[f"{prefix}lower"].notna().any():
            yield cells[f"{prefix}lower"], cells[f"{prefix}upper"], colour, label


def _draw_series(ax: Any, table: FitTable, cells: pd.DataFrame, unit: str) -> None:
    x, as_bitmap = cells.index.to_numpy(), len(cells) > _MOST_VECTOR_POINTS
    for lower, upper, colour, label in _bands(table, cells):
        ax.fill_between(x, lower, upper, color=colour, linewidth=0, label=label, rasterized=as_bitmap)
    ax.plot(x, cells["fitted"], color=BLUE, label="Model", rasterized=as_bitmap)
    if cells["observed"].notna().any():
        size = float(np.clip(18 / np.sqrt(len(x)), 1, 4))
        ax.plot(x, cells["observed"], "o", color=INK, markersize=size, mew=0, label="Observed", rasterized=as_bitmap)
    label_series(ax, table, x, unit)


def label_series(ax: Any, table: FitTable, x: Any, unit: str) -> None:
    from matplotlib import dates, ticker

    ax.set(xlabel=_axis_title(table), ylabel=unit)
    numeric_axis(ax.yaxis, ticks=5)
    if x.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=6))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10], integer=x.dtype.kind != "f"))


def _draw_cells(ax: Any, table: FitTable, cells: pd.DataFrame, unit: str) -> None:
    """Cells without an order stand side by side, or in rows if their names are long."""
    at, upright = np.arange(len(cells)), stands_upright(table)
    as_bitmap, width = len(at) > _MOST_VECTOR_POINTS, 0.56

    def placed(positions: Any, values: Any) -> tuple[Any, Any]:
        return (positions, values) if upright else (values, positions)

    # Each cell's box, and its line for the model, is one stretch of a path with gaps.
    edges = np.add.outer(at, [-width / 2, width / 2, np.nan]).ravel()
    for lower, upper, colour, label in _bands(table, cells):
        fill = ax.fill_between if upright else ax.fill_betweenx
        fill(edges, lower.repeat(3), upper.repeat(3), color=colour, linewidth=0, label=label, rasterized=as_bitmap)
    ax.plot(*placed(edges, cells["fitted"].repeat(3)), color=BLUE, label="Model", rasterized=as_bitmap)
    if cells["observed"].notna().any():
        size = float(np.clip(18 / np.sqrt(len(at)), 1, 4))
        points = placed(at, cells["observed"])
        ax.plot(*points, "o", color=INK, markersize=size, mew=0, label="Observed", rasterized=as_bitmap)
    label_cells(ax, table, unit, upright)


def stands_upright(table: FitTable) -> bool:
    """Whether the cells' names fit side by side."""
    names = table.cell_names()
    return len(names) * (max(map(len, names)) + 1) <= _AXIS_CHARACTERS


def label_cells(ax: Any, table: FitTable, unit: str, upright: bool) -> None:
    names, at = table.cell_names(), np.arange(len(table.cells))
    by_cell, by_value = (ax.xaxis, ax.yaxis) if upright else (ax.yaxis, ax.xaxis)
    shown = at[:: -(-len(at) // _MOST_LABELS)] if any(names) else at[:0]
    by_cell.set_ticks(shown, [wrapped(names[cell], 22, lines=1) for cell in shown])
    by_cell.set_label_text(_axis_title(table))
    by_value.set_label_text(unit)
    numeric_axis(by_value, ticks=5 if upright else 3)
    ends = (-1.5, 1.5) if len(at) == 1 else (-0.6, len(at) - 0.4)
    ax.set(**({"xlim": ends} if upright else {"ylim": ends[::-1]}))
