import numpy as np
import pytest

import bayescal as bc
from tests.results import line


@pytest.fixture(scope="module")
def results():
    problem = line.problem()
    return {
        "Bayes": bc.calibrate(problem, seed=1, ess=4000),
        "Simplex": bc.calibrate(problem, "nelder-mead", seed=1),
        "Bare": bc.calibrate(problem, "bfgs", seed=1, uncertainty="none"),
        "Sweep": bc.calibrate(problem, "lhs", seed=1, max_runs=500),
    }


@pytest.mark.parametrize(("label", "prior_sd"), [("Bayes", line.PRIOR_SD), ("Simplex", np.inf)])
def test_estimates_and_intervals_match_the_closed_form(results, label, prior_sd):
    mean, covariance = line.exact(prior_sd)
    sd, table = np.sqrt(np.diag(covariance)), bc.compare(results).xs(label, level="calibration")
    # With 4,000 effective draws, a 2.5% point has a standard error of 0.04 sd.
    for column, z in (("lower", -1.96), ("estimate", 0), ("mean", 0), ("upper", 1.96)):
        np.testing.assert_allclose((table[column] - mean) / sd, z, atol=0.16)
    np.testing.assert_allclose(table["sd"], sd, rtol=0.05)
    np.testing.assert_allclose(table["narrowed"], 1 - sd / line.PRIOR_SD, atol=0.01)


def test_each_row_says_what_its_interval_is_and_what_it_cost(results):
    rows = bc.compare(results).loc["a"]
    assert list(rows.index) == list(results)
    assert list(rows["interval"]) == [
        "credible",
        "confidence (Hessian)",
        "none",
        "best-fitting range, not an interval estimate",
    ]
    assert list(rows["runs"]) == [result["evaluations"].sizes["run"] for result in results.values()]
    assert list(rows["warnings"]) == ["", "", "", "not-an-interval"]
    assert rows.loc["Bare", ["lower", "upper", "sd", "narrowed"]].isna().all()


def test_results_may_be_one_a_list_or_files_and_of_other_problems(results, posterior, tmp_path):
    table = bc.compare([results["Bayes"], bc.save(posterior, tmp_path / "other.nc")])
    assert list(table.index.get_level_values("calibration")) == ["amis", "amis", "amis (2)", "amis (2)"]
    assert table.iloc[:2].equals(bc.compare(results["Bayes"]))


@pytest.mark.parametrize(("given", "said"), [({}, "Give a dict"), ({"mine": 3}, "'mine' is 3"), ("no.nc", "not exist")])
def test_other_things_are_refused(given, said):
    with pytest.raises(bc.InputError, match=said):
        bc.compare(given)
