"""From a sample to counts in bins, for the Binned target.

In order: reading samples, life tables for censored times, choosing the edges, the sampling distribution of the
counts, and the rules for empty simulated bins (Thompson, Atkinson and Brown 1986).

Throughout, time runs along the last axis, and:

- `counts` are Kaplan–Meier counts: what the bins would hold had everyone been followed to the end.
- `followed` is the share of each count that was in fact observed.
- `shares` are the bins' probabilities, all above 0, with a row for each run.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayescal.checks import is_number, listed, whole_number
from bayescal.errors import InputError, OutputError
from bayescal.numerics.arrays import Array
from bayescal.targets.alignment import Alignment, Axis, Labelled, Mismatch, numbered_order, take, unpack
from bayescal.targets.base import output_numbers, unpack_output

# With empty="merge", a bin is sparse when it holds less than this share of the fullest.
_SPARSE = 0.01
# By default a bin expects this many observations or more, so that its count is roughly normal.
_DEFAULT_BIN_SIZE = 10
# More bins than this, for each variable, add little information and need larger simulations.
_MAX_DEFAULT_BINS = 20
# Comparing with each cut in turn beats a binary search for few cuts and many values. The cuts must fit a byte.
_MAX_CUTS_TO_SCAN, _MIN_VALUES_PER_CUT = 128, 200

# The names of a sample's columns, if it has any.
Names = tuple[str, ...] | None


def read_observed(sample: Any, censored: Any, numbers: Callable[[Any], Array]) -> tuple[Array, Array, Names]:
    """The rows that are not missing, which of them are censored, and the columns' names."""
    values, labelled = numbers(sample), unpack(sample)
    if labelled and labelled.source == "dict":
        values, labelled = values.T, _transposed(labelled)
    if values.ndim == 0 or values.shape[1:] not in ((), (1,), (2,)):
        raise InputError(
            f"A Binned target has a sample of shape {values.shape}. Give a list of observations, or a table with "
            "a row for each and two columns."
        )
    if np.isinf(values).any():
        raise InputError(
            "A Binned target has an infinite value in its sample. For an event that was never seen, give the "
            "time at which follow-up ended, and mark it in censored=."
        )
    values = values[:, None] if values.ndim == 1 else values
    flags, known = (
        _read_censored(censored, labelled.axes[0] if labelled else Axis(len(values))),
        ~np.isnan(values).any(axis=1),
    )
    if flags[known].all():
        raise InputError("A Binned target has no observation that is neither missing nor censored. Give some.")
    return values[known], flags[known], _variable_names(labelled)


def split_runs(name: str, output: Any, runs: int) -> list[Any]:
    """Each run's sample from a vectorised simulator. Samples in a list may differ in length."""
    if isinstance(output, Mapping):
        columns = [split_runs(name, column, runs) for column in output.values()]
        return [dict(zip(output, row, strict=True)) for row in zip(*columns, strict=True)]
    labelled = None if isinstance(output, list | tuple) else unpack_output(name, output, runs)
    if labelled and labelled.axes and labelled.axes[0].length == runs:
        order = numbered_order(labelled.axes[0])
        rows = labelled.values if order is None else labelled.values[order]
        return [Labelled(row, labelled.axes[1:], labelled.source) if rows.ndim == 3 else row for row in rows]
    ragged = isinstance(output, list | tuple) or getattr(output, "dtype", None) == np.dtype(object)
    samples = output if ragged else np.atleast_1d(output_numbers(name, output))
    if len(samples) != runs:
        raise OutputError(
            f"The simulator's output {name!r} has length {len(samples)}, but its Binned target needs a sample for "
            f"each of the {runs} runs. Return an array of shape (runs, lives), or a list of samples."
        )
    return list(samples)


def read_simulated(name: str, output: Any, variables: int, names: Names) -> Array:
    """One run's sample. A table's columns are matched by name where the observed sample has names."""
    if isinstance(output, Mapping | pd.DataFrame):
        output = _columns(name, output, names)
    elif labelled := output if isinstance(output, Labelled) else unpack_output(name, output, None):
        output = _table(name, labelled, names)
    values = output_numbers(name, output)
    if values.shape == (0,) or (values.ndim == variables == 1):
        return values.reshape(-1, variables)
    if values.shape[1:] != (variables,):
        wanted = "(lives,)" if variables == 1 else f"(lives, {variables})"
        raise OutputError(
            f"The simulator's output {name!r} has shape {values.shape}, but its Binned target needs a sample of "
            f"shape {wanted}. Return every simulated observation, and leave the binning to the target."
        )
    return values


