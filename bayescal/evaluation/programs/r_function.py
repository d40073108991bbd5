"""A simulator that is an R function."""

import os
import re
import shutil
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bayescal.checks import listed, spelling_hint
from bayescal.errors import InputError
from bayescal.evaluation.paths import read_path, working_folder
from bayescal.evaluation.programs.r_session import RSession
from bayescal.evaluation.programs.r_values import encode, encode_array, encode_fields
from bayescal.outputs import NamedArray
from bayescal.outside import OutsideSimulator, RunFailed, SetupError

# These speak of the code rather than of the parameter values.
_BUGS = re.compile("could not find function|object '.*' not found|unused argument|is missing, with no default")


class RFunction(OutsideSimulator):
    """An R function from a named numeric vector of parameters to a named list of outputs.

    Each worker starts one `Rscript`, which sources the file once. R's generator is seeded for each run.
    The function also gets `n` if the problem has one, and a folder for that run alone if it has an
    argument `scratch`.

    Args:
        path: The R file that defines the function.
        name: The function's name.
        args: Further arguments, by name: numbers, strings, lists, dicts, arrays or DataFrames.
        cwd: The folder that R runs in. By default, the file's.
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
        self._name, self._args, self._arg_names = name, encode(args), tuple(args)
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

    def _source(self) -> bytes:
        return self._path.read_bytes() + self._name.encode() + self._args

    def _run(self, params: Mapping[str, Any], seed: int, n: int | None, wanted: Collection[str] | None) -> Any:
        session = self._take_session()
        scratch = session.child.folder / "scratch"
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
            more["scratch"] = scratch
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
            reply = session.ask(
                encode_fields({"path": encode(self._path), "name": encode(self._name), "args": self._args})
            )
            if "error" in reply:
                raise _failure(reply, session, self._name)
        except RunFailed as failed:
            raise SetupError(f"R cannot source {str(self._path)!r}. Mend the file.\n{failed}") from None
        if not reply["found"][0]:
            hint = spelling_hint(self._name, reply["functions"])
            raise SetupError(f"{str(self._path)!r} defines no function {self._name!r}. {hint}")
        self._takes = reply["takes"] or ()
        self._require_arguments(self._arg_names, f"Its arguments are {listed(self._takes)}: mend args.")

    def _require_arguments(self, names: Collection[str], remedy: str) -> None:
        for name in names:
            if name not in self._takes[1:] and "..." not in self._takes:
                raise SetupError(f"The R function {self._name!r} has no further argument {name!r}. {remedy}")

    def _end_idle_sessions(self) -> None:
        while self._idle:
            self._idle.pop().child.end()


def _failure(reply: dict[str, Any], session: RSession, function: str) -> RunFailed:
    (message,) = reply["error"]
    first = next((at for at, call in enumerate(reply["calls"]) if call.startswith(f"{function}(")), None)
    calls = [] if first is None else reply["calls"][first:]
    own = [f"  {call}" for call in calls if not call.startswith((".handleSimpleError(", "h(simpleError(", "(function"))]
    detail = ["R's calls, the innermost last:", *own[-20:]] if own else []
    return RunFailed("bug" if _BUGS.search(message) else "error", message, "\n".join([*detail, session.chatter()]))


def _as_returned(value: Any, one_set: bool) -> Any:
    """R has no scalars, so for one parameter set a vector of one number stands for that number."""
    if isinstance(value, dict):
        return {name: _as_returned(entry, one_set) for name, entry in value.items()}
    if isinstance(value, NamedArray):
        return value.item() if one_set and value.size == 1 else value
    return value[0] if isinstance(value, tuple) else value
