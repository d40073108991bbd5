"""A child process that ends, with all that it started, when it is told to or when its parent dies."""

import locale
import os
import queue
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import weakref
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from bayescal.simulators.windows_job import WindowsJob

# The usual capacity of a pipe.
_READ_BYTES = 2**16
# How often a silent child is checked for having ended.
_POLL_MILLISECONDS = 200
# How much of a program's output is shown with its failure: about a screenful.
_EXCERPT_BYTES = 4000
# Reads that may wait in memory, where a thread does the reading.
_READS_AHEAD = 16
# Windows ignores start_new_session. There, a new process group is what keeps Ctrl-C from the child.
_CREATION_FLAGS = getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)
# Windows reports a crash as a status with its two highest bits set.
FIRST_WINDOWS_CRASH = 0xC0000000


class ChildProcess:
    """A subprocess with a temporary `folder`. `end()` kills it and its descendants, and removes the folder.

    It runs in a session of its own, so Ctrl-C reaches only the caller, which then ends it.
    """

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="bayescal-"))
        self._processes: list[subprocess.Popen] = []
        self._parent_pipes: list[int] = []
        self._jobs: list[WindowsJob] = []
        self._readers: dict[int, _PipeReader] = {}
        held = self._processes, self._jobs, self._readers, self._parent_pipes
        self.end = weakref.finalize(self, _end, os.getpid(), *held, self.folder)

    def start(self, arguments: Sequence[str], environment: Mapping[str, str], **options: Any) -> None:
        options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, **options}
        environment = {**os.environ, **dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(self.folder)), **environment}
        child_end, parent_end = os.pipe()
        self._parent_pipes.append(parent_end)
        try:
            kept = [child_end] if sys.platform == "linux" else []
            self.process = subprocess.Popen(
                arguments,
                env=environment,
                start_new_session=True,
                creationflags=_CREATION_FLAGS,
                pass_fds=kept,
                **options,
            )
            self._processes.append(self.process)
            self._jobs.append(WindowsJob(self.process.pid))
            _kill_group_when_closed(child_end, self.process.pid)
        finally:
            os.close(child_end)

    def send(self, data: bytes) -> None:
        """Write to its standard input. If it has died, this does nothing, and the next `read` shows it."""
        assert self.process.stdin is not None
        with suppress(OSError, ValueError):
            self.process.stdin.write(data)
            self.process.stdin.flush()

    def read(self, stream: Any = None) -> bytes:
        """The next bytes of its output, or none once it has ended, even if its own children hold the pipe open."""
        stream = stream or self.process.stdout
        descriptor = stream.fileno()
        if not hasattr(select, "poll"):
            return self._read_without_poll(descriptor)
        poller = select.poll()
        poller.register(descriptor, select.POLLIN)
        while not poller.poll(_POLL_MILLISECONDS):
            if self.process.poll() is not None and not poller.poll(0):
                return b""
        return os.read(descriptor, _READ_BYTES)

    def _read_without_poll(self, descriptor: int) -> bytes:
        if descriptor not in self._readers:
            self._readers[descriptor] = _PipeReader(descriptor)
        killed_strays = False
        while (more := self._readers[descriptor].read()) is None:
            if killed_strays:
                return b""
            if self.process.poll() is not None:
                self.kill()
                _kill_strays(self.folder)
                killed_strays = True
        return more

    def kill(self) -> None:
        """Kill it and its descendants. Unlike `end`, this is safe while another thread reads from it."""
        for process in self._processes:
            _kill_tree(process)
        for job in self._jobs:
            job.close()

    def how_it_ended(self) -> str:
        try:
            status = self.process.wait(timeout=1)
        except subprocess.TimeoutExpired:
            return "stopped answering"
        if status >= FIRST_WINDOWS_CRASH:
            return f"crashed with status 0x{status:X}"
        if status >= 0:
            return f"ended with exit status {status}"
        name = next((each.name for each in signal.Signals if each == -status), f"signal {-status}")
        return f"was killed by {name}" + (", perhaps for lack of memory" if name == "SIGKILL" else "")


