"""What every emulator offers, whether it has learnt a simulator's outputs or only a log-likelihood."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from bayescal.arrays import Array, Columns
from bayescal.methods.posterior.emulation.training import Training

LogLikelihood = Callable[[Array], Array]


class Surrogate(Protocol):
    """Each `x` has a row for each parameter set, on the user's scale. So has `around`: sets in the posterior."""

    training: Training
    # For each of the training sets: how far it lies from fitting well, where 0 is near enough to matter.
    remoteness: Array

    def outputs(self, x: Array) -> Columns:
        """The best guess of each target's output."""

    def varied_outputs(self, x: Array, count: int, rng: np.random.Generator) -> list[Columns]:
        """Outputs that the simulator might as well give, for all that the emulator knows."""

    def widened(self, around: Array) -> LogLikelihood:
        """The log-likelihood with the emulator's uncertainty in the posterior counted in."""

    def hopeful(self, around: Array | None) -> LogLikelihood:
        """The log-likelihood if the emulator's errors all favour a set: low only where it is ruled out.

        With `around`, errors far larger than those there are not believed, so that sampling stays nearby.
        """

    def doubt(self, x: Array) -> Array:
        """The emulator's sd, in units in which 1 matters."""

    def left_out(self) -> tuple[Array, Columns]:
        """Indices of training sets, and the outputs of each as predicted from all the others."""


def near_radius(parameters: int) -> float:
    """The posterior lies within this many sds of its peak."""
    return float(np.sqrt(parameters) + 3)
