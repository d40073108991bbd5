"""An emulated posterior as an exact sampler's first proposal."""

from bayescal.fit import Task
from bayescal.methods.posterior.emulation.belief import Belief
from bayescal.methods.posterior.emulation.record import TOLERANCE
from bayescal.methods.posterior.emulation.threads import one_thread
from bayescal.methods.posterior.emulation.waves import Waves, most_runs
from bayescal.numerics.proposal import Proposal

# Draws from the emulator are free, and many make a closer proposal.
_ESS = 4000


def emulated_proposal(task: Task) -> Proposal | None:
    """It spends at most half of the budget. None unless the emulator passes its tests, since it may lack a mode."""
    waves = Waves(task)
    waves.run(min(most_runs(task.space.size), task.evaluator.budget // 2), TOLERANCE)
    if waves.belief is None or not (waves.trusted and waves.searched):
        return None
    with one_thread():
        found = Belief.form(waves.belief.stand_in, waves.belief, task.rng, _ESS).sample
    return found.proposal if found.converged else None
