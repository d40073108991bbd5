"""The runs that each optimiser takes on the ready problems, and how near it ends to an optimum found by SciPy."""

import argparse
import warnings

import numpy as np
import scipy

import bayescal as bc

METHODS = ("nelder-mead", "bfgs", "annealing", "genetic")
PROBLEMS = {
    "tumor_growth": bc.models.tumor_growth,
    "screening": bc.models.screening,
    "three_state": bc.models.three_state,
    "sick_sicker": bc.models.sick_sicker,
    "colorectal": bc.models.colorectal,
}


def error(problem, result):
    """In standard errors, from where SciPy's simplex ends when it starts a third of one away."""
    estimate, covariance = result["history"]["optima"].values[0], result["history"]["covariance"].values
    errors = np.sqrt(np.diag(covariance))
    axes = errors[:, None] * np.linalg.cholesky(covariance / np.outer(errors, errors))
    # On a curved ridge the start must be nearer, to have any likelihood.
    starts = [np.full(len(estimate), size / len(estimate) ** 0.5) for size in (0.3, -0.3, 0.03)]

    def loss(z):
        return -problem.log_likelihood(estimate + axes @ z)

    start = next(z for z in starts if loss(z) < loss(0 * z) + 10)
    options = {"xatol": 1e-4, "fatol": 1e-9, "maxfev": 20_000, "adaptive": True}
    end = scipy.optimize.minimize(loss, start, method="Nelder-Mead", options=options).x
    return np.abs(axes @ end / errors).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(parser.parse_args().seeds)
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    print(f"{'problem':14}{'method':13}{'median runs':>12}{'worst error':>13}{'worst -log L':>14}{'optima':>8}")
    for name, build in PROBLEMS.items():
        problem = build()
        for method in METHODS:
            results = [bc.calibrate(problem, method, seed=seed) for seed in seeds]
            attrs = [result["posterior"].attrs for result in results]
            worst = max(results, key=lambda result: result["posterior"].attrs["objective_value"])
            print(
                f"{name:14}{method:13}{np.median([each['simulator_runs'] for each in attrs]):12,.0f}"
                f"{error(problem, worst):13.4f}{worst['posterior'].attrs['objective_value']:14.4f}"
                f"{min(result['history'].sizes['optimum'] for result in results):8}"
            )
    print("\nStandard errors on the SEER tumour sizes")
    for uncertainty in ("hessian", "bootstrap"):
        result = bc.calibrate(bc.models.tumor_growth(), "bfgs", uncertainty=uncertainty, seed=1)
        mu, log_gamma = np.sqrt(np.diag(result["history"]["covariance"]))
        at_zero, runs = (result["posterior"]["mu"].values == 0).mean(), result["posterior"].attrs["simulator_runs"]
        print(f"{uncertainty:10} mu {mu:.5f}  log_gamma {log_gamma:.4f}  at mu = 0: {at_zero:.1%}  runs {runs:,}")


if __name__ == "__main__":
    main()
