"""A target that only accepts or rejects."""

from typing import Any

import numpy as np

from bayescal.errors import InputError
from bayescal.numerics.arrays import Array, Columns
from bayescal.targets.base import Target
from bayescal.targets.labels import read_axes


class Interval(Target):
    """A range that the simulator's output must lie in: the likelihood is 1 inside and 0 outside.

    The attribute `observed` is the middle of the range, or its finite end.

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
        if lows.ndim and highs.ndim and lows.shape != highs.shape:
            raise InputError(
                f"{self._title} has low of shape {lows.shape} and high of shape {highs.shape}. Make them match."
            )
        with np.errstate(invalid="ignore"):
            middle = np.where(np.isinf(lows), highs, np.where(np.isinf(highs), lows, (lows + highs) / 2))
        super().__init__(middle, index, weight)
        self._axes = read_axes(index, low if lows.ndim else high, middle.shape)
        self.low, self.high = self._for_each_cell("low", low), self._for_each_cell("high", high)
        self._refuse("low", self.low, self.low >= self.high, "That is not below its high. Give the lower end first.")

    def log_likelihood(self, predicted: Array, params: Columns) -> Array:
        return np.where((predicted >= self.low) & (predicted <= self.high), 0.0, -np.inf)

    def _constants(self) -> dict[str, Array]:
        return {"low": self.low, "high": self.high}

    def _miss(self, predicted: Array) -> Array:
        width = self.high - self.low
        scale = np.where(np.isfinite(width), width, np.where(self.observed == 0, 1, np.abs(self.observed)))
        return np.abs(predicted - np.clip(predicted, self.low, self.high)) / scale
