"""Calls carried out by an executor that the user owns, on the caller's side and on the worker's."""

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
from bayescal.evaluation.parallel.chunks import Backlog, Chunk, Pace, Report
from bayescal.evaluation.parallel.file_races import watching_files
from bayescal.evaluation.parallel.pool import WorkerPool
from bayescal.evaluation.parallel.serialisation import SerialisedModel
from bayescal.problem.model import Call, Model, Outcome
from bayescal.problem.outside import SetupError

# A chunk that proves slower than was thought goes back unfinished.
_INNER_CHUNK_SECONDS = 0.5
_LEASE_SECONDS = 0.2
_THREADS_REFUSAL = (
    "timeout cannot be used with this executor: its workers are threads, which cannot be stopped. "
    "Use workers=, a ProcessPoolExecutor, or Dask worker processes with one thread each."
)

_CHUNK_SECONDS = 0.1
_WAIT_SECONDS = 0.25
_GATHER_SECONDS = 0.05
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


class Ticket(NamedTuple):
    """Names a calibration's model, and says where a worker that lacks it may find it."""

    token: str
    timeout: float | None
    # A file that holds the parcel, and lasts as long as the calibration.
    path: str = ""
    digest: bytes = b""
    parcel: SerialisedModel | None = None


class Resident:
    """A model that has been delivered to this process. `threaded` is None where only the task can tell."""

    def __init__(self, parcel: SerialisedModel | None, threaded: bool | None, model: Model | None = None) -> None:
        self._parcel, self._threaded, self._model = parcel, threaded, model
        self._lock = threading.Lock()
        self._pools: dict[int, WorkerPool] = {}
        self._libraries: Any = None
        self._stopped = False

    def run(self, calls: list[Call], timeout: float | None, isolated: bool) -> Report:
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

    def _run_here(self, calls: list[Call], threaded: bool) -> Report:
        model, before = self._load(), _global_states()
        started, outcomes = time.perf_counter(), []
        with ExitStack() as stack:
            used_files = stack.enter_context(watching_files())
            if not threaded:
                stack.enter_context(self._libraries.limit(limits=1))
            for call in calls:
                outcomes.append(model(call, seed_globals=not threaded, stopped=lambda: self._stopped))
                if self._stopped or time.perf_counter() - started > _INNER_CHUNK_SECONDS:
                    break
        report = Report.of(outcomes, time.perf_counter() - started, bool(used_files))
        return report._replace(used_global_generators=threaded and _global_states() != before)

    def _load(self) -> Model:
        from threadpoolctl import ThreadpoolController

        with self._lock:
            if self._model is None:
                assert self._parcel is not None
                self._model = self._parcel.open()
            if self._libraries is None:
                self._model.start()
                self._libraries = ThreadpoolController()
            return self._model

    def _run_in_child(self, calls: list[Call], timeout: float | None) -> Report:
        """In a process of its own a run can be stopped, and a crash takes nothing else down."""
        assert self._parcel is not None
        if threading.get_ident() not in self._pools:
            self._pools[threading.get_ident()] = WorkerPool(self._parcel, 1, timeout, threads=1)
        pool = self._pools[threading.get_ident()]
        started, outcomes = time.perf_counter(), list[Outcome]()
        for call in calls:
            outcomes += [outcome for _, outcome in pool.execute([call])]
            if time.perf_counter() - started > _INNER_CHUNK_SECONDS:
                break
        return Report.of(outcomes, time.perf_counter() - started, pool.used_files)


# By process as well as token, since a forked worker inherits its parent's.
_residents: dict[tuple[int, str], Resident] = {}
# Models whose calibration has no way to tell this process that it is over. Each stays until the next one comes.
_unleased: list[str] = []


def admit(token: str, resident: Resident) -> Resident:
    return _residents.setdefault((os.getpid(), token), resident)


def release(token: str) -> None:
    if resident := _residents.pop((os.getpid(), token), None):
        resident.stop()


