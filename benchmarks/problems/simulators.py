"""Hard problems with a simulator and targets: many parameters, plateaus, constraints and noise."""

from functools import reduce
from itertools import pairwise
from operator import and_

import numpy as np
from scipy import stats

import bayescal as bc
from bayescal.numerics.arrays import Array
from benchmarks.problems.known import EXACT_DRAWS, Known, as_matrix, in_box


def linear_posterior(design: Array, observed: Array, sd: float) -> tuple[Array, float]:
    """Exact draws and the log evidence, under standard normal priors."""
    covariance = np.linalg.inv(np.eye(design.shape[1]) + design.T @ design / sd**2)
    draws = np.random.default_rng(0).multivariate_normal(
        covariance @ design.T @ observed / sd**2, covariance, EXACT_DRAWS
    )
    return draws, stats.multivariate_normal(cov=design @ design.T + sd**2 * np.eye(len(design))).logpdf(observed)


def _standard_priors(dimensions: int) -> dict:
    return {f"x{at}": stats.norm() for at in range(dimensions)}


def linear(dimensions: int, cells: int | None = None, sd: float = 0.2) -> Known:
    """A regression whose posterior is correlated, with widths that differ thirtyfold between directions."""
    rng, cells = np.random.default_rng(dimensions), cells or 2 * dimensions
    turn = np.linalg.qr(rng.standard_normal((dimensions, dimensions)))[0]
    design = rng.standard_normal((cells, dimensions)) * np.geomspace(1 / 30, 1, dimensions) @ turn
    observed = design @ rng.standard_normal(dimensions) + sd * rng.standard_normal(cells)
    problem = bc.Problem(
        lambda params: {"y": as_matrix(params) @ design.T},
        _standard_priors(dimensions),
        {"y": bc.targets.Normal(observed, sd=sd)},
        vectorized=True,
    )
    return Known.from_draws(problem, *linear_posterior(design, observed, sd))


def rates(dimensions: int) -> Known:
    """Counts of 2 to 200 events under wide uniform priors, so that the posterior is skewed and near a bound."""
    counts = np.geomspace(2, 200, dimensions).round()
    problem = bc.Problem(
        lambda params: {"events": as_matrix(params)},
        {f"x{at}": (0.0, 10.0) for at in range(dimensions)},
        {"events": bc.targets.Poisson(counts, exposure=counts)},
        vectorized=True,
    )
    draws = np.random.default_rng(0).gamma(counts + 1, 1 / counts, (EXACT_DRAWS, dimensions))
    return Known.from_draws(problem, draws[(draws < 10).all(axis=1)], -np.log(10 * counts).sum())


def product() -> Known:
    """Only a product is observed. Its logarithm is linear in normal parameters."""
    problem = bc.Problem(
        lambda params: {"y": params["a"] * params["b"] * params["c"]},
        {name: stats.lognorm(0.5) for name in "abc"},
        {"y": bc.targets.LogNormal(2.0, sdlog=0.01)},
        vectorized=True,
    )
    draws, log_evidence = linear_posterior(np.full((1, 3), 0.5), np.log([2.0]), 0.01)
    return Known.from_draws(problem, np.exp(0.5 * draws), log_evidence - np.log(2.0))


def far_tail() -> Known:
    """The data lie twelve sds out in one prior."""
    observed = np.array([12.0, -3.0])
    problem = bc.Problem(
        lambda params: {"y": as_matrix(params)},
        _standard_priors(2),
        {"y": bc.targets.Normal(observed, sd=0.1)},
        vectorized=True,
    )
    return Known.from_draws(problem, *linear_posterior(np.eye(2), observed, 0.1))


def plateau() -> Known:
    """Interval targets that 0.1% of the prior meets: the posterior is flat on a slanted box."""
    design = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, -1.0], [1.0, 0.0, 0.5]])
    centre, half = design @ [0.4, 0.6, 0.5], (1e-3 * abs(np.linalg.det(design))) ** (1 / 3) / 2
    problem = bc.Problem(
        lambda params: {"y": as_matrix(params) @ design.T},
        {f"x{at}": (0.0, 1.0) for at in range(3)},
        {"y": bc.targets.Interval(centre - half, centre + half)},
        vectorized=True,
    )
    outputs = np.random.default_rng(0).uniform(centre - half, centre + half, (EXACT_DRAWS, 3))
    return Known.from_draws(problem, np.linalg.solve(design, outputs.T).T, np.log(1e-3))


def island() -> Known:
    """A log-likelihood that is -inf on 99.9% of the prior, with no hint of where the rest is."""
    centre, sd = np.array([0.7, 0.2]), 0.01
    radius = np.sqrt(1e-3 / np.pi)
    mass = stats.chi2(2).cdf((radius / sd) ** 2)

    def log_density(x: Array) -> Array:
        near = np.linalg.norm(x - centre, axis=1) < radius
        return np.where(near, stats.norm.logpdf(x, centre, sd).sum(axis=1) - np.log(mass), -np.inf)

    draws = np.random.default_rng(0).normal(centre, sd, (EXACT_DRAWS, 2))
    return in_box(log_density, draws[log_density(draws) > -np.inf], 0, 1)


def terraces() -> Known:
    """A simulator that rounds its parameters, so that the likelihood is flat in steps."""
    step, observed, sd = 0.5, np.array([1.3, -2.1]), 0.4
    problem = bc.Problem(
        lambda params: {"y": step * np.round(as_matrix(params) / step)},
        {"a": (-10.25, 10.25), "b": (-10.25, 10.25)},
        {"y": bc.targets.Normal(observed, sd=sd)},
        vectorized=True,
    )
    rng, levels = np.random.default_rng(0), step * np.arange(-20, 21)
    heights = stats.norm.pdf(observed[:, None], levels, sd)
    draws = np.column_stack([rng.choice(levels, EXACT_DRAWS, p=row / row.sum()) for row in heights])
    draws += rng.uniform(-step / 2, step / 2, draws.shape)
    return Known.from_draws(problem, draws, np.log(heights.mean(axis=1)).sum())


def ordered() -> Known:
    """Five parameters that must rise, with data that would have two pairs fall."""
    observed, sd = np.array([-0.5, -0.7, 0.2, 0.6, 0.5]), 0.2
    problem = bc.Problem(
        lambda params: {"y": as_matrix(params)},
        _standard_priors(5),
        {"y": bc.targets.Normal(observed, sd=sd)},
        vectorized=True,
        constraint=lambda params: reduce(and_, (low < high for low, high in pairwise(params.values()))),
    )
    draws, log_evidence = linear_posterior(np.eye(5), observed, sd)
    rising = (np.diff(draws) > 0).all(axis=1)
    return Known.from_draws(problem, draws[rising], log_evidence + np.log(rising.mean() * 120))


def noisy(lives: int = 2000, raisable: bool = True) -> Known:
    """Three risks, each estimated from simulated lives. The answer is that of infinitely many lives."""
    counts, size = np.array([30, 110, 240]), 400

    def simulate(params: dict, rng: np.random.Generator, n: int = lives) -> dict:
        return {"events": (rng.binomial(n, as_matrix(params)) + 0.5) / (n + 1)}

    problem = bc.Problem(
        simulate,
        {f"x{at}": (0.0, 1.0) for at in range(3)},
        {"events": bc.targets.Binomial(counts, n=size)},
        vectorized=True,
        n=lives if raisable else None,
    )
    draws = np.random.default_rng(0).beta(counts + 1, size - counts + 1, (EXACT_DRAWS, 3))
    return Known.from_draws(problem, draws, -3 * np.log(size + 1))
