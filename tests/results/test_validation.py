"""Targets that are predicted but not fitted."""

import dataclasses
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import bayescal as bc
from bayescal.cli.app import main
from bayescal.results.tables import validation_tables
from bayescal.results.view import ResultView
from bayescal.targets import Interval, Normal
from tests.results import line

LATER = np.array([1.0, 12.0])
MEAN, COVARIANCE = line.exact()
FORECAST, FORECAST_SD = LATER @ MEAN, np.sqrt(LATER @ COVARIANCE @ LATER + 0.05**2)


def simulate(params):
    return {**line.simulate(params), "later": params["a"] + 12 * params["b"]}


def problem(sds_away=2.0, simulator=simulate):
    return line.problem(simulator, validation={"later": Normal(FORECAST + sds_away * FORECAST_SD, 0.05)})


def calibrated(problem, method="amis", **keywords):
    with warnings.catch_warnings(action="ignore", category=bc.CalibrationWarning):
        return bc.calibrate(problem, method, **{"seed": 1, "ess": 400, **keywords})


def residual(result, name="later"):
    return result["validation_fit"][name].sel(statistic="residual").values


@pytest.mark.parametrize("method", ["amis", "bfgs", "emulator"])
def test_it_costs_no_run_changes_no_draw_and_counts_the_parameters_uncertainty(method):
    plain, result = calibrated(line.problem(), method), calibrated(problem(), method)
    assert np.array_equal(plain["posterior"]["b"], result["posterior"]["b"])
    assert plain["posterior"].attrs["simulator_runs"] == result["posterior"].attrs["simulator_runs"]
    # By its own standard error alone, the observation is 37 away.
    assert residual(result) == pytest.approx(2, abs=0.35)
    assert not ResultView(result).warns("validation-missed")
    assert "later" not in result["observed_data"]


def test_the_score_function_method_predicts_it_from_the_reweighted_lives():
    growth = bc.models.tumor_growth(simulated=True)
    result = calibrated(dataclasses.replace(growth, validation=growth.targets, n=5000), "score-function", max_runs=4)
    fitted, predicted = (
        result[group][name].sel(statistic="fitted").values
        for group, name in (("target_fit", "size"), ("validation_fit", "size (validation)"))
    )
    assert predicted == pytest.approx(fitted)


def test_a_miss_is_warned_of_and_has_a_section_of_its_own(tmp_path):
    with pytest.warns(bc.CalibrationWarning, match="validation-missed: The model does not predict later"):
        result = bc.calibrate(problem(5), seed=1, ess=400)
    assert result["posterior"].attrs["converged"]
    assert not ResultView(result).warns("targets-missed")
    page = bc.report(bc.save(result, tmp_path / "r.nc"), tmp_path / "r.html").read_text("utf-8")
    assert "later" in page.split('id="validation"')[1].split("</section>")[0]
    assert [ax.get_title("left") for ax in bc.plots.validation(result).axes] == ["later"]


def test_it_may_be_other_cells_of_a_fitted_output_on_workers():
    def by_year(params):
        return {"y": pd.Series(params["a"] * np.arange(1.0, 6), range(2001, 2006)), "z": 3.0, "gap": np.nan}

    fitted = bc.Problem(by_year, {"a": (0, 2)}, {"y": Normal({2001: 1.0, 2002: 2.0}, 0.01)})
    held_out = {"y": Normal({2005: 5.0, 2004: 4.0}, 0.01), "z": Interval(4, 5), "gap": Normal(0, 1)}
    result = calibrated(dataclasses.replace(fitted, validation=held_out), workers=2, ess=100)
    tables = validation_tables(ResultView(result))
    assert tables["y (validation)"].cells["fitted"].tolist() == pytest.approx([5, 4], abs=0.02)
    assert "gap" not in tables
    assert result["posterior"].attrs["failed_runs"] == 0
    assert "does not predict z," in result["posterior"].attrs["warnings"]


@pytest.mark.parametrize(("method", "most"), [("amis", 203), ("bfgs", 15)])
def test_a_store_from_before_it_was_added_is_still_replayed(tmp_path, method, most):
    rows = []

    def counting(params):
        rows.extend(params["a"])
        return simulate(params)

    store = tmp_path / "runs.db"
    before = calibrated(line.problem(counting), method, store=store)
    for allowed in (most + 128, 3 * 128):
        rows.clear()
        after = calibrated(problem(simulator=counting), method, store=store)
        assert np.array_equal(before["posterior"]["b"], after["posterior"]["b"])
        assert residual(after) == pytest.approx(2, abs=0.45)
        # Beside the new runs, a stored block of each series is repeated to check the model.
        assert len(rows) <= allowed
    assert 0 < after["posterior"].attrs["simulator_runs"] - before["posterior"].attrs["simulator_runs"] <= most


def test_predict_adds_it_to_an_earlier_result_and_a_problem_keeps_it_when_pickled():
    with pytest.warns(bc.CalibrationWarning, match="validation-missed"):
        result = bc.predict(pickle.loads(pickle.dumps(problem(-6))), calibrated(line.problem(), "bfgs"), 400)
    assert residual(result) < -5
    assert not ResultView(bc.predict(problem(0), result)).warns("validation-missed")


def test_an_output_that_is_lacking_is_named():
    with pytest.raises(bc.InputError, match="lack 'later'"):
        bc.check(problem(simulator=line.simulate), seed=1)


def test_a_study_in_r_validates_draws_its_prior_runs_and_names_its_file(tmp_path, program, capsys):
    program("Rscript")
    files = {
        "model.R": 'run <- function(p) list(y = p[["a"]], twice = c(late = 4 * p[["a"]], early = 2 * p[["a"]]))',
        "y.csv": "value,se\n1,0.1",
        "twice.csv": "period,value,se\nearly,2,0.1\nlate,9,0.1",
        "study.toml": 'seed = 1\nmethod = "bfgs"\n[simulator]\nr = "model.R:run"\n[priors]\na = [0, 2]\n'
        '[targets]\ny = { file = "y.csv", discrepancy = 0.01 }\n[validation]\ntwice = "twice.csv"',
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text, "utf-8")
    assert main(["check", str(tmp_path / "study.toml"), "--plot", str(tmp_path / "prior.png")]) == 0
    assert (tmp_path / "prior.png").read_bytes().startswith(b"\x89PNG")
    assert main(["run", str(tmp_path / "study.toml")]) == 0
    assert "For twice at period late, the model gives 4 against 9" in " ".join(capsys.readouterr().out.split())
    page = (tmp_path / "results" / "report.html").read_text("utf-8")
    version = ResultView(tmp_path / "results" / "result.nc").settings["versions"]["R"]
    assert all(words in page for words in ("run, in model.R", f"R {version}", "stopping rule", "Fletcher (1970)"))


def test_check_draws_each_run_from_the_priors():
    (fitted, later) = bc.check(problem(), seed=1, max_runs=20).plot().axes
    assert [len(ax.lines[0].get_ydata()) for ax in (fitted, later)] == [60, 10]
    assert fitted.lines[-1].get_ydata().tolist() == line.OBSERVED.tolist()
