"""The Binned target: a sample of observations, compared with a simulated sample bin by bin.

The criteria S1, S2 and S3 are those of Thompson, Atkinson and Brown (1986), "the paper" below. S1 is the
log-likelihood without its constant, so its terms are in binning.py, with the distribution of the counts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayescal.checks import one_of
from bayescal.errors import InputError, OutputError
from bayescal.numerics.arrays import Array, Columns
from bayescal.targets.base import SamplingTarget
from bayescal.targets.binning import (
    EMPTY_BIN_RULES,
    CensoredCounts,
    CompleteCounts,
    are_shares,
    bin_labels,
    bin_of,
    for_each_variable,
    life_table,
    read_edges,
    read_observed,
    read_simulated,
    split_runs,
)

# The sign that turns each criterion into a value to minimise.
SIGNS = {"s1": -1.0, "s2": -1.0, "s3": 1.0}
# For central differences: near the cube root of machine precision, where rounding and truncation errors balance.
_RELATIVE_STEP = 1e-5


@dataclass(frozen=True)
class Criterion:
    """A criterion for one simulated sample. S1 and S2 are better when higher, and S3 when lower.

    Attributes:
        name: "s1", "s2" or "s3".
        value: As the paper defines it.
        variance: Its variance over simulations of the same size. It falls as 1 / `n`.
        n: The size of the simulated sample.
    """

    name: str
    value: float
    variance: float
    n: int

    @property
    def signal_to_noise(self) -> float:
        """The value's size in standard deviations. It grows as the square root of `n`."""
        return abs(self.value) / self.variance**0.5 if self.variance else np.inf


class Binned(SamplingTarget):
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

    Example:
        >>> target = bc.targets.Binned([1, 2, 3, 4, 5, 6], bins=2)
        >>> target.edges.tolist(), target.observed.tolist()
        ([-inf, 3.5, inf], [3.0, 3.0])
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
        self._empty = one_of("remedy for empty bins", empty, EMPTY_BIN_RULES)
        values, flags, self._names = read_observed(sample, censored, partial(self._numbers, "sample"))
        self._size, variables = values.shape
        self._edges = tuple(
            read_edges(wanted, values[:, at], flags & (at == variables - 1))
            for at, wanted in enumerate(for_each_variable(bins, self._size, variables))
        )
        self._shape = tuple(len(edges) - 1 for edges in self._edges)
        counts, followed = self._life_tables(values, flags)
        # Censoring within the last bin hides nothing.
        self._censored = not np.allclose(followed, 1, rtol=1e-12)
        self._distribution = CensoredCounts(self._size, followed) if self._censored else CompleteCounts(self._size)
        super().__init__(counts, self._ranges(sample) if index is None else index, weight)
        # A bootstrap replaces `observed`, while the bins remain those of the real data.
        self._original = self.observed

    @property
    def edges(self) -> Any:
        return self._edges[0] if len(self._edges) == 1 else self._edges

    def criterion(self, simulated: Any, name: str = "s1") -> Criterion:
        """Score one simulated sample by a criterion of Thompson, Atkinson and Brown (1986).

        Args:
            simulated: The simulated sample, of any size.
            name: "s1" is the multinomial log-likelihood without its constant. "s2" is the sum of the logs of
                the simulated shares, for bins of equal counts. "s3" is Pearson's distance between the shares.

        Returns:
            An object with the criterion's `value`, its `variance` over simulations, and `signal_to_noise`.

        Example:
            >>> target = bc.targets.Binned([1, 2, 3, 4, 5, 6], bins=2)
            >>> target.criterion([0, 1, 7, 8], "s3").value
            0.0
        """
        counts = self._read_output("simulated", simulated, None)
        if np.isnan(counts).any():
            raise InputError("The simulated sample is empty or holds NaN. Give inf for an event that never comes.")
        return self._assess(one_of("criterion", name, SIGNS), counts)

    def log_likelihood(self, predicted: Array, params: Columns) -> Array:
        """The log-likelihood of each bin, with its normalising constants and without `weight`.

        Args:
            predicted: The simulated count in each bin, with a row for each run.
            params: For each parameter, an array with its value in each run. It is not used.

        Returns:
            An array of the same shape as `predicted`.
        """
        return self._distribution.s1_cells(self.observed, self._shares(predicted)) + self._distribution.log_constant(
            self.observed
        )

    def moments(self, predicted: Array, params: Columns) -> tuple[Array, Array]:
        shares = self._shares(predicted)
        return self._size * shares, self._distribution.variance(shares)

    def replicate(self, predicted: Array, params: Columns, rng: np.random.Generator) -> Array:
        return self._distribution.replicate(self._shares(predicted), rng)

    @property
    def _criteria(self) -> dict[str, float]:
        """Each criterion's scale: near the fit, it is this multiple of the uncensored negative log-likelihood."""
        return {"s1": 1.0, "s2": self.observed.size / self._size, "s3": 2 / self._size}

    def _criterion(self, name: str, predicted: Array, params: Columns) -> Array:
        """A value to minimise for each run."""
        return SIGNS[name] * self._at_shares(name, self._shares(predicted))

    def _assess(self, name: str, counts: Array) -> Criterion:
        """A criterion's value and variance, for one run's counts."""
        shares, size = self._shares(counts[None]), counts.sum()
        variance = _simulation_variance(partial(self._at_shares, name), shares[0], size)
        return Criterion(name, float(self._at_shares(name, shares)[0]), variance, int(size))

    def _at_shares(self, name: str, shares: Array) -> Array:
        """A criterion's weighted value for each row of simulated shares."""
        if name == "s1":
            cells = self._distribution.s1_cells(self.observed, shares)
        elif name == "s2":
            _require_equal_counts(self._original)
            cells = _s2_cells(self.observed, self._original, shares)
        else:
            cells = _s3_cells(self.observed, shares)
        return (self.weight * cells).reshape(len(cells), self.observed.size).sum(axis=1)

    def _sensitivities(self, name: str, predicted: Array) -> Array:
        """How each run's `_criterion` changes with each observed count, at the data that the first run expects."""
        shares = self._shares(predicted)
        expected = self._size * shares[0]
        steps = (_RELATIVE_STEP * np.diag(expected.ravel())).reshape(-1, *self._shape)
        changes = [
            self._with_observed(expected + step)._at_shares(name, shares)
            - self._with_observed(expected - step)._at_shares(name, shares)
            for step in steps
        ]
        return SIGNS[name] * np.column_stack(changes) / (2 * _RELATIVE_STEP * expected.ravel())

    def _covariance(self, counts: Array) -> Array:
        """The covariance of the cells over replicate data, at one run's output."""
        return self._distribution.covariance(self._shares(counts[None])[0])

    def _shares(self, predicted: Array) -> Array:
        # An emulated count can dip below 0.
        counts = EMPTY_BIN_RULES[self._empty](np.maximum(predicted, 0))
        return counts / counts.sum(axis=tuple(range(1, counts.ndim)), keepdims=True)

    def _constants(self) -> dict[str, Array]:
        titles = ["edges"] if len(self._edges) == 1 else ["row_edges", "column_edges"]
        followed = {"followed": self._distribution.followed} if isinstance(self._distribution, CensoredCounts) else {}
        return {"n": np.full(self._shape, float(self._size)), **dict(zip(titles, self._edges, strict=True)), **followed}

    def _output_key(self) -> str:
        """All that `_read_output` depends on: stored counts are of no use to a target with another key."""
        return repr((self._names, [edges.tolist() for edges in self._edges]))

    def _read_output(self, name: str, output: Any, runs: int | None) -> Array:
        if runs is not None:
            return np.stack([self._read_output(name, each, None) for each in split_runs(name, output, runs)])
        values = read_simulated(name, output, len(self._edges), self._names)
        if not len(values) or np.isnan(values).any():
            return np.full(self._shape, np.nan)
        if values.size == self.observed.size and are_shares(values):
            raise OutputError(
                f"The simulator's output {name!r} is {values.size} shares that sum to 1, but a Binned target "
                "needs a simulated sample. Return the sample, or give the counts to a Multinomial target."
            )
        return np.bincount(self._cells(values), minlength=self.observed.size).reshape(self._shape).astype(float)

    def _cells(self, values: Array) -> Array:
        positions = [bin_of(edges, column) for edges, column in zip(self._edges, values.T, strict=True)]
        return positions[0] if len(positions) == 1 else positions[0] * self._shape[1] + positions[1]

    def _life_tables(self, values: Array, censored: Array) -> Array:
        """The counts, and the shares that were followed, with a life table for each bin of the first variable."""
        rows, positions = np.divmod(self._cells(values), self._shape[-1])
        groups = [rows == row for row in range(int(np.prod(self._shape[:-1])))]
        tables = [life_table(values[at, -1], censored[at], positions[at], self._shape[-1]) for at in groups]
        return np.stack(tables, axis=1).reshape(2, *self._shape)

    def _ranges(self, sample: Any) -> dict[str, list[str]]:
        unnamed = [getattr(sample, "name", None) or "bin"] if len(self._edges) == 1 else ["row", "column"]
        return {name: bin_labels(edges) for name, edges in zip(self._names or unnamed, self._edges, strict=True)}


