"""The scales on which outputs are regressed.

An output is put through a link (identity, log or logit), centred on the data and divided by the data's standard
error. The result is called a misfit. An error of 1 in a misfit matters about equally for every target.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from bayescal.numerics.arrays import Array, Columns
from bayescal.targets.base import Target

# Target families that use only the outputs' shares; and those whose outputs may pass 1, and so get no logit.
_CATEGORIES = ("multinomial", "dirichlet-multinomial", "binned")
_UNBOUNDED = ("poisson", "negative-binomial", "lognormal", *_CATEGORIES)
# How far rounding may carry an output below 0 or above 1.
_ROUNDING = 1e-9
# The offset in a log, as a share of the data's standard error. The data cannot tell smaller values apart.
SOFTNESS = 0.1
# The offset is also at least this many noise sds, so that the mean of noisy logs is near the log of their mean.
NOISE_SOFTNESS = 8.0
# An output above this multiple of its fitted mean counts by the log of its excess.
_LARGEST_RESIDUAL = 50.0


@dataclass(frozen=True)
class Link:
    """The identity; a log, for values of 0 or more; or a logit, for values that are also at most 1."""

    positive: bool
    below_one: bool
    # Added before taking logs, so that 0 and 1 stay finite.
    offset: Array

    @classmethod
    def suiting(cls, values: Array, offset: Array, may_be_share: bool = True) -> "Link":
        """The link for the range that `values` keep to."""
        positive = bool((values >= -_ROUNDING * offset).all())
        return cls(positive, positive and may_be_share and bool((values <= 1 + _ROUNDING).all()), offset)

    def within(self, values: Array) -> Array:
        """Just inside the range, where a count's likelihood is small but not 0."""
        if not self.positive:
            return values
        margin = np.minimum(1e-6 * self.offset, 1e-6) if self.below_one else 1e-6 * self.offset
        return np.clip(values, margin, 1 - margin if self.below_one else np.inf)

    def forward(self, values: Array) -> Array:
        if not self.positive:
            return values
        logs = np.log(np.maximum(values, 0) + self.offset)
        return logs - np.log(np.maximum(1 - values, 0) + self.offset) if self.below_one else logs

    def backward(self, linked: Array) -> Array:
        if self.below_one:
            return self.within((1 + 2 * self.offset) * scipy.special.expit(linked) - self.offset)
        return self.within(np.exp(np.minimum(linked, 300)) - self.offset) if self.positive else linked

    def slope(self, values: Array) -> Array:
        if not self.positive:
            return np.ones(values.shape)
        return 1 / (values + self.offset) + (1 / (1 - values + self.offset) if self.below_one else 0)


class OutputScale:
    """Maps a target's observed cells to misfits: 0 at the data, and about 1 at one standard error from them.

    Args:
        target: The target.
        outputs: Its outputs in the runs to be learnt from.
        best: The row of `outputs` that fits best.
        params: The parameters there, each with one row.
        noise: From the cells of `outputs` to the sd of each between repeated runs.
        linear: Use the identity, whatever the outputs' range.
    """

    def __init__(
        self,
        target: Target,
        outputs: Array,
        best: int,
        params: Columns,
        noise: Callable[[Array], Array | float] = lambda cells: 0.0,
        linear: bool = False,
    ) -> None:
        self._target, self.size = target, int(target._present.sum())
        # Only their shares matter to categories, so every run is brought to the best one's total.
        self._total = totals(target, outputs[[best]])
        cells = self._cells(outputs)
        ideal, error = (
            np.asarray(values)[target._present] for values in _ideal_and_error(target, outputs, self._total, params)
        )

        softness = 1e-3 if target._family == "lognormal" else SOFTNESS
        offset = np.maximum(softness * error, NOISE_SOFTNESS * noise(cells))
        may_be_share = target._family not in _UNBOUNDED and bool((ideal <= 1 + error).all())
        self.link = Link(False, False, offset) if linear else Link.suiting(cells, offset, may_be_share)
        ideal = self.link.within(ideal)
        self._origin = self.link.forward(ideal)
        low, high = self.link.within(ideal - error), self.link.within(ideal + error)
        # At the end of a range the link is far steeper than it is across the data's error.
        slope = self.link.slope((low + high) / 2)
        weight = target.weight[target._present]
        self._unit = error * slope / np.sqrt(np.where(weight > 0, weight, 1e-2))

    def misfits(self, outputs: Array) -> Array:
        return (self.link.forward(self._cells(outputs)) - self._origin) / self._unit

    def outputs(self, misfits: Array) -> Array:
        """In the target's own shape, with NaN at missing cells."""
        cells, shape = self.link.backward(self._origin + self._unit * misfits), self._target.observed.shape
        if self.size == self._target.observed.size:
            return self._with_common_total(cells.reshape(len(misfits), *shape))
        outputs = np.full((len(misfits), *shape), np.nan)
        outputs[:, self._target._present] = cells
        return self._with_common_total(outputs)

    def starting_misfits(self, outputs: Array) -> Array:
        """For a regression of the mean: misfits in which an output of 0 is half of the least that is above 0."""
        cells = self._cells(outputs)
        if self.link.positive:
            cells = np.maximum(cells, _least_positive(cells) / 2)
        if self.link.below_one:
            cells = np.minimum(cells, 1 - _least_positive(1 - cells) / 2)
        return (self.link.forward(cells) - self._origin) / self._unit

    def working_residuals(self, outputs: Array, misfits: Array) -> Array:
        """The outputs less those of `misfits`, in misfits to first order. Their mean is 0 at the mean output."""
        means = self.link.backward(self._origin + self._unit * misfits)
        linked = (self._cells(outputs) - means) * self.link.slope(means)
        if self.link.positive:
            # Where the fit is far off, the first order overshoots.
            excess = np.maximum(np.abs(linked) / _LARGEST_RESIDUAL, 1)
            linked = linked * (1 + np.log(excess)) / excess
        return linked / self._unit

    def limits(self) -> tuple[Array, Array]:
        """The ends of an interval target as misfits. An end that the link's range never passes is infinite."""
        target: Any = self._target
        low, high = target.low[target._present], target.high[target._present]
        floor, ceiling = 0 if self.link.positive else -np.inf, 1 if self.link.below_one else np.inf
        ends = (self.link.forward(np.array([low, high])) - self._origin) / self._unit
        return np.where(low > floor, ends[0], -np.inf), np.where(high < ceiling, ends[1], np.inf)

    def _cells(self, outputs: Array) -> Array:
        # A cell of no weight may hold anything.
        return np.nan_to_num(self._with_common_total(outputs)[:, self._target._present], posinf=0, neginf=0)

    def _with_common_total(self, outputs: Array) -> Array:
        if self._target._family not in _CATEGORIES:
            return outputs
        return outputs * (self._total / totals(self._target, outputs))


