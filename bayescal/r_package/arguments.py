"""A job's arguments, from the tagged values that r/R/arguments.R sends."""

import os
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from bayescal.results.storage import load
from bayescal.simulators.r_runs import RSimulator
from bayescal.simulators.r_values import encode, encode_fields

Ask = Callable[[Mapping[str, bytes]], Any]


class WorkspaceFunction(RSimulator):
    """A function in the user's R session. R shares its runs among its own workers, and times them."""

    _has_own_workers = True

    def __init__(self, ask: Ask, record: dict[str, Any]) -> None:
        self._ask_r, self._record, self._name = ask, record, record["name"][0]

    def __repr__(self) -> str:
        return self._name

    def _ask(self, request: Mapping[str, bytes]) -> dict[str, Any]:
        return self._ask_r({"id": encode(self._record["id"][0]), "request": encode_fields(request)})

    def _takes_seed(self) -> bool:
        return bool(self._record["takes_seed"][0])

    def _origin(self) -> dict[str, str]:
        return {"name": self._name, "R": self._record["version"][0]}

    def _source(self) -> bytes:
        return "\n".join(self._record["source"]).encode()


@dataclass(frozen=True)
class Recipe:
    """A call such as `prior_beta(mean = 0.2, sd = 0.1)`, which R keeps unmade."""

    name: str
    arguments: dict[str, Any]


class Arguments:
    """Reads tagged values. Tables and results travel as the bytes of a file, which lasts as long as this does."""

    def __init__(self, ask: Ask) -> None:
        self._ask, self._files = ask, list[Path]()
        self._folder = tempfile.TemporaryDirectory(prefix="bayescal-", ignore_cleanup_errors=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._folder.cleanup()

    def read(self, tagged: dict[str, Any]) -> Any:
        value: Any = tagged.get("value")
        readers: dict[str, Callable[[], Any]] = {
            "null": lambda: None,
            "numbers": lambda: _shaped(_whole_if_so(np.asarray(value)), value.names),
            "logical": lambda: _shaped(np.asarray(value) == 1, value.names),
            "text": lambda: value[0] if len(value) == 1 else list(value),
            "list": lambda: [self.read(each) for each in value],
            "named": lambda: {name: self.read(each) for name, each in dict(value).items()},
            "frame": lambda: pd.DataFrame(
                {name: np.atleast_1d(self.read(each)) for name, each in value.items()}, tagged.get("name")
            ),
            "recipe": lambda: Recipe(tagged["name"][0], self.read(value)),
            "function": lambda: WorkspaceFunction(self._ask, value),
            "file": lambda: self._file(tagged["name"][0], value),
            "result": lambda: load(self._file("result.nc", value)),
        }
        return readers[tagged["kind"][0]]()

    def as_given(self, text: str) -> str:
        """A message with each file by its name alone, since the user knows nothing of our copy."""
        for file in self._files:
            text = text.replace(f"{file.parent}{os.sep}", "").replace(repr(f"{file.parent}{os.sep}")[1:-1], "")
        return text

    def _file(self, name: str, content: bytes) -> Path:
        self._files.append(Path(self._folder.name, str(len(self._files)), Path(name).name))
        self._files[-1].parent.mkdir()
        self._files[-1].write_bytes(content)
        return self._files[-1]


def _whole_if_so(numbers: Any) -> Any:
    """R writes counts and years as doubles."""
    return numbers.astype(np.int64) if ((np.abs(numbers) < 2**53) & (np.rint(numbers) == numbers)).all() else numbers


def _shaped(array: Any, names: tuple[Any, ...]) -> Any:
    if array.ndim == 1 and names[0]:
        return pd.Series(array, index=names[0])
    if array.ndim == 2 and any(names):
        return pd.DataFrame(array, index=names[0], columns=names[1])
    if any(names):
        import xarray

        dims = [f"dim_{at}" for at in range(array.ndim)]
        return xarray.DataArray(array, {dim: list(own) for dim, own in zip(dims, names, strict=True) if own}, dims)
    return array.item() if array.shape == (1,) else array
