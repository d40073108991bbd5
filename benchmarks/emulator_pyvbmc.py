"""PyVBMC (Huggins et al. 2023) with the emulator's budgets. It needs `pip install pyvbmc`."""

import sys
import time

import numpy as np
from scipy import stats

from bayescal.arrays import Array
from benchmarks.emulator import BUDGETS, SEEDS, known
from benchmarks.problems.bundled import SMALL, log_likelihood_of
from benchmarks.problems.known import Errors


def run(name: str, seed: int) -> tuple[Errors, int, bool, float]:
    """It works in the prior's normal scores, from the prior's median, with its default options."""
    from pyvbmc import VBMC

    truth = known(name)
    space, log_likelihood = truth.problem._model.space, log_likelihood_of(truth.problem)

    def log_joint(scores: Array) -> float:
        return float(log_likelihood(space.from_scores(np.atleast_2d(scores)))[0] + stats.norm.logpdf(scores).sum())

    np.random.seed(seed)
    ones, started = np.ones((1, space.size)), time.process_time()
    options = {"max_fun_evals": BUDGETS[name], "display": "off"}
    posterior, results = VBMC(log_joint, 0 * ones, -np.inf * ones, np.inf * ones, -ones, ones, options=options).optimize()
    errors = truth.errors_of(space.from_scores(posterior.sample(20_000)[0]))
    return errors, results["func_count"], bool(results["success_flag"]), time.process_time() - started


def main() -> None:
    print("| Problem | Runs | Errors | Converged | CPU s |")
    for name in [name for name in sys.argv[1:] if name in BUDGETS] or SMALL:
        errors, runs, converged, seconds = zip(*(run(name, seed) for seed in SEEDS), strict=True)
        typical = Errors(*np.median(errors, axis=0))
        print(f"| {name} | {np.median(runs):.0f} | {typical} | {sum(converged)} of 3 | {np.median(seconds):.0f} |", flush=True)


if __name__ == "__main__":
    main()
