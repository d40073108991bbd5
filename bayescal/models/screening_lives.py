"""The screening model as a microsimulation, in the form of the score-function paper."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayescal import laws
from bayescal.arrays import Array
from bayescal.microsimulation.draw import Draw

Cell = tuple[str, int, int]


def screening_laws(params: Mapping[str, float]) -> dict[str, Any]:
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
