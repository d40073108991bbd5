"""What every optimiser under noise must do. A third of a standard error is where each would warn."""

import numpy as np
import pytest
import scipy

import bayescal as bc
from tests.noise import support
from tests.noise.support import METHODS, PRIORS, SD, TARGETS, TRUTH, attrs, codes, distance, estimate, linear

every_method = pytest.mark.parametrize("method", METHODS)
NEAR = np.sqrt(2) / 3


def calibrate(problem, method, **options):
    return bc.calibrate(problem, method, **{"seed": 1, "draws": 400, "max_runs": 800, **options})


@every_method
def test_finds_the_optimum_its_errors_and_the_noise_with_no_start(method):
    result = calibrate(linear(0.4), method)
    assert distance(result) < NEAR
    assert attrs(result)["converged"] and not codes(result)
    assert np.diag(result["history"]["covariance"]) ** 0.5 == pytest.approx(support.ERRORS, rel=0.15)
    # At the optimum the objective is its least value plus 0.4² / 2 times a χ² of 3 degrees of freedom.
    least, mean, sd = 3 * np.log(SD * np.sqrt(2 * np.pi)), 0.08 * 3, 0.08 * np.sqrt(6)
    assert attrs(result)["objective_value"] == pytest.approx(least + mean, abs=3.5 * sd / 4)
    assert sd / 3 < attrs(result)["noise_sd"] < 3 * sd
    assert result["history"]["path"].values[-1] == pytest.approx(estimate(result))


@pytest.mark.parametrize(("method", "variant"), [*((method, None) for method in METHODS), *support.VARIANTS])
def test_is_exact_without_noise(method, variant):
    problem = bc.Problem(lambda params: {"y": support.mean_outputs(params)}, PRIORS, TARGETS, vectorized=True)
    result = calibrate(problem, method, max_runs=None, **({"variant": variant} if variant else {}))
    assert distance(result) < 0.01
    assert attrs(result)["converged"] and not codes(result) and "noise_sd" not in attrs(result)
    assert np.diag(result["history"]["covariance"]) ** 0.5 == pytest.approx(support.ERRORS, rel=0.01)


@pytest.mark.parametrize("method", ["rsm", "spsa"])
def test_a_simulator_that_fixes_its_own_seed_is_rough_but_still_fitted(method):
    def simulate(params):
        rng = np.random.default_rng(np.array(list(params.values())).view(np.uint64))
        return {"y": support.mean_outputs(params) + 0.3 * SD * rng.standard_normal(3)}

    assert distance(calibrate(bc.Problem(simulate, PRIORS, TARGETS), method, max_runs=None)) < NEAR


@every_method
def test_an_optimum_beyond_a_bound_is_found_on_it(method):
    result = calibrate(linear(0.2, {"a": (0.35, 1), "b": (0, 1)}), method)
    best = TRUTH + 0.05 * np.array([1, -support.PRECISION[0, 1] / support.PRECISION[1, 1]])
    assert distance(result, best) < NEAR
    assert result["evaluations"]["a"].min() >= 0.35


@pytest.mark.parametrize("method", ["rsm", "nelder-mead", "kiefer-wolfowitz"])
def test_an_optimum_beyond_a_constraint_is_found_on_it(method):
    problem = linear(0.2, constraint=lambda params: params["b"] < params["a"] + 0.2)
    results = [calibrate(problem, method, seed=seed, draws=40) for seed in range(3)]
    normal = np.array([-1.0, 1.0])
    along = np.linalg.solve(support.PRECISION, normal)
    # Away from the best fit the objective is noisier, and a few seeds in a hundred end beyond NEAR.
    distances = [distance(result, TRUTH - 0.1 * along / (normal @ along)) for result in results]
    assert np.median(distances) < NEAR and max(distances) < 2 * NEAR
    assert all((result["evaluations"]["b"] < result["evaluations"]["a"] + 0.2).all() for result in results)


@every_method
def test_survives_runs_that_fail_by_chance(method):
    def simulate(params, rng):
        y = support.mean_outputs(params) + 0.3 * SD * rng.standard_normal((len(params["a"]), 3))
        return {"y": np.where(rng.random((len(y), 1)) < 0.1, np.nan, y)}

    result = calibrate(bc.Problem(simulate, PRIORS, TARGETS, vectorized=True), method)
    assert distance(result) < NEAR and "failed-runs" in codes(result)


@every_method
@pytest.mark.parametrize("scale", [1e-10, 1e9])
def test_one_parameter_on_any_scale(method, scale):
    problem = bc.Problem(
        lambda params, rng: {"y": params["a"] / scale + 0.01 * rng.standard_normal(len(params["a"]))},
        {"a": scipy.stats.lognorm(1, scale=scale)},
        {"y": bc.targets.Normal(2.0, sd=0.05)},
        vectorized=True,
    )
    assert estimate(calibrate(problem, method, max_runs=300)) / scale == pytest.approx(2, abs=0.05 / 3)


@pytest.mark.parametrize(("method", "variant"), [*((method, None) for method in METHODS), *support.VARIANTS[1:3]])
def test_a_budget_too_small_is_kept_and_owned_up_to(method, variant):
    for max_runs in (1, 2, 7, 15):
        result = calibrate(linear(), method, max_runs=max_runs, **({"variant": variant} if variant else {}))
        assert attrs(result)["simulator_runs"] <= max_runs
        assert not attrs(result)["converged"] and "max-runs" in codes(result)


def test_names_parameters_that_only_their_sum_informs():
    def simulate(params, rng):
        return {"y": params["a"] + params["b"] + 0.005 * rng.standard_normal(len(params["a"]))}

    problem = bc.Problem(simulate, PRIORS, {"y": bc.targets.Normal(0.9, sd=SD)}, vectorized=True)
    results = [calibrate(problem, "rsm", seed=seed) for seed in range(5)]
    # Noise hides the ridge from about one search in twenty.
    assert sum("not-identified" in codes(result) for result in results) >= 3
    assert [estimate(result).sum() for result in results] == pytest.approx([0.9] * 5, abs=SD / 3)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("rsm", {"variant": "RSM5"}, "RSM4"),
        ("rsm", {"fractional": False}, "only fractional"),
        ("rsm", {"steps": {"a": 0}}, "'a' at 0"),
        ("rsm", {"steps": 0.1}, "Give a dict"),
        ("nelder-mead", {"variant": "nmsm2"}, "Did you mean 'NMSM2'"),
        ("nelder-mead", {"variant": "NMSM1", "starts": 3}, "one start"),
        ("stepit", {"starts": 0}, "starts is 0"),
        ("spsa", {"gain": -1}, "gain is -1"),
        ("kiefer-wolfowitz", {"replications": 1}, "replications is 1"),
        ("kiefer-wolfowitz", {"start": {"a": 2, "b": 0.5}}, "outside its prior"),
    ],
)
def test_bad_options_are_refused_before_any_run(method, options, message):
    calls = []
    with pytest.raises(bc.InputError, match=message):
        bc.calibrate(bc.Problem(calls.append, PRIORS, TARGETS), method, **options)
    assert not calls
