"""A Dask client as an executor. Importing this needs the `cluster` extra."""

import heapq
import operator
import random
import secrets
import sys
import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from distributed import KilledWorker, SchedulerPlugin, WorkerPlugin

from bayescal.evaluation.parallel.executors import Backend, WorkerModel, register_model, release_model
from bayescal.evaluation.parallel.serialisation import SerialisedModel
from bayescal.problem.model import Model
from bayescal.problem.outside import SetupError

# Ample for a healthy cluster to answer, and short enough that Ctrl-C feels prompt.
_CLEANUP_SECONDS = 1.0
# The modules in which a worker's event loop draws on the global `random`, as when it estimates a message's size.
_DRAW_ON_RANDOM = ("dask.sizeof", "distributed.comm.core", "distributed.utils_comm")


class _ModelPlugin(WorkerPlugin):
    """The scheduler hands a plugin once to each worker, including those that start or restart later."""

    def __init__(self, token: str, serialised: SerialisedModel) -> None:
        self.token, self.serialised = token, serialised

    def setup(self, worker: Any) -> None:
        _give_dask_its_own_generator()
        register_model(self.token, WorkerModel(self.serialised, worker.state.nthreads > 1))

    def teardown(self, worker: Any) -> None:
        release_model(self.token)


class _PlacementPlugin(SchedulerPlugin):
    """Adjusts a calibration's tasks once the scheduler has first tried to place them."""

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix

    async def start(self, scheduler: Any) -> None:
        self.scheduler = scheduler

    def transition(self, key: Any, start: str, finish: str, *args: Any, **kwargs: Any) -> None:
        if finish in ("processing", "no-worker") and str(key).startswith(self.prefix):
            task = self.scheduler.tasks[key]
            # A task that has lost all workers is woken only by the one that it prefers, which may never come back.
            task.worker_restrictions = None
            if not str(key).startswith(f"{self.prefix}_isolated"):
                # Dask would let it take down several more workers before it told us.
                task.suspicious = max(task.suspicious, self.scheduler.allowed_failures)


class DaskBackend(Backend):
    """Sends the model as a worker plugin, and balances tasks among the workers."""

    losses = (KilledWorker,)

    def __init__(self, executor: Any, model: Model, timeout: float | None) -> None:
        super().__init__(executor, model, timeout)
        # Each worker's threads. `width` refreshes them once a batch: asking at each submission costs a round trip.
        self._threads: dict[str, int] = {}
        self._queued: dict[str, list[Any]] = {}

    def width(self) -> int:
        self._threads = self.executor.nthreads()
        return sum(self._threads.values()) or 1

    def submit(self, tasks: list[Callable[[], Any]], isolated: bool = False) -> Iterable[Any]:
        prefix = f"{self._plugin_name}_isolated" if isolated else self._plugin_name
        futures: dict[int, Any] = {}
        # One message for each worker: one for each task would cost the scheduler a millisecond.
        for worker, positions in self._shares(len(tasks)).items():
            keys = [f"{prefix}-{secrets.token_hex(16)}" for _ in positions]
            preference = {"workers": [worker], "allow_other_workers": True} if worker else {}
            submitted = self.executor.map(operator.call, [tasks[at] for at in positions], key=keys, **preference)
            futures.update(zip(positions, submitted, strict=True))
            self._queued.setdefault(worker, []).extend(submitted)
        return [futures[at] for at in range(len(tasks))]

    def _shares(self, tasks: int) -> dict[str, list[int]]:
        """The tasks for each worker, so that all queues end together.

        Left to itself, Dask gives one worker a few too many, and the others then wait a whole run for it.
        An idle or new worker can still take tasks from another.
        """
        self._queued = {
            name: [each for each in self._queued.get(name, []) if not each.done()] for name in self._threads
        }
        if not self._threads:
            return {"": list(range(tasks))}
        loads = [((len(self._queued[name]) + 1) / threads, name) for name, threads in self._threads.items()]
        heapq.heapify(loads)
        shares: dict[str, list[int]] = {}
        for at in range(tasks):
            load, name = loads[0]
            shares.setdefault(name, []).append(at)
            heapq.heapreplace(loads, (load + 1 / self._threads[name], name))
        return shares

    def results(self, futures: list[Any]) -> Iterator[Callable[[], Any]]:
        # One round trip for all, where none has failed.
        with suppress(Exception):
            if all(future.status == "finished" for future in futures):
                return iter([partial(lambda report: report, report) for report in self.executor.gather(futures)])
        return super().results(futures)

    def cancel(self, futures: Collection[Any]) -> None:
        _clean_up(self.executor.cancel, list(futures))

    def close(self) -> None:
        _clean_up(self.executor.unregister_worker_plugin, self._plugin_name)
        _clean_up(self.executor.unregister_scheduler_plugin, self._plugin_name)
        super().close()

    @property
    def _plugin_name(self) -> str:
        return f"bayescal_{self.reference.token}"

    def _send_model(self, serialised: SerialisedModel) -> None:
        if self.executor.status != "running" or self.executor.asynchronous:
            raise SetupError(f"The Dask client {self.executor!r} is closed or asynchronous. Give an ordinary open one.")
        # A local cluster's scheduler lives in this process, where the user may go on to calibrate without it.
        _give_dask_its_own_generator()
        self.executor.register_plugin(_PlacementPlugin(self._plugin_name), name=self._plugin_name)
        self.executor.register_plugin(_ModelPlugin(self.reference.token, serialised), name=self._plugin_name)


def _give_dask_its_own_generator() -> None:
    """Otherwise Dask takes numbers from the stream that was seeded for a run, while that run is being made."""
    for name in _DRAW_ON_RANDOM:
        if getattr(module := sys.modules.get(name), "random", None) is random:
            vars(module)["random"] = random.Random()


def _clean_up(action: Callable[[Any], Any], argument: Any) -> None:
    """Try `action` for a moment. A busy or lost cluster must not hold up Ctrl-C, or hide an error."""

    def attempt() -> None:
        with suppress(Exception):
            action(argument)

    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    thread.join(_CLEANUP_SECONDS)
