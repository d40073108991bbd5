"""Local worker processes.

The standard library's pools, and loky's, fail as a whole when one worker dies and cannot stop one run.
Here each worker can be killed and replaced by itself.
"""

import json
import math
import os
import queue
import sys
import threading
import time
from collections.abc import Generator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from bayescal.errors import SimulatorError
from bayescal.evaluation.parallel.chunks import CallQueue, ChunkSizer
from bayescal.evaluation.parallel.serialisation import SerialisedModel
from bayescal.evaluation.parallel.worker import START_MARKER, frame, messages
from bayescal.problem.model import TRIES, Call, Failure, Outcome
from bayescal.simulators.processes import ChildProcess

# The time that a chunk should take: long beside a message through a pipe, yet short enough to balance the load.
_CHUNK_SECONDS = 0.03
# Windows delivers Ctrl-C only between waits.
_WAIT_SECONDS = 0.25
_THREAD_SETTINGS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR", "NUMBA")
_START = Path(__file__).with_name("start_worker.py")

_Finished = list[tuple[int, Outcome]]


class _Worker:
    """The caller's handle on one worker process. A thread puts the worker's messages on `events`."""

    def __init__(self, setup: bytes, threads: int, events: "queue.SimpleQueue[Any]") -> None:
        self.ready = False
        # The calls that it holds, of which it is running the first, and when that one must be done.
        self.positions: list[int] | None = None
        self.deadline = math.inf
        self.child = ChildProcess()
        names = [*(f"{library}_NUM_THREADS" for library in _THREAD_SETTINGS), "VECLIB_MAXIMUM_THREADS"]
        limits = {name: _at_most(threads, os.environ.get(name, "")) for name in names}
        self.child.start([sys.executable, "-P", str(_START), json.dumps(list(map(str, sys.path)))], limits)
        self._listener = threading.Thread(target=self._listen, args=(setup, events), daemon=True)
        self._listener.start()

    def end(self) -> None:
        self.child.kill()
        self._listener.join(timeout=2)
        self.child.end()

    def _listen(self, setup: bytes, events: "queue.SimpleQueue[Any]") -> None:
        try:
            self.child.send(setup)
            for kind, content in messages(self.child.read, START_MARKER):
                events.put((self, kind, content))
            events.put((self, "lost", self.child.how_it_ended()))
        except Exception as error:
            events.put((self, "error", SimulatorError(f"A worker's answer cannot be read: {error!r}")))


class WorkerPool:
    """Workers start when the first calls come, and a call's `timeout` runs from when its worker is ready."""

    def __init__(
        self, serialised: SerialisedModel, size: int, timeout: float | None, threads: int | None = None
    ) -> None:
        self.used_files = False
        self._size, self._timeout = size, timeout or math.inf
        self._threads = threads or max(1, _cores() // size)
        # Under a timeout each run is reported as it ends, which starts the next one's clock.
        self._setup = frame((serialised, timeout is not None))
        self._workers: list[_Worker] = []
        self._events: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._sizer = ChunkSizer(_CHUNK_SECONDS)
        self._failed_starts = 0
        self._closed = False

    def execute(self, calls: Sequence[Call]) -> Generator[tuple[int, Outcome], None, None]:
        pending = CallQueue(calls)
        try:
            self._dispatch(pending)
            while pending or self._busy():
                finished = self._next_event(pending)
                self._dispatch(pending)
                yield from finished
        finally:
            for worker in self._busy():
                self._end_worker(worker)

    def close(self) -> None:
        """May be called from another thread, whose `execute` then raises."""
        self._closed = True
        for worker in list(self._workers):
            self._end_worker(worker)

    def _busy(self) -> list[_Worker]:
        return [worker for worker in self._workers if worker.positions is not None]

    def _dispatch(self, pending: CallQueue) -> None:
        """Start as many workers as are needed, and give each idle one a chunk."""
        if self._closed:
            raise SimulatorError("The workers were stopped.")
        while len(self._workers) < min(self._size, len(pending) + len(self._busy())):
            self._workers.append(_Worker(self._setup, self._threads, self._events))
        for worker in self._workers:
            if pending and worker.ready and worker.positions is None:
                worker.positions = pending.take(self._sizer.size(len(pending), self._size))
                worker.child.send(frame(pending.chunk(worker.positions)))
                worker.deadline = time.monotonic() + self._timeout

    def _next_event(self, pending: CallQueue) -> _Finished:
        """Handle one message from a worker, or one timeout, and return the calls that it finished."""
        first = min(self._busy(), key=lambda worker: worker.deadline, default=None)
        left = math.inf if first is None else first.deadline - time.monotonic()
        try:
            worker, kind, content = self._events.get(timeout=min(max(left, 0.01), _WAIT_SECONDS))
        except queue.Empty:
            return self._time_out(first, pending) if first and left <= 0 else []
        if worker not in self._workers:
            return []
        if kind == "error":
            self._end_worker(worker)
            raise content
        if kind == "lost":
            return self._lose(worker, content, pending)
        if kind == "ready":
            worker.ready, self._failed_starts = True, 0
            return []
        finished = self._receive(worker, content, kind == "done", pending)
        if first and first is not worker and left < -_WAIT_SECONDS and self._events.empty():
            # Other workers' quick runs must not keep a hung one waiting.
            finished += self._time_out(first, pending)
        return finished

    def _receive(self, worker: _Worker, report: Any, done: bool, pending: CallQueue) -> _Finished:
        outcomes, held = report.split(), worker.positions or []
        self._sizer.note(len(outcomes), report.seconds)
        self.used_files |= report.used_files
        worker.positions, worker.deadline = held[len(outcomes) :], time.monotonic() + self._timeout
        if done:
            pending.put_back(worker.positions)
            worker.positions = None
        return list(zip(held, outcomes, strict=False))

    def _time_out(self, worker: _Worker, pending: CallQueue) -> _Finished:
        self._end_worker(worker)
        held = worker.positions or []
        pending.put_back(held[1:])
        failure = Failure("timeout", f"no answer within the timeout of {self._timeout:g} s")
        return [(at, Outcome({}, failure)) for at in held[:1]]

    def _lose(self, worker: _Worker, how: str, pending: CallQueue) -> _Finished:
        self._end_worker(worker)
        self._failed_starts += not worker.ready
        if self._failed_starts >= TRIES * self._size:
            raise SimulatorError(
                f"Each worker process {how} while it loaded the simulator. Its standard error may say why. "
                "To run in the caller's own process, leave out workers and timeout."
            )
        return pending.lost(worker.positions or [], how)

    def _end_worker(self, worker: _Worker) -> None:
        worker.end()
        with suppress(ValueError):
            self._workers.remove(worker)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _at_most(threads: int, setting: str) -> str:
    """Batch systems set these to a whole job's cores, so the caller's setting may only lower a worker's share."""
    return str(min(threads, int(setting)) if setting.isdecimal() and int(setting) else threads)
