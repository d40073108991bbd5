"""Density curves of draws and of priors."""

import numpy as np
import scipy

from bayescal.arrays import Array
from bayescal.results.reading import Reading

_BINS = 256


def is_logarithmic(draws: Array) -> bool:
    """Whether draws span so many powers of ten that they would heap against a plain axis."""
    low, median, high = np.quantile(draws, [0.005, 0.5, 0.995])
    return bool(draws.min() > 0 and high > 10 * median and median > 3 * low)


def span(draws: Array) -> tuple[float, float]:
    """The draws' range, less any far outliers."""
    low, high = np.quantile(draws, [0.005, 0.995])
    margin = 0.25 * (high - low)
    return max(draws.min(), low - margin), min(draws.max(), high + margin)


def density(draws: Array, logarithmic: bool = False) -> tuple[Array, Array]:
    """A kernel estimate with its peak at 1. It is reflected at the ends, so that a pile on a bound stays one."""
    values = np.log(np.maximum(draws, 1e-300)) if logarithmic else draws
    low, high = span(values)
    if not high - low > _BINS * np.spacing(max(abs(low), abs(high))):
        return np.repeat(np.median(draws), 2), np.array([0.0, 1.0])
    counts, edges = np.histogram(values, _BINS, (low, high))
    # The narrowest quarter of the draws gives the width of one mode, where their sd would span several.
    ordered, quarter = np.unique(values), max(len(np.unique(values)) // 4, 1)
    spread = min(values.std(), 1.3 * (ordered[quarter:] - ordered[:-quarter]).min())
    bandwidth = 1.2 * spread * len(ordered) ** -0.2 / (edges[1] - edges[0])
    heights = scipy.ndimage.gaussian_filter1d(counts.astype(float), max(bandwidth, 1), mode="reflect")
    x = np.linspace(low, high, _BINS)
    return np.exp(x) if logarithmic else x, heights / heights.max()


def prior_density(reading: Reading, name: str, ends: tuple[float, float], logarithmic: bool) -> tuple[Array, Array]:
    """Between `ends`, with the prior's peak at 1. It is exact unless a constraint or a user's own law shapes it."""
    arguments = dict(reading.settings["priors"][name])
    family, draws = arguments.pop("family"), reading.prior[:, reading.names.index(name)]
    law = getattr(scipy.stats, family, None)
    if reading.settings["constraint"] or not isinstance(law, scipy.stats.rv_continuous):
        return density(draws, logarithmic)
    if family == "uniform":
        arguments = {"loc": arguments["low"], "scale": arguments["high"] - arguments["low"]}
    x = np.geomspace(*ends, _BINS) if logarithmic else np.linspace(*ends, _BINS)
    points = np.concatenate([x, np.quantile(draws, np.linspace(0.02, 0.98, 49))])
    with np.errstate(all="ignore"):
        heights = law.pdf(points, **{key: float(value) for key, value in arguments.items()})
        heights = heights * points if logarithmic else heights
    # A density that is infinite at a bound would flatten the rest of the curve.
    return x, np.minimum(heights[:_BINS] / heights[_BINS:].max(), 1.05)