def are_shares(values: Array) -> bool:
    """Whether the values look like probabilities that sum to 1, returned by mistake in place of a sample."""
    return bool(((values >= 0) & (values < 1)).all() and abs(values.sum() - 1) < 1e-9)


def _transposed(table: Labelled) -> Labelled:
    return table._replace(values=table.values.T, axes=table.axes[::-1])


def _table(name: str, table: Labelled, names: Names) -> Any:
    """A labelled array with a row for each life, whichever of its axes holds the variables."""
    if len(table.axes) != 2:
        return table.values
    if names and not table.axes[0].is_plain and set(names) <= set(map(str, table.axes[0].labels)):
        table = _transposed(table)
    if table.axes[1].is_plain:
        return table.values
    return _columns(name, pd.DataFrame(table.values, columns=table.axes[1].labels), names)


def _variable_names(sample: Labelled | None) -> Names:
    """The names of a table's columns, unless pandas merely numbered them."""
    if sample and len(sample.axes) == 2 and not sample.axes[1].is_plain:
        names = tuple(map(str, sample.axes[1].labels))
        if len(set(names)) < len(names):
            raise InputError(f"A Binned target's sample repeats a name among {listed(names)}. Rename a column.")
        return names
    return None


def _read_censored(censored: Any, rows: Axis) -> Array:
    size = rows.length
    if censored is None:
        return np.zeros(size, dtype=bool)
    try:
        if (labelled := unpack(censored)) and not labelled.same_layout((rows,)):
            censored = take(labelled.values, Alignment(labelled, [rows], setting=True).positions())
        flags = np.array(list(censored.values()) if isinstance(censored, Mapping) else censored, dtype=float)
    except Mismatch as mismatch:
        raise InputError(
            f"censored {mismatch}. Give True or False for each of the {size} observations, "
            "labelled like them or in a plain array."
        ) from None
    except (TypeError, ValueError):
        flags = np.array(np.nan)
    if flags.shape != (size,) or not np.isin(flags, (0, 1)).all():
        raise InputError(
            f"censored is {repr(censored)[:80]}. Give True or False for each of the {size} observations: "
            "True where follow-up ended before the event."
        )
    return flags.astype(bool)


def _columns(name: str, table: Any, names: Names) -> Array:
    given = {str(key): column for key, column in table.items()}
    if lacking := [wanted for wanted in names or () if wanted not in given]:
        raise OutputError(
            f"The simulator's output {name!r} lacks the columns {listed(lacking)}; it has {listed(given)}. "
            "Name them as in the observed sample, or return a plain array to match by position."
        )
    keys = names or (sorted(given) if set(given) == {"0", "1"} else given)
    if isinstance(table, Mapping) and len(keys) == 2 and all(unpack(given[key]) for key in keys):
        # Each column has labels of its own for the lives.
        paired: Any = unpack_output(name, {key: given[key] for key in keys}, None)
        return output_numbers(name, paired.values).T
    columns = [np.atleast_1d(output_numbers(name, given[key])) for key in keys]
    if len({column.shape for column in columns}) != 1:
        raise OutputError(
            f"The simulator's output {name!r} has columns of shapes {listed(column.shape for column in columns)}. "
            "Give each column one value for each life."
        )
    return np.stack(columns, axis=-1)


def _kaplan_meier_masses(times: Array, censored: Array) -> tuple[Array, float]:
    """Share out each censored observation among all later ones, which is Kaplan and Meier's estimate.

    Returns the mass of each observation, and the mass beyond the end of follow-up.
    """
    order = np.lexsort((censored, times))
    later = np.arange(len(times))[::-1]
    carried = np.empty(len(times))
    carried[order] = np.cumprod(np.where(censored[order], (later + 1) / np.maximum(later, 1), 1))
    beyond = float(carried[order[-1]]) if censored[order[-1]] else 0.0
    return np.where(censored, 0, carried), beyond


