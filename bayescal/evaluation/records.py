"""The record of every run: its parameters, log-likelihood and failure, and its outputs."""

import math
import os
import tempfile
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import IO, Self

import numpy as np

from bayescal.errors import OutputError
from bayescal.numerics.arrays import Array, Columns
from bayescal.problem.model import Failure

# Outputs beyond this go to a temporary file, so that a long calibration cannot fill the memory.
_BYTES_IN_MEMORY = 2**27


class Ledger:
    """Each run's parameters, log-likelihood and failure. Runs are numbered from 0, in the order requested."""

    def __init__(self, parameters: int) -> None:
        self.count = 0
        self.failures: dict[int, Failure] = {}
        self._distinct_failures: dict[tuple[str, str], Failure] = {}
        # Each row: the parameters, the log-likelihood, and n (0 where the problem has none).
        self._rows = np.empty((1024, parameters + 2))

    def open(self, x: Array, n: int | None) -> Array:
        """Number new runs. Their log-likelihood is NaN until it is entered."""
        runs = np.arange(self.count, self.count + len(x))
        self.count += len(x)
        if self.count > len(self._rows):
            self._rows = np.resize(self._rows, (2 * self.count, self._rows.shape[1]))
        self._rows[runs, :-2], self._rows[runs, -2], self._rows[runs, -1] = x, np.nan, n or 0
        return runs

    def fail(self, run: int, failure: Failure) -> None:
        self.log_likelihood[run] = -np.inf
        key = failure.kind, failure.message
        if key not in self._distinct_failures:
            # An exception keeps its frames alive, and with them a simulator's arrays.
            self._distinct_failures[key] = replace(failure, exception=None, traceback="")
        self.failures[run] = self._distinct_failures[key]

    @property
    def x(self) -> Array:
        return self._rows[: self.count, :-2]

    @property
    def log_likelihood(self) -> Array:
        return self._rows[: self.count, -2]

    @property
    def successes(self) -> Array:
        """The runs that worked. The rows of a vectorised block that raised are run again, under new numbers."""
        return np.setdiff1d(np.flatnonzero(~np.isnan(self.log_likelihood)), list(self.failures))

    @property
    def n(self) -> Array:
        return self._rows[: self.count, -1].astype(np.int64)


class Archive:
    """Rows of outputs by run number. Past 128 MB they move to a temporary file."""

    def __init__(self, shapes: dict[str, tuple[int, ...]]) -> None:
        self.shapes = shapes
        # The outputs for validation, which `fetch` gives only if asked, so that they cannot affect a fit.
        self.validation: tuple[str, ...] = ()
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
        blank = {name: np.full((len(runs), *self.shapes[name]), np.nan) for name in self.validation}
        outputs = {**blank, **outputs}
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

    def runs(self) -> Array:
        """The runs that gave outputs."""
        return np.fromiter(self._row_of_run, np.int64, len(self._row_of_run))

    def fetch(self, runs: Array, validation: bool = False) -> dict[str, Array]:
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
            if validation or name not in self.validation
        }
