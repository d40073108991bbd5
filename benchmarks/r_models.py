"""A whole `bayescal run` of a quick R model: python -m benchmarks.r_models [OTHER_CHECKOUT].

With another checkout, the two take turns, so that both meet the same load on the machine.
"""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import bayescal as bc
from benchmarks import tables

_ROOT = Path(__file__).parents[1]
_SEEDS = range(1, 6)
_STUDY = """
targets = "sick_sicker_targets.csv"
[simulator]
r = "model.R:run"
[priors]
p_s1s2 = [0.01, 0.5]
hr_s1 = [1, 4.5]
hr_s2 = [5, 15]
"""
# Four times over, it takes about 0.2 ms, as such models do when they are written less sparingly.
_MODEL = """
source("r_cohort_model.R")
run <- function(params) {
  for (again in 1:3) run_cohort(params)
  run_cohort(params)
}
"""
_TIME_THE_MODEL = """
source("model.R")
many <- function(times) for (i in 1:times) run(c(p_s1s2 = 0.1, hr_s1 = 3, hr_s2 = 10))
many(10)
cat(sum(system.time(many(5000))[1:2]) / 5)
"""


def whole_run(checkout: Path, folder: Path, seed: int) -> tuple[float, float, int]:
    """Wall seconds, CPU seconds with R's, and runs."""
    out = Path(tempfile.mkdtemp(dir=folder))
    command = [sys.executable, "-m", "bayescal", "run", "--seed", str(seed), "--out", str(out)]
    cpu, wall = sum(os.times()[2:4]), time.perf_counter()
    subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(checkout)}, capture_output=True, check=True)
    cpu, wall = sum(os.times()[2:4]) - cpu, time.perf_counter() - wall
    return wall, cpu, int(bc.load(out / "result.nc")["posterior"].attrs["simulator_runs"])


def main() -> None:
    if not shutil.which("Rscript"):
        print("Skipped: R is not installed.")
        return
    checkouts = [_ROOT, *(Path(each).absolute() for each in sys.argv[1:])]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copy(_ROOT / "examples" / "r_cohort_model.R", folder)
        shutil.copy(_ROOT / "data" / "sick_sicker_targets.csv", folder)
        (folder / "study.toml").write_text(_STUDY, encoding="utf-8")
        (folder / "model.R").write_text(_MODEL, encoding="utf-8")
        (folder / "time.R").write_text(_TIME_THE_MODEL, encoding="utf-8")
        print(f"The model alone takes {float(subprocess.check_output(['Rscript', 'time.R'], cwd=folder)):.2f} ms.")
        # The first command after an install also fills the caches of Python and matplotlib.
        for checkout in checkouts:
            whole_run(checkout, folder, 0)
        times = [[whole_run(checkout, folder, seed) for checkout in checkouts] for seed in _SEEDS]
    tables.header("Checkout", "Wall (s)", "Worst", "CPU (s)", "Worst", "Runs")
    for checkout, rows in zip(checkouts, zip(*times, strict=True), strict=True):
        wall, cpu, runs = zip(*rows, strict=True)
        figures = [f"{summary(each):.1f}" for each in (wall, cpu) for summary in (statistics.median, max)]
        tables.row([checkout.name, *figures, statistics.median(runs)])


if __name__ == "__main__":
    main()
