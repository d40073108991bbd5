"""Results as tables and sentences in a terminal."""

from collections.abc import Iterator, Mapping
from typing import Any

from bayescal.results.tables import (
    TextTable,
    cells_table,
    costs_table,
    estimates_table,
    fit_tables,
    targets_table,
    validation_tables,
    worst_of,
)
from bayescal.results.verdict import verdict
from bayescal.results.view import ResultView, main_label, views_of
from bayescal.results.wording import printable

# These keep the table of the fit to about one screen. With more cells, it has a row for each target instead.
_MOST_CELLS = 24
_MOST_TARGETS = 20

_COLOURS = {"sound": "green", "caution": "yellow", "unreliable": "red"}


def show(results: Any, console: Any = None) -> None:
    """Print the estimates, the main calibration's fit, and each verdict, to a `rich` console."""
    from rich.console import Console

    console = console or Console()
    views = views_of(results)
    drawn = [_rich_table(title, table) for title, table in _tables(views)]
    for part in [*drawn, *(_rich_verdict(label, view) for label, view in views.items())]:
        console.print(part)
        console.print()


def _tables(views: Mapping[str, ResultView]) -> Iterator[tuple[str, TextTable]]:
    yield "Estimates", estimates_table(views)
    if len(views) > 1:
        yield "Calibrations", costs_table(views)
    label = main_label(views)
    fits = list(fit_tables(views[label]).values())
    if sum(len(fit.cells) for fit in fits) > _MOST_CELLS:
        which = "the targets" if len(fits) <= _MOST_TARGETS else f"the worst {_MOST_TARGETS} of {len(fits):,} targets"
        yield f"Fit to {which} ({label})", targets_table(worst_of(fits, _MOST_TARGETS))
    elif len(fits) == 1:
        yield f"Fit to {fits[0].name} ({label})", cells_table(fits[0])
    elif fits:
        rows = [[f"{fit.name} {cell}", *rest] for fit in fits for cell, *rest in fit.in_words()]
        yield f"Fit to the targets ({label})", TextTable(["Target", *cells_table(fits[0]).headers[1:]], rows)
    if held_out := list(validation_tables(views[label]).values()):
        yield f"Validation, not fitted ({label})", targets_table(worst_of(held_out, _MOST_TARGETS))


def _rich_verdict(label: str, view: ResultView) -> Any:
    from rich.text import Text

    found = verdict(view)
    text = Text.assemble((f"Verdict on {printable(label)}: ", "bold"), (found.headline, _COLOURS[found.level]))
    for notice in found.warnings:
        text.append(f"\n- {printable(notice)}")
    return text.append("\n" + printable(" ".join(found.remarks)))


def _rich_table(title: str, table: TextTable) -> Any:
    """Every entry is passed as Text, since rich would read brackets in a string as markup."""
    import rich.box
    import rich.table
    from rich.text import Text

    heading = Text(printable(title), "bold")
    drawn = rich.table.Table(title=heading, title_justify="left", box=rich.box.SIMPLE_HEAD, show_edge=False)
    for column, header in enumerate(table.headers):
        drawn.add_column(Text(header), justify="left" if column < table.text_columns else "right", overflow="fold")
    for row in table.rows:
        drawn.add_row(*(Text(printable(entry)) for entry in row))
    return drawn
