"""Stochastic simulators: the default method's runs and errors, the forecast of `check`, and finding a fixed seed.

python -m benchmarks.stochastic [accuracy | seeds]
"""

import re
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import bayescal as bc
from benchmarks.problems import noisy
from benchmarks.problems.catalogue import EASY, HARD
from benchmarks.problems.known import Known
from benchmarks.problems.seeds import LOOK_ROUGH, OWN_SEED, one_risk
from benchmarks.tables import header, row

# Each with its goal: the most runs, and the largest errors of a mean and of an sd.
GOALS: dict[str, tuple[Callable[[], Known], int, float, float]] = {
    "cohort of 10,000": (partial(noisy.cohort, 10_000), 1500, 0.2, 0.15),
    "cohort of 1,000": (partial(noisy.cohort, 1000), 6000, 0.3, 0.2),
    "rare events": (noisy.rare, 3000, 0.25, 0.15),
    "onset, 30": (noisy.onset, 5000, 0.25, 0.2),
    "outbreak": (noisy.outbreak, 25_000, 0.15, 0.15),
    "cohort of 10,000, as a process": (partial(noisy.cohort, 10_000, "process"), 3000, 0.3, 0.2),
    "outbreak, Poisson": (partial(noisy.outbreak, None), 20_000, 0.5, 0.25),
}
_R_MODEL = 'run <- function(p) { set.seed(1); list(ill = mean(runif(200) < p[["risk"]])) }\n'


def forecast(problem: bc.Problem, seed: int) -> str:
    found = re.search(r"will make (?:about |at most )?(.*?) runs", str(bc.check(problem, seed=seed)))
    return found[1] if found else "none"


def accuracy(seeds: int = 5) -> None:
    header("Problem", "`noise`", "Goal", "Converged", "Runs", "Errors", "Worst seed", "Forecast")
    for name, (make, *goal) in GOALS.items():
        known = make()
        results = [bc.calibrate(known.problem, seed=seed, progress=False) for seed in range(1, seeds + 1)]
        attrs = [result["posterior"].attrs for result in results]
        figures = [
            (each["simulator_runs"], *known.errors(result)[:2]) for each, result in zip(attrs, results, strict=True)
        ]
        (runs, *errors), worst = np.median(figures, axis=0), np.max(figures, axis=0)
        row(
            [
                name,
                known.problem.noise,
                "{:,}; {} / {}".format(*goal),
                sum(each["converged"] for each in attrs),
                round(runs),
                "{:.2f} / {:.2f}".format(*errors),
                "{:,.0f}; {:.2f} / {:.2f}".format(*worst),
                forecast(known.problem, 1),
            ]
        )


def alarms(problem: bc.Problem, calibrations: int) -> list[str]:
    by_check = sum("fixed-seed:" in str(bc.check(problem, seed=seed)) for seed in range(1, 21))
    results = (bc.calibrate(problem, seed=seed, ess=300, progress=False) for seed in range(1, calibrations + 1))
    by_amis = sum("fixed-seed:" in result["posterior"].attrs["warnings"] for result in results)
    return [f"{by_check} of 20", f"{by_amis} of {calibrations}"]


def seeds() -> None:
    header("Simulator", "Sets its seed", "Warned by `check`", "By `amis`")
    for name, make in OWN_SEED.items():
        row([name, "yes", *alarms(make(), 20)])
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.R")).write_text(_R_MODEL, encoding="utf-8")
        in_r = bc.Problem(bc.RFunction(path, "run"), one_risk().priors, one_risk().targets)
        row(["one risk, 200 lives, in R", "yes", *alarms(in_r, 20)])
    for name, make in LOOK_ROUGH.items():
        row([name, "no", *alarms(make(), 3)])
    others = (make().problem for name, make in (HARD | EASY).items() if name not in noisy.NOISY and "noise" not in name)
    found = ["fixed-seed:" in str(bc.check(problem, seed=seed)) for problem in others for seed in range(1, 21)]
    row(
        [
            f"the {len(found) // 20} deterministic problems of the trust benchmark",
            "no",
            f"{sum(found)} of {len(found)}",
            "",
        ]
    )


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    for name in names or ["accuracy", "seeds"]:
        {"accuracy": accuracy, "seeds": seeds}[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
