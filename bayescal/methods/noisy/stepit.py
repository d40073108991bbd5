"""Chandler's direct search."""

from dataclasses import dataclass

import numpy as np

from bayescal.arrays import Array
from bayescal.methods.noisy.direct import DirectSearch
from bayescal.numerics.noisy.rounds import search_in_rounds
from bayescal.numerics.noisy.stepit import stepit_search
from bayescal.numerics.noisy.survey import Survey


@dataclass(frozen=True, kw_only=True)
class Stepit(DirectSearch):
    """A direct search along one axis at a time, from several starts, with more lives as noise hides its way.

    After Chandler (1969), as Thompson, Atkinson and Brown use it for SIMEST.
    """

    name = "stepit"

    def _descend(self, survey: Survey, starts: Array, rng: np.random.Generator) -> None:
        search_in_rounds(survey, starts, stepit_search)
