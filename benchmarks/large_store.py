"""Replaying takes time in step with the store's size, and little memory."""

import tempfile
import time
from pathlib import Path

import numpy as np

import bayescal as bc
from benchmarks.processes import in_own_process, peak_megabytes

_CELLS = np.linspace(0, 1, 30)


def calibrate(runs: int, store: Path) -> tuple[float, float, int]:
    """CPU seconds, peak memory in MB, and calls of the simulator."""
    calls = 0

    def simulate(params: dict[str, float]) -> dict[str, np.ndarray]:
        nonlocal calls
        calls += 1
        return {"y": params["a"] * _CELLS}

    problem = bc.Problem(simulate, dict.fromkeys("abcde", (0, 1)), {"y": bc.targets.Normal(_CELLS / 2, sd=1)})
    # The first calibration in a process pays for importing ArviZ.
    bc.calibrate(problem, "sir", seed=1, ess=100)
    calls, started = 0, time.process_time()
    bc.calibrate(problem, "sir", seed=1, ess=runs, draws=4000, max_runs=runs, store=store, progress=False)
    peak = peak_megabytes()
    return time.process_time() - started, peak, calls


def main() -> None:
    print("| Runs | File (MB) | First call (CPU s) | Replay (CPU s) | Replay's memory (MB) | Replay's calls |")
    print("|---|---|---|---|---|---|")
    for runs in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            store = Path(folder, "runs.db")
            first, _, _ = in_own_process(calibrate, runs, store)
            replay, peak, calls = in_own_process(calibrate, runs, store)
            size = store.stat().st_size / 2**20
        print(f"| {runs:,} | {size:.0f} | {first:.1f} | {replay:.1f} | {peak:.0f} | {calls} |", flush=True)


if __name__ == "__main__":
    main()
