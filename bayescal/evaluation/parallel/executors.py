"""Running calls on an executor that the user owns.

On the caller's side, `ExecutorRunner` submits chunks of calls through a `Backend`. Each task carries a small
`ModelReference` in place of the model. On the worker's side, `_run_chunk` finds the model from that reference,
and keeps it as a `WorkerModel` for later tasks.
"""

import hashlib
import os
import pickle
import queue
import random
import secrets
import tempfile
import threading
import time
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayescal.errors import InputError, Notice, SimulatorError
from bayescal.evaluation.parallel.chunks import CallQueue, Chunk, ChunkResult, ChunkSizer
from bayescal.evaluation.parallel.file_races import watching_files
from bayescal.evaluation.parallel.pool import WorkerPool
from bayescal.evaluation.parallel.serialisation import Definitions, SerialisedModel, findable
from bayescal.problem.many_runs import run_in_parts
from bayescal.problem.model import Call, Model, Outcome
from bayescal.problem.outside import SetupError

# The time that a chunk should take: long beside the cost of submitting a task.
_CHUNK_SECONDS = 0.1
# A chunk that takes longer than this goes back unfinished, for idle workers to share.
_MAX_CHUNK_SECONDS = 0.5
# Windows delivers Ctrl-C only between waits, so each is short.
_WAIT_SECONDS = 0.25
# With slow runs, wait this long after one result so as to fetch several in one round trip.
_GATHER_SECONDS = 0.05
# How often a worker looks for the model's file, whose removal tells it that the calibration is over.
_FILE_POLL_SECONDS = 0.2

_THREADS_REFUSAL = (
    "timeout cannot be used with this executor: its workers are threads, which cannot be stopped. "
    "Use workers=, a ProcessPoolExecutor, or Dask worker processes with one thread each."
)

_SHARED_GENERATOR = Notice(
    "shared-generator",
    "The simulator drew on the global numpy.random or random, which the executor's threads share, so the result "
    "cannot be repeated from its seed. Give the simulator an argument `rng` and draw from that, or use processes.",
)
_BROKEN_EXECUTOR = Notice(
    "broken-executor",
    "One of the executor's processes died, after which such an executor takes no more work. The calibration went "
    "on with processes of its own, and lost no run. Make a new executor, or use workers=.",
)


class ModelReference(NamedTuple):
    """Names a calibration's model, and says where a worker that lacks it may find it."""

    token: str
    timeout: float | None
    # A file that holds the serialised model, and lasts as long as the calibration.
    path: str = ""
    digest: bytes = b""
    serialised: SerialisedModel | None = None


class Backend:
    """Any `concurrent.futures.Executor`. Workers on this machine read the model from a temporary file."""

    # The errors which mean that one worker was lost, and that the others go on.
    losses: tuple[type[BaseException], ...] = ()

    def __init__(self, executor: Any, model: Model, timeout: float | None) -> None:
        threads = isinstance(executor, ThreadPoolExecutor)
        if threads and timeout:
            raise SetupError(_THREADS_REFUSAL)
        self.executor, self.reference = executor, ModelReference(secrets.token_hex(16), timeout)
        self.serialised = None if threads else SerialisedModel.of(model)
        # Workers that turn out to live in this process use the caller's own model.
        register_model(self.reference.token, WorkerModel(self.serialised, True, model))
        with ExitStack() as held:
            held.callback(release_model, self.reference.token)
            if self.serialised is None:
                from threadpoolctl import threadpool_limits

                # BLAS has one setting for the process, so threads cannot each lower it for themselves.
                held.enter_context(threadpool_limits(1, "blas"))
            else:
                self._send_model(self.serialised)
            self._held = held.pop_all()

    def width(self) -> int:
        """How many tasks can run at once."""
        return getattr(self.executor, "_max_workers", None) or os.cpu_count() or 1

    def submit(self, tasks: list[Callable[[], Any]], isolated: bool = False) -> Iterable[Any]:
        """A future for each task. `isolated` says that they make their runs in child processes."""
        return map(self.executor.submit, tasks)

    def results(self, futures: list[Any]) -> Iterator[Callable[[], Any]]:
        """For each finished future, a function that returns its result or raises its error."""
        return (future.result for future in futures)

    def cancel(self, futures: Collection[Any]) -> None:
        for future in futures:
            future.cancel()

    def close(self) -> None:
        self._held.close()
        if self.reference.path:
            # Windows refuses while a worker is reading it, and that must not cost the result.
            with suppress(OSError):
                Path(self.reference.path).unlink()

    def _send_model(self, serialised: SerialisedModel) -> None:
        pickled = pickle.dumps(serialised, pickle.HIGHEST_PROTOCOL)
        with tempfile.NamedTemporaryFile(prefix="bayescal-", delete=False) as file:
            file.write(pickled)
        self.reference = self.reference._replace(path=file.name, digest=hashlib.sha256(pickled).digest())