def _run_chunk(ticket: Ticket, chunk: Chunk, isolated: bool) -> Report | None:
    """The task that an executor runs. None asks for it to be sent again with the parcel."""
    resident = _residents.get((os.getpid(), ticket.token)) or _fetch(ticket)
    return resident.run(chunk.calls(), ticket.timeout, isolated) if resident else None


def _fetch(ticket: Ticket) -> Resident | None:
    with suppress(OSError):
        pickled = Path(ticket.path).read_bytes()
        # On another machine, anybody could have put a file there.
        if hashlib.sha256(pickled).digest() == ticket.digest:
            resident = admit(ticket.token, Resident(pickle.loads(pickled), None))
            threading.Thread(target=_release_when_over, args=(ticket,), daemon=True).start()
            return resident
    if ticket.parcel is None:
        return None
    for token in [token for token in _unleased if token != ticket.token]:
        release(token)
    _unleased[:] = [ticket.token]
    return admit(ticket.token, Resident(ticket.parcel, None))


def _release_when_over(ticket: Ticket) -> None:
    while Path(ticket.path).exists():
        time.sleep(_LEASE_SECONDS)
    release(ticket.token)


def _global_states() -> tuple[Any, ...]:
    # A Dask worker itself draws on `random`, so there a change in it proves nothing.
    on_dask = "Dask-Default-Threads" in threading.current_thread().name
    return pickle.dumps(np.random.get_state(legacy=False)), None if on_dask else random.getstate()


class Backend:
    """Any `concurrent.futures.Executor`. Workers on this machine read the model from a temporary file."""

    # The errors which mean that one worker was lost, and that the others go on.
    losses: tuple[type[BaseException], ...] = ()

    def __init__(self, executor: Any, model: Model, timeout: float | None) -> None:
        threads = isinstance(executor, ThreadPoolExecutor)
        if threads and timeout:
            raise SetupError(_THREADS_REFUSAL)
        self.executor, self.ticket = executor, Ticket(secrets.token_hex(16), timeout)
        self.parcel = None if threads else SerialisedModel.of(model)
        # Workers that turn out to live in this process use the caller's own model.
        admit(self.ticket.token, Resident(self.parcel, True, model))
        with ExitStack() as held:
            held.callback(release, self.ticket.token)
            if self.parcel is None:
                from threadpoolctl import threadpool_limits

                # BLAS has one setting for the process, so threads cannot each lower it for themselves.
                held.enter_context(threadpool_limits(1, "blas"))
            else:
                self._deliver(self.parcel)
            self._held = held.pop_all()

    def width(self) -> int:
        return getattr(self.executor, "_max_workers", None) or os.cpu_count() or 1

    def submit(self, tasks: list[Callable[[], Any]]) -> Iterable[Any]:
        """A future for each task."""
        return map(self.executor.submit, tasks)

    def results(self, futures: list[Any]) -> Iterator[Callable[[], Any]]:
        """For each finished future, a function that returns its result or raises its error."""
        return (future.result for future in futures)

    def cancel(self, futures: Collection[Any]) -> None:
        for future in futures:
            future.cancel()

    def close(self) -> None:
        self._held.close()
        if self.ticket.path:
            Path(self.ticket.path).unlink(missing_ok=True)

    def _deliver(self, parcel: SerialisedModel) -> None:
        pickled = pickle.dumps(parcel, pickle.HIGHEST_PROTOCOL)
        with tempfile.NamedTemporaryFile(prefix="bayescal-", delete=False) as file:
            file.write(pickled)
        self.ticket = self.ticket._replace(path=file.name, digest=hashlib.sha256(pickled).digest())


