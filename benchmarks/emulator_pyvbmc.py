"""PyVBMC (Huggins et al. 2023) with the emulator's budgets.

python -m benchmarks.emulator_pyvbmc [PROBLEM ...]
"""

import sys
import time

import numpy as np
from scipy import stats

from bayescal.numerics.arrays import Array
from benchmarks.emulator import BUDGETS, known
from benchmarks.problems.bundled import log_likelihood_of
from benchmarks.problems.known import Errors
from benchmarks.tables import header, row


def run(name: str, seed: int) -> tuple[Errors, int, bool, float]:
    """It works in the prior's normal scores, from the prior's median, with its default options."""
    from pyvbmc import VBMC

    truth = known(name)
    space, log_likelihood = truth.problem._model.space, log_likelihood_of(truth.problem)

    def log_joint(scores: Array) -> float:
        return float(log_likelihood(space.from_scores(np.atleast_2d(scores)))[0] + stats.norm.logpdf(scores).sum())

    ones, started = np.ones((1, space.size)), time.process_time()
    options = {"max_fun_evals": BUDGETS[name], "display": "off"}
    posterior, results = VBMC(
        log_joint, 0 * ones, -np.inf * ones, np.inf * ones, -ones, ones, options=options, seed=seed
    ).optimize()
    errors = truth.errors_of(space.from_scores(posterior.sample(20_000)[0]))
    return errors, results["func_count"], bool(results["success_flag"]), time.process_time() - started


def main() -> None:
    header("Problem", "Runs", "Errors", "Converged", "CPU s")
    for name in sys.argv[1:] or ["sick_sicker"]:
        errors, runs, converged, seconds = run(name, seed=1)
        row([name, runs, errors, "yes" if converged else "no", f"{seconds:.0f}"])


if __name__ == "__main__":
    main()