class _PipeReader:
    """Reads a pipe on a thread, for Windows, where a pipe cannot be polled."""

    def __init__(self, descriptor: int) -> None:
        self._reads: queue.Queue[bytes] = queue.Queue(_READS_AHEAD)
        self._at_end = self.abandoned = False
        # A copy, since Windows makes the closing of a descriptor wait for a read of it.
        threading.Thread(target=self._pump, args=(os.dup(descriptor),), daemon=True).start()

    def read(self) -> bytes | None:
        """The next bytes, which are empty at the pipe's end, or None if nothing came for a moment."""
        try:
            more = b"" if self._at_end else self._reads.get(timeout=_POLL_MILLISECONDS / 1000)
        except queue.Empty:
            return None
        self._at_end = not more
        return more

    def _pump(self, descriptor: int) -> None:
        with open(descriptor, "rb", buffering=0) as pipe:
            while not self.abandoned:
                more = b""
                with suppress(OSError):
                    more = pipe.read(_READ_BYTES)
                while not self.abandoned:
                    with suppress(queue.Full):
                        self._reads.put(more, timeout=_POLL_MILLISECONDS / 1000)
                        break
                if not more:
                    return


def decode(printed: bytes | bytearray) -> str:
    """A program's text: UTF-8 if it can be, and otherwise the code page that Windows gives to pipes."""
    # An excerpt may start in the middle of a character.
    whole = printed.lstrip(bytes(range(0x80, 0xC0)))
    with suppress(UnicodeDecodeError):
        return whole.decode("utf-8-sig")
    native = locale.getencoding()
    return printed.decode("cp1252" if native.lower().startswith("utf") else native, errors="replace")


def output_excerpt(printed: bytes | bytearray, heading: str) -> str:
    """The end of what a program printed, to show with its failure."""
    text = decode(tail(printed)).replace("\r\n", "\n").strip()
    return f"{heading}\n{text}" if text else ""


def tail(printed: bytes | bytearray) -> bytes:
    return bytes(printed[-_EXCERPT_BYTES:])


def _kill_group_when_closed(pipe: int, group: int) -> None:
    """Have Linux signal the group when the pipe's other end closes, as it does however the parent dies."""
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(pipe, fcntl.F_SETOWN, -group)
            fcntl.fcntl(pipe, fcntl.F_SETSIG, signal.SIGKILL)
            fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_ASYNC)


def _kill_tree(process: subprocess.Popen) -> None:
    if process.poll() is None:
        import psutil

        # Descendants may have left the group, and Windows has no groups.
        with suppress(psutil.Error):
            root = psutil.Process(process.pid)
            for member in [root, *root.children(recursive=True)]:
                with suppress(psutil.Error):
                    member.kill()
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)


def _kill_strays(folder: Path) -> None:
    """Kill descendants that no group or job holds. Each has inherited the child's folder as its TMPDIR."""
    import psutil

    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if process.environ().get("TMPDIR") == str(folder):
                process.kill()


def _end(
    owner: int,
    processes: list[subprocess.Popen],
    jobs: list[WindowsJob],
    readers: dict[int, _PipeReader],
    parent_pipes: list[int],
    folder: Path,
) -> None:
    if os.getpid() != owner:
        # A forked copy of the parent has no say over its children.
        return
    while processes:
        process = processes.pop()
        _kill_tree(process)
        for job in jobs:
            job.close()
        process.wait()
        for stream in filter(None, (process.stdin, process.stdout, process.stderr)):
            with suppress(OSError):
                stream.close()
    for reader in readers.values():
        reader.abandoned = True
    for parent_end in parent_pipes:
        os.close(parent_end)
    shutil.rmtree(folder, ignore_errors=True)
