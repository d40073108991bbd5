"""Calibration through an emulator."""

from dataclasses import dataclass, replace

import numpy as np

from bayescal.arrays import Array, Columns
from bayescal.checks import one_of
from bayescal.fit import Fit, Task, in_chains
from bayescal.methods.base import Method, budget_notice
from bayescal.methods.posterior.emulation.belief import Belief
from bayescal.methods.posterior.emulation.notices import caveats, doubts
from bayescal.methods.posterior.emulation.optimum import emulated_optimum
from bayescal.methods.posterior.emulation.record import TOLERANCE, history
from bayescal.methods.posterior.emulation.reporting import reported_outputs
from bayescal.methods.posterior.emulation.threads import one_thread
from bayescal.methods.posterior.emulation.waves import Waves, most_runs
from bayescal.targets.objectives import OBJECTIVES, Objective

# It stops early only once its errors are this far inside the tolerance.
_GOAL = TOLERANCE / 4


@dataclass(frozen=True, kw_only=True)
class Emulator(Method):
    """A posterior from about 60 runs a parameter, through Gaussian processes that stand in for the simulator.

    Waves of runs close in on the posterior. Each is predicted before it is made, and the result has
    converged only if those predictions held. It stops once they do, or at `max_runs`. See Kennedy and
    O'Hagan (2001), and Higdon, Gattiker, Williams and Rightley (2008).

    Args:
        objective: What `point_estimate` optimises. The draws are from the posterior whatever it is.
    """

    name = "emulator"
    kind = "posterior"
    handles_noise = True

    objective: str = "likelihood"

    def __post_init__(self) -> None:
        one_of("objective", self.objective, OBJECTIVES)

    def _run_cap(self, parameters: int, ess: int) -> int:
        return most_runs(parameters)

    def _fit(self, task: Task) -> Fit:
        objective = Objective(self.objective, task.targets, task.space)
        waves = Waves(task)
        # One run is kept for the point estimate.
        waves.run(max(task.evaluator.budget - 1, 1), _GOAL)
        if waves.belief is None:
            return _without_an_emulator(task, objective)
        task.evaluator.progress.report("sampling the emulated posterior", 0)
        with one_thread():
            fit = _emulated_fit(task, waves, waves.belief, objective)
        return fit if waves.noisy else _with_a_run_at_the_point(task, fit, objective)


def _emulated_fit(task: Task, waves: Waves, rough: Belief, objective: Objective) -> Fit:
    # Draws cost no runs here, so sampling should add next to nothing to a good emulator's own error.
    stand_in, ess = rough.stand_in, max(2 * task.ess, min(task.draws, 4000)) if waves.trusted else task.ess
    belief = Belief.form(stand_in, rough, task.rng, ess, task.draws, exact_walls=waves.trusted)
    sample, x = belief.sample, belief.draws
    notices = doubts(task, waves, sample)
    converged = not notices
    point, held_back = emulated_optimum(stand_in, objective, rough.draws, task.rng)
    at_point = stand_in.surrogate.outputs(point[None])
    outputs = reported_outputs(stand_in, np.concatenate([point[None], x]), bool(waves.noisy)) if converged else {}
    if converged:
        notices = caveats(waves, stand_in.model.extras, outputs, objective.name if held_back else None)
    attrs: dict[str, float | int | str] = {
        "objective": objective.name,
        "objective_value": float(objective(at_point, point[None])[0]),
        "waves": len(waves.record) + 1,
        **({"outputs_are": "emulated"} if outputs else {}),
    }
    if waves.verdict:
        attrs["emulator_error"] = waves.verdict.fresh_error
        attrs.update({"noise_sd": waves.verdict.noise_sd} if waves.verdict.noise_sd > 0 else {})
    return Fit(
        draws=in_chains(x),
        draws_are="posterior",
        point=point,
        converged=converged,
        ess=min(sample.ess, task.draws),
        outputs=_rows(outputs, slice(1, None)),
        point_outputs=_rows(outputs, slice(1)),
        log_evidence=sample.log_evidence - np.log(task.space.allowed_share) if converged else None,
        history=history(waves.record),
        attrs=attrs,
        notices=tuple(notices),
    )


def _with_a_run_at_the_point(task: Task, fit: Fit, objective: Objective) -> Fit:
    """The point estimate is the best run, which that at the emulator's optimum nearly always is."""
    task.evaluator.run(fit.point[None])
    best = _best_run(task, objective)
    if best is None:
        return fit
    point, outputs, value = best
    outputs = {name: outputs[name] for name in fit.outputs or outputs}
    return replace(fit, point=point, point_outputs=outputs, attrs={**fit.attrs, "objective_value": value})


def _best_run(task: Task, objective: Objective) -> tuple[Array, Columns, float] | None:
    x, outputs = task.evaluator.ledger.x, task.evaluator.outputs(np.arange(task.evaluator.runs))
    values = objective(outputs, x)
    best = int(values.argmin())
    if not np.isfinite(values[best]):
        return None
    return x[best].copy(), {name: rows[[best]] for name, rows in outputs.items()}, float(values[best])


def _without_an_emulator(task: Task, objective: Objective) -> Fit:
    """So few runs say next to nothing, and the prior is the honest answer."""
    draws = task.space.sample_prior(task.draws, task.rng)
    point, outputs, _ = _best_run(task, objective) or (draws[0], None, None)
    notice = budget_notice(task, "with too few that worked to fit an emulator, so the draws are the prior's")
    return Fit(
        draws=in_chains(draws),
        draws_are="posterior",
        point=point,
        converged=False,
        ess=0,
        point_outputs=outputs,
        notices=(notice,),
    )


def _rows(outputs: Columns, rows: slice) -> Columns | None:
    return {name: values[rows] for name, values in outputs.items()} or None
