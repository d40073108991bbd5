"""What a store reuses, and what it must not."""

import ctypes
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayescal as bc
from bayescal.problem.outside import RunFailed
from bayescal.targets.binned import Binned
from tests.evaluation.support import (
    PRIORS,
    TARGETS,
    assert_same,
    echo,
    evaluate,
    evaluator_for,
    noisy,
    points,
    problem_of,
    stored_runs,
)

X = points(40)


class Counted:
    """Its own code never changes, so the store cannot tell from the source that what it wraps has."""

    def __init__(self, simulate):
        self.simulate, self.calls = simulate, 0

    def __call__(self, params, rng):
        self.calls += 1
        return self.simulate(params, rng)


def rich(params, rng):
    ages = pd.Series([params["a"], params["b"], params["a"] * params["b"]], index=[50, 60, 70])
    return {**noisy(params, rng), "ages": ages, "cost": params["a"] + params.get("c", 0), "times": rng.random(50)}


@pytest.fixture
def store(tmp_path):
    return tmp_path / "runs.db"


def calls_to_answer(store, simulate=rich, x=X, seed=1, **problem):
    """How many calls the simulator gets, given that the store's answers are those of fresh runs."""
    counted = Counted(simulate)
    replayed = evaluate(problem_of(counted, **problem), x, seed=seed, store=store)
    assert_same(replayed, evaluate(problem_of(Counted(simulate), **problem), x, seed=seed))
    return counted.calls


def test_a_second_call_repeats_one_run_and_replays_the_rest(store):
    assert calls_to_answer(store, x=X[:25], outputs=["ages", "cost"]) == 25
    assert calls_to_answer(store, outputs=["ages", "cost"]) == 1 + 15
    assert calls_to_answer(store, outputs=["ages", "cost"]) == 1
    assert stored_runs(store) == 40


def test_a_calibration_with_no_seed_resumes_with_the_stores(store):
    counted = Counted(rich)
    first = bc.calibrate(problem_of(counted), "sir", max_runs=100, store=store)["posterior"]
    bc.calibrate(problem_of(counted), "sir", max_runs=100, store=store, seed=first.attrs["seed"] + 1)
    counted.calls = 0
    again = bc.calibrate(problem_of(counted), "sir", max_runs=100, store=store)["posterior"]
    assert counted.calls == 1 and again.attrs["seed"] == first.attrs["seed"]
    np.testing.assert_array_equal(again["a"], first["a"])


def ages(index, observed=(0.3, 0.4)):
    return {"ages": bc.targets.Normal(observed, sd=0.1, index=index)}


def times(bins, sample=(0.1, 0.3, 0.5, 0.7, 0.9)):
    return {"times": Binned(sample, bins=bins)}


CHANGES = {
    "observations": ({}, {"targets": {"y": bc.targets.Normal([0.9, 0.1], sd=0.5)}}, True),
    "family": ({}, {"targets": {"y": bc.targets.Poisson([1, 2])}}, True),
    "priors": ({}, {"priors": {"a": (0, 2), "b": (-1, 1)}}, True),
    "target dropped": ({"targets": {**ages([50, 60]), **TARGETS}}, {}, True),
    "output dropped": ({"outputs": ["ages", "cost"]}, {"outputs": ["cost"]}, True),
    "output made a target": ({"outputs": ["cost"]}, {"targets": {"cost": bc.targets.Normal(1, sd=1)}}, True),
    "cell now missing": ({"targets": ages([50, 60])}, {"targets": ages([50, 60], [0.3, np.nan])}, True),
    "sample in the same bins": ({"targets": times([0, 0.4, 1])}, {"targets": times([0, 0.4, 1], [0.2, 0.6])}, True),
    "target added": ({}, {"targets": {**ages([50, 60]), **TARGETS}}, False),
    "output added": ({}, {"outputs": ["cost"]}, False),
    "labels": ({"targets": ages([50, 60])}, {"targets": ages([60, 70])}, False),
    "shape": ({"targets": ages([50, 60])}, {"targets": ages([50], [0.3])}, False),
    "cell now observed": ({"targets": ages([50, 60], [0.3, np.nan])}, {"targets": ages([50, 60])}, False),
    "bins": ({"targets": times([0, 0.4, 1])}, {"targets": times([0, 0.6, 1])}, False),
    "fixed value": (
        {"priors": {**PRIORS, "c": 1}, "outputs": ["cost"]},
        {"priors": {**PRIORS, "c": 2}, "outputs": ["cost"]},
        False,
    ),
}


@pytest.mark.parametrize(("before", "after", "reused"), CHANGES.values(), ids=CHANGES)
def test_a_changed_problem_reuses_what_still_applies(store, before, after, reused):
    calls_to_answer(store, **before)
    assert calls_to_answer(store, **after) == (1 if reused else 40)
    assert calls_to_answer(store, **before) <= 2


def test_another_seed_or_number_of_lives_is_run_afresh(store):
    calls_to_answer(store)
    assert calls_to_answer(store, seed=2) == 1 + 40
    for n in (10, 20):
        made = evaluate(problem_of(lambda params, n: {"y": [n, 0]}, n=n), X, store=store.with_name("lives.db"))
        assert (made.outputs["y"][:, 0] == n).all()


def scaled(factor):
    return lambda params, rng: {"y": np.multiply(noisy(params, rng)["y"], factor)}


