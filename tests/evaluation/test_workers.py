import importlib.util
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayescal as bc
from bayescal.evaluation.parallel.chunks import CallQueue, ChunkSizer
from bayescal.evaluation.parallel.worker import frame, messages
from bayescal.problem.model import Call
from tests.evaluation.support import (
    assert_same,
    echo,
    evaluate,
    evaluator_for,
    is_gone,
    points,
    problem_of,
    wait_until,
)


def test_two_workers_give_what_one_does_and_leave_nothing_behind():
    offset = 0.25

    def simulate(params, rng):
        print("chatter")
        if params["b"] > 0.95:
            raise ValueError("too high")
        return {"y": [offset + rng.random(), np.random.random()], "cost": pd.Series({"drug": params["a"], "care": 1})}

    lock = threading.Lock()
    problem = problem_of(simulate, outputs=["cost"], constraint=lambda params: not lock.locked())
    before = set(psutil.Process().children(recursive=True))
    shared = evaluate(problem, points(500), workers=2)
    assert set(psutil.Process().children(recursive=True)) <= before
    assert_same(shared, evaluate(problem, points(500)))
    assert len(np.unique(shared.outputs["y"][np.isfinite(shared.log_likelihood)], axis=0)) == 500 - len(shared.failures)


def test_each_worker_gets_the_data_once_and_its_share_of_the_threads(tmp_path, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "64")

    class Heavy:
        def __init__(self):
            self.data = np.ones(12_500_000)

        def __setstate__(self, state):
            self.data = state["data"]
            with (tmp_path / "arrivals").open("a") as file:
                file.write(f"{os.getpid()}\n")

        def __call__(self, params):
            from threadpoolctl import threadpool_info

            while len((tmp_path / "arrivals").read_text().split()) < 2:
                time.sleep(0.01)
            return {"y": [self.data[-1], max(library["num_threads"] for library in threadpool_info())]}

    with evaluator_for(problem_of(Heavy()), workers=2) as evaluator:
        runs = np.concatenate([evaluator.run(points(6)).runs for _ in range(3)])
        data, threads = evaluator.outputs(runs)["y"].T
    assert len((tmp_path / "arrivals").read_text().split()) == 2
    assert (data == 1).all() and (threads <= max(1, os.cpu_count() // 2)).all()


def test_a_module_loaded_straight_from_a_file_is_pickled_by_value(tmp_path, monkeypatch):
    (tmp_path / "m.py").write_text(
        "def twice(a):\n    return 2 * a\n\ndef simulate(p):\n    return {'y': [twice(p['a']), p['b']]}"
    )
    spec = importlib.util.spec_from_file_location("not_on_the_path", tmp_path / "m.py")
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, spec.name, module)
    spec.loader.exec_module(module)
    made = evaluate(problem_of(module.simulate), points(3), timeout=60)
    np.testing.assert_array_equal(made.outputs["y"], points(3) * [2, 1])


def test_a_simulator_that_cannot_be_pickled_is_refused():
    lock = threading.Lock()
    with pytest.raises(bc.InputError, match="cannot be sent to a worker"):
        evaluate(problem_of(lambda params: lock), points(2), workers=2)


def test_a_workers_traceback_and_output_errors_reach_the_user():
    def simulate(params):
        return {"y": params["mistyped"]} if params["a"] < 0.9 else {"y": [1, 2, 3]}

    with evaluator_for(problem_of(simulate), timeout=60) as evaluator:
        with pytest.raises(bc.InputError, match=r"shape \(3,\)"):
            evaluator.run(np.full((1, 2), 0.95))
        with pytest.raises(bc.SimulatorError, match=r"(?s)in simulate.*mistyped"):
            evaluator.run(np.zeros((20, 2)))


def test_a_lost_workers_runs_are_made_again_and_only_the_culprit_fails(tmp_path):
    def simulator(fragile):
        def simulate(params, rng):
            once = 0.30 < params["a"] < 0.31 and not (tmp_path / "died").exists()
            if fragile and (once or 0.70 < params["a"] < 0.71):
                (tmp_path / "died").touch()
                psutil.Process().kill()
            return {"y": rng.random(2)}

        return problem_of(simulate)

    made, sound = evaluate(simulator(True), points(100), workers=2), evaluate(simulator(False), points(100))
    assert list(made.failures) == [70] and made.failures[70].kind == "crash"
    assert ("exit status" if sys.platform == "win32" else "SIGKILL") in made.failures[70].message
    np.testing.assert_array_equal(np.delete(made.log_likelihood, 70), np.delete(sound.log_likelihood, 70))


def test_a_hung_run_times_out_with_its_children_and_a_longer_timeout_tries_it_again(tmp_path):
    def simulate(params):
        if 0.5 < params["a"] < 0.55 and not (tmp_path / "mended").exists():
            helper = subprocess.Popen(
                [sys.executable, "-S", "-c", "import time; time.sleep(600)"], start_new_session=True
            )
            with (tmp_path / "helpers").open("a") as file:
                file.write(f"{helper.pid}\n")
            helper.wait()
        return {"y": [params["a"], params["b"]]}

    problem, store = problem_of(simulate), tmp_path / "runs.db"
    made = evaluate(problem, points(20), timeout=1, store=store)
    assert list(made.failures) == [10] and made.failures[10].kind == "timeout"
    wait_until(lambda: is_gone(int((tmp_path / "helpers").read_text())))
    (tmp_path / "mended").touch()
    assert_same(evaluate(problem, points(20), timeout=1, store=store), made)
    assert_same(evaluate(problem, points(20), timeout=60, store=store), evaluate(problem_of(echo), points(20)))


def test_a_vectorised_block_that_hangs_loses_only_the_set_at_fault():
    def simulate(params):
        time.sleep(600 * (params["a"] > 0.95).any())
        return {"y": np.column_stack([params["a"], params["b"]])}

    made = evaluate(problem_of(simulate, vectorized=True), points(20), timeout=1)
    assert {row: why.kind for row, why in made.failures.items()} == {19: "timeout"}
    np.testing.assert_array_equal(made.outputs["y"][:19], points(20)[:19])


def test_a_file_race_is_caught_and_leaves_nothing_in_the_store(tmp_path):
    def simulate(params):
        (tmp_path / f"worker {os.getpid()}").touch()
        while len(list(tmp_path.glob("worker *"))) < 2:
            time.sleep(0.01)
        Path(tmp_path, str(os.getpid())).write_text(repr(params["a"]))
        Path(tmp_path, str(os.getpid())).replace(tmp_path / "input.txt")
        time.sleep(0.05)
        return {"y": [float((tmp_path / "input.txt").read_text()), 0]}

    with pytest.raises(bc.SimulatorError, match="disturb each other"):
        evaluate(problem_of(simulate), points(20), workers=2, store=tmp_path / "runs.db")
    made = evaluate(problem_of(simulate), points(20), store=tmp_path / "runs.db")
    np.testing.assert_array_equal(made.outputs["y"][:, 0], points(20)[:, 0])


@pytest.mark.parametrize(("seconds", "first_chunk"), [(1e-4, range(100, 400)), (10, [1])])
def test_quick_runs_are_sent_together_and_slow_ones_alone(seconds, first_chunk):
    sizer = ChunkSizer(0.03)
    assert sizer.size(2000, 2) == 1
    sizer.note(500, 500 * seconds)
    assert sizer.size(2000, 2) in first_chunk
    assert sizer.size(2, 2) == 1


def test_calls_lost_together_are_tried_again_one_by_one():
    pending = CallQueue([Call(np.zeros((1, 1)), seed, None) for seed in range(5)])
    assert pending.lost(pending.take(2), "died") == []
    assert [pending.take(9) for _ in range(3)] == [[0], [1], [2, 3, 4]]


@given(st.lists(st.binary(max_size=40), max_size=5), st.integers(1, 50), st.integers(0, 9))
def test_messages_arrive_whole_or_not_at_all_however_the_pipe_cuts_them(sent, step, torn):
    stream = b"noise" + b"hello" + b"".join(map(frame, sent)) + frame("last")[:torn]
    pieces = iter([stream[at : at + step] for at in range(0, len(stream), step)])
    assert list(messages(lambda: next(pieces, b""), after=b"hello")) == sent
