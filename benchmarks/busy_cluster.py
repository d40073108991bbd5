"""How busy the default sampler keeps 64 Dask worker threads, with runs that sleep for a second."""

import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from distributed import Client, LocalCluster

import bayescal as bc

_PROCESSES, _THREADS, _RUN_SECONDS = 2, 32, 1.0


def slowed(problem: bc.Problem) -> bc.Problem:
    """The same model, one parameter set at a time."""
    simulator = problem.simulator

    def simulate(params: dict[str, float]) -> dict[str, Any]:
        end = time.monotonic() + _RUN_SECONDS
        outputs = simulator({name: np.array([value]) for name, value in params.items()})
        time.sleep(max(0, end - time.monotonic()))
        return {name: rows[0] for name, rows in outputs.items()}

    return replace(problem, simulator=simulate, vectorized=False)


def main() -> None:
    warnings.filterwarnings("ignore", "several-modes|not-identified", bc.CalibrationWarning)
    # The first calibration in a process pays for importing ArviZ.
    bc.calibrate(bc.models.sick_sicker(), seed=1, progress=False)
    print("| Problem | Runs | Call to result (s) | Threads busy |\n|---|---|---|---|")
    cluster = LocalCluster(n_workers=_PROCESSES, threads_per_worker=_THREADS, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        for problem in (bc.models.three_state, bc.models.sick_sicker, bc.models.colorectal):
            started = time.perf_counter()
            result = bc.calibrate(slowed(problem()), seed=1, executor=client, progress=False)
            seconds, runs = time.perf_counter() - started, result["posterior"].attrs["simulator_runs"]
            busy = runs * _RUN_SECONDS / (seconds * _PROCESSES * _THREADS)
            print(f"| `{problem.__name__}` | {runs:,} | {seconds:.1f} | {busy:.0%} |", flush=True)


if __name__ == "__main__":
    main()
