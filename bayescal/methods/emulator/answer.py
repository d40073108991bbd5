"""What the last emulator has to say, in one form for the global and the local one."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from bayescal.errors import Notice
from bayescal.fit import Fit, Task
from bayescal.methods.base import budget_notice
from bayescal.methods.emulator.local import LocalEmulator, LocalStages
from bayescal.methods.emulator.optimum import global_optimum, local_optimum
from bayescal.methods.emulator.outputs import NearRuns
from bayescal.methods.emulator.posterior import EmulatedPosterior
from bayescal.methods.emulator.training import Training
from bayescal.methods.emulator.validation import TOLERANCE, ValidationVerdict, Wave
from bayescal.methods.emulator.waves import Waves
from bayescal.numerics.arrays import Array, Columns
from bayescal.numerics.threads import one_thread
from bayescal.surrogates.gaussian_process import MOST_POINTS
from bayescal.surrogates.selection import GAUSSIAN_PROCESS, POLYNOMIAL
from bayescal.targets.objectives import Objective


@dataclass(frozen=True, kw_only=True)
class Answer:
    """Parameter sets are on the user's scale."""

    draws: Array
    ess: float
    log_evidence: float | None
    record: list[Wave]
    # Why it has not converged, and warnings that hold either way.
    faults: list[Notice]
    remarks: list[Notice] = field(default_factory=list)
    # If the search for other modes was short: the end of a sentence on why, with a remedy.
    short_search: str = ""
    noisy: bool = False
    attrs: dict[str, float | int | str]
    next_runs: Array | None = None
    # The targets' outputs at any sets; the runs from which to learn further outputs; and an objective's optimum.
    outputs: Callable[[Array], Columns]
    near_runs: Callable[[], NearRuns]
    optimum: Callable[[Objective], tuple[Array, bool]]


def error_notices(task: Task, verdict: ValidationVerdict | None, record: list[Wave], noisy: bool) -> list[Notice]:
    """Why the emulator cannot be trusted after the last wave. There are none if it can."""
    if verdict is None:
        where = " in a mode that was found late" if record else ""
        return [budget_notice(task, f"before any run could test the emulator{where}")]
    if not (faults := verdict.faults()):
        return []
    remedy = (
        "The simulator is noisy, so more lives in each run help as more runs do"
        if noisy
        else "If more runs do not help, the simulator may not be smooth: use 'amis'"
    )
    text = (
        f"The emulator cannot be trusted: {'; '.join(faults)}. An error of {TOLERANCE} is allowed, and "
        f"bc.plots.validation shows its errors. {remedy}."
    )
    return [budget_notice(task, "before its emulator was accurate"), Notice("emulator-error", text)]


def global_answer(task: Task, waves: Waves) -> Answer | None:
    """From a larger sample of the emulated posterior than that which placed the waves."""
    if (rough := waves.posterior) is None:
        return None
    task.evaluator.progress.report("sampling the emulated posterior", 0)
    # Draws cost no runs here, so sampling should add next to nothing to a good emulator's own error.
    emulator, ess = rough.emulator, max(2 * task.ess, min(task.draws, 4000)) if waves.trusted else task.ess
    with one_thread():
        posterior = EmulatedPosterior.form(emulator, rough, task.rng, ess, task.draws, exact_intervals=waves.trusted)
    sample, faults = posterior.sample, error_notices(task, waves.verdict, waves.record, bool(waves.noisy))
    if not faults and not sample.converged and sample.ess < 2 * task.ess:
        faults = [_sampling_notice(f"gave only {sample.ess:,.0f} effective draws")]
    noise = {"monte_carlo_error": waves.verdict.monte_carlo_error} if waves.noisy and waves.verdict else {}
    return Answer(
        draws=posterior.draws,
        ess=min(sample.ess, task.draws),
        log_evidence=sample.log_evidence - np.log(task.space.allowed_share),
        record=waves.record,
        faults=faults,
        short_search="" if waves.searched else _short_search(waves),
        noisy=bool(waves.noisy),
        attrs={"surrogate": GAUSSIAN_PROCESS, **noise},
        outputs=emulator.surrogate.outputs,
        near_runs=lambda: NearRuns(emulator.surrogate.training, emulator.surrogate.remoteness),
        optimum=partial(global_optimum, emulator, draws=rough.draws, rng=task.rng),
    )


def local_answer(
    task: Task, stages: LocalStages, emulator: LocalEmulator, record: list[Wave], faults: list[Notice]
) -> Answer:
    task.evaluator.progress.report("sampling the emulated posterior", 0)
    with one_thread():
        found = stages.answer(task.draws, trusted=not faults)
    draws = task.space.from_scores(found.scores)
    return Answer(
        draws=draws,
        ess=task.draws,
        log_evidence=found.log_evidence - np.log(task.space.allowed_share),
        record=record,
        faults=faults or ([] if found.exact else [_sampling_notice("could not be sampled reliably")]),
        attrs={"surrogate": stages.kind},
        outputs=lambda x: emulator.outputs(task.space.to_scores(x)),
        near_runs=partial(_near_runs, task, emulator),
        optimum=partial(local_optimum, emulator, draws=draws),
    )


def averaged_answer(task: Task, fit: Fit, emulator: LocalEmulator, record: list[Wave]) -> Answer:
    """From the fit that the stages under noise end with, whose draws include the Monte Carlo error."""
    draws = fit.draws.reshape(-1, task.space.size)
    return Answer(
        draws=draws,
        ess=fit.ess,
        log_evidence=fit.log_evidence,
        record=record,
        faults=[] if fit.converged else list(fit.notices),
        remarks=list(fit.notices) if fit.converged else [],
        noisy=True,
        attrs={"surrogate": POLYNOMIAL, **{key: each for key, each in fit.attrs.items() if key != "outputs_are"}},
        outputs=lambda x: emulator.outputs(task.space.to_scores(x)),
        near_runs=partial(_near_runs, task, emulator),
        optimum=partial(local_optimum, emulator, draws=draws),
    )


def _near_runs(task: Task, emulator: LocalEmulator) -> NearRuns:
    points = emulator.density.everything()
    nearest = points.runs[np.argsort(-emulator.log_posterior(points.scores), kind="stable")[:MOST_POINTS]]
    training = Training.gather(task, np.sort(nearest[nearest >= 0]), np.sort(-2 - nearest[nearest < 0]))
    drops = emulator.log_posterior(emulator.draws).min() - emulator.log_posterior(task.space.to_scores(training.x))
    return NearRuns(training, np.sqrt(2 * np.clip(np.nan_to_num(drops), 0, 1e12)))


def _sampling_notice(outcome: str) -> Notice:
    text = f"The emulator is accurate, but its awkward posterior {outcome}. Reparameterise the model, or use 'amis'."
    return Notice("emulator-sampling", text)


def _short_search(waves: Waves) -> str:
    runs, more = len(waves.prior_runs), "" if waves.noisy else ", or a larger max_runs"
    return (
        f"a bare log-likelihood hides other modes, and the search for them was short: {runs} runs can miss a mode "
        f"whose basin is under {3 / runs:.0%} of the prior. Give the simulator's outputs and targets{more}."
    )
