"""The score-function paper's experiment, on a stand-in for the HIP trial, whose table the paper does not print.

Five variants of Day and Walter's screening model, two reference points and two sizes (its table 1), and the 95%
region of its figure 2. Give a number of seeds to average over; the paper used 20.
"""

import sys
from dataclasses import replace
from math import gamma

import matplotlib.pyplot as plt
import numpy as np

import bayescal as bc

SCREENS, YEARS = 4, 5
REFERENCES = {"near": (0.6, 0.1, 0.0025), "far": (0.4, 0.4, 0.003)}
closed_form = bc.models.screening("hip-like")
simulated = bc.models.screening("hip-like", simulated=True)
full, names, cancers = simulated.simulator, list(simulated.priors), simulated.targets["cancers"]


def chi_square(params):
    (rates,) = closed_form.simulator({name: np.array([params[name]]) for name in names})["cancers"]
    return float(((cancers.observed - cancers.exposure * rates) ** 2 / (cancers.exposure * rates)).sum())


def estimate_of(result):
    return {name: float(value) for name, value in result["point_estimate"].items()}


best = estimate_of(bc.calibrate(closed_form, "bfgs", objective="chi2", starts=2, uncertainty="none", seed=1))


def sojourn_only(draw):
    """Variant 1: onset and misses are integrated out for each sojourn."""
    sojourn, miss = draw("sojourn"), best["miss_rate"]
    # A cancer that starts in the k-th of these spans of time meets its first screen at time k.
    spans = list(zip([-np.inf, *range(SCREENS)], [*range(SCREENS), np.inf], strict=True))

    def starts(span, surfaces_from, surfaces_by):
        return np.maximum(np.minimum(span[1], surfaces_by - sojourn) - np.maximum(span[0], surfaces_from - sojourn), 0)

    cells = []
    for screen in range(SCREENS):
        met = enumerate(spans[: screen + 1])
        cells.append(sum((1 - miss) * miss ** (screen - k) * starts(span, screen, np.inf) for k, span in met))
        for year in range(screen, YEARS):
            missed = (miss ** max(screen + 1 - k, 0) * starts(span, year, year + 1) for k, span in enumerate(spans))
            cells.append(sum(missed))
    return {"cells": np.array(cells).T}


def pushed_out_laws(p):
    """Variant 5: the incidence leaves the summary, and becomes the mean of a Weibull draw."""
    return {**full.laws(p), "incidence": bc.laws.Weibull(shape=3, scale=p["incidence"] / gamma(1 + 1 / 3))}


def pushed_out_lives(draw):
    incidence = draw("incidence")
    return {"cells": full.lives(draw)["cells"] * incidence[:, None]}


pushed_out = bc.Microsimulation(
    pushed_out_laws, pushed_out_lives, lambda means, p: full.summarize(means, {"incidence": 1})
)
# Each variant's simulator, and how many of the parameters it estimates. The rest are held at the optimum.
VARIANTS = {1: (replace(full, lives=sojourn_only), 1), 2: (full, 1), 3: (full, 2), 4: (full, 3), 5: (pushed_out, 3)}


def fit(variant, reference, n, seed, **options):
    simulator, free = VARIANTS[variant]
    priors = {**best, **{name: simulated.priors[name] for name in names[:free]}}
    start = dict(zip(names[:free], REFERENCES[reference], strict=False))
    problem = replace(simulated, simulator=simulator, priors=priors, n=n)
    return bc.calibrate(problem, "score-function", objective="chi2", start=start, seed=seed, **options)


seeds = range(int(sys.argv[1]) if sys.argv[1:] and sys.argv[1].isdigit() else 1)
print(f"The closed form's least chi-square is {chi_square(best):.4f}, at", *(f"{best[name]:.4g}" for name in names))
print("\n  lives  reference  variant  samples   error  estimate")
for n in (10_000, 100_000):
    for reference in REFERENCES:
        for variant in VARIANTS:
            results = [fit(variant, reference, n, seed, uncertainty="none") for seed in seeds]
            estimates = [estimate_of(result) for result in results]
            error = np.mean([chi_square({**best, **each}) for each in estimates]) - chi_square(best)
            samples = np.mean([result["posterior"].attrs["simulator_runs"] for result in results])
            mean = ", ".join(f"{np.mean([each[name] for each in estimates]):.4g}" for name in estimates[0])
            print(f"{n:7,}  {reference:>9}  {variant:7}  {samples:7.1f}  {error:.4f}  {mean}")

result = fit(3, "near", 100_000, seed=0)
rate, miss = bc.confidence_region(result).boundary("sojourn_rate", "miss_rate").T
print(
    f"\nThe 95% region holds miss rates up to {np.nanmax(miss):.2f}, and mean sojourns from {1 / np.nanmax(rate):.2f} "
    f"to {1 / np.nanmin(rate):.2f} years.\nOn the real table the paper has 0.45, and 1.17 to 3.17 years."
)
figure, axes = plt.subplots(figsize=(5.5, 4), layout="constrained")
axes.plot(rate, miss, label="95% region")
axes.plot(*estimate_of(result).values(), "o", label="Score-function estimate")
axes.plot(best["sojourn_rate"], best["miss_rate"], "k+", markersize=12, label="Closed form's optimum")
axes.set(xlabel="Sojourn rate (a year)", ylabel="Miss rate")
axes.legend(frameon=False)
figure.savefig("score_function_region.png", dpi=150)
print("It is drawn in score_function_region.png.")
