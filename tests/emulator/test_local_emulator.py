"""The emulator with more parameters, with earlier runs, and from a table alone. The posteriors have closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import bayescal as bc
from benchmarks.emulator_large import RIGHT, as_table, simulated, through_tables
from benchmarks.problems import deceptive, large, noisy, simulators
from benchmarks.problems.known import as_matrix, draws_of
from tests.runs import support

QUICK = {"seed": 1, "draws": 2000}


def attrs_of(result):
    return result["posterior"].attrs


def prior_sets(known, rows):
    return known.problem._model.space.sample_prior(rows, np.random.default_rng(0))


def table_at(problem, x):
    return as_table(problem, x, simulated(problem, x))


@pytest.fixture(scope="module")
def powers():
    return large.lognormals(8, 10)


@pytest.fixture(scope="module")
def plane():
    return simulators.linear(3, 8)


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_twenty_parameters_take_under_25_runs_each():
    known = simulators.rates(20)
    result = bc.calibrate(known.problem, "emulator", **QUICK)
    assert attrs_of(result)["converged"]
    assert attrs_of(result)["simulator_runs"] <= 25 * 20
    assert known.errors(result).within(*RIGHT)
    assert attrs_of(result)["log_evidence"] == pytest.approx(known.log_evidence, abs=0.3)
    assert result["history"]["posterior_error"][-1] <= 0.2
    assert {"fresh_error", "left_out_error", "own_error", "movement", "cliff", "noise_sd"} <= set(result["history"])
    pyplot.close(bc.plots.validation(result))


def test_an_eight_parameter_oscillation_is_accepted():
    problem, truth = large.predator_prey_problem()
    result = bc.calibrate(problem, "emulator", **QUICK)
    exact = draws_of(bc.calibrate(problem, seed=1))
    assert attrs_of(result)["converged"]
    assert np.all(np.abs(draws_of(result).mean(axis=0) - exact.mean(axis=0)) < 0.2 * exact.std(axis=0))
    assert np.all(np.abs(draws_of(result).mean(axis=0) - truth) < 4 * draws_of(result).std(axis=0))


def test_a_second_mode_is_found_and_weighed():
    known = deceptive.second_mode(8)
    result = bc.calibrate(known.problem, "emulator", **QUICK)
    assert attrs_of(result)["converged"]
    assert known.errors(result).within(*RIGHT)


@pytest.mark.parametrize("max_runs", [1, 10, 30, 45])
def test_starved_it_says_so(powers, max_runs):
    attrs = attrs_of(bc.calibrate(powers.problem, "emulator", max_runs=max_runs, seed=1, draws=400))
    assert attrs["simulator_runs"] <= max_runs
    assert not attrs["converged"]
    assert "max-runs" in attrs["warnings"]


def test_further_outputs_and_the_optimum_of_an_objective():
    design = np.random.default_rng(0).standard_normal((16, 7))
    observed = design @ np.linspace(-0.5, 0.5, 7) + 0.1 * np.cos(np.arange(16))
    problem = bc.Problem(
        lambda p: {"y": as_matrix(p) @ design.T, "cost": np.exp(p["x0"]), "rough": np.sin(1e6 * p["x1"])},
        {f"x{at}": stats.norm() for at in range(7)},
        {"y": bc.targets.Normal(observed, sd=0.1)},
        outputs=["cost", "rough"],
        vectorized=True,
    )
    result = bc.calibrate(problem, "emulator", objective="chi2", seed=1, draws=400)
    point = [float(value) for value in result["point_estimate"].data_vars.values()]
    np.testing.assert_allclose(point, np.linalg.lstsq(design, observed)[0], atol=1e-3)
    np.testing.assert_allclose(result["model_outputs"]["cost"], np.exp(result["posterior"]["x0"]), rtol=0.01)
    assert attrs_of(result)["warnings"].startswith("emulator-outputs: The outputs 'rough'")


def test_failures_cut_the_posterior():
    def simulate(p):
        return {"y": np.where(p["x0"][:, None] > 0.1, np.nan, as_matrix(p))}

    priors = {f"x{at}": stats.norm() for at in range(7)}
    problem = bc.Problem(simulate, priors, {"y": bc.targets.Normal(np.zeros(7), sd=0.2)}, vectorized=True)
    result, sd = bc.calibrate(problem, "emulator", seed=1, draws=1000, max_runs=600), (1 + 0.2**-2) ** -0.5
    cut = stats.truncnorm(-np.inf, 0.1 / sd, scale=sd)
    assert float(result["posterior"]["x0"].mean()) == pytest.approx(cut.mean(), abs=0.2 * cut.std())


@pytest.mark.parametrize("size", [2, 7])
def test_noise_is_averaged_until_its_error_is_small(size):
    known = noisy.linear(size)
    result = bc.calibrate(known.problem, "emulator", **QUICK)
    error = attrs_of(result)["monte_carlo_error"]
    assert attrs_of(result)["converged"]
    assert attrs_of(result)["noise"] == "monte-carlo"
    assert 0.02 < error < 0.15
    assert known.errors(result).within(3.5 * error, 0.15)


def test_too_few_runs_for_the_noise_are_not_converged():
    attrs = attrs_of(bc.calibrate(noisy.linear(2).problem, "emulator", max_runs=70, seed=1, ess=1000, draws=400))
    assert not attrs["converged"]
    # Noise of 1.5 standard errors, over 70 runs at best.
    assert attrs["monte_carlo_error"] > 0.8 * 1.5 / np.sqrt(70)
    assert "Monte Carlo error" in attrs["warnings"]


def test_process_noise_is_refused():
    with pytest.raises(bc.InputError, match="noise='process'"):
        bc.calibrate(noisy.linear(2, "process").problem, "emulator")


@pytest.mark.parametrize("name", ["plane", "powers"])
def test_earlier_runs_save_runs(name, request):
    known = request.getfixturevalue(name)
    alone = bc.calibrate(known.problem, "emulator", seed=1, draws=400)
    result = bc.calibrate(known.problem, "emulator", runs=table_at(known.problem, prior_sets(known, 300)), **QUICK)
    assert attrs_of(result)["converged"]
    assert attrs_of(result)["simulator_runs"] < attrs_of(alone)["simulator_runs"] - 20
    assert known.errors(result).within(*RIGHT)


def test_through_batches_no_round_is_tiny(tmp_path):
    result, sizes = support.through_batches(support.problem(bc.Batches(tmp_path)), "emulator", seed=1, draws=400)
    assert attrs_of(result)["converged"]
    assert len(sizes) <= 4
    assert min(sizes) >= 20


def test_a_table_over_the_prior_is_not_enough_and_one_round_mends_it(powers):
    first, second = through_tables(powers.problem, prior_sets(powers, 500), **QUICK)
    assert not attrs_of(first)["converged"]
    assert "held-back runs lay in the posterior" in attrs_of(first)["warnings"]
    assert "runs-needed" in attrs_of(first)["warnings"]
    assert attrs_of(second)["converged"]
    assert attrs_of(second)["simulator_runs"] == 0
    assert powers.errors(second).within(*RIGHT)
    assert attrs_of(second)["log_evidence"] == pytest.approx(powers.log_evidence, abs=0.3)
    pyplot.close(bc.plots.validation(second))


def test_a_noisy_table_is_averaged(plane):
    results = through_tables(plane.problem, prior_sets(plane, 2000), with_noise=True, **QUICK)
    assert 1 < len(results) <= 4
    assert attrs_of(results[-1])["converged"]
    assert attrs_of(results[-1])["monte_carlo_error"] < 0.1
    assert plane.errors(results[-1]).within(*RIGHT)


def test_a_table_shows_all_four_modes():
    known = deceptive.signs()
    result = through_tables(known.problem, prior_sets(known, 1000), **QUICK)[-1]
    assert attrs_of(result)["converged"]
    assert known.errors(result).within(*RIGHT)


@pytest.mark.parametrize("shape", ["one side", "one at a time", "too few"])
def test_a_table_that_does_not_cover_the_posterior_is_not_trusted(plane, shape):
    # A plane is fitted exactly from any of these, so only the test of coverage can object.
    exact = draws_of(bc.calibrate(plane.problem, seed=1, ess=300, draws=1000))
    x = {
        "one side": exact[exact[:, 0] > plane.mean[0]],
        "one at a time": plane.mean + np.vstack([np.diag(plane.sd) * step for step in np.linspace(-3, 3, 200)]),
        "too few": exact[::100],
    }[shape]
    alone = replace(plane.problem, simulator=None)
    attrs = attrs_of(bc.calibrate(alone, "emulator", runs=table_at(plane.problem, x), seed=1, draws=400))
    assert not attrs["converged"]
    assert ("rows at least" if shape == "too few" else "where no run has been") in attrs["warnings"]
    assert len(pd.read_csv(attrs["next_runs"])) > 50


def test_a_table_of_the_posterior_alone_may_hide_modes(plane):
    exact = draws_of(bc.calibrate(plane.problem, seed=1))
    table = table_at(plane.problem, np.unique(plane.mean + 1.3 * (exact - plane.mean), axis=0))
    attrs = attrs_of(bc.calibrate(replace(plane.problem, simulator=None), "emulator", runs=table, seed=1, draws=400))
    assert attrs["converged"]
    assert attrs["warnings"].startswith("emulator-modes")


def test_a_table_of_log_likelihoods_alone_is_refused():
    table = pd.DataFrame({"a": np.linspace(0.1, 0.9, 50), "log_likelihood": np.linspace(-3, 0, 50)})
    with pytest.raises(bc.InputError, match="table of outputs"):
        bc.calibrate(bc.Problem.from_log_likelihood(None, {"a": (0, 1)}), "emulator", runs=table)
