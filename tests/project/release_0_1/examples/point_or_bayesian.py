"""Point or Bayesian? Two parameter sets fit survival equally well, and disagree on what a treatment is worth.

Patients go from well to metastatic to dead. Survival shows how long the two stages take together, but
not which of them is the long one. A treatment that delays metastasis is worth far more if that is the first.
"""

import warnings

import numpy as np

import bayescal as bc

problem = bc.models.three_state()


def treatment(params):
    """The months of life gained if the monthly chance of metastasis falls by 30%."""
    return {"months_gained": 1 / (0.7 * params["p_mets"]) - 1 / params["p_mets"]}


def months_gained(result):
    return bc.predict(problem, result, simulator=treatment)["model_outputs"]["months_gained"].values.ravel()


def describe(label, gains):
    lower, upper = np.quantile(gains, [0.025, 0.975])
    print(f"{label:28}{gains.mean():5.1f}  ({lower:.1f} to {upper:.1f})")


with warnings.catch_warnings():
    # They are printed below.
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    results = {
        "Fit from one guess": bc.calibrate(problem, "nelder-mead", start={"p_mets": 0.13, "p_die_mets": 0.06}, seed=1),
        "Fit from another": bc.calibrate(problem, "nelder-mead", start={"p_mets": 0.06, "p_die_mets": 0.13}, seed=1),
        "Posterior": bc.calibrate(problem, seed=1),
    }

print(bc.compare(results)[["estimate", "lower", "upper", "runs"]].round(4), end="\n\n")
for label in ("Fit from one guess", "Fit from another"):
    print(f"{label}: log-likelihood {-results[label]['posterior'].attrs['objective_value']:.2f}")

print("\nMonths of life gained, with 95% intervals")
gains = {label: months_gained(result) for label, result in results.items()}
for label, values in gains.items():
    describe(label, values)

posterior = results["Posterior"]["posterior"]
fast = (posterior["p_mets"] > posterior["p_die_mets"]).values.ravel()
describe(f"  {fast.mean():.0%}: early metastasis", gains["Posterior"][fast])
describe(f"  {1 - fast.mean():.0%}: late metastasis", gains["Posterior"][~fast])

print(f"\n{posterior.attrs['warnings']}")
print(
    "\nEach single fit is sure of its own answer, and the starting guess chose which. Only the posterior carries both "
    "into the decision. Without start=, nelder-mead searches from several points and warns of the second optimum."
)
bc.plots.pairs(results).savefig("point_or_bayesian.png", dpi=150)
print("The two optima are drawn over the posterior in point_or_bayesian.png.")
