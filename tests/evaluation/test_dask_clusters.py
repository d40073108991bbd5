"""Clusters whose workers come and go, as they do under a batch system."""

import ctypes
import logging
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dask
import pytest
from distributed import Client, LocalCluster

from tests.evaluation.support import assert_same, evaluate, points, problem_of, wait_until


@contextmanager
def calibrating(problem, runs, **options):
    """A cluster on loopback, and the future of some runs on it. A hang then fails the test."""
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        ThreadPoolExecutor(1) as thread,
        LocalCluster(threads_per_worker=1, silence_logs=logging.CRITICAL, **local, **options) as cluster,
        Client(cluster, set_as_default=False, timeout=120) as client,
    ):
        yield cluster, thread.submit(evaluate, problem, points(runs), executor=client)


def problem_with(before=lambda params: None):
    return problem_of(lambda params, rng: before(params) or {"y": rng.random(2)})


@pytest.mark.parametrize("how", ["scaled to zero", "killed"])
def test_new_workers_take_over_when_all_have_gone(tmp_path, how):
    def wait(params):
        (tmp_path / "started").touch()
        while not (tmp_path / "replaced").exists():
            time.sleep(0.05)

    with calibrating(problem_with(wait), 6, n_workers=1) as (cluster, made):
        wait_until((tmp_path / "started").exists)
        (old,) = cluster.scheduler.workers
        if how == "killed":
            cluster.workers[0].process.process._process.kill()
        else:
            cluster.scale(0)
            wait_until(lambda: not cluster.workers)
        wait_until(lambda: old not in cluster.scheduler.workers)
        (tmp_path / "replaced").touch()
        cluster.scale(1)
        assert_same(made.result(90), evaluate(problem_with(), points(6)))
        wait_until(lambda: not any(name.startswith("bayescal") for name in cluster.scheduler.plugins))


def test_an_adaptive_cluster_grows_from_nothing_and_shrinks_again():
    with calibrating(problem_with(), 20, n_workers=0) as (cluster, made):
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=5)
        assert_same(made.result(90), evaluate(problem_with(), points(20)))
        wait_until(lambda: not cluster.scheduler.workers)


@pytest.mark.skipif(sys.platform == "win32", reason="it calls the C library's sleep")
def test_a_run_that_holds_the_gil_past_the_workers_time_to_live_is_not_lost(tmp_path):
    def hold(params):
        if params["a"] < 0.25:
            with (tmp_path / "tries").open("a") as file:
                file.write("x")
            # PyDLL keeps the lock during a call, as much compiled code does. Dask waits at least 5 s for a heartbeat,
            # and then some seconds for the worker to close. The first try must outlast both.
            ctypes.PyDLL(None).sleep(60 if (tmp_path / "tries").read_text() == "x" else 7)

    with (
        dask.config.set({"distributed.scheduler.worker-ttl": "1s"}),
        calibrating(problem_with(hold), 3, n_workers=1) as (_, made),
    ):
        assert_same(made.result(90), evaluate(problem_with(), points(3)))
    assert (tmp_path / "tries").read_text() == "xx"
