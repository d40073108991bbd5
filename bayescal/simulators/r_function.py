"""A simulator that is an R function, and the R process that runs it."""

import codecs
import os
import re
import secrets
import subprocess
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from bayescal.checks import read_path, spelling_hint, working_folder
from bayescal.errors import InputError
from bayescal.problem.outside import RunFailed, SetupError
from bayescal.simulators.processes import ChildProcess, output_excerpt, tail
from bayescal.simulators.r_install import find_rscript, r_version
from bayescal.simulators.r_runs import R_CODE, RSimulator
from bayescal.simulators.r_values import Decoder, encode, encode_fields

# A function in a package, such as stats::median.
IN_A_PACKAGE = re.compile(r"[A-Za-z][A-Za-z0-9.]*:::?[\w.]+")
# If R dies, all the runs of its request are made again one by one, so a request holds no more than this.
_MOST_RUNS = 512


class RSession:
    """One running R process, which exchanges requests and replies with us through two files.

    A line on its standard input tells R that a request is ready. R prints a random token when the reply is ready,
    so the model is free to print anything else.
    """

    def __init__(self, cwd: Path) -> None:
        rscript = find_rscript()
        self.child = ChildProcess()
        self.takes_seed = False
        self._done, self._printed = secrets.token_hex(16).encode(), b""
        settings = {"BAYESCAL_R_FOLDER": str(self.child.folder), "BAYESCAL_R_DONE": self._done.decode()}
        settings["BAYESCAL_R_CODE"] = str(R_CODE)
        try:
            self.child.start([rscript, str(R_CODE / "driver.R")], settings, cwd=cwd, stderr=subprocess.STDOUT)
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


def _file_encoding(path: Path) -> str:
    """R's name for a file's encoding. Editors on Windows add a byte-order mark, or save in the ANSI code page."""
    try:
        code = path.read_bytes()
    except OSError as error:
        raise SetupError(f"The R file {str(path)!r} cannot be read ({error}). Check its path.") from None
    if code.startswith(codecs.BOM_UTF8):
        return "UTF-8-BOM"
    if code.startswith(codecs.BOM_UTF16_LE):
        return "UCS-2LE"
    try:
        code.decode("utf-8")
    except UnicodeDecodeError:
        return "CP1252"
    return "ASCII" if code.isascii() else "UTF-8"


class RFunction(RSimulator):
    """An R function from the parameters to a named list of outputs, or to a table with a column for each.

    It may take a named vector, a named list, or an argument for each parameter. Each worker starts one `Rscript`,
    which sources the file once. R's generator is seeded for each run. The function also gets `n` if the problem has
    one, and the run's `seed` and a `scratch` folder of its own if it has such arguments.

    Args:
        path: The R file that defines the function. A function in a package needs none: give "package::name".
        name: The function's name, such as "run", "models$run" or "package::run".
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
        name: str | None = None,
        args: Mapping[str, Any] | None = None,
        cwd: str | os.PathLike[str] | None = None,
    ) -> None:
        self._path: Path | None = None
        if name is None and isinstance(path, str) and IN_A_PACKAGE.fullmatch(path):
            name, self._cwd = path, working_folder(cwd, Path.cwd())
        else:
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
        self._name, self._args = name, _encode_args(args)
        self._forget_sessions()

    def __repr__(self) -> str:
        return f"RFunction({str(self._path)!r}, {self._name!r})" if self._path else f"RFunction({self._name!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_owner": None, "_idle": [], "_busy": set()}

    def _forget_sessions(self) -> None:
        self._owner = os.getpid()
        self._idle: list[RSession] = []
        self._busy: set[RSession] = set()
        self._has_worked = False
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

    def _takes_seed(self) -> bool:
        session = self._take_session()
        self._idle.append(session)
        return session.takes_seed

    def _origin(self) -> dict[str, str]:
        return {"name": self._name, "file": self._path.name if self._path else "", "R": r_version()}

    def _source(self) -> bytes:
        return (self._path.read_bytes() if self._path else b"") + self._name.encode() + self._args

    def _most_runs(self) -> int:
        # The first failure may be quoted, with what R printed in that run alone.
        return _MOST_RUNS if self._has_worked else 1

    def _ask(self, request: Mapping[str, bytes]) -> dict[str, Any]:
        session = self._take_session()
        self._busy.add(session)
        try:
            reply = session.ask(encode_fields(request))
        except BaseException:
            session.child.end()
            raise
        finally:
            self._busy.discard(session)
        if not reply.get("groups") and len(reply.get("failures") or ()) == 1:
            reply["printed"] = session.output_excerpt()
        self._has_worked |= bool(reply.get("groups"))
        self._idle.append(session)
        return reply

    def _take_session(self) -> RSession:
        if self._owner != os.getpid():
            self._forget_sessions()
        if not self._pinned:
            version = self._path.stat().st_mtime_ns if self._path and self._path.exists() else None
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
        file = {"path": self._path.as_posix(), "encoding": _file_encoding(self._path)} if self._path else {}
        fields = {name: encode(text) for name, text in {**file, "name": self._name}.items()}
        try:
            reply = session.ask(encode_fields({**fields, "args": self._args}))
            if "error" in reply:
                raise RunFailed("error", reply["error"][0], session.output_excerpt())
        except RunFailed as failed:
            raise SetupError(f"R cannot source {str(self._path or self._name)!r}. Mend the file.\n{failed}") from None
        if reply["why"]:
            raise SetupError(f"R cannot find {self._name!r}: {reply['why'][0]}. Mend the name, or install its package.")
        if not reply["found"][0]:
            hint = spelling_hint(self._name, reply["functions"])
            raise SetupError(f"{str(self._path or 'R')!r} defines no function {self._name!r}. {hint}")
        session.takes_seed = bool(reply["takes_seed"][0])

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
