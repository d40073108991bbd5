import dataclasses
import random

import numpy as np
import pytest
from scipy import optimize, stats

import bayescal as bc
from benchmarks.problems.known import draws_of

PRIORS = {"a": (-5, 5), "b": (-5, 5)}
TARGETS = {"y": bc.targets.Normal([1.0, 2.0], sd=0.3)}


def simulate(params):
    return {"y": [params["a"], params["b"]]}


def draws(simulator, **keywords):
    return draws_of(bc.calibrate(bc.Problem(simulator, PRIORS, TARGETS, **keywords), seed=1, ess=300))


def test_a_problem_cannot_be_changed():
    priors = dict(PRIORS)
    problem = bc.Problem(simulate, priors, TARGETS)
    priors["c"] = (0, 1)
    assert list(problem.priors) == ["a", "b"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.n = 5
    with pytest.raises(TypeError):
        problem.priors["a"] = 1


def test_the_log_likelihood_works_under_scipy():
    problem = bc.Problem(simulate, PRIORS, TARGETS)
    best = optimize.minimize(lambda x: -problem.log_likelihood(x), [0, 0])
    assert best.x == pytest.approx([1, 2], abs=1e-5)
    assert -best.fun == pytest.approx(2 * stats.norm.logpdf(0, scale=0.3))


def test_a_seed_repeats_a_stochastic_log_likelihood():
    problem = bc.Problem(lambda p, rng, n: {"y": rng.normal(size=(n, 2)).mean(axis=0)}, PRIORS, TARGETS, n=9)
    first, second, other = (problem.log_likelihood([0, 0], seed=seed) for seed in (1, 1, 2))
    assert first == second != other


def test_plain_and_vectorised_simulators_give_the_same_draws():
    assert np.array_equal(draws(simulate), draws(lambda p: {"y": np.column_stack([p["a"], p["b"]])}, vectorized=True))


def test_a_simulator_may_change_or_keep_what_it_handles():
    buffer = np.empty(2)

    def careless(params):
        buffer[:] = params.pop("a"), params["b"]
        params["b"] = 0
        return {"y": buffer}

    assert np.array_equal(draws(careless), draws(simulate))


def test_global_generators_are_seeded_and_then_put_back():
    def noisy(params):
        return {"y": [params["a"] + 0.01 * np.random.normal(), params["b"] + 0.01 * random.random()]}

    first = draws(noisy)
    np.random.seed(7), random.seed(7)
    assert np.array_equal(draws(noisy), first)
    assert (np.random.random(), random.random()) == (np.random.RandomState(7).random(), random.Random(7).random())


def test_fixed_values_reach_the_simulator_and_outputs_stay_with_their_draws():
    def priced(params):
        return {**simulate(params), "cost": params["price"] * params["a"], "ignored": object()}

    result = bc.calibrate(bc.Problem(priced, {**PRIORS, "price": 10}, TARGETS, outputs=["cost"]), seed=1, ess=300)
    assert list(result["posterior"].data_vars) == ["a", "b"]
    assert np.array_equal(result["model_outputs"]["cost"], 10 * result["posterior"]["a"])


def test_the_seed_that_was_picked_repeats_the_result():
    problem = bc.Problem(simulate, PRIORS, TARGETS)
    first = bc.calibrate(problem, ess=300)
    assert np.array_equal(
        draws_of(bc.calibrate(problem, ess=300, seed=first["posterior"].attrs["seed"])), draws_of(first)
    )


@pytest.mark.parametrize(
    ("simulator", "keywords", "words"),
    [
        (lambda p: {"y": 1.0}, {}, r"'y' has shape \(\).*\(2,\)"),
        (lambda p: {"y": [1, 2, 3]}, {}, r"'y' has shape \(3,\).*\(2,\)"),
        (lambda p: {"Y": [1, 2]}, {}, "'y'"),
        (lambda p: [1, 2], {}, "dict|mapping"),
        (simulate, {"outputs": ["cost"]}, "'cost'"),
        (simulate, {"vectorized": True}, "first axis"),
        (simulate, {"n": 100}, "Add an argument `n`"),
        (lambda p, n: {}, {}, r"Problem\(..., n=...\)"),
        (simulate, {"constraint": lambda p: False}, "ruled out all"),
        (simulate, {"constraint": lambda p: p["a"]}, "True or False"),
        ("model.py", {}, "Give a function"),
    ],
)
def test_a_simulator_that_does_not_match_is_refused(simulator, keywords, words, monkeypatch):
    monkeypatch.setattr("bayescal.priors.space._CONSTRAINT_SAMPLES", (2**10,))
    with pytest.raises(bc.InputError, match=words):
        draws(simulator, **keywords)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"method": "neldermead"}, "Did you mean 'nelder-mead'"),
        ({"objective": "sse"}, "belongs to .*nelder-mead"),
        ({"ess": 0}, "ess is 0"),
        ({"max_runs": 2.5}, "max_runs is 2.5"),
        ({"seed": -1}, "seed is -1"),
        ({"method": "mh", "chains": 2}, "at least 4"),
        ({"method": "mh", "start": {"a": 9, "b": 0}}, "outside its prior"),
        ({"method": "sir", "design": "halton"}, "'sobol'"),
    ],
)
def test_a_bad_call_is_refused(keywords, words):
    with pytest.raises(bc.InputError, match=words):
        bc.calibrate(bc.Problem(simulate, PRIORS, TARGETS), **keywords)
