"""Making a list of calls: one at a time, or in batches where a simulator's every call has a cost of its own."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing

import numpy as np

from bayescal.problem.model import Call, Failure, Model, Outcome
from bayescal.problem.outputs import is_read_cell_by_cell
from bayescal.problem.outside import AlikeRuns, BatchingSimulator, RunRequest, outside_seed

# Some of the calls' positions, each with its outcome.
Part = list[tuple[int, Outcome]]


def run_in_parts(
    model: Model, calls: Sequence[Call], seed_globals: bool = True, stopped: Callable[[], bool] = lambda: False
) -> Generator[Part, None, None]:
    """Yield outcomes as they become known. No run is lost if the caller stops between two parts.

    They come in order, unless the simulator has workers of its own.
    """
    simulator = model.simulator

    def alone(at: int) -> Outcome:
        return model(calls[at], seed_globals, stopped, watch=len(calls) == 1)

    if len(calls) == 1 or model.vectorized or not isinstance(simulator, BatchingSimulator):
        yield from ([(at, alone(at))] for at in range(len(calls)))
        return
    columns = model.space.columns(np.concatenate([call.x for call in calls]))
    seeds = [outside_seed(np.random.default_rng(call.seed)) for call in calls]
    lives = None if calls[0].n is None else [call.n or 0 for call in calls]
    runs = RunRequest(tuple(columns), np.column_stack(list(columns.values())).astype(float), seeds, lives)
    with closing(simulator._run_many(runs, model.needs)) as parts:
        for part in parts:
            crashed = [alike for alike in part if alike.failure and alike.failure.kind == "crash" and not stopped()]
            known = [alike for alike in part if not any(alike is each for each in crashed)]
            pairs = [pair for alike in known for pair in zip(alike.positions, _outcomes(model, alike), strict=True)]
            if pairs:
                yield sorted(pairs, key=lambda pair: pair[0])
            # Any of them may have caused the crash, so each is made again alone.
            yield from ([(at, alone(at))] for alike in crashed for at in alike.positions)


def _outcomes(model: Model, alike: AlikeRuns) -> list[Outcome]:
    if failed := alike.failure:
        return [Outcome({}, Failure(failed.kind, failed.message, failed.detail))] * len(alike.positions)
    count, width = alike.numbers.shape
    if not all(map(is_read_cell_by_cell, [*model.targets.values(), *model.validation.values()])):
        read = [model._reader.read(alike.shaped(row), None) for row in alike.numbers]
        return [Outcome(outputs, None, labels) for outputs, labels in read]
    # A run whose numbers are their own positions shows where each cell comes from, so labels are matched only once.
    places, labels = model._reader.read(alike.shaped(np.arange(width, dtype=float)), None)
    padded = np.column_stack([alike.numbers, np.full(count, np.nan)])
    rows = [np.ascontiguousarray(padded[:, np.nan_to_num(each, nan=width).astype(int)]) for each in places.values()]
    return [Outcome(dict(zip(places, run, strict=True)), None, labels) for run in zip(*rows, strict=True)]
