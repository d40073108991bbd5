"""How often each kind of 95% interval covers the truth, over data sets simulated from a regular problem."""

import argparse
import warnings

import numpy as np
import pandas as pd

import bayescal as bc

TRUTH = {"prevalence": 0.3, "rate": 0.2}
_PRIORS = {"prevalence": (0.05, 0.8), "rate": (0.02, 0.6)}
_YEARS = np.arange(8.0)
_SURVEYED, _PERSON_YEARS, _SD = 400, 1000, 0.01 * (1 + _YEARS / 2)
# Each is the options of one calibration.
KINDS = {
    "hessian": {"method": "bfgs"},
    "hessian, chi2": {"method": "bfgs", "objective": "chi2"},
    "hessian, wsse": {"method": "bfgs", "objective": "wsse"},
    "sandwich, sse": {"method": "bfgs", "objective": "sse"},
    "bootstrap": {"method": "bootstrap"},
    "posterior": {"method": "amis"},
}


def simulate(params):
    """A cohort in which the sick recover at a constant rate."""
    rate = params["rate"][:, None]
    still_sick = np.exp(-rate * _YEARS)
    sick = params["prevalence"][:, None] * still_sick
    return {"sick": sick, "recoveries": rate * sick, "still_sick": still_sick}


def simulated_problem(rng):
    exact = {name: rows[0] for name, rows in simulate({name: np.array([TRUTH[name]]) for name in TRUTH}).items()}
    targets = {
        "sick": bc.targets.Binomial(rng.binomial(_SURVEYED, exact["sick"]), n=_SURVEYED),
        "recoveries": bc.targets.Poisson(rng.poisson(_PERSON_YEARS * exact["recoveries"]), exposure=_PERSON_YEARS),
        "still_sick": bc.targets.Normal(rng.normal(exact["still_sick"], _SD), sd=_SD),
    }
    return bc.Problem(simulate, _PRIORS, targets, vectorized=True)


def trial(number, kinds, draws):
    """For one data set: a row for each kind of interval, of whether it covers each parameter and both."""
    problem, rows = simulated_problem(np.random.default_rng(number)), {}
    for kind in kinds:
        # The problem has one optimum, so further starts would only take time.
        start = {} if kind == "posterior" else {"start": {"prevalence": 0.4, "rate": 0.3}}
        result = bc.calibrate(problem, seed=number, draws=draws, **KINDS[kind], **start)
        ends = {name: np.quantile(result["posterior"][name].values, [0.025, 0.975]) for name in TRUTH}
        rows[kind] = {**_covers(ends), "region": TRUTH in bc.confidence_region(result)}
        if kind == "hessian":
            intervals = bc.profile(problem, result).intervals
            rows["profile"] = _covers({name: intervals.loc[name, ["lower", "upper"]] for name in TRUTH})
    return pd.DataFrame(rows, dtype=float).T


def coverage(data_sets, kinds=tuple(KINDS), draws=1000):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bc.CalibrationWarning)
        return sum(trial(number, kinds, draws) for number in range(data_sets)) / data_sets


def _covers(ends):
    return {name: lower <= TRUTH[name] <= upper for name, (lower, upper) in ends.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=1000)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    arguments = parser.parse_args()
    print((100 * coverage(arguments.data_sets, arguments.kinds)).round(2).to_string(na_rep=""))


if __name__ == "__main__":
    main()
