"""The downhill simplex method."""

from dataclasses import dataclass

import numpy as np

from bayescal.arrays import Array
from bayescal.checks import one_of
from bayescal.errors import InputError
from bayescal.methods.noisy.checking import PUBLISHED, Plan
from bayescal.methods.noisy.direct import DirectSearch
from bayescal.methods.search.surface import Points, Surface
from bayescal.numerics.lockstep import in_lockstep
from bayescal.numerics.noisy.rounds import search_in_rounds
from bayescal.numerics.noisy.simplex import VARIANTS, lasting_simplex, noisy_simplex
from bayescal.numerics.noisy.survey import Survey
from bayescal.numerics.simplex import End, simplex_search

# The simplex has only to find the valley's floor: the polish goes on from there in far fewer runs.
_TOLERANCE = 1e-2


@dataclass(frozen=True, kw_only=True)
class NelderMead(DirectSearch):
    """The downhill simplex, which needs no derivatives, from several starts.

    After Nelder and Mead (1965), with the coefficients of Gao and Han (2012) where there is no noise.

    Args:
        variant: "adaptive" raises `n`, or repeats its runs, when noise hides the simplex's order. "NMSM1" is
            the plain simplex, and "NMSM2" that of Barton and Ivey (1996), each from one start.
    """

    name = "nelder-mead"

    variant: str = "adaptive"

    def __post_init__(self) -> None:
        super().__post_init__()
        if one_of("variant", self.variant, ("adaptive", *VARIANTS)) in VARIANTS and self.starts not in (None, 1):
            raise InputError(
                f"starts is {self.starts!r}, but {self.variant} has one start. Leave out starts or variant."
            )

    @property
    def _start_count(self) -> int:
        return 1 if self.variant in VARIANTS else super()._start_count

    @property
    def _plan(self) -> Plan:
        return PUBLISHED if self.variant in VARIANTS else super()._plan

    def _descend(self, survey: Survey, starts: Array, rng: np.random.Generator) -> None:
        if self.variant in VARIANTS:
            noisy_simplex(survey.landscape, starts[0], survey.axes, VARIANTS[self.variant])
        else:
            search_in_rounds(survey, starts, lasting_simplex)

    def _search(self, surface: Surface, first: Points, rng: np.random.Generator) -> list[End]:
        tolerance = _TOLERANCE * surface.objective.unit
        searches = [
            simplex_search(u, value, self._first_steps(surface, u), surface.region, tolerance)
            for u, value in zip(first.u, first.values, strict=True)
        ]
        return in_lockstep(searches, surface.shared)