def life_table(times: Array, censored: Array, positions: Array, bins: int) -> tuple[Array, Array]:
    """`counts` and `followed` for one group, whose times lie in the bins at `positions`."""
    if not len(times):
        return np.zeros(bins), np.ones(bins)
    masses, beyond = _kaplan_meier_masses(times, censored)
    counts, seen = np.bincount(positions, masses, bins), np.bincount(positions, ~censored, bins)
    entering = _tail_sums(np.bincount(positions, minlength=bins))
    # The last bin is open, so all who enter it are known to end there, censored or not.
    counts[-1], seen[-1] = counts[-1] + beyond, entering[-1]
    at_risk = _tail_sums(counts)
    on_entry = np.divide(entering, at_risk, out=np.ones(bins), where=at_risk > 0)
    # Once all have had their event nobody is left to lose, and the share stays as it was.
    on_entry = np.minimum.accumulate(on_entry)
    midway = (on_entry + np.append(on_entry[1:], on_entry[-1])) / 2
    return counts, np.divide(seen, counts, out=midway, where=counts > 0)


def _tail_sums(values: Array) -> Array:
    """The sum of each bin and all later ones."""
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]


def for_each_variable(bins: Any, size: int, variables: int) -> list[Any]:
    """The user's `bins`, as a number or edges for each column of the sample."""
    if bins is None:
        bins = max(2, int(min(size / _DEFAULT_BIN_SIZE, _MAX_DEFAULT_BINS * variables) ** (1 / variables)))
    if variables == 1 or is_number(bins):
        return [bins] * variables
    if not isinstance(bins, list | tuple | np.ndarray) or len(bins) != variables:
        raise InputError(
            f"bins is {repr(bins)[:80]}, but the sample has two columns. Give a pair, each a number of bins or "
            "their edges, such as (4, 10)."
        )
    return list(bins)


def read_edges(bins: Any, values: Array, censored: Array) -> Array:
    """Edges from -inf to inf, for a number of equal-count bins or for the user's own edges."""
    cuts = (
        _equal_count_cuts(whole_number("bins", bins, minimum=2), values, censored)
        if is_number(bins)
        else _given_cuts(bins, values, censored)
    )
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])
    edges.flags.writeable = False
    return edges


def bin_of(edges: Array, values: Array) -> Array:
    """The bin of each value. A value on an edge belongs to the bin above it."""
    cuts = edges[1:-1]
    if len(cuts) > _MAX_CUTS_TO_SCAN or len(values) < _MIN_VALUES_PER_CUT * len(cuts):
        return np.searchsorted(cuts, values, side="right")
    # This matters, since binning a large sample can take longer than simulating it.
    values, positions = np.ascontiguousarray(values), np.zeros(len(values), dtype=np.uint8)
    for cut in cuts:
        positions += (values >= cut).view(np.uint8)
    return positions.astype(np.intp)


def bin_labels(edges: Array) -> list[str]:
    """Each bin's range as text, with the fewest digits, from four, that tell the edges apart."""
    for digits in range(4, 18):
        shown = [f"{edge:.{digits}g}" for edge in edges[1:-1]]
        if len(set(shown)) == len(shown):
            break
    return [f"< {shown[0]}", *map("{} to {}".format, shown, shown[1:]), f"≥ {shown[-1]}"]


def _equal_count_cuts(bins: int, values: Array, censored: Array) -> Array:
    """Cuts fall midway between distinct values, so ties stay together and rounding does no harm."""
    if bins > len(values):
        raise InputError(f"bins is {bins}, but the sample has only {len(values)} observations. Give fewer bins.")
    masses, beyond = _kaplan_meier_masses(values, censored)
    distinct, which = np.unique(values[~censored], return_inverse=True)
    sizes = np.bincount(which, masses[~censored])
    # The midpoint of two neighbouring floats may round down onto the lower one.
    gaps = np.maximum(distinct[:-1] / 2 + distinct[1:] / 2, np.nextafter(distinct[:-1], np.inf))
    if beyond:
        sizes, gaps = np.append(sizes, beyond), np.append(gaps, max(values.max(), np.nextafter(distinct[-1], np.inf)))
    if not len(gaps):
        raise InputError(
            f"A Binned target's sample has the one value {distinct[0]:g}, so no equal-count bins exist. "
            "Give edges in bins=, or use another family."
        )
    if len(sizes) <= bins:
        return gaps
    per_bin = _equal_bin_size(sizes, bins)
    capped = np.minimum(sizes, per_bin)
    middles = np.cumsum(capped) - capped / 2
    # The small offset keeps rounding from sending two cuts to the same side of a tie.
    below = np.searchsorted(middles, per_bin * (np.arange(1, bins) + 1e-9))
    return gaps[np.unique(below) - 1]


