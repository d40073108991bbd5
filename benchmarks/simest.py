"""SIMEST against known answers: `python -m benchmarks.simest [start] [coverage] [posterior]`."""

import sys
import warnings

import numpy as np
import pandas as pd
import scipy

import bayescal as bc
from bayescal.models.recurrence import GENERATING_VALUES, simulate

# From here the paper's search ended 26 units below the generating values.
HARD_START = {"alpha": 0.93, "b": 0.69e-8, "a": 0.51e-9, "lam": 0.003}
PAPERS_END = {"alpha": 2.84, "b": 0.42e-7, "a": 0.26e-9, "lam": 0.0029}
EXPONENTIAL, WEIBULL = {"rate": 1.0}, {"rate": 1.0, "shape": 1.5}
# The true parameters, patients, bins, whether a third are censored, the criterion, and how many studies.
STUDIES = {
    "exponential, s1": (EXPONENTIAL, 200, 10, False, "s1", 1000),
    "exponential, s2": (EXPONENTIAL, 200, 10, False, "s2", 400),
    "exponential, s3": (EXPONENTIAL, 200, 10, False, "s3", 400),
    "exponential, 40 patients, s1": (EXPONENTIAL, 40, 4, False, "s1", 400),
    "exponential, censored, s1": (EXPONENTIAL, 200, 10, True, "s1", 1000),
    "exponential, censored, s3": (EXPONENTIAL, 200, 10, True, "s3", 400),
    "Weibull, s1": (WEIBULL, 200, 10, False, "s1", 400),
}


def waiting_times(params, rng, n):
    return {"times": rng.standard_exponential(n) ** (1 / params.get("shape", 1)) / params["rate"]}


def problem_for(target, truth):
    return bc.Problem(waiting_times, dict.fromkeys(truth, (0.2, 5.0)), {"times": target}, n=4000)


def exact_log_likelihood(target, rate, shape=1.0):
    """Of the bins, from the Weibull law's own distribution function. `rate` may be a column."""
    survival = np.exp(-((rate * np.maximum(target.edges, 0)) ** shape))
    return target.log_likelihood(1e15 * np.atleast_2d(-np.diff(survival)), {}).sum(axis=1)


def start():
    problem = bc.models.recurrence()

    def s1(params):
        months = simulate(params, np.random.default_rng(0), 1_000_000)["months"]
        return problem.targets["months"].criterion(months).value

    reference, gaps, values = s1(GENERATING_VALUES), [], []
    print(f"S1 less the generating values': the start {s1(HARD_START) - reference:.1f}, ", end="")
    print(f"the paper's end point {s1(PAPERS_END) - reference:.1f}")
    for seed in range(60):
        fit = bc.calibrate(problem, "rsm", objective="s1", start=HARD_START, max_runs=2000, seed=seed)
        gaps.append(s1({name: float(value) for name, value in fit["point_estimate"].items()}) - reference)
        values.append(fit["posterior"].attrs["objective_value"])
    kept = np.reshape(gaps, (20, 3))[np.arange(20), np.reshape(values, (20, 3)).argmin(axis=1)]
    return {
        title: {"trials": len(ends), "within 3": (ends > -3).sum(), "median": np.median(ends), "worst": ends.min()}
        for title, ends in {"one search": np.array(gaps), "the best of three": kept}.items()
    }


def coverage():
    rows = {}
    for title, (*design, count) in STUDIES.items():
        studies = pd.DataFrame([_study(*design, seed) for seed in range(count)])
        rows[title] = {"studies": count, **studies.mean()}
    return rows


def _study(truth, patients, bins, censoring, objective, seed):
    rng = np.random.default_rng(seed)
    times, ends = waiting_times(truth, rng, patients)["times"], rng.exponential(2 if censoring else 1e9, patients)
    target = bc.targets.Binned(np.minimum(times, ends), bins, censored=ends < times)
    rough = {name: 1.2 * value for name, value in truth.items()}
    found = bc.simest.confidence_set(problem_for(target, truth), rough, objective=objective, seed=seed)
    logs = np.log(list(truth.values()))
    best = scipy.optimize.minimize(lambda at: -exact_log_likelihood(target, *np.exp(at))[0], logs, method="Nelder-Mead")
    deviance = 2 * (-best.fun - exact_log_likelihood(target, **truth)[0])
    return {
        "covered %": 100.0 * found.contains(truth),
        "exact likelihood ratio %": 100.0 * (deviance < scipy.stats.chi2.ppf(0.95, len(truth))),
        "warned %": 100.0 * bool(found.warnings),
        "runs": found.simulator_runs,
    }


def posterior():
    """The worst of five samples. Errors of the mean and tails are in posterior sds, and of the sd as a share."""
    rows, rates = {}, np.linspace(0.5, 2, 6001)
    for bins in (3, 10, 20):
        errors = []
        for seed in range(5):
            times = np.random.default_rng(seed).standard_exponential(200)
            target = bc.targets.Binned(times, bins)
            draws = bc.calibrate(problem_for(target, EXPONENTIAL), seed=seed)["posterior"]["rate"].values.ravel()
            binned, unbinned = exact_log_likelihood(target, rates[:, None]), 200 * np.log(rates) - rates * times.sum()
            errors.append([_errors(draws, rates, binned), _errors(draws, rates, unbinned)])
        for against, worst in zip(("binned", "unbinned"), np.abs(errors).max(axis=0), strict=True):
            rows[f"{bins} bins, against the {against} posterior"] = dict(
                zip(("mean", "sd", "tails"), worst, strict=True)
            )
    return rows


def _errors(draws, grid, log_likelihood):
    weights = scipy.special.softmax(log_likelihood)
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    tails = np.quantile(draws, [0.025, 0.975]) - np.interp([0.025, 0.975], weights.cumsum(), grid)
    return (draws.mean() - mean) / sd, draws.std() / sd - 1, np.abs(tails).max() / sd


PARTS = {"start": start, "coverage": coverage, "posterior": posterior}


def main(parts=tuple(PARTS)):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bc.CalibrationWarning)
        for part in parts:
            print(pd.DataFrame(PARTS[part]()).T.round(2).to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or tuple(PARTS))
