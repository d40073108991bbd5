"""From any optimiser's end point to a fit with the uncertainty that was asked for."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayescal.arrays import Array
from bayescal.errors import Notice
from bayescal.evaluation.evaluator import BudgetSpent
from bayescal.fit import Fit, History, Task
from bayescal.methods.base import budget_notice
from bayescal.methods.noise import noise_notice
from bayescal.methods.search.surface import Surface
from bayescal.methods.uncertainty import draws
from bayescal.methods.uncertainty.constraint import constraint_notices
from bayescal.methods.uncertainty.covariance import Covariance, covariance_of
from bayescal.methods.uncertainty.estimate import Estimate, estimate_at, settled, shape_about, shortfall
from bayescal.methods.uncertainty.identification import Undetermined, not_identified_notice, undetermined
from bayescal.methods.uncertainty.optima import distinct_optima, several_optima_notices
from bayescal.methods.uncertainty.shape import Shape
from bayescal.methods.uncertainty.stopping import unconverged_notice
from bayescal.numerics.quadratic import term_count

_STALLED = 4.0


@dataclass
class _Findings:
    """What was learnt about an estimate before the budget ended."""

    estimate: Estimate
    undetermined: Undetermined | None = None
    covariance: Covariance | None = None
    # Each of these also means that the method has not converged.
    faults: list[Notice] = field(default_factory=list)


def runs_to_finish(size: int, uncertainty: str, noisy: bool) -> int:
    """About how many runs `finish` needs, for `Surface.reserve`. Without noise, a bootstrap's refits come on top."""
    if uncertainty == "none":
        return 16 if noisy else 2
    return 32 + 16 * term_count(size) if noisy else 20 + size * (size + 8)


def finish(
    task: Task,
    surface: Surface,
    u: Array,
    *,
    uncertainty: str,
    converged: bool,
    notices: Iterable[Notice] = (),
    history: History | None = None,
    attrs: Mapping[str, Any] | None = None,
    ends: tuple[Array, Array] | None = None,
    settle: bool = False,
    shape: Shape | None = None,
) -> Fit:
    """The fit for an optimum at the coordinates `u`. It releases `surface.reserve`, and never raises BudgetSpent.

    Args:
        converged: Whether the search ended by its own rule. If not, and `notices` is empty, a notice is added.
        ends: The coordinates and values at which searches from several starts converged.
        settle: For a method that noise or roughness can stall: move on to the least point of fitted quadratics.
        shape: The objective's shape about `u`, if the method has measured it.
    """
    notices = list(notices)
    if not converged and not notices:
        notices.append(unconverged_notice(task, surface))
    surface.reserve, surface.stream = 0, None
    found = _Findings(estimate_at(surface, u, last=shape is not None or (uncertainty == "none" and not settle)))
    found.estimate.shape = shape
    if np.isfinite(found.estimate.value) and (settle or uncertainty != "none"):
        try:
            _examine(surface, found, settle)
        except BudgetSpent:
            found.faults.append(budget_notice(task, "before it had the curvature at the estimate"))
    elif not np.isfinite(found.estimate.value) and uncertainty != "none":
        found.faults.append(unconverged_notice(task, surface))
    estimate = found.estimate
    optima, values = _optima(surface, found, ends)
    fit = _with_draws(task, surface, found, uncertainty)
    scale = surface.objective.unit if found.covariance is None else float(found.covariance.scales.mean())
    notices += [*found.faults, *several_optima_notices(surface, optima, values, scale), *fit.notices]
    notices += constraint_notices(surface, estimate.shape)
    if settle and estimate.noise is not None and estimate.noise_sd > scale:
        harm = "the estimate is less precise than its standard errors say"
        notices.append(noise_notice(estimate.noise, scale, harm, "objective", "Or use the method 'rsm'."))
    record = {"optima": (("optimum", "parameter"), optima), "optima_objective": (("optimum",), values)}
    measured = {} if estimate.noise is None else estimate.noise.attrs
    return replace(
        fit,
        converged=converged and fit.converged and not found.faults,
        history={**(history or {}), **record, **fit.history},
        attrs={"objective": surface.objective.name, "objective_value": estimate.value, **measured, **(attrs or {})},
        notices=_first_of_each_code(notices),
    )


def _examine(surface: Surface, found: _Findings, settle: bool) -> None:
    surface.evaluator.progress.report("measuring the curvature")
    found.estimate.shape = found.estimate.shape or shape_about(surface, found.estimate)
    if settle:
        found.estimate = settled(surface, found.estimate)
    shape = found.estimate.shape
    if shape is None:
        text = (
            "Runs next to the estimate fail or have zero likelihood, so it has no Hessian, and the only draw is the "
            "estimate. Use a posterior method."
        )
        found.faults.append(Notice("not-identified", text))
    elif surface.noisy and shortfall(surface, shape) > _STALLED:
        text = (
            "The search stalled in the simulator's noise: a quadratic fitted about the estimate still falls well "
            "below it. Simulate more lives, give a larger max_runs, or use the method 'rsm'."
        )
        found.faults.append(Notice("not-converged", text))
    if shape is not None:
        found.undetermined = undetermined(surface, shape, found.estimate.value)
        found.covariance = None if found.undetermined else covariance_of(surface, shape)


def _optima(surface: Surface, found: _Findings, ends: tuple[Array, Array] | None) -> tuple[Array, Array]:
    loose = np.zeros(surface.size, dtype=bool) if found.undetermined is None else found.undetermined.loose
    u, values = ends or (np.empty((0, surface.size)), np.empty(0))
    return distinct_optima(surface, found.estimate, u, values, loose)


def _with_draws(task: Task, surface: Surface, found: _Findings, uncertainty: str) -> Fit:
    fit = draws.only_the_estimate(found.estimate)
    if found.undetermined is None:
        return fit
    if uncertainty == "bootstrap" and not found.undetermined.loose.any():
        return draws.by_bootstrap(task, surface, found.estimate, found.covariance)
    if found.covariance is None:
        smooth = found.estimate.shape is not None and found.estimate.shape.smooth
        return replace(fit, notices=(not_identified_notice(surface, found.undetermined, smooth),))
    return fit if uncertainty == "none" else draws.by_hessian(task, surface, found.estimate, found.covariance)


def _first_of_each_code(notices: list[Notice]) -> tuple[Notice, ...]:
    first: dict[str, Notice] = {}
    for notice in notices:
        first.setdefault(notice.code, notice)
    return tuple(first.values())
