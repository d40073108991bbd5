"""Sampling importance resampling."""

from dataclasses import dataclass

import numpy as np

from bayescal.checks import one_of
from bayescal.errors import Notice
from bayescal.fit import Fit, Task
from bayescal.methods.amis.density import Points, SimulatorDensity
from bayescal.methods.amis.outcome import short_of_ess, weighted_fit
from bayescal.methods.amis.sampler import LEAST_ESS, typical_points
from bayescal.methods.base import Method
from bayescal.methods.samplers.audit import audit_weights
from bayescal.methods.samplers.prior_sample import prior_points
from bayescal.numerics.designs import latin_hypercube, sobol
from bayescal.numerics.weights import effective_size

_DESIGNS = {"sobol": sobol, "lhs": latin_hypercube}
# Batches double from the first size to the second, which bounds the memory.
_FIRST_BATCH, _LARGEST_BATCH = 1024, 2**17
# With a tenth of its own cap spent, it gives up if it would need this many times the cap.
_HOPELESS = 3


@dataclass(frozen=True, kw_only=True)
class SIR(Method):
    """Sampling importance resampling: simple, but hundreds of runs a draw when the data are strong.

    It weighs draws from the prior by their likelihood (Rubin 1987).

    Args:
        design: How the prior is sampled: "sobol", or "lhs" for Latin hypercubes.

    Example:
        >>> problem = bc.Problem(lambda p: {"y": p["x"]}, {"x": (0, 1)}, {"y": bc.targets.Normal(0.4, sd=0.1)})
        >>> result = bc.calibrate(problem, bc.methods.SIR(design="lhs"), seed=1, ess=400)
        >>> round(float(result["posterior"]["x"].mean()), 1)
        0.4
    """

    name = "sir"
    kind = "posterior"
    _handles_process_noise = True

    design: str = "sobol"

    def __post_init__(self) -> None:
        one_of("design", self.design, _DESIGNS)

    def _run_cap(self, parameters: int, ess: int) -> int:
        return 50_000 + 1000 * ess

    def _fit(self, task: Task) -> Fit:
        density, goal = SimulatorDensity(task), max(task.ess, LEAST_ESS)
        parts: list[Points] = []
        drawn, size, history = 0, _FIRST_BATCH, []
        while True:
            batch, batch_drawn = prior_points(task, density, size, _DESIGNS[self.design])
            parts, drawn = [Points.joined([*parts, batch])], drawn + batch_drawn
            points, ess = parts[0], effective_size(parts[0].log_likelihood)
            history.append((task.evaluator.runs, ess))
            if (
                ess > 5
                and density.reduce_noise(typical_points(points, points.log_likelihood))
                and density.remaining > 0
            ):
                parts, drawn = [], 0
                continue
            needed = len(points) * goal / max(ess, 1)
            hopeless = _is_hopeless(task, needed, ess)
            if ess >= goal or density.remaining <= 0 or hopeless:
                break
            density.report(f"{ess:,.0f} of {goal:,} effective draws", needed - len(points))
            size = int(np.clip(1.02 * needed - len(points), 256, min(max(len(points), 256), _LARGEST_BATCH)))
        log_weights = points.log_likelihood - np.log(drawn)
        if ess >= goal:
            faults = audit_weights(task, density, points, log_weights, lambda each: each.log_likelihood - np.log(drawn))
        else:
            faults = [_hopeless_notice(task, needed, goal) if hopeless else short_of_ess(task, ess, goal)]
        runs, sizes = zip(*history, strict=True)
        record = {"runs": (("stage",), np.array(runs)), "ess": (("stage",), np.array(sizes))}
        return weighted_fit(task, density, points, log_weights, faults, history=record)


def _is_hopeless(task: Task, needed: float, ess: float) -> bool:
    evaluator = task.evaluator
    return not task.max_runs and ess > 0 and 10 * evaluator.runs > evaluator.budget < needed / _HOPELESS


def _hopeless_notice(task: Task, needed: float, goal: int) -> Notice:
    return Notice(
        "max-runs",
        f"The calibration stopped after {task.evaluator.runs:,} runs, because {goal:,} effective draws would take "
        f'about {needed:.0e} or more. Use method="amis", or give max_runs to go on regardless.',
    )
