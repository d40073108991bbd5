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
    """Several calibrations take a column for their labels, and one has room to say how the priors narrowed."""
    only_ranges = all(reading.draws_are == "best-fitting" for reading in readings.values())
    headers = ["Estimate", "Central 95% of sets" if only_ranges else "95% interval"]
    table = summaries(readings)
    if len(readings) == 1:
        rows = [[row.Index[0], *estimate_and_interval(row), percent(row.narrowed)] for row in table.itertuples()]
        filled = [column for column in range(4) if any(row[column] for row in rows)]
        titles, *rows = ([row[at] for at in filled] for row in [["Parameter", *headers, "Prior narrowed"], *rows])
        return Table(titles, rows)
    repeated = table.index.get_level_values("parameter").duplicated()
    rows = [
        ["" if again else row.Index[0], row.Index[1], *estimate_and_interval(row)]
        for again, row in zip(repeated, table.itertuples(), strict=True)
    ]
    return Table(["Parameter", "Calibration", *headers], rows, text_columns=2)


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
