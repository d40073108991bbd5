"""What a plot of pairs lays over the draws: optima, ellipses and regions."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayescal.arrays import Array
from bayescal.errors import InputError
from bayescal.results.plots.canvas import COLOURS
from bayescal.results.reading import Reading, chosen

_MARKERS = "XPD^sv"


def read_regions(regions: Any, names: Sequence[str]) -> list[Any]:
    given = list(regions) if isinstance(regions, list | tuple) else [] if regions is None else [regions]
    for region in given:
        if not hasattr(region, "boundary"):
            raise InputError(f"regions holds {repr(region)[:80]}. Give what bc.confidence_region returned.")
        chosen("parameter", list(region.parameters), names)
    return given


def overlaid(readings: Mapping[str, Reading], names: Sequence[str]) -> list[tuple[str, str, Reading, str]]:
    """The point methods that have these parameters, each with its colour, marker and label."""
    points = {label: reading for label, reading in readings.items() if reading.draws_are != "posterior"}
    looks = zip(itertools.cycle(COLOURS[1:]), itertools.cycle(_MARKERS), points.values(), points)
    return [look for look in looks if set(names) <= set(look[2].names)]


def columns(reading: Reading, rows: Array, names: Sequence[str]) -> Array:
    return rows[:, [reading.names.index(name) for name in names]]


def ellipse(reading: Reading, pair: tuple[str, str]) -> Array:
    """The normal 95% region about the estimate. A Hessian's draws are cut at the bounds, so its own matrix is used."""
    history = reading.groups.get("history", {})
    if reading.draws_are == "hessian" and "covariance" in history:
        covariance = history["covariance"].sel(parameter=list(pair), other_parameter=list(pair)).values
    else:
        covariance = np.cov(columns(reading, reading.draws, pair), rowvar=False)
    sds = np.sqrt(np.diag(covariance))
    phase = np.arccos(np.clip(covariance[0, 1] / max(sds.prod(), np.finfo(float).tiny), -1, 1))
    angles = np.linspace(0, 2 * np.pi, 181)[:, None] + [0, phase]
    return columns(reading, reading.point[None], pair) + np.sqrt(-2 * np.log(0.05)) * sds * np.cos(angles)


def reach_of(regions: Sequence[Any], name: str) -> Array:
    """The values that a parameter takes on the regions' outlines."""
    outlines = [np.empty(0)]
    for region in regions:
        others = [other for other in region.parameters if other != name]
        if others and name in region.parameters:
            outlines.append(region.boundary(name, others[0])[:, 0])
    values = np.concatenate(outlines)
    return values[np.isfinite(values)]
