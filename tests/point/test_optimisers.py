import numpy as np
import pytest
import scipy

import bayescal as bc
from tests.point.problems import (
    COVARIANCE,
    ERRORS,
    OPTIMUM,
    PRIORS,
    attrs,
    draws,
    errors,
    estimate,
    line,
    mirrored,
    noisy_line,
    product,
    straight,
    warned,
)

QUICK = {"nelder-mead": {}, "bfgs": {}, "annealing": {"temperatures": 20}, "genetic": {}}
every_optimiser = pytest.mark.parametrize("method", QUICK)


def fit(problem, method="bfgs", **options):
    return bc.calibrate(problem, method, **{"seed": 1, "draws": 200, **QUICK[method], **options})


@every_optimiser
@pytest.mark.parametrize(
    ("problem", "objective", "optimum", "value", "standard_errors"),
    [
        (bc.models.tumor_growth, "likelihood", [0.012338, -10.863285], 26.0752, [0.00725, 0.0203]),
        (bc.models.screening, "chi2", [0.33438, 0.16128, 0.0031469], 6.7562, [0.0663, 0.0960, 0.000287]),
        (
            lambda: bc.models.screening("hip-like"),
            "chi2",
            [0.61209, 0.10483, 0.0021266],
            12.6029,
            [0.146, 0.16, 1.54e-4],
        ),
    ],
)
def test_known_optima_are_reached_without_a_warning(method, problem, objective, optimum, value, standard_errors):
    result = fit(problem(), method, objective=objective)
    assert np.abs((estimate(result) - optimum) / standard_errors).max() < 0.05
    assert attrs(result)["objective_value"] == pytest.approx(value, abs=1e-4)
    assert errors(result) == pytest.approx(standard_errors, rel=0.01)
    assert attrs(result)["converged"] and not warned(result)


@pytest.mark.parametrize(("method", "most_runs"), [("nelder-mead", 4000), ("bfgs", 2000)])
def test_nine_parameters_on_a_curved_ridge(method, most_runs):
    result = fit(bc.models.colorectal(), method, starts=1)
    # SciPy's BFGS on the parameters' logarithms finds this value. A rise of 0.001 is 0.045 standard errors.
    assert attrs(result)["objective_value"] == pytest.approx(104.50607, abs=1e-3)
    assert attrs(result)["converged"] and attrs(result)["simulator_runs"] < most_runs


@every_optimiser
def test_scales_do_not_matter(method):
    scales = np.array([1e-10, 1e9])
    priors = {"a": scipy.stats.loguniform(1e-12, 1e-8), "b": (-1e9, 2e9)}
    result = fit(line(lambda p: straight({"a": p["a"] / 1e-10, "b": p["b"] / 1e9}), priors), method)
    assert np.abs((estimate(result) / scales - OPTIMUM) / ERRORS).max() < 0.01
    assert errors(result) / scales == pytest.approx(ERRORS, rel=0.01)


@every_optimiser
def test_an_optimum_can_lie_exactly_on_a_bound(method):
    result = fit(line(priors={**PRIORS, "a": (0, 1.9)}), method)
    a, b = estimate(result)
    assert a == 1.9
    assert b == pytest.approx(OPTIMUM[1] + COVARIANCE[0, 1] / COVARIANCE[0, 0] * (1.9 - OPTIMUM[0]), abs=1e-4)
    assert (draws(result)[:, 0] < 1.9).all() and "at-bound" in warned(result)


@every_optimiser
def test_a_constraint_is_never_crossed_and_is_named_when_it_binds(method):
    normal = np.array([1.0, -3.5])
    result = fit(line(constraint=lambda p: p["a"] < 3.5 * p["b"]), method)
    on_edge = OPTIMUM - COVARIANCE @ normal * (normal @ OPTIMUM) / (normal @ COVARIANCE @ normal)
    assert np.abs((estimate(result) - on_edge) / ERRORS).max() < 0.05
    assert (result["evaluations"]["a"] < 3.5 * result["evaluations"]["b"]).all()
    assert (draws(result) @ normal < 0).all() and "at-constraint" in warned(result)


def test_a_constraint_that_does_not_bind_is_not_warned_of():
    assert not warned(fit(line(constraint=lambda p: p["a"] > p["b"])))


@every_optimiser
def test_the_three_state_model_has_two_optima(method):
    result = fit(bc.models.three_state(), method)
    first, second = result["history"]["optima"].values
    assert first == pytest.approx(second[::-1], rel=1e-3)
    assert "p_mets" in warned(result)["several-optima"]


def test_a_far_worse_optimum_is_kept_without_a_warning():
    result = fit(mirrored(tilt=3))
    assert result["history"]["optima"].values[:, 0] == pytest.approx([1, -1], abs=1e-3)
    assert not warned(result)