@pytest.mark.parametrize("seed", [1, 2])
def test_a_changed_simulator_is_refused_and_the_store_is_left_alone(store, seed):
    calls_to_answer(store, scaled(1))
    before = store.read_bytes()
    with pytest.raises(bc.InputError, match="The simulator has changed"):
        calls_to_answer(store, scaled(1 + 1e-7), seed=seed)
    assert store.read_bytes() == before


def test_rounding_is_no_change(store):
    calls_to_answer(store, scaled(1))
    counted = Counted(scaled(1 + 1e-13))
    evaluate(problem_of(counted), X, store=store)
    assert counted.calls == 1


def test_an_edit_that_touches_only_part_of_the_space_is_noticed(store):
    evaluate(problem_of(echo), X, store=store)
    with pytest.raises(bc.InputError, match="The simulator has changed"):
        evaluate(problem_of(lambda params: {"y": [max(params["a"], 0.2), params["b"]]}), X, store=store)


def test_a_simulator_that_ignores_its_seed_is_told_so(store):
    problem = problem_of(lambda params: {"y": np.random.default_rng().random(2)})
    evaluate(problem, X, store=store)
    with pytest.raises(bc.InputError, match="another answer each time"):
        evaluate(problem, X, store=store)


def failing(how):
    def simulate(params, rng):
        if params["a"] > 0.75 and how == "nan":
            return {"y": [np.nan, 0]}
        if params["a"] > 0.75:
            raise RunFailed("crash", "it fell over") if how == "crash" else ValueError("too high")
        return noisy(params, rng)

    return simulate


@pytest.mark.parametrize("how", ["error", "nan"])
def test_failures_are_replayed_until_they_are_mended(store, how):
    calls_to_answer(store, failing(how))
    assert calls_to_answer(store, failing(how)) == 2
    assert calls_to_answer(store, noisy) == 2 + 10


def test_crashes_are_tried_again(store):
    calls_to_answer(store, failing("crash"))
    assert calls_to_answer(store, noisy) == 1 + 10


def test_a_store_of_nothing_but_a_bug_serves_the_mended_model(store):
    with pytest.raises(bc.SimulatorError):
        calls_to_answer(store, lambda params, rng: params["c"])
    assert calls_to_answer(store) == 1 + 40


def test_vectorised_blocks_are_replayed_with_those_that_failed(store):
    def simulate(params, rng):
        if (params["a"] > 0.998).any():
            raise ValueError("too high")
        return {"y": rng.random((len(params["a"]), 2)), "cost": params["a"]}

    settings = {"x": points(300), "vectorized": True, "outputs": ["cost"]}
    assert calls_to_answer(store, simulate, **settings) == 3 + 44
    assert calls_to_answer(store, simulate, **settings) == 2


def test_work_that_is_spent_outside_the_store_is_done_again_alike(store):
    def session():
        with evaluator_for(problem_of(noisy), store=store) as evaluator:
            return evaluator.spend(X[0], lambda rng: rng.random()), evaluator.run(X).log_likelihood.tolist()

    assert session() == session() and stored_runs(store) == 40


def test_two_calibrations_may_share_a_store_at_once(store):
    def simulate(params, rng):
        return {"y": rng.random(2)}

    def session(seed):
        with evaluator_for(problem_of(simulate), seed=seed, store=store) as evaluator:
            return [evaluator.run(X).log_likelihood.tolist() for _ in range(10)]

    with ThreadPoolExecutor(3) as threads:
        together = list(threads.map(session, [1, 2, 1]))
    count = stored_runs(store)
    assert together == [session(1), session(2), session(1)] and stored_runs(store) == count >= 800


def test_two_models_that_began_one_store_together_are_never_mixed_up(store):
    with (
        evaluator_for(problem_of(Counted(scaled(1))), store=store) as one,
        evaluator_for(problem_of(Counted(scaled(2))), store=store) as other,
    ):
        one.run(X), other.run(X)
    for factor in (1, 2):
        with pytest.raises(bc.InputError, match="The simulator has changed"):
            calls_to_answer(store, scaled(factor))


def format_1_model(params, rng):
    if params["a"] > 0.75:
        raise ValueError("too high")
    return {**echo(params), "cost": pd.Series({"drug": 2 * params["a"], "care": 3.0})}


def test_a_store_of_format_1_is_replayed(store):
    shutil.copy(Path(__file__).with_name("store_format_1.db"), store)
    x = np.column_stack([np.arange(40) / 40, np.arange(40) / 64])
    assert calls_to_answer(store, format_1_model, x, outputs=["cost"]) <= 8
    assert stored_runs(store) == 40


def test_transposed_outputs_are_summed_to_the_same_last_digit_when_replayed(store):
    ages = np.linspace(0, 1, 50)
    targets = {"y": bc.targets.Normal(ages, sd=0.1)}
    problem = problem_of(lambda params: {"y": np.outer(ages, params["a"]).T}, targets=targets, vectorized=True)
    assert_same(evaluate(problem, X, store=store), evaluate(problem, X, store=store))


def test_runs_are_committed_even_if_the_simulator_holds_the_interpreters_lock(store):
    seen = []

    def simulate(params):
        seen.append(stored_runs(store))
        ctypes.PyDLL(None).usleep(600_000)
        return echo(params)

    evaluate(problem_of(simulate), points(4), store=store)
    assert seen == [0, 1, 2, 3]
