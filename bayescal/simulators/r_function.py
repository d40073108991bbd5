"""A simulator that is an R function, and the R process that runs it."""

import codecs
import os
import re
import secrets
import shutil
import subprocess
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bayescal.checks import listed, read_path, spelling_hint, working_folder
from bayescal.errors import InputError
from bayescal.problem.outputs import NamedArray
from bayescal.problem.outside import OutsideSimulator, RunFailed, SetupError
from bayescal.simulators.processes import ChildProcess, output_excerpt, tail
from bayescal.simulators.r_install import find_rscript, r_version
from bayescal.simulators.r_values import Decoder, encode, encode_array, encode_fields

_DRIVER = Path(__file__).with_name("r_driver.R")

# R errors that point to a bug in the code, and not to bad parameter values.
_BUGS = re.compile("could not find function|object '.*' not found|unused argument|is missing, with no default")


class RSession:
    """One running R process, which exchanges requests and replies with us through two files.

    A line on its standard input tells R that a request is ready. R prints a random token when the reply is ready,
    so the model is free to print anything else.
    """

    def __init__(self, cwd: Path) -> None:
        rscript = find_rscript()
        self.child = ChildProcess()
        self._done, self._printed = secrets.token_hex(16).encode(), b""
        settings = {"BAYESCAL_R_FOLDER": str(self.child.folder), "BAYESCAL_R_DONE": self._done.decode()}
        try:
            self.child.start([rscript, str(_DRIVER)], settings, cwd=cwd, stderr=subprocess.STDOUT)
        except OSError as error:
            self.child.end()
            raise SetupError(f"{rscript} cannot be started in {str(cwd)!r} ({error}). Check both paths.") from None

    def ask(self, request: bytes) -> dict[str, Any]:
        """R's reply. Raises RunFailed if R dies first."""
        request_file, reply_file = self.child.folder / "request", self.child.folder / "reply"
        try:
            request_file.write_bytes(request)
            self.child.send(b"\n")
            self._wait()
            reply = reply_file.read_bytes()
        except OSError as error:
            raise RunFailed("crash", f"R's files cannot be used: {error}") from None
        # Some file systems flush a file to disk each time that it is overwritten. A virus scanner may be holding it.
        with suppress(OSError):
            request_file.unlink()
            reply_file.unlink()
        return Decoder(reply).value()

    def output_excerpt(self) -> str:
        return output_excerpt(self._printed, "R printed:")

    def _wait(self) -> None:
        self._printed = b""
        while self._done not in self._printed:
            more = self.child.read()
            if not more:
                raise RunFailed("crash", f"R {self.child.how_it_ended()}", self.output_excerpt())
            self._printed = tail(self._printed) + more
        self._printed = self._printed.replace(self._done, b"")


def _encoding_of(code: bytes) -> str:
    """R's name for a file's encoding. Editors on Windows add a byte-order mark, or save in the ANSI code page."""
    if code.startswith(codecs.BOM_UTF8):
        return "UTF-8-BOM"
    if code.startswith(codecs.BOM_UTF16_LE):
        return "UCS-2LE"
    try:
        code.decode("utf-8")
    except UnicodeDecodeError:
        return "CP1252"
    return "ASCII" if code.isascii() else "UTF-8"


