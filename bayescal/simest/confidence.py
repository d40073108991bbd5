"""SIMEST's confidence set, from a quadratic fitted on a rotatable design."""

import warnings
from collections.abc import Mapping
from os import PathLike
from typing import Any

from bayescal.arrays import Array
from bayescal.calibrate import model_of, open_evaluator, read_seed
from bayescal.errors import CalibrationWarning, InputError, SimulatorError
from bayescal.evaluation.seeds import Seeds
from bayescal.methods import noise
from bayescal.methods.search.surface import Surface
from bayescal.problem import Problem
from bayescal.regions import read_level
from bayescal.simest import doubts
from bayescal.simest.arguments import binned_targets, read_point
from bayescal.simest.cutoff import cutoff_of, likelihood_cutoff
from bayescal.simest.ellipsoid import ConfidenceSet
from bayescal.simest.fitting import Bowl, fit_bowl
from bayescal.targets.binned import Binned

# The noise of one run that `n` is raised to reach, as a share of the criterion's rise to the design's edge.
_NOISE_GOAL = 1 / 3
# A smaller design would be lost in the noise.
_LOWEST_DESIGN_LEVEL = 0.9
# Every stage has a fixed most number of runs, so none needs a budget.
_NO_CAP = 10**9


def confidence_set(
    problem: Problem,
    estimate: Any,
    *,
    objective: str = "s1",
    level: float = 0.95,
    seed: int | None = None,
    workers: int = 1,
    executor: Any = None,
    store: str | PathLike[str] | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
) -> ConfidenceSet:
    """A joint confidence set for the parameters of a problem with Binned targets.

    As in Thompson, Atkinson and Brown (1986), equation 51, a quadratic is fitted to the criterion on a
    rotatable design. The cut-off comes from the criterion's sampling law, in place of their equation 52.
    The design moves to the optimum, and `n` is raised, up to 100 times, until noise cannot blur the edge.

    Args:
        problem: One whose targets are all Binned, and are independent samples.
        estimate: A result, or a dict of parameters near the optimum.
        objective: "s1", "s2" or "s3".
        level: The share of repeated studies whose set is to hold the true parameters.

    The other arguments are those of `calibrate`.
    """
    model = model_of(problem)
    targets, level = binned_targets(model, objective, "confidence_set"), read_level(level)
    x, space = read_point(model, estimate, "estimate"), model.space
    for name, value, low, high in zip(space.names, x, space.low, space.high, strict=True):
        if not low <= value <= high:
            raise InputError(
                f"estimate has {name!r} at {value:g}, outside its prior's range ({low:g}, {high:g}). "
                "Give an estimate for this problem, or widen the prior."
            )
    seeds = Seeds(read_seed(seed, store))
    where: dict[str, Any] = {"workers": workers, "executor": executor, "store": store, "timeout": timeout}
    with open_evaluator(model, seeds, _NO_CAP, "confidence set", progress, **where) as evaluator:
        surface = Surface(evaluator, objective)
        bowl, edge = _fit_to_the_edge(surface, targets, x, max(level, _LOWEST_DESIGN_LEVEL))
        cutoff = cutoff_of(surface, targets, bowl, level)
        notices = [*evaluator.notices, *doubts.about(surface, bowl, edge, seeds.method_generator())]
    for notice in notices:
        warnings.warn(str(notice), CalibrationWarning, stacklevel=2)
    text = "\n".join(map(str, notices))
    return ConfidenceSet(
        space.names, level, cutoff, evaluator.n, evaluator.runs, text, bowl, space, surface.coordinates
    )


def _fit_to_the_edge(surface: Surface, targets: Mapping[str, Binned], x: Array, level: float) -> tuple[Bowl, float]:
    """The quadratic, from a design as large as the set of this level, and that set's cut-off."""
    rise = surface.objective.unit * likelihood_cutoff(surface.size, level)
    noise.quieten(surface.evaluator, x, _NOISE_GOAL * rise, surface.score)
    bowl = fit_bowl(surface, surface.coordinates.from_user(x), rise)
    surface.evaluator.first_runs.require_a_success()
    if bowl is None:
        raise SimulatorError(
            f"Too many runs around estimate={surface.space.params(x)} fail, or are ruled out by the constraint, "
            "to fit a quadratic. Use a posterior method."
        )
    # Weights and censoring can put the edge well beyond a likelihood's.
    if (edge := cutoff_of(surface, targets, bowl, level)) > 1.5 * rise and bowl.settled:
        bowl = fit_bowl(surface, bowl.least, edge) or bowl
    return bowl, cutoff_of(surface, targets, bowl, level)
