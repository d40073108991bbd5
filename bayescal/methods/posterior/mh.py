"""Metropolis-Hastings."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayescal.checks import whole_number
from bayescal.errors import InputError
from bayescal.fit import Fit, Task, in_chains
from bayescal.methods.base import Method
from bayescal.methods.posterior.audit import survey
from bayescal.methods.posterior.chains import run_chains, search_for_starts, spread_starts
from bayescal.methods.posterior.density import SimulatorDensity
from bayescal.methods.posterior.outcome import sampled_fit, short_of_ess
from bayescal.numerics.importance.density import Points
from bayescal.numerics.metropolis import Metropolis

# In normal scores: a start on a bound is infinitely far out, and a walk would be long in coming back.
_FARTHEST_START = 8.0


@dataclass(frozen=True, kw_only=True)
class MH(Method):
    """Metropolis-Hastings: chains that mix random-walk steps with jumps between modes.

    A search of the prior gives the starts and the jumps' proposal. The walk adapts during warm-up only
    (Haario et al. 2001).

    Args:
        chains: At least four. Each step runs one parameter set for each chain.
        start: A dict by parameter, where all chains then begin.
    """

    name = "mh"
    kind = "posterior"

    chains: int = 4
    start: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        whole_number("chains", self.chains, minimum=4)

    def _run_cap(self, parameters: int, ess: int) -> int:
        return 60_000 + 4000 * parameters + 40 * ess

    def _fit(self, task: Task) -> Fit:
        density, chains = SimulatorDensity(task), int(self.chains)
        given = self._given_start(task, density)
        if given and density.remaining <= 0:
            return sampled_fit(
                task, density, in_chains(given.runs.repeat(task.draws)), 1, [short_of_ess(task, 1, task.ess)]
            )
        search = survey(task, density, 0.2) if given else search_for_starts(task, density)
        starts = given[np.zeros(chains, dtype=int)] if given else spread_starts(search, chains, task.rng)
        walk = Metropolis(density, starts, search if search.ess > 10 else None, task.rng)
        density.report("warming up", 6 * task.ess)
        # Chains that start on posterior draws need only their step size tuned.
        steps = 60 if search.converged and not given else 200 + 100 * task.space.size
        walk.warm_up(min(steps, density.remaining // (8 * chains)))
        return run_chains(task, density, search, walk, max(task.ess // chains, 100))

    def _given_start(self, task: Task, density: SimulatorDensity) -> Points | None:
        if self.start is None:
            return None
        scores = task.space.to_scores(task.space.start(self.start)[None])
        point = density.evaluate(np.clip(scores, -_FARTHEST_START, _FARTHEST_START))
        if point.log_likelihood[0] == -np.inf:
            raise InputError(
                f"start={dict(self.start)} has no likelihood, or its run failed. Give another start, or none."
            )
        return point
