"""Tables of estimates: for one calibration, and for several side by side."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayescal.results.view import ResultView, parameters_of, views_of

INTERVALS = {
    "posterior": "credible",
    "hessian": "confidence (Hessian)",
    "bootstrap": "confidence (bootstrap)",
    "best-fitting": "best-fitting range, not an interval estimate",
    "point": "none",
}
# Each window holds a ninth of the draws. With enough of them, chance cannot make one so many times as wide as others.
_WINDOWS_A_SIDE, _VALLEY_DEPTH, _ENOUGH_DRAWS = 4, 2.0, 400


def compare(results: Any) -> pd.DataFrame:
    """A table of estimates and 95% intervals, for one calibration or several.

    Args:
        results: One result, a list of them, or a dict from a label to each. The path of a saved result may
            stand for any of them.

    Returns:
        A DataFrame with a row for each parameter and calibration. `estimate` is the posterior median, or a
        point method's optimum. `lower` and `upper` are the ends of the 95% interval, and `interval` says what
        kind it is. `mean` and `sd` are those of the draws. `narrowed` is 1 less the ratio of the draws' 95%
        width to the prior's. `runs`, `seconds`, `converged` and `warnings` describe the whole calibration.
        If a simulator was stochastic, `noise` says which posterior its result holds: "monte-carlo" or "process".

    Example:
        >>> targets = {"cases": bc.targets.Binomial(12, n=100)}
        >>> problem = bc.Problem(lambda p: {"cases": p["risk"]}, {"risk": (0, 1)}, targets)
        >>> result = bc.calibrate(problem, "bfgs", seed=1)
        >>> table = bc.compare({"base case": result})
        >>> round(float(table.loc[("risk", "base case"), "estimate"]), 2)
        0.12
    """
    return summaries(views_of(results))


def summaries(views: Mapping[str, ResultView]) -> pd.DataFrame:
    tables = {label: estimates(view).assign(**_costs(view)) for label, view in views.items()}
    rows = [(name, label) for name in parameters_of(views) for label in tables if name in tables[label].index]
    return pd.concat(tables, names=["calibration"]).swaplevel().loc[rows]


def estimates(view: ResultView) -> pd.DataFrame:
    """A row for each parameter of one calibration."""
    draws = np.full(view.draws.shape, np.nan) if view.draws_are == "point" else view.draws
    # A whole number's quantile is one of its values, and never lies between two.
    rules: list[Any] = ["inverted_cdf" if (each % 1 == 0).all() else "linear" for each in draws.T]
    quantiles = [np.quantile(each, [0.025, 0.5, 0.975], method=rule) for each, rule in zip(draws.T, rules, strict=True)]
    lower, median, upper = np.transpose(quantiles)
    estimate = median if view.draws_are == "posterior" else view.point
    narrowed = json.loads(view.attrs.get("narrowed", "{}"))
    columns = {
        "estimate": estimate,
        # An optimum on a bound has all its draws to one side, and still belongs to its own interval.
        "lower": np.minimum(lower, estimate),
        "upper": np.maximum(upper, estimate),
        "interval": INTERVALS[view.draws_are],
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0, ddof=1) if len(draws) > 1 else np.nan,
        "narrowed": [narrowed.get(name, np.nan) for name in view.names],
    }
    return pd.DataFrame(columns, index=pd.Index(view.names, name="parameter"))


def between_modes(view: ResultView) -> list[str]:
    """The parameters whose posterior median lies where the draws are far sparser than to either side of it."""
    if view.draws_are != "posterior" or not (view.warns("several-modes") or float(view.attrs["ess"]) >= _ENOUGH_DRAWS):
        return []
    found = []
    for name, draws in zip(view.names, view.draws.T, strict=True):
        if (draws % 1 == 0).all():
            continue
        # The widths that hold equal shares of the draws. The median lies in the middle one.
        widths = np.diff(np.quantile(draws, np.linspace(0, 1, 2 * _WINDOWS_A_SIDE + 2)))
        below, middle, above = np.split(widths, [_WINDOWS_A_SIDE, _WINDOWS_A_SIDE + 1])
        if middle[0] > _VALLEY_DEPTH * max(below.min(), above.min()):
            found.append(name)
    return found


def _costs(view: ResultView) -> dict[str, Any]:
    return {
        "runs": int(view.attrs["simulator_runs"]),
        "seconds": float(view.attrs["seconds"]),
        "converged": view.converged,
        **({"noise": view.attrs["noise"]} if "noise" in view.attrs else {}),
        "warnings": ", ".join(dict.fromkeys(notice.code for notice in view.notices)),
    }