def _s2_cells(counts: Array, original: Array, shares: Array) -> Array:
    """Each bin's term of S2 = Σ ln share, which assumes bins of equal observed counts.

    Bootstrap data would have given other edges. The edges are held instead, and each term is weighted by the
    ratio of the new count to the `original` one, which has the same effect. The other terms cancel in the sum.
    """
    ratio = counts / original
    return ratio * np.log(shares) + ratio - ratio.sum() * shares


def _s3_cells(counts: Array, shares: Array) -> Array:
    """Pearson's Σ (simulated share − observed share)² / observed share. An empty bin divides by half a count."""
    total = counts.sum()
    return (shares - counts / total) ** 2 * total / np.maximum(counts, 0.5)


def _require_equal_counts(counts: Array) -> None:
    """S2 aims at equal shares whatever was observed. Refuse it where that could move a fit by a standard error."""
    if counts.min() == 0 or (np.ptp(counts) > 1 + 1e-9 and ((counts - counts.mean()) ** 2).sum() > counts.mean()):
        raise InputError(
            f"'s2' needs bins of equal counts, and these hold from {counts.min():g} to {counts.max():g}, so it "
            "would fit the wrong shares. Use 's1', which is the same criterion for any bins."
        )


def _simulation_variance(criterion: Callable[[Array], Array], shares: Array, size: float) -> float:
    """The delta method's variance for `shares` from a multinomial sample: the paper's equations 25 and 31.

    `criterion` maps rows of shares to a value for each.
    """
    flat = shares.ravel()
    steps = (_RELATIVE_STEP * np.diag(flat)).reshape(-1, *shares.shape)
    slopes = (criterion(shares + steps) - criterion(shares - steps)) / (2 * _RELATIVE_STEP * flat)
    return float(flat @ (slopes - flat @ slopes) ** 2 / size)
