"""The emulator's training data: which runs it uses, and the scales of their inputs and outputs.

An output is put through a link (identity, log or logit), centred on the data and divided by the data's standard
error. The result is called a misfit. An error of 1 in a misfit matters about equally for every target.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from bayescal.evaluation.evaluator import Evaluator
from bayescal.numerics.arrays import Array, Columns
from bayescal.priors.space import ParameterSpace
from bayescal.targets.base import Target

# A Gaussian process costs the cube of its points.
_MOST_SETS = 1000
# Runs closer than this in normal scores are a gradient's steps, and would make the kernel matrix singular.
_FINITE_DIFFERENCE = 3e-7

# Target families that use only the outputs' shares; and those whose outputs may pass 1, and so get no logit.
_CATEGORIES = ("multinomial", "binned")
_UNBOUNDED = ("poisson", "negative-binomial", "lognormal", *_CATEGORIES)
# How far rounding may carry an output below 0 or above 1.
_ROUNDING = 1e-9
# The offset in a log, as a share of the data's standard error. The data cannot tell smaller values apart.
SOFTNESS = 0.1
# The offset is also at least this many noise sds, so that the mean of noisy logs is near the log of their mean.
NOISE_SOFTNESS = 8.0


def inputs_of(space: ParameterSpace, x: Array, logs: bool = True) -> Array:
    """Coordinates in which outputs tend to be smooth.

    Normal scores suit priors with tails. They would stretch a range's ends without limit, so a bounded
    parameter stays on its own scale, or the log of that if the range is positive.
    """
    inputs = space.to_scores(x)
    for column in np.flatnonzero(np.isfinite(space.low) & np.isfinite(space.high)):
        low, high = space.low[column], space.high[column]
        share = (x[:, column] - low) / (high - low)
        if logs and low > 0:
            inputs[:, column] = np.log1p(share * (high / low - 1))
        elif logs and low == 0:
            inputs[:, column] = np.log(share + 0.1)
        else:
            inputs[:, column] = share
    return np.nan_to_num(inputs)


@dataclass(frozen=True)
class Training:
    """The runs that gave numbers. Repeated runs of one parameter set are gathered into that set."""

    # A row for each distinct set, in the order of their first runs.
    x: Array
    # These have a row for each run.
    set_of_run: Array
    outputs: Columns

    @classmethod
    def gather(cls, evaluator: Evaluator, runs: Array) -> "Training":
        x = evaluator.ledger.x[runs]
        _, firsts, sorted_set = np.unique(x, axis=0, return_index=True, return_inverse=True)
        return cls(x[np.sort(firsts)], np.argsort(np.argsort(firsts))[sorted_set.ravel()], evaluator.outputs(runs))

    @cached_property
    def repeats(self) -> Array:
        return np.bincount(self.set_of_run)

    def means(self, by_run: Array) -> Array:
        """Values for each run, averaged for each set."""
        runs = np.arange(len(by_run))
        averaging = scipy.sparse.csr_array((1 / self.repeats[self.set_of_run], (self.set_of_run, runs)))
        return (averaging @ by_run.reshape(len(runs), -1)).reshape(len(self.x), *by_run.shape[1:])

    def noise(self, by_run: Array, scores: Array) -> Array:
        """Each column's sd between repeated runs, at the better half of the repeated sets. 0 without any."""
        repeated = self.repeats > 1
        if not repeated.any():
            return np.zeros(by_run.shape[1:])
        chosen = repeated & (scores >= np.median(scores[repeated]))
        deviations = (by_run - self.means(by_run)[self.set_of_run])[chosen[self.set_of_run]]
        return np.sqrt((deviations**2).sum(axis=0) / (self.repeats[chosen] - 1).sum())


def usable_runs(evaluator: Evaluator) -> Array:
    """Which runs an emulator can learn from. Outputs of zero likelihood serve; a bare -inf does not."""
    ledger = evaluator.ledger
    usable = (
        ~np.isnan(ledger.log_likelihood) if evaluator.model.targets.has_data else np.isfinite(ledger.log_likelihood)
    )
    usable[list(ledger.failures)] = False
    return usable


