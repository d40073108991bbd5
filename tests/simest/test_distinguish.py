import numpy as np
import pytest
from scipy import stats

import bayescal as bc
from bayescal.analysis.simest_distinction import distinguish
from bayescal.targets.binned import Binned

NEAR, FAR = {"rate": 0.9}, {"rate": 2.0}


def exact_s1(problem, rate):
    target = problem.targets["times"]
    return target.observed @ np.log(np.diff(stats.expon.cdf(target.edges, scale=1 / rate)))


@pytest.mark.parametrize("objective", ["s1", "s2", "s3"])
def test_a_clear_difference_takes_two_runs(exponential, sample, objective):
    problem = exponential(sample)
    verdict = distinguish(problem, NEAR, FAR, objective=objective, seed=1)
    assert (verdict.better, verdict.n, verdict.simulator_runs) == ("first", 4000, 2)
    assert distinguish(problem, FAR, NEAR, objective=objective, seed=1).better == "second"


def test_a_small_difference_raises_the_lives_until_it_shows(exponential, sample):
    problem = exponential(sample, n=1000)
    exact = exact_s1(problem, 1.0) - exact_s1(problem, 0.98)
    verdict = distinguish(problem, {"rate": 1.0}, {"rate": 0.98}, seed=1)
    assert verdict.n > 1000
    assert verdict.better == ("first" if exact > 0 else "second")
    assert verdict.difference == pytest.approx(exact, abs=4 * verdict.sd)


@pytest.mark.parametrize("rate", [0.9, 1.5])
def test_equal_sets_are_seldom_told_apart_however_many_sizes_are_tried(exponential, sample, rate):
    problem, same = exponential(sample, n=200), {"rate": rate}
    verdicts = [distinguish(problem, same, same, max_n=4000, level=0.8, seed=seed) for seed in range(150)]
    assert np.mean([verdict.better is not None for verdict in verdicts]) < 0.2 + 3 * np.sqrt(0.16 / 150)
    assert {verdict.n for verdict in verdicts if verdict.better is None} == {4000}


def test_a_simulator_without_n_is_tested_once(sample):
    def simulate(params, rng):
        return {"t": rng.exponential(1 / params["rate"], 500)}

    problem = bc.Problem(simulate, {"rate": (0.2, 5)}, {"t": Binned(sample)})
    verdict = distinguish(problem, NEAR, FAR, seed=1)
    assert (verdict.better, verdict.n) == ("first", None)
    with pytest.raises(bc.InputError, match="no n to raise"):
        distinguish(problem, NEAR, FAR, max_n=1000)


def test_a_set_that_cannot_be_run_is_named(exponential, sample):
    with pytest.raises(bc.SimulatorError, match=r"'rate': -1\.0.*ValueError"):
        distinguish(exponential(sample), NEAR, {"rate": -1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"objective": "sse"}, "Unknown criterion"),
        ({"level": 95}, "between 0 and 1"),
        ({"max_n": 10}, "at least 4000"),
        ({"second": {"rte": 1}}, "Did you mean 'rate'"),
        ({"problem": bc.models.three_state()}, "'survival' is not"),
    ],
)
def test_bad_input_is_refused(exponential, sample, arguments, message):
    with pytest.raises(bc.InputError, match=message):
        distinguish(**{"problem": exponential(sample), "first": NEAR, "second": FAR, **arguments})
