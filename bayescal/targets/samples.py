"""The reading of samples, observed and simulated, into a row for each member and a column for each variable."""

from typing import Any

import numpy as np
import pandas as pd

from bayescal.arrays import Array
from bayescal.checks import listed
from bayescal.errors import InputError, OutputError
from bayescal.targets.base import output_numbers


def variable_names(sample: Any) -> tuple[str, ...] | None:
    """The names of a table's columns, unless pandas merely numbered them."""
    if isinstance(sample, pd.DataFrame) and not isinstance(sample.columns, pd.RangeIndex):
        names = tuple(map(str, sample.columns))
        if len(set(names)) < len(names):
            raise InputError(f"A Binned target's sample repeats a name among {listed(names)}. Rename a column.")
        return names
    return None


def read_censored(censored: Any, size: int) -> Array:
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


def read_simulated(name: str, output: Any, variables: int, names: tuple[str, ...] | None) -> Array:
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


def _columns(name: str, table: Any, names: tuple[str, ...] | None) -> Array:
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
