"""Parameters one at a time: prior against posterior, and several calibrations side by side."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy

from bayescal.numerics.arrays import Array
from bayescal.priors.marginals import recorded_marginal
from bayescal.results.plots.canvas import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    PALE_GREY,
    Figure,
    Panel,
    grid,
    numeric_axis,
    wrapped,
)
from bayescal.results.summary import estimates, summaries
from bayescal.results.view import ResultView, chosen, optima, parameters_of, views_of
from bayescal.results.wording import percent

# The points of a density curve: about one for each pixel of a panel.
_BINS = 256
# Whole numbers over a wider range than this are drawn as a smooth curve.
_MOST_STEPS = 60
# In inches.
_PANEL_SIZE = (2.7, 1.75)
# A prior more than this many times as wide as the draws is shown in part, or the posterior would be a spike.
_MAX_WIDTH_RATIO = 12


DRAWS = {
    "posterior": "Posterior",
    "hessian": "Normal approximation",
    "bootstrap": "Bootstrap refits",
    "best-fitting": "Best-fitting sets",
    "point": "Estimate",
}


def prior_posterior(result: Any, parameters: str | Sequence[str] | None = None) -> Figure:
    """Plot each parameter's prior and posterior, scaled to the same height, with its estimate and 95% interval.

    For a point method, the normal approximation, the bootstrap or the best sets take the posterior's place.

    Args:
        result: What `bc.calibrate` returned, or the path of a saved result.
        parameters: The name, or names, of the parameters to show. The default is all.

    Returns:
        A matplotlib figure, to show, change or save.

    Example:
        >>> targets = {"cases": bc.targets.Binomial(12, n=100)}
        >>> problem = bc.Problem(lambda p: {"cases": p["risk"]}, {"risk": (0, 1)}, targets)
        >>> result = bc.calibrate(problem, "bfgs", seed=1)
        >>> figure = bc.plots.prior_posterior(result)
        >>> figure.savefig("prior_posterior.png")
    """
    view = ResultView(result)
    return grid(marginal_panels(view, chosen("parameter", parameters, view.names)), _PANEL_SIZE)


def marginal_panels(view: ResultView, names: Sequence[str]) -> list[Panel]:
    table = estimates(view)
    return [Panel(name, partial(_draw_marginal, view, name, table.loc[name])) for name in names]


def _draw_marginal(view: ResultView, name: str, row: Any, ax: Any) -> None:
    draws, prior = view.column(name), view.prior[:, view.names.index(name)]
    logarithmic = is_logarithmic(prior) and bool(draws.min() > 0)
    ends, whole = _axis_limits(prior, draws, logarithmic)
    steps = _is_whole(prior) and not logarithmic
    x, heights = _steps(prior) if steps else _prior_density(view, name, ends, logarithmic)
    ends = (ends[0] - 0.5, ends[1] + 0.5) if steps else ends
    ax.fill_between(x, heights, facecolor=PALE_GREY, edgecolor=GREY, linewidth=0.6, label="Prior")
    if view.draws_are != "point":
        x, heights = _steps(draws) if steps else density(draws, logarithmic)
        ax.fill_between(x, heights, facecolor=(BLUE, 0.45), edgecolor=BLUE, label=DRAWS[view.draws_are])
    has_interval = view.draws_are not in ("point", "best-fitting")
    ax.plot([row.estimate], [-0.07], "o", color=INK, markersize=3.5, label="Estimate", clip_on=False)
    if has_interval:
        ax.plot([row.lower, row.upper], [-0.07, -0.07], color=INK, linewidth=1.1, label="95% interval")
    notes = [f"narrowed by {percent(row.narrowed)}"] * bool(np.isfinite(row.narrowed))
    notes += ["prior shown in part"] * (not whole) + ["log scale"] * logarithmic
    # Refits can end exactly on a bound, and a smooth curve hides that.
    piled = max((draws == end).mean() for end in (draws.min(), draws.max()))
    if view.draws_are == "bootstrap" and piled > max(0.01, 1 / len(draws)):
        notes.append(f"{percent(piled)} on a bound")
    ax.set(xlim=ends, ylim=(-0.15, 1.08), yticks=[])
    ax.set_xlabel(wrapped("; ".join(notes).capitalize(), 44), color="#555555", fontsize=7.5)
    ax.spines["left"].set_visible(False)
    numeric_axis(ax.xaxis, logarithmic)


def _is_whole(values: Array) -> bool:
    return bool((values % 1 == 0).all() and np.ptp(values) <= _MOST_STEPS)


def _steps(values: Array) -> tuple[Array, Array]:
    """The outline of a histogram with a bar for each whole number, and its peak at 1."""
    edges = np.arange(values.min() - 0.5, values.max() + 1)
    counts = np.histogram(values, edges)[0]
    return edges.repeat(2)[1:-1], counts.repeat(2) / counts.max()


def _axis_limits(prior: Any, draws: Any, logarithmic: bool) -> tuple[tuple[float, float], bool]:
    """The ends of the axis, and whether they hold the whole prior."""
    (prior_low, prior_high), (low, high) = (span(np.log(each) if logarithmic else each) for each in (prior, draws))
    margin = (_MAX_WIDTH_RATIO - 1) / 2 * (high - low) or np.inf
    ends = np.array([max(min(prior_low, low), low - margin), min(max(prior_high, high), high + margin)])
    whole = bool(ends[0] <= prior_low and ends[1] >= prior_high)
    ends += np.array([-0.02, 0.02]) * np.ptp(ends)
    first, last = np.exp(ends) if logarithmic else ends
    return (first, last), whole


def _prior_density(view: ResultView, name: str, ends: tuple[float, float], logarithmic: bool) -> tuple[Array, Array]:
    """Between `ends`, with the prior's peak at 1. It is exact unless a constraint or a user's own law shapes it."""
    marginal, draws = recorded_marginal(view.settings["priors"][name]), view.prior[:, view.names.index(name)]
    if view.settings["constraint"] or marginal is None or marginal.whole:
        return density(draws, logarithmic)
    x = np.geomspace(*ends, _BINS) if logarithmic else np.linspace(*ends, _BINS)
    points = np.concatenate([x, np.quantile(draws, np.linspace(0.02, 0.98, 49))])
    with np.errstate(all="ignore"):
        heights = np.exp(marginal.log_density(points))
        heights = heights * points if logarithmic else heights
    # A density that is infinite at a bound would flatten the rest of the curve.
    return x, np.minimum(heights[:_BINS] / heights[_BINS:].max(), 1.05)


def comparison(results: Any, parameters: str | Sequence[str] | None = None) -> Figure:
    """Plot several calibrations side by side: for each parameter, their estimates, 95% intervals and densities.

    If a point method found other optima that fit about as well, they are marked too.

    Args:
        results: One result, a list of them, or a dict from a label to each. The path of a saved result may
            stand for any of them.
        parameters: The name, or names, of the parameters to show. The default is all.

    Returns:
        A matplotlib figure, to show, change or save.

    Example:
        >>> targets = {"cases": bc.targets.Binomial(12, n=100)}
        >>> problem = bc.Problem(lambda p: {"cases": p["risk"]}, {"risk": (0, 1)}, targets)
        >>> result = bc.calibrate(problem, "bfgs", seed=1)
        >>> other = bc.calibrate(problem, "nelder-mead", seed=1)
        >>> figure = bc.plots.comparison({"BFGS": result, "Nelder-Mead": other})
        >>> figure.savefig("comparison.png")
    """
    views = views_of(results)
    names = chosen("parameter", parameters, parameters_of(views))
    return grid(comparison_panels(views, names), comparison_size(views))


def comparison_size(views: Mapping[str, ResultView]) -> tuple[float, float]:
    return 3.2, 0.75 + 0.42 * len(views)


def comparison_panels(views: Mapping[str, ResultView], names: Sequence[str]) -> list[Panel]:
    table = summaries(views)
    return [Panel(name, partial(_draw_intervals, views, name, table.loc[name])) for name in names]


def _draw_intervals(views: Mapping[str, ResultView], name: str, rows: Any, ax: Any) -> None:
    pooled = np.concatenate([views[label].column(name) for label in rows.index])
    logarithmic = is_logarithmic(pooled)
    for level, (label, view) in enumerate(views.items()):
        if label not in rows.index:
            continue
        row, colour = rows.loc[label], COLOURS[level % len(COLOURS)]
        if view.draws_are != "point":
            x, heights = density(view.column(name), logarithmic)
            ax.fill_between(x, level, level - 0.6 * heights, color=colour, alpha=0.35, linewidth=0)
            style = (":", "Range of best-fitting sets") if view.draws_are == "best-fitting" else ("-", "95% interval")
            ax.plot([row.lower, row.upper], [level, level], style[0], color=INK, linewidth=1.1, label=style[1])
        ax.plot([row.estimate], [level], "o", color=INK, markersize=4, label="Estimate")
        if len(others := optima(view)[1:, view.names.index(name)]):
            ax.plot(others, np.full(len(others), level), "o", color=INK, mfc="white", ms=4, label="Other optimum")
    labels = [wrapped(label, 16, 2) + "\n(not converged)" * (not each.converged) for label, each in views.items()]
    ax.set_yticks(range(len(views)), labels)
    ax.set_ylim(len(views) - 0.7, -0.7)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    numeric_axis(ax.xaxis, logarithmic, ticks=3)


def is_logarithmic(draws: Array) -> bool:
    """Whether draws span so many powers of ten that they need a logarithmic axis."""
    low, median, high = np.quantile(draws, [0.005, 0.5, 0.995])
    return bool(draws.min() > 0 and high > 10 * median and median > 3 * low)


def span(draws: Array) -> tuple[float, float]:
    """The draws' range, less any far outliers."""
    low, high = np.quantile(draws, [0.005, 0.995])
    margin = 0.25 * (high - low)
    return max(draws.min(), low - margin), min(draws.max(), high + margin)


def density(draws: Array, logarithmic: bool = False) -> tuple[Array, Array]:
    """A kernel density estimate with its peak at 1. It is reflected at the ends, to keep a peak on a bound."""
    values = np.log(np.maximum(draws, 1e-300)) if logarithmic else draws
    low, high = span(values)
    if not high - low > _BINS * np.spacing(max(abs(low), abs(high))):
        return np.repeat(np.median(draws), 2), np.array([0.0, 1.0])
    counts, edges = np.histogram(values, _BINS, (low, high))
    # The narrowest quarter of the draws gives the width of one mode, where their sd would span several.
    ordered, quarter = np.unique(values), max(len(np.unique(values)) // 4, 1)
    spread = min(values.std(), 1.3 * (ordered[quarter:] - ordered[:-quarter]).min())
    bandwidth = 1.2 * spread * len(ordered) ** -0.2 / (edges[1] - edges[0])
    heights = scipy.ndimage.gaussian_filter1d(counts.astype(float), max(bandwidth, 1), mode="reflect")
    x = np.linspace(low, high, _BINS)
    return np.exp(x) if logarithmic else x, heights / heights.max()
