"""Small problems, and a way to run the evaluator with no method on top."""

import multiprocessing.forkserver
import os
import signal
import sqlite3
import sys
import time
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import cloudpickle
import numpy as np
import psutil
import pytest

import bayescal as bc
from bayescal.calibrate import open_evaluator
from bayescal.evaluation.seeds import Seeds

PRIORS = {"a": (0, 1), "b": (0, 1)}
TARGETS = {"y": bc.targets.Normal([0.4, 0.6], sd=0.1)}


def echo(params):
    return {"y": [params["a"], params["b"]]}


def noisy(params, rng):
    return {"y": [params["a"] + rng.random(), params["b"] + np.random.random()]}


def problem_of(simulator, priors=PRIORS, targets=TARGETS, **options):
    return bc.Problem(simulator, priors, targets, **options)


def points(count):
    """`a` rises evenly through (0, 1), so that a test can tell which runs it has made fail."""
    return np.column_stack([(np.arange(count) + 0.5) / count, np.random.default_rng(count).random(count)])


@contextmanager
def evaluator_for(problem, seed=1, budget=10**7, progress=False, **where):
    with open_evaluator(problem._model, Seeds(seed), budget, "test", progress, **where) as evaluator:
        yield evaluator


def evaluate(problem, x, **settings):
    with evaluator_for(problem, **settings) as evaluator:
        batch = evaluator.run(x)
        rows = {run: row for row, run in enumerate(batch.runs.tolist())}
        return SimpleNamespace(
            log_likelihood=batch.log_likelihood,
            outputs=evaluator.outputs(batch.runs),
            failures={rows[run]: failure for run, failure in evaluator.ledger.failures.items()},
            labels=evaluator.output_labels,
            notices=[notice.code for notice in evaluator.notices],
            runs=evaluator.runs,
        )


def assert_same(one, other):
    np.testing.assert_array_equal(one.log_likelihood, other.log_likelihood)
    np.testing.assert_equal(one.outputs, other.outputs)
    assert (one.labels, one.runs) == (other.labels, other.runs)
    assert {row: why.message for row, why in one.failures.items()} == {
        row: why.message for row, why in other.failures.items()
    }


def stored_runs(store):
    """What another program would find committed."""
    if not Path(store).exists():
        return 0
    with closing(sqlite3.connect(store, timeout=30)) as connection:
        if not connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'runs'").fetchone():
            return 0
        return connection.execute("SELECT count(*) FROM runs").fetchone()[0]


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


def require_posix(what):
    if sys.platform == "win32":
        pytest.skip(f"Windows has no {what}")


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def fork_server():
    """A context whose processes start at once, since the slow imports were made for them all."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["arviz", "distributed", "scipy.stats", __name__])
    # Once it runs, Dask cannot replace that list with its own.
    multiprocessing.forkserver.ensure_running()
    return context


@contextmanager
def caller(script, folder, *arguments):
    """`script(*arguments)` in a process and a session of its own. Its standard error goes to `folder / "stderr"`."""
    require_posix("sessions and signals")
    pickled = cloudpickle.dumps(partial(script, *arguments))
    process = fork_server().Process(target=_as_a_script, args=(pickled, folder))
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def exit_status(process):
    process.join(120)
    return process.exitcode


def _as_a_script(pickled, folder):
    os.setsid()
    os.chdir(folder)
    os.dup2(os.open("stderr", os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 2)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    cloudpickle.loads(pickled)()
