"""SIMEST's criteria S1, S2 and S3, and their simulation noise, from Thompson, Atkinson and Brown (1986).

S1 is the likelihood without its constant, so its cells are in bin_counts.py.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayescal.arrays import Array
from bayescal.errors import InputError

# What turns each criterion into a value to minimise.
SIGNS = {"s1": -1.0, "s2": -1.0, "s3": 1.0}
STEP = 1e-5


@dataclass(frozen=True)
class Criterion:
    """A criterion for one simulated sample. S1 and S2 are better when higher, and S3 when lower.

    Attributes:
        name: "s1", "s2" or "s3".
        value: As the paper defines it.
        variance: Its variance over simulations of the same size. It falls as 1 / `n`.
        n: The size of the simulated sample.
    """

    name: str
    value: float
    variance: float
    n: int

    @property
    def signal_to_noise(self) -> float:
        """The value's size in standard deviations. It grows as the square root of `n`."""
        return abs(self.value) / self.variance**0.5 if self.variance else np.inf


def s2_cells(counts: Array, original: Array, shares: Array) -> Array:
    """Σ ln share, for the counts that the bins were made to equalise.

    Replicate data would have moved the edges. With the edges held, they tilt the terms to the same effect.
    """
    tilt = counts / original
    return tilt * np.log(shares) + tilt - tilt.sum() * shares


def s3_cells(counts: Array, shares: Array) -> Array:
    """Pearson's Σ (simulated share − observed share)² / observed share. An empty bin divides by half a count."""
    total = counts.sum()
    return (shares - counts / total) ** 2 * total / np.maximum(counts, 0.5)


def require_equal_counts(counts: Array) -> None:
    """S2 aims at equal shares whatever was observed. Refuse it where that could move a fit by a standard error."""
    if counts.min() == 0 or (np.ptp(counts) > 1 + 1e-9 and ((counts - counts.mean()) ** 2).sum() > counts.mean()):
        raise InputError(
            f"'s2' needs bins of equal counts, and these hold from {counts.min():g} to {counts.max():g}, so it "
            "would fit the wrong shares. Use 's1', which is the same criterion for any bins."
        )


def simulation_variance(criterion: Callable[[Array], Array], shares: Array, size: float) -> float:
    """The delta method's variance for `shares` from a multinomial sample: the paper's equations 25 and 31.

    `criterion` maps rows of shares to a value for each.
    """
    flat = shares.ravel()
    nudges = (STEP * np.diag(flat)).reshape(-1, *shares.shape)
    slopes = (criterion(shares + nudges) - criterion(shares - nudges)) / (2 * STEP * flat)
    return float(flat @ (slopes - flat @ slopes) ** 2 / size)
