"""A Dask client as an executor. Importing this needs the `cluster` extra."""

import operator
import secrets
import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from distributed import KilledWorker, WorkerPlugin

from bayescal.evaluation.parallel import remote
from bayescal.evaluation.parallel.backends import Backend
from bayescal.evaluation.parallel.parcel import Parcel
from bayescal.outside import SetupError

_FAREWELL_SECONDS = 1.0


class _Delivery(WorkerPlugin):
    """The scheduler hands a plugin once to each worker, including those that start or restart later."""

    def __init__(self, token: str, parcel: Parcel) -> None:
        self.token, self.parcel = token, parcel

    def setup(self, worker: Any) -> None:
        remote.admit(self.token, remote.Resident(self.parcel, worker.state.nthreads > 1))

    def teardown(self, worker: Any) -> None:
        remote.release(self.token)


class DaskBackend(Backend):
    losses = (KilledWorker,)

    def width(self) -> int:
        return sum(self.executor.nthreads().values()) or 1

    def submit(self, tasks: list[Callable[[], Any]]) -> Iterable[Any]:
        # One message for all: each by itself would cost the scheduler a millisecond.
        return self.executor.map(operator.call, tasks, key=[f"bayescal-{secrets.token_hex(16)}" for _ in tasks])

    def results(self, futures: list[Any]) -> Iterator[Callable[[], Any]]:
        # One round trip for all, where none has failed.
        with suppress(Exception):
            return iter([partial(lambda report: report, report) for report in self.executor.gather(futures)])
        return super().results(futures)

    def cancel(self, futures: Collection[Any]) -> None:
        _briefly(self.executor.cancel, list(futures))

    def close(self) -> None:
        _briefly(self.executor.unregister_worker_plugin, self._plugin_name)
        super().close()

    @property
    def _plugin_name(self) -> str:
        return f"bayescal-{self.ticket.token}"

    def _deliver(self, parcel: Parcel) -> None:
        if self.executor.status != "running" or self.executor.asynchronous:
            raise SetupError(f"The Dask client {self.executor!r} is closed or asynchronous. Give an ordinary open one.")
        self.executor.register_plugin(_Delivery(self.ticket.token, parcel), name=self._plugin_name)


def _briefly(action: Callable[[Any], Any], argument: Any) -> None:
    """Tidying up must not hold up Ctrl-C, or hide an error, when the cluster is busy or gone."""

    def attempt() -> None:
        with suppress(Exception):
            action(argument)

    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    thread.join(_FAREWELL_SECONDS)
