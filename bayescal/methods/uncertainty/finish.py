"""From any optimiser's end point to a fit with the uncertainty that was asked for."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayescal.checks import listed
from bayescal.errors import Notice
from bayescal.evaluation.evaluator import BudgetSpent
from bayescal.fit import Fit, History, Task
from bayescal.methods.base import budget_notice
from bayescal.methods.noise import noise_notice
from bayescal.methods.optimizers.objective import ObjectiveFunction
from bayescal.methods.uncertainty import draws
from bayescal.methods.uncertainty.covariance import Covariance, covariance_of
from bayescal.methods.uncertainty.curvature import LocalQuadratic, convex_hessian
from bayescal.methods.uncertainty.estimate import Estimate, estimate_at, local_quadratic, settled, shortfall
from bayescal.methods.uncertainty.identification import Undetermined, not_identified_notice, undetermined
from bayescal.numerics.arrays import Array
from bayescal.numerics.quadratic import term_count

# An optimum is a rival while the best one is less than this many times as likely.
_RIVAL_ODDS = 20

_STALLED = 4.0


def _unconverged_notice(task: Task, objective: ObjectiveFunction) -> Notice:
    if objective.ran_out or not objective.remaining:
        culprits = listed(name for name, count in task.evaluator.ruled_out_by.items() if count)
        if culprits and objective.best is not None and np.isinf(objective.best.values[0]):
            return budget_notice(task, f"while the target {culprits} had ruled out every set")
        return budget_notice(task, "before its search had ended")
    text = (
        "The search ended without reaching an optimum. Run it again with start= at this estimate, try another "
        "method, or look for jumps in the simulator's outputs."
    )
    return Notice("not-converged", text)


def _constraint_notices(objective: ObjectiveFunction, quadratic: LocalQuadratic | None) -> list[Notice]:
    """It does if the fit improves along a step that the constraint rules out from its first tenth. It costs no run."""
    if quadratic is None or not objective.space.constrained:
        return []
    hessian, free = convex_hessian(objective, quadratic), np.zeros((1, objective.size), dtype=bool)
    region = replace(objective.region, allowed=None)
    step = (
        region.best_ends(quadratic.u[None], quadratic.gradient[None], hessian[None], free, np.ones(1))[0] - quadratic.u
    )
    if -quadratic.gradient @ step < 0.01 * objective.unit or objective.allowed(quadratic.u + step[None] / 10)[0]:
        return []
    nudged = quadratic.u - np.diag(np.sign(quadratic.gradient)) * np.abs(step).max() / 10
    held = np.array(objective.space.names, dtype=object)[~objective.allowed(nudged)]
    text = (
        f"The estimate lies on the edge of the constraint, which holds {listed(held) or 'it'} back: the fit is better "
        "beyond. Check the constraint. If it is right, take intervals from bc.profile or a posterior method."
    )
    return [Notice("at-constraint", text)]


def _distinct_optima(
    objective: ObjectiveFunction, best: Estimate, u: Array, values: Array, loose: Array
) -> tuple[Array, Array]:
    """The estimate, then each other optimum from the lowest up: their parameters and values.

    Ends that differ only in the `loose` parameters, and fit alike, are one ridge.
    """
    kept_u, kept_values = [best.u], [best.value]
    for row in np.argsort(values, kind="stable"):
        pairs = zip(kept_u, kept_values, strict=True)
        if not any(_same(objective, best, (u[row], values[row]), kept, loose) for kept in pairs):
            kept_u.append(u[row])
            kept_values.append(values[row])
    x = objective.coordinates.to_user(np.array(kept_u), exact=True)
    x[0] = best.x
    return x, np.array(kept_values)


def _several_optima_notices(objective: ObjectiveFunction, x: Array, values: Array, scale: float) -> list[Notice]:
    """`scale` is how many times a negative log-likelihood the objective is."""
    rivals = np.flatnonzero(values < values[0] + scale * np.log(_RIVAL_ODDS))
    if len(rivals) < 2:
        return []
    gaps = np.ptp(objective.coordinates.from_user(x[rivals]), axis=0)
    differing = np.flatnonzero(gaps > 0.05 * gaps.max())
    places = "; ".join(
        ", ".join(f"{objective.space.names[at]}={x[row, at]:.4g}" for at in differing)
        + f" (objective {values[row]:.6g})"
        for row in rivals[:4]
    )
    text = (
        f"{len(rivals)} separate optima fit the targets about equally well: {places}. The estimate and its draws "
        "describe only the first; history['optima'] holds them all. Use a posterior method, which weighs them, or "
        "add a target or a constraint that tells them apart."
    )
    return [Notice("several-optima", text)]


def _same(
    objective: ObjectiveFunction, best: Estimate, one: tuple[Array, float], other: tuple[Array, float], loose: Array
) -> bool:
    unit, quadratic = objective.unit, best.quadratic
    gap = one[0] - other[0]
    if abs(one[1] - other[1]) < 0.01 * unit + 4 * best.noise_sd:
        gap = np.where(loose, 0.0, gap)
    if quadratic is None:
        return bool(np.abs(gap).max() < (0.2 if objective.noisy else 0.02))
    rise = gap @ convex_hessian(objective, quadratic) @ gap / 2
    if quadratic.smooth:
        return bool(rise < 0.02 * unit)
    # A rough objective has a pit at every turn, so separate optima need a real hill between them.
    slack = unit / 2 + 4 * quadratic.scatter
    if rise < slack:
        return True
    between = objective.run(other[0] + np.linspace(0.2, 0.8, 4)[:, None] * gap).values
    # A stochastic simulator may fail anywhere, by chance.
    between = between[np.isfinite(between)] if objective.noisy else between
    return bool(between.max(initial=-np.inf) < max(one[1], other[1]) + slack)


@dataclass
class _Findings:
    """What was learnt about an estimate before the budget ended."""

    estimate: Estimate
    undetermined: Undetermined | None = None
    covariance: Covariance | None = None
    # Each of these also means that the method has not converged.
    faults: list[Notice] = field(default_factory=list)


def runs_to_finish(size: int, uncertainty: str, noisy: bool) -> int:
    """About how many runs `finish` needs, for `ObjectiveFunction.reserve`. A bootstrap may need more."""
    if uncertainty == "none":
        return 16 if noisy else 2
    return 32 + 16 * term_count(size) if noisy else 20 + size * (size + 8)


def finish(
    task: Task,
    objective: ObjectiveFunction,
    u: Array,
    *,
    uncertainty: str,
    converged: bool,
    notices: Iterable[Notice] = (),
    history: History | None = None,
    attrs: Mapping[str, Any] | None = None,
    ends: tuple[Array, Array] | None = None,
    settle: bool = False,
    quadratic: LocalQuadratic | None = None,
) -> Fit:
    """The fit for an optimum at the coordinates `u`. It releases `objective.reserve`, and never raises BudgetSpent.

    Args:
        converged: Whether the search ended by its own rule. If not, and `notices` is empty, a notice is added.
        ends: The coordinates and values at which searches from several starts converged.
        settle: For a method that noise or roughness can stall: move on to the least point of fitted quadratics.
        quadratic: The objective's quadratic about `u`, if the method has measured it.
    """
    notices = list(notices)
    if not converged and not notices:
        notices.append(_unconverged_notice(task, objective))
    objective.reserve, objective.stream = 0, None
    found = _Findings(estimate_at(objective, u, last=quadratic is not None or (uncertainty == "none" and not settle)))
    found.estimate.quadratic = quadratic
    if np.isfinite(found.estimate.value) and (settle or uncertainty != "none"):
        try:
            _examine(objective, found, settle)
        except BudgetSpent:
            found.faults.append(budget_notice(task, "before it had the curvature at the estimate"))
    elif not np.isfinite(found.estimate.value) and uncertainty != "none":
        found.faults.append(_unconverged_notice(task, objective))
    estimate = found.estimate
    optima, values = _optima(objective, found, ends)
    fit = _with_draws(task, objective, found, uncertainty)
    scale = objective.unit if found.covariance is None else float(found.covariance.scales.mean())
    notices += [*found.faults, *_several_optima_notices(objective, optima, values, scale), *fit.notices]
    notices += _constraint_notices(objective, estimate.quadratic)
    if settle and estimate.noise is not None and estimate.noise_sd > scale:
        harm = "the estimate is less precise than its standard errors say"
        notices.append(noise_notice(estimate.noise, scale, harm, "objective", "Or use the method 'rsm'."))
    record = {"optima": (("optimum", "parameter"), optima), "optima_objective": (("optimum",), values)}
    measured = {} if estimate.noise is None else estimate.noise.attrs
    return replace(
        fit,
        converged=converged and fit.converged and not found.faults,
        history={**(history or {}), **record, **fit.history},
        attrs={"objective": objective.name, "objective_value": estimate.value, **measured, **(attrs or {})},
        notices=_first_of_each_code(notices),
    )


def _examine(objective: ObjectiveFunction, found: _Findings, settle: bool) -> None:
    objective.evaluator.progress.report("measuring the curvature")
    found.estimate.quadratic = found.estimate.quadratic or local_quadratic(objective, found.estimate)
    if settle:
        found.estimate = settled(objective, found.estimate)
    quadratic = found.estimate.quadratic
    if quadratic is None:
        text = (
            "Runs next to the estimate fail or have zero likelihood, so it has no Hessian, and the only draw is the "
            "estimate. Use a posterior method."
        )
        found.faults.append(Notice("not-identified", text))
    elif objective.noisy and shortfall(objective, quadratic) > _STALLED:
        text = (
            "The search stalled in the simulator's noise: a quadratic fitted about the estimate still falls well "
            "below it. Simulate more lives, give a larger max_runs, or use the method 'rsm'."
        )
        found.faults.append(Notice("not-converged", text))
    if quadratic is not None:
        found.undetermined = undetermined(objective, quadratic, found.estimate.value)
        found.covariance = None if found.undetermined else covariance_of(objective, quadratic)


def _optima(objective: ObjectiveFunction, found: _Findings, ends: tuple[Array, Array] | None) -> tuple[Array, Array]:
    loose = np.zeros(objective.size, dtype=bool) if found.undetermined is None else found.undetermined.loose
    u, values = ends or (np.empty((0, objective.size)), np.empty(0))
    return _distinct_optima(objective, found.estimate, u, values, loose)


def _with_draws(task: Task, objective: ObjectiveFunction, found: _Findings, uncertainty: str) -> Fit:
    fit = draws.only_the_estimate(found.estimate)
    if found.undetermined is None:
        return fit
    if uncertainty == "bootstrap" and not found.undetermined.loose.any():
        return draws.by_bootstrap(task, objective, found.estimate, found.covariance)
    if found.covariance is None:
        smooth = found.estimate.quadratic is not None and found.estimate.quadratic.smooth
        return replace(fit, notices=(not_identified_notice(objective, found.undetermined, smooth),))
    return fit if uncertainty == "none" else draws.by_hessian(task, objective, found.estimate, found.covariance)


def _first_of_each_code(notices: list[Notice]) -> tuple[Notice, ...]:
    first: dict[str, Notice] = {}
    for notice in notices:
        first.setdefault(notice.code, notice)
    return tuple(first.values())
