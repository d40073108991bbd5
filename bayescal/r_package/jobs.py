"""What each function of the R package does. Each job returns a value that r_values.py can encode."""

import secrets
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayescal import plots
from bayescal.analysis.check import check
from bayescal.analysis.predict import predict
from bayescal.analysis.profile import profile
from bayescal.calibrate import calibrate
from bayescal.errors import InputError
from bayescal.files.folder import draws_table
from bayescal.methods.samplers.imis import evenness
from bayescal.numerics.arrays import Array
from bayescal.r_package.arguments import WorkspaceFunction
from bayescal.r_package.imis_script import ScriptPrior, script_problem
from bayescal.r_package.problems import plain_options, priors_of, problem_of, simulator_of
from bayescal.r_package.wording import in_r_terms
from bayescal.results.container import Result
from bayescal.results.report import report
from bayescal.results.sensitivity import sensitivity
from bayescal.results.storage import load, save
from bayescal.results.summary import compare, estimates
from bayescal.results.verdict import verdict
from bayescal.results.view import ResultView
from bayescal.version import __version__

# What draws the figure of each check and profile, by a key that R holds. They are small.
_figures: dict[str, Callable[[], Any]] = {}
# The columns of `stat` in R's IMIS package, by their names in our history.
_STAT = ("log_evidence", "expected_distinct", "largest_weight", "ess", "entropy", "weight_variance")


def _calibrate(problem: dict[str, Any], method: str, settings: dict[str, Any], options: dict[str, Any]) -> Any:
    made = problem_of(**problem)
    return _for_r(calibrate(made, method, **settings, **plain_options(options)), list(made.outputs))


def _predict(problem: dict[str, Any], result: Result, priors: Any, **settings: Any) -> Any:
    made, settings["simulator"] = problem_of(**problem), simulator_of(settings["simulator"])
    predicted = predict(made, result, priors=None if priors is None else priors_of(priors), **settings)
    own = settings["simulator"] is None and made.outputs
    return _for_r(predicted, list(made.outputs if own else predicted["model_outputs"].data_vars))


def _check(problem: dict[str, Any], **settings: Any) -> Any:
    found = check(problem_of(**problem), **settings)
    figures = {name: getattr(found, name) for name in ("runs", "seconds_per_run", "noise_sd")}
    lists = {name: np.array(getattr(found, name), dtype=str) for name in ("unreachable", "warnings")}
    return {**figures, **lists, "text": in_r_terms(repr(found)), "figure": _kept(found.plot)}


def _profile(problem: dict[str, Any], result: Result, **settings: Any) -> Any:
    found = profile(problem_of(**problem), result, **settings)
    figures = {name: getattr(found, name) for name in ("intervals", "curves", "level", "simulator_runs")}
    return {**figures, "figure": _kept(lambda: plots.profile(found))}


def _sensitivity(result: Result) -> Any:
    return sensitivity(result).reset_index()


def _read_result(path: str) -> Any:
    result = load(path)
    view = ResultView(result)
    targets = view.groups.get("observed_data", ())
    return _for_r(result, [name for name in view.groups.get("model_outputs", ()) if name not in targets])


def _kept(figure: Callable[[], Any]) -> str:
    _figures[key := secrets.token_hex(8)] = figure
    return key


