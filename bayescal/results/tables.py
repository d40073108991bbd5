"""Tables of a result as rows of text, for the terminal and the report alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayescal.results.noise import NOISE_MEANINGS
from bayescal.results.summary import INTERVALS, between_modes, summaries
from bayescal.results.view import ResultView
from bayescal.results.wording import estimate_and_interval, number, percent, printable, seconds, to_precision


@dataclass(frozen=True)
class TextTable:
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    # How many columns at the left hold text. The others hold numbers, and are aligned to the right.
    text_columns: int = 1


@dataclass(frozen=True)
class FitTable:
    """One target's fit. Both frames have a row for each observed cell."""

    name: str
    family: str
    # A column for each axis of the target, or level of its index. A single number has none.
    labels: pd.DataFrame
    # `observed`, and the statistics of the group `target_fit`.
    cells: pd.DataFrame

    def cell_names(self) -> list[str]:
        """Each cell's labels, such as "female, 55". `cell_title` is their heading, such as "sex, age"."""
        return [", ".join(map(_label_text, row)) for row in self.labels.to_numpy(dtype=object)]

    @property
    def cell_title(self) -> str:
        return ", ".join(self.labels.columns)

    @property
    def worst(self) -> float:
        """The size of the largest residual, or 0 where none is known."""
        return float(np.abs(np.nan_to_num(self.cells["residual"].to_numpy())).max())

    def in_brief(self) -> tuple[str, str]:
        """How many cells lie in the data's 95% range, and the largest residual with its place."""
        cells = self.cells
        # An Interval has no observation: it is the model that must lie in the range.
        inside = cells["fitted" if self.family == "interval" else "observed"].between(
            cells.data_lower, cells.data_upper
        )
        worst = [cells["residual"].abs().fillna(0).argmax()]
        residual = replace(self, labels=self.labels.iloc[worst], cells=cells.iloc[worst]).in_words()[0][-1]
        place = place_text(self.labels.columns, self.labels.iloc[worst].to_numpy(dtype=object)[0])
        return (
            f"{inside.sum():,} of {len(cells):,}" if cells["data_lower"].notna().any() else "",
            f"{residual} at {place}" if place and residual else residual,
        )

    def in_words(self) -> list[tuple[str, str, str, str, str]]:
        """For each cell: its name, the observation, the model's value, the data's 95% range and the residual."""
        rows = []
        for name, cell in zip(self.cell_names(), self.cells.itertuples(), strict=True):
            values = [cell.observed, cell.fitted, cell.data_lower, cell.data_upper]
            observed, fitted, lower, upper = to_precision(values, cell.data_upper - cell.data_lower)
            if all(float(value).is_integer() for value in (cell.observed, cell.data_lower, cell.data_upper)):
                observed, lower, upper = (f"{value:,.0f}" for value in (values[0], *values[2:]))
            residual = "" if np.isnan(cell.residual) else f"{cell.residual:+z.1f}"
            if self.family == "interval":
                observed, residual = "", "outside" if cell.residual else ""
            rows.append((name, observed, fitted, f"{lower} to {upper}" if lower else "", residual))
        return rows


def fit_tables(view: ResultView) -> dict[str, FitTable]:
    """Empty for a result that has no targets, or no outputs."""
    group = view.groups.get("target_fit", {})
    return {
        name: _fit_table(name, target["family"], view.groups["observed_data"][name], group[name])
        for name, target in view.settings["targets"].items()
        if name in group
    }


def validation_tables(view: ResultView) -> dict[str, FitTable]:
    """For the validation targets that were predicted."""
    data = view.groups.get("validation_data", {})
    return {
        name: _fit_table(name, data[name].attrs["family"], data[name], fit)
        for name, fit in view.groups.get("validation_fit", {}).items()
    }


def _fit_table(name: str, family: str, observed: Any, fit: Any) -> FitTable:
    present = np.flatnonzero(~np.isnan(observed.values))
    statistics = fit.values.reshape(len(fit), -1)[:, present]
    cells = pd.DataFrame(dict(zip(fit[fit.dims[0]].values.tolist(), statistics, strict=True)))
    cells.insert(0, "observed", observed.values.ravel()[present])
    return FitTable(name, family, labelled_cells(observed), cells)


