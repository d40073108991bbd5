"""The point estimate: the optimum of an objective on the emulator, within the region where that is sure."""

import numpy as np
import scipy

from bayescal.methods.emulator.local import LocalEmulator
from bayescal.methods.emulator.surrogate import SimulatorSurrogate, near_radius
from bayescal.numerics.arrays import Array
from bayescal.numerics.weights import root_of
from bayescal.targets.objectives import Objective

# Limits of the differential evolution for the point estimate. It starts in the posterior, so needs no more.
_GENERATIONS, _MOST_POPULATION = 200, 64
# It stops at this spread of log-likelihoods in its population, far below the emulator's own error.
_PRECISION = 1e-5
# This normal score is within a billionth of a range from its end.
_AT_A_BOUND = 6.0
# The objective's value where the search may not go. It is finite, since SciPy takes the population's sd.
_EXCLUDED = 1e100

# The step of the local search's differences, in posterior sds, and the steepness of the wall about its region.
_STEP, _WALL = 1e-5, 10.0


def global_optimum(
    emulator: SimulatorSurrogate, objective: Objective, draws: Array, rng: np.random.Generator
) -> tuple[Array, bool]:
    """Minimise the emulated objective by differential evolution, within the region of low predictive sd.

    That method predicts a whole population at once, and needs no gradient at the edge of a constraint or of a
    failing region. Returns the point, and whether it lies on the edge of the region searched.
    """
    space, surrogate = emulator.model.space, emulator.surrogate
    largest_sd = max(0.5, 3 * np.median(surrogate.predictive_sd(draws)))

    def values_at(x: Array) -> Array:
        sure = (surrogate.predictive_sd(x) <= largest_sd) & (emulator.side(x) > 0) & space.allowed(x)
        return np.where(sure, np.minimum(objective(surrogate.outputs(x), x) / objective.unit, _EXCLUDED), _EXCLUDED)

    size = min(16 + 5 * space.size, _MOST_POPULATION)
    known = np.concatenate([surrogate.training.x, np.unique(draws, axis=0)])
    best = known[np.argsort(values_at(known), kind="stable")[: size // 2]]
    start = space.to_scores(np.concatenate([best, draws[rng.choice(len(draws), size // 2)]]))
    reach = np.maximum(np.abs(space.to_scores(known)).max(axis=0) + 2, _AT_A_BOUND)
    found = scipy.optimize.differential_evolution(
        lambda u: values_at(space.from_scores(u.T)),
        scipy.optimize.Bounds(-reach, reach),
        init=start,
        vectorized=True,
        updating="deferred",
        mutation=(0.4, 0.9),
        recombination=0.9,
        maxiter=_GENERATIONS,
        tol=0,
        atol=_PRECISION,
        polish=False,
        rng=rng,
    )
    if found.fun >= _EXCLUDED:
        return draws[0], True
    point = space.from_scores(found.x[None])
    open_ended = np.isinf(np.where(found.x > 0, space.high, space.low))
    at_the_end = (open_ended & (np.abs(found.x) > 0.98 * reach)).any()
    return point[0], bool(at_the_end or surrogate.predictive_sd(point)[0] > 0.95 * largest_sd)


def local_optimum(emulator: LocalEmulator, objective: Objective, draws: Array) -> tuple[Array, bool]:
    """As `global_optimum`, by BFGS from the best draw, within the ellipsoid that the runs have covered."""
    space, size = emulator.density.space, draws.shape[1]
    scores = space.to_scores(draws)
    centre = scores.mean(axis=0)
    root, reach = (
        root_of(np.vstack([(scores - centre) / np.sqrt(len(scores)), 1e-12 * np.eye(size)])),
        near_radius(size),
    )

    def values_at(white: Array) -> Array:
        at = centre + white @ root.T
        values = np.fmin(objective(emulator.outputs(at), space.from_scores(at)) / objective.unit, _EXCLUDED)
        beyond = np.maximum(np.linalg.norm(white, axis=1) - reach, 0)
        return np.where(emulator.density.allowed(at), values + _WALL * beyond**2, _EXCLUDED)

    def with_gradient(white: Array) -> tuple[float, Array]:
        values = values_at(white + _STEP * np.eye(size + 1, size, k=-1))
        return values[0], np.where(values[1:] < _EXCLUDED, values[1:] - values[0], 0) / _STEP

    white = np.linalg.solve(root, (scores - centre).T).T
    start = white[values_at(white).argmin()]
    found = scipy.optimize.minimize(with_gradient, start, jac=True, method="BFGS", options={"maxiter": _GENERATIONS})
    end = found.x if found.fun <= values_at(start[None])[0] else start
    return space.from_scores(centre + end[None] @ root.T)[0], bool(np.linalg.norm(end) > reach)
