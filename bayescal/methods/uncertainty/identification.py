"""Which parameters the objective leaves undetermined at an optimum."""

from dataclasses import dataclass

import numpy as np

from bayescal.checks import listed
from bayescal.errors import Notice
from bayescal.methods.optimizers.objective import ObjectiveFunction
from bayescal.methods.uncertainty.covariance import on_bound, straight_hessian
from bayescal.methods.uncertainty.estimate import LocalQuadratic, convex_hessian
from bayescal.numerics.arrays import Array
from bayescal.numerics.descent import minimise_all

# A curvature below this many units means a standard error of 300 prior spreads.
_NO_CURVATURE = 1e-5
# A ridge is walked when the other parameters multiply one's variance by this much.
_SUSPECT_INFLATION = 200
# So is one with milder inflation, if the standard error is this many prior spreads.
_MILD_INFLATION, _WIDE = 5, 3
# The ridge is flat if the walk costs less than this share of what the Hessian predicts.
_FLAT_SHARE = 0.05
# A fitted curvature with a larger relative error cannot be told from 0.
_MOST_RELATIVE_ERROR = 0.5
# In units for each prior spread: a slope that presses the estimate against its bound.
_PRESSING_SLOPE = 0.01
# Of the Hessian scaled to a unit diagonal: an eigenvalue that is rounding, and one that noise can hide.
_ROUNDING, _HIDDEN = 1e-10, 0.5
# A parameter takes part in a direction in which it has this loading.
_LOADING = 0.1
# A walk goes at most this many prior spreads, and is left out if a bound leaves less than this share of it.
_LONGEST_WALK, _LEAST_ROOM = 0.3, 0.2


@dataclass(frozen=True)
class Undetermined:
    """Masks over the parameters."""

    without_effect: Array
    in_combination: Array
    # Held by a bound, against an objective that does not curve upward there.
    pressed: Array

    @property
    def loose(self) -> Array:
        return self.without_effect | self.in_combination

    def __bool__(self) -> bool:
        return bool((self.loose | self.pressed).any())


def undetermined(objective: ObjectiveFunction, quadratic: LocalQuadratic, value: float) -> Undetermined:
    """From the Hessian, and from a few runs along any ridge that it shows. `value` is the optimum's."""
    hessian, unit = straight_hessian(objective, quadratic), objective.unit
    straight = np.diag(hessian) < _NO_CURVATURE * unit
    if quadratic.relative_error > _MOST_RELATIVE_ERROR:
        straight |= np.diag(hessian) * quadratic.reach**2 < quadratic.scatter / 2
    pushing = on_bound(objective, quadratic.u) & (np.abs(quadratic.gradient) > _PRESSING_SLOPE * unit)
    weak = _in_weak_directions(hessian, ~straight, quadratic)
    flat = _on_flat_ridges(objective, quadratic, value, ~straight) if quadratic.smooth else np.zeros_like(weak)
    if (
        not flat.any()
        and pushing[weak].any()
        and not _in_weak_directions(hessian, ~straight & ~pushing, quadratic).any()
    ):
        return Undetermined(straight & ~pushing, flat, pushing & (straight | weak))
    return Undetermined(straight & ~pushing, flat | weak, straight & pushing)


def not_identified_notice(objective: ObjectiveFunction, found: Undetermined, smooth: bool) -> Notice:
    names = np.array(objective.space.names, dtype=object)
    findings = [
        text.format(listed(names[mask], limit=40))
        for mask, text in (
            (found.in_combination, "the targets inform {} only in combination"),
            (found.without_effect, "the fit does not worsen as {} moves"),
            (found.pressed, "the objective does not curve upward where a bound holds {}"),
        )
        if mask.any()
    ]
    detail = "; ".join(findings) or "it has no inverse"
    obstacle = "the simulator's noise" if objective.noisy else "an objective so far from a quadratic"
    doubt = "" if smooth else f", as far as {obstacle} lets one tell"
    remedy = (
        "Fix a parameter, add a target that informs it, or give informative priors and use a posterior method."
        if found.loose.any()
        else "Use bc.profile or a posterior method, or widen the prior."
    )
    return Notice(
        "not-identified",
        f"The Hessian at the estimate is singular or not positive{doubt}: {detail}. "
        f"There are no standard errors, and the only draw is the estimate. {remedy}",
    )


def _in_weak_directions(hessian: Array, among: Array, quadratic: LocalQuadratic) -> Array:
    """The parameters that take part in a direction of no curvature, or of none that noise lets one measure."""
    weak = np.zeros(len(hessian), dtype=bool)
    if among.any():
        scales = np.sqrt(np.diag(hessian)[among])
        curvatures, axes = np.linalg.eigh(hessian[np.ix_(among, among)] / np.outer(scales, scales))
        unknown = curvatures < _ROUNDING
        unknown[0] |= quadratic.relative_error > _MOST_RELATIVE_ERROR and among.all() and curvatures[0] < _HIDDEN
        weak[among] = np.linalg.norm(axes[:, unknown], axis=1) > _LOADING
    return weak


def _on_flat_ridges(objective: ObjectiveFunction, quadratic: LocalQuadratic, value: float, among: Array) -> Array:
    """Move each suspect a standard error either way, refit the others, and see whether the fit worsens.

    The least error in an optimum on a curved ridge lends it a curvature, so the Hessian alone cannot tell.
    """
    hessian, unit = convex_hessian(objective, quadratic), objective.unit
    inverse = np.linalg.inv(hessian)
    variances = np.diag(inverse)
    inflation = variances * np.diag(hessian)
    suspects = among & (
        (inflation > _SUSPECT_INFLATION) | ((inflation > _MILD_INFLATION) & (unit * variances > _WIDE**2))
    )
    axes = np.repeat(np.flatnonzero(suspects), 2)
    wanted = np.minimum(np.sqrt(unit * variances[axes]), _LONGEST_WALK) * np.resize([-1, 1], len(axes))
    moves = np.clip(quadratic.u[axes] + wanted, objective.low[axes], objective.high[axes]) - quadratic.u[axes]
    roomy = np.abs(moves) > _LEAST_ROOM * np.abs(wanted)
    axes, moves, flat = axes[roomy], moves[roomy], np.zeros(objective.size, dtype=bool)
    if len(axes):
        limits = np.maximum(_FLAT_SHARE * moves**2 / (2 * variances[axes]), 1e-7 * unit)
        starts = np.clip(
            quadratic.u + inverse[axes] * (moves / variances[axes])[:, None], objective.low, objective.high
        )
        fixed = np.eye(objective.size, dtype=bool)[axes]
        ends = minimise_all(
            objective.shared, objective.region, starts, objective(starts), hessian, unit, limits / 10, fixed=fixed
        )
        flat[axes[ends.values - value < limits]] = True
    return flat
