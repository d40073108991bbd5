"""The default method's rounds and runs through Batches, and the cost of reading a large table of runs."""

import resource
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayescal as bc
from bayescal.files.runs.columns import cell_titles
from bayescal.files.runs.earlier import read_earlier
from benchmarks.problems.bundled import bundled
from benchmarks.problems.catalogue import LARGE
from benchmarks.tables import header, row

PROBLEMS = {"colorectal": partial(bundled, "colorectal"), "onset, 30": LARGE["onset, 30"]}
SEEDS = (1, 2, 3, 4, 5)


def through_batches(problem: bc.Problem, seed: int, **options: Any) -> tuple[Any, list[int]]:
    """The result for a vectorised problem, and each round's size. The answers are rounded to six digits."""
    sizes = []
    with tempfile.TemporaryDirectory() as folder:
        elsewhere = replace(problem, simulator=bc.Batches(folder))
        while True:
            try:
                return bc.calibrate(elsewhere, seed=seed, progress=False, **options), sizes
            except bc.RunsNeeded as needed:
                request = pd.read_csv(needed.path)
                outputs = problem.simulator({name: request[name].to_numpy() for name in problem.priors})
                answers = [
                    pd.DataFrame(np.reshape(outputs[name], (len(request), -1)), columns=cell_titles(name, target))
                    for name, target in problem.targets.items()
                ]
                table = pd.concat([request["run"], *answers], axis=1)
                table.to_csv(Path(folder, "done", needed.path.name), index=False, float_format="%.6g")
                sizes.append(len(request))


def rounds() -> None:
    header("Problem", "Seed", "Rounds", "Runs", "Error: mean / sd / limits", "Converged")
    for name, build in PROBLEMS.items():
        known = build()
        for seed in SEEDS:
            result, sizes = through_batches(known.problem, seed)
            row([name, seed, len(sizes), sum(sizes), known.errors(result), result["posterior"].attrs["converged"]])


def reading() -> None:
    header("Rows", "Columns", "File (MB)", "CPU seconds", "Peak memory of the process (MB)")
    priors, target = {f"p{at}": (0, 1) for at in range(40)}, bc.targets.Normal(np.zeros(110), sd=1)
    model = bc.Problem(None, priors, {"y": target})._model
    body = "".join(
        ",".join(f"{each:.15g}" for each in run) + "\n" for run in np.random.default_rng(0).random((500, 150))
    )
    for rows in (50_000, 500_000, 1_500_000):
        with tempfile.TemporaryDirectory() as folder:
            with (path := Path(folder, "runs.csv")).open("w", encoding="ascii") as file:
                file.write(",".join([*priors, *cell_titles("y", target)]) + "\n")
                file.writelines([body] * (rows // 500))
            started, outcome = time.process_time(), ""
            try:
                read_earlier(path, model)
            except bc.InputError:
                outcome = ", to refuse it"
            seconds, peak = time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
            row([rows, 150, path.stat().st_size >> 20, f"{seconds:.1f}{outcome}", "" if outcome else peak])


def main(parts: list[str]) -> None:
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    for part in (reading, rounds):
        if not parts or part.__name__ in parts:
            part()


if __name__ == "__main__":
    main(sys.argv[1:])
