"""Detecting noise, lowering it, and saying when it has spoilt an answer."""

import numpy as np
import pytest
import scipy

import bayescal as bc
from bayescal.calibrate import open_evaluator
from bayescal.evaluation.seeds import Seeds
from bayescal.methods import noise
from tests.noise import support
from tests.noise.support import PRIORS, SD, TARGETS, TRUTH, attrs, codes, distance, estimate, linear

FAR = {"a": 0.8, "b": 0.2}


def with_lives(n, floor=0.0):
    def simulate(params, rng, n):
        y = support.mean_outputs(params)
        return {"y": y + SD * np.hypot(10 / np.sqrt(n), floor) * rng.standard_normal(y.shape)}

    return bc.Problem(simulate, PRIORS, TARGETS, vectorized=True, n=n)


def evaluator_of(problem):
    return open_evaluator(problem._model, Seeds(1), 1000, "test")


@pytest.mark.parametrize(
    ("simulate", "expected"),
    [
        (lambda params: {"y": np.ones(3)}, False),
        (lambda params, rng: {"y": np.ones(3)}, False),
        (lambda params: {"y": np.random.random(3)}, True),
        (lambda params, rng: {"y": 1e12 + rng.random(3)}, True),
    ],
)
def test_noise_is_detected_by_running_again(simulate, expected):
    with evaluator_of(bc.Problem(simulate, PRIORS, TARGETS)) as evaluator:
        evaluator.run(TRUTH[None])
        assert noise.is_stochastic(evaluator) is expected


def test_noise_at_several_points_leaves_out_the_differences_between_them():
    problem = bc.Problem.from_log_likelihood(lambda params, rng: 1000 * params["a"] + rng.normal(0, 2), PRIORS)
    with evaluator_of(problem) as evaluator:
        measured = noise.measure(evaluator, np.linspace([0.2, 0.5], [0.8, 0.5], 8), repeats=808)
    # With 800 degrees of freedom, the sd has a standard error of 2.5%.
    assert measured.sd == pytest.approx(2, rel=0.1)


def test_lives_are_raised_until_the_noise_is_low_enough():
    with evaluator_of(with_lives(100)) as evaluator:
        assert noise.reduce_noise(evaluator, TRUTH, goal=0.1).sd <= 0.1
        # The true sd is 100 √6 / (2 n), and 16 runs tell it within a factor of 3.
        assert 1225 / 3 < evaluator.n <= 10_000


def test_lives_are_not_raised_where_they_do_not_help():
    with evaluator_of(with_lives(10_000, floor=1.0)) as evaluator:
        measured = noise.reduce_noise(evaluator, TRUTH, goal=0.1, repeats=200)
        assert evaluator.n == 10_000 and measured.sd > 1
        assert "Raise n from 10,000" in noise.noise_notice(measured, 0.1, "it is spoilt").text


@pytest.mark.parametrize(("method", "raises"), [("nelder-mead", True), ("stepit", True), ("kiefer-wolfowitz", False)])
def test_only_direct_searches_raise_the_lives(method, raises):
    result = bc.calibrate(with_lives(100), method, start=FAR, seed=1, draws=40, max_runs=1000)
    assert (attrs(result)["n"] > 100) is raises
    assert distance(result) < 0.5


def test_noise_that_the_start_does_not_show_is_still_found():
    def simulate(params, rng):
        y = support.mean_outputs(params)
        return {"y": y + (params["a"] < 0.7) * 0.4 * SD * rng.standard_normal(3)}

    result = bc.calibrate(bc.Problem(simulate, PRIORS, TARGETS), "rsm", start=FAR, seed=1, draws=40)
    assert attrs(result)["noise_sd"] > 0 and distance(result) < 0.5


def test_a_stalled_simplex_is_not_called_converged_nor_given_its_luckiest_value():
    steps = dict.fromkeys(FAR, 1e-5)
    result = bc.calibrate(linear(1.0), "nelder-mead", variant="NMSM1", start=FAR, steps=steps, seed=1, draws=40)
    assert distance(result) > 5
    assert not attrs(result)["converged"] and "not-converged" in codes(result)
    assert attrs(result)["objective_value"] > result["history"]["path_objective"].min() + attrs(result)["noise_sd"]


def test_too_few_runs_for_the_noise_are_warned_of():
    result = bc.calibrate(linear(8.0), "rsm", start=FAR, seed=1, draws=40, max_runs=200)
    assert attrs(result)["monte_carlo_error"] > 1 / 3
    assert codes(result) & {"noisy-simulator", "not-converged"}


def test_a_plateau_is_not_an_optimum():
    problem = bc.Problem.from_log_likelihood(lambda p, rng: rng.standard_normal(len(p["a"])), PRIORS, vectorized=True)
    result = bc.calibrate(problem, "rsm", start={"a": 0.5, "b": 0.5}, seed=1, max_runs=400, uncertainty="none")
    assert not attrs(result)["converged"]


@pytest.mark.parametrize("method", ["rsm", "nelder-mead", "kiefer-wolfowitz"])
def test_noise_that_grows_with_a_parameter_does_not_drag_the_estimate(method):
    def simulate(params, rng):
        a = params["a"][:, None]
        return {"y": a + a * rng.standard_normal((len(a), 40))}

    # The mean objective is least at 1/2, six standard errors from the optimum.
    problem = bc.Problem(simulate, {"a": (0, 3)}, {"y": bc.targets.Normal(np.ones(40), sd=0.5)}, vectorized=True)
    result = bc.calibrate(problem, method, start={"a": 1.5}, common_random_numbers=False, seed=1, draws=40)
    assert estimate(result) == pytest.approx(1, abs=0.5 / np.sqrt(40))


@pytest.mark.parametrize(
    ("method", "asked", "fewest", "most"),
    [("rsm", None, 1, 1), ("rsm", True, 20, 300), ("kiefer-wolfowitz", None, 4, 4), ("spsa", False, 1, 1)],
)
def test_common_random_numbers_are_shared_as_asked(method, asked, fewest, most):
    drawn = []

    def simulate(params, rng):
        drawn.append(rng.random())
        return {"y": support.mean_outputs(params) + 0.3 * SD * rng.standard_normal(3)}

    problem = bc.Problem(simulate, PRIORS, TARGETS)
    result = bc.calibrate(problem, method, common_random_numbers=asked, seed=1, draws=40, max_runs=400)
    # The last run may repeat an earlier one, to check that the simulator heeds its seed.
    assert fewest <= np.unique(drawn[:-1], return_counts=True)[1].max() <= most
    assert distance(result) < 0.5


def test_the_monte_carlo_region_covers_the_optimum_and_is_small():
    covered, count = 0, 16
    for seed in range(count):
        options = {"start": FAR, "max_runs": 1000, "common_random_numbers": False, "uncertainty": "none"}
        result = bc.calibrate(linear(0.5), "kiefer-wolfowitz", seed=seed, **options)
        history, gap = result["history"], estimate(result) - TRUTH
        covariance = history["monte_carlo_covariance"].values
        covered += gap @ np.linalg.solve(covariance, gap) <= float(history["monte_carlo_cutoff"])
        assert (np.diag(covariance) ** 0.5 < support.ERRORS / 4).all()
    assert covered >= scipy.stats.binom.ppf(0.001, count, 0.95)
