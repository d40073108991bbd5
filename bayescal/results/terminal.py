"""Results as tables and sentences in a terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayescal.results.fit_tables import FitTable, fit_tables
from bayescal.results.reading import Reading, read_several
from bayescal.results.summary import INTERVALS, summaries
from bayescal.results.verdict import verdict
from bayescal.results.wording import estimate_and_interval, percent, printable, seconds

# With more cells than this, the fit is shown by target.
_MOST_CELLS = 24
_MOST_TARGETS = 20
_COLOURS = {"sound": "green", "caution": "yellow", "unreliable": "red"}


def show(results: Any, console: Any = None) -> None:
    """Print the estimates, the first calibration's fit, and each verdict, to a `rich` console."""
    from rich.console import Console

    console = console or Console()
    readings = read_several(results)
    label, first = next(iter(readings.items()))
    parts = [_estimates(readings), *([_costs(readings)] if len(readings) > 1 else []), *_fit(label, first)]
    for part in parts:
        console.print(part)
        console.print()
    for label, reading in readings.items():
        console.print(_verdict(label, reading))
        console.print()


def _estimates(readings: Mapping[str, Reading]) -> Any:
    rows, previous = [], None
    for row in summaries(readings).itertuples():
        name, label = row.Index
        rows.append(["" if name == previous else name, label, *estimate_and_interval(row), percent(row.narrowed)])
        previous = name
    headers = ["Parameter", "Calibration", "Estimate", "95% interval", "Prior narrowed"]
    if len(readings) > 1:
        return _table("Estimates", headers, rows, text_columns=2)
    return _table("Estimates", [headers[0], *headers[2:]], [[row[0], *row[2:]] for row in rows])


def _costs(readings: Mapping[str, Reading]) -> Any:
    rows = [
        [label, INTERVALS[each.draws_are], f"{each.attrs['simulator_runs']:,}", seconds(each.attrs["seconds"])]
        for label, each in readings.items()
    ]
    return _table("Calibrations", ["Calibration", "Kind of interval", "Runs", "Time"], rows, text_columns=2)


def _fit(label: str, reading: Reading) -> list[Any]:
    tables = list(fit_tables(reading).values())
    cells = sum(len(table.cells) for table in tables)
    if cells > _MOST_CELLS:
        return [_fit_by_target(label, tables)]
    headers = ["Observed", "Model", "95% of data", "Residual"]
    if len(tables) == 1 and tables[0].cell_title:
        return [_table(f"Fit to {tables[0].name} ({label})", [tables[0].cell_title, *headers], tables[0].in_words())]
    rows = [[f"{table.name} {cell}", *rest] for table in tables for cell, *rest in table.in_words()]
    return [_table(f"Fit to the targets ({label})", ["Target", *headers], rows)] if rows else []


def _fit_by_target(label: str, tables: list[FitTable]) -> Any:
    rows = []
    worst_first = sorted(tables, key=lambda table: -table.cells["residual"].abs().fillna(0).max())
    for table in tables if len(tables) <= _MOST_TARGETS else worst_first[:_MOST_TARGETS]:
        cells = table.cells
        inside = cells["observed"].between(cells["data_lower"], cells["data_upper"])
        name, *_, residual = table.in_words()[cells["residual"].abs().fillna(0).argmax()]
        shown = f"{inside.sum()} of {len(cells)}" if cells["data_lower"].notna().any() else ""
        rows.append([table.name, shown, f"{residual} at {table.cell_title} {name}" if name and residual else residual])
    which = "the targets" if len(rows) == len(tables) else f"the worst {len(rows)} of {len(tables):,} targets"
    return _table(f"Fit to {which} ({label})", ["Target", "Cells in the 95% range", "Largest residual"], rows)


def _verdict(label: str, reading: Reading) -> Any:
    from rich.text import Text

    found = verdict(reading)
    text = Text.assemble((f"Verdict on {printable(label)}: ", "bold"), (found.headline, _COLOURS[found.level]))
    for notice in found.warnings:
        text.append(f"\n- {printable(notice)}")
    return text.append("\n" + printable(" ".join(found.remarks)))


def _table(title: str, headers: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1) -> Any:
    """Every entry is passed as Text, since rich would read brackets in a string as markup."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    table = Table(title=Text(printable(title), "bold"), title_justify="left", box=box.SIMPLE_HEAD, show_edge=False)
    for column, header in enumerate(headers):
        table.add_column(Text(header), justify="left" if column < text_columns else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(entry)) for entry in row))
    return table
