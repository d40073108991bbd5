"""The default sampler against answers found another way. Tolerances are several Monte Carlo errors wide."""

import numpy as np
import pytest
from scipy import stats

import bayescal as bc
from bayescal.numerics.convergence import import_arviz
from benchmarks.problems import simulators
from benchmarks.problems.bundled import SMALL, bundled
from benchmarks.problems.catalogue import HARD
from benchmarks.problems.known import Known, draws_of


def assert_right(known, most_runs, **keywords):
    result = bc.calibrate(known.problem, ess=2000, seed=1, **keywords)
    attrs = result["posterior"].attrs
    assert attrs["converged"] == 1
    assert known.errors(result).right
    assert attrs["log_evidence"] == pytest.approx(known.log_evidence, abs=0.1)
    assert attrs["simulator_runs"] <= most_runs
    return result


@pytest.mark.parametrize("name", SMALL)
def test_the_ready_problems_take_few_runs(name):
    assert_right(bundled(name), 4000)


def test_the_colorectal_ridge():
    # From benchmarks.problems.bundled("colorectal"), whose random walks take a minute.
    mean = [0.25086, 0.72423, 5.8928e-06, 2.6647, 0.036128, 0.021801, 0.37427, 0.23723, 0.49403]
    sd = [0.008566, 0.01866, 3.688e-06, 0.1267, 0.001385, 0.0006345, 0.03605, 0.0213, 0.07806]
    result = bc.calibrate(bc.models.colorectal(), ess=2000, seed=1)
    draws, attrs = draws_of(result), result["posterior"].attrs
    assert np.all(np.abs(draws.mean(axis=0) - mean) < 0.1 * np.array(sd))
    assert draws.std(axis=0) == pytest.approx(sd, rel=0.1)
    assert attrs["converged"] == 1
    assert attrs["simulator_runs"] <= 6000


@pytest.mark.parametrize(
    ("name", "most_runs"),
    [
        ("banana, 2", 6000),
        ("ring", 6000),
        ("product of three", 4000),
        ("3 unequal modes", 5000),
        ("1% basin, 4", 6000),
        ("plateau", 7000),
        ("island", 25_000),
        ("ordered", 4000),
        ("far tail", 5000),
        ("rates, 20", 12_000),
    ],
)
def test_hard_problems(name, most_runs):
    assert_right(HARD[name](), most_runs)


def test_huge_log_likelihoods_and_tiny_errors():
    law = stats.norm(0.3, 1e-7)
    problem = bc.Problem.from_log_likelihood(lambda p: law.logpdf(p["x"]) - 1e7, {"x": (0, 1)}, vectorized=True)
    assert_right(Known(problem, law.mean(), law.std(), law.ppf([[0.025], [0.975]]), -1e7), 5000)


def test_an_answer_on_a_bound_is_not_clipped():
    problem = bc.Problem(
        lambda p: {"y": p["x"]}, {"x": (0, 1)}, {"y": bc.targets.Normal(-0.5, sd=0.05)}, vectorized=True
    )
    law = stats.truncnorm(10, 30, -0.5, 0.05)
    result = assert_right(
        Known(problem, law.mean(), law.std(), law.ppf([[0.025], [0.975]]), stats.norm.logsf(10)), 4000
    )
    assert draws_of(result).min() > 0
    assert "bound" in result["posterior"].attrs["warnings"]


def test_failed_runs_have_no_likelihood():
    def simulate(params):
        return {"y": np.sqrt(params["x"]) ** 2 if params["x"] > 0 else np.nan if params["x"] > -1 else 1 / 0}

    problem = bc.Problem(simulate, {"x": (-4, 4)}, {"y": bc.targets.Normal(0.0, sd=1)})
    law = stats.truncnorm(0, 4)
    result = assert_right(Known(problem, law.mean(), law.std(), law.ppf([[0.025], [0.975]]), -np.log(16)), 5000)
    assert "failed-runs" in result["posterior"].attrs["warnings"]


def test_a_narrow_second_mode_in_ten_parameters_is_mostly_found():
    # Its basin is 0.7% of the prior, so about one first sample in 30 has no point in it.
    known = HARD["2 modes, 10"]()
    assert sum(known.is_missed_by(bc.calibrate(known.problem, seed=seed)) for seed in (1, 2, 3)) <= 1


@pytest.mark.parametrize("method", ["imis", "sir"])
def test_a_target_that_rules_everything_out_is_named(method):
    targets = {"y": bc.targets.Normal(0.5, sd=1), "z": bc.targets.Interval(2, 3)}
    problem = bc.Problem(lambda p: {"y": p["x"], "z": p["x"]}, {"x": (0, 1)}, targets, vectorized=True)
    with pytest.raises(bc.InputError, match="'z' ruled out 2,000"):
        bc.calibrate(problem, method, seed=1, max_runs=2000)


def test_arviz_does_not_count_copies_as_draws():
    result = bc.calibrate(simulators.linear(2).problem, ess=400, draws=20_000, seed=1)
    assert import_arviz().ess(result["posterior"]["x0"].values) < 1.5 * result["posterior"].attrs["ess"]
