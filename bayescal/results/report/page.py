"""The report's page: its pictures, and the filling of its template."""

import base64
import io
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from bayescal.errors import InputError
from bayescal.results import tables
from bayescal.results.plots import marginals
from bayescal.results.plots.canvas import PANEL_SIZE, Panel, legend_entries, styled
from bayescal.results.plots.fit import fit_panels
from bayescal.results.plots.marginals import comparison_panels, comparison_size
from bayescal.results.plots.pairs import pair_panels
from bayescal.results.plots.sensitivity import most_sensitive, sensitivity_panels
from bayescal.results.plots.validation import emulator_panels, search_panel
from bayescal.results.report import details
from bayescal.results.report.details import methods_call, methods_paragraph, software_versions
from bayescal.results.report.drivers import conflict_sentence, drivers_table
from bayescal.results.report.provenance import papers
from bayescal.results.sensitivity import power_scaling
from bayescal.results.storage import replacing
from bayescal.results.summary import between_modes
from bayescal.results.tables import fit_tables, worst_of
from bayescal.results.verdict import verdict
from bayescal.results.view import ResultView, main_label, parameters_of, views_of
from bayescal.results.wording import joined, printable

# Scatter plots are embedded as bitmaps. This is sharp on a screen, and keeps the file small.
_DPI = 170
# These keep the report of a large problem quick to write and to open: panels of the fit, pairs of parameters,
# and rows in one target's table.
_MOST_FITS, _MOST_PAIRS, _MOST_CELLS = 60, 12, 400
# Likewise for sensitivity: the estimates that are described, and those that are drawn.
_MOST_DRIVEN, _MOST_SENSITIVE = 120, 9


@dataclass(frozen=True)
class Picture:
    title: str
    source: str


@dataclass(frozen=True)
class Gallery:
    pictures: list[Picture]
    # Each entry of the legend, with its symbol as the picture.
    legend: list[Picture]


def report(results: Any, path: str | PathLike[str] = "report.html", *, title: str = "Calibration report") -> Path:
    """Write a report of one calibration, or of several, as one HTML file that needs no network.

    Args:
        results: One result, a list of them, or a dict from a label to each. The path of a saved result may
            stand for any of them. Of several, all are compared and one is shown in full: the first
            posterior, with those that converged preferred.
        path: The file to write, ending in .html. One that is already there is replaced.
        title: The page's heading.

    Returns:
        The path of the file.

    Example:
        >>> targets = {"cases": bc.targets.Binomial(12, n=100)}
        >>> problem = bc.Problem(lambda p: {"cases": p["risk"]}, {"risk": (0, 1)}, targets)
        >>> result = bc.calibrate(problem, "bfgs", seed=1)
        >>> bc.report(result, "risk.html", title="Risk of disease").name
        'risk.html'
    """
    import jinja2

    if isinstance(path, str | PathLike) and Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report's path is {str(path)!r}. Give the name of a file that ends in .html.")
    views = views_of(results)
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    with replacing(path) as partial:
        page = pages.get_template("report.html").render(title=printable(title), **_contents(views))
        partial.write_text(page, encoding="utf-8", errors="replace")
    return Path(path).expanduser()


def _contents(views: Mapping[str, ResultView]) -> dict[str, Any]:
    label, several = main_label(views), len(views) > 1
    main, count = views[label], len(views[label].names)
    searches = [search_panel(*item) for item in views.items()]
    compared = comparison_panels(views, parameters_of(views)) if several else []
    sensitivity = _sensitivity_section(main)
    return {
        "label": label,
        "main": main,
        "several": several,
        "calibrations": [
            _calibration_section(label, view, view is main and "table" in sensitivity) for label, view in views.items()
        ],
        "between_modes": joined(between_modes(main)),
        "held_out": _validation_section(main),
        "sensitivity": sensitivity,
        "estimates": tables.estimates_table({label: main}),
        "fit": _fit_section(list(fit_tables(main).values())),
        "marginals": gallery(marginals.marginal_panels(main, main.names), (3.2, 1.7)),
        "pairs": gallery(pair_panels(views, _MOST_PAIRS), (3.2, 2.7)),
        "all_pairs": count * (count - 1) // 2,
        "compared": tables.estimates_table(views),
        "costs": tables.costs_table(views),
        "comparison": gallery(compared, comparison_size(views)),
        "searches": gallery([panel for panel in searches if panel]),
    }


