import time

import numpy as np
import pytest

import bayescal as bc
from bayescal.targets import Binomial, Interval, MultivariateNormal, Normal, Poisson

UNIT = {"a": (0, 1)}


def codes(found):
    return [warning.split(":")[0] for warning in found.warnings]


@pytest.mark.filterwarnings("error::bayescal.CalibrationWarning")
@pytest.mark.parametrize("name", ["three_state", "sick_sicker", "screening", "colorectal"])
def test_a_sound_problem_passes_in_a_few_dozen_runs(name):
    found = bc.check(getattr(bc.models, name)(), seed=1)
    assert (found.unreachable, found.warnings, found.noise_sd) == ((), (), 0)
    assert 24 <= found.runs <= 48


def test_it_shows_how_the_targets_were_read():
    target = Binomial([3, np.nan, 7], n=[10, 10, 20], index={"age": [50, 60, 70]})
    text = str(bc.check(bc.Problem(lambda p: {"ill": [p["a"]] * 3}, UNIT, {"ill": target}), seed=1))
    assert "ill: binomial, 2 observations and 1 missing; the simulator gives the probability" in text
    assert "age 50: 3, n 10" in text and "age 70: 7, n 20" in text


@pytest.mark.parametrize(
    "target",
    [
        Normal([0.5, 45], sd=0.5),
        Poisson([50, 900], exposure=100),
        Interval([0, 2], [1, 3]),
        MultivariateNormal([0.5, -2], cov=[[0.01, 0.009], [0.009, 0.01]]),
    ],
    ids=repr,
)
def test_a_target_out_of_reach_is_named(target):
    problem = bc.Problem(
        lambda p: {"near": p["a"], "far": [p["a"]] * 2}, UNIT, {"near": Normal(0.5, 0.1), "far": target}
    )
    with pytest.warns(
        bc.CalibrationWarning, match="unreachable-target: .* 1 of the 2 observations of 'far'.* position 1"
    ):
        assert bc.check(problem, seed=1).unreachable == ("far",)


def test_a_target_in_the_priors_far_corner_is_still_reached():
    # One draw in 3 million gives a sum of 5.75 or more.
    priors = dict.fromkeys("abcdef", (0, 1))
    problem = bc.Problem(lambda p: {"sum": sum(p.values())}, priors, {"sum": Normal(5.75, sd=0.001)})
    assert [bc.check(problem, seed=seed).unreachable for seed in range(5)] == [()] * 5


def test_noise_is_measured_as_it_would_be_at_the_fit():
    def simulate(params, rng):
        return {"y": params["a"] + rng.normal(0, 0.0005, 50)}

    found = bc.check(bc.Problem(simulate, UNIT, {"y": Normal(np.full(50, 0.5), sd=0.001)}), seed=1)
    # Each cell adds r + r²/2 to the variance, where r is the ratio of the two variances. The error is about 4%.
    assert found.noise_sd == pytest.approx(np.sqrt(50 * (0.25 + 0.25**2 / 2)), rel=0.15)
    assert codes(found) == ["noisy-simulator", "noise-meaning"]


def test_the_time_leaves_out_the_start(monkeypatch):
    calls = []
    monkeypatch.setattr(time, "perf_counter", lambda: 60.0 * len(calls) + 5000 * min(len(calls), 2))
    found = bc.check(bc.Problem(lambda p: calls.append(p) or {"y": p["a"]}, UNIT, {"y": Normal(0.5, 0.1)}), seed=1)
    assert (found.seconds_per_run, found.runs) == (60, len(calls))
    assert "about 1,500 runs: 25 hours" in str(found)


def test_failures_and_impossible_outputs_are_told():
    failing = bc.Problem(lambda p: {"y": p["a"] if p["a"] < 0.75 else 1 / 0}, UNIT, {"y": Normal(0.5, 0.1)})
    assert "failed-runs: 6 of 24 runs" in bc.check(failing, seed=1).warnings[0]
    hopeless = bc.check(bc.Problem.from_log_likelihood(lambda p: -np.inf, UNIT), seed=1)
    assert codes(hopeless) == ["zero-likelihood"]


def test_outputs_that_do_not_match_stop_it_at_the_first_run():
    calls = []
    problem = bc.Problem(lambda p: calls.append(p) or {"y": [1, 2, 3]}, UNIT, {"y": Normal([1, 2], 1)})
    with pytest.raises(bc.InputError, match=r"'y' has shape \(3,\), but its target needs \(2,\)"):
        bc.check(problem)
    assert len(calls) == 1


def test_it_keeps_to_the_constraint_and_the_cap():
    seen = []
    targets = {"y": Normal(5, 0.01)}
    problem = bc.Problem(
        lambda p: seen.append(p["a"]) or {"y": p["a"]}, UNIT, targets, constraint=lambda p: p["a"] < 0.5
    )
    assert bc.check(problem, seed=1, max_runs=12).unreachable == ("y",)
    assert len(seen) <= 12 and max(seen) < 0.5


def test_there_is_no_forecast_and_no_all_clear_without_any_likelihood():
    # Each range is within reach, but no run is inside both.
    problem = bc.Problem(lambda p: {"y": [p["a"]] * 2}, UNIT, {"y": Interval([0.1, 0.6], [0.3, 0.9])})
    found = bc.check(problem, seed=1)
    assert codes(found) == ["zero-likelihood"]
    assert "no forecast" in str(found) and "will make" not in str(found) and "No check found" not in str(found)


@pytest.mark.parametrize("max_runs", [12, 48])
def test_a_simulator_that_ignores_its_seed_is_told(max_runs):
    own = np.random.default_rng(1)

    def found(simulate):
        return codes(bc.check(bc.Problem(simulate, UNIT, {"y": Normal(0.5, 0.1)}), seed=1, max_runs=max_runs))

    assert found(lambda p: {"y": p["a"] + own.normal(0, 0.01)}) == ["not-repeatable"]
    assert found(lambda p, rng: {"y": p["a"] + own.normal(0, 0.01)}) == ["not-repeatable"]
    assert found(lambda p, rng: {"y": p["a"] + rng.normal(0, 0.01)}) == []


def test_the_rows_of_a_block_that_raised_do_not_pass_for_runs_that_reach_the_data():
    def simulate(params):
        if (params["a"] > 0.9).any():
            raise ValueError
        return {"y": params["a"]}

    assert list(bc.check(bc.Problem(simulate, UNIT, {"y": Interval(5, 6)}, vectorized=True), seed=1).unreachable) == [
        "y"
    ]
