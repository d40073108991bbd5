"""Two Markov cohort models, after the DARTH workgroup's calibration course. Their targets are synthetic."""

import numpy as np

from bayescal.models.tables import bundled_table
from bayescal.numerics.arrays import Array, Columns
from bayescal.problem.definition import Problem
from bayescal.targets import Normal

_MONTHS, _YEARS = 60, 30
_FALL_SICK, _RECOVER, _DIE_HEALTHY = 0.15, 0.5, 0.005


def three_state() -> Problem:
    """Cancer survival through the states well, metastatic and dead, with monthly `p_mets` and `p_die_mets`.

    Survival is the same when the two are swapped, so the posterior has two modes.

    Returns:
        A Problem with two parameters, fitted to survival in months 2 to 60.

    Example:
        >>> list(bc.models.three_state().targets)
        ['survival']
    """
    priors = {"p_mets": (0.04, 0.16), "p_die_mets": (0.04, 0.16)}
    return Problem(simulate_three_state, priors, _normal_targets("three_state_targets", "month"), vectorized=True)


def sick_sicker() -> Problem:
    """The states healthy, sick, sicker and dead, over 30 years.

    `p_s1s2` is the yearly chance that the sick get sicker. `hr_s1` and `hr_s2` are the two sick states'
    hazard ratios of death.

    Returns:
        A Problem with three parameters and three normal targets.

    Example:
        >>> list(bc.models.sick_sicker().targets)
        ['survival', 'prevalence', 'proportion_sick']
    """
    priors = {"p_s1s2": (0.01, 0.5), "hr_s1": (1.0, 4.5), "hr_s2": (5.0, 15.0)}
    return Problem(simulate_sick_sicker, priors, _normal_targets("sick_sicker_targets", "year"), vectorized=True)


def _three_state_trace(params: Columns) -> Array:
    """(run, month, state): the shares that are well and metastatic after months 1 to 60."""
    spread, die = params["p_mets"], params["p_die_mets"]
    return _trace([[1 - spread, spread], [0, 1 - die]], _MONTHS)


def simulate_three_state(params: Columns) -> dict[str, Array]:
    # Nobody can die in the first month, so it is no target.
    return {"survival": _three_state_trace(params).sum(axis=2)[:, 1:]}


def _sick_sicker_trace(params: Columns) -> Array:
    """(run, year, state): the shares that are healthy, sick and sicker after years 1 to 30."""
    worsen = params["p_s1s2"]
    survive_sick, survive_sicker = ((1 - _DIE_HEALTHY) ** params[ratio] for ratio in ("hr_s1", "hr_s2"))
    transitions: list[list] = [
        [1 - _FALL_SICK - _DIE_HEALTHY, _FALL_SICK, 0],
        [_RECOVER, survive_sick - _RECOVER - worsen, worsen],
        [0, 0, survive_sicker],
    ]
    return _trace(transitions, _YEARS)


def simulate_sick_sicker(params: Columns) -> dict[str, Array]:
    trace = _sick_sicker_trace(params)
    alive, ill = trace.sum(axis=2), trace[..., 1:].sum(axis=2)
    return {
        "survival": alive,
        "prevalence": ill / alive,
        "proportion_sick": (trace[..., 1] / ill)[:, [9, 19, 29]],
    }


def _trace(transitions: list[list], cycles: int) -> Array:
    """Follow a cohort that starts in the first state. The dead are whoever is in no state."""
    states = len(transitions)
    entries = np.broadcast_arrays(*(entry for row in transitions for entry in row))
    matrix = np.reshape(entries, (states, states, -1))
    trace = [matrix[0]]
    for _ in range(cycles - 1):
        trace.append(np.einsum("ir,ijr->jr", trace[-1], matrix))
    return np.transpose(trace, (2, 0, 1))


def _normal_targets(table: str, time: str) -> dict[str, Normal]:
    by_target = bundled_table(table).set_index(time).groupby("target", sort=False)
    return {name: Normal(rows["value"], sd=rows["se"]) for name, rows in by_target}
