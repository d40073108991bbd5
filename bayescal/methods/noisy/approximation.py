"""Stochastic approximation: Kiefer and Wolfowitz's method, and SPSA."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayescal.arrays import Array
from bayescal.checks import positive_number, whole_number
from bayescal.methods.noisy.base import FromOneStart
from bayescal.methods.noisy.checking import Plan
from bayescal.numerics.noisy.approximation import Approximation, Directions, every_axis, random_signs
from bayescal.numerics.noisy.survey import Survey
from bayescal.numerics.noisy.verdict import is_far_lower


@dataclass(frozen=True, kw_only=True)
class _StochasticApproximation(FromOneStart):
    _directions: ClassVar[Directions]

    gain: float = 1.0
    replications: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        positive_number("gain", self.gain)
        if self.replications is not None:
            whole_number("replications", self.replications, minimum=2)

    @property
    def _plan(self) -> Plan:
        # The estimate is the mean of the replications, unless their differences are shown to be biased.
        return Plan(0.2, follows=is_far_lower)

    @property
    def _keeps_one_stream(self) -> bool:
        return False

    def _descend(self, survey: Survey, starts: Array, rng: np.random.Generator) -> None:
        paired = self.common_random_numbers in (None, True) and not survey.landscape.frozen
        search = Approximation(survey, type(self)._directions, rng, float(self.gain), paired)
        search.run(starts[0], None if self.replications is None else int(self.replications))


@dataclass(frozen=True, kw_only=True)
class KieferWolfowitz(_StochasticApproximation):
    """Stochastic approximation from differences along every axis, with a Monte Carlo region.

    After Kiefer and Wolfowitz (1952), with the averaged iterates of Polyak and Juditsky (1992).

    Args:
        gain: Multiplies the gains, which come from the measured curvature.
        replications: The independent searches whose mean is the estimate. By default six more than the
            parameters, or as many as the budget can bear.
    """

    name = "kiefer-wolfowitz"
    _directions = every_axis


@dataclass(frozen=True, kw_only=True)
class SPSA(_StochasticApproximation):
    """Stochastic approximation from two runs a step, along a random direction, with a Monte Carlo region.

    After Spall (1992), with averaged iterates. Its options are those of `KieferWolfowitz`.
    """

    name = "spsa"
    _directions = random_signs
