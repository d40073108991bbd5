from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import optimize, stats

import bayescal as bc
from benchmarks.emulator_trust import RIGHT, with_a_jump
from benchmarks.problems import shapes, simulators
from benchmarks.problems.bundled import bundled
from benchmarks.problems.known import Known, draws_of

TIMES = np.linspace(0.5, 6, 12)
OBSERVED = np.exp(-0.4 * TIMES) + 0.02 * np.random.default_rng(0).standard_normal(12)
PRIORS = {"start": (0.5, 2.0), "rate": (0.1, 1.0)}


def level(params):
    return np.multiply.outer(params["start"], np.ones(12)) * np.exp(-np.multiply.outer(params["rate"], TIMES))


def decay(simulator=lambda params: {"level": level(params)}, sd=0.02, **keywords):
    return bc.Problem(simulator, PRIORS, {"level": bc.targets.Normal(OBSERVED, sd=sd)}, **keywords)


def by_quadrature(highest_rate=0.5):
    x = stats.qmc.scale(stats.qmc.Sobol(2, seed=0).random_base2(14), [0.85, 0.3], [1.15, highest_rate])
    weights = stats.norm.pdf(OBSERVED, level(dict(zip(PRIORS, x.T, strict=True))), 0.02).prod(axis=1)
    return Known.from_draws(decay(), x, weights=weights)


def emulate(problem, **keywords):
    result = bc.calibrate(problem, "emulator", **{"seed": 1, **keywords})
    return result, result["posterior"].attrs


@pytest.fixture(scope="module")
def with_extras():
    def simulate(params):
        return {"level": level(params), "cost": 1e4 / params["rate"], "rough": np.sin(1e5 * params["rate"])}

    return emulate(decay(simulate, outputs=["cost", "rough"]), max_runs=120)[0]


@pytest.mark.parametrize(("name", "max_runs"), [("three_state", 120), ("screening", 180)])
def test_ready_problems_are_right_from_few_runs(name, max_runs):
    known = bundled(name)
    result, attrs = emulate(known.problem, max_runs=max_runs)
    assert attrs["converged"]
    assert known.errors(result).within(*RIGHT)
    assert attrs["log_evidence"] == pytest.approx(known.log_evidence, abs=0.1)


def test_it_stops_early_once_settled(with_extras):
    assert with_extras["posterior"].attrs["converged"]
    assert with_extras["posterior"].attrs["simulator_runs"] < 100


def test_outputs_are_reported_only_if_emulated_well(with_extras):
    outputs, attrs = with_extras["model_outputs"], with_extras["posterior"].attrs
    np.testing.assert_allclose(outputs["cost"], 1e4 / with_extras["posterior"]["rate"], rtol=1e-3)
    assert "rough" not in outputs
    assert attrs["outputs_are"] == "emulated"
    assert attrs["warnings"].startswith("emulator-outputs: The outputs 'rough'")


def test_the_plot_shows_the_recorded_errors(with_extras):
    figure = bc.plots.validation(with_extras)
    np.testing.assert_array_equal(figure.axes[2].lines[0].get_xdata(), with_extras["history"]["runs"])
    predicted, actual = figure.axes[0].lines[-1].get_data()
    assert np.isin(actual, with_extras["evaluations"]["log_likelihood"]).all()
    assert 0 < np.abs(predicted - actual).max() < 0.2
    pyplot.close(figure)


@pytest.mark.parametrize("max_runs", [1, 4, 6, 12, 25])
def test_starved_it_says_so(max_runs):
    _, attrs = emulate(bc.models.three_state(), max_runs=max_runs)
    assert attrs["simulator_runs"] <= max_runs
    assert not attrs["converged"]
    assert "max-runs" in attrs["warnings"]


def test_a_result_with_no_test_has_no_plot():
    with pytest.raises(bc.InputError, match="no test of an emulator"):
        bc.plots.validation(emulate(decay(), max_runs=3)[0])


def test_its_variance_widens_the_posterior():
    def ragged(params):
        return {"level": level(params) + 0.1 * np.sin(1e4 * params["rate"] * TIMES)}

    result, attrs = emulate(decay(ragged, sd=0.002), max_runs=30)
    assert not attrs["converged"]
    assert (draws_of(result).std(axis=0) > 3 * by_quadrature().sd / 10).all()


def test_with_a_jump_it_is_seldom_converged_and_wrong():
    # A small mode just past a jump can go unseen, as in the benchmarks. Without the checks, most of these are wrong.
    wrong = 0
    for seed, size in [(1, 1.0), (1, 5.0), (2, 5.0), (3, 5.0)]:
        known = with_a_jump(seed, size)
        result, attrs = emulate(known.problem, max_runs=120, seed=seed, draws=1000)
        assert attrs["converged"] or "emulator-error" in attrs["warnings"]
        wrong += attrs["converged"] and not known.errors(result).within(*RIGHT)
    assert wrong <= 1


