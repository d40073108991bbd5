"""Restarts for searches that have ended on a plateau.

Under wide priors, a rate can become so small or so large that it no longer affects the outputs. The gradient is
then 0 and the search stops, though the fit may be far better where that rate matters. Such a plateau can draw
most starts, so more starts help little. `leave_plateaus` repeats these steps instead:

1. Take the lowest ends whose Hessian leaves some parameters undetermined.
2. Draw those parameters again from their priors, and keep the others.
3. Descend from the lowest of these points that lie off the plateau.
"""

from collections.abc import Callable

import numpy as np

from bayescal.checks import listed
from bayescal.errors import Notice
from bayescal.evaluation.evaluator import BudgetSpent
from bayescal.methods.optimizers.objective import Evaluations, ObjectiveFunction
from bayescal.methods.uncertainty.estimate import polish, without_repeats
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import farthest_first
from bayescal.numerics.simplex import End

# In log-likelihood units: optima this near in value count as one height.
_SAME_HEIGHT = 0.01
# In prior spreads: a parameter with a larger standard error is undetermined.
_UNDETERMINED = 1.0
# In prior spreads: a step that is long beside any rounding of the outputs.
_LONG_STEP = 0.3
# Each round leaves the plateaus of this many heights, the lowest, by this many descents from each.
_PLATEAUS, _DESCENTS = 2, 3
# For each plateau it runs this many points for each undetermined parameter, to choose the descents' starts.
_DRAWS = 15
# Each point draws a random share of those parameters again, from this up. The starts are spread among the lowest.
_LEAST_REDRAWN, _CANDIDATES = 0.25, 3 * _DESCENTS
# In log-likelihood units: a point whose value differs by less is still on the plateau, where a descent cannot start.
_OFF_PLATEAU = 0.1
# The rounds end when this many in a row find nothing better, or twice as many if only one search reached the best.
_PATIENCE = 2
# Each better fit usually brings one more parameter into play, so this many rounds are seldom needed.
_MOST_ROUNDS = 15
# In log-likelihood units: an unfinished restart that is lower by this much is a better estimate than any end.
_GAIN = 0.1
# This many starts that all end at one height show a ridge of the best fits rather than a trap.
_UNANIMOUS = 3
# The share of the runs left that the rounds may take. The rest is for the estimate's uncertainty.
_SHARE = 0.75

Descend = Callable[[ObjectiveFunction, Evaluations], list[End]]


def one_of_each_height(objective: ObjectiveFunction, ends: list[End]) -> list[End]:
    """From the lowest up. Optima of one height, such as mirror images or points of a plateau, count once."""
    ends = sorted(ends, key=lambda end: end.value)
    gaps = np.diff([end.value for end in ends], prepend=-np.inf)
    return [end for end, gap in zip(ends, gaps, strict=True) if gap > _SAME_HEIGHT * objective.unit]


def leave_plateaus(
    objective: ObjectiveFunction, ends: list[End], descend: Descend, rng: np.random.Generator
) -> tuple[list[End], list[Notice]]:
    """The polished `ends` with any others that restarts find, and a warning if the best is in doubt.

    It raises BudgetSpent only if the budget ended a restart that had already passed the best of `ends`.
    """
    restarts, reserve, ran_out = _Restarts(objective, ends), objective.reserve, objective.ran_out
    objective.reserve += int((1 - _SHARE) * objective.remaining)
    try:
        finished = restarts.run(descend, rng)
    except BudgetSpent:
        if objective.best is not None and objective.best.values[0] < restarts.ends[0].value - _GAIN * objective.unit:
            raise
        finished = False
    # The ends had converged before the restarts began, whatever the budget did to these.
    objective.reserve, objective.ran_out = reserve, ran_out
    return restarts.ends, restarts.notices(finished)


