"""What all target families share."""

import copy
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayescal.errors import InputError, OutputError
from bayescal.numerics.arrays import Array, Columns
from bayescal.targets.labels import cell_label, match_labels, read_axes


class Target:
    """Observations with their labels and weights, and the matching of a simulator's output to them.

    A cell is one element of `observed`.
    `predicted` always has shape (runs, *observed.shape), and each of `params` has shape (runs,).
    Values at missing cells mean nothing, and callers mask them.
    """

    _family: ClassVar[str]

    def __init__(self, observed: Any, index: Any, weight: Any) -> None:
        self.observed = self._numbers("observed", observed)
        self._present = ~np.isnan(self.observed)
        if not self._present.any():
            raise InputError(f"{self._title} has no observation that is not missing. Give some, or leave it out.")
        self._axes = read_axes(index, observed, self.observed.shape)
        # Arguments that name a calibrated parameter, such as {"sd": "sigma"}.
        self._named: dict[str, str] = {}
        self._refuse("observed", self.observed, np.isinf(self.observed), "Give a finite value, or NaN if missing.")
        self.weight = self._for_each_cell("weight", weight)
        self._refuse("weight", self.weight, ~(self.weight >= 0) | np.isinf(self.weight), "Give 0 or more.")

    @property
    def index(self) -> Any:
        """The labels: an Index, one for each axis if there are several, or None."""
        if all(axis is None for axis in self._axes):
            return None
        return self._axes[0] if len(self._axes) == 1 else self._axes

    def log_likelihood(self, predicted: Array, params: Columns) -> Array:
        """The log-likelihood of each observation, with its normalising constants and without `weight`.

        Args:
            predicted: The simulator's outputs, with shape (runs, *observed.shape).
            params: For each parameter, an array with its value in each run.

        Returns:
            An array of the same shape as `predicted`.

        Example:
            >>> target = bc.targets.Binomial([12], n=100)
            >>> target.log_likelihood(np.array([[0.1]]), {}).round(2).tolist()
            [[-2.31]]
        """
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.observed.shape})"

    def _can(self, action: str) -> bool:
        """Whether this target offers `moments` or `replicate`."""
        return callable(getattr(self, action, None))

    def _constants(self) -> dict[str, Array]:
        """The standard errors, sizes or exposures that a result keeps."""
        return {}

    def _miss(self, predicted: Array) -> Array:
        """Each output's distance from the range in which its likelihood is positive; 0 inside it, or if unknown."""
        return np.zeros(predicted.shape)

    def _with_observed(self, observed: Array) -> Self:
        """This target with replicate data in place of its own."""
        replica = copy.copy(self)
        replica.observed = np.where(self._present, observed, np.nan)
        return replica

    def _read_output(self, name: str, output: Any, runs: int | None) -> Array:
        """A copy of the simulator's output, in this target's shape. `runs` is None unless it is vectorised."""
        wanted = self.observed.shape if runs is None else (runs, *self.observed.shape)
        if isinstance(output, dict | pd.Series | pd.DataFrame):
            output = self._by_label(name, output, by_run=runs is not None)
        values = output_numbers(name, output)
        if values.shape == wanted:
            return values
        leading = wanted[: runs is not None]
        if self.observed.size == 1 and values.shape in (leading, (*leading, 1)):
            return values.reshape(wanted)
        remedy = (
            "Return one value for each observation, or a Series whose labels include the target's index."
            if runs is None
            else f"With vectorized=True the first axis is the {runs} runs, and the rest is the target's "
            f"shape {self.observed.shape}."
        )
        raise OutputError(
            f"The simulator's output {name!r} has shape {values.shape}, but its target needs {wanted}. {remedy}"
        )

    def _by_label(self, name: str, table: Any, by_run: bool) -> Any:
        if isinstance(table, dict):
            table = pd.DataFrame(table) if by_run else pd.Series(table)
        try:
            return match_labels(table, self._axes, self._present, by_run)
        except KeyError as mismatch:
            raise OutputError(
                f"The simulator's output {name!r}, of shape {table.shape}, {mismatch.args[0]}. Label it like "
                f"its target, of shape {self.observed.shape}, or return a plain array to match by position."
            ) from None

    @property
    def _title(self) -> str:
        return f"A {type(self).__name__} target"

    def _numbers(self, argument: str, values: Any) -> Array:
        try:
            if isinstance(values, pd.Series | pd.DataFrame):
                values = values.to_numpy(dtype=float, na_value=np.nan)
            numbers = np.array(np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else values, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self._title} cannot read {argument} ({error}). Give numbers.") from None
        numbers.flags.writeable = False
        return numbers

    def _for_each_cell(self, argument: str, values: Any) -> Array:
        """One number for all cells, or one for each."""
        if isinstance(values, pd.Series) and len(self._axes) == 1 and self._axes[0] is not None:
            labels = self._axes[0]
            if values.index.is_unique and len(values) == len(labels) and set(values.index) == set(labels):
                values = values.reindex(labels)
        numbers, shape = self._numbers(argument, values), self.observed.shape
        # Broadcast only along axes given with length 1. With fewer axes, rows and columns could be confused.
        explicit = numbers.ndim == len(shape) and all(a in (1, b) for a, b in zip(numbers.shape, shape, strict=True))
        if numbers.ndim and not (explicit and (numbers.ndim > 1 or numbers.shape == shape)):
            raise InputError(
                f"{self._title} has {argument} of shape {numbers.shape} and observations of shape {shape}. "
                "Give one number, or one for each observation."
            )
        return np.broadcast_to(numbers, shape)

    def _positive(self, argument: str, values: Any, remedy: str = "Give a value above 0.") -> Array:
        numbers = self._for_each_cell(argument, values)
        self._refuse(argument, numbers, ~(numbers > 0) | np.isinf(numbers), remedy)
        return numbers

    def _positive_or_named(self, argument: str, values: Any, remedy: str = "Give a value above 0.") -> Array | str:
        """Positive values for each cell, or the name of the parameter that supplies them."""
        if not isinstance(values, str):
            return self._positive(argument, values, remedy)
        self._named[argument] = values
        return values

    def _resolve(self, setting: Array | str, params: Columns) -> Array:
        """A setting's own values, or those of the parameter that it names."""
        if not isinstance(setting, str):
            return setting
        return np.reshape(params[setting], (-1, *[1] * self.observed.ndim))

    def _refuse(self, argument: str, values: Array, wrong: Array, remedy: str) -> None:
        """Raise an InputError that names the first observed cell at which `wrong` is true."""
        wrong = wrong & self._present
        if wrong.any():
            position = tuple(int(at) for at in np.unravel_index(np.argmax(wrong), np.shape(wrong)))
            where = f" at {cell_label(self._axes, position)}" if position else ""
            raise InputError(f"{self._title} has {argument} = {values[position]:.10g}{where}. {remedy}")


