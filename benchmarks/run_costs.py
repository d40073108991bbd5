"""What bayescal adds to each run, and what a second worker saves."""

import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import bayescal as bc
from bayescal.calibrate import open_evaluator
from bayescal.evaluation.seeds import Seeds

_CELLS = np.linspace(0, 1, 30)
_R_MODEL = "run <- function(p) list(y = setNames(rep(p[['a']], 30), 1:30), trace = matrix(0, 100, 100))"


def instant(params: dict[str, float]) -> dict[str, Any]:
    return {"y": _CELLS}


def busy_for(seconds: Callable[[dict[str, float]], float]) -> Callable[..., Any]:
    def simulate(params: dict[str, float]) -> dict[str, Any]:
        end = time.thread_time() + seconds(params)
        while time.thread_time() < end:
            pass
        return {"y": params["a"] * _CELLS}

    return simulate


def problem_of(simulator: Any) -> bc.Problem:
    targets = {"y": bc.targets.Normal(_CELLS / 2, sd=0.1, index=range(1, 31))}
    return bc.Problem(simulator, dict.fromkeys("abcde", (0, 1)), targets)


def seconds_for(simulator: Any, runs: int, warm: bool = False, batch: int = 256, **where: Any) -> float:
    """The wall time of `runs` runs in a sampler's batches. With `warm`, workers and R have started already."""
    problem = problem_of(simulator)
    rng, started = np.random.default_rng(1), time.perf_counter()
    with open_evaluator(problem._model, Seeds(1), 10**9, "benchmark", False, **where) as evaluator:
        if warm:
            evaluator.run(rng.random((20, 5)))
            time.sleep(0.5)
            started = time.perf_counter()
        for done in range(0, runs, batch):
            evaluator.run(rng.random((min(batch, runs - done), 5)))
    return time.perf_counter() - started


def costs(folder: Path) -> None:
    runs = 20_000
    plain = seconds_for(instant, runs) / runs
    rows = {
        "A Python simulator": plain,
        "With an argument `rng`": seconds_for(lambda params, rng: {"y": _CELLS}, runs) / runs,
        "In batches of one run": seconds_for(instant, 5000, batch=1) / 5000,
        "Added by `store=`": seconds_for(instant, runs, store=folder / "runs.db") / runs - plain,
        "A run replayed from the store": seconds_for(instant, runs, store=folder / "runs.db") / runs,
        "A Python simulator under `timeout=`": seconds_for(instant, 5000, warm=True, timeout=60) / 5000,
    }
    if shutil.which("Rscript"):
        (folder / "model.R").write_text(_R_MODEL)
        rows["An R function"] = seconds_for(bc.RFunction(folder / "model.R", "run"), 2000, warm=True) / 2000
    if shutil.which("echo"):
        command = bc.Command(["echo", f'{{"y": {_CELLS.tolist()}}}'])
        rows["A command, with starting `echo`"] = seconds_for(command, 500) / 500
    print("| Cost of one run of a model that does nothing | µs |\n|---|---|")
    for name, seconds in rows.items():
        print(f"| {name} | {1e6 * seconds:,.0f} |")


def whole_calibration(workers: int) -> float:
    started = time.perf_counter()
    bc.calibrate(problem_of(busy_for(lambda params: 0.02)), seed=1, progress=False, workers=workers)
    return time.perf_counter() - started


def speed_ups() -> None:
    # The first calibration in a process pays for importing ArviZ.
    bc.calibrate(problem_of(busy_for(lambda params: 0)), seed=1, progress=False)
    quick, uneven = busy_for(lambda params: 1e-4), busy_for(lambda params: 2 * params["a"] ** 4)
    cases = {
        "`amis` on runs of 20 ms, from call to result": whole_calibration,
        "20,000 runs of 100 µs": lambda workers: seconds_for(quick, 20_000, warm=True, workers=workers),
        "40 runs of 0 to 2 s, most of them short": lambda workers: seconds_for(uneven, 40, warm=True, workers=workers),
    }
    print("\n| Runs | One worker (s) | Two workers (s) | Speed-up |\n|---|---|---|---|")
    for name, seconds in cases.items():
        one, two = seconds(1), seconds(2)
        print(f"| {name} | {one:.1f} | {two:.1f} | {one / two:.2f} |")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        costs(Path(folder))
    speed_ups()


if __name__ == "__main__":
    main()
