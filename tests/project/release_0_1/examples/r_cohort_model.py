"""Calibrate a cohort model that is written in R, and carry its QALYs along with the draws. Needs Rscript."""

from pathlib import Path

import bayescal as bc

problem = bc.Problem(
    bc.RFunction(Path(__file__).with_name("r_cohort_model.R"), "run_cohort"),
    priors={"p_s1s2": (0.01, 0.45), "hr_s1": (1.0, 4.5), "hr_s2": (5.0, 15.0)},
    # Synthetic survival, prevalence and proportion sick. The R function returns an entry for each.
    targets=bc.models.sick_sicker().targets,
    outputs=["qalys"],
)
result = bc.calibrate(problem, seed=1)

print(bc.compare(result)[["estimate", "lower", "upper", "runs", "converged"]])
low, median, high = result["model_outputs"]["qalys"].quantile([0.025, 0.5, 0.975]).values
print(f"Discounted QALYs: {median:.2f} (95% interval {low:.2f} to {high:.2f})")
