"""What all target families share."""

import copy
from typing import Any, ClassVar, Self

import numpy as np

from bayescal.errors import InputError, OutputError
from bayescal.numerics.arrays import Array, Columns
from bayescal.targets.alignment import Alignment, Axis, Labelled, Mismatch, take, unpack
from bayescal.targets.labels import CellLabels, cell_label


class Target:
    """Observations with their labels and weights, and the matching of a simulator's output to them.

    A cell is one element of `observed`.
    `predicted` always has shape (runs, *observed.shape), and each of `params` has shape (runs,).
    Values at missing cells mean nothing, and callers mask them.
    """

    _family: ClassVar[str]

    def __init__(self, observed: Any, index: Any, weight: Any) -> None:
        self._set_observed(self._read_cells("observed", observed, index), weight)

    def _read_cells(self, argument: str, values: Any, index: Any, keep_order: bool = False) -> Array:
        """Take the cells' labels from `index` or from `values`, and return the values in their order."""
        labelled = self._unpack(argument, values)
        numbers = self._numbers(argument, labelled.values if labelled else values)
        self._cell_labels = CellLabels(labelled, numbers.shape, index, keep_order)
        self._axes = tuple(axis.labels for axis in self._cell_labels.axes)
        return take(numbers, self._cell_labels.order)

    def _set_observed(self, observed: Array, weight: Any) -> None:
        self.observed = self._numbers("observed", observed)
        self._present = ~np.isnan(self.observed)
        if not self._present.any():
            raise InputError(f"{self._title} has no observation that is not missing. Give some, or leave it out.")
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

    def _settled(self, predicted: Array) -> Array:
        """The outputs, with those that leave the family's range by round-off alone put back on its edge."""
        return predicted

    def _impossible(self, predicted: Array, params: Columns) -> Array:
        """Which outputs the family cannot take whatever was observed, such as a rate that is clearly negative."""
        return np.zeros(predicted.shape, dtype=bool)

    def _with_observed(self, observed: Array) -> Self:
        """This target with replicate data in place of its own."""
        replica = copy.copy(self)
        replica.observed = np.where(self._present, observed, np.nan)
        return replica

    def _read_output(self, name: str, output: Any, runs: int | None) -> Array:
        """A copy of the simulator's output, in this target's shape. `runs` is None unless it is vectorised."""
        wanted = self.observed.shape if runs is None else (runs, *self.observed.shape)
        if labelled := unpack_output(name, output, runs):
            return take(output_numbers(name, labelled.values), self._positions(name, labelled, runs, {}))
        values = output_numbers(name, output)
        if values.shape == wanted:
            return values
        leading = wanted[: runs is not None]
        if self.observed.size == 1 and values.shape in (leading, (*leading, 1)):
            return values.reshape(wanted)
        remedy = (
            "Return one value for each observation, or give the target an index= and return a Series with those labels."
            if runs is None
            else f"With vectorized=True the first axis is the {runs} runs, and the rest is the target's "
            f"shape {self.observed.shape}."
        )
        raise OutputError(
            f"The simulator's output {name!r} has shape {values.shape}, but its target needs {wanted}. {remedy}"
        )

    def _positions(self, name: str, output: Labelled, runs: int | None, seen: dict[int, Any]) -> Array:
        """Each cell's flat position in a labelled output. `seen` is as for `Alignment`, and lasts from run to run."""
        axes = self._cell_labels.axes if runs is None else (Axis(runs), *self._cell_labels.axes)
        for along, labels in self._cell_labels.seen.items():
            seen.setdefault(along + (runs is not None), labels)
        if runs is not None:
            # Each block has runs of its own.
            seen.pop(0, None)
        try:
            return Alignment(output, axes, self._present, seen=seen).positions()
        except Mismatch as mismatch:
            each = "" if runs is None else f" for each of the {runs} runs along the first axis"
            plain = (
                "return a vector without names, as unname() gives," if output.source == "R" else "return a plain array"
            )
            remedy = f"Label the two alike, or {plain} to match by position."
            if self.index is None and output.source != "R":
                remedy = "Give the target its labels as index=, or return a plain array of the target's shape."
            if output.source == "R" and all(axis.is_plain for axis in output.axes):
                remedy = "Return one value for each observation, or give the values the target's labels as names."
            raise OutputError(
                f"The simulator's output {name!r}, of shape {output.values.shape}, {mismatch}. Its target needs shape "
                f"{self.observed.shape}{each}. {remedy}"
            ) from None

    @property
    def _title(self) -> str:
        return f"A {type(self).__name__} target"

    def _numbers(self, argument: str, values: Any) -> Array:
        try:
            if labelled := self._unpack(argument, values):
                values = labelled.values
            numbers = np.array(np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else values, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self._title} cannot read {argument} ({error}). Give numbers.") from None
        numbers.flags.writeable = False
        return numbers

    def _unpack(self, argument: str, values: Any) -> Labelled | None:
        try:
            return unpack(values)
        except (Mismatch, ValueError) as mismatch:
            raise self._mislabelled(argument, mismatch) from None

    def _mislabelled(self, argument: str, mismatch: Exception) -> InputError:
        return InputError(
            f"{self._title} has {argument} that {mismatch}. Label it like the observations, "
            "or give a plain array to match by position."
        )

    def _for_each_cell(self, argument: str, values: Any) -> Array:
        """One number for all cells, or one for each."""
        numbers, shape = self._numbers(argument, values), self._cell_labels.order.shape
        if numbers.ndim and (labelled := self._unpack(argument, values)):
            try:
                # An Interval learns which cells are missing only from its two ends.
                aligned = self._cell_labels.setting(
                    labelled._replace(values=numbers), getattr(self, "_present", np.ones(shape, bool))
                )
            except Mismatch as mismatch:
                raise self._mislabelled(argument, mismatch) from None
            return np.broadcast_to(aligned, shape)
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

    @staticmethod
    def _given(**settings: Array | str | None) -> dict[str, Array]:
        """Those of the settings that are numbers."""
        return {name: values for name, values in settings.items() if isinstance(values, np.ndarray)}

    def _place(self, cell: tuple[int, ...]) -> str:
        """Such as " at age 55". Empty for a single number without a label."""
        return "" if self.observed.size == 1 and self.index is None else f" at {cell_label(self._axes, cell)}"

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
            where = self._place(position)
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


def unpack_output(name: str, output: Any, runs: int | None) -> Labelled | None:
    try:
        return unpack(output, by_run=runs is not None)
    except (Mismatch, ValueError) as mismatch:
        why = mismatch if isinstance(mismatch, Mismatch) else "has entries of uneven lengths"
        raise OutputError(
            f"The simulator's output {name!r} {why}. Give its entries one shape and one set of labels."
        ) from None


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
