"""Parameters two at a time, with optima and confidence regions laid over the draws."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayescal.errors import InputError
from bayescal.numerics.arrays import Array
from bayescal.results.plots.canvas import BLUE, COLOURS, INK, Figure, Panel, numeric_axis, panels, wrapped
from bayescal.results.plots.marginals import DRAWS, density, is_logarithmic, span
from bayescal.results.predictions import spread_rows
from bayescal.results.view import ResultView, chosen, main_label, optima, views_of

# With more parameters the panels are too small to read, and more points only hide one another.
_MOST_PARAMETERS = 6
_MOST_POINTS = 3000
# One matplotlib marker for each point method.
_MARKERS = "XPD^sv"


def pairs(results: Any, parameters: str | Sequence[str] | None = None, *, regions: Any = ()) -> Figure:
    """Plot the draws of each pair of parameters, with each parameter's density on the diagonal.

    Of several results, the draws are those of the first posterior, with those that converged preferred. Each
    point method adds its optima, and the 95% ellipse of its Hessian or bootstrap.

    Args:
        results: One result, a list of them, or a dict from a label to each. The path of a saved result may
            stand for any of them.
        parameters: The name, or names, of the parameters to show. The default is all, up to the six most correlated.
        regions: One or more results of `bc.confidence_region`, to be drawn in place of the ellipses.

    Returns:
        A matplotlib figure, to show, change or save.

    Example:
        >>> targets = {"y": bc.targets.Normal([1, 3], sd=0.2)}
        >>> problem = bc.Problem(lambda p: {"y": [p["a"], p["a"] + p["b"]]}, {"a": (0, 5), "b": (0, 5)}, targets)
        >>> result = bc.calibrate(problem, "bfgs", seed=1)
        >>> figure = bc.plots.pairs(result)
        >>> figure.savefig("pairs.png")
    """
    views = views_of(results)
    main = views[main_label(views)]
    regions = _read_regions(regions, main.names)
    names, note = chosen("parameter", parameters, main.names), ""
    if parameters is None and len(names) > _MOST_PARAMETERS:
        ranked = [*(name for region in regions for name in region.parameters), *itertools.chain(*_ranked_pairs(main))]
        names = sorted(list(dict.fromkeys(ranked))[:_MOST_PARAMETERS], key=main.names.index)
        note = f"{len(names)} of {len(main.names)} parameters, chosen for their correlation"
    count = len(names)
    side = 3.0 if count == 1 else max(4.8 / count, 1.45)
    with panels(count**2, (side, side), columns=count, note=note) as (figure, axes):
        for (row, column), ax in zip(itertools.product(range(count), repeat=2), axes, strict=True):
            if column > row:
                ax.remove()
                continue
            if column == row:
                _draw_diagonal(views, regions, names[row], ax)
            else:
                _draw_pair(views, regions, (names[column], names[row]), ax)
            ax.set_xlabel(wrapped(names[column], int(12 * side)) if row == count - 1 else "")
            ax.set_ylabel(wrapped(names[row], int(12 * side)) if column == 0 < row else "")
            ax.tick_params(labelbottom=row == count - 1, labelleft=column == 0)
            ax.tick_params(axis="x", labelrotation=45 * (count > 3))
    return figure


def pair_panels(views: Mapping[str, ResultView], most: int) -> list[Panel]:
    """The most correlated pairs, each as a panel of its own."""
    ranked = _ranked_pairs(views[main_label(views)])[:most]
    return [Panel(f"{y} against {x}", partial(_draw_pair, views, [], (x, y))) for x, y in ranked]


def _ranked_pairs(view: ResultView) -> list[tuple[str, str]]:
    """By the size of their rank correlation."""
    strength = pd.DataFrame(view.draws).rank().corr().abs().fillna(0).to_numpy()
    positions = sorted(itertools.combinations(range(len(view.names)), 2), key=lambda pair: -strength[pair])
    return [(view.names[first], view.names[second]) for first, second in positions]


def _read_regions(regions: Any, names: Sequence[str]) -> list[Any]:
    given = list(regions) if isinstance(regions, list | tuple) else [] if regions is None else [regions]
    for region in given:
        if not hasattr(region, "boundary"):
            raise InputError(f"regions holds {repr(region)[:80]}. Give what bc.confidence_region returned.")
        chosen("parameter", list(region.parameters), names)
    return given


def _draw_diagonal(views: Mapping[str, ResultView], regions: Sequence[Any], name: str, ax: Any) -> None:
    main = views[main_label(views)]
    logarithmic = is_logarithmic(main.column(name))
    ax.fill_between(*density(main.column(name), logarithmic), facecolor=(BLUE, 0.35), edgecolor=BLUE)
    for colour, _, view, label in _point_results(views, [name]):
        for value in optima(view)[:, view.names.index(name)]:
            ax.axvline(value, color=colour, linewidth=1, label=f"Optimum: {label}" if len(main.names) == 1 else None)
    ax.set(yticks=[], ylim=(0, 1.05))
    ax.spines["left"].set_visible(False)
    _set_axis(ax.xaxis, views, regions, name)


def _draw_pair(views: Mapping[str, ResultView], regions: Sequence[Any], pair: tuple[str, str], ax: Any) -> None:
    main = views[main_label(views)]
    shown = _columns(main, main.draws, pair)[spread_rows(len(main.draws), _MOST_POINTS)]
    if main.draws_are != "point":
        opacity = float(np.clip(12 / np.sqrt(len(shown)), 0.2, 0.8))
        ax.plot(*shown.T, "o", color=BLUE, markersize=2.2, mew=0, alpha=opacity, rasterized=True)
        # The points themselves would be too faint for the legend.
        ax.plot([], [], "o", color=BLUE, markersize=4, mew=0, label=DRAWS[main.draws_are])
    drawn = [region for region in regions if set(pair) <= set(region.parameters)]
    for colour, marker, view, label in _point_results(views, pair):
        if view.draws_are in ("hessian", "bootstrap") and not drawn and len(view.draws) > 10:
            ax.plot(*_ellipse(view, pair).T, color=colour, linewidth=1.1, label=f"95% ellipse: {label}")
        points = _columns(view, optima(view), pair).T
        ax.plot(*points, marker, color=colour, markersize=7, mec="white", mew=0.6, label=f"Optimum: {label}", zorder=4)
    for style, region in zip(itertools.cycle(["-", "--", ":"]), drawn):
        kind = "credible" if getattr(region, "kind", "") == "posterior" else "confidence"
        label = f"{100 * region.level:g}% {kind} region"
        ax.plot(*np.transpose(region.boundary(*pair)), style, color=INK, linewidth=1.1, label=label)
    ax.set(xlabel=wrapped(pair[0]), ylabel=wrapped(pair[1], 26))
    for axis, name in zip((ax.xaxis, ax.yaxis), pair, strict=True):
        _set_axis(axis, views, regions, name)


def _point_results(views: Mapping[str, ResultView], names: Sequence[str]) -> list[tuple[str, str, ResultView, str]]:
    """The point methods that have these parameters, each with its colour, marker and label."""
    points = {label: view for label, view in views.items() if view.draws_are != "posterior"}
    styles = zip(itertools.cycle(COLOURS[1:]), itertools.cycle(_MARKERS), points.values(), points)
    return [style for style in styles if set(names) <= set(style[2].names)]


def _columns(view: ResultView, rows: Array, names: Sequence[str]) -> Array:
    return rows[:, [view.names.index(name) for name in names]]


def _ellipse(view: ResultView, pair: tuple[str, str]) -> Array:
    """The normal 95% region about the estimate. A Hessian's draws are cut at the bounds, so its own matrix is used."""
    history = view.groups.get("history", {})
    if view.draws_are == "hessian" and "covariance" in history:
        covariance = history["covariance"].sel(parameter=list(pair), other_parameter=list(pair)).values
    else:
        covariance = np.cov(_columns(view, view.draws, pair), rowvar=False)
    sds = np.sqrt(np.diag(covariance))
    phase = np.arccos(np.clip(covariance[0, 1] / max(sds.prod(), np.finfo(float).tiny), -1, 1))
    angles = np.linspace(0, 2 * np.pi, 181)[:, None] + [0, phase]
    return _columns(view, view.point[None], pair) + np.sqrt(-2 * np.log(0.05)) * sds * np.cos(angles)


