"""What an emulator's result says of itself."""

from bayescal.arrays import Columns
from bayescal.checks import listed
from bayescal.errors import Notice
from bayescal.fit import Task
from bayescal.methods.base import budget_notice
from bayescal.methods.posterior.emulation.record import TOLERANCE
from bayescal.methods.posterior.emulation.waves import Waves
from bayescal.numerics.importance.sampler import Sample


def doubts(task: Task, waves: Waves, sample: Sample) -> list[Notice]:
    """Why it has not converged, if it has not."""
    if waves.verdict is None:
        where = " in a mode that was found late" if waves.record else ""
        return [budget_notice(task, f"before any run could test the emulator{where}")]
    if faults := waves.verdict.faults():
        remedy = (
            "The simulator is noisy, so more lives in each run help as more runs do"
            if waves.noisy
            else "If more runs do not help, the simulator may not be smooth: use 'amis'"
        )
        text = (
            f"The emulator cannot be trusted: {'; '.join(faults)}. An error of {TOLERANCE} in log-likelihood is "
            f"allowed, and bc.plots.validation shows its errors. {remedy}."
        )
        return [budget_notice(task, "before its emulator was accurate"), Notice("emulator-error", text)]
    if not sample.converged and sample.ess < 2 * task.ess:
        text = (
            f"The emulator is accurate, but its awkward posterior gave only {sample.ess:,.0f} effective draws. "
            "Reparameterise the model, or use 'amis'."
        )
        return [Notice("emulator-sampling", text)]
    return []


def caveats(waves: Waves, extras: tuple[str, ...], outputs: Columns, unreached: str | None) -> list[Notice]:
    """For a converged result. `unreached` is the objective, if its optimum was out of reach."""
    notices = []
    if not waves.searched:
        runs, more = len(waves.surveyed), "" if waves.noisy else ", or a larger max_runs"
        text = (
            "The emulator is accurate where it found the posterior, but a bare log-likelihood hides other modes, and "
            f"the search for them was short: {runs} runs can miss a mode whose basin is under {3 / runs:.0%} of the "
            f"prior. Give the simulator's outputs and targets{more}."
        )
        notices.append(Notice("emulator-modes", text))
    if missing := [name for name in extras if outputs and name not in outputs]:
        text = f"The outputs {listed(missing)} could not be emulated well, and are left out. bc.predict runs them."
        notices.append(Notice("emulator-outputs", text))
    # Whoever leaves the objective alone wants the posterior, and a good point in it serves.
    if unreached not in (None, "likelihood"):
        text = (
            f"The optimum of {unreached!r} lies outside the posterior, beyond where the emulator is sure, so "
            "point_estimate is only the best within its reach. Start 'nelder-mead' from it."
        )
        notices.append(Notice("emulator-optimum", text))
    return notices
