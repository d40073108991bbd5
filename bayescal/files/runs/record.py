"""The record, in a folder of batches, of which parameter values each run number stands for.

docs/reference/run-tables.md describes the format.
Each file is written once, whole, and before the user sees a request.
"""

import json
import re
import zlib
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayescal.checks import listed
from bayescal.errors import InputError
from bayescal.numerics.arrays import Array
from bayescal.results.storage import replacing

_FORMAT_VERSION = 1
_STUDY = "study.json"


@dataclass(frozen=True)
class Round:
    """One request. Its runs are numbered on from `first_run`, and `values` has a row of parameters for each."""

    number: int
    # A hash of the problem, the method and its settings.
    job: str
    # How often that job has had to start afresh, and the runs that it then learnt from.
    attempt: int
    learnt_from: list[int]
    first_run: int
    seeds: list[int]
    n: int | None
    values: list[list[float]]
    # The runs that the method expected to need after these, if it said.
    runs_left: int | None

    @property
    def runs(self) -> range:
        return range(self.first_run, self.first_run + len(self.seeds))


class Record:
    """`parameters` names every parameter, the fixed ones too, in the order of each round's `values`."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.path = folder, folder / "record"
        self.seed: int | None = None
        self.parameters: list[str] = []
        self.rounds: list[Round] = []
        numbers = sorted(int(found[1]) for file in self.path.glob("*") if (found := _round_number(file.name)))
        if numbers or (self.path / _STUDY).exists():
            self.seed, self.parameters = self._read(_STUDY, lambda seed, parameters: (seed, parameters))
            self.rounds = [self._read(_round_file(at + 1), Round) for at in range(max(numbers, default=0))]

    def require_parameters(self, names: tuple[str, ...]) -> None:
        if self.rounds and set(self.parameters) != set(names):
            raise InputError(
                f"{self.folder} belongs to another study, whose parameters are {listed(self.parameters)}. "
                "Give this one a folder of its own."
            )

    def begin(self, seed: int, parameters: tuple[str, ...]) -> None:
        if not self.rounds:
            self.seed, self.parameters = seed, list(parameters)
            self._write(_STUDY, {"seed": seed, "parameters": self.parameters})

    def add(self, new: Round) -> None:
        name = _round_file(new.number)
        if not (self.path / name).exists():
            self._write(name, asdict(new))
        if self._read(name, Round) != new:
            raise InputError(f"Another calibration has just asked for runs in {self.folder}. Call again.")
        self.rounds.append(new)

    @property
    def runs(self) -> range:
        """Every run that has been asked for."""
        return range(self.rounds[0].first_run, self.rounds[-1].runs.stop) if self.rounds else range(0)

    def values(self) -> Array:
        """A row for each of `runs`."""
        return np.array([row for each in self.rounds for row in each.values]).reshape(-1, len(self.parameters) or 1)

    def seeds(self) -> Array:
        return np.array([seed for each in self.rounds for seed in each.seeds], dtype=np.int64)

    def _write(self, name: str, content: dict[str, Any]) -> None:
        text = json.dumps({"format": _FORMAT_VERSION, "checksum": _checksum(content), "content": content})
        with replacing(self.path / name) as partial:
            partial.write_text(text + "\n", "ascii")

    def _read(self, name: str, build: Callable[..., Any]) -> Any:
        file = self.path / name
        try:
            document = json.loads(file.read_bytes())
            version = document["format"]
            if version == _FORMAT_VERSION and document["checksum"] == _checksum(document["content"]):
                return build(**document["content"])
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            version = _FORMAT_VERSION
        if version != _FORMAT_VERSION:
            raise InputError(
                f"{file} has format {version!r:.20}, and this bayescal reads format {_FORMAT_VERSION}. "
                "Upgrade bayescal."
            )
        raise InputError(
            f"{file} is missing or damaged, and it tells which runs were asked for. Restore a copy of it. Or else join "
            "the rounds' requests to their answers by `run`, and give that table as runs=, with a new folder."
        )


def _round_file(number: int) -> str:
    return f"round-{number:02}.json"


def _round_number(name: str) -> re.Match[str] | None:
    return re.fullmatch(r"round-(\d{2,6})\.json", name)


def _checksum(content: Any) -> int:
    return zlib.crc32(json.dumps(content).encode())
