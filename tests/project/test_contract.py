"""What every registered method promises. A new method joins these tests by being registered."""

import json
import warnings
from dataclasses import fields
from functools import cache

import numpy as np
import pytest

import bayescal as bc
from bayescal.methods.registry import METHODS
from bayescal.numerics.convergence import import_arviz
from benchmarks.problems.known import draws_of

pytestmark = pytest.mark.parametrize("name", METHODS)

OBSERVED, SD = np.array([1.1, 1.9, 3.2]), 0.15
DESIGN = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
# The priors are flat and far from the answer, so the posterior is that of least squares.
COVARIANCE = SD**2 * np.linalg.inv(DESIGN.T @ DESIGN)
MEAN, SDS = COVARIANCE @ DESIGN.T @ OBSERVED / SD**2, np.sqrt(np.diag(COVARIANCE))
# These take max_runs as their budget. The others stop when they are done.
BUDGETS = {"lhs": 1000, "grid": 1000, "emulator": 120}


def problem_for(name, units=(1.0, 1.0), guard=lambda a, b: None, fixed=None, on_run=lambda: None, **keywords):
    """`guard` sees every set whose outputs are computed. `on_run` is called for each run, or sample of lives."""

    def outputs(a, b):
        guard(a, b)
        return {"y": np.stack([a, b, a + b], axis=-1), "cost": a * b}

    def simulate(p):
        on_run()
        return outputs(p["a"] / units[0], p["b"] / units[1])

    def lives(draw):
        on_run()
        return {"time": draw("time")}

    priors = {"a": (0.2 * units[0], 2.2 * units[0]), "b": fixed or (1.0 * units[1], 3.0 * units[1])}
    keywords = {"targets": {"y": bc.targets.Normal(OBSERVED, sd=SD)}, "outputs": ["cost"], **keywords}
    if not METHODS[name].needs_microsimulation:
        return bc.Problem(simulate, priors, **keywords)
    simulator = bc.Microsimulation(
        lambda p: {"time": bc.laws.Exponential(rate=units[0] / p["a"])},
        lives,
        lambda means, p: outputs(means["time"], p["b"] / units[1]),
    )
    return bc.Problem(simulator, priors, n=4096, **keywords)


def run(problem, name, **keywords):
    settings = {"seed": 3, "ess": 400, "draws": 400, "max_runs": BUDGETS.get(name)}
    if name == "bootstrap":
        settings["draws"] = 100
    return bc.calibrate(problem, name, **{**settings, **keywords})


