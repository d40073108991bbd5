"""What differs between kinds of executor: how the model gets there, how wide they are, how workers are lost."""

import hashlib
import os
import pickle
import secrets
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from bayescal.evaluation.parallel import remote
from bayescal.evaluation.parallel.parcel import Parcel
from bayescal.model import Model
from bayescal.outside import SetupError


class Backend:
    """Any `concurrent.futures.Executor`. Workers on this machine read the model from a temporary file."""

    # The errors which mean that one worker was lost, and that the others go on.
    losses: tuple[type[BaseException], ...] = ()

    def __init__(self, executor: Any, model: Model, timeout: float | None) -> None:
        threads = isinstance(executor, ThreadPoolExecutor)
        if threads and timeout:
            raise SetupError(remote.THREADS_REFUSAL)
        self.executor, self.ticket = executor, remote.Ticket(secrets.token_hex(16), timeout)
        self.parcel = None if threads else Parcel.of(model)
        # Workers that turn out to live in this process use the caller's own model.
        remote.admit(self.ticket.token, remote.Resident(self.parcel, True, model))
        with ExitStack() as held:
            held.callback(remote.release, self.ticket.token)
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

    def _deliver(self, parcel: Parcel) -> None:
        pickled = pickle.dumps(parcel, pickle.HIGHEST_PROTOCOL)
        with tempfile.NamedTemporaryFile(prefix="bayescal-", delete=False) as file:
            file.write(pickled)
        self.ticket = self.ticket._replace(path=file.name, digest=hashlib.sha256(pickled).digest())
