"""Random search on a Latin hypercube."""

from dataclasses import dataclass

import numpy as np

from bayescal.arrays import Array
from bayescal.methods.point.sweeping import MOST_SETS, DesignMethod
from bayescal.numerics.designs import latin_hypercube
from bayescal.space import ParameterSpace


@dataclass(frozen=True, kw_only=True)
class LHS(DesignMethod):
    """A Latin hypercube sample of the priors, of which the best-fitting sets are kept.

    After McKay, Beckman and Conover (1979). `max_runs` is its size, 10,000 by default.
    """

    name = "lhs"

    def _design(self, space: ParameterSpace, runs: int, rng: np.random.Generator) -> Array:
        # The margin makes it likely that a constraint leaves enough.
        size = (
            min(int((runs + 4 * runs**0.5) / space.allowed_share), max(MOST_SETS, runs)) if space.constrained else runs
        )
        x = space.from_unit(latin_hypercube(size, space.size, rng))
        return x[space.allowed(x)][:runs]
