import random

import numpy as np
import pandas as pd
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

import bayescal as bc
from bayescal.evaluation.evaluator import BudgetSpent
from bayescal.evaluation.seeds import Seeds
from tests.evaluation.support import assert_same, echo, evaluate, evaluator_for, noisy, points, problem_of


def columns(params):
    return {"y": np.column_stack([params["a"], params["b"]])}


def test_log_likelihoods_are_those_of_scipy():
    x = points(20)
    expected = scipy.stats.norm.logpdf([0.4, 0.6], x, 0.1).sum(axis=1)
    np.testing.assert_allclose(evaluate(problem_of(echo), x).log_likelihood, expected)
    np.testing.assert_allclose(evaluate(problem_of(columns, vectorized=True), x).log_likelihood, expected)


@given(st.integers(0, 30))
def test_a_run_has_the_same_seed_however_the_batches_are_cut(cut):
    x = points(30)
    with evaluator_for(problem_of(noisy)) as evaluator:
        parts = [evaluator.run(part).log_likelihood for part in (x[:cut], x[cut:])]
    np.testing.assert_array_equal(np.concatenate(parts), evaluate(problem_of(noisy), x).log_likelihood)


def test_no_two_runs_streams_or_calibrations_share_a_seed():
    numbers = np.arange(50_000)
    seeds = [*Seeds(1).of_runs(numbers), *Seeds(2).of_runs(numbers), *Seeds(1).of_streams(numbers)]
    assert len(set(seeds)) == len(seeds)
    assert scipy.stats.kstest(np.array(seeds) / 2**63, "uniform").pvalue > 1e-4


def test_rows_of_one_stream_share_their_random_numbers():
    with evaluator_for(problem_of(noisy)) as evaluator:
        batch = evaluator.run(np.zeros((3, 2)), streams=np.array([4, 5, 4]))
        first, other, again = evaluator.outputs(batch.runs)["y"]
    assert (first == again).all() and (first != other).all()


def test_global_generators_are_seeded_and_then_left_as_they_were():
    problem = problem_of(lambda params: {"y": [np.random.normal(), random.random()]})
    np.random.seed(5), random.seed(5)
    expected = np.random.random(), random.random()
    np.random.seed(5), random.seed(5)
    first = evaluate(problem, points(10))
    assert (np.random.random(), random.random()) == expected
    assert_same(first, evaluate(problem, points(10)))
    assert len(np.unique(first.outputs["y"])) == 20


@given(st.integers(1, 400), st.booleans(), st.floats(0, 1))
def test_the_budget_is_a_hard_cap_even_when_blocks_fail(budget, vectorized, limit):
    rows = []

    def simulate(params):
        rows.append(np.size(params["a"]))
        if np.any(params["b"] > limit):
            raise ValueError("too high")
        return columns(params) if vectorized else echo(params)

    with evaluator_for(problem_of(simulate, vectorized=vectorized), budget=budget) as evaluator:
        evaluator.first_runs.succeeded = True
        batch = evaluator.run(points(300))
        assert sum(rows) == evaluator.runs <= budget
        assert len(batch) == 300 or evaluator.remaining == 0
        assert not np.isnan(batch.log_likelihood).any()
        assert np.isinf(batch.log_likelihood[batch.x[:, 1] > limit]).all()


def test_a_spent_budget_raises_for_whole_batches_and_for_spend():
    with evaluator_for(problem_of(echo), budget=5) as evaluator:
        with pytest.raises(BudgetSpent):
            evaluator.run_whole(points(6))
        with pytest.raises(BudgetSpent):
            evaluator.spend(np.zeros(2), lambda rng: None)


def test_sets_that_the_constraint_rules_out_cost_no_run():
    made = evaluate(problem_of(echo, constraint=lambda params: params["a"] < 0.3), points(10))
    assert made.runs == 3 and np.isinf(made.log_likelihood[3:]).all() and not made.failures


def test_errors_and_nan_fail_their_own_runs_alone():
    def simulate(params):
        if params["a"] > 0.8:
            raise SystemExit("gave up")
        return {"y": [np.nan if params["a"] < 0.1 else 0, 0]}

    made = evaluate(problem_of(simulate), points(10))
    assert {row: why.kind for row, why in made.failures.items()} == {0: "invalid", 8: "error", 9: "error"}
    assert np.isfinite(made.log_likelihood).sum() == 7


