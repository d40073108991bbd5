"""Small problems whose answers are known, and ways to read a result."""

import numpy as np

import bayescal as bc

TIMES = np.linspace(0, 4, 9)
DESIGN = np.column_stack([np.ones(9), TIMES])
SD = 0.1 * (1 + TIMES)
OBSERVED = DESIGN @ [2.0, 0.5] + SD * np.array([0.3, -1.1, 0.8, 0.2, -0.5, 1.4, -0.7, 0.1, -0.9])
PRIORS = {"a": (0, 5), "b": (-1, 2)}
# Weighted least squares, in closed form.
COVARIANCE = np.linalg.inv(DESIGN.T @ (DESIGN / SD[:, None] ** 2))
OPTIMUM = COVARIANCE @ DESIGN.T @ (OBSERVED / SD**2)
ERRORS = np.sqrt(np.diag(COVARIANCE))


def straight(params):
    return {"y": params["a"] + params["b"] * TIMES}


def line(simulator=straight, priors=PRIORS, target=None, **keywords):
    return bc.Problem(simulator, priors, {"y": target or bc.targets.Normal(OBSERVED, sd=SD)}, **keywords)


def noisy_line(noise):
    return line(lambda params, rng: {"y": straight(params)["y"] + noise * SD * rng.standard_normal(9)})


def product():
    priors = {"a": (0.5, 4), "b": PRIORS["b"], "c": (0.5, 3)}
    return line(lambda params: straight({**params, "a": params["a"] * params["c"]}), priors)


def mirrored(tilt=0.0):
    """Optima at x = ±1, each with a standard error of 0.05. The one at +1 is better by 2 × `tilt`."""
    return bc.Problem.from_log_likelihood(
        lambda p: -50 * (p["x"] ** 2 - 1) ** 2 + tilt * np.sign(p["x"]) - 50 * p["y"] ** 2, {"x": (-2, 2), "y": (-1, 1)}
    )


def estimate(result):
    return np.array([float(value) for value in result["point_estimate"].data_vars.values()])


def draws(result):
    return np.column_stack([each.values.ravel() for each in result["posterior"].data_vars.values()])


def covariance(result):
    return result["history"]["covariance"].values


def errors(result):
    return np.sqrt(np.diag(covariance(result)))


def attrs(result):
    return result["posterior"].attrs


def warned(source):
    """The text of each warning by its code."""
    text = source.warnings if hasattr(source, "intervals") else attrs(source)["warnings"]
    return dict(each.split(": ", 1) for each in text.splitlines())