def test_failed_runs_cut_the_posterior_where_they_begin():
    def fails_if_fast(params):
        return {"level": level(params) if params["rate"] < 0.405 else np.full(12, np.nan)}

    result, attrs = emulate(decay(fails_if_fast))
    assert attrs["converged"]
    assert by_quadrature(highest_rate=0.405).errors(result).within(*RIGHT)


def test_noise_does_not_widen_the_posterior():
    result, attrs = emulate(decay(lambda params, rng: {"level": rng.normal(level(params), 0.01)}), max_runs=200)
    assert attrs["noise_sd"] > 0.5
    assert by_quadrature().errors(result).within(*RIGHT)


def test_the_noisy_screening_optimum():
    exact = bc.models.screening("hip-like")
    noisy = replace(bc.models.screening("hip-like", simulated=True), n=50_000)
    point, target = emulate(noisy, objective="chi2", max_runs=200)[0]["point_estimate"], exact.targets["cancers"]
    expected = exact.simulator({name: np.atleast_1d(point[name]) for name in exact.priors})["cancers"] * target.exposure
    assert ((target.observed - expected) ** 2 / expected).sum() < 12.6029 + 0.05


def test_the_point_estimate_follows_the_objective():
    result, attrs = emulate(decay(sd=np.geomspace(0.05, 0.01, 12)), objective="sse")
    least = optimize.least_squares(lambda x: level(dict(zip(PRIORS, x, strict=True))) - OBSERVED, [1, 0.4])
    np.testing.assert_allclose([result["point_estimate"][name] for name in PRIORS], least.x, rtol=1e-3)
    assert attrs["objective_value"] == pytest.approx(2 * least.cost, rel=1e-3)


def test_an_optimum_out_of_reach_is_flagged():
    problem = bc.Problem(
        lambda params: {"y": params["a"] + 0.3 * np.sin(3 * params["a"])},
        {"a": stats.norm(0, 0.2)},
        {"y": bc.targets.Normal(4.0, sd=1.0)},
    )
    result, attrs = emulate(problem, objective="chi2")
    assert attrs["objective_value"] < 0.1 or "emulator-optimum" in attrs["warnings"]
    assert result["point_estimate"]["a"] > draws_of(result).max()


def test_an_unknown_objective_is_refused():
    with pytest.raises(bc.InputError, match="chi2"):
        bc.methods.Emulator(objective="chi")


@pytest.mark.parametrize("build", [simulators.plateau, simulators.ordered, shapes.banana])
def test_intervals_constraints_and_a_bare_log_likelihood(build):
    known = build()
    # The search for other modes can use up the default budget, and leave no runs to test what it found.
    result, attrs = emulate(known.problem, max_runs=800)
    assert attrs["converged"]
    assert known.errors(result).within(*RIGHT)


def test_a_bare_log_likelihood_is_searched_for_a_hidden_mode():
    known = shapes.small_basin(4)
    result, attrs = emulate(known.problem)
    assert not attrs["converged"] or known.errors(result).within(*RIGHT)
    assert result["evaluations"]["log_likelihood"].values[result["evaluations"]["x0"].values > 2].max() > -10


def test_a_short_search_of_a_bare_log_likelihood_is_mentioned():
    problem = bc.Problem.from_log_likelihood(lambda params: -50 * (params["a"] - 0.5) ** 2, {"a": (0, 1)})
    assert emulate(problem, max_runs=80)[1]["warnings"].startswith("emulator-modes")
    assert emulate(problem)[1]["warnings"] == ""


def test_as_a_first_proposal_it_saves_runs():
    known = bundled("three_state")
    result = bc.calibrate(known.problem, emulate=True, seed=1)
    assert result["posterior"].attrs["simulator_runs"] < 1400
    assert result["posterior"].attrs["converged"]
    assert known.errors(result).right


@pytest.mark.parametrize(("model", "max_runs"), [(bc.models.three_state, 120), (bc.models.sick_sicker, 180)])
def test_a_smooth_model_spends_no_runs_on_the_search_for_a_fixed_seed(model, max_runs):
    result = bc.calibrate(model(), "emulator", max_runs=max_runs, seed=1)
    # A first wave of 10 (d + 1) runs, a repeat, two waves of 24, and the point estimate.
    assert result["posterior"].attrs["simulator_runs"] == 10 * (len(model().priors) + 1) + 50