def test_a_simulator_that_never_works_stops_with_its_own_exception():
    calls = []
    with pytest.raises(bc.SimulatorError, match="KeyError: 'c'") as caught:
        evaluate(problem_of(lambda params: calls.append(1) or params["c"]), points(1000))
    assert len(calls) == 8 and isinstance(caught.value.__cause__, KeyError)


@pytest.mark.parametrize("max_runs", [50, 5000])
def test_a_vectorised_simulator_that_never_works_is_named_whatever_the_budget(max_runs):
    with pytest.raises(bc.SimulatorError, match="ZeroDivisionError"):
        bc.calibrate(problem_of(lambda params: 1 / 0, vectorized=True), "sir", max_runs=max_runs)


def test_one_bad_set_does_not_fail_the_rest_of_its_block():
    def simulate(params):
        if (params["a"] > 0.998).any():
            raise ValueError("too high")
        return columns(params)

    made, plain = evaluate(problem_of(simulate, vectorized=True), points(300)), evaluate(problem_of(echo), points(300))
    assert list(made.failures) == [299] and made.runs == 300 + 44
    np.testing.assert_array_equal(made.log_likelihood[:299], plain.log_likelihood[:299])


def test_a_tight_budget_is_not_all_staked_on_blocks_that_fail():
    def simulate(params):
        if (params["b"] > 0.9).any():
            raise ValueError("too high")
        return columns(params)

    made = evaluate(problem_of(simulate, vectorized=True), points(2000), budget=2000)
    assert np.isfinite(made.log_likelihood).sum() > 0.85 * (2000 - 256)


def test_a_simulator_may_keep_and_change_what_it_is_given_and_returns():
    kept = np.zeros(2)

    def simulate(params):
        kept[:] = params.pop("a"), params.pop("b")
        return {"y": kept}

    assert_same(evaluate(problem_of(simulate), points(5)), evaluate(problem_of(echo), points(5)))


def test_labels_are_matched_anew_when_they_change_between_runs():
    def simulate(params):
        values = pd.Series({"old": params["b"], "spare": 9, "young": params["a"]})
        return {"y": values if params["b"] < 0.5 else values[::-1]}

    targets = {"y": bc.targets.Normal([0.4, 0.6], sd=0.1, index=["young", "old"])}
    np.testing.assert_array_equal(evaluate(problem_of(simulate, targets=targets), points(20)).outputs["y"], points(20))


def test_an_extra_output_must_keep_its_shape():
    problem = problem_of(lambda params: {**echo(params), "cost": [1] * (1 + (params["a"] > 0.5))}, outputs=["cost"])
    with pytest.raises(bc.InputError, match="same shape every time"):
        evaluate(problem, points(4))


def test_ctrl_c_is_not_reported_as_a_failing_simulator():
    calls = []

    def simulate(params):
        calls.append(1)
        raise KeyboardInterrupt if len(calls) == 3 else ValueError

    with pytest.raises(KeyboardInterrupt):
        bc.calibrate(problem_of(simulate), "sir")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"workers": 0}, "workers is 0"),
        ({"workers": "all"}, "workers is 'all'"),
        ({"timeout": 0}, "timeout is 0"),
        ({"timeout": "1h"}, "timeout is '1h'"),
        ({"executor": "dask"}, "executor is 'dask'"),
        ({"store": True}, "store is True"),
        ({"store": "."}, "cannot be opened"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, words):
    with pytest.raises(bc.InputError, match=words):
        bc.calibrate(problem_of(echo), "sir", **settings)


@pytest.mark.parametrize("bytes_in_memory", [10**6, 200])
def test_outputs_come_back_from_memory_or_from_disk(monkeypatch, bytes_in_memory):
    monkeypatch.setattr("bayescal.evaluation.records._BYTES_IN_MEMORY", bytes_in_memory)
    x = points(30)
    with evaluator_for(problem_of(echo)) as evaluator:
        assert np.isnan(evaluator.outputs(np.array([-1]))["y"]).all()
        for end in (10, 20, 30):
            evaluator.run(x[end - 10 : end])
            fetched = evaluator.outputs(np.array([end - 1, 3, -1, 3]))["y"]
            np.testing.assert_array_equal(fetched, [x[end - 1], x[3], [np.nan] * 2, x[3]])
