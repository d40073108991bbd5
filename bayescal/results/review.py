"""The diagnostics that every fit goes through, whatever its method."""

from dataclasses import replace

from bayescal.errors import Notice
from bayescal.fit import Fit, Task
from bayescal.methods.failures import account_for_failures
from bayescal.priors.space import ParameterSpace
from bayescal.results.diagnostics.edges import bound_notices, tail_notices
from bayescal.results.diagnostics.misfit import misfit_notices
from bayescal.results.diagnostics.modes import find_modes, mode_notices
from bayescal.results.diagnostics.ridges import find_ridges, ridge_notices, unidentified_in_runs
from bayescal.results.diagnostics.unique_draws import unique_draws

_UNEXPLAINED = "The method ended before it had converged. Give a larger max_runs, or try another method."


def review(task: Task, fit: Fit) -> Fit:
    """The fit, with the diagnostics' warnings added. It costs no simulator run."""
    fit = account_for_failures(task, fit)
    raised = {notice.code for notice in fit.notices}
    new = [notice for notice in _diagnose(task, fit) if notice.code not in raised]
    unexplained = [] if fit.converged or raised else [Notice("not-converged", _UNEXPLAINED)]
    return replace(fit, notices=(*fit.notices, *unexplained, *new))


def _diagnose(task: Task, fit: Fit) -> list[Notice]:
    # The other kinds of draws describe one optimum, and their methods have looked at its shape.
    modes = find_modes(unique_draws(task, fit)) if fit.draws_are in ("posterior", "best-fitting") else []
    space, ridges = task.space, find_ridges(task, fit, modes)
    # A ridge extends to a prior's bound however wide the prior is, so that is no reason to warn of the bound.
    on_ridges = {column for ridge in ridges for column in ridge.columns}
    raised = {notice.code for notice in fit.notices}
    if "not-identified" in raised:
        on_ridges |= unidentified_in_runs(task)
    margins, whole_fit = _one_at_a_time(space, fit)
    return [
        *space.notices,
        *mode_notices(space, modes, fit),
        *ridge_notices(space, ridges),
        *bound_notices(margins, whole_fit, skipped=on_ridges),
        # An optimum may stray far along a ridge, which is no conflict with the prior.
        *([] if raised & {"not-identified", "not-normal"} else tail_notices(margins, whole_fit)),
        *misfit_notices(task, fit),
    ]


def _one_at_a_time(space: ParameterSpace, fit: Fit) -> tuple[ParameterSpace, Fit]:
    """Each parameter with its marginal prior. Shares that are left over come last, so the others keep their columns."""
    names = (*space.names, *space.remainders)
    completed = replace(fit, draws=space.completed(fit.draws, names), point=space.completed(fit.point, names))
    return space.margins_of(names), completed
