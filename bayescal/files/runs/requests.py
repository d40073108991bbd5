"""The CSV files that ask the user for runs."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd

from bayescal.evaluation.seeds import Seeds
from bayescal.files.folder import csv_bytes
from bayescal.files.runs.columns import output_names
from bayescal.numerics.arrays import Array
from bayescal.problem.model import Model
from bayescal.results.dimensions import free_name
from bayescal.results.storage import replacing

# A seed that the user sees is positive, and fits R's integers and C's int.
_SEED_LIMIT = 2**31 - 1


def own_title(title: str, model: Model) -> str:
    """The title of our column `run`, `seed` or `n`, which gives way to a parameter or an output of that name."""
    return free_name(title, {name.casefold() for name in (*model.space.all_names, *output_names(model))})


def short_seeds(seeds: Sequence[int] | Array) -> Array:
    return np.asarray(seeds, dtype=np.int64) % (_SEED_LIMIT - 1) + 1


def request_table(
    model: Model, runs: Sequence[int], seeds: Sequence[int] | Array, n: int | None, params: Mapping[str, Array]
) -> pd.DataFrame:
    own = {"run": runs, "seed": short_seeds(seeds), **({} if n is None else {"n": n})}
    table = pd.DataFrame({own_title(title, model): values for title, values in own.items()} | dict(params))
    # A whole number is written without ".0", which would stop a shell or a C program.
    whole = [name for name in params if (table[name] % 1 == 0).all() and (table[name].abs() < 2**53).all()]
    return table.astype(dict.fromkeys(whole, np.int64))


def write_once(table: pd.DataFrame, path: Path) -> Path:
    """Write to `path`, or to the first numbered name that is free. A file that already holds the table serves.

    So no file is ever replaced: not one that the user has edited, nor one that a job array is reading.
    """
    content = csv_bytes(table)
    for copy in count(1):
        file = path if copy == 1 else path.with_stem(f"{path.stem}-{copy}")
        if not file.exists() and not file.is_symlink():
            with replacing(file) as partial:
                partial.write_bytes(content)
            break
        with suppress(OSError):
            if file.stat().st_size == len(content) and file.read_bytes() == content:
                break
    return file


def write_next_runs(x: Array, model: Model, seeds: Seeds, made: int, folder: Path) -> Path:
    """The runs that a table of `made` earlier runs should be extended by."""
    runs = np.arange(made, made + len(x)) + 1
    table = request_table(model, runs.tolist(), seeds.of_runs(runs), model.n, model.space.columns(x))
    return write_once(table, folder / "next-runs.csv")
