"""Likelihood-ratio gradients and Hessians of an objective, and the Monte Carlo error of its optimum."""

from dataclasses import dataclass

import numpy as np

from bayescal.arrays import Array
from bayescal.methods.reweighted.source import LifeSource
from bayescal.methods.search.surface import Surface
from bayescal.methods.uncertainty.covariance import on_bound
from bayescal.microsimulation.engine import Pool
from bayescal.microsimulation.kernel import Totals, added, leaving_one_out
from bayescal.numerics.curvature import differences
from bayescal.numerics.region import made_positive
from bayescal.numerics.stencil import derivatives


@dataclass(frozen=True)
class Expansion:
    """The objective about a point, in the surface's coordinates.

    On a fixed sample each life's weight is smooth in the parameters, so differences of the weighted sums give
    the score-function derivatives to many digits, and no law needs derivatives of its own.
    """

    source: LifeSource
    surface: Surface
    u: Array
    gradient: Array
    # Made positive definite.
    hessian: Array
    # The stencil: its steps, its points on the user's scale, and each replicate's totals there.
    steps: Array
    x: Array
    totals: list[Totals]

    def gradient_with(self, means: Array) -> Array:
        """The gradient at `u` if the means on the stencil were these. It is NaN if the objective fails."""
        with np.errstate(invalid="ignore"):
            own, whole = (
                derivatives(self.source.values(self.surface.objective, each, self.x), self.steps)[0]
                for each in (means, added(self.totals).means)
            )
            return np.asarray(self.gradient + np.where(np.isfinite(own), own - whole, np.nan))

    def monte_carlo_error(self) -> Array:
        """The jackknife's sd of the optimum over samples of lives. A parameter that a bound holds has none."""
        gradients = np.array([self.gradient_with(totals.means) for totals in leaving_one_out(self.totals)])
        shifts = moves_for(gradients, self.hessian, ~on_bound(self.surface, self.u))
        return np.nan_to_num(shifts.std(axis=0) * np.sqrt(len(shifts) - 1), nan=np.inf)


def expansion_at(source: LifeSource, pool: Pool, surface: Surface, u: Array) -> Expansion | None:
    """`surface` is that of `pool`. None where the objective is not finite all round."""
    designs: list[Array] = []

    def recorded(points: Array) -> Array:
        designs.append(points)
        return surface(points)

    found = differences(recorded, u, surface.objective.unit, surface.region)
    if found is None:
        return None
    x = surface.coordinates.to_user(np.concatenate(designs)[-len(found.values) :])
    gradient, hessian = found.derivatives_at(u)
    hessian = made_positive(hessian, 1e-8 * surface.objective.unit)
    return Expansion(source, surface, u, gradient, hessian, found.steps, x, pool.by_replicate(source.usable(x)[1]))


def moves_for(gradients: Array, hessian: Array, free: Array) -> Array:
    """The Newton step for each row, in the free coordinates alone."""
    moves = np.zeros(gradients.shape)
    moves[:, free] = -np.linalg.solve(hessian[np.ix_(free, free)], gradients[:, free].T).T
    return moves


def rough_errors(surface: Surface, hessian: Array) -> Array:
    """Standard errors to judge Monte Carlo errors by, in the surface's coordinates."""
    return np.asarray(np.sqrt(surface.objective.unit * np.diag(np.linalg.inv(hessian))))
