"""Problems on which a good local fit misleads: the posterior has mass where that fit says that it has none."""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

import bayescal as bc
from bayescal.numerics.arrays import Array
from benchmarks.problems.known import EXACT_DRAWS, Known, as_matrix

_GRID = np.linspace(-6, 6, 120_001)


def _by_quadrature(
    dimensions: int, curves: list[Callable[[Array], Array]], observed: list[float], sd: float, bare: bool = False
) -> Known:
    """Standard normal parameters are rotated. The first few axes are seen through `curves`, and the rest directly."""
    rng = np.random.default_rng(dimensions)
    turn, plain = np.linalg.qr(rng.standard_normal((dimensions, dimensions)))[0], dimensions - len(curves)
    curves, data = curves + [np.positive] * plain, np.concatenate([observed, 0.7 * rng.standard_normal(plain)])

    def outputs(params: dict) -> Array:
        return np.column_stack([curve(axis) for curve, axis in zip(curves, turn @ as_matrix(params).T, strict=True)])

    priors = {f"x{at}": stats.norm() for at in range(dimensions)}
    if bare:
        problem = bc.Problem.from_log_likelihood(
            lambda params: stats.norm.logpdf(data, outputs(params), sd).sum(axis=1), priors, vectorized=True
        )
    else:
        targets = {"y": bc.targets.Normal(data, sd=sd)}
        problem = bc.Problem(lambda params: {"y": outputs(params)}, priors, targets, vectorized=True)
    heights = stats.norm.pdf(_GRID) * stats.norm.pdf(data[:, None], [curve(_GRID) for curve in curves], sd)
    axes = np.column_stack([rng.choice(_GRID, EXACT_DRAWS, p=row / row.sum()) for row in heights])
    return Known.from_draws(problem, axes @ turn, np.log(np.trapezoid(heights, _GRID)).sum())


def signs(dimensions: int = 3, bare: bool = False) -> Known:
    """Two squares are observed, so there are four equal modes."""
    return _by_quadrature(dimensions, [np.square, np.square], [1.0, 0.6], 0.05, bare)


def second_mode(dimensions: int) -> Known:
    """An output is a straight line over 84% of the prior. It then turns, and meets the data again."""
    return _by_quadrature(dimensions, [lambda x: np.minimum(x, 3 - 2 * x)], [-0.5], 0.1)


def jump(dimensions: int) -> Known:
    """An output falls back by three standard errors, in the posterior's tail."""
    return _by_quadrature(dimensions, [lambda x: x - 0.3 * (x > 0.15)], [0.0], 0.1)


def shelf(dimensions: int) -> Known:
    """An output stops rising 2.7 standard errors above the data. A tenth of the posterior lies on that shelf."""
    return _by_quadrature(dimensions, [lambda x: np.minimum(x, 0.27)], [0.0], 0.1)


def ripples(dimensions: int) -> Known:
    """An output oscillates about a line, too fast for a polynomial."""
    return _by_quadrature(dimensions, [lambda x: x + 0.15 * np.sin(60 * x)], [0.0], 0.1)


def hierarchy(groups: int = 8, by_targets: bool = False) -> Known:
    """Groups' effects about a mean, with weak data. The posterior is a funnel, whose neck is at a small `tau`.

    The hierarchy is part of the likelihood, and each effect's own prior is too wide to matter.
    """
    rng, errors, wide = np.random.default_rng(groups), np.linspace(9, 18, groups), 200.0
    data = rng.normal(6, errors)
    priors = {"mu": stats.norm(0, 5), "tau": stats.halfcauchy(scale=5)}
    priors |= {f"effect_{at}": (-wide, wide) for at in range(groups)}

    def simulate(params: dict) -> dict:
        effects = as_matrix(params)[:, 2:]
        return {"effects": effects, "deviations": effects - params["mu"][:, None]}

    def log_likelihood(params: dict) -> Array:
        effects, deviations = simulate(params).values()
        within = stats.norm.logpdf(deviations, 0, params["tau"][:, None])
        return np.asarray((stats.norm.logpdf(data, effects, errors) + within).sum(axis=1))

    if by_targets:
        targets = {
            "effects": bc.targets.Normal(data, sd=errors),
            "deviations": bc.targets.Normal(np.zeros(groups), sd="tau"),
        }
        problem = bc.Problem(simulate, priors, targets, vectorized=True)
    else:
        problem = bc.Problem.from_log_likelihood(log_likelihood, priors, vectorized=True)
    # With the effects integrated out, prior draws of the other two need only mild weights.
    mu, tau = (priors[name].rvs((EXACT_DRAWS, 1), random_state=rng) for name in ("mu", "tau"))
    log_weights = stats.norm.logpdf(data, mu, np.hypot(errors, tau)).sum(axis=1)
    pull = tau**2 / (tau**2 + errors**2)
    draws = np.hstack([mu, tau, rng.normal(mu + pull * (data - mu), errors * np.sqrt(pull))])
    log_evidence = special.logsumexp(log_weights) - np.log(EXACT_DRAWS) - groups * np.log(2 * wide)
    return Known.from_draws(problem, draws, log_evidence, special.softmax(log_weights))
