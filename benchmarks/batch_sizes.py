"""How many workers each method can keep busy, from the sizes of the batches that it asks for.

With runs of equal length, W workers take ceil(size / W) turns over a batch. The speed-up is runs over turns.
"""

import math
import warnings
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np

import bayescal as bc
from bayescal.evaluation.runner import InProcess
from bayescal.methods.registry import METHODS
from bayescal.problem.model import Call

_WORKERS = (8, 64, 512)


def batch_sizes(problem: bc.Problem, method: str, **options: Any) -> list[int]:
    sizes: list[int] = []
    execute = InProcess.execute

    def recording(runner: InProcess, calls: list[Call]) -> Any:
        sizes.append(sum(len(call.x) for call in calls))
        return execute(runner, calls)

    with mock.patch.object(InProcess, "execute", recording), warnings.catch_warnings():
        warnings.simplefilter("ignore", bc.CalibrationWarning)
        runs = bc.calibrate(problem, method, seed=1, progress=False, **options)["posterior"].attrs["simulator_runs"]
    # The rest drew samples of lives, one at a time in the caller's process.
    return sizes + [1] * (runs - sum(sizes))


def with_noise(problem: bc.Problem) -> bc.Problem:
    """Each output gets noise of a tenth of its target's standard error."""

    def simulate(params: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
        outputs = problem.simulator(params)
        return {name: rng.normal(outputs[name], target.sd / 10) for name, target in problem.targets.items()}

    return replace(problem, simulator=simulate)


def print_row(label: str, sizes: list[int]) -> None:
    speed_ups = [sum(sizes) / sum(math.ceil(size / workers) for size in sizes) for workers in _WORKERS]
    cells = " | ".join(f"{each:.1f}" if each < 10 else f"{each:.0f}" for each in speed_ups)
    print(f"| {label} | {sum(sizes):,} | {len(sizes):,} | {cells} |", flush=True)


def main() -> None:
    smooth = bc.models.sick_sicker()
    print(f"| Method | Runs | Batches | {' | '.join(f'{workers} workers' for workers in _WORKERS)} |")
    print("|---" * (3 + len(_WORKERS)) + "|")
    for name, method in METHODS.items():
        problem = bc.models.screening(simulated=True) if method.needs_microsimulation else smooth
        print_row(f"`{name}`", batch_sizes(problem, name))
        if name == "amis":
            print_row("`amis`, `batch=512`", batch_sizes(smooth, name, batch=512))
        if method.kind == "point" and method.handles_noise and not method.needs_microsimulation:
            print_row(f"`{name}`, with noise", batch_sizes(with_noise(smooth), name))


if __name__ == "__main__":
    main()
