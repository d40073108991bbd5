"""Tests on new data, of the model and of an emulator; and the fit of each run in order."""

from functools import partial
from typing import Any

import numpy as np

from bayescal.errors import InputError
from bayescal.results.dimensions import free_name
from bayescal.results.plots.canvas import BLUE, COLOURS, GREY, INK, PALE_BLUE, Figure, Panel, grid, numeric_axis
from bayescal.results.plots.fit import MOST_PANELS, fit_panels
from bayescal.results.predictions import spread_rows
from bayescal.results.tables import validation_tables
from bayescal.results.view import ResultView

# More points only hide one another.
_MOST_POINTS = 4000
# A test run with less `relevance` than this lies outside the posterior, where errors do no harm.
_RELEVANT = 0.05
# Errors are drawn on a log axis, which cannot show 0.
_LEAST_ERROR = 1e-4


def validation(result: Any) -> Figure:
    """Plot the validation targets against the model's predictions of them.

    For an emulator, it also plots the log-likelihoods that it predicted against those of the runs made afterwards.

    Args:
        result: A result of a problem with `validation=` or of the method "emulator", or the path of a saved one.

    Returns:
        A matplotlib figure, to show, change or save.

    Example:
        >>> problem = bc.Problem(lambda p: {"y": p["a"]}, {"a": (0, 2)}, {"y": bc.targets.Normal(1, sd=0.2)})
        >>> result = bc.calibrate(problem, "emulator", seed=1, ess=200)
        >>> figure = bc.plots.validation(result)
        >>> figure.savefig("validation.png")
    """
    view = ResultView(result)
    held_out, note = fit_panels(list(validation_tables(view).values()), MOST_PANELS)
    if not (panels := [*held_out, *emulator_panels(view)]):
        raise InputError(
            f"This result of {view.method!r} holds no test of an emulator, and no predictions of validation targets. "
            "Give the problem validation=, and call bc.predict(problem, result). Or calibrate with "
            "method='emulator', and a max_runs that allows two waves."
        )
    return grid(panels, (3.2, 2.7), note)


def emulator_panels(view: ResultView) -> list[Panel]:
    """Empty unless an emulator was tested."""
    history = view.groups.get("history", {})
    if "run_wave" not in history:
        return []
    record = {name: history[name].values for name in history.variables}
    return [
        Panel("Runs in the posterior", partial(_draw_against_predictions, record)),
        Panel("Errors in the last wave", partial(_draw_last_errors, record)),
        Panel("Error by wave", partial(_draw_error_by_wave, record)),
    ]


def _test_runs(record: dict[str, Any]) -> tuple[Any, Any]:
    """The runs that tested the emulator in the last wave, and those in earlier ones."""
    shown = np.isfinite(record["predicted"]) & np.isfinite(record["actual"]) & (record["relevance"] > _RELEVANT)
    last = record["run_wave"] == record["wave"][-1]
    return shown & last, shown & ~last


def _draw_against_predictions(record: dict[str, Any], ax: Any) -> None:
    (last, earlier), predicted, actual = _test_runs(record), record["predicted"], record["actual"]
    ax.set(xlabel="Predicted log-likelihood", ylabel="The run's log-likelihood")
    if not last.any():
        _say_untested(ax)
        return
    values = np.concatenate([predicted[last], actual[last]])
    ends = np.array([values.min(), values.max()]) + np.array([-1, 1]) * max(0.1 * np.ptp(values), 0.5)
    ax.plot(ends, ends, color=INK, linewidth=0.7)
    if earlier.any():
        ax.plot(predicted[earlier], actual[earlier], "o", color=GREY, mfc="none", ms=3, mew=0.6, label="Earlier waves")
    ax.plot(predicted[last], actual[last], "o", color=BLUE, ms=3.5, mew=0, label="Last wave")
    ax.set(xlim=ends, ylim=ends)
    numeric_axis(ax.xaxis, ticks=3)
    numeric_axis(ax.yaxis, ticks=3)


def _draw_last_errors(record: dict[str, Any], ax: Any) -> None:
    last, tolerance, noise = _test_runs(record)[0], float(record["tolerance"]), np.nan_to_num(record["noise_sd"][-1])
    ax.set(xlabel="Predicted log-likelihood", ylabel="Run less prediction")
    if not last.any():
        _say_untested(ax)
        return
    predicted, half_width = record["predicted"][last], 2 * np.hypot(record["predicted_sd"][last], noise)
    ax.axhspan(-tolerance, tolerance, color=PALE_BLUE, linewidth=0, label="Tolerance")
    ax.axhline(0, color=INK, linewidth=0.7)
    errors, label = record["actual"][last] - predicted, "2 sd of the prediction" + " and noise" * bool(noise)
    ax.plot(predicted, errors, "o", color=BLUE, ms=3.5, mew=0)
    ax.vlines(predicted, errors - half_width, errors + half_width, color=BLUE, linewidth=0.6, alpha=0.6, label=label)
    numeric_axis(ax.xaxis, ticks=3)
    numeric_axis(ax.yaxis)


def _draw_error_by_wave(record: dict[str, Any], ax: Any) -> None:
    fresh, own = (np.maximum(record[name], _LEAST_ERROR) for name in ("fresh_error", "own_error"))
    floor, noisy = min(fresh.min(), own.min(), 0.02) / 2, (record["noise_sd"] != 0).any()
    ax.axhspan(floor, float(record["tolerance"]), color=PALE_BLUE, linewidth=0, label="Tolerance")
    ax.plot(record["runs"], fresh, "o-", color=INK, ms=3.5, label="Error on fresh runs" + ", beyond noise" * int(noisy))
    ax.plot(record["runs"], own, "s--", color=COLOURS[1], ms=3, linewidth=1, label="Its own estimate, after the wave")
    ax.set(xlabel="Simulator runs", ylabel="Error in log-likelihood", ylim=(floor, 5))
    ax.set_xlim(0, 1.05 * record["runs"][-1])
    numeric_axis(ax.xaxis)
    numeric_axis(ax.yaxis, logarithmic=True)


def _say_untested(ax: Any) -> None:
    ax.text(0.5, 0.5, "No run of the last wave\nlay in the posterior", ha="center", va="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])


def search_panel(label: str, view: ResultView) -> Panel | None:
    """The log-likelihood of each run in order, with the best so far. None if no run has one."""
    runs, column = view.groups.get("evaluations", {}), free_name("log_likelihood", view.names)
    if column not in runs or not np.isfinite(runs[column].values).any():
        return None
    return Panel(label, partial(_draw_search, runs[column].values))


def _draw_search(log_likelihood: Any, ax: Any) -> None:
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