class OnExecutor:
    def __init__(self, backend: Backend, notices: list[Notice]) -> None:
        self.used_files = False
        self._backend, self._notices = backend, notices
        self._pace = Pace(_CHUNK_SECONDS)
        # How many more tasks carry the model, for workers that cannot fetch it.
        self._parcels_due = 0
        self._stand_in: WorkerPool | None = None

    def execute(self, calls: Sequence[Call]) -> Generator[tuple[int, Outcome], None, None]:
        left = dict(enumerate(calls))
        if self._stand_in is None:
            try:
                with closing(self._share_out(calls)) as finished:
                    # Otherwise threads that draw on them would get the same numbers in every batch.
                    Model.seed_global_generators(calls[0].seed)
                    for at, outcome in finished:
                        del left[at]
                        yield at, outcome
                return
            except BrokenProcessPool:
                assert self._backend.parcel is not None
                self._stand_in = WorkerPool(self._backend.parcel, self._backend.width(), self._backend.ticket.timeout)
                self._notices.append(_BROKEN_EXECUTOR)
        positions = list(left)
        with closing(self._stand_in.execute(list(left.values()))) as finished:
            yield from ((positions[at], outcome) for at, outcome in finished)
        self.used_files |= self._stand_in.used_files

    def close(self) -> None:
        if self._stand_in:
            self._stand_in.close()
        self._backend.close()

    def _share_out(self, calls: Sequence[Call]) -> Generator[tuple[int, Outcome], None, None]:
        backlog, width = Backlog(calls), self._backend.width()
        running: dict[Any, list[int]] = {}
        done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        # Slow runs are all queued at once, which lets a cluster see the demand and grow.
        window = len(calls) if self._pace.slow else 2 * width
        try:
            while backlog or running:
                chunks: list[list[int]] = []
                while backlog and len(running) + len(chunks) < window:
                    chunks.append(backlog.take(self._pace.size(len(backlog), width)))
                for future, positions in self._submit(backlog, chunks) if chunks else ():
                    running[future] = positions
                    future.add_done_callback(done.put)
                # Fetching many results costs little more than fetching one, and no worker waits for it meanwhile.
                futures = _wait(done, _GATHER_SECONDS if self._pace.slow and len(running) > width + 1 else 0)
                if not futures:
                    window = min(2 * window, len(calls))
                for future, result in zip(futures, self._backend.results(futures), strict=True):
                    yield from self._receive(result, running.pop(future), backlog)
        finally:
            if running:
                self._backend.cancel(running)

    def _task(self, backlog: Backlog, positions: list[int]) -> Callable[[], Report | None]:
        ticket = self._backend.ticket
        if self._parcels_due:
            ticket, self._parcels_due = ticket._replace(parcel=self._backend.parcel), self._parcels_due - 1
        return partial(_run_chunk, ticket, backlog.chunk(positions), backlog.suspects(positions[0]))

    def _submit(self, backlog: Backlog, chunks: list[list[int]]) -> Iterator[tuple[Any, list[int]]]:
        tasks = [self._task(backlog, positions) for positions in chunks]
        try:
            yield from zip(self._backend.submit(tasks), chunks, strict=True)
        except BrokenProcessPool:
            raise
        except Exception as error:
            raise SimulatorError(f"The executor takes no work ({error}). Give one that is still open.") from error

    def _receive(
        self, result: Callable[[], Report | None], positions: list[int], backlog: Backlog
    ) -> list[tuple[int, Outcome]]:
        try:
            report = result()
        except self._backend.losses:
            return backlog.lost(positions, "died")
        except (SimulatorError, InputError, BrokenProcessPool):
            raise
        except (Exception, CancelledError) as error:
            raise SimulatorError(
                f"The executor failed with {error!r}. Check that it is still running, and that its workers have "
                "the same Python and bayescal as the caller."
            ) from error
        if report is None:
            self._parcels_due += 1
            backlog.put_back(positions)
            return []
        outcomes = report.split()
        self._pace.note(len(outcomes), report.seconds)
        self.used_files |= report.used_files
        if report.used_global_generators and _SHARED_GENERATOR not in self._notices:
            self._notices.append(_SHARED_GENERATOR)
        backlog.put_back(positions[len(outcomes) :])
        return list(zip(positions, outcomes, strict=False))


def _wait(done: "queue.SimpleQueue[Any]", linger: float) -> list[Any]:
    try:
        first = done.get(timeout=_WAIT_SECONDS)
    except queue.Empty:
        return []
    time.sleep(linger)
    return [first, *(done.get() for _ in range(done.qsize()))]
