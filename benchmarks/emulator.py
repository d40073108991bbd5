"""The emulator's errors, runs and own computing; its optimum under noise; and its use as a first proposal."""

import time
import warnings
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

import bayescal as bc
from benchmarks.epidemic import epidemic
from benchmarks.problems.bundled import bundled
from benchmarks.problems.known import Errors, Known, draws_of
from benchmarks.processes import peak_megabytes
from benchmarks.tables import header, row

BUDGETS = {
    "three_state": 120,
    "tumor_growth": 120,
    "sick_sicker": 180,
    "screening": 180,
    "colorectal": 550,
    "epidemic": 420,
}
SEEDS = (1, 2, 3)


@cache
def known(name: str) -> Known:
    if name != "epidemic":
        return bundled(name)
    problem = epidemic()
    return Known.from_draws(problem, draws_of(bc.calibrate(problem, ess=30_000, seed=0, progress=False)))


def timed(name: str, seed: int, **options: Any) -> tuple[Errors, int, int, float]:
    """Errors, runs, whether it converged, and CPU seconds."""
    truth, started = known(name), time.process_time()
    result = bc.calibrate(truth.problem, "emulator", seed=seed, progress=False, **options)
    seconds, attrs = time.process_time() - started, result["posterior"].attrs
    return truth.errors(result), attrs["simulator_runs"], attrs["converged"], seconds


def accuracy() -> None:
    header("Problem", "max_runs", "Runs", "Errors", "Converged", "Longest, CPU s")
    for name, budget in BUDGETS.items():
        errors, runs, converged, seconds = zip(*(timed(name, seed, max_runs=budget) for seed in SEEDS), strict=True)
        typical = Errors(*np.median(errors, axis=0))
        row([name, budget, int(np.median(runs)), typical, f"{sum(converged)} of 3", f"{max(seconds):.1f}"])
    print(f"\nPeak memory of the whole process: {peak_megabytes()} MB")


def under_noise(seeds: int = 10) -> None:
    exact, noisy = bc.models.screening("hip-like"), replace(bc.models.screening("hip-like", simulated=True), n=50_000)
    target = exact.targets["cancers"]

    def chi_square(result: Any) -> float:
        params = {name: np.atleast_1d(result["point_estimate"][name].values) for name in exact.priors}
        expected = exact.simulator(params)["cancers"][0] * target.exposure
        return float(((target.observed - expected) ** 2 / expected).sum())

    least = chi_square(bc.calibrate(exact, "bfgs", objective="chi2", uncertainty="none", seed=0, progress=False))
    errors = [
        chi_square(bc.calibrate(noisy, "emulator", objective="chi2", max_runs=200, seed=seed, progress=False)) - least
        for seed in range(1, seeds + 1)
    ]
    print(f"\nNoisy screening: χ² above {least:.4f} by {np.mean(errors):.4f} on average, {max(errors):.4f} at most")


def as_first_proposal() -> None:
    header("Problem", "Runs of amis", "With emulate=True", "Both converged", "Its CPU s")
    for name in BUDGETS:
        problem = epidemic() if name == "epidemic" else getattr(bc.models, name)()
        plain = bc.calibrate(problem, seed=1, progress=False)["posterior"].attrs
        started = time.process_time()
        helped = bc.calibrate(problem, emulate=True, seed=1, progress=False)["posterior"].attrs
        converged = "yes" if plain["converged"] and helped["converged"] else "no"
        row(
            [name, plain["simulator_runs"], helped["simulator_runs"], converged, f"{time.process_time() - started:.1f}"]
        )


def main() -> None:
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    # Imports are no part of its computing.
    bc.calibrate(bc.models.three_state(), "emulator", max_runs=20, seed=0, progress=False)
    accuracy()
    under_noise()
    as_first_proposal()


if __name__ == "__main__":
    main()
