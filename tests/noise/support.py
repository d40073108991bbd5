"""A problem whose optimum and standard errors are known exactly, with noise to order."""

import numpy as np

import bayescal as bc

METHODS = ("rsm", "nelder-mead", "stepit", "kiefer-wolfowitz", "spsa")
VARIANTS = (("nelder-mead", "NMSM1"), ("nelder-mead", "NMSM2"), *(("rsm", f"RSM{number}") for number in (1, 2, 3, 4)))
SLOPES = np.array([[1.0, 0.6], [0.0, 0.8], [0.5, 0.5]])
TRUTH, SD = np.array([0.3, 0.6]), 0.02
PRECISION = SLOPES.T @ SLOPES / SD**2
ERRORS = np.sqrt(np.diag(np.linalg.inv(PRECISION)))
PRIORS = {"a": (0, 1), "b": (0, 1)}
TARGETS = {"y": bc.targets.Normal(SLOPES @ TRUTH, sd=SD)}


def mean_outputs(params):
    return np.stack([params["a"], params["b"]], axis=-1) @ SLOPES.T


def linear(noise=0.4, priors=PRIORS, **options):
    """`noise` is each output's sd, as a share of its target's."""

    def simulate(params, rng):
        y = mean_outputs(params)
        return {"y": y + noise * SD * rng.standard_normal(y.shape)}

    return bc.Problem(simulate, priors, TARGETS, **{"vectorized": True, **options})


def estimate(result):
    return np.array([float(value) for value in result["point_estimate"].values()])


def distance(result, optimum=TRUTH):
    """From the optimum, in standard errors."""
    gap = estimate(result) - optimum
    return float(np.sqrt(gap @ PRECISION @ gap))


def attrs(result):
    return result["posterior"].attrs


def codes(result):
    return {line.split(":")[0] for line in attrs(result)["warnings"].splitlines()}
