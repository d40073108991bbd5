import numpy as np
import pytest
import scipy

import bayescal as bc
from tests.point.problems import ERRORS, OPTIMUM, PRIORS, attrs, draws, estimate, line, noisy_line, warned

both = pytest.mark.parametrize("method", ["lhs", "grid"])


@both
def test_the_best_sets_are_kept_and_are_not_called_an_interval(method):
    result = bc.calibrate(line(), method, max_runs=2500, seed=1)
    runs = result["evaluations"]
    best = np.argsort(-runs["log_likelihood"].values)[:25]
    assert draws(result).tolist() == np.column_stack([runs["a"][best], runs["b"][best]]).tolist()
    assert estimate(result).tolist() == draws(result)[0].tolist()
    assert np.abs((estimate(result) - OPTIMUM) / ERRORS).max() < 1.5
    assert attrs(result)["simulator_runs"] == 2500 and attrs(result)["converged"]
    assert attrs(result)["draws_are"] == "best-fitting" and "not-an-interval" in warned(result)


def test_a_hypercube_has_one_set_in_each_slice_of_each_prior():
    prior = scipy.stats.gamma(3)
    runs = bc.calibrate(line(priors={**PRIORS, "a": prior}), "lhs", max_runs=50, seed=1)["evaluations"]
    assert sorted((50 * prior.cdf(runs["a"])).astype(int)) == list(range(50))


@pytest.mark.parametrize(("max_runs", "levels"), [(100, (10, 10)), (119, (11, 10))])
def test_a_grid_is_the_finest_that_fits(max_runs, levels):
    runs = bc.calibrate(line(), "grid", max_runs=max_runs)["evaluations"]
    assert tuple(len(np.unique(runs[name])) for name in "ab") == levels


@both
def test_a_constraint_wastes_none_of_the_budget(method):
    result = bc.calibrate(line(constraint=lambda p: p["a"] < 3), method, max_runs=300, draws=7, seed=1)
    assert 270 < attrs(result)["simulator_runs"] <= 300 and (result["evaluations"]["a"] < 3).all()
    assert len(draws(result)) == 7


@both
def test_a_design_too_small_to_vary_each_parameter_has_not_converged(method):
    assert not attrs(bc.calibrate(line(), method, max_runs=2, seed=1))["converged"]


def test_under_noise_the_best_set_is_run_afresh():
    result = bc.calibrate(noisy_line(2.0), "lhs", max_runs=600, common_random_numbers=False, seed=1)
    assert attrs(result)["objective_value"] > result["history"]["objective"].values[0] + 5
    assert attrs(result)["simulator_runs"] == 600 and "noisy-simulator" in warned(result)


def test_a_target_that_rules_out_every_set_is_named():
    with pytest.raises(bc.InputError, match="'y' ruled out 40"):
        bc.calibrate(line(target=bc.targets.Interval(np.full(9, 50.0), np.full(9, 51.0))), "lhs", max_runs=40)


@both
def test_a_discrete_parameter_stays_whole_and_no_set_is_run_twice(method):
    priors = {"k": scipy.stats.randint(1, 6), "x": (0, 1)}
    problem = bc.Problem(lambda p: {"y": p["k"] + p["x"] / 10}, priors, {"y": bc.targets.Normal(5.05, sd=0.05)})
    result = bc.calibrate(problem, method, max_runs=200, seed=1)
    runs = result["evaluations"]
    assert float(result["point_estimate"]["k"]) == 5
    assert set(runs["k"].values) == {1, 2, 3, 4, 5}
    assert len(set(zip(runs["k"].values, runs["x"].values, strict=True))) == 200


def test_a_grid_tries_every_value_of_an_uneven_discrete_prior():
    problem = bc.Problem(
        lambda p: {"y": p["k"]}, {"k": scipy.stats.binom(10, 0.5)}, {"y": bc.targets.Normal(9, sd=0.1)}
    )
    assert set(bc.calibrate(problem, "grid", seed=1)["evaluations"]["k"].values) == set(range(11))
