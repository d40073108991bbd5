"""`runs=`: earlier runs from a table, a store or a result, as arrays that suit the present problem."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayescal.checks import listed, read_path
from bayescal.errors import InputError, Notice
from bayescal.files.formats.limits import CellCount, opened
from bayescal.files.runs.answers import Answers
from bayescal.files.runs.columns import ColumnMatch, cell_columns, cell_titles, header_score
from bayescal.files.runs.reading import LIMIT, read_tables
from bayescal.files.runs.record import Record
from bayescal.files.runs.stored import RawRuns, stored_runs
from bayescal.files.runs.table import RunTable
from bayescal.fit import EarlierRuns
from bayescal.numerics.arrays import Array
from bayescal.numerics.rounding import rounding_errors
from bayescal.priors.space import ParameterSpace
from bayescal.problem.model import Model
from bayescal.results.view import ResultView
from bayescal.targets.collection import counted

_SQLITE, _NETCDF = b"SQLite format 3\0", b"\x89HDF"
# A value on its prior's bound, as rounding or a grid puts it, has no finite normal score. It is moved to this one.
_SCORE_AT_A_BOUND = 4.5


def read_earlier(source: Any, model: Model) -> tuple[EarlierRuns, list[Notice]]:
    """The runs that the problem can use, and a warning if some had to be left out."""
    return usable_runs(*raw_runs(source, model), model)


def raw_runs(source: Any, model: Model) -> tuple[str, list[RawRuns]]:
    """What to call the source in messages, and its runs."""
    if isinstance(source, list | tuple) and source and not any(isinstance(each, list | tuple) for each in source):
        places, parts_of_each = zip(*(raw_runs(each, model) for each in source), strict=True)
        return " and ".join(places), [part for own in parts_of_each for part in own]
    if isinstance(source, str | os.PathLike):
        place = str(path := read_path("runs", source))
        parts = _from_file(path, model)
    elif isinstance(source, pd.DataFrame):
        CellCount(place := "The table of runs", LIMIT).add(source.size)
        parts = _from_tables(place, [RunTable.of_frame(place, source)], model)
    elif hasattr(source, "groups") and hasattr(source, "to_netcdf"):
        parts = _from_result(place := "The result", source, model)
    else:
        raise InputError(
            f"runs is {repr(source)[:80]}. Give a DataFrame with a row for each run, a result, or the path of a "
            "table, a store, a saved result or a folder of Batches. Several of these may be given as a list."
        )
    return place, parts


def _from_file(path: Path, model: Model) -> list[RawRuns]:
    if path.is_dir() and (record := Record(path)).rounds:
        if lacking := [name for name in model.space.names if name not in record.parameters]:
            raise InputError(f"{path} holds runs without {listed(lacking)}. Give the folder of the same model.")
        answers = Answers(record, model)
        return [answers.as_earlier_runs(answers.runs)]
    with opened(path) as file:
        start = file.read(len(_SQLITE))
    if start == _SQLITE:
        return stored_runs(path, model)
    if start.startswith(_NETCDF):
        return _from_result(str(path), path, model)
    names = (*model.space.all_names, *model.targets)
    return _from_tables(str(path), read_tables(path, partial(header_score, names)), model)


def _from_result(place: str, result: Any, model: Model) -> list[RawRuns]:
    """A result keeps the outputs of its draws alone, and of those only the ones that were run will do."""
    view = ResultView(result, "runs")
    known = view.groups.get("model_outputs", {})
    were_run = "total_log_likelihood" in view.groups.get("sample_stats", ()) and "outputs_are" not in view.attrs
    if not were_run or (model.targets.has_data and not known):
        raise InputError(
            f"{place} holds no simulator's outputs at its draws, which is usual for the method {view.method!r}. "
            "Give the store of that calibration as runs=, or the result of a sampler such as 'amis'."
        )
    kept = {"draw": known["draw"]} if known else {}
    posterior = view.groups["posterior"].sel(kept)
    columns = [(name, posterior[name].values.ravel()) for name in view.names]
    fixed = {name: prior["value"] for name, prior in view.settings["priors"].items() if name not in view.names}
    columns += [(name, np.full(len(columns[0][1]), float(value))) for name, value in fixed.items()]
    parameters = len(columns)
    columns += [cell for name in known for cell in cell_columns(name, known[name])]
    if "observed_data" not in view.groups:
        columns.append(("log_likelihood", view.groups["sample_stats"]["total_log_likelihood"].values.ravel()))
    # Resampling repeats runs.
    rows = np.sort(np.unique(np.column_stack([each for _, each in columns[:parameters]]), True, axis=0)[1])
    table = RunTable(place, [title for title, _ in columns], [each[rows] for _, each in columns], rows + 1)
    return _from_tables(place, [table], model)


def _from_tables(place: str, tables: list[RunTable], model: Model) -> list[RawRuns]:
    if not tables:
        raise InputError(f"{place} holds no table. Give one with a column for each parameter and each output cell.")
    # One run fewer does no harm, and a number that was cut short would.
    tables = [table.without_last_row() if table.ends_cut_short() else table for table in tables]
    matches = [ColumnMatch(table, model) for table in tables]
    lacking = [[*_lacking_parameters(match, model.space), *match.lacking()] for match in matches]
    whole = [(table, match) for table, match, own in zip(tables, matches, lacking, strict=True) if not own]
    if not whole:
        nearest = int(np.argmin(list(map(len, lacking))))
        raise matches[nearest].complaint(lacking[nearest])
    if len(places := dict.fromkeys(table.place for table, _ in whole)) > 1:
        raise InputError(f"{place} holds several tables of runs: {listed(places)}. Save the one to use by itself.")
    return [_from_table(table, match, model.space) for table, match in whole]


def _lacking_parameters(match: ColumnMatch, space: ParameterSpace) -> list[str]:
    return [name for name in space.names if match.parameter(name) < 0]


def _from_table(table: RunTable, match: ColumnMatch, space: ParameterSpace) -> RawRuns:
    if table.ragged:
        row = table.ragged[0]
        raise InputError(
            f"{table.place}, row {row.number}: it has {len(row.cells)} cells, and the header has {len(table.headers)}. "
            "If the file is still being written, wait. Otherwise mend that row, or delete it."
        )
    positions = {name: at for name in (*space.names, *space.fixed) if (at := match.parameter(name)) >= 0}
    params = dict(zip(positions, table.numbers(list(positions.values())).T, strict=True))
    outputs, failed = match.outputs(), list(match.marked_failed())
    for values in outputs.values():
        values[failed] = np.nan
    has_outputs = np.any([(each == each).any(axis=tuple(range(1, each.ndim))) for each in outputs.values()], axis=0)
    for name, values in params.items():
        if (unknown := ~np.isfinite(values) & has_outputs).any():
            raise table.error(int(unknown.argmax()), f"{name!r} has no value. Give its value, or delete the row.")
    # A run without parameters is left out, where a failed one would count against its parameters.
    lost = list(match.lost_rows())
    for values in params.values():
        values[lost] = np.nan
    return RawRuns(params, outputs, match.labels)


def usable_runs(place: str, parts: list[RawRuns], model: Model) -> tuple[EarlierRuns, list[Notice]]:
    space, parts = model.space, [part for part in parts if len(part)]
    if not parts:
        raise InputError(f"{place} holds no runs. Give some, or leave runs= out.")
    x = np.concatenate([np.column_stack([part.params[name] for name in space.names]) for part in parts])
    known = np.isfinite(x).all(axis=1)
    reasons: dict[str, Array] = {}
    for name, value in space.fixed.items():
        given = np.concatenate([part.params.get(name, np.full(len(part), value)) for part in parts])
        # Rounding to three digits is allowed for only if every run has the same value.
        rounding = np.minimum(rounding_errors(given), 5e-3 * abs(value)) * (len(np.unique(given[known])) == 1)
        slack = rounding + 1e-9 * abs(value)
        reasons[f"{name!r} is not at its fixed value of {value:g}"] = np.abs(given - value) > slack
    for column, name in enumerate(space.names):
        reasons.update(_into_the_prior(x[:, column], space, column, name))
    left_out = np.any([~known, *reasons.values()], axis=0)
    if space.constrained:
        reasons["the constraint rules them out"] = ruled_out = np.zeros(len(x), bool)
        ruled_out[~left_out] = ~space.allowed(x[~left_out])
        left_out |= ruled_out
    outputs = _joined(parts)
    failed = np.any([model.targets.unusable(name, outputs) for name in model.targets], axis=0)
    kept = ~left_out & ~failed
    account = "; ".join(f"in {rows.sum():,}, {reason}" for reason, rows in reasons.items() if rows.any())
    if not kept.any():
        why = account if left_out.all() and account else f"each lacks a number, as for {_emptiest(outputs, model)!r}"
        raise InputError(f"{place}: none of its {len(x):,} runs can be used: {why}. Check the columns and their units.")
    text = f"{(left_out & known).sum():,} of the {len(x):,} earlier runs were left out: {account}."
    notices = [Notice("runs-left-out", f"{text} If you did not expect that, check their units.")] if account else []
    if not kept.all():
        outputs = {name: outputs.pop(name)[kept] for name in list(outputs)}
    labels = {name: own for name, own in parts[0].labels.items() if name in outputs}
    held_out = {key: outputs.pop(key) for key in model.validation if key in outputs}
    return EarlierRuns(x[kept], outputs, x[failed & ~left_out], labels, held_out), notices


def _emptiest(outputs: dict[str, Array], model: Model) -> str:
    """The column of the cell that is missing most often."""
    counts = {
        title: count
        for name, target in model.targets.items()
        for title, count in zip(
            cell_titles(name, target), (np.isnan(outputs[name]).sum(axis=0) * counted(target)).ravel(), strict=True
        )
    }
    return max(counts, key=counts.__getitem__)


def _joined(parts: list[RawRuns]) -> dict[str, Array]:
    """The outputs that all parts have in the same form."""
    if len(parts) == 1:
        return dict(parts[0].outputs)

    def form(part: RawRuns, name: str) -> object:
        return name in part.outputs and (part.outputs[name].shape[1:], part.labels.get(name))

    shared = [name for name in parts[0].outputs if all(form(part, name) == form(parts[0], name) for part in parts)]
    return {name: np.concatenate([part.outputs[name] for part in parts]) for name in shared}


def _into_the_prior(values: Array, space: ParameterSpace, column: int, name: str) -> dict[str, Array]:
    """Move values off the prior's bounds, in place. Returns which values the prior does not allow."""
    low, high = space.low[column], space.high[column]
    outside = (values < low) | (values > high)
    if name in space.whole:
        return {f"{name!r} is not a whole number from {low:g} to {high:g}": outside | (values % 1 > 0)}
    if outside.any() or (values == low).any() or (values == high).any():
        slack = np.minimum(rounding_errors(values), 0.01 * space.spreads[column])
        outside = (values < low - slack) | (values > high + slack)
        inner = space.margins_of([name]).from_scores(np.array([[-_SCORE_AT_A_BOUND], [_SCORE_AT_A_BOUND]]))
        values[~outside & (values <= low)], values[~outside & (values >= high)] = inner[0, 0], inner[1, 0]
    return {f"{name!r} is outside its prior's range of {low:g} to {high:g}": outside}
