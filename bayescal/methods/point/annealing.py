"""Simulated annealing."""

from dataclasses import dataclass

import numpy as np
import scipy

from bayescal.arrays import Array
from bayescal.checks import whole_number
from bayescal.methods.point.exploring import Explored, GlobalOptimiser
from bayescal.methods.search.surface import Points


@dataclass(frozen=True, kw_only=True)
class Annealing(GlobalOptimiser):
    """Simulated annealing, for a surface with many optima. It makes one run at a time.

    The generalised form of Xiang, Sun, Fan and Gong (1997), from SciPy.
    """

    name = "annealing"

    # Each takes two runs for each parameter.
    temperatures: int = 300

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("temperatures", self.temperatures)

    def _most_exploring(self, parameters: int) -> int:
        return 2 * parameters * int(self.temperatures)

    def _explore(self, function: Explored, first: Points, box: Array, rng: np.random.Generator) -> None:
        scipy.optimize.dual_annealing(
            # SciPy would draw new starts without end if the first value were not finite.
            lambda u: min(function(u[None])[0], 1e300),
            box,
            maxiter=int(self.temperatures),
            no_local_search=True,
            x0=function.best.u[0],
            rng=int(rng.integers(2**63)),
        )
