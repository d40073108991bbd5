"""From any optimiser's end point to a fit, with its uncertainty and its warnings.

`finish` runs the estimate afresh and takes a local quadratic about it. From that it judges whether the estimate
is a minimum and whether the targets determine it, makes the draws, and tells rival optima from repeats.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bayescal.checks import listed
from bayescal.errors import Notice
from bayescal.evaluation.evaluator import BudgetSpent
from bayescal.fit import Fit, History, Task
from bayescal.methods.base import budget_notice
from bayescal.methods.noise import noise_notice
from bayescal.methods.optimizers.adaptive_design import AdaptiveDesign, shortfall
from bayescal.methods.optimizers.local_model import LocalModel, OutputQuadratics
from bayescal.methods.optimizers.objective import ObjectiveFunction
from bayescal.methods.uncertainty import draws
from bayescal.methods.uncertainty.covariance import Covariance, covariance_of
from bayescal.methods.uncertainty.estimate import (
    CHANCE_SDS,
    Estimate,
    LocalQuadratic,
    convex_hessian,
    estimate_at,
    examine,
)
from bayescal.methods.uncertainty.identification import Undetermined, not_identified_notice, undetermined
from bayescal.numerics.arrays import Array

# In log-likelihood units: an estimate that lies farther above the minimum is 0.7 standard errors away.
_STALLED = 0.25
# The standard errors from 0 at which a fitted slope or curvature shows, and at which a negative curvature is certain.
_SHOWS, _CERTAIN = 3, 5
# Noise grows away from the optimum, so the residual sd of a sound quadratic may be this many times that at its centre.
_MISFIT = 6.0
# The Monte Carlo error, in standard errors, at which it widens them by a twentieth.
_MOST_MONTE_CARLO_ERROR = 1 / 3
# From this many pooled designs, the fitted outputs are more precise than the mean of the estimate's own runs.
_DESIGNS_FOR_OUTPUTS = 4
# Under noise a bootstrap refits the fitted outputs, so their design spans two standard errors: this many units.
_BOOTSTRAP_INCREASE = 2

# An optimum is a rival while the best one is less than this many times as likely.
_RIVAL_ODDS = 20
# In log-likelihood units: a difference that is no more than the searches' own error.
_SLIGHT = 0.01
# In prior spreads: with no Hessian to go by, ends nearer than this are one optimum, without noise and with it.
_NEAR, _NEAR_UNDER_NOISE = 0.02, 0.2
# Where along the line between two ends a barrier is looked for.
_BETWEEN = np.linspace(0.2, 0.8, 4)
# A warning names the parameters in which rivals differ by this share of their largest difference.
_NAMED_SHARE = 0.05

# Coordinates, and the objective there.
PointAndValue = tuple[Array, float]


@dataclass
class _Findings:
    """What was learnt about an estimate before the budget ended."""

    estimate: Estimate
    undetermined: Undetermined | None = None
    covariance: Covariance | None = None
    # Each of these also means that the method has not converged.
    faults: list[Notice] = field(default_factory=list)


def finish(
    task: Task,
    objective: ObjectiveFunction,
    u: Array,
    *,
    uncertainty: str,
    converged: bool,
    notices: Iterable[Notice] = (),
    history: History | None = None,
    ends: Sequence[PointAndValue] = (),
    settle: bool = False,
    design: AdaptiveDesign | None = None,
) -> Fit:
    """The fit for an optimum at the coordinates `u`. It releases `objective.reserve`, and never raises BudgetSpent.

    Args:
        converged: Whether the search ended by its own rule. If not, and `notices` is empty, a notice is added.
        ends: Where searches from other starts converged.
        settle: For a search that noise or roughness can stall: move on to the minimum of a fitted quadratic.
        design: From a method made for noise, the design that it has refined about `u`.
    """
    notices = list(notices)
    if not converged and not notices:
        notices.append(_unconverged_notice(task, objective))
    objective.reserve, objective.stream = 0, None
    given = design is not None
    if given or settle or uncertainty != "none":
        increase = _BOOTSTRAP_INCREASE * objective.unit if uncertainty == "bootstrap" else 0.0
        estimate, design = examine(objective, u, settle, design, increase)
    else:
        estimate = estimate_at(objective, u)
    found, error = _Findings(estimate), None
    # Without noise, the polish has already shown whether a search of ours converged.
    if design is not None and (given or (objective.noisy and design.model is not None)):
        u = u if estimate.quadratic is None else estimate.quadratic.u
        found.faults += _design_faults(task, design, u)
        error = _monte_carlo_error(design.model, u) if design.model and objective.noisy else None
        if not found.faults:
            notices += _monte_carlo_notices(error)
            found.estimate = estimate = _with_fitted_outputs(estimate, design)
    if settle or uncertainty != "none":
        _measure_uncertainty(task, objective, found)
    optima, values = _distinct_optima(objective, found, ends)
    fit = _with_draws(task, objective, found, uncertainty)
    scale = objective.unit if found.covariance is None else float(found.covariance.scales.mean())
    notices += [*found.faults, *_several_optima_notices(objective, optima, values, scale), *fit.notices]
    notices += _constraint_notices(objective, estimate.quadratic)
    if settle and estimate.noise is not None and estimate.noise_sd > scale:
        harm = "the estimate is less precise than its standard errors say"
        notices.append(noise_notice(estimate.noise, scale, harm, "objective", "Or use the method 'rsm'."))
    record = {"optima": (("optimum", "parameter"), optima), "optima_objective": (("optimum",), values)}
    measured = {} if estimate.noise is None else estimate.noise.attrs
    measured |= {} if error is None else {"monte_carlo_error": error}
    return replace(
        fit,
        converged=converged and fit.converged and not found.faults,
        history={**(history or {}), **record, **fit.history},
        attrs={"objective": objective.name, "objective_value": estimate.value, **measured},
        notices=_first_of_each_code(notices),
    )


def _measure_uncertainty(task: Task, objective: ObjectiveFunction, found: _Findings) -> None:
    """Add to `found` the undetermined parameters and the covariance, or why they are not known."""
    estimate = found.estimate
    no_runs = budget_notice(task, "before it had the curvature at the estimate")
    if not np.isfinite(estimate.value):
        found.faults.append(_unconverged_notice(task, objective))
    elif estimate.quadratic is None:
        text = (
            "Runs next to the estimate fail or have zero likelihood, so it has no Hessian, and the only draw is the "
            "estimate. Use a posterior method."
        )
        found.faults.append(no_runs if estimate.out_of_runs else Notice("not-identified", text))
    else:
        try:
            found.undetermined = undetermined(objective, estimate.quadratic, estimate.value)
            found.covariance = None if found.undetermined else covariance_of(objective, estimate.quadratic)
        except BudgetSpent:
            found.faults.append(no_runs)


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


def _with_fitted_outputs(estimate: Estimate, design: AdaptiveDesign) -> Estimate:
    """The pooled runs know the outputs at the estimate far better than a few repeats do."""
    quadratic, objective = estimate.quadratic, design.objective
    if not estimate.outputs or quadratic is None or len(quadratic.design) < _DESIGNS_FOR_OUTPUTS * design.cost:
        return estimate
    fitted = OutputQuadratics(objective, quadratic.design)(quadratic.u[None])
    usable = np.isfinite(objective.of_outputs(fitted, quadratic.u[None])).all()
    return replace(estimate, outputs={**estimate.outputs, **fitted}) if usable else estimate


def _design_faults(task: Task, design: AdaptiveDesign, u: Array) -> list[Notice]:
    """Why the fitted quadratic does not confirm a minimum at `u`, if it does not."""
    model, unit = design.model, design.objective.unit
    if model is None:
        return [budget_notice(task, "before a fitted quadratic could confirm an optimum")]
    if (gap := shortfall(model, u)) > _STALLED * unit:
        text = (
            f"The search ended short of an optimum: a quadratic fitted about the estimate falls at least {gap:.3g} "
            f"below it, where the objective's noise has sd {design.noise_sd:.3g}. Run the method 'rsm' with start= at "
            "this estimate, give a larger max_runs, or simulate more lives."
        )
    elif _has_no_minimum(model, u):
        text = (
            "The search ended where the objective is flat or bends down, as far as the simulator's noise lets one "
            "tell. Give another start, or leave it out to have the priors searched, or simulate more lives."
        )
    elif model.error_sd > max(_MISFIT * design.noise_sd, unit):
        text = (
            "No quadratic fits the objective over a region wide enough to show through the simulator's noise, so the "
            "estimate could not be confirmed. Simulate more lives, or give a larger max_runs."
        )
    else:
        return []
    return [Notice("not-converged", text)]


def _has_no_minimum(model: LocalModel, u: Array) -> bool:
    """Whether the objective is flat all round `u`, or does not bend upward with no edge near to explain it."""
    objective = model.objective
    scores = model.fitted_curvatures / np.maximum(model.curvature_errors, 5e-10 * objective.unit)
    no_curvature = scores.max() < _SHOWS
    if no_curvature and (np.abs(model.slopes) <= _SHOWS * model.slope_errors).all():
        return True
    bends_down = scores[0] < -_CERTAIN and model.fitted_curvatures[0] < -objective.unit
    around = u + np.concatenate([model.axes.T, -model.axes.T]) / 4
    return bool((no_curvature or bends_down) and objective.region.holds(around).all())


def _monte_carlo_error(model: LocalModel, u: Array) -> float:
    """The estimate's likely distance from the optimum, in standard errors: the root mean square over all directions."""
    objective, gap = model.objective, model.gap(u)
    replications = objective.trace.replications
    if replications is not None and (replications.mean(axis=0) == u).all():
        loss = max(model.expected_gap_of_mean(replications), gap - model.expected_gap)
    else:
        loss = max(model.expected_gap, gap)
    return float(np.sqrt(loss / (objective.unit / 2 * objective.size)))


