"""Day and Walter's model of a breast screening trial, in closed form and as a microsimulation."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayescal import laws
from bayescal.checks import true_or_false
from bayescal.errors import InputError
from bayescal.models.tables import bundled_table
from bayescal.numerics.arrays import Array, Columns
from bayescal.problem.definition import Problem
from bayescal.simulators.microsimulation import Draw, Microsimulation
from bayescal.targets import Poisson

Cell = tuple[str, int, int]

_BUNDLED = {"cnbss2": "screening_cnbss2", "hip-like": "screening_hip_like"}
_CELL = ["kind", "screens", "year"]
_PRIORS = {"sojourn_rate": (0.05, 2.0), "miss_rate": (0.0, 0.8), "incidence": (0.0005, 0.006)}


def _screening_laws(params: Mapping[str, float]) -> dict[str, Any]:
    return {
        "sojourn": laws.Exponential(params["sojourn_rate"]),
        "onset": laws.Uniform(0, 1),
        "miss": laws.Bernoulli(params["miss_rate"]),
    }


@dataclass(frozen=True)
class Trial:
    """Yearly screens from time 0. Each life is a cancer that the trial could see, under every attendance."""

    cells: tuple[Cell, ...]

    def lives(self, draw: Draw) -> dict[str, Array]:
        screens, years = self._extent
        sojourn = draw("sojourn")
        # The span of time in which a cancer with this sojourn must start, to be screened or to surface.
        span = np.maximum(screens - 1 + sojourn, years)
        surfaces = draw("onset") * span
        year = np.ceil(surfaces)
        hidden = np.ones(draw.n, dtype=bool)
        seen = []
        for screen in range(screens):
            detectable = hidden & (surfaces - sojourn <= screen) & (screen < surfaces)
            found = detectable & np.logical_not(draw("miss", where=detectable))
            hidden &= ~found
            seen += [found, *(hidden & (year == later) for later in range(screen + 1, years + 1))]
        return {"cells": (np.array(seen) * span).T}

    def summarize(self, means: Mapping[str, Array], params: Mapping[str, float]) -> dict[str, Array]:
        """Cancers for each woman who has not had one in an earlier cell."""
        chances = params["incidence"] * means["cells"]
        positions, earlier = self._paths
        return {"cancers": chances[positions] / (1 - earlier @ chances)}

    @cached_property
    def _extent(self) -> tuple[int, int]:
        return int(max(screens for _, screens, _ in self.cells)), int(max(year for _, _, year in self.cells))

    @cached_property
    def _paths(self) -> tuple[Array, Array]:
        """Where each of the table's cells lies among the simulated ones, and which of those come before it."""
        screens, years = self._extent
        simulated: list[Cell] = []
        before: dict[Cell, list[Cell]] = {}
        attended: list[Cell] = []
        for screen in range(1, screens + 1):
            stage = [("screen", screen, screen), *(("interval", screen, year) for year in range(screen, years + 1))]
            before.update({cell: attended + stage[:at] for at, cell in enumerate(stage)})
            simulated += stage
            attended = attended + stage[:2]
        earlier = [[other in before[cell] for other in simulated] for cell in self.cells]
        return np.array([simulated.index(cell) for cell in self.cells]), np.array(earlier, dtype=float)


def screening(table: Any = "cnbss2", *, simulated: bool = False) -> Problem:
    """Cancers found at yearly screens, and between them.

    Cancers become detectable at the rate `incidence`, and surface by themselves at `sojourn_rate`. A
    screen misses one with chance `miss_rate`.

    Args:
        table: "cnbss2", the real counts of the second Canadian National Breast Screening Study;
            "hip-like", mostly synthetic counts like the HIP trial's; or a DataFrame or CSV file with the columns
            kind ("screen" or "interval"), screens (attended so far), year, women and cancers.
        simulated: Whether to give a microsimulation in place of the closed form. Its lives are cancers:
            100,000, or more for a trial that saw over 2,000.

    Returns:
        A Problem with three parameters and one Poisson target.

    Example:
        >>> list(bc.models.screening(simulated=True).targets)
        ['cancers']
    """
    trial = _read_trial(table)
    targets = {"cancers": Poisson(trial["cancers"], trial["women"])}
    if not true_or_false("simulated", simulated):
        return Problem(partial(_cancer_rates, cells=list(trial.index)), _PRIORS, targets, vectorized=True)
    design = Trial(tuple(trial.index))
    n = max(100_000, 50 * int(trial["cancers"].sum()))
    return Problem(Microsimulation(_screening_laws, design.lives, design.summarize), _PRIORS, targets, n=n)


def _cancer_rates(params: Columns, cells: list[tuple[str, int, int]]) -> dict[str, Array]:
    """Cancers for each woman still at risk, in each (kind, screens attended, year) cell."""
    miss, incidence = params["miss_rate"], params["incidence"]
    stay = np.exp(-params["sojourn_rate"])
    equilibrium = incidence / params["sojourn_rate"]
    last_year = max(year for _, _, year in cells)
    rates = {}
    detectable, diagnosed = equilibrium, np.zeros_like(incidence)
    for screen in range(1, max(screens for _, screens, _ in cells) + 1):
        found = (1 - miss) * detectable
        rates["screen", screen, screen] = found / (1 - diagnosed)
        # After a screen the detectable pool relaxes back to equilibrium. What enters and is not kept surfaces.
        pool, so_far = detectable - found, diagnosed + found
        for year in range(screen, last_year + 1):
            next_pool = equilibrium + (pool - equilibrium) * stay
            surfaced = incidence - (next_pool - pool)
            rates["interval", screen, year] = surfaced / (1 - so_far)
            pool, so_far = next_pool, so_far + surfaced
            if year == screen:
                detectable, diagnosed = pool, so_far
    return {"cancers": np.column_stack([rates[cell] for cell in cells])}


def _read_trial(table: Any) -> Any:
    if not isinstance(table, pd.DataFrame):
        try:
            table = bundled_table(_BUNDLED[table]) if table in _BUNDLED else pd.read_csv(table)
        except (OSError, TypeError, ValueError) as error:
            raise InputError(
                f"The trial table {table!r} cannot be read ({error}). Give {', '.join(map(repr, _BUNDLED))}, "
                "a DataFrame or a CSV file."
            ) from None
    missing = [column for column in [*_CELL, "women", "cancers"] if column not in table]
    if missing:
        raise InputError(f"The trial table lacks the columns {missing}. Add them.")
    for kind, screens, year in table[_CELL].itertuples(index=False):
        if not (screens >= 1 and ((kind == "screen" and year == screens) or (kind == "interval" and year >= screens))):
            raise InputError(
                f"The trial table has kind={kind!r}, screens={screens} and year={year}. Screens are yearly: "
                "give a 'screen' the year of its number, and an 'interval' that year or a later one."
            )
    return table.set_index(_CELL)
