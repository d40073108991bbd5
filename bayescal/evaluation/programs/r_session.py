"""One long-lived Rscript, which answers requests through two files."""

import os
import secrets
import shutil
import subprocess
from pathlib import Path
from typing import Any

from bayescal.evaluation.child import Child, chatter, tail
from bayescal.evaluation.programs.r_values import Decoder
from bayescal.outside import RunFailed, SetupError

_DRIVER = Path(__file__).with_name("r_driver.R")


class RSession:
    """A line on its standard input says that a request is ready, and a random word in its output that the reply is.

    So a model may print what it likes, or divert its output.
    """

    def __init__(self, cwd: Path) -> None:
        rscript = _find_rscript()
        self.child = Child()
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
            # Some file systems flush a file to disk each time that it is overwritten.
            request_file.unlink()
            reply_file.unlink()
        except OSError as error:
            raise RunFailed("crash", f"R's files cannot be used: {error}") from None
        return Decoder(reply).value()

    def chatter(self) -> str:
        return chatter(self._printed, "R printed:")

    def _wait(self) -> None:
        self._printed = b""
        while self._done not in self._printed:
            more = self.child.read()
            if not more:
                raise RunFailed("crash", f"R {self.child.how_it_ended()}", self.chatter())
            self._printed = tail(self._printed) + more
        self._printed = self._printed.replace(self._done, b"")


def _find_rscript() -> str:
    # R's installer for Windows leaves it off the PATH.
    homes = [os.environ.get("R_HOME"), *sorted(Path(os.environ.get("PROGRAMFILES", "/"), "R").glob("R-*"))[::-1]]
    for folder in [None, *(Path(home, "bin") for home in homes if home)]:
        if found := shutil.which("Rscript", path=folder):
            return str(Path(found).absolute())
    raise SetupError(
        "Rscript was not found, so the R model cannot be run. Install R: `sudo apt install r-base-core` on Debian "
        "and Ubuntu, `brew install r` on macOS, or from https://cran.r-project.org. If it is installed, "
        "put Rscript on the PATH or set R_HOME."
    )
