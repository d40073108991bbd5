"""What bayescal adds to each run, and what a second worker saves."""

import os
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil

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


def cpu_seconds() -> float:
    """Of this process and all that it has started."""
    living = psutil.Process().children(recursive=True)
    return sum(os.times()[:4]) + sum(sum(child.cpu_times()[:4]) for child in living)


def seconds_for(
    simulator: Any, runs: int, clock: Callable[[], float] = time.perf_counter, batch: int = 256, **where: Any
) -> float:
    """The time of `runs` runs in a sampler's batches, once the workers and R have started."""
    rng = np.random.default_rng(1)
    with open_evaluator(problem_of(simulator)._model, Seeds(1), 10**9, "benchmark", False, **where) as evaluator:
        evaluator.run(rng.random((4, 5)))
        time.sleep(0.5)
        started = clock()
        for done in range(0, runs, batch):
            evaluator.run(rng.random((min(batch, runs - done), 5)))
    return clock() - started


def cost(simulator: Any, runs: int, **settings: Any) -> float:
    return seconds_for(simulator, runs, cpu_seconds, **settings) / runs


def costs(folder: Path) -> None:
    plain = cost(instant, 50_000)
    rows = {
        "A Python simulator, in batches of 256": plain,
        "The same, with an argument `rng`": cost(lambda params, rng: {"y": _CELLS}, 50_000),
        "A Python simulator, in batches of one": cost(instant, 10_000, batch=1),
        "Added by `store=`": cost(instant, 50_000, store=folder / "runs.db") - plain,
        "A run replayed from the store": cost(instant, 50_000, store=folder / "runs.db"),
        "A Python simulator under `timeout=`": cost(instant, 5000, timeout=60),
    }
    if shutil.which("Rscript"):
        (folder / "model.R").write_text(_R_MODEL)
        rows["An R function, R's side included"] = cost(bc.RFunction(folder / "model.R", "run"), 20_000)
    if shutil.which("echo"):
        rows["A command, starting `echo` included"] = cost(bc.Command(["echo", f'{{"y": {_CELLS.tolist()}}}']), 500)
    print("| One run of a model that does nothing | CPU µs |\n|---|---|")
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
        "20,000 runs of 100 µs": lambda workers: seconds_for(quick, 20_000, workers=workers),
        "40 runs of 0 to 2 s, most of them short": lambda workers: seconds_for(uneven, 40, workers=workers),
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
