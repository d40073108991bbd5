"""Calls carried out by an executor that the user owns."""

import queue
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from functools import partial
from typing import Any

from bayescal.errors import InputError, Notice, SimulatorError
from bayescal.evaluation.parallel.backends import Backend
from bayescal.evaluation.parallel.chunks import Backlog, Pace, Report
from bayescal.evaluation.parallel.pool import Pool
from bayescal.evaluation.parallel.remote import run_chunk
from bayescal.model import Call, Model, Outcome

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


class OnExecutor:
    def __init__(self, backend: Backend, notices: list[Notice]) -> None:
        self.used_files = False
        self._backend, self._notices = backend, notices
        self._pace = Pace(_CHUNK_SECONDS)
        # How many more tasks carry the model, for workers that cannot fetch it.
        self._parcels_due = 0
        self._stand_in: Pool | None = None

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
                self._stand_in = Pool(self._backend.parcel, self._backend.width(), self._backend.ticket.timeout)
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
        return partial(run_chunk, ticket, backlog.chunk(positions), backlog.suspects(positions[0]))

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
