"""A target that only accepts or rejects."""

from typing import Any

import numpy as np

from bayescal.errors import InputError
from bayescal.numerics.arrays import Array, Columns
from bayescal.targets.base import Target

# Ends of 0 and 1 are where rates and probabilities stop, and a solver overshoots those by its tolerance. This share
# of the range's width is allowed there, or the second figure itself if the range is open and so has no scale.
_SOLVER_SHARE, _SOLVER_ERROR = 1e-4, 1e-8
# At any other end, only the relative error of floating-point arithmetic is.
_ARITHMETIC_ERROR = 1e-13
# A range with one end has no width, so noise is judged against this share of that end.
_OPEN_RANGE_SPREAD = 0.05


class Interval(Target):
    """A range that the simulator's output must lie in: the likelihood is 1 inside and 0 outside.

    The attribute `observed` is the middle of the range, or its finite end. A range with NaN at either end is
    missing, and is left out whole. So write an open end as -inf or inf.

    Args:
        low: The lower end: one number, or one for each output. It may be -inf if `high` is finite.
        high: The upper end, likewise. It may be inf if `low` is finite.
        index: Labels for the observations, such as ages. A pandas object brings its own. An output that has
            labels is matched to them, and a plain array is matched by position.
        weight: 0 leaves a range out. Any positive weight acts as 1 does.

    Example:
        >>> target = bc.targets.Interval(0.1, 0.2)
        >>> problem = bc.Problem(lambda p: {"y": p["risk"]}, {"risk": (0, 1)}, {"y": target})
        >>> problem.log_likelihood({"risk": 0.15}), problem.log_likelihood({"risk": 0.3})
        (0.0, -inf)
    """

    _family = "interval"

    def __init__(self, low: Any, high: Any, *, index: Any = None, weight: Any = 1.0) -> None:
        lows, highs = self._numbers("low", low), self._numbers("high", high)
        ends = [("low", low, lows), ("high", high, highs)]
        labelled = [self._unpack(argument, end) for argument, end, _ in ends]
        if lows.ndim and highs.ndim and lows.shape != highs.shape and not all(labelled):
            raise InputError(
                f"{self._title} has low of shape {lows.shape} and high of shape {highs.shape}. Make them match."
            )
        # The end with more cells, or else with more labels, says what the cells are.
        detail = [
            (end[2].size, end[2].ndim, sum(not axis.is_plain for axis in each.axes) if each else -1)
            for end, each in zip(ends, labelled, strict=True)
        ]
        first, second = ends[::-1] if detail[1] > detail[0] else ends
        read = {first[0]: self._numbers(first[0], self._read_cells(*first[:2], index))}
        read[second[0]] = self._for_each_cell(*second[:2])
        self.low, self.high = read["low"], read["high"]
        with np.errstate(invalid="ignore"):
            middle = np.where(np.isinf(self.high), self.low, (self.low + self.high) / 2)
            self._set_observed(np.where(np.isinf(self.low), self.high, middle), weight)
        self._refuse("low", self.low, self.low >= self.high, "That is not below its high. Give the lower end first.")
        width = self.high - self.low
        solver = np.where(np.isfinite(width), _SOLVER_SHARE * width, _SOLVER_ERROR)
        self._floor = self.low - np.where(self.low == 0, solver, _ARITHMETIC_ERROR * np.abs(self.low))
        natural = (self.high == 0) | ((self.high == 1) & ~(np.isfinite(self.low) & (self.low < 0)))
        self._ceiling = self.high + np.where(natural, solver, _ARITHMETIC_ERROR * np.abs(self.high))

    def log_likelihood(self, predicted: Array, params: Columns) -> Array:
        return np.where((predicted >= self._floor) & (predicted <= self._ceiling), 0.0, -np.inf)

    @property
    def _spread(self) -> Array:
        """What stands in for a standard error: the sd of a uniform over the range, or a share of its one end."""
        width = self.high - self.low
        end = np.where(self.observed == 0, 1, np.abs(self.observed))
        return np.where(np.isfinite(width), width / np.sqrt(12), _OPEN_RANGE_SPREAD * end)

    def _settled(self, predicted: Array) -> Array:
        accepted = (predicted >= self._floor) & (predicted <= self._ceiling)
        return np.where(accepted, np.clip(predicted, self.low, self.high), predicted)

    def _constants(self) -> dict[str, Array]:
        return {"low": self.low, "high": self.high}

    def _miss(self, predicted: Array) -> Array:
        width, predicted = self.high - self.low, self._settled(predicted)
        scale = np.where(np.isfinite(width), width, np.where(self.observed == 0, 1, np.abs(self.observed)))
        return np.abs(predicted - np.clip(predicted, self.low, self.high)) / scale
