"""The record of every run: its parameters, its log-likelihood, and how it failed."""

from dataclasses import replace

import numpy as np

from bayescal.arrays import Array
from bayescal.model import Failure


class Ledger:
    """Runs are numbered from 0 in the order that they were asked for."""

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
    def n(self) -> Array:
        return self._rows[: self.count, -1].astype(np.int64)
