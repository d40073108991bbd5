"""The look that all figures share, and the grid that holds their panels."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescal.results.wording import printable

# matplotlib.figure.Figure, which is imported only when a plot is made.
Figure = Any

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, INK, GREY = COLOURS[0], "#1a1a1a", "#8c8c8c"
MID_BLUE, PALE_BLUE, PALE_GREY = "#7fb8d9", "#d6e8f3", "#e4e4e4"
PANEL_SIZE = (3.2, 2.3)

_STYLE = {
    # A user's name with dollar signs in it is no formula.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.titlelocation": "left",
    "axes.titlesize": 9.5,
    "axes.labelsize": 8.5,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "figure.titlesize": 9.5,
    "lines.linewidth": 1.4,
    "font.size": 8.5,
    "svg.fonttype": "none",
    "svg.hashsalt": "bayescal",
}


@dataclass(frozen=True)
class Panel:
    title: str
    # Draws on the axes that it is given. Whatever it labels goes into the figure's legend.
    draw: Callable[[Any], None]


@contextmanager
def styled() -> Iterator[None]:
    import matplotlib

    with matplotlib.rc_context(_STYLE):
        yield


@contextmanager
def panels(
    count: int, size: tuple[float, float] = PANEL_SIZE, columns: int | None = None, note: str = ""
) -> Iterator[tuple[Figure, list[Any]]]:
    """A pyplot figure with `count` axes of about `size` inches. A legend of all labelled artists is added after."""
    from matplotlib import pyplot

    columns = columns or (count if count <= 3 else 2 if count == 4 else 3 if count <= 12 else 4 if count <= 24 else 5)
    rows = math.ceil(count / columns)
    with styled():
        width = max(columns * size[0], 4.2)
        figure = pyplot.figure(figsize=(width, rows * size[1] + 0.5), layout="constrained")
        try:
            yield figure, [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
        except BaseException:
            pyplot.close(figure)
            raise
        if note:
            figure.suptitle(note)
        _add_legend(figure, figure.axes, width)


def grid(drawn: Sequence[Panel], size: tuple[float, float] = PANEL_SIZE, note: str = "") -> Figure:
    with panels(len(drawn), size, note=note) as (figure, axes):
        for panel, ax in zip(drawn, axes, strict=True):
            panel.draw(ax)
            # A title starts where the axes do, to the right of their labels.
            indent = max((len(label.get_text()) for label in ax.get_yticklabels()), default=0)
            ax.set_title(wrapped(panel.title, int(10.5 * size[0] - 0.7 * indent)))
    return figure


def legend_entries(axes: Sequence[Any]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for ax in axes:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    return entries


def _add_legend(figure: Figure, axes: Sequence[Any], width: float) -> None:
    if entries := legend_entries(axes):
        labels = [wrapped(label, 44) for label in entries]
        fitting = int(width / (0.6 + 0.062 * min(max(map(len, labels)), 44)))
        figure.legend(list(entries.values()), labels, loc="outside lower center", ncols=max(fitting, 1))


def wrapped(text: str, width: int = 32, lines: int = 3) -> str:
    """A user's text, made to fit."""
    parts: list[str] = []
    # A line may end after a space or an underscore, and inside a word only if that is too long for any line.
    for word in re.findall(rf"[^ _]{{1,{width}}}[ _]?|[ _]", printable(text)):
        if parts and len(parts[-1] + word.rstrip()) <= width:
            parts[-1] += word
        else:
            parts.append(word)
    parts = [part.strip() for part in parts]
    return "\n".join(parts if len(parts) <= lines else [*parts[: lines - 1], parts[lines - 1][: width - 1] + "…"])


def numeric_axis(axis: Any, logarithmic: bool = False, ticks: int = 4) -> None:
    """Few enough ticks that long numbers do not touch."""
    from matplotlib import ticker

    if logarithmic:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    low, high = sorted(axis.get_view_interval())
    # A power of ten at the axis's end is easily missed, or taken for the neighbouring panel's.
    exponents = not 1e-3 <= max(abs(low), abs(high)) < 1e6 or (logarithmic and low < 1e-5)
    if logarithmic:
        steps = (1.0,) if high > 30 * low else (1.0, 3.0) if high > 8 * low else (1.0, 2.0, 5.0)
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=ticks + 1))
        axis.set_minor_locator(ticker.NullLocator())
    elif exponents and axis.axis_name == "x":
        axis.set_major_locator(ticker.MaxNLocator(3, steps=[1, 2, 3, 4, 5, 10], min_n_ticks=2))
    else:
        axis.set_major_locator(ticker.MaxNLocator(ticks + 1, steps=[1, 2, 5, 10], min_n_ticks=3))
    if exponents:
        axis.set_major_formatter(_with_exponent)
    elif logarithmic:
        axis.set_major_formatter("{x:g}")


def _with_exponent(value: float, _: int) -> str:
    text = np.format_float_scientific(value, precision=11, trim="-", exp_digits=1)
    return text.replace("+", "").replace(".e", "e").replace("-", "−") if value else "0"
