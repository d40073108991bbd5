"""A search of the prior for places to start from."""

import numpy as np

from bayescal.arrays import Array
from bayescal.errors import InputError, SimulatorError
from bayescal.methods.search.surface import Points, Surface
from bayescal.numerics.designs import sobol
from bayescal.numerics.spreading import farthest_first

_MOST_SEARCH_RUNS = 20_000
_GOOD_SHARE = 0.25


def prior_points(surface: Surface, size: int, rng: np.random.Generator) -> Array:
    """Evenly spread points of the prior that the constraint allows, in coordinates."""
    space = surface.space
    x = space.from_unit(sobol(min(int(np.ceil(size / space.allowed_share)), 2**16), space.size, rng))
    x = x[space.allowed(x)][:size]
    if len(x) < size:
        x = np.concatenate([x, space.sample_prior(size - len(x), rng)])
    return surface.coordinates.from_user(x)


def search_prior(surface: Surface, rng: np.random.Generator, size: int | None = None) -> Points:
    """Run `size` points of the prior, and go on until some point has a finite objective.

    The values are all inf only if the budget ended first. It never raises BudgetSpent.
    """
    size = size or 20 + 10 * surface.size
    seen = surface.run(prior_points(surface, size, rng))
    while not np.isfinite(seen.values).any() and surface.remaining:
        if len(seen) >= _MOST_SEARCH_RUNS:
            raise nothing_fits(surface)
        size = min(max(size, len(seen) // 4), 1000)
        wider = np.concatenate([_near_misses(surface, seen, size, rng), prior_points(surface, size // 2 + 1, rng)])
        seen = Points.join([seen, surface.run(wider)])
    return seen


def well_spread(seen: Points, count: int) -> Points:
    """The best point, then each time the good point that lies farthest from those already taken."""
    finite = int(np.isfinite(seen.values).sum())
    good = seen[np.argsort(seen.values, kind="stable")[: min(finite, max(2 * count, int(_GOOD_SHARE * len(seen))))]]
    return good[farthest_first(good.u, count)]


def find_starts(surface: Surface, rng: np.random.Generator, start: object = None, count: int = 1) -> Points:
    """Up to `count` points with finite values: the user's `start`, if given, then good and well-spread ones.

    There are none only if the budget ended first. It never raises BudgetSpent.
    """
    parts = []
    if start is not None:
        parts.append(_run_start(surface, start))
    if count > len(parts):
        seen = search_prior(surface, rng, 20 + 10 * surface.size + 4 * count)
        parts.append(well_spread(seen, count - len(parts)))
    return Points.join(parts)


def nothing_fits(surface: Surface) -> Exception:
    """The error for a search in which no run had a finite objective."""
    evaluator = surface.evaluator
    if len(evaluator.ledger.failures) == evaluator.runs:
        return SimulatorError(f"All {evaluator.runs:,} runs failed. Mend the simulator, or narrow the priors.")
    culprits = ", ".join(f"{name!r} ruled out {count:,}" for name, count in evaluator.ruled_out_by.items() if count)
    return InputError(
        f"None of {evaluator.runs:,} parameter sets from the priors had a finite {surface.objective.name}"
        f"{f': the target {culprits}' if culprits else ''}. Check that the simulator's outputs are on the "
        "targets' scale, then widen the targets or move the priors."
    )


def _run_start(surface: Surface, start: object) -> Points:
    u, model = surface.coordinates.read_start(start), surface.evaluator.model
    # A stochastic simulator can give zero likelihood by chance.
    for _ in range(4 if model.takes_rng or model.n else 1):
        point = surface.run(u[None])
        if np.isfinite(point.values).all():
            return point
    failure = surface.evaluator.ledger.failures.get(int(point.runs[0]))
    culprits = [repr(name) for name, count in surface.evaluator.ruled_out_by.items() if count]
    why = f"the simulator gave {failure.message}" if failure else f"the {surface.objective.name} is not finite"
    raise InputError(
        f"At start={surface.space.params(point.x[0])} {why}{f' for {culprits[0]}' if culprits else ''}. "
        "Give another start, or leave it out to have the prior searched."
    )


def _near_misses(surface: Surface, seen: Points, size: int, rng: np.random.Generator) -> Array:
    """New points among those that came closest to having any likelihood, by differential evolution's move."""
    made = seen[seen.runs >= 0][-5000:]
    misses = surface.objective.targets.miss(surface.evaluator.outputs(made.runs))
    known = np.flatnonzero(misses > 0)
    if len(known) < 3:
        return np.empty((0, surface.size))
    closest = made.u[known[np.argsort(misses[known], kind="stable")[: 6 + 3 * surface.size]]]
    base, head, tail = closest[rng.integers(len(closest), size=(3, size))]
    jitter = 0.1 * closest.std(axis=0) * rng.standard_normal(base.shape)
    return base + rng.uniform(0.3, 1.0, (size, 1)) * (head - tail) + jitter
