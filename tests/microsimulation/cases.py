"""Every law with two free parameters and SciPy's version of it, and small models with exact answers."""

import numpy as np
from scipy import stats

import bayescal as bc
from bayescal import laws

TIMES = np.array([2.0, 5.0, 10.0])


class _Piecewise(stats.rv_continuous):
    def _cdf(self, x, a, b):
        return 1 - np.exp(-a * np.minimum(x, 1) - b * np.maximum(x - 1, 0))

    def _pdf(self, x, a, b):
        return np.where(x <= 1, a, b) * (1 - self._cdf(x, a, b))


def _categorical(a, b):
    return stats.rv_discrete(values=([0, 1, 2], [a / 4, b / 4, 1 - a / 4 - b / 4]))


_piecewise = _Piecewise(a=0)
# From two numbers near 1, a law and its twin.
LAWS = {
    "Exponential": lambda a, b: (laws.Exponential(a * b), stats.expon(scale=1 / (a * b))),
    "Weibull": lambda a, b: (laws.Weibull(2 * a, b), stats.weibull_min(2 * a, scale=b)),
    "Weibull of fixed shape": lambda a, b: (laws.Weibull(3, a * b), stats.weibull_min(3, scale=a * b)),
    "Gompertz": lambda a, b: (laws.Gompertz(a, b / 2), stats.gompertz(b / 2 / a, scale=1 / a)),
    "Gompertz of fixed shape": lambda a, b: (laws.Gompertz(0.5, a * b), stats.gompertz(2 * a * b, scale=2)),
    "Gamma": lambda a, b: (laws.Gamma(3 * a, 2 * b), stats.gamma(3 * a, scale=0.5 / b)),
    "PiecewiseExponential": lambda a, b: (laws.PiecewiseExponential([0, 1], [a, b]), _piecewise(a, b)),
    "PiecewiseExponential of many pieces": lambda a, b: (
        laws.PiecewiseExponential(range(30), [a] + [b] * 29),
        _piecewise(a, b),
    ),
    "Normal": lambda a, b: (laws.Normal(a, b), stats.norm(a, b)),
    "LogNormal": lambda a, b: (laws.LogNormal(a - 1, b), stats.lognorm(b, scale=np.exp(a - 1))),
    "Beta": lambda a, b: (laws.Beta(2 * a, 3 * b), stats.beta(2 * a, 3 * b)),
    "Bernoulli": lambda a, b: (laws.Bernoulli(a * b / 3), stats.bernoulli(a * b / 3)),
    "Categorical": lambda a, b: (laws.Categorical([a / 4, b / 4, 1 - a / 4 - b / 4]), _categorical(a, b)),
    "Poisson": lambda a, b: (laws.Poisson(a * b), stats.poisson(a * b)),
    "Uniform": lambda a, b: (laws.Uniform(0, 2), stats.uniform(0, 2)),
    "own": lambda a, b: (stats.logistic(a, b), stats.logistic(a, b)),
}


def survival_problem(laws_at=None, lives=None, summarize=None, priors=None, n=4000, alive=(370, 236, 112), **rest):
    """500 people followed for ten years. The exact survival is exp(-rate × time)."""
    simulator = bc.Microsimulation(
        laws_at or (lambda p: {"death": laws.Exponential(p["rate"])}),
        lives or (lambda draw: {"alive": draw("death")[:, None] > TIMES}),
        summarize,
    )
    targets = {"alive": bc.targets.Binomial(list(alive), n=500)}
    return bc.Problem(simulator, priors or {"rate": (0.01, 1.0)}, targets, n=n, **rest)


def exact_posterior(problem, survival, low, high):
    """The mean, sd and mode of a one-parameter survival problem under a flat prior, by quadrature."""
    grid = np.linspace(low, high, 20_001)
    logs = stats.binom.logpmf(problem.targets["alive"].observed, 500, survival(grid[:, None])).sum(axis=1)
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights)), grid[logs.argmax()]


def exponential_survival(rate):
    return np.exp(-rate * TIMES)


def estimate(result):
    return np.array([float(value) for value in result["point_estimate"].data_vars.values()])


def draws(result):
    return np.column_stack([values.values.ravel() for values in result["posterior"].data_vars.values()])


def codes(result):
    return [line.split(":")[0] for line in result["posterior"].attrs["warnings"].splitlines()]
