"""Response surface methodology."""

from dataclasses import dataclass, replace

import numpy as np

from bayescal.arrays import Array
from bayescal.checks import one_of, true_or_false
from bayescal.errors import InputError
from bayescal.methods.noisy.base import FIRST_STEP, FromOneStart
from bayescal.methods.noisy.checking import PUBLISHED, Plan
from bayescal.methods.search.surface import Points, Surface
from bayescal.numerics.noisy.adaptive_surface import adaptive_surface
from bayescal.numerics.noisy.response_surface import VARIANTS, response_surface
from bayescal.numerics.noisy.survey import Survey

_MOST_IN_FULL = 12


@dataclass(frozen=True, kw_only=True)
class RSM(FromOneStart):
    """Response surfaces: planes and quadratics fitted on designs. The first choice for a noisy simulator.

    After Neddermeijer, van Oortmarssen, Piersma, Dekker and Habbema (1999).

    Args:
        variant: "adaptive" sizes its designs by the noise, pools them, and returns to planes when the
            optimum is far. "RSM1" to "RSM4" are the paper's algorithms.
        fractional: Whether designs take a fraction of the corners. By default only the adaptive form's do.
    """

    name = "rsm"

    variant: str = "adaptive"
    fractional: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("variant", self.variant, ("adaptive", *VARIANTS))
        if self.fractional is not None:
            true_or_false("fractional", self.fractional)
            if not self.fractional and self.variant == "adaptive":
                raise InputError(
                    "fractional is False, but the adaptive form has only fractional designs. "
                    "Leave it out, or give a variant from 'RSM1' to 'RSM4'."
                )

    @property
    def _plan(self) -> Plan:
        # Common random numbers leave the estimate to be checked on other streams.
        return PUBLISHED if self.variant in VARIANTS else Plan(0.3, 12 if self._keeps_one_stream else 2)

    def _first_steps(self, surface: Surface, at: Array) -> Array:
        # The paper's designs never grow, and move by more than their own width, so they must begin small.
        return surface.coordinates.read_steps(
            self.steps, at, FIRST_STEP / 4 if self.variant in VARIANTS else FIRST_STEP
        )

    def _first_points(self, surface: Surface, rng: np.random.Generator) -> Points:
        if self.variant in VARIANTS and not self.fractional and surface.size > _MOST_IN_FULL:
            raise InputError(
                f"With {surface.size} parameters, each design of {self.variant} takes over {2**surface.size:,} runs. "
                "Give fractional=True, or leave out the variant."
            )
        return super()._first_points(surface, rng)

    def _descend(self, survey: Survey, starts: Array, rng: np.random.Generator) -> None:
        if self.variant in VARIANTS:
            rules = replace(VARIANTS[self.variant], fractional=bool(self.fractional))
            response_surface(survey.landscape, starts[0], np.abs(survey.axes).sum(axis=1), rules)
        else:
            adaptive_surface(survey, starts[0])
