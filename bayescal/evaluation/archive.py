"""The outputs of every run, kept so that no draw needs a second run."""

import tempfile
from typing import Self

import numpy as np

from bayescal.arrays import Array, Columns
from bayescal.errors import OutputError

_BYTES_IN_MEMORY = 2**27


class Archive:
    """Rows of outputs by run number. Past 128 MB they move to a temporary file."""

    def __init__(self, shapes: dict[str, tuple[int, ...]]) -> None:
        self.shapes = shapes
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        self._row_of_run: dict[int, int] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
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
        rows = np.concatenate([outputs[name].reshape(len(runs), -1) for name in self.shapes], axis=1)
        first = len(self._row_of_run)
        self._file.seek(first * rows[0].nbytes)
        self._file.write(rows.tobytes())
        self._row_of_run.update(zip(runs.tolist(), range(first, first + len(runs)), strict=True))

    def fetch(self, runs: Array) -> dict[str, Array]:
        """Outputs with a row for each of `runs`: NaN for one that gave none."""
        sizes = [int(np.prod(shape)) for shape in self.shapes.values()]
        wanted = np.array([self._row_of_run.get(run, -1) for run in runs.tolist()], dtype=np.int64)
        rows = np.full((len(runs), sum(sizes)), np.nan)
        found = np.flatnonzero(wanted >= 0)
        if len(found):
            breaks = np.flatnonzero((np.diff(wanted[found]) != 1) | (np.diff(found) != 1)) + 1
            width = rows[0].nbytes
            for start, stop in zip([0, *breaks], [*breaks, len(found)], strict=True):
                self._file.seek(int(wanted[found[start]]) * width)
                self._file.readinto(rows[found[start] : found[stop - 1] + 1].data.cast("B"))
        columns = np.split(rows, np.cumsum(sizes)[:-1], axis=1)
        return {
            name: values.reshape(len(runs), *shape)
            for (name, shape), values in zip(self.shapes.items(), columns, strict=True)
        }