def _least_positive(cells: Array) -> Array:
    return np.where((cells > 0).any(axis=0), np.where(cells > 0, cells, np.inf).min(axis=0), 0)


def totals(target: Target, outputs: Array) -> Array:
    """Each run's sums over the categories, for a target that has them. Otherwise 1."""
    if target._family not in _CATEGORIES:
        return np.ones([1] * outputs.ndim)
    axes = tuple(range(1, outputs.ndim)) if target._family == "binned" else -1
    sums = np.where(target._present, outputs, 0).sum(axis=axes, keepdims=True)
    return np.where(sums > 0, sums, 1)


def _ideal_and_error(target: Any, outputs: Array, total: Array, params: Columns) -> tuple[Array, Array]:
    """For each cell, the output that fits best, and its standard error: the move that costs 0.5 in log-likelihood."""
    family, observed = target._family, target.observed
    if family in ("normal", "multivariate-normal"):
        return observed, np.sqrt(np.abs(target.moments(observed[None], params)[1][0]))
    if family == "student-t":
        return observed, target._standard_error(params)[0]
    if family == "lognormal":
        return observed, (observed[None] * target._resolve(target.sdlog, params))[0]
    if family in ("poisson", "negative-binomial"):
        variance = target.moments(((observed + 1) / target.exposure)[None], params)[1][0]
        return observed / target.exposure, np.sqrt(variance) / target.exposure
    if family in ("binomial", "beta-binomial"):
        size, smoothed = np.maximum(target.n, 1), (observed + 1) / (target.n + 2)
        return observed / size, np.sqrt(smoothed * (1 - smoothed) / size * _inflation(target, params))
    if family in _CATEGORIES:
        for_each_count = (total / totals(target, observed[None]))[0]
        return for_each_count * observed, for_each_count * np.sqrt((observed + 1) * _inflation(target, params))
    if family == "interval":
        width = target.high - target.low
        return observed, np.where(np.isfinite(width), width / 2, _spread(outputs))
    return _from_likelihoods(target, outputs, params)


def _inflation(target: Any, params: Columns) -> Array | float:
    """The factor by which overdispersion raises each cell's variance."""
    if not hasattr(target, "concentration"):
        return 1.0
    return np.asarray((target._inflation(params) * np.ones((1, *target.observed.shape)))[0])


def _from_likelihoods(target: Target, outputs: Array, params: Columns) -> tuple[Array, Array]:
    """For a user's own family: each cell's likeliest output so far, and the width of the peak around it."""
    with np.errstate(all="ignore"):
        cells = target.log_likelihood(outputs, {name: np.repeat(one, len(outputs)) for name, one in params.items()})
        ideal = np.take_along_axis(outputs, cells.argmax(axis=0)[None], axis=0)[0]
        drops = cells.max(axis=0) - cells
        # A drop of about 2 says the most of the width: smaller ones straddle the peak, and larger ones are tails.
        informative = np.nan_to_num(np.abs(np.log(drops / 2)), nan=np.inf).argmin(axis=0)[None]
        error = np.take_along_axis(np.abs(outputs - ideal) / np.sqrt(2 * drops), informative, axis=0)[0]
    return ideal, np.where(np.isfinite(error) & (error > 0), error, _spread(outputs))


def _spread(outputs: Array) -> Array:
    """Each cell's interquartile range over the runs, or a positive substitute where that is 0."""
    low, high = np.quantile(np.nan_to_num(outputs, posinf=0, neginf=0), [0.25, 0.75], axis=0)
    return np.where(high > low, high - low, np.where(high == 0, 1, np.abs(high)))
