"""A natural-history model of colorectal cancer, with nine parameters and synthetic targets."""

import numpy as np
import scipy

from bayescal.models.tables import bundled_table
from bayescal.numerics.arrays import Array, Columns
from bayescal.problem.definition import Problem
from bayescal.targets import Binomial, Poisson

_AGES = np.arange(50, 85)
_BAND = 5
# The median and the sd of the logarithm.
_LOGNORMAL_PRIORS = {
    "scale": (6e-6, 0.6),
    "shape": (2.8, 0.18),
    "grow": (0.03, 0.6),
    "turn": (0.02, 0.35),
    "spread": (0.3, 0.25),
    "find_early": (0.25, 0.1),
    "find_late": (0.45, 0.2),
}


def colorectal() -> Problem:
    """Adenomas arise, grow, turn to cancer, spread and are found, in a cohort followed from age 50.

    `p_adenoma` and `p_small` set the state at 50. Adenomas arise with a Weibull hazard (`scale`,
    `shape`); the other parameters are yearly rates. The posterior has a thin, curved ridge.

    Returns:
        A Problem with nine parameters, fitted by age to counts of adenomas and of cancers.

    Example:
        >>> list(bc.models.colorectal().targets)
        ['adenoma', 'small', 'early', 'late']
    """
    priors = {"p_adenoma": scipy.stats.beta(3, 8), "p_small": scipy.stats.beta(6, 3)}
    for name, (median, sdlog) in _LOGNORMAL_PRIORS.items():
        priors[name] = scipy.stats.lognorm(sdlog, scale=median)
    families = {"binomial": Binomial, "poisson": Poisson}
    targets = {
        name: families[rows["family"].iloc[0]](rows["count"], rows["size"])
        for name, rows in bundled_table("colorectal_targets").set_index("age").groupby("target", sort=False)
    }
    return Problem(_simulate_colorectal, priors, targets, vectorized=True)


def _simulate_colorectal(params: Columns) -> dict[str, Array]:
    with np.errstate(all="ignore"):
        occupancy, diagnosed = _follow_cohort(params)
        _, small, large, _, _ = occupancy
        undiagnosed = occupancy.sum(axis=0)
        incidence = _by_band(diagnosed) / _by_band(undiagnosed)
        surveyed = slice(_BAND, None, _BAND)
        return {
            "adenoma": ((small + large) / undiagnosed)[surveyed].T,
            "small": (small / (small + large))[surveyed].T,
            "early": incidence[0].T,
            "late": incidence[1].T,
        }


def _follow_cohort(params: Columns) -> tuple[Array, Array]:
    """(state, age, run) shares at each birthday, and (stage, age, run) diagnoses in the year after it."""
    adenoma, small = params["p_adenoma"], params["p_small"]
    early_exit = params["spread"] + params["find_early"]
    cumulative_onset = params["scale"] * np.arange(_AGES[0], _AGES[-1] + 2)[:, None] ** params["shape"]
    # The states form a chain: no adenoma, small, large, early cancer, late cancer.
    rates = np.empty((len(_AGES), 5, len(adenoma)))
    rates[:, 0] = np.diff(cumulative_onset, axis=0)
    rates[:, 1:] = params["grow"], params["turn"], early_exit, params["find_late"]
    leaving = -np.expm1(-rates)
    advancing = np.ones((4, len(adenoma)))
    advancing[3] = params["spread"] / early_exit
    occupancy = np.zeros((len(_AGES) + 1, 5, len(adenoma)))
    occupancy[0, :3] = 1 - adenoma, adenoma * small, adenoma * (1 - small)
    for year in range(len(_AGES)):
        leaving[year] *= occupancy[year]
        occupancy[year + 1] = occupancy[year] - leaving[year]
        occupancy[year + 1, 1:] += leaving[year, :4] * advancing
    return occupancy[:-1].swapaxes(0, 1), np.array([leaving[:, 3] * (1 - advancing[3]), leaving[:, 4]])


def _by_band(by_age: Array) -> Array:
    return np.add.reduceat(by_age, np.arange(0, len(_AGES), _BAND), axis=-2)
