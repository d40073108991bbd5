"""Whatever befalls the caller or the disk, no committed run is lost and no wrong one comes back."""

import multiprocessing
import os
import signal
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

import bayescal as bc
from bayescal.evaluation.store import database
from tests.evaluation.support import (
    assert_same,
    caller,
    evaluate,
    exit_status,
    is_gone,
    noisy,
    points,
    problem_of,
    stored_runs,
    wait_until,
)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "runs.db"


def assert_resumes(store, count):
    assert_same(evaluate(problem_of(noisy), points(count), store=store), evaluate(problem_of(noisy), points(count)))
    assert stored_runs(store) == count


def test_sigkill_at_random_moments(tmp_path, store):
    def script():
        # Committing every run puts most of the kills in the middle of a write.
        database._COMMIT_SECONDS = 0
        evaluate(problem_of(lambda params, rng: time.sleep(2e-3) or noisy(params, rng)), points(1000), store=store)
        time.sleep(600)

    committed = 0
    for delay in np.random.default_rng(1).uniform(0, 0.1, 5):
        with caller(script, tmp_path) as process:
            wait_until(lambda: stored_runs(store) > min(committed, 999))  # noqa: B023
            time.sleep(delay)
            committed = stored_runs(store)
            process.kill()
            assert exit_status(process) == -signal.SIGKILL
        assert stored_runs(store) >= committed
        committed = stored_runs(store)
    assert_resumes(store, 1000)


@pytest.mark.parametrize(
    ("workers", "how"),
    [(1, "SIGINT"), (2, "SIGINT"), (2, "SIGKILL")],
    ids=["Ctrl-C", "Ctrl-C with workers", "SIGKILL with workers"],
)
def test_runs_before_a_long_one_are_kept_and_no_process_outlives_the_caller(tmp_path, store, workers, how):
    if how == "SIGKILL" and sys.platform != "linux":
        pytest.skip("only Linux ends a dead caller's children at once")

    def simulate(params, rng):
        if params["a"] > 0.99:
            helper = subprocess.Popen(["sleep", "600"])
            Path("hung").touch()
            helper.wait()
        return {"y": [params["a"] + rng.random(), params["b"] + np.random.random()]}

    def script():
        try:
            evaluate(problem_of(simulate), points(100), store=store, workers=workers)
        except KeyboardInterrupt:
            sys.exit(len(psutil.Process().children(recursive=True)) + 100)

    with caller(script, tmp_path) as process:
        wait_until(lambda: (tmp_path / "hung").exists() and stored_runs(store) == 99)
        family = psutil.Process(process.pid).children(recursive=True)
        # A terminal signals the whole foreground group.
        os.killpg(process.pid, getattr(signal, how))
        status = exit_status(process)
        wait_until(lambda: all(is_gone(member.pid) for member in family))
    assert not (tmp_path / "stderr").read_text()
    assert workers == 1 or status == (100 if how == "SIGINT" else -signal.SIGKILL)
    assert_resumes(store, 100)


@pytest.mark.parametrize("threads", [False, True], ids=["processes", "threads"])
def test_after_ctrl_c_an_executor_starts_no_other_run(tmp_path, threads):
    def script():
        if threads:
            executor, simulator = ThreadPoolExecutor(1), bc.Command(["sh", "-c", "touch hung; sleep 600"])
        else:
            executor = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
            simulator = lambda params: Path("hung").touch() or [time.sleep(0.1) for _ in range(6000)]  # noqa: E731
        with suppress(KeyboardInterrupt), executor:
            evaluate(problem_of(simulator), points(10), executor=executor)

    with caller(script, tmp_path) as process:
        wait_until((tmp_path / "hung").exists)
        os.killpg(process.pid, signal.SIGINT)
        assert exit_status(process) == 0


def test_ctrl_c_commits_the_runs_that_were_still_waiting(store):
    def simulate(params, rng):
        if params["a"] > 0.5:
            raise KeyboardInterrupt
        return noisy(params, rng)

    with pytest.raises(KeyboardInterrupt):
        evaluate(problem_of(simulate), points(100), store=store)
    assert stored_runs(store) == 50


def test_a_full_disk_stops_the_calibration_and_keeps_what_was_committed(tmp_path, store):
    evaluate(problem_of(noisy), points(3000)[:200], store=store)

    def script():
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
        evaluate(problem_of(noisy), points(3000), store=store)

    with caller(script, tmp_path) as process:
        assert exit_status(process) == 1
    assert "Make room on its disk" in (tmp_path / "stderr").read_text()
    assert 200 <= stored_runs(store) < 3000
    assert_resumes(store, 3000)


def test_changed_numbers_are_run_again(store):
    evaluate(problem_of(noisy), points(50), store=store)
    with closing(sqlite3.connect(store)) as connection, connection:
        connection.execute("UPDATE runs SET outputs = zeroblob(16) WHERE id % 7 = 0")
    made = evaluate(problem_of(noisy), points(50), store=store)
    assert_same(made, evaluate(problem_of(noisy), points(50)))
    assert made.notices == ["damaged-store"] and stored_runs(store) == 57
    assert_same(evaluate(problem_of(noisy), points(50), store=store), made)
    assert stored_runs(store) == 57


def test_damage_anywhere_gives_the_right_answer_or_a_refusal(store):
    sound = evaluate(problem_of(noisy), points(150), store=store)
    whole, rng, refused = store.read_bytes(), np.random.default_rng(1), 0
    for trial in range(60):
        at, length = int(rng.integers(1, len(whole))), int(rng.choice([1, 30, 3000]))
        store.write_bytes(whole[:at] if trial % 6 == 0 else whole[:at] + rng.bytes(length) + whole[at + length :])
        try:
            assert_same(evaluate(problem_of(noisy), points(150), store=store), sound)
        except bc.InputError as error:
            assert str(store) in str(error) and "simulator has changed" not in str(error)
            refused += 1
    assert 0 < refused < 60


@pytest.mark.parametrize(
    ("contents", "words"),
    [
        (b"age,value\n50,0.3\n", "not a bayescal store"),
        (b"\n", "not a bayescal store"),
        ("CREATE TABLE runs (patient)", "not a bayescal store"),
        ("PRAGMA application_id = 1650680172; PRAGMA user_version = 2", "format 2"),
    ],
)
def test_a_foreign_file_is_refused_and_left_as_it_is(store, contents, words):
    if isinstance(contents, bytes):
        store.write_bytes(contents)
    else:
        with closing(sqlite3.connect(store)) as connection:
            connection.executescript(contents)
    before = store.read_bytes()
    with pytest.raises(bc.InputError, match=words):
        bc.calibrate(problem_of(noisy), "sir", store=store)
    assert store.read_bytes() == before
