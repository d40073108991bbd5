"""Tables of estimates: for one calibration, and for several side by side."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayescal.results.view import ResultView, parameters_of, read_several

INTERVALS = {
    "posterior": "credible",
    "hessian": "confidence (Hessian)",
    "bootstrap": "confidence (bootstrap)",
    "best-fitting": "best-fitting range, not an interval estimate",
    "point": "none",
}


def compare(results: Any) -> pd.DataFrame:
    """Estimates and 95% intervals, with a row for each parameter and calibration.

    Args:
        results: A dict from a label to each result, a list of results, or one. A path to a saved
            result may stand for any of them.

    Returns:
        `estimate` is the posterior median, or a point method's optimum. `lower` and `upper` end its
        95% interval, and `interval` says what kind that is. `mean` and `sd` are those of the draws.
        `narrowed` is the share of the prior's 95% width that the data took away. `runs`, `seconds`,
        `converged` and the codes in `warnings` describe the whole calibration.
    """
    return summaries(read_several(results))


def summaries(readings: Mapping[str, ResultView]) -> pd.DataFrame:
    tables = {label: estimates(reading).assign(**_costs(reading)) for label, reading in readings.items()}
    rows = [(name, label) for name in parameters_of(readings) for label in tables if name in tables[label].index]
    return pd.concat(tables, names=["calibration"]).swaplevel().loc[rows]


def estimates(reading: ResultView) -> pd.DataFrame:
    """A row for each parameter of one calibration."""
    draws = np.full(reading.draws.shape, np.nan) if reading.draws_are == "point" else reading.draws
    lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    estimate = median if reading.draws_are == "posterior" else reading.point
    narrowed = json.loads(reading.attrs.get("narrowed", "{}"))
    columns = {
        "estimate": estimate,
        # An optimum on a bound has all its draws to one side, and still belongs to its own interval.
        "lower": np.minimum(lower, estimate),
        "upper": np.maximum(upper, estimate),
        "interval": INTERVALS[reading.draws_are],
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0, ddof=1) if len(draws) > 1 else np.nan,
        "narrowed": [narrowed.get(name, np.nan) for name in reading.names],
    }
    return pd.DataFrame(columns, index=pd.Index(reading.names, name="parameter"))


def _costs(reading: ResultView) -> dict[str, Any]:
    return {
        "runs": int(reading.attrs["simulator_runs"]),
        "seconds": float(reading.attrs["seconds"]),
        "converged": reading.converged,
        "warnings": ", ".join(dict.fromkeys(notice.code for notice in reading.notices)),
    }