@cache
def plain(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = run(problem_for(name), name)
    return result, [str(each.message) for each in caught if each.category is bc.CalibrationWarning]


def point_of(result):
    return np.array([float(value) for value in result["point_estimate"].data_vars.values()])


def assert_right(result, mean, sds, units=1.0):
    attrs, draws = result["posterior"].attrs, draws_of(result) / units
    assert attrs["converged"] == 1, attrs["warnings"]
    assert np.all(np.abs(point_of(result) / units - mean) < 0.7 * sds)
    if attrs["draws_are"] != "best-fitting":
        # Four standard errors of a mean and of an sd, from independent draws and from their resampling.
        error = 4 * np.sqrt(1 / len(draws) + 1 / 400)
        assert np.all(np.abs(draws.mean(axis=0) - mean) < error * sds)
        assert np.all(np.abs(draws.std(axis=0) / sds - 1) < error / np.sqrt(2))


def test_it_finds_the_answer_without_alarm(name):
    result, raised = plain(name)
    assert_right(result, MEAN, SDS)
    assert raised == result["posterior"].attrs["warnings"].splitlines()
    assert [line.split(":")[0] for line in raised] == ["not-an-interval"] * (name in ("lhs", "grid"))


def test_the_result_has_the_common_form(name, tmp_path):
    result, _ = plain(name)
    attrs = result["posterior"].attrs
    assert (attrs["method"], attrs["seed"], attrs["failed_runs"]) == (name, 3, 0)
    assert attrs["draws_are"] in ("posterior", "hessian", "bootstrap", "best-fitting")
    assert attrs["simulator_runs"] == result["evaluations"]["a"].size
    assert {"options", "priors"} <= set(json.loads(attrs["settings"]))
    assert result["posterior"]["a"].dims == ("chain", "draw")
    assert result["observed_data"]["y"].values.tolist() == OBSERVED.tolist()
    assert import_arviz().summary(result, kind="stats").index.tolist() == ["a", "b"]
    again = bc.load(bc.save(result, tmp_path / "result.nc"))
    assert np.array_equal(draws_of(again), draws_of(result))
    assert len(bc.compare({name: again})) == 2


def test_its_object_is_public_frozen_and_gives_the_same_draws(name):
    kind = METHODS[name]
    assert getattr(bc.methods, kind.__name__) is kind
    assert kind.__dataclass_params__.frozen
    assert all(field.kw_only for field in fields(kind))
    by_object = bc.calibrate(problem_for(name), kind(), seed=3, ess=400, draws=100, max_runs=40)
    by_name = run(problem_for(name), name, draws=100, max_runs=40)
    assert np.array_equal(draws_of(by_object), draws_of(by_name))


def test_scales_do_not_matter(name):
    units = np.array([1e-10, 1e9])
    assert_right(run(problem_for(name, units), name), MEAN, SDS, units)


def test_one_free_parameter_is_enough(name):
    result = run(problem_for(name, fixed=(2.0, 2.0)), name)
    assert_right(result, np.mean([OBSERVED[0], OBSERVED[2] - 2]), SD / np.sqrt(2))


@pytest.mark.parametrize("cap", [1, 7, 70])
def test_max_runs_is_a_hard_cap(name, cap):
    calls = []
    result = run(problem_for(name, on_run=lambda: calls.append(1)), name, max_runs=cap)
    attrs, draws = result["posterior"].attrs, draws_of(result)
    assert 1 <= attrs["simulator_runs"] <= cap
    assert len(calls) == attrs["simulator_runs"]
    assert np.all((draws >= [0.2, 1]) & (draws <= [2.2, 3]))
    assert attrs["converged"] or attrs["warnings"]
    if METHODS[name].needs_microsimulation and attrs["converged"]:
        # Even one sample of lives may be enough, but then the answer must be right.
        assert_right(result, MEAN, SDS)
    elif cap == 1 and name not in ("lhs", "grid"):
        assert attrs["converged"] == 0


def test_it_keeps_to_the_constraint_and_survives_failures(name):
    broken, runs, failures = [], [], []
    as_lives = METHODS[name].needs_microsimulation

    def guard(a, b):
        broken.extend([a] * bool(np.any(b < 1.95)))
        if np.any(b > 2.7):
            # A reweighted set that fails is not a failed run.
            failures.extend([a] * (not as_lives))
            raise ValueError("too large")

    def on_run():
        runs.append(1)
        if as_lives and len(runs) == 1:
            failures.append(1)
            raise ValueError("the first sample is lost")

    problem = problem_for(name, guard=guard, on_run=on_run, constraint=lambda p: p["b"] >= 1.95)
    result = run(problem, name, max_runs=40 if as_lives else BUDGETS.get(name, 4000))
    attrs = result["posterior"].attrs
    assert not broken
    assert draws_of(result)[:, 1].min() >= 1.95
    assert np.all(np.abs(point_of(result) - MEAN) < SDS)
    assert attrs["failed_runs"] == len(failures)
    assert "failed-runs" in attrs["warnings"] or not failures


def test_a_simulator_that_never_works_stops_it(name):
    def guard(a, b):
        raise ZeroDivisionError("my own words")

    with pytest.raises(bc.SimulatorError, match="my own words"):
        run(problem_for(name, guard=guard), name)


def test_an_unknown_option_is_refused(name):
    with pytest.raises(bc.InputError, match=r"no option 'max_run'.*Did you mean 'max_runs'"):
        bc.calibrate(problem_for(name), name, max_run=5)
