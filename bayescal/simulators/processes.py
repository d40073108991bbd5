"""A child process that ends, with all that it started, when it is told to or when its parent dies."""

import os
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

# The usual capacity of a pipe.
_READ_BYTES = 2**16
# How often a silent child is checked for having ended.
_POLL_MILLISECONDS = 200
# How much of a program's output is shown with its failure: about a screenful.
_EXCERPT_BYTES = 4000


class ChildProcess:
    """A subprocess with a temporary `folder`. `end()` kills it and its descendants, and removes the folder.

    It runs in a session of its own, so Ctrl-C reaches only the caller, which then ends it.
    """

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="bayescal-"))
        self._processes: list[subprocess.Popen] = []
        self._parent_pipes: list[int] = []
        self.end = weakref.finalize(self, _end, os.getpid(), self._processes, self._parent_pipes, self.folder)

    def start(self, arguments: Sequence[str], environment: Mapping[str, str], **options: Any) -> None:
        options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, **options}
        environment = {**os.environ, **dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(self.folder)), **environment}
        child_end, parent_end = os.pipe()
        self._parent_pipes.append(parent_end)
        try:
            kept = [child_end] if sys.platform == "linux" else []
            self.process = subprocess.Popen(
                arguments, env=environment, start_new_session=True, pass_fds=kept, **options
            )
            self._processes.append(self.process)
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
        if hasattr(select, "poll"):
            poller = select.poll()
            poller.register(descriptor, select.POLLIN)
            while not poller.poll(_POLL_MILLISECONDS):
                if self.process.poll() is not None and not poller.poll(0):
                    return b""
        return os.read(descriptor, _READ_BYTES)

    def kill(self) -> None:
        """Kill it and its descendants. Unlike `end`, this is safe while another thread reads from it."""
        for process in self._processes:
            _kill_tree(process)

    def how_it_ended(self) -> str:
        try:
            status = self.process.wait(timeout=1)
        except subprocess.TimeoutExpired:
            return "stopped answering"
        if status >= 0:
            return f"ended with exit status {status}"
        name = next((each.name for each in signal.Signals if each == -status), f"signal {-status}")
        return f"was killed by {name}" + (", perhaps for lack of memory" if name == "SIGKILL" else "")


def output_excerpt(printed: bytes | bytearray, heading: str) -> str:
    """The end of what a program printed, to show with its failure."""
    text = tail(printed).decode(errors="replace").strip()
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


def _end(owner: int, processes: list[subprocess.Popen], parent_pipes: list[int], folder: Path) -> None:
    if os.getpid() != owner:
        # A forked copy of the parent has no say over its children.
        return
    while processes:
        process = processes.pop()
        _kill_tree(process)
        process.wait()
        for stream in filter(None, (process.stdin, process.stdout, process.stderr)):
            with suppress(OSError):
                stream.close()
    for parent_end in parent_pipes:
        os.close(parent_end)
    shutil.rmtree(folder, ignore_errors=True)
