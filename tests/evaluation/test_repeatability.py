"""A simulator that ignores its seed is told so by its first calibration, at the cost of a run at most."""

import importlib
import random

import numpy as np
import pytest

import bayescal as bc
from bayescal.evaluation.evaluator import Evaluator
from tests.evaluation.support import echo, evaluator_for, noisy, points, problem_of


def drawing(draw, calls=None):
    def simulate(params, rng):
        if calls is not None:
            calls.append(params)
        return {"y": [params["a"] + 0.01 * draw(rng), params["b"]]}

    return problem_of(simulate)


def attrs_of(problem, method="amis", **options):
    return bc.calibrate(problem, method, seed=1, ess=50, draws=100, **options)["posterior"].attrs


@pytest.mark.parametrize("method", ["amis", "sir", "nelder-mead"])
def test_a_generator_of_its_own_is_noticed_and_every_run_is_counted(method):
    own, calls = np.random.default_rng(1), []
    attrs = attrs_of(drawing(lambda rng: rng.random() + own.random(), calls), method)
    assert attrs["warnings"].count("not-repeatable") == 1 and len(calls) == attrs["simulator_runs"]


def test_the_check_changes_no_draw_and_costs_a_sound_simulator_one_run(monkeypatch):
    problem = drawing(lambda rng: rng.random())
    checked = bc.calibrate(problem, seed=1, ess=50)["posterior"]
    monkeypatch.setattr(Evaluator, "check_repeatable", lambda self: None)
    unchecked = bc.calibrate(problem, seed=1, ess=50)["posterior"]
    np.testing.assert_array_equal(checked["a"], unchecked["a"])
    assert "not-repeatable" not in checked.attrs["warnings"]
    assert checked.attrs["simulator_runs"] == unchecked.attrs["simulator_runs"] + 1


def test_a_simulator_that_was_seen_to_be_deterministic_costs_nothing():
    with evaluator_for(problem_of(echo)) as evaluator:
        evaluator.run(points(3)[[0, 1, 2, 1]])
        evaluator.check_repeatable()
    assert (evaluator.runs, evaluator.notices) == (4, [])


@pytest.mark.parametrize(
    ("draw", "warned"),
    [
        (lambda rng: np.random.default_rng().random(), True),
        (lambda rng: rng.random(), False),
        (lambda rng: rng.spawn(1)[0].random(), False),
        (lambda rng: np.random.random(312)[0], False),
        (lambda rng: random.random(), False),
    ],
    ids=["own", "rng", "spawned", "a whole block of numpy.random", "random"],
)
def test_with_no_run_left_it_goes_by_which_generators_were_used(draw, warned):
    calls = []
    with evaluator_for(drawing(draw, calls), budget=2) as evaluator:
        evaluator.run(points(1))
        evaluator.run(points(1))
        evaluator.check_repeatable()
    assert (len(calls), len(evaluator.notices)) == (2, warned)


def test_a_long_calibration_with_a_store_is_told_before_it_is_interrupted(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(importlib.import_module("bayescal.calibrate"), "_LONG_SECONDS", 0)
    calls = []

    def draw(rng):
        if len(calls) > 1100:
            raise KeyboardInterrupt
        return np.random.default_rng().random()

    with pytest.raises(KeyboardInterrupt):
        bc.calibrate(drawing(draw, calls), "sir", store=tmp_path / "runs.db")
    assert capsys.readouterr().err.count("Warning: not-repeatable") == 1


def test_a_vectorised_block_is_repeated_whole():
    def simulate(params, rng):
        return {"y": np.column_stack(list(noisy(params, rng)["y"]))}

    with evaluator_for(problem_of(simulate, vectorized=True)) as evaluator:
        evaluator.run(points(10))
        evaluator.check_repeatable()
    assert (evaluator.runs, evaluator.notices) == (20, [])
