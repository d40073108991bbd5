"""The public class `Emulator`, and the result that it makes from the last wave's emulator."""

from dataclasses import dataclass, replace

import numpy as np

from bayescal.checks import listed, one_of
from bayescal.errors import InputError, Notice
from bayescal.fit import Fit, Task, in_chains
from bayescal.methods.base import Method, budget_notice
from bayescal.methods.emulator.answer import Answer, global_answer
from bayescal.methods.emulator.local_waves import LocalWaves, most_local_runs
from bayescal.methods.emulator.outputs import reported_outputs
from bayescal.methods.emulator.table import fewest_rows, first_runs, from_table
from bayescal.methods.emulator.validation import TOLERANCE, history
from bayescal.methods.emulator.waves import Waves, most_runs
from bayescal.numerics.arrays import Array, Columns
from bayescal.numerics.threads import one_thread
from bayescal.problem.definition import no_simulator
from bayescal.surrogates.gaussian_process import MOST_POINTS
from bayescal.targets.objectives import OBJECTIVES, Objective

# It stops early only once its errors are this far inside the tolerance.
_GOAL = TOLERANCE / 4
# Up to this many parameters, a few hundred runs can map the whole prior, and so show a jump or a distant mode.
_FEW_PARAMETERS = 6


@dataclass(frozen=True, kw_only=True)
class Emulator(Method):
    """A posterior from 15 to 60 runs a parameter, or from a table of runs, through a regression of the simulator.

    Runs are made in batches, called waves, which concentrate on the posterior. The emulator predicts each wave
    before it is run, and the result has converged only if those predictions were accurate. It stops once they are,
    or at `max_runs`. With a table and no simulator, it is tested on rows that are held back.
    See Kennedy and O'Hagan (2001), and Higdon, Gattiker, Williams and Rightley (2008).

    Args:
        objective: What `point_estimate` optimises, such as "likelihood", "posterior" or "chi2". The draws are from
            the posterior whatever it is.

    Example:
        >>> problem = bc.Problem(lambda p: {"y": 2 * p["a"]}, {"a": (0, 3)}, {"y": bc.targets.Normal(3, sd=0.2)})
        >>> result = bc.calibrate(problem, bc.methods.Emulator(), max_runs=60, ess=200, draws=200, seed=1)
        >>> round(float(result["posterior"]["a"].mean()), 1)
        1.5
    """

    name = "emulator"
    kind = "posterior"
    handles_noise = True
    _takes_earlier_runs = True
    _needs_simulator = False

    objective: str = "likelihood"

    def __post_init__(self) -> None:
        one_of("objective", self.objective, OBJECTIVES)

    def _takes_whole_numbers(self) -> bool:
        return False

    def _run_cap(self, parameters: int, ess: int) -> int:
        return most_runs(parameters) if parameters <= _FEW_PARAMETERS else most_local_runs(parameters)

    def _fit(self, task: Task) -> Fit:
        objective = Objective(self.objective, task.targets, task.space)
        answer = _answer(task)
        if answer is None:
            return _without_an_emulator(task, objective)
        with one_thread():
            fit = _emulated_fit(task, answer, objective)
        if answer.noisy or task.evaluator.in_rounds or task.evaluator.model.simulator is no_simulator:
            return fit
        return _with_a_run_at_the_point(task, fit, objective)


def _answer(task: Task) -> Answer | None:
    """From the emulator that suits the problem. None if too few runs worked to fit one."""
    evaluator, has_outputs = task.evaluator, task.targets.has_data
    if evaluator.model.simulator is no_simulator:
        if not has_outputs:
            raise InputError(
                "A table of log-likelihoods alone cannot be tested where the posterior lies. Give the function as "
                "well, or give a table of outputs and their targets to bc.Problem(None, priors, targets)."
            )
        return from_table(task)
    if has_outputs and (task.space.size > _FEW_PARAMETERS or (task.earlier and len(task.earlier.x) > MOST_POINTS)):
        return LocalWaves(task).run()
    if task.max_runs is None:
        # A bare log-likelihood gets the global emulator, and its budget, however many its parameters.
        evaluator.budget = evaluator.runs + most_runs(task.space.size)
    waves = Waves(task)
    # One run is kept for the point estimate.
    waves.run(max(evaluator.budget - 1, 1), _GOAL, may_hand_over=True)
    if waves.hands_over and (answer := LocalWaves(task, waves.record, noisy=True).run()):
        return answer
    return global_answer(task, waves)