def _validation_section(view: ResultView) -> dict[str, Any] | None:
    if "validation_data" not in view.groups:
        return None
    predicted = view.groups.get("validation_fit", {})
    return {
        "fit": _fit_section(list(tables.validation_tables(view).values())),
        "unknown": joined([str(name) for name in view.groups["validation_data"] if name not in predicted]),
        "bases": {each.attrs["basis"] for each in predicted.values()},
    }


def _sensitivity_section(view: ResultView) -> dict[str, Any]:
    try:
        found = power_scaling(view)
    except InputError as error:
        return {"why_not": str(error)}
    names = most_sensitive(found, _MOST_DRIVEN)
    return {
        "table": drivers_table(found, names),
        "left_out": found.shift.shape[1] - len(names),
        "gallery": gallery(sensitivity_panels(found, most_sensitive(found, _MOST_SENSITIVE)), (3.2, 2.0)),
        "conflict": conflict_sentence(view),
        "doubts": found.notices,
    }


def _fit_section(fits: Sequence[tables.FitTable]) -> dict[str, Any] | None:
    if not fits:
        return None
    panels, note = fit_panels(fits, _MOST_FITS)
    listed = worst_of(fits, _MOST_FITS)
    return {
        "gallery": gallery(panels),
        "note": note,
        "targets": tables.targets_table(listed),
        "left_out": len(fits) - len(listed),
        "cells": {each.name: tables.cells_table(each) for each in listed if len(each.cells) <= _MOST_CELLS},
    }


def _calibration_section(label: str, view: ResultView, with_sensitivity: bool) -> dict[str, Any]:
    return {
        "label": label,
        "verdict": verdict(view),
        "figures": details.figures_table(view),
        "chains": details.chains_table(view),
        "validation": gallery(emulator_panels(view), (3.2, 2.7)),
        "paragraph": methods_paragraph(view),
        "call": methods_call(view),
        "software": software_versions(view),
        "problem": _problem_of(view),
        "simulator": details.simulator_in_words(view),
        "papers": papers(view, with_sensitivity),
        "effective_draws": details.effective_draws_note(view),
        "priors": details.priors_table(view),
        "families": details.families_table(view) if "observed_data" in view.groups else None,
    }


def _problem_of(view: ResultView) -> list[Any]:
    """What two calibrations must share for the report to describe their problem once."""
    groups = [view.groups[name] for name in ("observed_data", "constant_data") if name in view.groups]
    data = [(name, values.values.tobytes()) for group in groups for name, values in group.data_vars.items()]
    return [*(view.settings[key] for key in ("priors", "constraint", "targets", "simulator", "versions")), data]


def gallery(panels: Sequence[Panel], size: tuple[float, float] = PANEL_SIZE) -> Gallery:
    from matplotlib.figure import Figure

    pictures, entries = [], {}
    with styled():
        for panel in panels:
            figure = Figure(figsize=size, layout="constrained")
            panel.draw(figure.add_subplot())
            pictures.append(Picture(panel.title, _data_uri(figure)))
            entries.update(legend_entries(figure.axes))
        return Gallery(pictures, [Picture(label, _symbol(handle)) for label, handle in entries.items()])


def _symbol(handle: Any) -> str:
    from matplotlib.collections import PolyCollection
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    if isinstance(handle, PolyCollection):
        # matplotlib 3.10.0 refuses a band from another figure.
        face, edge = (next(iter(colours), "none") for colours in (handle.get_facecolor(), handle.get_edgecolor()))
        handle = Patch(facecolor=face, edgecolor=edge, linewidth=handle.get_linewidth()[0])
    figure = Figure(figsize=(0.28, 0.16))
    figure.legend([handle], [""], loc="center", borderpad=0, handletextpad=0, borderaxespad=0)
    return _data_uri(figure)


def _data_uri(figure: Any) -> str:
    file = io.BytesIO()
    with warnings.catch_warnings():
        # The browser sets the text, and has the letters that matplotlib's own font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        if engine := figure.get_layout_engine():
            # Left to itself, savefig would draw the whole figure once more, only to lay it out.
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(file, format="svg", dpi=_DPI, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()
