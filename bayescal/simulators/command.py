"""A simulator that is a program of its own."""

import json
import os
import shutil
import subprocess
import sys
import threading
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from bayescal.checks import is_number, working_folder
from bayescal.errors import InputError
from bayescal.problem.outside import OutsideSimulator, RunFailed, SetupError
from bayescal.simulators.processes import FIRST_WINDOWS_CRASH, ChildProcess, decode, output_excerpt, tail
from bayescal.simulators.r_install import r_version

# A program that prints without end must not fill the memory.
_OUTPUT_LIMIT = 64 * 2**20
# A shell that wraps the model reports these signals as 128 and their number: ILL, ABRT, BUS, FPE, KILL and SEGV.
_CRASHES_IN_A_SHELL = (132, 134, 135, 136, 137, 139)
# On Windows, Python prints to a pipe in the ANSI code page, and fails on any character outside it.
_ENVIRONMENT = {"PYTHONIOENCODING": "utf-8"}
# Windows hands a batch file's arguments to cmd.exe, which acts on these.
_BATCH_SUFFIXES, _SPECIAL_TO_CMD = (".bat", ".cmd"), frozenset('&|<>^%"\r\n')
_WINDOWS_PROGRAMS = (".exe", ".com", *_BATCH_SUFFIXES)