def _emulated_fit(task: Task, answer: Answer, objective: Objective) -> Fit:
    model, x, converged = task.evaluator.model, answer.draws, not answer.faults
    point, held_back = answer.optimum(objective)
    outputs, notices = {}, [*answer.faults, *answer.remarks]
    if task.earlier and len(task.earlier.failed):
        text = (
            f"{len(task.earlier.failed):,} of the earlier runs failed or lack an output. The posterior leaves out any "
            "region where such runs cluster. If they were never made, or ran out of time, delete those rows."
        )
        notices.append(Notice("failed-runs", text))
    if converged:
        everywhere = np.concatenate([point[None], x])
        outputs = reported_outputs(model, answer.near_runs(), answer.outputs, everywhere, answer.noisy)
        notices += _caveats(answer, model.extras, outputs, objective.name if held_back else None)
    attrs: dict[str, float | int | str] = {
        "objective": objective.name,
        "objective_value": float(objective(answer.outputs(point[None]), point[None])[0]),
        "waves": len(answer.record) + 1,
        **({"outputs_are": "emulated"} if outputs else {}),
        **answer.attrs,
    }
    if answer.record and not np.isnan((verdict := answer.record[-1].verdict).fresh_error):
        attrs["emulator_error"] = verdict.fresh_error
        attrs.update({"noise_sd": verdict.noise_sd} if verdict.noise_sd > 0 else {})
    return Fit(
        draws=in_chains(x),
        draws_are="posterior",
        point=point,
        converged=converged,
        ess=answer.ess,
        outputs=_rows(outputs, slice(1, None)),
        point_outputs=_rows(outputs, slice(1)),
        log_evidence=answer.log_evidence if converged else None,
        history=history(answer.record),
        attrs=attrs,
        notices=tuple(notices),
        next_runs=answer.next_runs,
    )


def _caveats(answer: Answer, extras: tuple[str, ...], outputs: Columns, unreached: str | None) -> list[Notice]:
    """Warnings that a converged result may carry. `unreached` names the objective if its optimum was out of reach."""
    notices = []
    if answer.short_search:
        text = f"The emulator is accurate where it found the posterior, but {answer.short_search}"
        notices.append(Notice("emulator-modes", text))
    if missing := [name for name in extras if outputs and name not in outputs]:
        text = f"The outputs {listed(missing)} could not be emulated well, and are left out. bc.predict runs them."
        notices.append(Notice("emulator-outputs", text))
    # A user who keeps the default objective wants the posterior, so any good point in it will do.
    if unreached not in (None, "likelihood"):
        text = (
            f"The optimum of {unreached!r} lies outside the posterior, beyond where the emulator is sure, so "
            "point_estimate is only the best within its reach. Start 'nelder-mead' from it."
        )
        notices.append(Notice("emulator-optimum", text))
    return notices


def _with_a_run_at_the_point(task: Task, fit: Fit, objective: Objective) -> Fit:
    """Run the simulator at the emulator's optimum, and make the best of all runs the point estimate."""
    task.evaluator.run(fit.point[None])
    best = _best_run(task, objective)
    if best is None:
        return fit
    point, outputs, value = best
    outputs = {name: outputs[name] for name in fit.outputs or outputs if name in outputs}
    return replace(fit, point=point, point_outputs=outputs, attrs={**fit.attrs, "objective_value": value})


def _best_run(task: Task, objective: Objective) -> tuple[Array, Columns, float] | None:
    """The parameters, outputs and objective of the best run. None if no run has a finite objective."""
    x, outputs = task.evaluator.ledger.x, task.evaluator.outputs(np.arange(task.evaluator.runs))
    if not len(x):
        return None
    values = objective(outputs, x)
    best = int(values.argmin())
    if not np.isfinite(values[best]):
        return None
    return x[best].copy(), {name: rows[[best]] for name, rows in outputs.items()}, float(values[best])


def _without_an_emulator(task: Task, objective: Objective) -> Fit:
    """The prior, marked as not converged, for when too few runs worked to fit an emulator."""
    draws = task.space.sample_prior(task.draws, task.rng)
    point, outputs, _ = _best_run(task, objective) or (draws[0], None, None)
    notice = budget_notice(task, "with too few that worked to fit an emulator, so the draws are the prior's")
    if alone := task.evaluator.model.simulator is no_simulator:
        least = fewest_rows(task.space.size)
        text = (
            f"No emulator could be fitted to the table, so the draws are the prior's. It needs {least} rows at least."
        )
        notice = Notice("emulator-error", text)
    return Fit(
        draws=in_chains(draws),
        draws_are="posterior",
        point=point,
        converged=False,
        ess=0,
        point_outputs=outputs,
        notices=(notice,),
        next_runs=first_runs(task) if alone else None,
    )


def _rows(outputs: Columns, rows: slice) -> Columns | None:
    return {name: values[rows] for name, values in outputs.items()} or None
