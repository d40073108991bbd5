"""Checks of the paths that users give."""

import os
from pathlib import Path
from typing import Any

from bayescal.errors import InputError


def read_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or not str(value) or "\0" in str(value):
        raise InputError(f"{name} is {value!r}. Give a path, as a string or a pathlib.Path.")
    return Path(value).expanduser()


def working_folder(cwd: Any, default: Path) -> Path:
    """Absolute, so that it means the same in every worker."""
    folder = (default if cwd is None else read_path("cwd", cwd)).absolute()
    if not folder.is_dir():
        raise InputError(f"cwd is {str(folder)!r}, which is not a folder. Give the folder that the model runs in.")
    return folder
