"""Several calibrations' estimates and intervals, side by side."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from bayescal.results.optima import optima
from bayescal.results.plots.canvas import COLOURS, INK, Figure, Panel, grid, numeric_axis, wrapped
from bayescal.results.plots.densities import density, is_logarithmic
from bayescal.results.reading import Reading, chosen, parameters_of, read_several
from bayescal.results.summary import summaries


def comparison(results: Any, parameters: str | Sequence[str] | None = None) -> Figure:
    """For each parameter, every calibration's estimate and 95% interval over the shape of its draws.

    `results` is what `bc.compare` takes. A point method's other optima are marked too.
    """
    readings = read_several(results)
    names = chosen("parameter", parameters, parameters_of(readings))
    return grid(comparison_panels(readings, names), comparison_size(readings))


def comparison_size(readings: Mapping[str, Reading]) -> tuple[float, float]:
    return 3.2, 0.75 + 0.42 * len(readings)


def comparison_panels(readings: Mapping[str, Reading], names: Sequence[str]) -> list[Panel]:
    table = summaries(readings)
    return [Panel(name, partial(_draw, readings, name, table.loc[name])) for name in names]


def _draw(readings: Mapping[str, Reading], name: str, rows: Any, ax: Any) -> None:
    pooled = np.concatenate([readings[label].column(name) for label in rows.index])
    logarithmic = is_logarithmic(pooled)
    for level, (label, reading) in enumerate(readings.items()):
        if label not in rows.index:
            continue
        row, colour = rows.loc[label], COLOURS[level % len(COLOURS)]
        if reading.draws_are != "point":
            x, heights = density(reading.column(name), logarithmic)
            ax.fill_between(x, level, level - 0.6 * heights, color=colour, alpha=0.35, linewidth=0)
            style = (
                (":", "Range of best-fitting sets") if reading.draws_are == "best-fitting" else ("-", "95% interval")
            )
            ax.plot([row.lower, row.upper], [level, level], style[0], color=INK, linewidth=1.1, label=style[1])
        ax.plot([row.estimate], [level], "o", color=INK, markersize=4, label="Estimate")
        if len(others := optima(reading)[1:, reading.names.index(name)]):
            ax.plot(others, np.full(len(others), level), "o", color=INK, mfc="white", ms=4, label="Other optimum")
    labels = [wrapped(label, 16, 2) + "\n(not converged)" * (not each.converged) for label, each in readings.items()]
    ax.set_yticks(range(len(readings)), labels)
    ax.set_ylim(len(readings) - 0.7, -0.7)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    numeric_axis(ax.xaxis, logarithmic, ticks=3)