class RFunction(OutsideSimulator):
    """An R function from a named numeric vector of parameters to a named list of outputs.

    Each worker starts one `Rscript`, which sources the file once. R's generator is seeded for each run.
    The function also gets `n` if the problem has one, and a folder for that run alone if it has an
    argument `scratch`.

    Args:
        path: The R file that defines the function.
        name: The function's name.
        args: Further arguments, by name: numbers, strings, dates, lists, dicts, arrays or DataFrames.
        cwd: The folder that R runs in. By default, the file's.

    Returns:
        A simulator to give to `Problem`. R does not start until the first run.

    Example:
        >>> from pathlib import Path
        >>> code = 'run_model <- function(params, people) list(cases = people * params[["risk"]])'
        >>> _ = Path("model.R").write_text(code, encoding="utf-8")
        >>> simulator = bc.RFunction("model.R", "run_model", args={"people": 1000})
        >>> problem = bc.Problem(
        ...     simulator=simulator, priors={"risk": (0, 1)}, targets={"cases": bc.targets.Normal(250, 20)}
        ... )
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        name: str,
        args: Mapping[str, Any] | None = None,
        cwd: str | os.PathLike[str] | None = None,
    ) -> None:
        given = read_path("path", path)
        self._cwd = working_folder(cwd, given.parent if given.is_file() else Path.cwd())
        self._path = (given if given.is_file() else self._cwd / given).absolute()
        if not self._path.is_file():
            raise InputError(f"There is no R file {str(given.absolute())!r}. Give the file that defines the model.")
        if not isinstance(name, str) or not name:
            raise InputError(f"name is {name!r}. Give the name of the R function, as a string.")
        args = {} if args is None else args
        if not isinstance(args, Mapping) or not all(isinstance(key, str) and key for key in args):
            raise InputError(f"args is {repr(args)[:80]}. Give a dict of the R function's further arguments, by name.")
        self._name, self._args, self._arg_names = name, _encode_args(args), tuple(args)
        self._forget_sessions()

    def __repr__(self) -> str:
        return f"RFunction({str(self._path)!r}, {self._name!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_owner": None, "_idle": [], "_busy": set()}

    def _forget_sessions(self) -> None:
        self._owner = os.getpid()
        self._idle: list[RSession] = []
        self._busy: set[RSession] = set()
        self._takes: tuple[str, ...] = ()
        self._loaded_version: int | None = None
        # During a calibration the model stays as it was loaded. Outside one, it follows edits to its file.
        self._pinned = False

    def _start(self) -> None:
        session = self._take_session()
        self._idle.append(session)
        self._pinned = True

    def _stop(self) -> None:
        if self._owner != os.getpid():
            return
        self._pinned = False
        for session in list(self._busy):
            session.child.kill()
        self._end_idle_sessions()

    def _origin(self) -> dict[str, str]:
        return {"name": self._name, "file": self._path.name, "R": r_version()}

    def _source(self) -> bytes:
        return self._path.read_bytes() + self._name.encode() + self._args

    def _run(self, params: Mapping[str, Any], seed: int, n: int | None, wanted: Collection[str] | None) -> Any:
        session = self._take_session()
        # A new name each time, since Windows cannot remove a file that the last run left open.
        scratch = session.child.folder / f"scratch-{secrets.token_hex(4)}"
        self._busy.add(session)
        try:
            reply = session.ask(self._request(params, seed, n, wanted, scratch))
        except BaseException:
            session.child.end()
            raise
        finally:
            self._busy.discard(session)
        if "scratch" in self._takes:
            shutil.rmtree(scratch, ignore_errors=True)
        failure = _failure(reply, session, self._name) if "error" in reply else None
        self._idle.append(session)
        if failure:
            raise failure
        return _as_returned(reply["outputs"], one_set=not any(value.ndim for value in params.values()))

    def _request(
        self, params: Mapping[str, Any], seed: int, n: int | None, wanted: Collection[str] | None, scratch: Path
    ) -> bytes:
        more: dict[str, Any] = {}
        if n is not None:
            self._require_arguments(["n"], f"Add it for the number of lives, or drop n={n} from the problem.")
            if "n" in self._arg_names:
                raise SetupError("Both the problem and args give the R function its `n`. Drop it from args.")
            more["n"] = n
        if "scratch" in self._takes and "scratch" not in self._arg_names:
            scratch.mkdir(exist_ok=True)
            more["scratch"] = scratch.as_posix()
        if any(value.ndim for value in params.values()):
            values = encode(params)
        else:
            values = encode_array(np.array(list(params.values())), {"names": list(params)})
        names = None if wanted is None else list(wanted)
        return encode_fields({"params": values, "seed": encode(seed), "more": encode(more), "wanted": encode(names)})

    def _take_session(self) -> RSession:
        if self._owner != os.getpid():
            self._forget_sessions()
        if not self._pinned:
            version = self._path.stat().st_mtime_ns if self._path.exists() else None
            if version != self._loaded_version:
                self._end_idle_sessions()
                self._loaded_version = version
        try:
            return self._idle.pop()
        except IndexError:
            return self._new_session()

    def _new_session(self) -> RSession:
        session = RSession(self._cwd)
        try:
            self._load(session)
        except BaseException:
            session.child.end()
            raise
        return session

    def _load(self, session: RSession) -> None:
        try:
            texts = {"path": self._path.as_posix(), "name": self._name, "encoding": self._encoding()}
            fields = {name: encode(text) for name, text in texts.items()}
            reply = session.ask(encode_fields({**fields, "args": self._args}))
            if "error" in reply:
                raise _failure(reply, session, self._name)
        except RunFailed as failed:
            raise SetupError(f"R cannot source {str(self._path)!r}. Mend the file.\n{failed}") from None
        if not reply["found"][0]:
            hint = spelling_hint(self._name, reply["functions"])
            raise SetupError(f"{str(self._path)!r} defines no function {self._name!r}. {hint}")
        self._takes = reply["takes"] or ()
        self._require_arguments(self._arg_names, f"Its arguments are {listed(self._takes)}: mend args.")

    def _encoding(self) -> str:
        try:
            return _encoding_of(self._path.read_bytes())
        except OSError as error:
            raise SetupError(f"The R file {str(self._path)!r} cannot be read ({error}). Check its path.") from None

    def _require_arguments(self, names: Collection[str], remedy: str) -> None:
        for name in names:
            if name not in self._takes[1:] and "..." not in self._takes:
                raise SetupError(f"The R function {self._name!r} has no further argument {name!r}. {remedy}")

    def _end_idle_sessions(self) -> None:
        while self._idle:
            self._idle.pop().child.end()


def _encode_args(args: Mapping[str, Any]) -> bytes:
    fields = {}
    for name, value in args.items():
        try:
            fields[name] = encode(value)
        except InputError as error:
            raise InputError(f"In args[{name!r}], {error}") from None
    return encode_fields(fields)


def _failure(reply: dict[str, Any], session: RSession, function: str) -> RunFailed:
    (message,) = reply["error"]
    first = next((at for at, call in enumerate(reply["calls"]) if call.startswith(f"{function}(")), None)
    calls = [] if first is None else reply["calls"][first:]
    own = [f"  {call}" for call in calls if not call.startswith((".handleSimpleError(", "h(simpleError(", "(function"))]
    detail = ["R's calls, the innermost last:", *own[-20:]] if own else []
    return RunFailed(
        "bug" if _BUGS.search(message) else "error", message, "\n".join([*detail, session.output_excerpt()])
    )


def _as_returned(value: Any, one_set: bool) -> Any:
    """R has no scalars, so for one parameter set a vector of one number stands for that number."""
    if isinstance(value, dict):
        return {name: _as_returned(entry, one_set) for name, entry in value.items()}
    if isinstance(value, NamedArray):
        return value.item() if one_set and value.size == 1 else value
    return value[0] if isinstance(value, tuple) else value