class _Restarts:
    def __init__(self, objective: ObjectiveFunction, ends: list[End]) -> None:
        self.ends, self._objective, self._same = ends, objective, _SAME_HEIGHT * objective.unit
        # Where each search has ended, but for those that only fell back to the height that they had left.
        self._values = [end.value for end in ends for _ in range(end.searches)]
        # A parameter that the model never uses makes a plateau with no edge, and nothing lies beyond that.
        self._found_an_edge = False

    @property
    def _heights(self) -> list[End]:
        return one_of_each_height(self._objective, self.ends)

    @property
    def _stuck(self) -> list[End]:
        return [end for end in self._heights if _undetermined(self._objective, end).any()][:_PLATEAUS]

    @property
    def _unanimous(self) -> bool:
        return len(self._heights) == 1 and self._times_reached(self.ends[0].value) >= _UNANIMOUS

    def _times_reached(self, value: float) -> int:
        return int((np.abs(np.array(self._values) - value) <= self._same).sum())

    def run(self, descend: Descend, rng: np.random.Generator) -> bool:
        """Returns whether the rounds had ceased to find better fits."""
        self.ends, idle = [_past_rounding(self._objective, end) for end in self.ends], 0
        for _ in range(_MOST_ROUNDS):
            if not self._stuck:
                return True
            best = self._heights[0].value
            self._round(descend, rng)
            heights = self._heights
            idle = 0 if heights[0].value < best - self._same else idle + 1
            confirmed = self._times_reached(heights[0].value) > 1
            if idle >= (1 if len(heights) == 1 else _PATIENCE if confirmed else 2 * _PATIENCE):
                return True
        return False

    def _round(self, descend: Descend, rng: np.random.Generator) -> None:
        objective, stuck = self._objective, self._stuck
        objective.evaluator.progress.report("leaving a plateau")
        starts = [_starts_off(objective, end, rng) for end in stuck]
        self._found_an_edge |= any(len(each) for each in starts)
        if self._unanimous:
            starts = [starts[0][starts[0].values < stuck[0].value]]
        left = np.repeat([end.value for end in stuck], [len(each) for each in starts])
        found = descend(objective, Evaluations.join(starts)) if len(left) else []
        moved = [end for end, value in zip(found, left, strict=True) if abs(end.value - value) > self._same]
        # The polish can cost more than all the descents, so it is kept for the lowest end at a new height.
        new = [end for end in moved if end.value < stuck[-1].value and not self._times_reached(end.value)]
        lowest = min(new, key=lambda end: end.value, default=None)
        self._values += [end.value for end in moved]
        if lowest is not None:
            (end,) = polish(objective, [lowest])
            self._values += [end.value] * (lowest.value - end.value > self._same)
            self.ends = without_repeats([*self.ends, _past_rounding(objective, end)], objective)

    def notices(self, finished: bool) -> list[Notice]:
        objective, heights = self._objective, self._heights
        # With one height there is no sign of a better fit, and `finish` names what is undetermined.
        if self._unanimous or not self._stuck or (finished and (len(heights) == 1 or not self._found_an_edge)):
            return []
        names = np.array(objective.space.names, dtype=object)
        idle = names[_without_effect(objective, heights[0])]
        if not finished:
            doubt = "the restarts from them were cut short"
        elif self._times_reached(heights[0].value) == 1:
            doubt = "only one search reached the best fit"
        elif len(idle):
            doubt = f"the estimate lies on one, for {listed(idle)}"
        else:
            return []
        loose = names[np.any([_undetermined(objective, end) for end in self._stuck], axis=0)]
        text = (
            f"Searches ended on plateaus, where the fit does not determine {listed(loose)}, and {doubt}. A better "
            "optimum may have been missed. Narrow those priors to the values that can affect the outputs, or search "
            "longer with the method 'bfgs', starts=50 and no max_runs."
        )
        return [Notice("many-optima", text)]


def _past_rounding(objective: ObjectiveFunction, end: End) -> End:
    """`end`, with the curvature over a long step along each axis that seems flat.

    Rounded outputs are flat over short steps too, but then rise on both sides. A plateau stays level on one.
    """
    flat = _without_effect(objective, end)
    if end.hessian is None or not flat.any():
        return end
    moves = _LONG_STEP * np.eye(objective.size)[flat]
    rises = objective(end.point + np.concatenate([moves, -moves])).reshape(2, -1).min(axis=0) - end.value
    curvatures = np.zeros(objective.size)
    curvatures[flat] = 2 * np.clip(rises, 0, objective.unit) / _LONG_STEP**2
    return end._replace(hessian=end.hessian + np.diag(curvatures))


def _without_effect(objective: ObjectiveFunction, end: End) -> Array:
    """A mask of the parameters that are undetermined even when the others are held."""
    if end.hessian is None:
        return np.zeros(objective.size, dtype=bool)
    return np.diag(end.hessian) * _UNDETERMINED**2 < objective.unit


def _undetermined(objective: ObjectiveFunction, end: End) -> Array:
    """A mask of the parameters whose standard errors are as wide as their priors."""
    if end.hessian is None:
        return np.zeros(objective.size, dtype=bool)
    return np.asarray(objective.unit * np.diag(np.linalg.inv(end.hessian)) > _UNDETERMINED**2)


def _starts_off(objective: ObjectiveFunction, end: End, rng: np.random.Generator) -> Evaluations:
    """Low points, far apart, that differ from `end` in some of its undetermined parameters."""
    loose = _undetermined(objective, end)
    count = _DRAWS * int(loose.sum())
    drawn = objective.coordinates.from_user(objective.space.sample_prior(count, rng))
    # Some plateaus are left by one parameter alone, and some only by several together.
    redrawn = loose & (rng.random(drawn.shape) < rng.uniform(_LEAST_REDRAWN, 1, (count, 1)))
    seen = objective.run_whole(np.where(redrawn, drawn, end.point)[redrawn.any(axis=1)])
    off = seen[np.isfinite(seen.values) & (np.abs(seen.values - end.value) > _OFF_PLATEAU * objective.unit)]
    low = off[np.argsort(off.values, kind="stable")[:_CANDIDATES]]
    return low[farthest_first(low.u, _DESCENTS)] if len(low) else low
