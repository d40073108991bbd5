"""The default method's rounds and runs through Batches, and the cost of reading a large table of runs."""

import sys
import tempfile
import time
import warnings
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import bayescal as bc
from bayescal.evaluation.evaluator import Evaluator
from bayescal.files.runs.columns import cell_titles
from bayescal.files.runs.earlier import read_earlier
from benchmarks.problems.bundled import bundled
from benchmarks.problems.catalogue import LARGE
from benchmarks.problems.known import Known
from benchmarks.processes import peak_megabytes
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


def in_process(problem: bc.Problem, seed: int) -> tuple[Any, list[int]]:
    """The same with no files, and so without a replay for each round."""

    def rounded(params: dict[str, Any]) -> dict[str, Any]:
        outputs = problem.simulator(params)
        return {name: np.char.mod("%.6g", values).astype(float) for name, values in outputs.items()}

    with mock.patch.object(Evaluator, "run", autospec=True, side_effect=Evaluator.run) as batches:
        result = bc.calibrate(replace(problem, simulator=rounded), seed=seed, batch=400, progress=False)
    return result, [len(call.args[1]) for call in batches.call_args_list]


def with_noise(problem: bc.Problem, share: float, seed: int) -> bc.Problem:
    """Each output gets normal noise, of this multiple of its target's standard error."""
    rng = np.random.default_rng(seed)

    def simulate(params: dict[str, Any]) -> dict[str, Any]:
        outputs = problem.simulator(params)
        return {name: rng.normal(outputs[name], share * target.sd) for name, target in problem.targets.items()}

    return replace(problem, simulator=simulate, noise="monte-carlo")


def print_row(label: str, known: Known, problem: bc.Problem, seed: int) -> None:
    result, sizes = (through_batches if seed == SEEDS[0] else in_process)(problem, seed)
    row([label, seed, len(sizes), sum(sizes), known.errors(result), result["posterior"].attrs["converged"]])


def rounds() -> None:
    header("Problem", "Seed", "Rounds", "Runs", "Error: mean / sd / limits", "Converged")
    for name, build in PROBLEMS.items():
        known = build()
        for seed in SEEDS:
            print_row(name, known, known.problem, seed)
    known = bundled("sick_sicker")
    for share, seed in product((0.1, 1, 3), SEEDS[:3]):
        print_row(f"sick_sicker, noise {share}", known, with_noise(known.problem, share, seed), seed)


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
            seconds = time.process_time() - started
            peak = peak_megabytes()
            row([rows, 150, path.stat().st_size >> 20, f"{seconds:.1f}{outcome}", "" if outcome else peak])


def main(parts: list[str]) -> None:
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    for part in (reading, rounds):
        if not parts or part.__name__ in parts:
            part()


if __name__ == "__main__":
    main(sys.argv[1:])
