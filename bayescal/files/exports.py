"""Draws and summaries as CSV files."""

from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayescal.arrays import Array
from bayescal.results.container import Result
from bayescal.results.dimensions import free_name
from bayescal.results.reading import Reading
from bayescal.results.summary import compare
from bayescal.results.wording import printable


def write_draws(result: Result, outputs: Sequence[str], path: Path) -> None:
    """A column for each parameter, fixed ones too, and for each cell of `outputs`: empty where they are unknown.

    The rows are shuffled, since a result keeps copies of a draw side by side and users take the first thousand.
    """
    reading = Reading(result)
    posterior, known = reading.groups["posterior"], reading.groups.get("model_outputs", {})
    if any(name in known for name in outputs):
        # Very wide outputs are kept for only some of the draws.
        posterior = posterior.sel(draw=known["draw"])
    rows = posterior.sizes["chain"] * posterior.sizes["draw"]
    columns: dict[str, Array] = {
        name: posterior[name].values.ravel() if name in reading.names else np.full(rows, prior["value"])
        for name, prior in reading.settings["priors"].items()
    }
    for name in outputs:
        cells = _cells(name, known[name]) if name in known else [(name, np.full(rows, np.nan))]
        for title, values in cells:
            columns[free_name(title, columns)] = values
    order = np.random.default_rng(int(reading.attrs["seed"])).permutation(rows)
    _write(pd.DataFrame(columns).iloc[order], path)


def write_summary(results: Mapping[str, Result], path: Path) -> None:
    _write(compare(results).reset_index().rename(columns={"calibration": "method"}), path)


def _cells(name: str, output: Any) -> list[tuple[str, Array]]:
    labels = product(*(output[axis].values.astype(str) for axis in output.dims[2:]))
    titles = [f"{name}[{', '.join(label)}]" if label else name for label in labels]
    return list(zip(titles, output.values.reshape(output.shape[0] * output.shape[1], -1).T, strict=True))


def _write(table: Any, path: Path) -> None:
    texts = {name: table[name].map(_inert) for name in table.select_dtypes(exclude=["number", "bool"])}
    table.assign(**texts).rename(columns=_inert).to_csv(path, index=False, lineterminator="\n")


def _inert(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe marks it as text."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
