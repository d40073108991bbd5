"""Labels from run to run: in extra outputs, and in stores that version 0.1 wrote."""

import json
import sqlite3
import zlib
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayescal as bc

PRIORS, YEARS = {"a": (0, 1)}, [2000, 2001]


def test_an_extra_output_whose_order_changes_stays_with_its_labels():
    def simulate(p):
        return {"y": p["a"], "cost": pd.Series({"drug": p["a"], "care": 1 - p["a"]}).sort_values()}

    problem = bc.Problem(simulate, PRIORS, {"y": bc.targets.Normal(0.5, 0.2)}, outputs=["cost"])
    result = bc.calibrate(problem, "sir", seed=1, max_runs=100)
    assert np.array_equal(result["model_outputs"]["cost"].loc[:, :, "drug"], result["posterior"]["a"])


class Yearly:
    def __init__(self, backwards_above):
        self.calls, self.labelled, self.backwards_above = 0, False, backwards_above

    def __call__(self, p):
        self.calls += 1
        output = xr.DataArray([p["a"], 2.0], coords={"year": YEARS})[:: -1 if p["a"] > self.backwards_above else 1]
        return {"y": output if self.labelled else output.values}


@pytest.mark.parametrize(("backwards_above", "reused"), [(1, True), (0, False), (0.5, False)])
def test_an_old_store_is_replayed_only_if_its_order_was_right(tmp_path, backwards_above, reused):
    simulator, store = Yearly(backwards_above), tmp_path / "runs.db"

    def scores(observed, **where):
        problem = bc.Problem(simulator, PRIORS, {"y": bc.targets.Normal(observed, 0.2)})
        return bc.calibrate(problem, "sir", seed=1, max_runs=60, **where)["evaluations"]["log_likelihood"].values

    # As version 0.1 saw it: no labels on either side.
    scores([0.5, 2], store=store)
    with closing(sqlite3.connect(store)) as sql, sql:
        description = json.loads(sql.execute("SELECT description FROM series").fetchone()[0])
        del description["outputs"]["y"]["aligned"]
        text = json.dumps(description)
        sql.execute("UPDATE series SET description = ?, checksum = ?", (text, zlib.crc32(text.encode())))
    simulator.calls, simulator.labelled, observed = 0, True, xr.DataArray([0.5, 2], coords={"year": YEARS})
    resumed = scores(observed, store=store)
    assert (simulator.calls < 10) == reused
    assert np.array_equal(resumed, scores(observed))


def test_a_time_series_and_named_axes_from_r_are_read_by_their_labels(tmp_path, program):
    program("Rscript")
    (tmp_path / "model.R").write_text(
        "model <- function(p) list(use = ts(1:4, start = 1999), both = ts(cbind(u = 1:3, v = 4:6), start = 1999),"
        ' moves = matrix(1:4, 2, dimnames = list(to = c("a", "b"), from = c("a", "b"))))',
        encoding="utf-8",
    )
    normal, simulator = bc.targets.Normal, bc.RFunction(tmp_path / "model.R", "model")
    targets = {
        "use": normal([2, 3], 1, index=YEARS),
        "both": normal(pd.DataFrame({"v": [5, 6], "u": [2, 3]}, YEARS), 1),
        "moves": normal([[1, 2], [3, 4]], 1, index={"from": ["a", "b"], "to": ["a", "b"]}),
    }
    assert bc.Problem(simulator, PRIORS, targets).log_likelihood([0.5]) == pytest.approx(-5 * np.log(2 * np.pi))
    with pytest.raises(bc.InputError, match="lacks the labels 2010"):
        bc.Problem(simulator, PRIORS, {"use": normal([1] * 4, 1, index=range(2010, 2014))}).log_likelihood([0.5])
