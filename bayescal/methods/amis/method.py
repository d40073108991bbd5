"""Adaptive importance sampling, the default method."""

from dataclasses import dataclass

import numpy as np

from bayescal.checks import true_or_false, whole_number
from bayescal.errors import Notice
from bayescal.fit import Fit, Task
from bayescal.methods.amis.density import SimulatorDensity
from bayescal.methods.amis.noisy import average_noise, hopeless_notice, noise_limit
from bayescal.methods.amis.outcome import heavy_tail_notice, nearest_sets, short_of_ess, weighted_fit
from bayescal.methods.amis.sampler import BATCH, LEAST_ESS, Sample, sample, stage_history
from bayescal.methods.amis.weights import tail_is_light
from bayescal.methods.base import Method, budget_notice
from bayescal.methods.emulator.waves import emulated_proposal

_SLOW_SECONDS = 1800
# Where random weights would need more runs than this, a larger budget is no remedy.
_TOO_MANY_RUNS = 100_000
# A smooth surrogate cannot follow a whole number's steps. With up to this many parameters it then saves no runs.
_MOST_WITHOUT_SURROGATES = 12


@dataclass(frozen=True, kw_only=True)
class AMIS(Method):
    """Adaptive importance sampling: an exact posterior in little over one run a draw.

    It proposes from regressions of the simulator's outputs, or from mixtures where those do not serve, and weights
    each draw by a real run. It averages a stochastic simulator's noise through the same regressions.

    Args:
        batch: Runs are asked for in multiples of this. Set it to the number of workers if that is larger.
        emulate: Start from an emulator's posterior. It saves runs, and costs seconds of computing. The sampler
            then skips its own search for modes, so it finds only those that the emulator found.

    Example:
        >>> problem = bc.Problem(lambda p: {"y": p["x"]}, {"x": (0, 1)}, {"y": bc.targets.Normal(0.4, sd=0.1)})
        >>> result = bc.calibrate(problem, bc.methods.AMIS(batch=128), seed=1, ess=400)
        >>> round(float(result["posterior"]["x"].mean()), 1)
        0.4
    """

    name = "amis"
    kind = "posterior"
    handles_noise = True
    _handles_process_noise = True
    _takes_earlier_runs = True

    batch: int = BATCH
    emulate: bool = False

    def __post_init__(self) -> None:
        whole_number("batch", self.batch)
        true_or_false("emulate", self.emulate)

    def _run_cap(self, parameters: int, ess: int) -> int:
        return 40_000 + 2000 * parameters + 20 * ess

    def _fit(self, task: Task) -> Fit:
        task.evaluator.progress.advise_if_slower_than(
            _SLOW_SECONDS,
            f'method="emulator" gives an approximate posterior from about {60 * task.space.size} runs, '
            "and workers= shares the runs out.",
        )
        first = emulated_proposal(task) if self.emulate else None
        density, batch = SimulatorDensity(task), int(self.batch)
        learn_from = density.earlier() if first is None and _surrogates_help(task) else None
        found = sample(density, task.ess, task.rng, batch, first, learn_from, noise_limit(task))
        if found.too_noisy:
            averaged = average_noise(task, density, batch)
            if averaged.fit and not averaged.needs_weights:
                return averaged.fit
            # Under "monte-carlo", `n` may have been raised since those draws.
            pool = found.pool if density.process_noise else None
            if density.remaining > 0:
                found = sample(density, task.ess, task.rng, batch, averaged.guess, averaged.learn_from, pool=pool)
            if averaged.fit and not found.converged:
                return averaged.fit
        history = stage_history(found.stages, found.tail_shape)
        if not (found.log_weights > -np.inf).any() and (nearest := nearest_sets(task, history)):
            return nearest
        attrs = {"noise_method": "weighted"} if density.noisy else {}
        faults = _faults(task, density, found)
        return weighted_fit(task, density, found.points, found.log_weights, faults, history=history, attrs=attrs)


def _surrogates_help(task: Task) -> bool:
    model = task.evaluator.model
    stepped = bool(task.space.whole) and task.space.size <= _MOST_WITHOUT_SURROGATES
    return not stepped or task.earlier is not None or model.noise is not None or model.takes_rng or model.takes_seed


def _faults(task: Task, density: SimulatorDensity, found: Sample) -> list[Notice]:
    if found.converged:
        return []
    if density.has_random_weights and found.ess * _TOO_MANY_RUNS < task.ess * task.evaluator.runs:
        return [
            hopeless_notice(task, found.ess),
            *([short_of_ess(task, found.ess, task.ess)] if density.remaining <= 0 else []),
        ]
    if found.ess < (goal := max(task.ess, LEAST_ESS)):
        return [short_of_ess(task, found.ess, goal)]
    faults = [budget_notice(task, "before its checks for heavy weights and lost modes had passed")]
    if found.thin_parameter is not None:
        text = (
            f"The draws at one end of {task.space.names[found.thin_parameter]!r} carry too much weight, so the "
            "posterior may go on beyond them, as it does into the neck of a funnel. If that parameter is the sd of "
            "other parameters, give those standard normal priors, and multiply them by it in the simulator."
        )
        faults.append(Notice("heavy-weights", text))
    elif not tail_is_light(found.log_weights)[0]:
        faults.append(heavy_tail_notice(found.tail_shape, "Reparameterise the model, or narrow its priors."))
    return faults
