"""A search of the simulator itself for modes that an emulator has not seen.

Smooth outputs tell of a second mode from afar. A bare log-likelihood does not: away from its peaks it is
only low, and an emulator of it knows no more than the runs have touched.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayescal.arrays import Array
from bayescal.fit import Task
from bayescal.methods.posterior.density import SimulatorDensity
from bayescal.methods.posterior.emulation.belief import LOST_WEIGHT, Belief
from bayescal.methods.posterior.emulation.design import space_filling
from bayescal.methods.posterior.emulation.surrogate import near_radius
from bayescal.methods.posterior.emulation.threads import one_thread
from bayescal.numerics.importance.density import Points
from bayescal.numerics.importance.scouts import find_lost_modes
from bayescal.numerics.importance.trends import surprises

# So many runs over the prior land in a basin that holds 1% of it, 19 times in 20.
SURVEY_RUNS = 300


class Search(NamedTuple):
    found_a_mode: bool
    # The runs that have been spread over the prior.
    surveyed: Array
    # Whether the budget allowed half of the survey or more, and every climb.
    thorough: bool


def search_for_modes(task: Task, belief: Belief, surveyed: Array, budget: int) -> Search:
    """Survey the prior, and climb from the runs that stand out, until the evaluator has made `budget` runs.

    `surveyed` are the runs that were spread over the prior before.
    """
    evaluator, density, found = task.evaluator, SimulatorDensity(task), belief.sample
    left = budget - evaluator.runs
    for_climbs = min(left // 2, 48 + 20 * (task.space.size + 1))
    if (size := min(SURVEY_RUNS - len(surveyed), left - for_climbs)) > 0:
        surveyed = np.concatenate([surveyed, evaluator.run(space_filling(task.space, size, task.rng)).runs])
    ledger = evaluator.ledger
    runs = surveyed[np.isfinite(ledger.log_likelihood[surveyed])]
    survey = Points(task.space.to_scores(ledger.x[runs]), ledger.log_likelihood[runs], runs, np.zeros(len(runs)))

    known = found.points[found.log_weights > found.log_weights.max() - 10]
    known = replace(known, log_likelihood=belief.stand_in.log_likelihood(task.space.from_scores(known.scores)))
    components = found.proposal.component_of(known.scores)
    summits = [np.where(components == each, known.log_posterior, -np.inf).argmax() for each in np.unique(components)]
    with one_thread():
        high = surprises(density, known, survey, found.proposal)
    search = find_lost_modes(survey, high, known[summits], found.proposal, found.log_evidence)
    highest = -np.inf
    try:
        asked = next(search)
        while evaluator.runs + len(asked) <= budget:
            probed = density.evaluate(asked)
            weights = probed.log_posterior - found.proposal.log_density(probed.scores) - found.log_evidence
            highest = probed.log_posterior[weights > np.log(LOST_WEIGHT)].max(initial=highest)
            asked = search.send(probed.log_posterior)
    except StopIteration as end:
        return Search(bool(end.value), surveyed, len(surveyed) >= SURVEY_RUNS / 2)
    # A climb that the budget cut short counts if it had come within sight of the known peaks' height.
    return Search(bool(highest > known.log_posterior.max() - near_radius(task.space.size) ** 2), surveyed, False)
