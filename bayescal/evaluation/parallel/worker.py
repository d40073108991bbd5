"""The inside of a local worker process, and its messages to and from the caller."""

import os
import pickle
import queue
import signal
import struct
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from bayescal.errors import InputError, SimulatorError
from bayescal.evaluation.parallel.chunks import Chunk, ChunkResult
from bayescal.evaluation.parallel.file_races import watching_files
from bayescal.evaluation.parallel.serialisation import findable
from bayescal.problem.many_runs import run_in_parts
from bayescal.problem.model import Model, Outcome

_LENGTH = struct.Struct("<Q")
# All that a worker prints before this, as Python starts, is not a message.
START_MARKER = b"\0bayescal\0"

# A chunk that proves slower than was thought goes back unfinished, for idle workers to share.
_CHUNK_SECONDS = 0.1
# The longest that a finished run waits behind a slow one.
_REPORT_SECONDS = 0.2


def frame(message: Any) -> bytes:
    """A message as bytes: its length, and then its pickle."""
    pickled = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return _LENGTH.pack(len(pickled)) + pickled


def messages(read: Callable[[], bytes], after: bytes = b"") -> Iterator[Any]:
    """Each whole message that follows `after`, until `read` gives nothing."""
    buffer = bytearray()

    def fill(size: int) -> bool:
        while len(buffer) < size and (more := read()):
            buffer.extend(more)
        return len(buffer) >= size

    while after not in buffer:
        if not fill(len(buffer) + 1):
            return
    del buffer[: buffer.index(after) + len(after)]
    while fill(_LENGTH.size):
        end = _LENGTH.size + _LENGTH.unpack_from(buffer)[0]
        if not fill(end):
            return
        message = pickle.loads(memoryview(buffer)[_LENGTH.size : end])
        del buffer[:end]
        yield message


def serve() -> None:
    """Receive the model and then chunks. Reply with ("ready" | "more" | "done" | "error", content)."""
    from_caller, to_caller = os.dup(0), os.dup(1)
    # The simulator gets an empty standard input, and prints to standard error.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    _print_to_standard_error()
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_receive, args=(from_caller, inbox), daemon=True).start()
    outbox = _Outbox(to_caller)
    try:
        serialised, report_each = inbox.get()
        serialised.stand_in_for_the_script()
        model, definitions = serialised.open()
        del serialised
        with findable(definitions):
            model.start()
            outbox.send("ready", None)
            while True:
                _run(model, inbox.get(), outbox, report_each)
    except (SimulatorError, InputError, KeyboardInterrupt) as error:
        outbox.send("error", error)
    except BaseException:
        outbox.send("error", SimulatorError(f"A worker cannot run the simulator.\n\n{traceback.format_exc()}"))
    threading.Event().wait()


def _print_to_standard_error() -> None:
    if sys.stderr is None:
        # The caller has none, as under pythonw.exe.
        sys.stderr = open(os.devnull, "w", encoding="utf-8")  # noqa: PTH123, SIM115
    os.dup2(sys.stderr.fileno(), 1)
    # Standard output began as a pipe, to which Windows gives the ANSI code page and an error for other characters.
    sys.stdout = sys.stderr


def _run(model: Model, chunk: Chunk, outbox: "_Outbox", report_each: bool) -> None:
    started = last = time.perf_counter()
    calls = chunk.calls()
    # Under a timeout each run has its own clock, so none may wait in a batch.
    in_turn = ([(at, model(call, watch=len(calls) == 1))] for at, call in enumerate(calls))
    with watching_files() as used_files:
        for part in in_turn if report_each else run_in_parts(model, calls):
            now = time.perf_counter()
            for _, outcome in part:
                outbox.add(outcome, (now - last) / len(part), bool(used_files))
            last = now
            if now - started > _CHUNK_SECONDS or part[-1][0] == len(calls) - 1:
                break
            if report_each:
                outbox.report("more")
    with suppress(OSError, ValueError):
        sys.stdout.flush()
    outbox.report("done")


def _receive(pipe: int, inbox: "queue.SimpleQueue[Any]") -> None:
    for message in messages(lambda: os.read(pipe, 2**20)):
        inbox.put(message)
        del message
    # The caller has died. On Linux the kernel has already killed this process group.
    if hasattr(os, "killpg"):
        os.killpg(0, signal.SIGKILL)
    os._exit(1)


class _Outbox:
    """Collects outcomes and sends them to the caller, at the end of a chunk and periodically within it."""

    def __init__(self, pipe: int) -> None:
        self._file = os.fdopen(pipe, "wb")
        self._file.write(START_MARKER)
        self._lock = threading.RLock()
        self._outcomes: list[Outcome] = []
        self._seconds, self._used_files = 0.0, False
        threading.Thread(target=self._report_periodically, daemon=True).start()

    def add(self, outcome: Outcome, seconds: float, used_files: bool) -> None:
        with self._lock:
            self._outcomes.append(outcome)
            self._seconds += seconds
            self._used_files = used_files

    def report(self, kind: str) -> None:
        with self._lock:
            if self._outcomes or kind == "done":
                self.send(kind, ChunkResult.of(self._outcomes, self._seconds, self._used_files))
                self._outcomes, self._seconds = [], 0.0

    def send(self, kind: str, content: Any) -> None:
        with self._lock:
            self._file.write(frame((kind, content)))
            self._file.flush()

    def _report_periodically(self) -> None:
        while True:
            time.sleep(_REPORT_SECONDS)
            self.report("more")