def labelled_cells(observed: Any) -> pd.DataFrame:
    """A row for each cell that is not missing, and a column for each axis or level. A lone position is no label."""
    present = np.flatnonzero(~np.isnan(observed.values))
    labels = pd.DataFrame(index=pd.RangeIndex(len(present)))
    for dim, positions in zip(observed.dims, np.indices(observed.shape), strict=True):
        levels = [coord for coord in observed.coords.values() if coord.dims == (dim,) and "level" in coord.attrs]
        for coord in sorted(levels, key=lambda coord: coord.attrs["level"]) or [observed[dim]]:
            if coord.values.tolist() == [0] and "long_name" not in coord.attrs:
                continue
            title = printable(coord.attrs.get("long_name", "position"))
            title = f"{title} {labels.shape[1] + 1}" if title in labels else title
            labels[title] = coord.values[positions.ravel()[present]]
    return labels


def worst_of(tables: Sequence[FitTable], most: int) -> list[FitTable]:
    """All the tables in their order if there are at most `most`; otherwise that many, the worst-fitting first."""
    return list(tables) if len(tables) <= most else sorted(tables, key=lambda table: -table.worst)[:most]


def _label_text(label: Any) -> str:
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return number(label, 6).replace(",", "") if isinstance(label, float) else printable(label)


def place_text(titles: Sequence[str], labels: Sequence[Any]) -> str:
    """Such as "female, age 55": a number needs its title."""
    named = zip(titles, labels, strict=True)
    return ", ".join(f"{title} " * (not isinstance(label, str)) + _label_text(label) for title, label in named)


def estimates_table(views: Mapping[str, ResultView]) -> TextTable:
    """Estimates and intervals. Several calibrations get a column of labels; a single one gets "Prior narrowed"."""
    only_ranges = all(view.draws_are == "best-fitting" for view in views.values())
    headers = ["Estimate", "Central 95% of sets" if only_ranges else "95% interval"]
    table, between = summaries(views), {label: between_modes(view) for label, view in views.items()}

    def figures(row: Any) -> tuple[str, str]:
        estimate, interval = estimate_and_interval(row)
        return estimate + " (between modes)" * (row.Index[0] in between[row.Index[1]]), interval

    if len(views) == 1:
        rows = [[row.Index[0], *figures(row), percent(row.narrowed)] for row in table.itertuples()]
        filled = [column for column in range(4) if any(row[column] for row in rows)]
        titles, *rows = ([row[at] for at in filled] for row in [["Parameter", *headers, "Prior narrowed"], *rows])
        return TextTable(titles, rows)
    repeated = table.index.get_level_values("parameter").duplicated()
    rows = [
        ["" if again else row.Index[0], row.Index[1], *figures(row)]
        for again, row in zip(repeated, table.itertuples(), strict=True)
    ]
    return TextTable(["Parameter", "Calibration", *headers], rows, text_columns=2)


def costs_table(views: Mapping[str, ResultView]) -> TextTable:
    rows = [
        [label, INTERVALS[each.draws_are], f"{each.attrs['simulator_runs']:,}", seconds(each.attrs["seconds"])]
        for label, each in views.items()
    ]
    if not any("noise" in each.attrs for each in views.values()):
        return TextTable(["Calibration", "Kind of interval", "Runs", "Time"], rows, text_columns=2)
    for row, each in zip(rows, views.values(), strict=True):
        row.insert(2, NOISE_MEANINGS.get(each.attrs.get("noise", ""), ""))
    return TextTable(["Calibration", "Kind of interval", "Noise taken as", "Runs", "Time"], rows, text_columns=3)


def targets_table(tables: Sequence[FitTable]) -> TextTable:
    rows = [[table.name, *table.in_brief()] for table in tables]
    return TextTable(["Target", "Cells in the 95% range", "Largest residual"], rows)


def cells_table(table: FitTable) -> TextTable:
    return TextTable([table.cell_title, "Observed", "Model", "95% of new data", "Residual"], table.in_words())
