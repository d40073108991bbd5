"""Calibration through an emulator."""

from dataclasses import dataclass, replace

import numpy as np

from bayescal.arrays import Array, Columns
from bayescal.checks import listed, one_of
from bayescal.errors import Notice
from bayescal.fit import Fit, Task, in_chains
from bayescal.methods.base import Method, budget_notice
from bayescal.methods.posterior.emulation.belief import Belief
from bayescal.methods.posterior.emulation.optimum import emulated_optimum
from bayescal.methods.posterior.emulation.record import TOLERANCE, history
from bayescal.methods.posterior.emulation.reporting import reported_outputs
from bayescal.methods.posterior.emulation.threads import one_thread
from bayescal.methods.posterior.emulation.waves import Waves, most_runs
from bayescal.numerics.importance.sampler import Sample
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
    notices = _doubts(task, waves, sample)
    converged = not notices
    point, held_back = emulated_optimum(stand_in, objective, rough.draws, task.rng)
    at_point = stand_in.surrogate.outputs(point[None])
    outputs = reported_outputs(stand_in, np.concatenate([point[None], x]), bool(waves.noisy)) if converged else {}
    if missing := [name for name in stand_in.model.extras if outputs and name not in outputs]:
        text = f"The outputs {listed(missing)} could not be emulated well, and are left out. bc.predict runs them."
        notices.append(Notice("emulator-outputs", text))
    if converged and not waves.searched:
        notices.append(_short_search_notice(waves))
    # Whoever leaves the objective alone wants the posterior, and a good point in it serves.
    if converged and held_back and objective.name != "likelihood":
        text = (
            f"The optimum of {objective.name!r} lies outside the posterior, beyond where the emulator is sure, so "
            "point_estimate is only the best within its reach. Start 'nelder-mead' from it."
        )
        notices.append(Notice("emulator-optimum", text))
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


def _doubts(task: Task, waves: Waves, sample: Sample) -> list[Notice]:
    if waves.verdict is None:
        return [
            budget_notice(
                task, "before any run could test the emulator" + " on a mode that it found late" * bool(waves.record)
            )
        ]
    if faults := waves.verdict.faults():
        remedy = (
            "The simulator is noisy, so more lives in each run help as more runs do"
            if waves.noisy
            else "If more runs do not help, the simulator may not be smooth: use 'amis'"
        )
        text = (
            f"The emulator cannot be trusted: {'; '.join(faults)}. Errors are in log-likelihood, and {TOLERANCE} is "
            f"allowed; bc.plots.validation shows them. {remedy}."
        )
        return [budget_notice(task, "before its emulator was accurate"), Notice("emulator-error", text)]
    if not sample.converged and sample.ess < 2 * task.ess:
        text = (
            f"The emulator is accurate, but its awkward posterior gave only {sample.ess:,.0f} effective draws. "
            "Reparameterise the model, or use 'amis'."
        )
        return [Notice("emulator-sampling", text)]
    return []


def _short_search_notice(waves: Waves) -> Notice:
    runs = len(waves.surveyed)
    return Notice(
        "emulator-modes",
        "The emulator is accurate where it found the posterior, but a bare log-likelihood hides other modes, and the "
        f"search for them was short: {runs} runs can miss a mode whose basin is under {min(3 / runs, 1):.0%} of the "
        f"prior. Give the simulator's outputs and targets{'' if waves.noisy else ', or a larger max_runs'}.",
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