def informative_runs(evaluator: Evaluator) -> Array:
    """The usable runs, less those that differ from the one before by a mere finite difference."""
    runs = np.flatnonzero(usable_runs(evaluator))
    steps = np.abs(np.diff(evaluator.model.space.to_scores(evaluator.ledger.x[runs]), axis=0, prepend=np.inf)).max(
        axis=1
    )
    return runs[(steps == 0) | (steps > _FINITE_DIFFERENCE)]


def most_useful(remoteness: Array) -> Array:
    """The sets to fit: all of them, or else the nearest with an even sample of the rest."""
    if len(remoteness) <= _MOST_SETS:
        return np.arange(len(remoteness))
    order, near = np.argsort(remoteness, kind="stable"), 3 * _MOST_SETS // 4
    rest = np.linspace(near, len(order) - 1, _MOST_SETS - near).astype(int)
    return np.sort(np.concatenate([order[:near], order[rest]]))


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

    @property
    def name(self) -> str:
        return "logit" if self.below_one else "log" if self.positive else "linear"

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

    `scores` say how well each of the training sets fits, and `params` are those of the best.
    """

    def __init__(self, name: str, target: Target, training: Training, scores: Array, params: Columns) -> None:
        self._target, self.size = target, int(target._present.sum())
        outputs = training.outputs[name]
        means = training.means(outputs)
        # Only their shares matter to categories, so every run is brought to the best one's total.
        self._total = totals(target, means[[scores.argmax()]])
        cells = self._cells(outputs)
        ideal, error = (
            np.asarray(values)[target._present] for values in _ideal_and_error(target, means, self._total, params)
        )

        softness = 1e-3 if target._family == "lognormal" else SOFTNESS
        offset = np.maximum(softness * error, NOISE_SOFTNESS * training.noise(cells, scores))
        may_be_share = target._family not in _UNBOUNDED and bool((ideal <= 1 + error).all())
        self.link = Link.suiting(cells, offset, may_be_share)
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
        outputs = np.full((len(misfits), *self._target.observed.shape), np.nan)
        outputs[:, self._target._present] = self.link.backward(self._origin + self._unit * misfits)
        return self._with_common_total(outputs)

    def _cells(self, outputs: Array) -> Array:
        # A cell of no weight may hold anything.
        return np.nan_to_num(self._with_common_total(outputs)[:, self._target._present], posinf=0, neginf=0)

    def _with_common_total(self, outputs: Array) -> Array:
        return outputs * (self._total / totals(self._target, outputs))


def totals(target: Target, outputs: Array) -> Array:
    """Each run's sums over the categories, for a target that has them. Otherwise 1."""
    if target._family not in _CATEGORIES:
        return np.ones([1] * outputs.ndim)
    axes = -1 if target._family == "multinomial" else tuple(range(1, outputs.ndim))
    sums = np.where(target._present, outputs, 0).sum(axis=axes, keepdims=True)
    return np.where(sums > 0, sums, 1)


def _ideal_and_error(target: Any, outputs: Array, total: Array, params: Columns) -> tuple[Array, Array]:
    """For each cell, the output that fits best, and its standard error: the move that costs 0.5 in log-likelihood."""
    family, observed = target._family, target.observed
    if family in ("normal", "multivariate-normal"):
        return observed, np.sqrt(np.abs(target.moments(observed[None], params)[1][0]))
    if family == "lognormal":
        return observed, (observed[None] * target._resolve(target.sdlog, params))[0]
    if family in ("poisson", "negative-binomial"):
        variance = target.moments(((observed + 1) / target.exposure)[None], params)[1][0]
        return observed / target.exposure, np.sqrt(variance) / target.exposure
    if family == "binomial":
        size, smoothed = np.maximum(target.n, 1), (observed + 1) / (target.n + 2)
        return observed / size, np.sqrt(smoothed * (1 - smoothed) / size)
    if family in _CATEGORIES:
        for_each_count = (total / totals(target, observed[None]))[0]
        return for_each_count * observed, for_each_count * np.sqrt(observed + 1)
    if family == "interval":
        width = target.high - target.low
        return observed, np.where(np.isfinite(width), width / 2, _spread(outputs))
    return _from_likelihoods(target, outputs, params)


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
