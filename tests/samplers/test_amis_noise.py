"""The default sampler on stochastic simulators, under each meaning of their noise."""

from dataclasses import replace

import numpy as np
import pytest

import bayescal as bc
from benchmarks.problems import noisy
from benchmarks.problems.catalogue import HARD


def calibrated(known, **keywords):
    result = bc.calibrate(known.problem, seed=1, **keywords)
    return result["posterior"].attrs, known.errors(result)


@pytest.mark.parametrize("make", [noisy.rare, noisy.two_modes, noisy.uneven_noise, noisy.ranges])
def test_monte_carlo_noise_is_averaged_to_the_error_that_is_reported(make):
    attrs, errors = calibrated(make())
    assert (attrs["converged"], attrs["noise_method"]) == (1, "averaged")
    assert attrs["simulator_runs"] <= 3000
    assert attrs["monte_carlo_error"] < 0.15
    assert errors.within(3.5 * attrs["monte_carlo_error"], 0.15)


@pytest.mark.parametrize(("meaning", "how"), [("monte-carlo", "averaged"), ("process", "synthetic")])
def test_each_meaning_gives_its_own_posterior(meaning, how):
    # The two posteriors' sds differ by a factor of about 3.
    attrs, errors = calibrated(noisy.linear(3, meaning, noise_sd=0.6))
    assert (attrs["converged"], attrs["noise_method"]) == (1, how)
    assert errors.within(3.5 * attrs["monte_carlo_error"], 0.15)


def test_slight_process_noise_keeps_exact_weights():
    attrs, errors = calibrated(noisy.linear(2, "process", noise_sd=0.07))
    assert (attrs["converged"], attrs["noise_method"]) == (1, "weighted")
    assert errors.within(0.15, 0.12)


def test_process_noise_that_nothing_suits_stops_early_and_asks_for_no_more_lives():
    attrs, _ = calibrated(noisy.rare("process"))
    assert attrs["converged"] == 0
    assert attrs["simulator_runs"] <= 20_000
    assert "wider model" in attrs["warnings"]
    assert "lives" not in attrs["warnings"]


def test_more_lives_take_the_place_of_many_runs():
    def simulate(params, rng, n):
        return {"y": rng.normal(params["x"], 1 / np.sqrt(n))}

    problem = bc.Problem(simulate, {"x": (0, 1)}, {"y": bc.targets.Normal(0.4, sd=0.01)}, n=100, vectorized=True)
    result = bc.calibrate(problem, seed=1)
    attrs = result["posterior"].attrs
    # At 100 lives the goal would take 7,000 runs.
    assert attrs["converged"] == 1
    assert attrs["n"] > 100
    assert attrs["simulator_runs"] < 3000
    assert float(result["posterior"]["x"].mean()) == pytest.approx(0.4, abs=0.0042)


def test_an_unsaid_meaning_is_warned_of_where_it_matters():
    attrs, _ = calibrated(HARD["noise, without n"]())
    assert attrs["converged"] == 1
    assert "noise-meaning" in attrs["warnings"]


def test_outbreaks_that_die_out_need_a_choice():
    attrs = bc.calibrate(replace(noisy.outbreak_problem(), noise=None), seed=1)["posterior"].attrs
    assert attrs["converged"] == 0
    assert "noise-meaning" in attrs["warnings"]


def test_a_small_budget_is_not_converged():
    attrs, _ = calibrated(noisy.linear(3, noise_sd=1.5), max_runs=700)
    assert attrs["converged"] == 0
    assert attrs["simulator_runs"] <= 700


def test_the_averaged_posterior_stops_where_runs_fail():
    def simulate(params, rng):
        return {"y": np.where(params["x"] > 0, rng.normal(params["x"], 1), np.nan)}

    problem = bc.Problem(
        simulate, {"x": (-5, 5)}, {"y": bc.targets.Normal(0, sd=1)}, vectorized=True, noise="monte-carlo"
    )
    posterior = bc.calibrate(problem, seed=1)["posterior"]
    assert (posterior.attrs["converged"], posterior.attrs["noise_method"]) == (1, "averaged")
    assert posterior["x"].min() > 0
    # A half-normal, whose sd is 0.6.
    assert float(posterior["x"].mean()) == pytest.approx(np.sqrt(2 / np.pi), abs=0.15)
    assert posterior.attrs["log_evidence"] == pytest.approx(np.log(0.05), abs=0.25)


