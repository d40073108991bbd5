"""Calibrate on a Dask cluster, keeping every run, and then resume without it.

It needs Dask: pip install distributed
The cluster here is two processes on this machine. docs/how-to/long-runs.md shows one that is made of SLURM jobs.
"""

import tempfile
from pathlib import Path

from distributed import Client, LocalCluster

import bayescal as bc


def main():
    problem = bc.models.sick_sicker()
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "runs.db")
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
        with cluster, Client(cluster) as client:
            result = bc.calibrate(problem, seed=1, executor=client, store=store)
        replayed = bc.calibrate(problem, seed=1, store=store)

    print(bc.compare(result)[["estimate", "lower", "upper", "runs", "converged"]])
    print("The replay gave the same draws:", replayed["posterior"]["hr_s1"].equals(result["posterior"]["hr_s1"]))


# Dask's worker processes import this file as they start.
if __name__ == "__main__":
    main()
