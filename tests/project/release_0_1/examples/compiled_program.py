"""Calibrate an epidemic model that is written in C. Needs a C compiler named cc."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

import bayescal as bc

TRUTH = {"r0": 1.8, "infectious_days": 5.0}

with tempfile.TemporaryDirectory() as folder:
    program = Path(folder, "epidemic")
    subprocess.run(["cc", "-O2", "-o", program, Path(__file__).with_name("compiled_program.c")], check=True)
    simulator = bc.Command([program])

    # A command can be called like a function, here to make synthetic counts.
    cases = np.random.default_rng(1).poisson(simulator(TRUTH)["cases"])
    problem = bc.Problem(
        simulator,
        priors={"r0": (1.2, 3.0), "infectious_days": bc.priors.lognormal(interval=(3, 9))},
        targets={"cases": bc.targets.Poisson(cases, index=range(1, 13))},
    )
    result = bc.calibrate(problem, seed=1, ess=400)

print(bc.compare(result)[["estimate", "lower", "upper", "runs", "converged"]])
print("The counts were made with", TRUTH)
