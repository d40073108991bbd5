"""What the Markov chain methods share: their starts, and running until R-hat and the ESS agree."""

from typing import Protocol

import numpy as np

from bayescal.checks import listed
from bayescal.errors import Notice
from bayescal.fit import Fit, Task, in_chains
from bayescal.methods.amis.density import Points, SimulatorDensity
from bayescal.methods.amis.outcome import require_likelihood, sampled_fit, short_of_ess, weighted_fit
from bayescal.methods.amis.sampler import Sample
from bayescal.methods.samplers.audit import audit_moments, reference_sample
from bayescal.numerics.arrays import Array
from bayescal.numerics.convergence import chain_statistics
from bayescal.numerics.weights import resample

# R-hat says little on fewer effective draws (Vehtari et al. 2021).
_LEAST_ESS = 400
_R_HAT = 1.01
# A walker that moves less than this share as often as the median one is stuck.
_STUCK = 0.05


class Chains(Protocol):
    def advance(self, steps: int) -> Array:
        """(step, chain, walker): the run at which each walker stood. Fewer steps come back when the budget ends."""


def spread_starts(search: Sample, count: int, rng: np.random.Generator) -> Points:
    """Posterior draws in the order of their modes, so that dealing them out gives each mode its share."""
    starts = search.points[resample(search.log_weights, 8 * count, rng)]
    return starts[np.argsort(search.proposal.component_of(starts.scores), kind="stable")[4::8]]


def search_for_starts(task: Task, density: SimulatorDensity) -> Sample:
    """On half of the budget, or on more while nothing has any likelihood."""
    search = reference_sample(task, density, 0.5)
    if not search.ess and density.remaining > 0:
        search = reference_sample(task, density)
    require_likelihood(task, search.points)
    return search


def run_chains(task: Task, density: SimulatorDensity, search: Sample, walk: Chains, steps: int) -> Fit:
    """Lengthen the walk, beginning with `steps`, until it has converged or the budget ends."""
    ledger, goal, before = task.evaluator.ledger, max(task.ess, _LEAST_ESS), task.evaluator.runs
    trace = walk.advance(steps)
    if not len(trace):
        return weighted_fit(task, density, search.points, search.log_weights, [short_of_ess(task, search.ess, goal)])
    while True:
        chains = ledger.x[_thinned(trace, max(4000, 2 * task.ess, task.draws))]
        r_hat, ess = chain_statistics(chains)
        # The data may leave a whole number one value, and a constant has no R-hat. The audit checks that value.
        settled = task.space.is_whole & (np.ptp(chains, axis=(0, 1)) == 0)
        r_hat[settled], ess[settled] = 1.0, ess.max(initial=goal, where=~settled)
        stuck, least = _stuck_walkers(trace), float(ess.min())
        mixed = r_hat.max() <= _R_HAT and not stuck
        if (mixed and least >= goal) or density.remaining <= 0:
            break
        growth = float(np.clip(1.1 * goal / max(least, 1) - 1, 0.25, 2))
        density.report(f"{least:,.0f} of {goal:,} effective draws", growth * (task.evaluator.runs - before))
        runs_so_far, more = task.evaluator.runs, walk.advance(int(growth * len(trace)) + 1)
        trace = np.concatenate([trace, more])
        if task.evaluator.runs == runs_so_far:
            break
    faults = [] if least >= goal else [short_of_ess(task, least, goal)]
    runs = _thinned(trace, task.draws)
    runs = runs if runs.size == task.draws else in_chains(runs.ravel()[: task.draws])
    if not mixed:
        faults.append(_disagreement(task, r_hat, stuck))
    elif search.converged and not faults:
        judged = ledger.x[_thinned(trace, max(4000, 2 * task.ess)).ravel()]
        faults = audit_moments(task, search, judged, np.full(len(judged), 1 / len(judged)), least)
    history = {
        "r_hat": (("parameter",), r_hat),
        "ess": (("parameter",), ess),
        "moved_share": (("chain",), _moved_share(trace).mean(axis=1)),
        "steps": ((), len(trace)),
    }
    return sampled_fit(task, density, runs, least, faults, history=history)


def _thinned(trace: Array, size: int) -> Array:
    """(chain, draw), with each walker's steps side by side, so that ArviZ sees their autocorrelation."""
    chains = trace.transpose(1, 2, 0).reshape(trace.shape[1], -1)
    count = -(-size // len(chains))
    return chains[:, np.arange(count) * chains.shape[1] // count]


def _moved_share(trace: Array) -> Array:
    return (trace[1:] != trace[:-1]).sum(axis=0) / max(len(trace) - 1, 1)


def _stuck_walkers(trace: Array) -> int:
    moved = _moved_share(trace)
    return int((moved <= _STUCK * np.median(moved)).sum())


def _disagreement(task: Task, r_hat: Array, stuck: int) -> Notice:
    causes = [f"{stuck} of the walkers hardly moved"] if stuck else []
    if r_hat.max() > _R_HAT:
        names = listed(np.array(task.space.names)[r_hat > _R_HAT])
        causes.append(f"R-hat is up to {r_hat.max():.3f} for {names}, where at most {_R_HAT} is sound")
    return Notice(
        "chains-disagree",
        f'The chains have not mixed: {" and ".join(causes)}. Give a larger max_runs, or use method="amis".',
    )