class ExecutorRunner:
    """Runs calls on a backend. If a process pool breaks, it goes on with local workers of its own."""

    def __init__(self, backend: Backend, notices: list[Notice]) -> None:
        self.used_files = False
        self._backend, self._notices = backend, notices
        self._sizer = ChunkSizer(_CHUNK_SECONDS)
        # How many more tasks carry the model, for workers that cannot fetch it.
        self._models_to_send = 0
        self._fallback_pool: WorkerPool | None = None
        # Once a worker has been lost, runs are made in child processes. There a crash, or a long hold on Python's
        # global lock, cannot make the cluster give the worker up.
        self._isolated = False

    def execute(self, calls: Sequence[Call]) -> Generator[tuple[int, Outcome], None, None]:
        left = dict(enumerate(calls))
        if self._fallback_pool is None:
            try:
                with closing(self._dispatch(calls)) as finished:
                    # Otherwise threads that use the global generators would get the same numbers in every batch.
                    Model.seed_global_generators(calls[0].seed)
                    for at, outcome in finished:
                        del left[at]
                        yield at, outcome
                return
            except BrokenProcessPool:
                assert self._backend.serialised is not None
                self._fallback_pool = WorkerPool(
                    self._backend.serialised, self._backend.width(), self._backend.reference.timeout
                )
                self._notices.append(_BROKEN_EXECUTOR)
        positions = list(left)
        with closing(self._fallback_pool.execute(list(left.values()))) as finished:
            yield from ((positions[at], outcome) for at, outcome in finished)
        self.used_files |= self._fallback_pool.used_files

    def close(self) -> None:
        if self._fallback_pool:
            self._fallback_pool.close()
        self._backend.close()

    def _dispatch(self, calls: Sequence[Call]) -> Generator[tuple[int, Outcome], None, None]:
        pending, width = CallQueue(calls), self._backend.width()
        running: dict[Any, list[int]] = {}
        done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        # Slow runs are all queued at once, which lets a cluster see the demand and grow.
        window = len(calls) if self._sizer.slow else 2 * width
        try:
            while pending or running:
                chunks: list[list[int]] = []
                while pending and len(running) + len(chunks) < window:
                    chunks.append(pending.take(self._sizer.size(len(pending), width)))
                for future, positions in self._submit(pending, chunks) if chunks else ():
                    running[future] = positions
                    future.add_done_callback(done.put)
                # Fetching many results costs little more than fetching one, and no worker waits for it meanwhile.
                futures = _wait(done, _GATHER_SECONDS if self._sizer.slow and len(running) > width + 1 else 0)
                if not futures:
                    window = min(2 * window, len(calls))
                for future, result in zip(futures, self._backend.results(futures), strict=True):
                    yield from self._receive(result, running.pop(future), pending)
        finally:
            if running:
                self._backend.cancel(running)

    def _task(self, pending: CallQueue, positions: list[int]) -> Callable[[], ChunkResult | None]:
        reference = self._backend.reference
        if self._models_to_send:
            reference, self._models_to_send = (
                reference._replace(serialised=self._backend.serialised),
                self._models_to_send - 1,
            )
        return partial(_run_chunk, reference, pending.chunk(positions), self._isolated)

    def _submit(self, pending: CallQueue, chunks: list[list[int]]) -> Iterator[tuple[Any, list[int]]]:
        tasks = [self._task(pending, positions) for positions in chunks]
        try:
            yield from zip(self._backend.submit(tasks, self._isolated), chunks, strict=True)
        except BrokenProcessPool:
            raise
        except Exception as error:
            raise SimulatorError(f"The executor takes no work ({error}). Give one that is still open.") from error

    def _receive(
        self, result: Callable[[], ChunkResult | None], positions: list[int], pending: CallQueue
    ) -> list[tuple[int, Outcome]]:
        try:
            report = result()
        except self._backend.losses:
            if self._isolated and pending.was_lost(positions[0]):
                return pending.lost(positions, "died")
            self._isolated = True
            pending.suspect(positions)
            return []
        except (SimulatorError, InputError, BrokenProcessPool):
            raise
        except (Exception, CancelledError) as error:
            raise SimulatorError(
                f"The executor failed with {error!r}. Check that it is still running, and that its workers have "
                "the same Python and bayescal as the caller."
            ) from error
        if report is None:
            self._models_to_send += 1
            pending.put_back(positions)
            return []
        outcomes = report.split()
        self._sizer.note(len(outcomes), report.seconds)
        self.used_files |= report.used_files
        if report.used_global_generators and _SHARED_GENERATOR not in self._notices:
            self._notices.append(_SHARED_GENERATOR)
        pending.put_back(positions[len(outcomes) :])
        return list(zip(positions, outcomes, strict=False))


def _wait(done: "queue.SimpleQueue[Any]", linger: float) -> list[Any]:
    try:
        first = done.get(timeout=_WAIT_SECONDS)
    except queue.Empty:
        return []
    time.sleep(linger)
    return [first, *(done.get() for _ in range(done.qsize()))]


