"""A straight line with normal priors and errors, whose posterior and least-squares fit are known exactly."""

import numpy as np
from scipy import stats

import bayescal as bc

TIMES = np.arange(6.0)
OBSERVED = np.array([0.8, 1.9, 1.7, 2.9, 2.8, 3.7])
SD, PRIOR_SD = 0.4, 2.0
DESIGN = np.column_stack([np.ones(len(TIMES)), TIMES])


def simulate(params):
    line = params["a"][:, None] + params["b"][:, None] * TIMES
    return {"y": line, "total": line.sum(axis=1)}


def problem(simulator=simulate, **more):
    priors = dict.fromkeys("ab", stats.norm(0, PRIOR_SD))
    return bc.Problem(simulator, priors, {"y": bc.targets.Normal(OBSERVED, sd=SD)}, vectorized=True, **more)


def exact(prior_sd=PRIOR_SD):
    """The mean and covariance. An infinite `prior_sd` gives those of least squares."""
    covariance = np.linalg.inv(DESIGN.T @ DESIGN / SD**2 + np.eye(2) / prior_sd**2)
    return covariance @ DESIGN.T @ OBSERVED / SD**2, covariance