class SamplingTarget(Target):
    """A target whose data have a sampling distribution, with a mean and variance, that can be simulated."""

    def moments(self, predicted: Array, params: Columns) -> tuple[Array, Array]:
        """The mean and variance that each observation would have if the simulator's output were the truth.

        Args:
            predicted: The simulator's outputs, with shape (runs, *observed.shape).
            params: For each parameter, an array with its value in each run.

        Returns:
            The means and the variances, each of the same shape as `predicted`.

        Example:
            >>> target = bc.targets.Binomial([12], n=100)
            >>> mean, variance = target.moments(np.array([[0.5]]), {})
            >>> mean.tolist(), variance.tolist()
            ([[50.0]], [[25.0]])
        """
        raise NotImplementedError

    def replicate(self, predicted: Array, params: Columns, rng: np.random.Generator) -> Array:
        """Simulate new data, as if the simulator's output were the truth.

        Args:
            predicted: The simulator's outputs, with shape (runs, *observed.shape).
            params: For each parameter, an array with its value in each run.
            rng: The NumPy generator to draw from.

        Returns:
            One data set for each run, in an array of the same shape as `predicted`.

        Example:
            >>> target = bc.targets.Binomial([12], n=100)
            >>> target.replicate(np.array([[0.0], [1.0]]), {}, np.random.default_rng(1)).tolist()
            [[0.0], [100.0]]
        """
        raise NotImplementedError


def output_numbers(name: str, output: Any) -> Array:
    """A copy as floats, so that a simulator may keep or change what it returned."""
    try:
        values = np.asarray(output)
        if values.dtype.kind in "fiubO":
            return (np.ma.filled(output.astype(float), np.nan) if np.ma.isMA(output) else values).astype(float)
        if values.dtype.kind == "c":
            # A negative number to a fractional power: this run has failed, but others may not.
            return np.where(values.imag == 0, values.real, np.nan)
    except (TypeError, ValueError):
        pass
    raise OutputError(
        f"The simulator's output {name!r} is {repr(output)[:80]}. Return a number, an array of numbers or a Series."
    )
