"""A sample of observations, compared with a simulated sample bin by bin."""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayescal.arrays import Array, Columns
from bayescal.checks import is_number, one_of
from bayescal.errors import InputError, OutputError
from bayescal.targets import censoring, samples
from bayescal.targets.base import Target
from bayescal.targets.edges import bin_labels, bin_of, read_edges
from bayescal.targets.empty_bins import REMEDIES


class Binned(Target):
    """A sample, such as times to an event. The simulator gives a sample too, of any size.

    Both are counted in the same bins, and the simulated shares stand for the bins' probabilities in a
    multinomial likelihood. This is SIMEST, of Thompson, Atkinson and Brown (1986).

    Args:
        sample: The observations, or a table with a column for each of two variables. NaN is missing.
        bins: A number of equal-count bins, or their edges; for two variables, a pair of either. Tied
            values share a bin. The outer bins are open. The default is up to 20 bins of 10 or more.
        censored: True where a time, in the last column, is only a lower bound. Simulate no censoring.
        empty: "half" adds half a count to every simulated bin; "merge" pools the sparse ones.
        index: Labels for the bins, in place of their ranges.
        weight: One number, or one for each bin.

    Attributes:
        observed: The count in each bin, with censored observations spread over the later ones.
        edges: From -inf to inf; for two variables, a pair.
    """

    _family = "binned"

    def __init__(
        self,
        sample: Any,
        bins: Any = None,
        *,
        censored: Any = None,
        empty: str = "half",
        index: Any = None,
        weight: Any = 1.0,
    ) -> None:
        self._empty = one_of("remedy for empty bins", empty, REMEDIES)
        values, flags = self._read_sample(sample, censored)
        self._size, variables = values.shape
        self._edges = tuple(
            read_edges(wanted, values[:, at], flags & (at == variables - 1))
            for at, wanted in enumerate(_for_each_variable(bins, self._size, variables))
        )
        self._shape = tuple(len(edges) - 1 for edges in self._edges)
        counts, followed = self._life_tables(values, flags)
        # None unless censoring hides which bin an observation is in.
        self._followed = None if np.allclose(followed, 1, rtol=1e-12) else followed
        super().__init__(counts, self._ranges(sample) if index is None else index, weight)
        # A bootstrap replaces `observed`, while the bins remain those of the real data.
        self._original = self.observed

    @property
    def edges(self) -> Any:
        return self._edges[0] if len(self._edges) == 1 else self._edges

    def log_likelihood(self, predicted: Array, params: Columns) -> Array:
        """`predicted` holds each run's simulated counts."""
        shares = self._shares(predicted)
        if self._followed is None:
            return _multinomial_cells(self.observed, shares)
        cells = censoring.log_likelihood(self.observed, self._followed, shares)
        cells[..., -1] += _multinomial_cells(self.observed.sum(axis=-1), shares.sum(axis=-1))
        return cells

    def moments(self, predicted: Array, params: Columns) -> tuple[Array, Array]:
        shares = self._shares(predicted)
        added = 0 if self._followed is None else censoring.added_variance(self._size, self._followed, shares)
        return self._size * shares, self._size * shares * (1 - shares) + added

    def replicate(self, predicted: Array, params: Columns, rng: np.random.Generator) -> Array:
        shares = self._shares(predicted)
        counts = rng.multinomial(self._size, shares.reshape(-1, self.observed.size)).reshape(shares.shape)
        if self._followed is None:
            return counts.astype(float)
        return censoring.replicate(counts.sum(axis=-1), self._followed, shares, rng)

    def _shares(self, predicted: Array) -> Array:
        # An emulated count can dip below 0.
        counts = REMEDIES[self._empty](np.maximum(predicted, 0))
        return counts / counts.sum(axis=tuple(range(1, counts.ndim)), keepdims=True)

    def _constants(self) -> dict[str, Array]:
        titles = ["edges"] if len(self._edges) == 1 else ["row_edges", "column_edges"]
        followed = {} if self._followed is None else {"followed": self._followed}
        return {"n": np.full(self._shape, float(self._size)), **dict(zip(titles, self._edges, strict=True)), **followed}

    def _output_key(self) -> str:
        """All that `_read_output` depends on: stored counts are of no use to a target with another key."""
        return repr((self._names, [edges.tolist() for edges in self._edges]))

    def _read_output(self, name: str, output: Any, runs: int | None) -> Array:
        if runs is not None:
            return np.stack([self._read_output(name, each, None) for each in samples.split_runs(name, output, runs)])
        values = samples.read_simulated(name, output, len(self._edges), self._names)
        if not len(values) or np.isnan(values).any():
            return np.full(self._shape, np.nan)
        if values.size == self.observed.size and _are_shares(values):
            raise OutputError(
                f"The simulator's output {name!r} is {values.size} shares that sum to 1, but a Binned target "
                "needs a simulated sample. Return the sample, or give the counts to a Multinomial target."
            )
        return np.bincount(self._cells(values), minlength=self.observed.size).reshape(self._shape).astype(float)

    def _cells(self, values: Array) -> Array:
        positions = [bin_of(edges, column) for edges, column in zip(self._edges, values.T, strict=True)]
        return positions[0] if len(positions) == 1 else positions[0] * self._shape[1] + positions[1]

    def _read_sample(self, sample: Any, censored: Any) -> tuple[Array, Array]:
        if isinstance(sample, dict):
            sample = pd.DataFrame(self._numbers("sample", list(sample.values())).T, columns=list(sample))
        self._names = samples.variable_names(sample)
        values = self._numbers("sample", sample)
        if values.ndim == 0 or values.shape[1:] not in ((), (1,), (2,)):
            raise InputError(
                f"{self._title} has a sample of shape {values.shape}. Give a list of observations, or a table with "
                "a row for each and two columns."
            )
        values = values[:, None] if values.ndim == 1 else values
        flags, known = samples.read_censored(censored, len(values)), ~np.isnan(values).any(axis=1)
        if np.isinf(values).any():
            raise InputError(
                f"{self._title} has an infinite value in its sample. For an event that was never seen, give the "
                "time at which follow-up ended, and mark it in censored=."
            )
        if flags[known].all():
            raise InputError(f"{self._title} has no observation that is neither missing nor censored. Give some.")
        return values[known], flags[known]

    def _life_tables(self, values: Array, censored: Array) -> Array:
        """The counts, and the shares that were followed, with a life table for each bin of the first variable."""
        rows, positions = np.divmod(self._cells(values), self._shape[-1])
        groups = [rows == row for row in range(int(np.prod(self._shape[:-1])))]
        tables = [censoring.life_table(values[at, -1], censored[at], positions[at], self._shape[-1]) for at in groups]
        return np.stack(tables, axis=1).reshape(2, *self._shape)

    def _ranges(self, sample: Any) -> dict[str, list[str]]:
        unnamed = [getattr(sample, "name", None) or "bin"] if len(self._edges) == 1 else ["row", "column"]
        return {name: bin_labels(edges) for name, edges in zip(self._names or unnamed, self._edges, strict=True)}


def _for_each_variable(bins: Any, size: int, variables: int) -> list[Any]:
    if bins is None:
        bins = max(2, int(min(size / 10, 20 * variables) ** (1 / variables)))
    if variables == 1 or is_number(bins):
        return [bins] * variables
    if not isinstance(bins, list | tuple | np.ndarray) or len(bins) != variables:
        raise InputError(
            f"bins is {repr(bins)[:80]}, but the sample has two columns. Give a pair, each a number of bins or "
            "their edges, such as (4, 10)."
        )
    return list(bins)


def _are_shares(values: Array) -> bool:
    return bool(((values >= 0) & (values < 1)).all() and abs(values.sum() - 1) < 1e-9)


def _multinomial_cells(counts: Array, shares: Array) -> Array:
    """Poisson cells, with equal parts of the constant that makes their sum the multinomial."""
    special, total = scipy.special, counts.sum()
    conditioning = (special.gammaln(total + 1) - special.xlogy(total, total) + total) / counts.size
    return special.xlogy(counts, total * shares) - total * shares - special.gammaln(counts + 1) + conditioning