class WorkerModel:
    """A model that a worker process keeps between tasks.

    `threaded` says whether tasks share the process as threads. If it is None, each task finds out for itself.
    """

    def __init__(self, serialised: SerialisedModel | None, threaded: bool | None, model: Model | None = None) -> None:
        self._serialised, self._threaded, self._model = serialised, threaded, model
        self._lock = threading.Lock()
        self._pools: dict[int, WorkerPool] = {}
        self._libraries: Any = None
        self._definitions: Definitions = {}
        self._stopped = False

    def run(self, calls: list[Call], timeout: float | None, isolated: bool) -> ChunkResult:
        if self._stopped:
            raise SimulatorError("The calibration was stopped.")
        threaded = self._threaded
        if threaded is None:
            threaded = threading.current_thread() is not threading.main_thread()
        if threaded and timeout:
            raise SetupError(_THREADS_REFUSAL)
        try:
            return self._run_in_child(calls, timeout) if timeout or isolated else self._run_here(calls, threaded)
        except KeyboardInterrupt:
            # A process pool goes on to the tasks that it has queued, and its owner would wait for them.
            self.stop()
            raise

    def stop(self) -> None:
        self._stopped = True
        for pool in list(self._pools.values()):
            pool.close()
        if self._model is not None:
            self._model.stop()

    def _run_here(self, calls: list[Call], threaded: bool) -> ChunkResult:
        model, before = self._load(), _global_states()
        started, outcomes = time.perf_counter(), []
        with ExitStack() as stack:
            used_files = stack.enter_context(watching_files())
            if not threaded:
                stack.enter_context(self._libraries.limit(limits=1))
                stack.enter_context(findable(self._definitions))
            for part in run_in_parts(model, calls, not threaded, lambda: self._stopped):
                outcomes += [outcome for _, outcome in part]
                if self._stopped or time.perf_counter() - started > _MAX_CHUNK_SECONDS:
                    break
        report = ChunkResult.of(outcomes, time.perf_counter() - started, bool(used_files))
        return report._replace(used_global_generators=threaded and _global_states() != before)

    def _load(self) -> Model:
        from threadpoolctl import ThreadpoolController

        with self._lock:
            if self._model is None:
                assert self._serialised is not None
                self._model, self._definitions = self._serialised.open()
            if self._libraries is None:
                self._model.start()
                self._libraries = ThreadpoolController()
            return self._model

    def _run_in_child(self, calls: list[Call], timeout: float | None) -> ChunkResult:
        """In a process of its own a run can be stopped, and a crash takes nothing else down."""
        assert self._serialised is not None
        if threading.get_ident() not in self._pools:
            self._pools[threading.get_ident()] = WorkerPool(self._serialised, 1, timeout, threads=1)
        pool = self._pools[threading.get_ident()]
        started, outcomes = time.perf_counter(), list[Outcome]()
        for call in calls:
            outcomes += [outcome for _, outcome in pool.execute([call])]
            if time.perf_counter() - started > _MAX_CHUNK_SECONDS:
                break
        return ChunkResult.of(outcomes, time.perf_counter() - started, pool.used_files)


# Keyed by process id as well as token, since a forked worker inherits its parent's entries.
_worker_models: dict[tuple[int, str], WorkerModel] = {}
# Tokens of models that came with a task. Nothing says when their calibration ends, so each stays until the next.
_sent_with_tasks: list[str] = []


def register_model(token: str, worker_model: WorkerModel) -> WorkerModel:
    return _worker_models.setdefault((os.getpid(), token), worker_model)


def release_model(token: str) -> None:
    if worker_model := _worker_models.pop((os.getpid(), token), None):
        worker_model.stop()


def _run_chunk(reference: ModelReference, chunk: Chunk, isolated: bool) -> ChunkResult | None:
    """The task that an executor runs. None asks for it to be sent again with the model."""
    worker_model = _worker_models.get((os.getpid(), reference.token)) or _fetch(reference)
    return worker_model.run(chunk.calls(), reference.timeout, isolated) if worker_model else None


def _fetch(reference: ModelReference) -> WorkerModel | None:
    """Load the model from the caller's file, or else from the task. None if neither has it."""
    with suppress(OSError):
        pickled = Path(reference.path).read_bytes()
        # On another machine, anybody could have put a file there.
        if hashlib.sha256(pickled).digest() == reference.digest:
            worker_model = register_model(reference.token, WorkerModel(pickle.loads(pickled), None))
            threading.Thread(target=_release_when_over, args=(reference,), daemon=True).start()
            return worker_model
    if reference.serialised is None:
        return None
    for token in [token for token in _sent_with_tasks if token != reference.token]:
        release_model(token)
    _sent_with_tasks[:] = [reference.token]
    return register_model(reference.token, WorkerModel(reference.serialised, None))


def _release_when_over(reference: ModelReference) -> None:
    while Path(reference.path).exists():
        time.sleep(_FILE_POLL_SECONDS)
    release_model(reference.token)


def _global_states() -> tuple[Any, ...]:
    # A Dask worker itself draws on `random`, so there a change in it proves nothing.
    on_dask = "Dask-Default-Threads" in threading.current_thread().name
    return pickle.dumps(np.random.get_state(legacy=False)), None if on_dask else random.getstate()