def _boundary_values(regions: Sequence[Any], name: str) -> Array:
    """The values that a parameter takes on the regions' outlines."""
    outlines = [np.empty(0)]
    for region in regions:
        others = [other for other in region.parameters if other != name]
        if others and name in region.parameters:
            outlines.append(region.boundary(name, others[0])[:, 0])
    values = np.concatenate(outlines)
    return values[np.isfinite(values)]


def _set_axis(axis: Any, views: Mapping[str, ResultView], regions: Sequence[Any], name: str) -> None:
    """The same for a parameter in every panel: wide enough for all draws, optima and regions."""
    held = [view for view in views.values() if name in view.names]
    values = np.concatenate([[*span(each.column(name)), *optima(each)[:, each.names.index(name)]] for each in held])
    values = np.concatenate([values, _boundary_values(regions, name)])
    logarithmic = is_logarithmic(views[main_label(views)].column(name)) and values.min() > 0
    scaled = np.log(values) if logarithmic else values
    margin = 0.07 * (np.ptp(scaled) or abs(scaled[0]) or 1)
    ends = np.array([scaled.min() - margin, scaled.max() + margin])
    axis.axes.set(**{f"{axis.axis_name}lim": np.exp(ends) if logarithmic else ends})
    numeric_axis(axis, logarithmic, ticks=3)
