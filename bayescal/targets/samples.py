"""The reading of samples, observed and simulated, into a row for each member and a column for each variable."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayescal.arrays import Array
from bayescal.checks import listed
from bayescal.errors import InputError, OutputError
from bayescal.targets.base import output_numbers

# The names of a sample's columns, if it has any.
Names = tuple[str, ...] | None


def read_observed(sample: Any, censored: Any, numbers: Callable[[Any], Array]) -> tuple[Array, Array, Names]:
    """The rows that are not missing, which of them are censored, and the columns' names."""
    if isinstance(sample, dict):
        sample = pd.DataFrame(numbers(list(sample.values())).T, columns=list(sample))
    values = numbers(sample)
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
    flags, known = _read_censored(censored, len(values)), ~np.isnan(values).any(axis=1)
    if flags[known].all():
        raise InputError("A Binned target has no observation that is neither missing nor censored. Give some.")
    return values[known], flags[known], _variable_names(sample)


def split_runs(name: str, output: Any, runs: int) -> list[Any]:
    """Each run's sample from a vectorised simulator. Samples in a list may differ in length."""
    if isinstance(output, dict):
        columns = [split_runs(name, column, runs) for column in output.values()]
        return [dict(zip(output, row, strict=True)) for row in zip(*columns, strict=True)]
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
    if isinstance(output, dict | pd.DataFrame):
        output = _columns(name, output, names)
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
    return bool(((values >= 0) & (values < 1)).all() and abs(values.sum() - 1) < 1e-9)


def _variable_names(sample: Any) -> Names:
    """The names of a table's columns, unless pandas merely numbered them."""
    if isinstance(sample, pd.DataFrame) and not isinstance(sample.columns, pd.RangeIndex):
        names = tuple(map(str, sample.columns))
        if len(set(names)) < len(names):
            raise InputError(f"A Binned target's sample repeats a name among {listed(names)}. Rename a column.")
        return names
    return None


def _read_censored(censored: Any, size: int) -> Array:
    if censored is None:
        return np.zeros(size, dtype=bool)
    try:
        flags = np.array(censored, dtype=float)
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
    columns = [np.atleast_1d(output_numbers(name, given[key])) for key in names or given]
    if len({column.shape for column in columns}) != 1:
        raise OutputError(
            f"The simulator's output {name!r} has columns of shapes {listed(column.shape for column in columns)}. "
            "Give each column one value for each life."
        )
    return np.stack(columns, axis=-1)
