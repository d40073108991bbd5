"""A simulator and the calibration do not impose their process-wide settings on each other."""

import io
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import bayescal as bc
from tests.evaluation.support import assert_same, echo, evaluate, points, problem_of


@pytest.mark.parametrize("where", [{}, {"timeout": 60}], ids=["here", "in a worker"])
def test_a_run_that_fails_leaves_no_folder_stream_or_error_setting_behind(tmp_path, monkeypatch, where):
    def simulate(params):
        assert np.geterr()["under"] == "ignore" and not sys.stdout.closed
        os.chdir("model")
        if params["a"] < 0.2:
            np.seterr(all="raise")
            sys.stdout = io.StringIO()
            sys.stdout.close()
            raise ValueError("solver failed")
        os.chdir("..")
        return {"y": [params["a"], params["b"]]}

    (tmp_path / "model").mkdir()
    monkeypatch.chdir(tmp_path)
    assert sorted(evaluate(problem_of(simulate), points(10), **where).failures) == [0, 1]
    assert Path.cwd() == tmp_path


@pytest.mark.parametrize("method", ["amis", "bfgs", "sir"])
def test_strict_arithmetic_changes_no_result(method):
    problem = problem_of(echo, targets={"y": bc.targets.Normal([0.4, 0.6], sd=0.01)})
    usual = bc.calibrate(problem, method, seed=1, max_runs=400)
    with np.errstate(all="raise"), warnings.catch_warnings(action="error", category=RuntimeWarning):
        strict = bc.calibrate(problem, method, seed=1, max_runs=400)
        assert np.geterr()["under"] == "raise"
    assert strict["point_estimate"]["a"] == usual["point_estimate"]["a"]


def test_strict_arithmetic_still_holds_for_the_simulator_wherever_it_runs():
    problem = problem_of(lambda params: {"y": np.exp([-1000.0 * (params["a"] > 0.9), 0])})
    with np.errstate(all="raise"):
        here, there = evaluate(problem, points(10)), evaluate(problem, points(10), timeout=60)
    assert list(here.failures) == [9]
    assert_same(here, there)


SCRIPT = """
import multiprocessing, sys
from dataclasses import dataclass

@dataclass
class Arm:
    risk: float

def double(arm):
    return 2 * arm.risk

def simulate(params):
    with multiprocessing.get_context(sys.argv[1]).Pool(1) as pool:
        return {"y": pool.map(double, [Arm(params["a"]), Arm(1)])}

if __name__ == "__main__":
    from tests.evaluation.support import evaluate, points, problem_of
    print(evaluate(problem_of(simulate), points(2), timeout=60).outputs["y"].tolist())
"""


@pytest.mark.parametrize("start", ["fork", "spawn"] if sys.platform == "linux" else ["spawn"])
def test_a_simulator_in_a_script_may_have_a_pool_of_its_own(tmp_path, monkeypatch, start):
    (tmp_path / "study.py").write_text(SCRIPT, encoding="utf-8")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    done = subprocess.run([sys.executable, tmp_path / "study.py", start], capture_output=True, text=True, timeout=120)
    assert done.stdout.strip() == "[[0.5, 2.0], [1.5, 2.0]]", done.stderr
