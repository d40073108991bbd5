"""The best parameter set by some objective, found on the emulator."""

import numpy as np
import scipy

from bayescal.arrays import Array
from bayescal.methods.posterior.emulation.stand_in import StandIn
from bayescal.targets.objectives import Objective

_GENERATIONS, _MOST_POPULATION = 200, 64
# In units of log-likelihood.
_PRECISION = 1e-5
# This normal score is within a billionth of a range from its end.
_AT_A_BOUND = 6.0


def emulated_optimum(
    stand_in: StandIn, objective: Objective, draws: Array, rng: np.random.Generator
) -> tuple[Array, bool]:
    """Differential evolution from the posterior's draws and the best runs, kept to where the emulator is sure.

    It takes whole populations at once, and needs no gradient at the edge of a constraint or a failure.
    Returns the point, and whether it was held back from going further.
    """
    space, surrogate = stand_in.model.space, stand_in.surrogate
    most_doubt = max(0.5, 3 * np.median(surrogate.doubt(draws)))

    def values_at(x: Array) -> Array:
        sure = (surrogate.doubt(x) <= most_doubt) & (stand_in.side(x) > 0) & space.allowed(x)
        return np.where(sure, np.minimum(objective(surrogate.outputs(x), x) / objective.unit, 1e100), 1e100)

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
    if found.fun >= 1e100:
        return draws[0], True
    point = space.from_scores(found.x[None])
    open_ended = np.isinf(np.where(found.x > 0, space.high, space.low))
    at_the_end = (open_ended & (np.abs(found.x) > 0.98 * reach)).any()
    return point[0], bool(at_the_end or surrogate.doubt(point)[0] > 0.95 * most_doubt)