def _equal_bin_size(sizes: Array, bins: int) -> float:
    """The count to aim at in each bin, after giving each larger group of tied values a bin of its own."""
    largest = np.sort(sizes)[::-1][:bins]
    per_bin = (sizes.sum() - np.cumsum(largest) + largest) / np.arange(bins, 0, -1)
    return float(per_bin[np.argmax(largest <= per_bin)])


def _given_cuts(bins: Any, values: Array, censored: Array) -> Array:
    """The inner edges, from the user's. An outer edge is kept only if observations lie beyond it."""
    try:
        edges = np.array(bins, dtype=float)
    except (TypeError, ValueError):
        edges = np.array(np.nan)
    if edges.ndim != 1 or not len(edges) or np.isnan(edges).any() or not (edges[1:] > edges[:-1]).all():
        raise InputError(f"bins is {repr(bins)[:80]}. Give a number of bins, or edges in increasing order.")
    any_below = (values < edges[0]).any()
    any_above = ((values > edges[-1]) | (censored & (values == edges[-1]))).any()
    cuts = edges[(0 if any_below else 1) : (None if any_above else -1)]
    if not len(cuts):
        raise InputError(
            f"bins={edges.tolist()} makes one bin of a sample that runs from {values.min():g} to "
            f"{values.max():g}, and one bin tells nothing. Give edges inside that range."
        )
    if censored[values == values.max()].any() and cuts[-1] > values.max():
        raise InputError(
            f"bins has an edge at {cuts[-1]:g}, but follow-up ends with a censored observation at "
            f"{values.max():g}. Drop the edges beyond that: the last bin holds all who outlast it."
        )
    return cuts


class CompleteCounts:
    """The distribution of counts without censoring: one multinomial over all bins."""

    def __init__(self, size: int) -> None:
        self.size = size

    def s1_cells(self, counts: Array, shares: Array) -> Array:
        """Σ count × ln share. The other two terms cancel in the sum, and make each cell best at its own count."""
        return counts * np.log(shares) + counts - self.size * shares

    def log_constant(self, counts: Array) -> Array:
        """What makes `s1_cells` a log-likelihood: Poisson cells, with equal parts of the multinomial's constant."""
        gammaln, size = scipy.special.gammaln, self.size
        conditioning = (gammaln(size + 1) - size * np.log(size) + size) / counts.size
        return counts * (np.log(size) - 1) - gammaln(counts + 1) + conditioning

    def variance(self, shares: Array) -> Array:
        return self.size * shares * (1 - shares)

    def covariance(self, shares: Array) -> Array:
        """Between all cells, for the shares of one run."""
        return self.size * (np.diag(shares.ravel()) - np.outer(shares, shares))

    def replicate(self, shares: Array, rng: np.random.Generator) -> Array:
        cells = shares.reshape(len(shares), int(np.prod(shares.shape[1:])))
        return rng.multinomial(self.size, cells).reshape(shares.shape).astype(float)


