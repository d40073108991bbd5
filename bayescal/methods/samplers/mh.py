"""Metropolis-Hastings."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayescal.checks import whole_number
from bayescal.errors import InputError
from bayescal.fit import Fit, Task, in_chains
from bayescal.methods.amis.adaptation import refit
from bayescal.methods.amis.density import Density, Points, SimulatorDensity
from bayescal.methods.amis.outcome import sampled_fit, short_of_ess
from bayescal.methods.amis.proposal import Proposal
from bayescal.methods.amis.sampler import Sample
from bayescal.methods.base import Method
from bayescal.methods.samplers.audit import reference_sample
from bayescal.methods.samplers.chains import run_chains, search_for_starts, spread_starts
from bayescal.numerics.arrays import Array
from bayescal.numerics.weights import normalised, root_of

# Between the best rates for one parameter (0.44) and for many (0.23).
_ACCEPTANCE = 0.3
# Jumps that are accepted less often than this are not worth their runs.
_LEAST_JUMP_ACCEPTANCE = 0.03
# The walk's covariance is estimated afresh after each part of the warm-up.
_WINDOWS = 4
# Each fit of the jumps' mixture may split one of its components. This share of the jumps has heavy tails.
_REFITS, _TAIL_SHARE = 3, 0.2
# The steps whose jumps are run as one batch.
_JUMPS_AT_ONCE = 256

# In normal scores: a start on a bound is infinitely far out, and a walk would be long in coming back.
_FARTHEST_START = 8.0


class Metropolis:
    """Each step is a jump to an independent draw from the search's proposal, and then a random-walk move."""

    def __init__(self, density: Density, starts: Points, search: Sample | None, rng: np.random.Generator) -> None:
        self._density, self._rng = density, rng
        self._scores, self._log_densities, self._runs = starts.scores.copy(), starts.log_posterior, starts.runs.copy()
        self._jumps = _jump_proposal(search, density, rng) if search else None
        self._root = _root_within_modes(search) if search else 0.1 * np.eye(density.dimensions)
        self._step_size = 2.4 / np.sqrt(density.dimensions)
        self._root_is_known = bool(search and search.converged)
        self._jumped = self._steps = 0

    def warm_up(self, steps: int) -> None:
        """Tune the walk's size and shape. Nothing adapts after this."""
        for window in range(_WINDOWS):
            visited = self._walk(steps // _WINDOWS, gain=1 / (1 + 2 * window))[1]
            if not self._root_is_known and window < _WINDOWS - 1 and len(visited) > 10:
                later = visited[len(visited) // 3 :]
                rows = (later - later.mean(axis=0)).reshape(-1, self._density.dimensions)
                old = 0.1 * self._step_size * self._root.T
                self._root = root_of(np.vstack([rows / np.sqrt(len(rows)), old]))
                self._step_size = 2.4 / np.sqrt(self._density.dimensions)
        if self._jumped < _LEAST_JUMP_ACCEPTANCE * self._steps * len(self._runs):
            self._jumps = None

    def advance(self, steps: int) -> Array:
        """(step, chain, 1): the run at which each chain stood."""
        return self._walk(steps, gain=0)[0][..., None]

    def _walk(self, steps: int, gain: float) -> tuple[Array, Array]:
        chains, dimensions = self._scores.shape
        runs, visited = list[Array](), list[Array]()
        while len(runs) < steps and self._density.remaining > 0:
            block = max(min(steps - len(runs), _JUMPS_AT_ONCE, self._density.remaining // (2 * chains)), 1)
            # Jumps do not depend on the state, so a whole block of them is run at once.
            independent = self._independent_draws(block * chains)
            for step in range(block):
                if (
                    independent
                    and len(proposed := independent[0][step * chains : (step + 1) * chains]) == chains
                    and self._jumps
                ):
                    odds = self._jumps.log_density(self._scores) - independent[1][step * chains : (step + 1) * chains]
                    self._jumped += self._accept_or_reject(proposed, odds).sum()
                moves = self._step_size * self._rng.standard_normal((chains, dimensions)) @ self._root.T
                if len(proposed := self._density.evaluate(self._scores + moves)) == chains:
                    self._step_size *= np.exp(gain * (self._accept_or_reject(proposed, 0.0).mean() - _ACCEPTANCE))
                self._steps += 1
                runs.append(self._runs.copy())
                visited.append(self._scores.copy())
        return np.array(runs, dtype=np.int64).reshape(-1, chains), np.array(visited)

    def _independent_draws(self, count: int) -> tuple[Points, Array] | None:
        if self._jumps is None:
            return None
        unit = np.clip(self._rng.random((count, self._density.dimensions + 2)), 1e-16, None)
        points = self._density.evaluate(self._jumps.from_unit(unit))
        return points, self._jumps.log_density(points.scores)

    def _accept_or_reject(self, proposed: Points, log_proposal_odds: Array | float) -> Array:
        log_densities = proposed.log_posterior
        taken = -self._rng.standard_exponential(len(proposed)) < log_densities - self._log_densities + log_proposal_odds
        self._scores[taken], self._log_densities[taken], self._runs[taken] = (
            proposed.scores[taken],
            log_densities[taken],
            proposed.runs[taken],
        )
        return taken


def _jump_proposal(search: Sample, density: Density, rng: np.random.Generator) -> Proposal:
    """The search drew from surrogates, and its mixture only outlines the posterior. Chains stick where it is thin."""
    proposal = search.proposal
    if search.converged and not density.has_random_weights:
        log_weights = search.pool.log_weights()
        for _ in range(_REFITS):
            proposal = refit(proposal, search.pool, log_weights, rng)
    return proposal.widened(_TAIL_SHARE)


def _root_within_modes(search: Sample) -> Array:
    """A root of the covariance that is left when each point is measured from its own component's mean."""
    held = search.log_weights > -np.inf
    scores, weights = search.points.scores[held], normalised(search.log_weights[held]) + 1e-100
    components = search.proposal.component_of(scores)
    for component in np.unique(components):
        own = components == component
        scores[own] -= np.average(scores[own], axis=0, weights=weights[own])
    rows = np.vstack([scores * np.sqrt(weights)[:, None], 1e-12 * np.eye(scores.shape[1])])
    return root_of(rows)


@dataclass(frozen=True, kw_only=True)
class MH(Method):
    """Metropolis-Hastings: chains that mix random-walk steps with jumps between modes.

    A search of the prior gives the starts and the jumps' proposal. The walk adapts during warm-up only
    (Haario et al. 2001).

    Args:
        chains: At least four. Each step runs one parameter set for each chain.
        start: A dict by parameter, where all chains then begin.

    Example:
        >>> problem = bc.Problem(lambda p: {"y": p["x"]}, {"x": (0, 1)}, {"y": bc.targets.Normal(0.4, sd=0.1)})
        >>> result = bc.calibrate(problem, bc.methods.MH(chains=8), seed=1, ess=400)
        >>> round(float(result["posterior"]["x"].mean()), 1)
        0.4
    """

    name = "mh"
    kind = "posterior"
    _handles_process_noise = True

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
        search = reference_sample(task, density, 0.2) if given else search_for_starts(task, density)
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