def test_a_start_picks_its_own_optimum():
    result = fit(mirrored(tilt=3), start={"x": -0.8, "y": 0.3})
    assert estimate(result) == pytest.approx([-1, 0], abs=1e-3)
    assert result["history"].sizes["optimum"] == 1


@pytest.mark.parametrize("method", ["nelder-mead", "bfgs"])
def test_a_product_is_named_and_gets_no_invented_draws(method):
    result = fit(product(), method)
    a, _, c = estimate(result)
    assert a * c == pytest.approx(OPTIMUM[0], abs=1e-3)
    assert "'a', 'c' only in combination" in warned(result)["not-identified"]
    assert attrs(result)["draws_are"] == "point" and len(draws(result)) == 1
    assert list(warned(result)) == ["not-identified"]


def test_a_parameter_without_effect_is_named():
    assert "as 'c' moves" in warned(fit(line(priors={**PRIORS, "c": (0, 1)})))["not-identified"]


def rastrigin():
    def log_likelihood(params):
        x = np.array(list(params.values())) - 1.3
        return -4 * (x**2 + 10 - 10 * np.cos(2 * np.pi * x)).sum(axis=0)

    return bc.Problem.from_log_likelihood(log_likelihood, {"x": (-5, 5), "y": (-5, 5)}, vectorized=True)


@pytest.mark.parametrize("method", ["annealing", "genetic"])
def test_global_methods_find_the_best_of_a_hundred_optima(method):
    assert estimate(bc.calibrate(rastrigin(), method, seed=1, draws=20)) == pytest.approx([1.3, 1.3], abs=1e-3)


def test_a_local_method_says_that_it_keeps_finding_optima():
    assert "many-optima" in warned(fit(rastrigin()))


@pytest.mark.parametrize("method", ["bfgs", "genetic"])
def test_runs_are_made_in_batches(method):
    sizes = []

    def simulate(params):
        sizes.append(len(params["a"]))
        return straight({name: values[:, None] for name, values in params.items()})

    fit(line(simulate, vectorized=True), method)
    assert np.mean(sizes) > 6


@every_optimiser
@pytest.mark.parametrize("max_runs", [1, 60])
def test_a_search_that_is_cut_short_says_so(method, max_runs):
    result = fit(line(), method, max_runs=max_runs)
    assert attrs(result)["simulator_runs"] <= max_runs
    assert not attrs(result)["converged"] and "max-runs" in warned(result)


def test_a_cap_met_before_any_set_fits_names_the_target():
    result = fit(line(target=bc.targets.Interval(np.full(9, 50.0), np.full(9, 51.0))), max_runs=10)
    assert "'y' had ruled out every set" in warned(result)["max-runs"]


def test_failed_runs_beside_the_optimum_are_survived():
    def simulate(params):
        if params["b"] > OPTIMUM[1] + 4 * ERRORS[1] or params["a"] < 1:
            raise ValueError("out of range")
        return straight(params)

    assert estimate(fit(line(simulate))) == pytest.approx(OPTIMUM, abs=1e-3)


def test_rounded_outputs_still_give_standard_errors():
    result = fit(line(lambda params: {"y": straight(params)["y"].round(3)}), "nelder-mead")
    assert np.abs((estimate(result) - OPTIMUM) / ERRORS).max() < 0.2
    assert errors(result) == pytest.approx(ERRORS, rel=0.1)


@pytest.mark.parametrize("method", ["bfgs", "annealing", "genetic"])
def test_under_noise_the_value_is_no_lucky_one_and_the_errors_hold(method):
    result, least = fit(noisy_line(1.0), method), -line().log_likelihood(OPTIMUM)
    # Noise as large as the data's own adds half a unit for each of the nine cells, with an sd near 3.
    assert attrs(result)["objective_value"] > least + 4.5 - 3 * 3.2 / 16**0.5
    assert np.abs((estimate(result) - OPTIMUM) / ERRORS).max() < 1
    assert errors(result) == pytest.approx(ERRORS, rel=0.25)
    assert "noisy-simulator" in warned(result)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("bfgs", {"objective": "sse2"}, "Did you mean 'sse'"),
        ("bfgs", {"uncertainty": "profile"}, "Unknown uncertainty"),
        ("bfgs", {"start": [1, 1]}, "Give a dict"),
        ("bfgs", {"start": {"a": 9, "b": 0}}, "outside its prior"),
        ("bfgs", {"starts": 0}, "at least 1"),
        ("genetic", {"population": 3}, "at least 5"),
        ("annealing", {"temperatures": 0.5}, "whole number"),
        ("bootstrap", {"uncertainty": "none"}, "no option"),
        ("lhs", {"keep": 10}, "at most 1"),
    ],
)
def test_bad_options_are_refused_before_any_run(method, options, message):
    with pytest.raises(bc.InputError, match=message):
        bc.calibrate(line(lambda params: pytest.fail("It was run.")), method, **options)
