"""Simulation-based calibration (Talts et al. 2018): the truth must rank uniformly among a right posterior's draws.

python -m benchmarks.ranks [METHOD ...]
"""

import sys
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import bayescal as bc
from bayescal.fit import Fit, Task
from bayescal.methods.registry import METHODS
from benchmarks.problems.cohorts import COHORTS, JOINT_COHORTS, NOISY_COHORTS, Cohort
from benchmarks.problems.known import draws_of
from benchmarks.tables import header, row

# For the default without noise, and for the rest, which are slower.
DATA_SETS, FEWER_DATA_SETS = 200, 100
FURTHER = {"amis": JOINT_COHORTS | NOISY_COHORTS, "emulator": {"cure, monte-carlo": NOISY_COHORTS["cure, monte-carlo"]}}
# For one method on one model. It is shared out among the tests that are made.
LEVEL = 0.001


@dataclass(frozen=True, kw_only=True)
class Overconfident(bc.methods.AMIS):
    """Biased on purpose: its draws are drawn in toward their mean, as if the data had been counted three times."""

    def _fit(self, task: Task) -> Fit:
        fit = super()._fit(task)
        mean = fit.draws.mean(axis=(0, 1))
        return replace(fit, draws=mean + (fit.draws - mean) / np.sqrt(3))


class Ranks(NamedTuple):
    # (data set, parameter): the share of the draws below the truth.
    shares: np.ndarray
    converged: int

    def coverage(self, level: float) -> float:
        return float(np.mean(np.abs(self.shares - 0.5) < level / 2))

    @property
    def p_value(self) -> float:
        """Kolmogorov's test of the ranks for a shift, and of the folded ranks for a wrong width; with Bonferroni."""
        columns = [*self.shares.T, *np.abs(2 * self.shares - 1).T]
        return min(1.0, len(columns) * min(stats.kstest(column, "uniform").pvalue for column in columns))


def ranks(method: Any, cohort: Cohort, data_sets: int) -> Ranks:
    as_lives = isinstance(method, str) and METHODS[method].needs_microsimulation
    shares, converged = [], 0
    for seed in range(data_sets):
        truth, problem = cohort.case(np.random.default_rng([seed, cohort.people]), as_lives)
        result = bc.calibrate(problem, method, seed=seed, ess=300, draws=400, progress=False)
        shares.append((draws_of(result) < truth).mean(axis=0))
        converged += result["posterior"].attrs["converged"]
    return Ranks(np.array(shares), converged)


def main(methods: list[str] | None = None) -> None:
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    header("Method", "Model", "Converged", "50% interval", "95% interval", "p", "Verdict")
    for name in methods or [*(name for name, kind in METHODS.items() if kind.kind == "posterior"), "overconfident"]:
        for model, cohort in (COHORTS | FURTHER.get(name, {})).items():
            count = DATA_SETS if name == "amis" and not cohort.noise else FEWER_DATA_SETS
            found = ranks(Overconfident() if name == "overconfident" else name, cohort, count)
            levels = (f"{found.coverage(level):.1%}" for level in (0.5, 0.95))
            verdict = "passes" if found.p_value > LEVEL else "fails"
            row([f"`{name}`", model, f"{found.converged} of {count}", *levels, f"{found.p_value:.2g}", verdict])


if __name__ == "__main__":
    main(sys.argv[1:])