def _monte_carlo_notices(error: float | None) -> list[Notice]:
    if error is None or not error > _MOST_MONTE_CARLO_ERROR:
        return []
    factor = np.ceil(2 * (error / _MOST_MONTE_CARLO_ERROR) ** 2)
    text = (
        f"The simulator's noise leaves a Monte Carlo error of about {error:.2g} standard errors in the estimate, "
        f"which its draws do not include. Give about {factor:,.0f} times the runs (max_runs), or the lives in each run."
    )
    return [Notice("noisy-simulator", text)]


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
    """A warning if the fit improves along a step whose first tenth the constraint rules out. It costs no run."""
    if quadratic is None or objective.space.fills_bounds:
        return []
    hessian, unconstrained = convex_hessian(objective, quadratic), replace(objective.region, allowed=None)
    step = unconstrained.best_end(quadratic.u, quadratic.gradient, hessian, reach=1.0) - quadratic.u
    if -quadratic.gradient @ step < _SLIGHT * objective.unit or objective.allowed(quadratic.u + step[None] / 10)[0]:
        return []
    nudged = quadratic.u - np.diag(np.sign(quadratic.gradient)) * np.abs(step).max() / 10
    held = np.array(objective.space.names, dtype=object)[~objective.allowed(nudged)]
    text = (
        f"The estimate lies on the edge of the constraint, which holds {listed(held) or 'it'} back: the fit is better "
        "beyond. Check the constraint. If it is right, take intervals from bc.profile or a posterior method."
    )
    return [Notice("at-constraint", text)]


