"""Outputs at the edge of what a family takes: round-off is tolerated, and more is counted and named."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import bayescal as bc
from bayescal.targets import Binomial, Interval, Multinomial, NegativeBinomial, Poisson

UNIT = {"a": (0.1, 0.9)}
OWN = SimpleNamespace(
    observed=np.array([0.0, 5]), log_likelihood=lambda rate, params: stats.poisson.logpmf([0, 5], 10 * rate)
)
# Each target, with the edge at which its first cell lies and the direction that leaves the range.
AT_AN_EDGE = {
    "poisson": (Poisson([0, 5], 10), 0, -1),
    "negative binomial": (NegativeBinomial([0, 5], 3, 10), 0, -1),
    "binomial at 0": (Binomial([0, 5], 10), 0, -1),
    "binomial at 1": (Binomial([10, 5], 10), 1, 1),
    "multinomial": (Multinomial([0, 5]), 0, -1),
    "interval": (Interval([0, 0.2], [0.1, 0.7]), 0, -1),
    "the user's own": (OWN, 0, -1),
}


def calibrated(target, first_cell):
    problem = bc.Problem(lambda p: {"y": [first_cell(p["a"]), p["a"]]}, UNIT, {"y": target})
    return bc.calibrate(problem, "sir", seed=1, max_runs=100, draws=200)


@pytest.mark.parametrize("name", AT_AN_EDGE)
def test_round_off_changes_neither_the_posterior_nor_the_diagnostics(name):
    target, edge, outwards = AT_AN_EDGE[name]
    exact, rounded = (calibrated(target, lambda a, by=by: edge + outwards * by * (a > 0.5)) for by in (0, 1e-9))
    assert np.array_equal(rounded["posterior"]["a"], exact["posterior"]["a"])
    assert rounded["posterior"].attrs["warnings"] == exact["posterior"].attrs["warnings"]
    np.testing.assert_allclose(rounded["target_fit"]["y"], exact["target_fit"]["y"], atol=1e-8)


@pytest.mark.parametrize("name", [name for name in AT_AN_EDGE if name != "interval"])
def test_a_larger_excursion_is_counted(name):
    target, edge, outwards = AT_AN_EDGE[name]
    result = calibrated(target, lambda a: edge + outwards * 0.05 * (a > 0.7))
    runs = result["evaluations"]["a"].values
    assert f"impossible-output: {(runs > 0.7).sum()} of {len(runs)} runs" in result["posterior"].attrs["warnings"]
    assert result["posterior"]["a"].max() <= 0.7


def test_the_tolerance_follows_the_targets_scale():
    def score(exposure, rate):
        target = Poisson([0, 50], exposure)
        return bc.Problem(lambda p: {"y": [rate, 50 / exposure]}, UNIT, {"y": target}).log_likelihood([0.5])

    assert score(1, -1e-6) == score(1, 0)
    # Here the same rate is minus a hundred events.
    assert score(1e8, -1e-6) == -np.inf


ZERO_AT_FIRST = bc.Problem(lambda p: {"y": [0, p["a"]]}, UNIT, {"y": Poisson([1, 2], index={"day": [0, 1]})})


@pytest.mark.parametrize("method", ["amis", "imis", "mh", "nelder-mead"])
def test_a_cell_that_rules_out_every_run_is_named(method):
    try:
        said = bc.calibrate(ZERO_AT_FIRST, method, seed=1, max_runs=100)["posterior"].attrs["warnings"]
    except bc.InputError as error:
        said = str(error)
    assert "at day 0, the model gave 0 in all 100 runs that worked, which makes the observed 1 impossible" in said


def test_a_long_calibration_names_that_cell_before_it_ends(monkeypatch, capsys):
    monkeypatch.setitem(bc.calibrate.__globals__, "_LONG_SECONDS", 0)
    with pytest.raises(bc.InputError):
        bc.calibrate(ZERO_AT_FIRST, seed=1, max_runs=300)
    assert capsys.readouterr().err.count("at day 0") == 1
