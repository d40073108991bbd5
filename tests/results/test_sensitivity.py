"""Power-scaling sensitivity, targets that conflict, and further priors in a prediction."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescal as bc
from bayescal.numerics.convergence import import_arviz
from bayescal.results.summary import between_modes
from bayescal.results.view import ResultView
from bayescal.targets import Normal
from tests.results import line


@pytest.fixture(scope="module")
def pulled():
    """A prior at 0 and targets at 1 and 3, with precisions 1, 4 and 1. The parameter `u` has no effect."""
    problem = bc.Problem(
        lambda p: {"near": p["x"], "far": p["x"], "cost": -10 * p["x"] + p["price"]},
        {"x": stats.norm(), "u": (0, 1), "price": 5},
        {"near": Normal(1, 0.5), "far": Normal(3, 1)},
        outputs=["cost"],
        vectorized=True,
    )
    return problem, bc.calibrate(problem, seed=1, ess=3000)


EXACT = np.array([1 * (0 - 7 / 6), 0, 4 * (1 - 7 / 6), 1 * (3 - 7 / 6)]) / np.sqrt(6)


def test_it_is_the_slope_of_the_conjugate_mean_also_from_a_file(pulled, tmp_path):
    table = bc.sensitivity(pulled[1])
    assert table.index.tolist() == [("prior", "x"), ("prior", "u"), ("target", "near"), ("target", "far")]
    assert list(table) == ["x", "u", "near", "far", "cost"]
    assert table["x"].tolist() == pytest.approx(EXACT, abs=0.07)
    assert table["cost"].tolist() == pytest.approx(-EXACT, abs=0.07)
    assert 0.003 < table.attrs["error"]["x"]["target", "near"] < 0.05
    pd.testing.assert_frame_equal(table, bc.sensitivity(bc.save(pulled[1], tmp_path / "r.nc")))


def test_the_report_says_it_in_words(pulled, tmp_path):
    page = bc.report(pulled[1], tmp_path / "r.html").read_text("utf-8")
    assert "Mainly the target near" in page
    assert "The target far raises it by 0.5 sd; its own prior lowers it by 0.3 sd" in page
    assert page.count("Effective draws") == 1
    assert [ax.get_title("left") for ax in bc.plots.sensitivity(pulled[1], "cost").axes] == ["cost"]


def test_arviz_finds_the_groups_that_it_needs(pulled):
    result = pulled[1]
    assert result["log_prior"]["x"].values == pytest.approx(stats.norm.logpdf(result["posterior"]["x"]))
    if hasattr(import_arviz(), "psense"):
        by_prior = import_arviz().psense(result, group="prior")
        assert float(by_prior["x"]) > 5 * float(by_prior["u"])


def test_a_result_of_the_first_release_has_its_priors_rebuilt():
    view = ResultView(Path(__file__).with_name("result_format_1.nc"))
    with warnings.catch_warnings(action="ignore", category=bc.CalibrationWarning):
        table = bc.sensitivity(Path(__file__).with_name("result_format_1.nc"))
    name, logs = view.names[0], view.groups["sample_stats"]["log_prior"].values.ravel()
    draws = view.column(name)
    assert table[name]["prior"].sum() == pytest.approx(np.cov(draws, logs, bias=True)[0, 1] / draws.std())


def test_a_joint_prior_is_one_source_and_a_bare_log_likelihood_another():
    priors = {("a", "b"): bc.priors.multivariate_normal(mean=[0, 0], cov=[[1, 0.8], [0.8, 1]])}
    problem = bc.Problem.from_log_likelihood(lambda p: -((p["a"] - 2) ** 2) / 2, priors, vectorized=True)
    table = bc.sensitivity(bc.calibrate(problem, seed=1))
    assert table["a"].to_dict() == pytest.approx(
        {("prior", "a, b"): -0.71, ("target", "log_likelihood"): 0.71}, abs=0.15
    )


def test_it_doubts_heavy_weights_and_refuses_what_is_no_posterior():
    problem = bc.Problem(
        lambda p: {"y": p["x"], "z": p["x"]},
        {"x": (-50, 50)},
        {"y": Normal(-15, 1), "z": Normal(15, 1)},
        vectorized=True,
    )
    with pytest.warns(bc.CalibrationWarning, match="One of (y and z|z and y) is in conflict"):
        result = bc.calibrate(problem, seed=1, ess=400)
    with pytest.warns(bc.CalibrationWarning, match="sensitivity-unreliable: .* dominate"):
        bc.sensitivity(result)
    with pytest.raises(bc.InputError, match="not a posterior"):
        bc.sensitivity(bc.calibrate(line.problem(), "bfgs", seed=1))


@pytest.mark.parametrize("method", ["amis", "bfgs"])
def test_a_precise_target_that_drags_the_fit_is_named_alone(method):
    targets = {f"survey{at}": Normal(1 + 0.05 * (at % 3), 0.1) for at in range(9)} | {"registry": Normal(1.6, 0.005)}
    problem = bc.Problem(lambda p: dict.fromkeys(targets, np.exp(p["x"])), {"x": (-2, 2)}, targets, vectorized=True)
    with pytest.warns(bc.CalibrationWarning, match="registry stands against the rest.*discrepancy=") as caught:
        bc.calibrate(problem, method, seed=1, ess=200)
    assert "survey" not in str(caught[0].message)


def test_further_priors_are_fresh_for_each_draw_and_shared_between_scenarios(pulled):
    problem, result = pulled
    price = {"price": bc.priors.gamma(mean=5, sd=1)}
    one = bc.predict(problem, result, 1000, priors=price)
    drawn = one["posterior"]["price"].values
    assert stats.kstest(drawn.ravel(), price["price"].cdf).pvalue > 0.001
    assert len(np.unique(drawn)) == 1000
    assert one["model_outputs"]["cost"].values == pytest.approx(drawn - 10 * one["posterior"]["x"].values)
    assert bc.sensitivity(one)["cost"].tolist() == pytest.approx(-EXACT * 0.97, abs=0.12)

    shares = {("well", "ill"): bc.priors.dirichlet([8, 2]), "rate": 0.03}
    other = bc.predict(
        problem, result, 1000, priors=shares | price, simulator=lambda p: {"q": p["well"] + p["ill"] + p["rate"]}
    )
    assert np.array_equal(other["posterior"]["price"], drawn)
    assert other["model_outputs"]["q"].values == pytest.approx(1.03)
    assert "price" not in bc.predict(problem, other)["posterior"]
    with pytest.raises(bc.InputError, match="names 'x', which the result has draws of"):
        bc.predict(problem, result, priors={"x": (0, 1)})


def test_an_estimate_between_modes_says_so_and_a_single_number_has_no_position(pulled, tmp_path):
    problem = bc.Problem(
        lambda p: {"y": p["x"][:, None] ** 2}, {"x": (-2, 2), "u": (0, 1)}, {"y": Normal([1.0], 0.1)}, vectorized=True
    )
    with pytest.warns(bc.CalibrationWarning, match="several-modes"):
        result = bc.calibrate(problem, seed=1)
    assert (between_modes(ResultView(result)), between_modes(ResultView(pulled[1]))) == (["x"], [])
    page = bc.report(result, tmp_path / "r.html").read_text("utf-8")
    assert "For x, the median lies between two modes" in page
    assert "position" not in page