def _distinct_optima(
    objective: ObjectiveFunction, found: _Findings, ends: Sequence[PointAndValue]
) -> tuple[Array, Array]:
    """The estimate, then each other optimum from the lowest up: their parameters and values."""
    best = found.estimate
    loose = np.zeros(objective.size, dtype=bool) if found.undetermined is None else found.undetermined.loose
    kept = [(best.u, best.value)]
    for end in sorted(ends, key=lambda end: end[1]):
        if not any(_same_optimum(objective, best, end, other, loose) for other in kept):
            kept.append(end)
    x = objective.coordinates.to_user(np.array([u for u, _ in kept]), exact=True)
    x[0] = best.x
    return x, np.array([value for _, value in kept])


def _several_optima_notices(objective: ObjectiveFunction, x: Array, values: Array, scale: float) -> list[Notice]:
    """`scale` is how many times a negative log-likelihood the objective is."""
    rivals = np.flatnonzero(values < values[0] + scale * np.log(_RIVAL_ODDS))
    if len(rivals) < 2:
        return []
    gaps = np.ptp(objective.coordinates.from_user(x[rivals]), axis=0)
    differing = np.flatnonzero(gaps > _NAMED_SHARE * gaps.max())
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


def _same_optimum(
    objective: ObjectiveFunction, best: Estimate, one: PointAndValue, other: PointAndValue, loose: Array
) -> bool:
    """Two ends that fit alike, and differ only in the `loose` parameters, lie on one ridge."""
    unit, quadratic = objective.unit, best.quadratic
    gap = one[0] - other[0]
    if abs(one[1] - other[1]) < _SLIGHT * unit + CHANCE_SDS * best.noise_sd:
        gap = np.where(loose, 0.0, gap)
    if quadratic is None:
        return bool(np.abs(gap).max() < (_NEAR_UNDER_NOISE if objective.noisy else _NEAR))
    increase = gap @ convex_hessian(objective, quadratic) @ gap / 2
    if quadratic.smooth:
        return bool(increase < 2 * _SLIGHT * unit)
    # A rough objective has small local minima everywhere, so separate optima need a real barrier between them.
    slack = unit / 2 + quadratic.slack
    if increase < slack:
        return True
    between = objective.run(other[0] + _BETWEEN[:, None] * gap).values
    # A stochastic simulator may fail anywhere, by chance.
    between = between[np.isfinite(between)] if objective.noisy else between
    return bool(between.max(initial=-np.inf) < max(one[1], other[1]) + slack)