def _plot(inches: Array, dpi: int, kind: str, arguments: list[Any]) -> Any:
    """A figure's pixels, row by row, as red, green, blue and alpha. It is about as large as R's device."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    if kind not in _figures and kind not in plots.__all__:
        raise InputError("A check or a profile can be drawn only in the R session that made it. Make it again.")
    figure = (_figures.get(kind) or getattr(plots, kind))(*arguments)
    figure.set_dpi(dpi * min(inches / figure.get_size_inches()))
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())
    return {"pixels": bytearray(pixels.tobytes()), "size": pixels.shape[:2]}


def _imis(
    log_prior: WorkspaceFunction,
    log_posterior: WorkspaceFunction,
    draws: Array,
    titles: Any,
    method: str,
    settings: dict[str, Any],
) -> Any:
    prior = ScriptPrior(log_prior, np.asarray(draws, float), np.atleast_1d(titles).tolist())
    # Workers share out single sets, and a store must serve any number of them. One process is better served by
    # matrices, as the script expects.
    vectorized = settings["workers"] == 1 and settings.get("store") is None
    result = calibrate(script_problem(prior, log_posterior, vectorized), method, **settings)
    view = ResultView(result)
    columns, history = [view.names.index(name) for name in prior.names], view.groups["history"]
    if method == "imis":
        stat = np.column_stack([history[name].values for name in _STAT])
        centres = np.vstack([history[name].values for name in ("optimizer_centre", "centre") if name in history])
        centres = centres[np.isfinite(centres).all(axis=1)]
    else:
        stat, centres = _final_stat(view), view.point[None]
    resample = np.random.default_rng(int(view.attrs["seed"])).permutation(view.draws)
    return {"stat": stat, "resample": resample[:, columns], "center": centres[:, columns], "fit": _for_r(result, [])}


def _final_stat(view: ResultView) -> Array:
    """A result keeps no weights, so each run's is estimated by its share of the draws."""
    shares = np.unique(view.draws, axis=0, return_counts=True)[1] / len(view.draws)
    weights = np.pad(shares, (0, max(0, int(view.attrs["simulator_runs"]) - len(shares))))
    evidence = float(view.attrs.get("log_evidence", np.nan))
    return np.array([[evidence, len(shares), shares.max(), float(view.attrs["ess"]), *evenness(weights)]])


def _for_r(result: Result, outputs: list[str]) -> dict[str, Any]:
    """All that R shows of a result, and the result's file, so that the R object is complete by itself."""
    view = ResultView(result)
    table, found = draws_table(view, outputs), verdict(view)
    order = _fair_order(view, table)
    known = view.groups.get("model_outputs", {})
    # Very wide outputs are kept for only some of the draws.
    whole = known if known and known.sizes["chain"] * known.sizes["draw"] == len(order) else {}
    priors = view.settings["priors"]
    fixed = view.fixed
    best = fixed | dict(zip(view.names, view.point.tolist(), strict=True))
    with tempfile.TemporaryDirectory() as folder:
        file = bytearray(save(result, Path(folder, "result.nc")).read_bytes())
    return {
        "draws": table.iloc[order].reset_index(drop=True),
        "outputs": {name: _by_draw(whole[name], order) for name in whole},
        "estimates": estimates(view),
        "best": pd.Series({name: best[name] for name in priors if name in best}),
        "fixed": np.array(list(fixed), dtype=str),
        "method": view.method,
        "draws_are": view.draws_are,
        "converged": view.converged,
        "chains": view.groups["posterior"].sizes["chain"],
        "runs": int(view.attrs["simulator_runs"]),
        **{name: float(view.attrs.get(name, np.nan)) for name in ("ess", "log_evidence", "seed")},
        "warnings": np.array([in_r_terms(str(notice)) for notice in view.notices], dtype=str),
        "verdict": in_r_terms(" ".join([found.headline, *found.remarks])),
        "file": file,
    }


def _fair_order(view: ResultView, table: pd.DataFrame) -> Array:
    """An order of the rows in which the first few are a fair sample, and R still finds the true ESS.

    Markov chains keep their order. Resampled draws are shuffled, with the copies of each kept together.
    """
    sets = table[view.names].to_numpy()
    groups = np.append(0, np.cumsum((sets[1:] != sets[:-1]).any(axis=1)))
    if "r_hat" in view.groups.get("history", {}) or groups[-1] == len(sets) - 1:
        return np.arange(len(sets))
    places = np.random.default_rng(int(view.attrs["seed"])).permutation(groups[-1] + 1)
    return np.argsort(places[groups], kind="stable")


def _by_draw(output: Any, order: Array) -> Any:
    """A vector for a number, and otherwise an array with a row for each draw and its other axes labelled."""
    rows = output.stack(_row=("chain", "draw")).drop_vars(["_row", "chain", "draw"]).transpose("_row", ...)[order]
    return rows.values if rows.ndim == 1 else rows


JOBS: dict[str, Callable[..., Any]] = {
    "calibrate": _calibrate,
    "check": _check,
    "compare": lambda results: compare(results).reset_index(),
    "imis": _imis,
    "plot": _plot,
    "predict": _predict,
    "profile": _profile,
    "read_result": _read_result,
    "report": lambda results, path, title: report(results, path, title=title).absolute(),
    "save_result": lambda result, path: save(result, path).absolute(),
    "sensitivity": _sensitivity,
    "version": lambda: __version__,
}
