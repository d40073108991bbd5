"""Run every benchmark, those named, or the short form: python -m benchmarks [NAME ... | --short].

Each one's tables are printed when it ends, and kept in build/benchmarks.
"""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

_FOLDER = Path(__file__).parents[1] / "build" / "benchmarks"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

# These read the wall clock, or start workers, so each has the machine to itself.
TIMED = ["small", "scaling", "kernels", "large cost", "r_models", "run_costs", "busy_cluster"]
# These count runs and errors, or CPU seconds, so each core takes one at a time. The short ones come last,
# so that the cores end together.
COUNTED = [
    "emulator_large tables",
    "emulator_large scale waves noise",
    "emulator",
    "emulator_trust",
    "false_confidence amis",
    "large accuracy",
    "stochastic",
    "peers",
    "samplers",
    "runs_made_elsewhere",
    "priors",
    "sensitivity",
    "ranks",
    "large ranks peers",
    "false_confidence others",
    "noise",
    "stochastic_peers",
    "coverage",
    "simest",
    "microsimulations",
    "diagnostics",
    "plateaus",
    "optimisers",
    "large_store",
    "large_results",
    "batch_sizes",
    "emulator_pyvbmc",
]
# The headline figures.
SHORT_TIMED = ["small", "kernels", "large cost", "r_models"]
SHORT_COUNTED = [
    "false_confidence amis 2",
    "large headline",
    "stochastic accuracy",
    "peers sick_sicker",
    "samplers amis",
]


def run(job: str) -> bool:
    """Whether it ran without an error."""
    (name, *arguments), path, started = job.split(), _FOLDER / f"{job.replace(' ', '-')}.md", time.perf_counter()
    with path.open("wb") as file:
        command = [sys.executable, "-X", "utf8", "-u", "-m", f"benchmarks.{name}", *arguments]
        worked = subprocess.run(command, stdout=file, env=os.environ | _ONE_THREAD, check=False).returncode == 0
    outcome = f"{(time.perf_counter() - started) / 60:.1f} minutes{'' if worked else ', failed'}"
    print(f"\n## {job} ({outcome})\n{path.read_text(encoding='utf-8')}", flush=True)
    return worked


def main(names: list[str]) -> int:
    known = sorted({job.split()[0] for job in TIMED + COUNTED})
    if unknown := set(names) - {*known, "--short"}:
        print(f"No benchmark is called {', '.join(sorted(unknown))}. Choose from {', '.join(known)}, or --short.")
        return 2
    timed, counted = ([job for job in jobs if job.split()[0] in (names or known)] for jobs in (TIMED, COUNTED))
    if "--short" in names:
        timed, counted = SHORT_TIMED, SHORT_COUNTED
    _FOLDER.mkdir(parents=True, exist_ok=True)
    started, worked = time.perf_counter(), [run(job) for job in timed]
    with ThreadPoolExecutor(os.cpu_count()) as cores:
        worked += cores.map(run, counted)
    print(f"{sum(worked)} of {len(worked)} benchmarks ran, in {(time.perf_counter() - started) / 60:.0f} minutes.")
    return int(not all(worked))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
