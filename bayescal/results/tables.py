"""Tables as rows of text, for the terminal and the report alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bayescal.results.fit_tables import FitTable
from bayescal.results.reading import Reading
from bayescal.results.summary import INTERVALS, summaries
from bayescal.results.wording import estimate_and_interval, percent, seconds


@dataclass(frozen=True)
class Table:
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    # The rest hold numbers.
    text_columns: int = 1


def estimates_table(readings: Mapping[str, Reading]) -> Table:
    rows, previous = [], None
    for row in summaries(readings).itertuples():
        name, label = row.Index
        rows.append(["" if name == previous else name, label, *estimate_and_interval(row), percent(row.narrowed)])
        previous = name
    only_ranges = all(reading.draws_are == "best-fitting" for reading in readings.values())
    headers = ["Estimate", "Central 95% of sets" if only_ranges else "95% interval", "Prior narrowed"]
    if len(readings) > 1:
        return Table(["Parameter", "Calibration", *headers], rows, text_columns=2)
    return Table(["Parameter", *headers], [[row[0], *row[2:]] for row in rows])


def costs_table(readings: Mapping[str, Reading]) -> Table:
    rows = [
        [label, INTERVALS[each.draws_are], f"{each.attrs['simulator_runs']:,}", seconds(each.attrs["seconds"])]
        for label, each in readings.items()
    ]
    return Table(["Calibration", "Kind of interval", "Runs", "Time"], rows, text_columns=2)


def targets_table(tables: Sequence[FitTable]) -> Table:
    rows = [[table.name, *table.in_brief()] for table in tables]
    return Table(["Target", "Cells in the 95% range", "Largest residual"], rows)


def cells_table(table: FitTable) -> Table:
    return Table([table.cell_title, "Observed", "Model", "95% of new data", "Residual"], table.in_words())
