"""Each parameter's prior against what the calibration made of it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from bayescal.results.plots.canvas import BLUE, GREY, INK, PALE_GREY, Figure, Panel, grid, numeric_axis, wrapped
from bayescal.results.plots.densities import density, is_logarithmic, prior_density, span
from bayescal.results.reading import Reading, chosen
from bayescal.results.summary import estimates
from bayescal.results.wording import percent

SIZE = (2.7, 1.75)
DRAWS = {
    "posterior": "Posterior",
    "hessian": "Normal approximation",
    "bootstrap": "Bootstrap refits",
    "best-fitting": "Best-fitting sets",
    "point": "Estimate",
}
# A prior that is more than this many times as wide as the draws is shown only in part.
_WIDEST = 12


def prior_posterior(result: Any, parameters: str | Sequence[str] | None = None) -> Figure:
    """Each parameter's prior and posterior, scaled to the same height, with its estimate and 95% interval.

    For a point method, the draws that stand for its uncertainty take the posterior's place.
    """
    reading = Reading(result)
    return grid(marginal_panels(reading, chosen("parameter", parameters, reading.names)), SIZE)


def marginal_panels(reading: Reading, names: Sequence[str]) -> list[Panel]:
    table = estimates(reading)
    return [Panel(name, partial(_draw, reading, name, table.loc[name])) for name in names]


def _draw(reading: Reading, name: str, row: Any, ax: Any) -> None:
    draws, prior = reading.column(name), reading.prior[:, reading.names.index(name)]
    logarithmic = is_logarithmic(prior) and bool(draws.min() > 0)
    ends, whole = _window(prior, draws, logarithmic)
    x, heights = prior_density(reading, name, ends, logarithmic)
    ax.fill_between(x, heights, facecolor=PALE_GREY, edgecolor=GREY, linewidth=0.6, label="Prior")
    if reading.draws_are != "point":
        x, heights = density(draws, logarithmic)
        ax.fill_between(x, heights, facecolor=(BLUE, 0.45), edgecolor=BLUE, label=DRAWS[reading.draws_are])
    has_interval = reading.draws_are not in ("point", "best-fitting")
    ax.plot([row.estimate], [-0.07], "o", color=INK, markersize=3.5, label="Estimate", clip_on=False)
    if has_interval:
        ax.plot([row.lower, row.upper], [-0.07, -0.07], color=INK, linewidth=1.1, label="95% interval")
    notes = [f"narrowed by {percent(row.narrowed)}"] * bool(np.isfinite(row.narrowed))
    notes += ["prior shown in part"] * (not whole) + ["log scale"] * logarithmic
    # Refits can end exactly on a bound, and a smooth curve hides that.
    piled = max((draws == end).mean() for end in (draws.min(), draws.max()))
    if reading.draws_are == "bootstrap" and piled > max(0.01, 1 / len(draws)):
        notes.append(f"{percent(piled)} on a bound")
    ax.set(xlim=ends, ylim=(-0.15, 1.08), yticks=[])
    ax.set_xlabel(wrapped("; ".join(notes).capitalize(), 44), color="#555555", fontsize=7.5)
    ax.spines["left"].set_visible(False)
    numeric_axis(ax.xaxis, logarithmic)


def _window(prior: Any, draws: Any, logarithmic: bool) -> tuple[tuple[float, float], bool]:
    """The ends of the axis, and whether they hold the whole prior."""
    (prior_low, prior_high), (low, high) = (span(np.log(each) if logarithmic else each) for each in (prior, draws))
    reach = (_WIDEST - 1) / 2 * (high - low) or np.inf
    ends = np.array([max(min(prior_low, low), low - reach), min(max(prior_high, high), high + reach)])
    whole = bool(ends[0] <= prior_low and ends[1] >= prior_high)
    ends += np.array([-0.02, 0.02]) * np.ptp(ends)
    first, last = np.exp(ends) if logarithmic else ends
    return (first, last), whole