def test_the_rows_of_a_block_that_raised_are_not_learnt_as_zeros():
    def simulate(params, rng):
        if (params["a"] > 0.95).any():
            raise ValueError
        return {"y": np.column_stack([params["a"], params["b"]]) + 5 + rng.normal(0, 0.15, (len(params["a"]), 2))}

    targets = {"y": bc.targets.Normal([5.5, 5.4], sd=0.1)}
    problem = bc.Problem(simulate, {"a": (0, 1), "b": (0, 1)}, targets, vectorized=True, noise="monte-carlo")
    posterior = bc.calibrate(problem, seed=1)["posterior"]
    attrs, draws = posterior.attrs, np.column_stack([posterior[name].values.ravel() for name in "ab"])
    assert (attrs["converged"], attrs["noise_method"]) == (1, "averaged")
    np.testing.assert_allclose(draws.mean(axis=0), [0.5, 0.4], atol=0.1 * 3.5 * attrs["monte_carlo_error"])
    np.testing.assert_allclose(draws.std(axis=0), 0.1, rtol=0.15)


@pytest.mark.parametrize("max_runs", [330, 400, 500])
def test_a_budget_that_ends_before_the_weights_begin_still_gives_a_result(max_runs):
    def simulate(params, rng):
        return {"y": (np.array(list(params.values())) + rng.normal(0, 0.3, 9)) * (rng.random() < 0.7)}

    priors, targets = {f"x{at}": (1, 3) for at in range(9)}, {"y": bc.targets.Normal([2] * 9, sd=0.1)}
    result = bc.calibrate(bc.Problem(simulate, priors, targets, noise="process"), max_runs=max_runs, seed=1)
    attrs = result["posterior"].attrs
    assert not attrs["converged"] and attrs["simulator_runs"] <= max_runs


def test_a_synthetic_likelihoods_outputs_all_follow_the_data_and_a_prediction_keeps_its_fit(tmp_path):
    def simulate(params, rng):
        y = params["a"] + rng.normal(size=10)
        return {"y": y, "total": y.sum()}

    targets = {"y": bc.targets.Normal(np.zeros(10), sd=0.1)}
    problem = bc.Problem(simulate, {"a": (-3, 3)}, targets, outputs=["total"], noise="process")
    result = bc.calibrate(problem, seed=1)
    assert result["posterior"].attrs["noise_method"] == "synthetic"
    # Given the data, each cell has an sd of 0.1.
    assert float(result["model_outputs"]["total"].std()) == pytest.approx(0.1 * np.sqrt(10), rel=0.2)
    assert result["posterior"].attrs["outputs_are"] == "emulated"
    by_cell = result["log_likelihood"]["y"].values
    np.testing.assert_allclose(result["sample_stats"]["total_log_likelihood"], by_cell.sum(axis=-1))
    kept = bc.predict(problem, result, 400)["log_likelihood"]["y"]
    assert float(kept.mean()) == pytest.approx(float(result["log_likelihood"]["y"].mean()), abs=0.1)
    page = bc.report(result, tmp_path / "report.html").read_text("utf-8")
    assert "Wood (2010)" in page and "importance weights" not in page


@pytest.mark.parametrize("options", [{}, {"emulate": True}])
def test_averaged_noise_does_not_hide_a_missed_validation_target(options):
    def simulate(params, rng):
        return {"y": params["a"] + rng.normal(0, 0.5), "v": params["a"] + rng.normal(0, 0.5), "right": rng.poisson(2)}

    y, v, right = (bc.targets.Normal(value, sd=0.1) for value in (0, 1, 2))
    problem = bc.Problem(simulate, {"a": (-3, 3)}, {"y": y}, validation={"v": v, "right": right}, noise="monte-carlo")
    result = bc.calibrate(problem, seed=1, **options)
    assert result["posterior"].attrs["noise_method"] == "averaged"
    for each in (result, bc.predict(problem, result, 1000)):
        assert "validation-missed: The model does not predict v, which" in each["posterior"].attrs["warnings"]
