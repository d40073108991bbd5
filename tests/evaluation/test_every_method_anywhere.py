"""For every registered method, where the runs were made and whether they were interrupted changes nothing."""

import signal

import pytest
import xarray as xr

from bayescal.evaluation import execution
from bayescal.evaluation.parallel.pool import WorkerPool
from bayescal.methods.registry import METHODS
from tests.evaluation.small_problems import calibrate, calibrate_until_killed
from tests.evaluation.support import caller, exit_status, stored_runs


@pytest.fixture(scope="module")
def lasting_pool():
    """Worker processes that serve one problem for every method, since starting them costs more than all else."""
    pools = {}

    class Lasting(WorkerPool):
        def close(self):
            pass

    def pool_for(serialised, *settings):
        if serialised.pickled not in pools:
            pools[serialised.pickled] = Lasting(serialised, *settings)
        return pools[serialised.pickled]

    yield pool_for
    for pool in pools.values():
        WorkerPool.close(pool)


def assert_identical(one, other):
    for group in ("posterior", "point_estimate", "evaluations"):
        assert list(one[group].data_vars) == list(other[group].data_vars)
        for name in one[group].data_vars:
            xr.testing.assert_equal(one[group][name], other[group][name])
    for name in ("simulator_runs", "converged", "warnings"):
        assert one["posterior"].attrs[name] == other["posterior"].attrs[name]


@pytest.mark.parametrize("name", METHODS)
def test_workers_dask_and_resuming_give_the_same_draws(name, dask_client, lasting_pool, monkeypatch, tmp_path):
    alone = calibrate(name)
    monkeypatch.setattr(execution, "WorkerPool", lasting_pool)
    assert_identical(calibrate(name, workers=2), alone)
    assert_identical(calibrate(name, executor=dask_client), alone)

    runs, store = alone["posterior"].attrs["simulator_runs"], tmp_path / "runs.db"
    with caller(calibrate_until_killed, tmp_path, name, store, runs * 3 // 4) as process:
        assert exit_status(process) == -signal.SIGKILL, (tmp_path / "stderr").read_text()
    # A sample of lives is made anew rather than stored.
    assert stored_runs(store) > 0 or METHODS[name].needs_microsimulation
    assert_identical(calibrate(name, store=store), alone)
    assert stored_runs(store) <= runs