class Command(OutsideSimulator):
    r"""A program that is started once for each run, with no shell.

    It gets `{"params": {...}, "seed": 7, "n": null, "scratch": "a folder for this run alone"}` on standard
    input, and prints a JSON object of outputs as its last line. It may print up to 64 MB in all.

    Args:
        command: The program and its arguments, such as `["./model", "--quiet"]`.
        cwd: The folder that it runs in, and that its relative paths start from. By default, the caller's.

    Returns:
        A simulator to give to `Problem`.

    Example:
        >>> import sys
        >>> from pathlib import Path
        >>> _ = Path("model.py").write_text(
        ...     "import json, sys\n"
        ...     "params = json.load(sys.stdin)['params']\n"
        ...     "print(json.dumps({'cases': 1000 * params['risk']}))\n",
        ...     encoding="utf-8",
        ... )
        >>> simulator = bc.Command([sys.executable, "model.py"])
        >>> float(simulator({"risk": 0.25})["cases"])
        250.0
    """

    def __init__(self, command: Sequence[Any], cwd: str | os.PathLike[str] | None = None) -> None:
        words = command if isinstance(command, list | tuple) else []
        if not words or not all(isinstance(word, str | os.PathLike) or is_number(word) for word in words):
            raise InputError(
                f"command is {command!r}. Give the program and each of its arguments in a list, "
                'such as ["./model", "--quiet"]. No shell reads it.'
            )
        self._words = [os.fspath(word) if isinstance(word, os.PathLike) else str(word) for word in words]
        self._cwd = working_folder(cwd, Path.cwd())
        self._running: set[ChildProcess] = set()

    def __repr__(self) -> str:
        return f"Command({self._words!r}, cwd={str(self._cwd)!r})"

    def __reduce__(self) -> tuple[type, tuple[list[str], Path]]:
        return Command, (self._words, self._cwd)

    def _run(self, params: Mapping[str, Any], seed: int, n: int | None, wanted: Collection[str] | None) -> Any:
        child = ChildProcess()
        self._running.add(child)
        try:
            values = {name: value.tolist() for name, value in params.items()}
            self._launch(child, {"params": values, "seed": seed, "n": n})
            printed, stderr = _collect(child)
            return self._read(child, printed, stderr)
        finally:
            self._running.discard(child)
            child.end()

    def _stop(self) -> None:
        for child in list(self._running):
            child.kill()

    def _origin(self) -> dict[str, str]:
        # Only the arguments that are files, since another may be a password.
        files = [Path(word).name for word in self._words[1:] if os.path.isfile(self._cwd / word)]  # noqa: PTH113
        program = Path(self._words[0])
        version = r_version(self._program()) if program.stem.lower() == "rscript" else ""
        return {"name": program.name, "file": ", ".join(files), "R": version}

    def _source(self) -> bytes:
        files = [self._cwd / word for word in (self._program(), *self._words[1:])]
        stamps = [(file.stat().st_size, file.stat().st_mtime_ns) for file in files if os.path.isfile(file)]  # noqa: PTH113
        return repr((self._words, stamps)).encode()

    def _program(self) -> str:
        program = self._words[0]
        program = program if Path(program).name == program else str(self._cwd / program)
        if sys.platform != "win32":
            return program
        # By itself Windows tries no suffix but .exe, and looks in the caller's folder but not in `cwd`.
        suffixes = ["", *os.environ.get("PATHEXT", "").lower().split(";")]
        runnable = [name for each in suffixes if (name := program + each).lower().endswith(_WINDOWS_PROGRAMS)]
        here = [str(self._cwd / name) for name in runnable if os.path.isfile(self._cwd / name)]  # noqa: PTH113
        return here[0] if here else shutil.which(program) or program

    def _arguments(self) -> list[str]:
        arguments = [self._program(), *self._words[1:]]
        if sys.platform == "win32" and arguments[0].lower().endswith(_BATCH_SUFFIXES):
            for word in arguments[1:]:
                if not _SPECIAL_TO_CMD.isdisjoint(word):
                    raise SetupError(
                        f"Windows would read the argument {word!r} of the batch file {self._words[0]!r} as shell "
                        "code. Name the program that the batch file starts, or write the argument inside the file."
                    )
        return arguments

    def _launch(self, child: ChildProcess, request: dict[str, Any]) -> None:
        scratch, request_file = child.folder / "scratch", child.folder / "request.json"
        scratch.mkdir()
        # From a file, the request cannot block on a program that never reads it.
        # It is in ASCII, with JSON's escapes, so that it reads the same in every code page.
        request_file.write_bytes(json.dumps({**request, "scratch": str(scratch)}).encode("ascii") + b"\n")
        arguments = self._arguments()
        try:
            with request_file.open("rb") as stdin:
                child.start(arguments, _ENVIRONMENT, cwd=self._cwd, stdin=stdin, stderr=subprocess.PIPE)
        except (OSError, ValueError) as error:
            raise SetupError(
                f"The program {self._words[0]!r} cannot be started in {str(self._cwd)!r} ({error}). {self._remedy()}"
            ) from None

    def _remedy(self) -> str:
        program = self._words[0]
        if not os.path.isfile(self._cwd / program):  # noqa: PTH113
            if " " in program:
                return "No shell reads the command: give the program and each argument as items of their own."
            return "Check its spelling, build or install it, or give its folder as cwd=."
        if Path(program).name == program and not shutil.which(program):
            return f"Write './{program}' for a program in that folder."
        return 'Make it executable (chmod +x), or name its interpreter first, as in ["python", "model.py"].'

    def _read(self, child: ChildProcess, printed: bytearray, stderr: bytes) -> Any:
        def failed(kind: Any, what: str) -> RunFailed:
            detail = [output_excerpt(printed, "Its output ended:"), output_excerpt(stderr, "Its standard error ended:")]
            return RunFailed(kind, f"{Path(self._words[0]).name} {what}", "\n".join(filter(None, detail)))

        if len(printed) > _OUTPUT_LIMIT:
            raise failed("bug", f"printed more than the limit of {_OUTPUT_LIMIT >> 20} MB")
        status = child.process.wait()
        if status:
            crashed = status < 0 or status in _CRASHES_IN_A_SHELL or status >= FIRST_WINDOWS_CRASH
            said = _last_line(stderr)[-200:] or _last_line(tail(printed))[-200:]
            raise failed("crash" if crashed else "error", child.how_it_ended() + (f": {said}" if said else ""))
        line = _last_line(printed)
        try:
            return json.loads(line)
        except (ValueError, RecursionError):
            raise failed("error", f"did not print JSON as its last line, but {line[:200]!r}") from None


def _collect(child: ChildProcess) -> tuple[bytearray, bytes]:
    """Its standard output, cut just past the limit, and the end of its standard error."""
    printed, stderr = bytearray(), bytearray()

    def drain() -> None:
        while more := child.read(child.process.stderr):
            stderr[:] = tail(stderr + more)

    drainer = threading.Thread(target=drain, daemon=True)
    drainer.start()
    try:
        while len(printed) <= _OUTPUT_LIMIT and (more := child.read()):
            printed += more
        if len(printed) <= _OUTPUT_LIMIT:
            child.process.wait()
    finally:
        child.kill()
        drainer.join(timeout=1)
    return printed, bytes(stderr)


def _last_line(printed: bytes | bytearray) -> str:
    text = printed.rstrip()
    start = max(text.rfind(b"\n"), text.rfind(b"\r")) + 1
    return decode(text[start:]).strip()
