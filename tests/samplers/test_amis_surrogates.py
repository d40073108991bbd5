"""What the default sampler gains by learning from the outputs, and what must not be lost for it."""

import numpy as np
import pytest
from scipy import stats

import bayescal as bc
from benchmarks.problems import deceptive, simulators
from benchmarks.problems.known import as_matrix, draws_of


def calibrated(known, most_runs, **keywords):
    result = bc.calibrate(known.problem, seed=1, **keywords)
    attrs = result["posterior"].attrs
    assert attrs["converged"] == 1
    assert not known.is_missed_by(result)
    assert attrs["simulator_runs"] <= most_runs
    return result


def test_thirty_parameters_take_under_two_runs_a_draw():
    known = simulators.linear(30)
    result = calibrated(known, 2000)
    # The worst of 30 means, each with a standard error of 0.03 sd.
    assert known.errors(result).within(0.13, 0.1)
    assert result["posterior"].attrs["log_evidence"] == pytest.approx(known.log_evidence, abs=0.1)


@pytest.mark.parametrize("make", [deceptive.second_mode, deceptive.jump, deceptive.shelf])
def test_real_runs_correct_a_misled_surrogate(make):
    calibrated(make(3), 12_000)


def test_all_four_mirror_images_are_found():
    calibrated(deceptive.signs(), 4000)


def test_a_larger_ess_reuses_the_store(tmp_path):
    calls = []

    def simulate(params):
        calls.append(len(params["a"]))
        return {"y": np.column_stack([params["a"] + params["b"], params["a"] * params["b"]])}

    targets = {"y": bc.targets.Normal([1.0, 0.2], sd=0.03)}
    problem = bc.Problem(simulate, {"a": (0, 0.5), "b": (0.4, 1)}, targets, vectorized=True)
    bc.calibrate(problem, seed=1, store=tmp_path / "runs.db")
    first = sum(calls)
    attrs = bc.calibrate(problem, seed=1, ess=2000, store=tmp_path / "runs.db")["posterior"].attrs
    assert sum(calls) - attrs["simulator_runs"] <= 0.15 * first


def test_no_run_is_made_where_the_prior_rules_it_out():
    seen = []

    def simulate(params):
        seen.append(as_matrix(params))
        return {"y": np.column_stack([params["a"], params["a"] + params["b"] ** 2])}

    priors = {"a": stats.norm(), "b": stats.norm()}
    bc.calibrate(bc.Problem(simulate, priors, {"y": bc.targets.Normal([0, 1], sd=1)}, vectorized=True), seed=1)
    assert np.abs(np.concatenate(seen)).max() < 6


def ranges(low_of_sum):
    targets = {
        "each": bc.targets.Interval([0.2, 0.3], [0.25, 0.35]),
        "sum": bc.targets.Interval(low_of_sum, 0.9),
        "other": bc.targets.Interval(0.1, 0.9),
    }
    return bc.Problem(
        lambda p: {"each": np.column_stack([p["a"], p["b"]]), "sum": p["a"] + p["b"], "other": p["c"]},
        dict.fromkeys("abc", (0, 1)),
        targets,
        vectorized=True,
    )


def test_narrow_intervals_are_filled_evenly():
    result = bc.calibrate(ranges(0.0), seed=1)
    assert result["posterior"].attrs["simulator_runs"] <= 2500
    assert draws_of(result).std(axis=0) == pytest.approx(np.array([0.05, 0.05, 0.8]) / 12**0.5, rel=0.06)
    assert result["posterior"].attrs["log_evidence"] == pytest.approx(np.log(0.05 * 0.05 * 0.8), abs=0.1)


def test_intervals_that_clash_are_named_with_the_nearest_sets():
    result = bc.calibrate(ranges(0.7), seed=1)
    attrs = result["posterior"].attrs
    notice = next(line for line in attrs["warnings"].splitlines() if line.startswith("zero-likelihood"))
    assert attrs["converged"] == 0
    assert attrs["simulator_runs"] < 5000
    assert "'sum'" in notice
    assert "'other'" not in notice
    assert draws_of(result)[:, :2].mean(axis=0) == pytest.approx([0.27, 0.37], abs=0.05)


def test_a_far_conflict_does_not_make_the_mode_search_loop():
    weights = np.linspace(0, 1, 10)
    sds, observed = np.where(weights == 1, 0.005, 0.05), np.where(weights == 1, 0.9, 0.5)
    problem = bc.Problem(
        lambda p: {"y": np.outer(p["a"], weights) + np.outer(p["b"], 1 - weights)},
        {"a": (0, 1), "b": (0, 1)},
        {"y": bc.targets.Normal(observed, sd=sds)},
        vectorized=True,
    )
    assert all(bc.calibrate(problem, seed=seed)["posterior"].attrs["simulator_runs"] < 2500 for seed in range(4))
