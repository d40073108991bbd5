"""How a method went: the fit of its runs, in order."""

from functools import partial
from typing import Any

import numpy as np

from bayescal.results.dimensions import free_name
from bayescal.results.plots.canvas import BLUE, INK, Panel, numeric_axis
from bayescal.results.predictions import spread_rows
from bayescal.results.reading import Reading

_MOST_POINTS = 4000


def search_panel(label: str, reading: Reading) -> Panel | None:
    """None if no run has a log-likelihood."""
    runs, column = reading.groups.get("evaluations", {}), free_name("log_likelihood", reading.names)
    if column not in runs or not np.isfinite(runs[column].values).any():
        return None
    return Panel(label, partial(_draw, runs[column].values))


def _draw(log_likelihood: Any, ax: Any) -> None:
    runs = np.flatnonzero(np.isfinite(log_likelihood))
    values = log_likelihood[runs]
    # The first runs may fall short by millions, and the last by a fraction.
    shortfall = np.clip(values.max() - values, 0.01, 1e12)
    shown, best = spread_rows(len(runs), _MOST_POINTS), np.minimum.accumulate(shortfall)
    steps = np.union1d(np.flatnonzero(np.diff(best, prepend=np.inf)), [len(runs) - 1])
    opacity = float(np.clip(12 / np.sqrt(len(shown)), 0.2, 0.8))
    ax.plot(runs[shown] + 1, shortfall[shown], "o", color=BLUE, markersize=2, mew=0, alpha=opacity, rasterized=True)
    ax.plot([], [], "o", color=BLUE, markersize=4, mew=0, label="A run")
    ax.step(runs[steps] + 1, best[steps], where="post", color=INK, linewidth=1.1, label="Best so far")
    ax.set(xlabel="Simulator run", ylabel="Log-likelihood below the best", ylim=(max(3 * shortfall.max(), 10), 0.005))
    numeric_axis(ax.xaxis)
    numeric_axis(ax.yaxis, logarithmic=True)
