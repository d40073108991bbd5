"""The outputs of every run, kept so that no draw needs a second run."""

import math
import os
import tempfile
from itertools import accumulate, pairwise
from typing import IO, Self

import numpy as np

from bayescal.arrays import Array, Columns
from bayescal.errors import OutputError

_BYTES_IN_MEMORY = 2**27


class Archive:
    """Rows of outputs by run number. Past 128 MB they move to a temporary file."""

    def __init__(self, shapes: dict[str, tuple[int, ...]]) -> None:
        self.shapes = shapes
        self._memory = bytearray()
        self._file: IO[bytes] | None = None
        self._row_of_run: dict[int, int] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._file:
            self._file.close()

    def check_shapes(self, outputs: Columns) -> None:
        """An extra output's shape is set by the first run that gives it."""
        for name, values in outputs.items():
            if self.shapes.setdefault(name, values.shape[1:]) != values.shape[1:]:
                raise OutputError(
                    f"The simulator's output {name!r} has shape {values.shape[1:]} in one run and "
                    f"{self.shapes[name]} in another. Return the same shape every time."
                )

    def add(self, runs: Array, outputs: Columns) -> None:
        rows = np.concatenate([outputs[name].reshape(len(runs), -1) for name in self.shapes], axis=1, dtype=float)
        self._memory += rows.tobytes()
        if self._file or len(self._memory) > _BYTES_IN_MEMORY:
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            self._file.seek(0, os.SEEK_END)
            self._file.write(self._memory)
            self._file.flush()
            self._memory.clear()
        first = len(self._row_of_run)
        self._row_of_run.update(zip(runs.tolist(), range(first, first + len(runs)), strict=True))

    def fetch(self, runs: Array) -> dict[str, Array]:
        """Outputs with a row for each of `runs`: NaN for one that gave none."""
        ends = list(accumulate(map(math.prod, self.shapes.values()), initial=0))
        wanted = np.array([self._row_of_run.get(run, -1) for run in runs.tolist()], dtype=np.int64)
        if self._row_of_run:
            numbers = np.asarray(np.memmap(self._file, float, "r")) if self._file else np.frombuffer(self._memory)
            rows = numbers.reshape(-1, ends[-1])[wanted]
            rows[wanted < 0] = np.nan
        else:
            rows = np.full((len(runs), ends[-1]), np.nan)
        return {
            name: rows[:, start:end].reshape(len(runs), *shape)
            for (name, shape), (start, end) in zip(self.shapes.items(), pairwise(ends), strict=True)
        }
