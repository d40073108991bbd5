"""Panels as images inside the page. Each is its own image, so that they flow to fit a phone or a sheet of paper."""

import base64
import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bayescal.results.plots.canvas import PANEL_SIZE, Panel, legend_entries, styled

# For the clouds of points, which are too many to keep as shapes.
_DOTS_AN_INCH = 170


@dataclass(frozen=True)
class Picture:
    title: str
    source: str


@dataclass(frozen=True)
class Gallery:
    pictures: list[Picture]
    # Each entry of the legend, with its symbol as the picture.
    legend: list[Picture]


def gallery(panels: Sequence[Panel], size: tuple[float, float] = PANEL_SIZE) -> Gallery:
    from matplotlib.figure import Figure

    pictures, entries = [], {}
    with styled():
        for panel in panels:
            figure = Figure(figsize=size, layout="constrained")
            panel.draw(figure.add_subplot())
            pictures.append(Picture(panel.title, _embedded(figure)))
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
    return _embedded(figure)


def _embedded(figure: Any) -> str:
    file = io.BytesIO()
    with warnings.catch_warnings():
        # The browser sets the text, and has the letters that matplotlib's own font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure.savefig(file, format="svg", dpi=_DOTS_AN_INCH, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()
