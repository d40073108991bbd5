"""An epidemic whose outputs span orders of magnitude, in time and over the prior. Its data are synthetic."""

import numpy as np

import bayescal as bc
from bayescal.numerics.arrays import Array, Columns

PEOPLE, WEEKS, LOCKDOWN_WEEK, SURVEYED = 5_000_000, 20, 9, 3000
_LATENT_DAYS, _DAYS_TO_DEATH, _STEPS_A_WEEK, _DISPERSION = 3.0, 14.0, 14, 40.0
_TRUTH = {"r0": 2.6, "infectious_days": 4.5, "first_cases": 25.0, "lockdown": 0.7, "reported": 0.25, "fatality": 0.007}


def simulate(params: Columns) -> dict[str, Array]:
    """An SEIR model: weekly reported cases and deaths, and the share ever infected at the end."""
    days = 7 / _STEPS_A_WEEK
    recovering = -np.expm1(-days / params["infectious_days"])
    exposed, infectious = params["first_cases"] / 2, params["first_cases"] / 2
    susceptible, dying = PEOPLE - exposed - infectious, 0.0
    cases, deaths = np.zeros((2, len(exposed), WEEKS))
    for step in range(WEEKS * _STEPS_A_WEEK):
        week = step // _STEPS_A_WEEK
        contacts = params["r0"] * recovering * (1 - params["lockdown"] * (week >= LOCKDOWN_WEEK))
        infected = -susceptible * np.expm1(-contacts * infectious / PEOPLE)
        ill, dead = -exposed * np.expm1(-days / _LATENT_DAYS), -dying * np.expm1(-days / _DAYS_TO_DEATH)
        susceptible, exposed = susceptible - infected, exposed + infected - ill
        infectious, dying = infectious * (1 - recovering) + ill, dying + params["fatality"] * ill - dead
        cases[:, week] += params["reported"] * ill
        deaths[:, week] += dead
    return {"cases": cases, "deaths": deaths, "ever_infected": 1 - susceptible / PEOPLE}


def epidemic() -> bc.Problem:
    rng = np.random.default_rng(0)
    means = {name: rows[0] for name, rows in simulate({key: np.array([one]) for key, one in _TRUTH.items()}).items()}
    priors = {
        "r0": (1.2, 4.0),
        "infectious_days": bc.priors.gamma(mean=5, sd=1),
        "first_cases": bc.priors.lognormal(interval=(1, 1000)),
        "lockdown": (0.2, 0.9),
        "reported": bc.priors.beta(mean=0.3, sd=0.12),
        "fatality": bc.priors.lognormal(interval=(0.002, 0.02)),
    }
    cases = rng.negative_binomial(_DISPERSION, _DISPERSION / (_DISPERSION + means["cases"]))
    targets = {
        "cases": bc.targets.NegativeBinomial(cases, dispersion=_DISPERSION),
        "deaths": bc.targets.Poisson(rng.poisson(means["deaths"])),
        "ever_infected": bc.targets.Binomial(rng.binomial(SURVEYED, means["ever_infected"]), n=SURVEYED),
    }
    return bc.Problem(simulate, priors, targets, vectorized=True)
