"""The inside of an executor's worker, which keeps the model from one task to the next."""

import hashlib
import os
import pickle
import random
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayescal.errors import SimulatorError
from bayescal.evaluation.parallel.chunks import Chunk, Report
from bayescal.evaluation.parallel.file_watch import watching_files
from bayescal.evaluation.parallel.parcel import Parcel
from bayescal.evaluation.parallel.pool import Pool
from bayescal.model import Call, Model, Outcome
from bayescal.outside import SetupError

# A chunk that proves slower than was thought goes back unfinished.
_CHUNK_SECONDS = 0.5
_LEASE_SECONDS = 0.2
THREADS_REFUSAL = (
    "timeout cannot be used with this executor: its workers are threads, which cannot be stopped. "
    "Use workers=, a ProcessPoolExecutor, or Dask worker processes with one thread each."
)


class Ticket(NamedTuple):
    """Names a calibration's model, and says where a worker that lacks it may find it."""

    token: str
    timeout: float | None
    # A file that holds the parcel, and lasts as long as the calibration.
    path: str = ""
    digest: bytes = b""
    parcel: Parcel | None = None


class Resident:
    """A model that has been delivered to this process. `threaded` is None where only the task can tell."""

    def __init__(self, parcel: Parcel | None, threaded: bool | None, model: Model | None = None) -> None:
        self._parcel, self._threaded, self._model = parcel, threaded, model
        self._lock = threading.Lock()
        self._pools: dict[int, Pool] = {}
        self._libraries: Any = None
        self._stopped = False

    def run(self, calls: list[Call], timeout: float | None, isolated: bool) -> Report:
        if self._stopped:
            raise SimulatorError("The calibration was stopped.")
        threaded = self._threaded
        if threaded is None:
            threaded = threading.current_thread() is not threading.main_thread()
        if threaded and timeout:
            raise SetupError(THREADS_REFUSAL)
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
                if self._stopped or time.perf_counter() - started > _CHUNK_SECONDS:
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
            self._pools[threading.get_ident()] = Pool(self._parcel, 1, timeout, threads=1)
        pool = self._pools[threading.get_ident()]
        started, outcomes = time.perf_counter(), list[Outcome]()
        for call in calls:
            outcomes += [outcome for _, outcome in pool.execute([call])]
            if time.perf_counter() - started > _CHUNK_SECONDS:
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


def run_chunk(ticket: Ticket, chunk: Chunk, isolated: bool) -> Report | None:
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
