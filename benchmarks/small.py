"""The default's warm time on the small problems: python -m benchmarks.small [OTHER_CHECKOUT].

With another checkout, the two take turns, so that both meet the same load on the machine.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.problems.bundled import SMALL
from benchmarks.tables import header, row

_TURNS = 3
_TIMING = """
import json, sys, time, warnings
import bayescal as bc
warnings.simplefilter("ignore")
def timed(name, seed):
    problem, wall, cpu = getattr(bc.models, name)(), time.perf_counter(), time.process_time()
    runs = bc.calibrate(problem, seed=seed, progress=False)["posterior"].attrs["simulator_runs"]
    return int(runs), time.perf_counter() - wall, time.process_time() - cpu
print(json.dumps([[timed(name, seed) for seed in range(6)][1:] for name in sys.argv[1:]]))
"""


def main() -> None:
    checkouts = [Path(__file__).parents[1], *(Path(each).absolute() for each in sys.argv[1:])]
    command = [sys.executable, "-c", _TIMING, *SMALL]
    turns = [
        [
            json.loads(subprocess.check_output(command, cwd=checkout, env=os.environ | {"PYTHONPATH": str(checkout)}))
            for checkout in checkouts
        ]
        for _ in range(_TURNS)
    ]
    # Each seed's quickest turn, and then the median over the seeds.
    medians = np.median(np.min(turns, axis=0), axis=2)
    header("Problem", "Checkout", "Runs", "Seconds", "CPU seconds")
    for at, name in enumerate(SMALL):
        for label, (runs, wall, cpu) in zip(["this", *sys.argv[1:]], medians[:, at], strict=True):
            row([name, label, int(runs), f"{wall:.3f}", f"{cpu:.3f}"])


if __name__ == "__main__":
    main()
