import logging
import sys

import dask
import pytest
from distributed import Client, LocalCluster

from tests.evaluation.support import fork_server

# An idle cluster otherwise spends a fifth of a core on watching itself.
QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.memory.monitor-interval": "10s",
}


@pytest.fixture(scope="package", autouse=True)
def cheap_dask_workers():
    method = "spawn" if sys.platform == "win32" else fork_server().get_start_method()
    with dask.config.set({**QUIET, "distributed.worker.multiprocessing-method": method}):
        yield


@pytest.fixture(scope="package")
def dask_client(cheap_dask_workers):
    """A real scheduler and two worker processes, on loopback."""
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            # Even with no dashboard the scheduler serves HTTP, and test processes must not compete for its port.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False, timeout=120) as client,
    ):
        yield client
