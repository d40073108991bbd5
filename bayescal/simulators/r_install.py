"""Finding R, which its installers for Windows and macOS may leave off the PATH."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from bayescal.problem.outside import SetupError

# An administrator's installation on Windows goes under the first two, and a user's own under the others.
_WINDOWS_FOLDERS = (
    ("PROGRAMW6432", "R"),
    ("PROGRAMFILES", "R"),
    ("LOCALAPPDATA", "Programs/R"),
    ("USERPROFILE", "Documents/R"),
)
# CRAN's installer, Homebrew on either processor, and MacPorts. A program started from the Dock has none on its PATH.
_MACOS_HOMES = ("/Library/Frameworks/R.framework/Resources", "/opt/homebrew", "/usr/local", "/opt/local")
# Seconds to wait for Rscript to print its version, which it does without starting R.
_PATIENCE = 10


def find_rscript() -> str:
    """The Rscript on the PATH, or else that of R_HOME, of the registry, or of the newest R in a usual folder."""
    for folder in [None, *(home / below for home in _homes() for below in ("bin", "bin/x64"))]:
        if found := shutil.which("Rscript", path=folder):
            return str(Path(found).absolute())
    raise SetupError(
        "Rscript was not found, so the R model cannot be run. Install R: `sudo apt install r-base-core` on Debian "
        "and Ubuntu, `brew install r` on macOS, or from https://cran.r-project.org. If it is installed, "
        "put Rscript on the PATH, or set R_HOME to the folder that R.home() prints in R."
    )


def r_version(rscript: str | None = None) -> str:
    """Such as "4.3.1", or empty if R does not say."""
    try:
        command = [rscript or find_rscript(), "--version"]
        told = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_PATIENCE, check=False)
    except (OSError, SetupError, subprocess.TimeoutExpired):
        return ""
    found = re.search(rb"\d+\.\d+\.\d+", told.stdout + told.stderr)
    return found[0].decode() if found else ""


def _homes() -> Iterator[Path]:
    # cmd.exe keeps the quotes of `set R_HOME="..."`.
    if home := os.environ.get("R_HOME", "").strip('"'):
        yield Path(home)
    yield from _registered_homes()
    folders = [Path(os.environ[name], below) for name, below in _WINDOWS_FOLDERS if os.environ.get(name)]
    yield from sorted((home for folder in folders for home in folder.glob("R-*")), key=_version, reverse=True)
    if sys.platform == "darwin":
        yield from map(Path, _MACOS_HOMES)


def _registered_homes() -> list[Path]:
    homes: list[Path] = []
    if sys.platform == "win32":
        import winreg

        for root in (winreg.HKEY_CURRENT_USER, winreg.HKEY_LOCAL_MACHINE):
            for name in (r"Software\R-core\R", r"Software\R-core\R64"):
                with suppress(OSError), winreg.OpenKey(root, name) as key:
                    homes.append(Path(winreg.QueryValueEx(key, "InstallPath")[0]))
    return homes


def _version(home: Path) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", home.name)]