class CensoredCounts(CompleteCounts):
    """Kaplan–Meier counts, of which the share `followed` was seen. Each row of a grid is a life table."""

    def __init__(self, size: int, followed: Array) -> None:
        super().__init__(size)
        self.followed = followed
        self._censoring_odds = np.divide(1 - followed, followed, out=np.zeros(followed.shape), where=followed > 0)

    def s1_cells(self, counts: Array, shares: Array) -> Array:
        """A binomial term for each bin: its events, among those who were followed through it.

        In sum, an event adds the log share of its bin, and a censored time the log share that outlasts it.
        """
        (events, survivors), entry_survival = self._seen(counts), _tail_sums(shares)
        exit_survival = np.append(entry_survival[..., 1:], entry_survival[..., -1:], axis=-1)
        cells = events * np.log(shares / entry_survival) + survivors * np.log(exit_survival / entry_survival)
        # The last bin has no term of its own, so it holds that of the row's size.
        cells[..., -1] = super().s1_cells(counts.sum(axis=-1), entry_survival[..., 0])
        return cells

    def log_constant(self, counts: Array) -> Array:
        (events, survivors), gammaln = self._seen(counts), scipy.special.gammaln
        cells = gammaln(events + survivors + 1) - gammaln(events + 1) - gammaln(survivors + 1)
        cells[..., -1] = super().log_constant(counts.sum(axis=-1))
        return cells

    def variance(self, shares: Array) -> Array:
        own, earlier = self._greenwood(shares)
        return super().variance(shares) + self.size * shares * (own + shares * earlier)

    def covariance(self, shares: Array) -> Array:
        rows = shares.reshape(-1, shares.shape[-1])
        own, earlier = (terms.reshape(rows.shape) for terms in self._greenwood(shares))
        # More events in one bin leave fewer for every later one.
        onward = rows * (earlier - self._censoring_odds.reshape(rows.shape) / _tail_sums(rows))
        above = [np.triu(np.outer(*pair), 1) for pair in zip(onward, rows, strict=True)]
        added = scipy.linalg.block_diag(*above)
        added = added + added.T + np.diag((rows * (own + rows * earlier)).ravel())
        return super().covariance(shares) + self.size * added

    def replicate(self, shares: Array, rng: np.random.Generator) -> Array:
        """New studies, which lose the same shares to follow-up as the real one did."""
        at_risk = super().replicate(shares, rng).sum(axis=-1)
        counts, hazards = np.zeros(shares.shape), shares / _tail_sums(shares)
        for at in range(shares.shape[-1] - 1):
            observed = np.floor(at_risk * self.followed[..., at] + rng.random(at_risk.shape)).astype(np.int64)
            counts[..., at] = at_risk * (rng.binomial(observed, hazards[..., at]) / np.maximum(observed, 1))
            at_risk = at_risk - counts[..., at]
        counts[..., -1] = at_risk
        return counts

    def _seen(self, counts: Array) -> tuple[Array, Array]:
        """Those seen to have their event in each bin, and those seen to outlast it."""
        return self.followed * counts, self.followed * (_tail_sums(counts) - counts)

    def _greenwood(self, shares: Array) -> tuple[Array, Array]:
        """The variance that censoring adds, by Greenwood's formula: a bin's own term, and that of earlier bins."""
        entry_survival = _tail_sums(shares)
        exit_survival = entry_survival - shares
        terms = np.divide(
            self._censoring_odds * shares,
            entry_survival * exit_survival,
            out=np.zeros(shares.shape),
            where=exit_survival > 0,
        )
        return self._censoring_odds * exit_survival / entry_survival, np.cumsum(terms, axis=-1) - terms


def _add_half(counts: Array) -> Array:
    return counts + 0.5


def merge_sparse(counts: Array) -> Array:
    """Pool neighbouring sparse bins until a pool is no longer sparse, and share it evenly among them.

    The paper lets a pool take in a full bin. Then a simulation that lies wholly in the last bin is spread
    over all of them, and fits equal-count bins perfectly. So here a pool stops short of a full bin, and
    gets half a count if it is still empty.
    """
    path = _serpentine_order(counts.shape[1:])
    flat = counts.reshape(len(counts), len(path))[:, path]
    enough = _SPARSE * flat.max(axis=1)
    opens, held = np.ones(flat.shape, dtype=bool), flat[:, 0]
    for at in range(1, len(path)):
        opens[:, at] = (held >= enough) | (flat[:, at] >= enough)
        held = np.where(opens[:, at], 0, held) + flat[:, at]
    pools = np.cumsum(opens) - 1
    evenly = np.maximum(np.bincount(pools, flat.ravel()), 0.5) / np.bincount(pools)
    return evenly[pools].reshape(flat.shape)[:, np.argsort(path)].reshape(counts.shape)


def _serpentine_order(shape: tuple[int, ...]) -> Array:
    """An order of the cells that runs to and fro along the last axis."""
    path = np.arange(np.prod(shape)).reshape(-1, shape[-1])
    path[1::2] = path[1::2, ::-1]
    return path.ravel()


EMPTY_BIN_RULES = {"half": _add_half, "merge": merge_sparse}
