"""Local optimisers on nine parameters whose priors span ten decades, so that most of the prior is a plateau."""

import argparse
import warnings

import numpy as np
import pandas as pd
import scipy

import bayescal as bc

_TIMES = np.geomspace(0.02, 50, 24)
# A search has missed if it ends this many log-likelihood units above the best known value.
_MISSED = 1.0


def exponentials(p):
    """Four decays and a baseline."""
    return sum(p[2 * k] * np.exp(-p[2 * k + 1] * _TIMES) for k in range(4)) + p[8]


def saturations(p):
    """A dose-response curve that rises twice and is then inhibited, and the first rise alone."""
    first, second = p[0] * _TIMES / (p[1] + _TIMES), p[2] * _TIMES**2 / (p[3] ** 2 + _TIMES**2)
    return np.hstack([(p[4] + first + second) / (1 + p[5] * _TIMES), p[6] + p[7] * first / (1 + p[8] * first)])


def compartments(p):
    """The linear ODE of three compartments in a chain with backflow, two of them observed with a background."""
    forward, back, loss = p[[0, 1], :, 0], p[[2, 3], :, 0], p[[4, 5, 6], :, 0]
    # A chain's rate matrix is similar to a symmetric one, whose eigenvectors are stable.
    rates = np.zeros((p.shape[1], 3, 3))
    rates[:, range(3), range(3)] = -(loss + np.pad(forward, ((0, 1), (0, 0))) + np.pad(back, ((1, 0), (0, 0)))).T
    rates[:, [1, 2], [0, 1]] = np.sqrt(forward * back).T
    decays, axes = np.linalg.eigh(rates)
    amounts = (axes * axes[:, :1]) @ np.exp(np.minimum(decays, 0)[..., None] * _TIMES)
    third = amounts[:, 2] * np.sqrt(forward.prod(axis=0) / back.prod(axis=0))[:, None]
    return np.hstack([p[7] * amounts[:, 0], p[7] * third]) + p[8]


MODELS = {
    "exponentials": (exponentials, [8, 12, 3, 1.5, 1, 0.3, 0.3, 0.05, 0.02]),
    "saturations": (saturations, [2, 0.1, 5, 4, 0.2, 0.05, 0.1, 3, 0.5]),
    "compartments": (compartments, [3, 0.8, 1, 0.1, 0.5, 0.2, 0.05, 10, 0.05]),
}


def problem_for(name, seed):
    """The problem, with errors of 3%, and its generating values. Each prior is placed at random about its value."""
    (model, truth), rng = MODELS[name], np.random.default_rng(seed)
    truth = {f"p{at}": float(value) for at, value in enumerate(truth)}

    def simulate(params):
        return {"y": model(np.array([params[key] for key in truth])[..., None])}

    exact = simulate({key: [value] for key, value in truth.items()})["y"][0]
    lows = np.array(list(truth.values())) * 10 ** -rng.uniform(2, 8, len(truth))
    priors = {key: scipy.stats.loguniform(low, 1e10 * low) for key, low in zip(truth, lows, strict=True)}
    target = bc.targets.Normal(rng.normal(exact, 0.03 * exact), sd=0.03 * exact)
    return bc.Problem(simulate, priors, {"y": target}, vectorized=True), truth


def best_known(problem, truth):
    """The negative log-likelihood at which SciPy's least squares ends, from the generating values."""
    target, bounds = problem.targets["y"], np.log([prior.support() for prior in problem.priors.values()]).T

    def residuals(logs):
        return (
            problem.simulator(dict(zip(truth, np.exp(logs)[:, None], strict=True)))["y"][0] - target.observed
        ) / target.sd

    end = scipy.optimize.least_squares(residuals, np.log(list(truth.values())), bounds=bounds)
    return -problem.log_likelihood(np.exp(end.x))


def trial(name, method, seed):
    problem, truth = problem_for(name, seed)
    with warnings.catch_warnings(action="ignore", category=bc.CalibrationWarning):
        attrs = bc.calibrate(problem, method, seed=seed, draws=40)["posterior"].attrs
    missed = attrs["objective_value"] > best_known(problem, truth) + _MISSED
    warned = "many-optima" in attrs["warnings"] or not attrs["converged"]
    return {
        "missed": missed,
        "missed, with no warning": missed and not warned,
        "warned, but right": warned and not missed,
        "runs": attrs["simulator_runs"],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--methods", nargs="+", default=["bfgs", "nelder-mead"])
    options, rows = parser.parse_args(), {}
    for name in MODELS:
        for method in options.methods:
            trials = pd.DataFrame([trial(name, method, seed) for seed in range(options.seeds)])
            rows[name, method] = {**trials.drop(columns="runs").sum(), "median runs": trials["runs"].median()}
    print(pd.DataFrame(rows).T.astype(int).to_string())


if __name__ == "__main__":
    main()
