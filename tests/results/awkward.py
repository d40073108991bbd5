"""A problem with everything that a result, a plot or a page might trip on."""

import numpy as np
import pandas as pd

import bayescal as bc

RATE, LEVEL = "λ (per 1.000) $x^$", "<img src=x onerror=alert('&')> [red]"
TABLE, GROUPED = "by age & sex", "_cases 症例"
AGES = pd.Index([50, 60, 70, 80], name="age")
SEXES = pd.Index(["female", "male"], name="sex")
CELLS = pd.MultiIndex.from_product([["$north$", "south"], [2001, 2002, 2003]], names=["health region", "year"])
DAYS = pd.date_range("2020-03-01", periods=5, name="day")


def simulate(params):
    rate, level = params[RATE][:, None], params[LEVEL][:, None]
    return {
        TABLE: (rate * np.arange(1, 5))[..., None] * [1.0, 1.5] + level[..., None],
        GROUPED: rate * np.arange(1, 7) / 100,
        "daily": level + 0 * np.arange(5),
        "total": (rate + level)[:, 0],
        "plausible": level[:, 0],
        "cost": 1000 * params[RATE] * params["held"],
    }


def problem():
    table = np.outer(np.arange(1, 5), [1.0, 1.5]) + 2
    table[1, 1] = np.nan
    targets = {
        TABLE: bc.targets.Normal(pd.DataFrame(table, AGES, SEXES), sd=2),
        GROUPED: bc.targets.Poisson(pd.Series([1, 2, 3, 4, np.nan, 6], CELLS), exposure=100),
        "daily": bc.targets.LogNormal([2.1, 1.9, 2.0, 2.2, 1.8], sdlog=0.5, index=DAYS),
        "total": bc.targets.Normal(3.0, sd=1),
        "plausible": bc.targets.Interval(0.5, np.inf),
    }
    priors = {RATE: (0.2, 2), LEVEL: bc.priors.lognormal(interval=(1, 4)), "held": 2.0}
    return bc.Problem(simulate, priors, targets, outputs=["cost"], vectorized=True)
