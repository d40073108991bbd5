"""The edges of bins along one variable. A bin holds its lower edge, and the two outer bins are open."""

from typing import Any

import numpy as np

from bayescal.arrays import Array
from bayescal.checks import is_number, whole_number
from bayescal.errors import InputError
from bayescal.targets.censoring import spread_to_the_right


def for_each_variable(bins: Any, size: int, variables: int) -> list[Any]:
    """The user's `bins`, as a number or edges for each column of the sample."""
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
    cuts = edges[1:-1]
    if len(cuts) > 128 or len(values) < 200 * len(cuts):
        return np.searchsorted(cuts, values, side="right")
    # A pass for each cut is several times quicker on a large sample, whose binning can outlast its simulation.
    values, positions = np.ascontiguousarray(values), np.zeros(len(values), dtype=np.uint8)
    for cut in cuts:
        positions += (values >= cut).view(np.uint8)
    return positions.astype(np.intp)


def bin_labels(edges: Array) -> list[str]:
    """With the fewest digits, from four, that keep the edges apart."""
    for digits in range(4, 18):
        shown = [f"{edge:.{digits}g}" for edge in edges[1:-1]]
        if len(set(shown)) == len(shown):
            break
    return [f"< {shown[0]}", *map("{} to {}".format, shown, shown[1:]), f"≥ {shown[-1]}"]


def _equal_count_cuts(bins: int, values: Array, censored: Array) -> Array:
    """Cuts fall midway between distinct values, so ties stay together and rounding does no harm."""
    if bins > len(values):
        raise InputError(f"bins is {bins}, but the sample has only {len(values)} observations. Give fewer bins.")
    masses, beyond = spread_to_the_right(values, censored)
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
    fair = _fair_size(sizes, bins)
    capped = np.minimum(sizes, fair)
    middles = np.cumsum(capped) - capped / 2
    # Nudged, so that rounding cannot send two cuts to the same side of a tie.
    below = np.searchsorted(middles, fair * (np.arange(1, bins) + 1e-9))
    return gaps[np.unique(below) - 1]


def _fair_size(sizes: Array, bins: int) -> float:
    """What a bin holds, once each tie that is larger than that has taken a bin for itself."""
    largest = np.sort(sizes)[::-1][:bins]
    fair = (sizes.sum() - np.cumsum(largest) + largest) / np.arange(bins, 0, -1)
    return float(fair[np.argmax(largest <= fair)])


def _given_cuts(bins: Any, values: Array, censored: Array) -> Array:
    """An outer edge with observations beyond it gains a bin for them. One with none is opened."""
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
