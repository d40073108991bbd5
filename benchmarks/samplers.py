"""The samplers' runs and errors for 2,000 effective draws, as medians of three seeds.

python -m benchmarks.samplers [METHOD ...]
"""

import sys
import warnings
from functools import partial

import numpy as np

import bayescal as bc
from benchmarks.problems import simulators
from benchmarks.problems.bundled import SMALL, bundled
from benchmarks.problems.catalogue import HARD
from benchmarks.problems.known import Errors
from benchmarks.tables import header, row

SHARED = {
    **{name: partial(bundled, name) for name in (*SMALL, "colorectal")},
    "3 unequal modes": HARD["3 unequal modes"],
}
FURTHER = {
    "linear, 20": partial(simulators.linear, 20),
    **{name: HARD[name] for name in ("rates, 20", "6 modes, 4", "banana, 2", "ring", "plateau", "island")},
}


def main(methods: list[str] | None = None) -> None:
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    header("Method", "Problem", "Runs", "Errors", "Of the log evidence", "Converged")
    for method in methods or ["amis", "imis", "sir", "mh", "emcee"]:
        for name, make in {**SHARED, **(FURTHER if method == "amis" else {})}.items():
            known, measures = make(), []
            for seed in (1, 2, 3):
                result = bc.calibrate(known.problem, method, ess=2000, seed=seed, progress=False)
                attrs = result["posterior"].attrs
                evidence = abs(attrs.get("log_evidence", np.nan) - known.log_evidence)
                measures.append([attrs["simulator_runs"], evidence, attrs["converged"], *known.errors(result)])
            runs, evidence, _, *errors = np.median(measures, axis=0)
            converged = f"{sum(measure[2] for measure in measures)} of 3"
            row([f"`{method}`", name, int(runs), Errors(*errors), f"{evidence:.2f}".replace("nan", ""), converged])


if __name__ == "__main__":
    main(sys.argv[1:])
