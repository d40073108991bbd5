"""The default sampler on problems of 8 to 100 parameters.

python -m benchmarks.large [accuracy | headline | cost | ranks | peers ...]
"""

import sys
import time
import warnings
from collections.abc import Iterable
from functools import partial

import numpy as np

import bayescal as bc
from bayescal.numerics.arrays import Array
from benchmarks import peers as libraries
from benchmarks.problems import large
from benchmarks.problems.catalogue import LARGE
from benchmarks.problems.known import Errors, draws_of
from benchmarks.processes import in_own_process, peak_megabytes
from benchmarks.ranks import LEVEL, Ranks
from benchmarks.tables import header, row

SEEDS, MOST_RUNS, DATA_SETS = (1, 2, 3), 10_000, 50
# Its networks take minutes to train by then.
NAUTILUS_RUNS = 50_000
# It takes minutes, so it gets one seed.
_SLOW = "ranges, 36"
# For the cost of our own work. The simulators themselves take almost no time.
COSTLY = {
    "onset, 100": lambda: large.onset_problem(50, spread=0.3)[0],
    "network, 100": lambda: large.network_problem(100, 200)[0],
    "network, 30, with 2,000 cells": lambda: large.network_problem(30, 2000)[0],
}


def accuracy(names: Iterable[str] = LARGE) -> None:
    header("Problem", "Runs: median", "Most", "Errors: median", "Worst", "Converged")
    for name in names:
        known, seeds = LARGE[name](), SEEDS[:1] if name == _SLOW else SEEDS
        results = [bc.calibrate(known.problem, seed=seed, max_runs=MOST_RUNS, progress=False) for seed in seeds]
        runs = [result["posterior"].attrs["simulator_runs"] for result in results]
        errors = [known.errors(result) for result in results]
        converged = f"{sum(result['posterior'].attrs['converged'] for result in results)} of {len(seeds)}"
        row(
            [
                name,
                int(np.median(runs)),
                max(runs),
                Errors(*np.median(errors, 0)),
                Errors(*np.max(errors, 0)),
                converged,
            ]
        )


def _timed(name: str) -> list[object]:
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    problem, wall, cpu = COSTLY[name](), time.perf_counter(), time.process_time()
    attrs = bc.calibrate(problem, seed=1, max_runs=MOST_RUNS, progress=False)["posterior"].attrs
    seconds = (f"{time.perf_counter() - wall:.0f}", f"{time.process_time() - cpu:.0f}")
    return [attrs["simulator_runs"], "yes" if attrs["converged"] else "no", *seconds, peak_megabytes()]


def cost() -> None:
    header("Problem", "Runs", "Converged", "Seconds", "CPU seconds", "Peak MB")
    for name in COSTLY:
        row([name, *in_own_process(_timed, name)])


def ranks() -> None:
    """Simulation-based calibration with 30 parameters."""
    space, shares, converged = large.onset_problem(15, spread=0.5)[0]._model.space, [], 0
    for seed, truth in enumerate(space.from_scores(np.random.default_rng(0).standard_normal((DATA_SETS, 30)))):
        problem = large.onset_problem(15, truth, spread=0.5, seed=seed)[0]
        result = bc.calibrate(problem, seed=seed, ess=300, draws=400, progress=False)
        shares.append((draws_of(result) < truth).mean(axis=0))
        converged += result["posterior"].attrs["converged"]
    found = Ranks(np.array(shares), converged)
    header("Data sets", "Converged", "50% interval", "95% interval", "p", "Verdict")
    levels = (f"{found.coverage(level):.1%}" for level in (0.5, 0.95))
    row([DATA_SETS, converged, *levels, f"{found.p_value:.2g}", "passes" if found.p_value > LEVEL else "fails"])


def _by_peer(sampler: str) -> tuple[Array, int, float]:
    warnings.simplefilter("ignore")
    started = time.process_time()
    samplers = libraries.SAMPLERS | {"nautilus": partial(libraries.by_nautilus, most_runs=NAUTILUS_RUNS)}
    return *samplers[sampler](large.onset_problem(15)[0], 1000), time.process_time() - started


def peers() -> None:
    known = LARGE["onset, 30"]()
    header("Sampler", "Runs", "CPU seconds", "Errors")
    for sampler in ("`amis`", "emcee", "nautilus"):
        draws, runs, seconds = in_own_process(_by_peer, sampler)
        row([sampler, runs, f"{seconds:.0f}", known.errors_of(draws)])


def main(parts: list[str]) -> None:
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    jobs = {job.__name__: job for job in (accuracy, cost, ranks, peers)}
    for part in parts or jobs:
        accuracy(["onset, 30", "network, 50"]) if part == "headline" else jobs[part]()


if __name__ == "__main__":
    main(sys.argv[1:])
