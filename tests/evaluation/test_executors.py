import multiprocessing
import os
import random
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing, suppress
from unittest.mock import Mock

import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import bayescal as bc
from bayescal.evaluation.parallel import executors
from bayescal.evaluation.parallel.dask_backend import DaskBackend
from tests.evaluation.support import assert_same, echo, evaluate, evaluator_for, points, problem_of

pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded:DeprecationWarning")


def random_problem(before=lambda params: None):
    def simulate(params, rng):
        before(params)
        return {"y": [params["a"] + rng.random(), np.random.random() + random.random()]}

    return problem_of(simulate)


def counting_arrivals(folder):
    class Simulator:
        def __init__(self):
            self.data = np.ones(100_000)

        def __setstate__(self, state):
            with (folder / "arrivals").open("a") as file:
                file.write(f"{os.getpid()}\n")

        def __call__(self, params):
            return {"y": [params["a"], params["b"]]}

    return problem_of(Simulator())


def dying(folder, at, always):
    def die(params):
        if at < params["a"] < at + 0.01 and (always or not (folder / "died").exists()):
            (folder / "died").touch()
            psutil.Process().kill()

    return random_problem(die)


def forked(executor=ProcessPoolExecutor):
    """Forking is quicker, but only Linux does it safely."""
    return executor(2, mp_context=multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn"))


@pytest.mark.parametrize("start", ["fork", "spawn"] if sys.platform == "linux" else ["spawn"])
def test_a_closure_gives_the_same_on_a_process_pool(start):
    with ProcessPoolExecutor(1 if start == "spawn" else 2, mp_context=multiprocessing.get_context(start)) as pool:
        assert_same(evaluate(random_problem(), points(300), executor=pool), evaluate(random_problem(), points(300)))
        assert pool.submit(abs, -1).result() == 1


def test_dask_gives_the_same(dask_client):
    # The pause gives Dask's event loop its turn between the seeding and the draws.
    problem = random_problem(lambda params: time.sleep(0.002))
    assert_same(evaluate(problem, points(300), executor=dask_client), evaluate(random_problem(), points(300)))
    assert not any(dask_client.run(lambda: len(executors._worker_models)).values())


def test_dask_workers_get_shares_that_end_together():
    given = Counter()

    def submit(_, tasks, key, workers, allow_other_workers):
        assert allow_other_workers
        given[workers[0]] += len(tasks)
        return [Mock(task=task, done=lambda: False) for task in tasks]

    client = Mock(status="running", asynchronous=False, nthreads=lambda: {"wide": 6, "narrow": 2}, map=submit)
    with closing(DaskBackend(client, random_problem()._model, None)) as backend:
        assert backend.width() == 8
        for tasks in (range(5), range(5, 24)):
            assert [future.task for future in backend.submit(list(tasks))] == list(tasks)
    assert given == {"wide": 18, "narrow": 6}


@pytest.mark.parametrize("kind", ["pool", "dask"])
def test_the_model_reaches_each_worker_once(kind, tmp_path, request):
    with forked() as pool:
        executor = pool if kind == "pool" else request.getfixturevalue("dask_client")
        with evaluator_for(counting_arrivals(tmp_path), executor=executor) as evaluator:
            for _ in range(5):
                evaluator.run(points(20))
    arrivals = (tmp_path / "arrivals").read_text().split()
    assert 1 <= len(arrivals) == len(set(arrivals)) <= 2


def test_workers_that_cannot_see_the_callers_files_are_sent_the_model(tmp_path):
    class Elsewhere(ProcessPoolExecutor):
        def submit(self, task):
            reference, *rest = task.args
            return super().submit(task.func, reference._replace(path=str(tmp_path / "absent")), *rest)

    with forked(Elsewhere) as pool:
        assert_same(evaluate(random_problem(), points(100), executor=pool), evaluate(random_problem(), points(100)))


def test_a_broken_process_pool_loses_no_run(tmp_path):
    with forked() as pool:
        made = evaluate(dying(tmp_path, 0.5, always=False), points(100), executor=pool)
    assert_same(made, evaluate(random_problem(), points(100)))
    assert made.notices == ["broken-executor"]


def let_it_recover(client):
    # Dask does not always restart a worker that dies young. The later tests can do with one.
    with suppress(TimeoutError):
        client.wait_for_workers(2, timeout=20)


def test_a_killed_dask_worker_loses_no_run(tmp_path, dask_client):
    made = evaluate(dying(tmp_path, 0.5, always=False), points(100), executor=dask_client)
    let_it_recover(dask_client)
    assert (tmp_path / "died").exists()
    assert_same(made, evaluate(random_problem(), points(100)))


def test_only_a_run_that_keeps_killing_dask_workers_fails(tmp_path, dask_client):
    made = evaluate(dying(tmp_path, 0.5, always=True), points(100), executor=dask_client)
    let_it_recover(dask_client)
    assert {row: why.kind for row, why in made.failures.items()} == {50: "crash"}
    sound = evaluate(random_problem(), points(100))
    np.testing.assert_array_equal(np.delete(made.log_likelihood, 50), np.delete(sound.log_likelihood, 50))


def test_a_run_that_hangs_on_dask_times_out(dask_client):
    problem = random_problem(lambda params: time.sleep(600 * (params["a"] > 0.9)))
    made = evaluate(problem, points(10), executor=dask_client, timeout=1)
    assert {row: why.kind for row, why in made.failures.items()} == {9: "timeout"}


@pytest.mark.parametrize(
    ("draw", "notices"),
    [
        (lambda rng: rng.random(), []),
        (lambda rng: np.random.rand(), ["shared-generator"]),
        (lambda rng: random.random(), ["shared-generator"]),
    ],
    ids=["rng", "numpy.random", "random"],
)
def test_threads_warn_if_they_share_a_global_generator(draw, notices):
    problem = problem_of(lambda params, rng: {"y": [draw(rng), 0]})
    state = np.random.get_state()[1].copy(), random.getstate()
    with ThreadPoolExecutor(4) as threads:
        made = evaluate(problem, points(100), executor=threads)
    assert made.notices == notices
    np.testing.assert_equal((np.random.get_state()[1], random.getstate()), state)
    if not notices:
        assert_same(made, evaluate(problem, points(100)))


def test_threads_do_not_each_start_all_blas_threads():
    if not any(each["user_api"] == "blas" for each in threadpool_info()):
        pytest.skip("Apple's Accelerate has no setting for its threads")

    def blas_threads():
        return max(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as threads:
        made = evaluate(problem_of(lambda params: {"y": [blas_threads(), 1]}), points(4), executor=threads)
        assert (made.outputs["y"] == 1).all() and blas_threads() == 2


def test_a_timeout_is_refused_on_threads_however_they_are_wrapped():
    from concurrent.futures import Executor

    with ThreadPoolExecutor(2) as threads:
        wrapped = type("Wrapped", (Executor,), {"submit": staticmethod(threads.submit)})()
        for executor in (threads, wrapped):
            with pytest.raises(bc.InputError, match="threads, which cannot be stopped"):
                evaluate(problem_of(echo), points(4), executor=executor, timeout=1)


@pytest.mark.parametrize("writes", [False, True])
def test_runs_are_repeated_only_for_a_simulator_that_uses_files(tmp_path, writes):
    calls = []

    def simulate(params):
        calls.append(writes and (tmp_path / str(params["a"])).write_text(""))
        return echo(params)

    with ThreadPoolExecutor(2) as threads:
        assert not evaluate(problem_of(simulate), points(20), executor=threads).notices
    assert len(calls) == 20 + 3 * writes


def test_a_simulator_that_ignores_its_seed_is_not_taken_for_a_file_race(tmp_path):
    def simulate(params):
        (tmp_path / "log").write_text("")
        return {"y": np.random.default_rng().random(2)}

    with ThreadPoolExecutor(2) as threads:
        assert evaluate(problem_of(simulate), points(20), executor=threads).notices == ["not-repeatable"]


def test_a_closed_executor_or_one_beside_workers_is_refused():
    with ThreadPoolExecutor(1) as threads, pytest.raises(bc.InputError, match="drop one"):
        evaluate(problem_of(echo), points(2), executor=threads, workers=2)
    with pytest.raises(bc.SimulatorError, match="still open"):
        evaluate(problem_of(echo), points(2), executor=threads)
