"""The pull of each prior and target on each estimate."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from bayescal.results.plots.canvas import BLUE, COLOURS, INK, Figure, Panel, grid, numeric_axis, wrapped
from bayescal.results.sensitivity import Sensitivity, power_scaling
from bayescal.results.view import ResultView, chosen

# More panels in a figure, or bars in a panel, than these cannot be read.
_MOST_PANELS, _MOST_BARS = 24, 8
# The axis reaches at least this far, in sds, so that negligible shifts look negligible.
_LEAST_REACH = 0.5
_STYLES = {"target": (BLUE, "Target"), "prior": (COLOURS[4], "Prior")}


def sensitivity(result: Any, quantities: str | Sequence[str] | None = None) -> Figure:
    """Plot `bc.sensitivity`: for each parameter and scalar output, the eight sources that pull it the most.

    Args:
        result: A posterior from `bc.calibrate` or `bc.predict`, or the path of a saved one.
        quantities: The name, or names, of the parameters and outputs to show. The default is the 24 most sensitive.

    Returns:
        A matplotlib figure, to show, change or save.

    Example:
        >>> priors, targets = {"x": bc.priors.normal(mean=0, sd=1)}, {"y": bc.targets.Normal(2, sd=1)}
        >>> result = bc.calibrate(bc.Problem(lambda p: {"y": p["x"]}, priors, targets), seed=1, ess=200)
        >>> bc.plots.sensitivity(result).savefig("sensitivity.png")
    """
    found = power_scaling(ResultView(result))
    names = most_sensitive(found, _MOST_PANELS)
    notes = [f"The {len(names)} most sensitive of {found.shift.shape[1]:,}."] * (len(names) < found.shift.shape[1])
    if quantities is not None:
        names, notes = chosen("parameter or output", quantities, list(found.shift)), []
    notes += ["Not reliable: bc.sensitivity says why."] * bool(found.notices)
    return grid(sensitivity_panels(found, names), note=" ".join(notes))


def most_sensitive(found: Sensitivity, most: int) -> list[str]:
    """In the table's order."""
    largest = found.shift.abs().max().dropna()
    return list(largest.index[largest.rank(ascending=False, method="first") <= most])


def sensitivity_panels(found: Sensitivity, names: Sequence[str]) -> list[Panel]:
    reach = float(np.nanmax((found.shift.abs() + 2 * found.shift_error)[list(names)].to_numpy(), initial=_LEAST_REACH))
    return [Panel(name, partial(_draw, found.shift[name], found.shift_error[name], 1.05 * reach)) for name in names]


def _draw(shift: Any, error: Any, reach: float, ax: Any) -> None:
    # A uniform prior and an Interval have no pull at all.
    shown = shift[shift != 0].abs().nlargest(_MOST_BARS).index
    rows, kinds = np.arange(len(shown)), shown.get_level_values(0)
    for kind, (colour, label) in _STYLES.items():
        if (own := kinds == kind).any():
            ax.barh(rows[own], shift[shown[own]], height=0.6, color=colour, label=label)
    ends = shift[shown] - 2 * error[shown], shift[shown] + 2 * error[shown]
    ax.hlines(rows, *ends, color=INK, linewidth=0.8, label="Monte Carlo error, 95%")
    ax.axvline(0, color=INK, linewidth=0.6)
    ax.set_yticks(rows, [wrapped(name, 18, lines=1) for _, name in shown])
    ax.set(xlim=(-reach, reach), ylim=(max(len(shown), 4) - 0.4, -0.6), xlabel="Shift in sds, per log weight")
    numeric_axis(ax.xaxis)
