"""How the default sampler's time and memory grow with the ESS and with the targets, and the time to import."""

import subprocess
import sys
import time
import warnings

import numpy as np

import bayescal as bc
from benchmarks.processes import in_own_process, peak_megabytes
from benchmarks.tables import header, row

# Cells of the target, and the ESS.
SIZES = [(200, 2000), (200, 20_000), (2000, 2000), (2000, 48_000)]


def decay(cells: int) -> bc.Problem:
    times = np.linspace(0, 5, cells)

    def simulate(params: dict) -> dict:
        start, rate, floor = (np.asarray(params[name])[..., None] for name in ("start", "rate", "floor"))
        return {"level": floor + start * np.exp(-rate * times)}

    observed = simulate({"start": 1, "rate": 1, "floor": 0.2})["level"] + np.random.default_rng(0).normal(0, 0.2, cells)
    priors = {"start": (0, 3), "rate": (0.1, 3), "floor": (-1, 1)}
    return bc.Problem(simulate, priors, {"level": bc.targets.Normal(observed, sd=0.2)}, vectorized=True)


def measure(cells: int, ess: int) -> tuple[int, float, float]:
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    bc.calibrate(decay(5), seed=1, progress=False)
    started = time.perf_counter()
    runs = bc.calibrate(decay(cells), ess=ess, seed=1, progress=False)["posterior"].simulator_runs
    return runs, time.perf_counter() - started, peak_megabytes()


def main() -> None:
    header("Target cells", "`ess`", "Runs", "Seconds", "Peak MB")
    for cells, ess in SIZES:
        runs, seconds, megabytes = in_own_process(measure, cells, ess)
        row([cells, ess, runs, f"{seconds:.2f}", megabytes])
    timed = "import time; started = time.perf_counter(); import bayescal; print(time.perf_counter() - started)"
    seconds = np.median([float(subprocess.check_output([sys.executable, "-c", timed])) for _ in range(5)])
    print(f"\n`import bayescal`: {seconds:.2f} s")


if __name__ == "__main__":
    main()
