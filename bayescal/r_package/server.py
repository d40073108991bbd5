"""The process that serves one R session. r/R/python.R is the other side.

R connects on the loopback address for each job, and proves itself with a token. A message is its length, as a double,
and a value of r_values.py. R sends a `job`. We answer with any number of `say` and `run`, and then with `done` or
`error`. R replies only to `run`. If R hangs up, as it does on an interrupt, the job is interrupted here too.
"""

import _thread
import hmac
import io
import os
import queue
import secrets
import signal
import socket
import struct
import sys
import threading
import traceback
import warnings
from collections.abc import Mapping
from contextlib import chdir, redirect_stderr, suppress
from typing import Any

import psutil

from bayescal.errors import CalibrationWarning, InputError, RunsNeeded, SimulatorError
from bayescal.r_package.arguments import Arguments
from bayescal.r_package.jobs import JOBS
from bayescal.r_package.wording import in_r_terms
from bayescal.results.container import plain_results
from bayescal.simulators.r_runs import R_CODE
from bayescal.simulators.r_values import Decoder, encode, encode_fields

# It changes whenever an older R package could no longer work with this side.
PROTOCOL = 1

_LENGTH = struct.Struct("<d")
# How often to look whether R has ended, or has interrupted a job that waits for it.
_POLL_SECONDS = 0.2
# R sends its token as soon as it has connected.
_TOKEN_SECONDS = 5


class JobConnection:
    """The connection for one job."""

    def __init__(self, connection: socket.socket) -> None:
        connection.settimeout(None)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._connection, self._received = connection, queue.SimpleQueue[bytes]()
        self._sending, self._ending, self._working = threading.Lock(), threading.Lock(), True
        threading.Thread(target=self._listen, daemon=True).start()

    def send(self, kind: str, fields: Mapping[str, bytes]) -> None:
        message = encode_fields({"kind": encode(kind), **fields})
        # If R has hung up, the listener interrupts us.
        with self._sending, suppress(OSError):
            self._connection.sendall(_LENGTH.pack(len(message)) + message)

    def receive(self) -> Any:
        while True:
            with suppress(queue.Empty):
                return Decoder(self._received.get(timeout=_POLL_SECONDS)).value()

    def ask(self, fields: Mapping[str, bytes]) -> Any:
        self.send("run", fields)
        return self.receive()

    def finish(self) -> None:
        """From now on, R may hang up."""
        with self._ending:
            self._working = False

    def _listen(self) -> None:
        with suppress(OSError, struct.error), self._connection.makefile("rb") as stream:
            while len(message := stream.read(size := int(*_LENGTH.unpack(stream.read(_LENGTH.size))))) == size:
                self._received.put(message)
        with self._ending:
            if self._working:
                _thread.interrupt_main()


class _Console(io.TextIOBase):
    """Standard error during a job, which R shows as messages."""

    def __init__(self, link: JobConnection, redraws: bool) -> None:
        self._link, self.redraws, self._unsent = link, redraws, ""

    def write(self, text: str) -> int:
        self._unsent += text
        return len(text)

    def flush(self) -> None:
        text, self._unsent = self._unsent, ""
        if text:
            self._link.send("say", {"text": encode(in_r_terms(text))})


def serve(r_process: int) -> None:
    """Print where to connect, and then do jobs until that R process ends."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    owner, token = psutil.Process(r_process), secrets.token_hex(16)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(_POLL_SECONDS)
        print("ready", PROTOCOL, listener.getsockname()[1], token, R_CODE.as_posix().encode().hex(), flush=True)
        # Nobody reads the pipe any more.
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
        while _is_alive(owner):
            with suppress(OSError, KeyboardInterrupt), listener.accept()[0] as connection:
                connection.settimeout(_TOKEN_SECONDS)
                if hmac.compare_digest(connection.recv(len(token)), token.encode()):
                    _do_job(JobConnection(connection))


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _do_job(link: JobConnection) -> None:
    request = link.receive()
    console = _Console(link, bool(request["interactive"][0]))
    with warnings.catch_warnings(record=True) as caught, Arguments(link.ask) as arguments:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", CalibrationWarning)
        try:
            with chdir(request["folder"][0]), redirect_stderr(console), plain_results():
                value = JOBS[request["job"][0]](**arguments.read(request["arguments"]))
                kind, fields = "done", {"value": encode(value)}
        except Exception as error:
            kind, fields = "error", _error_fields(error, arguments)
        said = [in_r_terms(arguments.as_given(str(each.message))) for each in caught]
    link.finish()
    link.send(kind, {**fields, "warnings": encode(list(dict.fromkeys(said)) or None)})


def _error_fields(error: Exception, arguments: Arguments) -> dict[str, bytes]:
    kinds = {RunsNeeded: "runs_needed", SimulatorError: "model_error", InputError: "input_error"}
    classes = [f"bayescal_{name}" for kind, name in kinds.items() if isinstance(error, kind)]
    text = in_r_terms(arguments.as_given(str(error)))
    if not classes:
        text = "bayescal's Python side failed.\n" + "".join(traceback.format_exception(error, limit=-4))
    path = error.path.absolute() if isinstance(error, RunsNeeded) else None
    return {"text": encode(text), "classes": encode([*classes, "bayescal_error"]), "path": encode(path)}
