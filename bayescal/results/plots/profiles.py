"""Profile likelihoods, with the intervals that they give."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from bayescal.errors import InputError
from bayescal.results.plots.canvas import BLUE, GREY, INK, Figure, Panel, grid, numeric_axis
from bayescal.results.plots.marginals import is_logarithmic
from bayescal.results.view import chosen

_ENDS = {"bound": "{} end set by the prior's bound", "open": "no {} end found"}


def profile(profiles: Any, parameters: str | Sequence[str] | None = None) -> Figure:
    """Plot profile likelihoods: how the fit worsens as one parameter moves and the others are refitted.

    Args:
        profiles: What `bc.profile` returned.
        parameters: The name, or names, of the parameters to show. The default is all.

    Returns:
        A matplotlib figure, to show, change or save.

    Example:
        >>> targets = {"cases": bc.targets.Binomial(12, n=100)}
        >>> problem = bc.Problem(lambda p: {"cases": p["risk"]}, {"risk": (0, 1)}, targets)
        >>> result = bc.calibrate(problem, "bfgs", seed=1)
        >>> figure = bc.plots.profile(bc.profile(problem, result))
        >>> figure.savefig("profile.png")
    """
    if not hasattr(profiles, "curves"):
        raise InputError(f"profiles is {repr(profiles)[:80]}. Give what bc.profile(problem, result) returned.")
    names = chosen("parameter", parameters, list(profiles.parameters))
    return grid([Panel(name, partial(_draw, profiles, name)) for name in names], (2.9, 2.3))


def _draw(profiles: Any, name: str, ax: Any) -> None:
    curve, row, cutoff = profiles.curves[name], profiles.intervals.loc[name], profiles.cutoff
    values, deviance = curve["value"].to_numpy(), curve["deviance"].to_numpy()
    top, floor = 2 * cutoff, min(np.nanmin(deviance), 0) - 0.1 * cutoff
    # The stretch of poor fit between two optima is not profiled, so no line crosses it.
    gaps = np.flatnonzero((np.minimum(deviance[:-1], deviance[1:]) > cutoff) & (np.diff(values) > np.ptp(values) / 4))
    # Where no set has any likelihood, the curve leaves the top of the panel.
    points = np.insert([values, np.minimum(deviance, 100 * top)], gaps + 1, np.nan, axis=1)
    ax.plot(*points, "o-", color=BLUE, markersize=2.5, label="Profile")
    ax.axhline(cutoff, color=GREY, linestyle="--", linewidth=0.8, label="Cut-off")
    ends = np.clip([row["lower"], row["upper"]], values.min(), values.max())
    ax.plot([row["estimate"]], [floor], "o", color=INK, markersize=3.5, label="Estimate")
    ax.plot(ends, [floor, floor], color=INK, linewidth=1.1, label=f"{100 * profiles.level:g}% interval")
    notes = [_ENDS[row[f"{end}_is"]].format(end) for end in ("lower", "upper") if row[f"{end}_is"] in _ENDS]
    ax.set_xlabel("\n".join(note.capitalize() for note in notes), color="#555555", fontsize=7.5)
    ax.set(ylabel="Deviance", ylim=(floor - 0.1 * cutoff, top))
    numeric_axis(ax.xaxis, is_logarithmic(values))
    numeric_axis(ax.yaxis)
