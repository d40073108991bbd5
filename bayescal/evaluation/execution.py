"""The `workers`, `executor` and `timeout` arguments, and the choice of a runner to suit them."""

import sys
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

from bayescal.checks import positive_number, whole_number
from bayescal.errors import InputError, Notice
from bayescal.evaluation.parallel.executors import Backend, ExecutorRunner
from bayescal.evaluation.parallel.file_races import FileRaceCheck
from bayescal.evaluation.parallel.pool import WorkerPool
from bayescal.evaluation.parallel.serialisation import SerialisedModel
from bayescal.evaluation.runner import InProcess, Runner
from bayescal.problem.model import Model
from bayescal.problem.outside import BatchingSimulator


@dataclass(frozen=True)
class ExecutionSettings:
    workers: int
    executor: Any
    timeout: float | None

    @classmethod
    def read(cls, workers: Any, executor: Any, timeout: Any) -> "ExecutionSettings":
        """Check the user's arguments."""
        workers = whole_number("workers", workers)
        if executor is not None and not isinstance(executor, Executor) and not _is_dask_client(executor):
            raise InputError(
                f"executor is {repr(executor)[:80]}. Give a concurrent.futures.Executor, or a Dask client: "
                "distributed.Client(cluster)."
            )
        if executor is not None and workers != 1:
            raise InputError(f"Both workers={workers} and an executor are given. The executor has its own: drop one.")
        return cls(workers, executor, None if timeout is None else positive_number("timeout", timeout))

    def open(self, model: Model, notices: list[Notice], resources: ExitStack) -> Runner:
        """A runner that lasts until `resources` closes. A timeout needs a worker process, which can be killed."""
        if isinstance(model.simulator, BatchingSimulator) and model.simulator._has_own_workers:
            own = resources.enter_context(closing(InProcess(model)))
            return FileRaceCheck(own, model, notices) if self.workers > 1 else own
        if self.executor is None and self.workers == 1 and self.timeout is None:
            return resources.enter_context(closing(InProcess(model)))
        if self.executor is not None:
            shared = resources.enter_context(closing(ExecutorRunner(self._backend(model), notices)))
            return FileRaceCheck(shared, model, notices)
        pool = resources.enter_context(closing(WorkerPool(SerialisedModel.of(model), self.workers, self.timeout)))
        return FileRaceCheck(pool, model, notices) if self.workers > 1 else pool

    def _backend(self, model: Model) -> Backend:
        if _is_dask_client(self.executor):
            from bayescal.evaluation.parallel.dask_backend import DaskBackend

            return DaskBackend(self.executor, model, self.timeout)
        return Backend(self.executor, model, self.timeout)


def _is_dask_client(executor: Any) -> bool:
    return "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client)
