"""The default sampler with joint, truncated and discrete priors, against answers found another way."""

import warnings
from dataclasses import replace

import numpy as np
from scipy import stats

import bayescal as bc
from benchmarks.tables import header, row

SEEDS = range(11, 21)


def observed_directly(priors, names, target):
    return bc.Problem(
        lambda p: {"y": np.stack([p[name] for name in names], -1)}, priors, {"y": target}, vectorized=True
    )


def shares():
    problem = observed_directly(
        {tuple("abc"): bc.priors.dirichlet([2, 5, 3])}, "abc", bc.targets.Multinomial([30, 10, 50])
    )
    exact = stats.dirichlet([32, 15, 53])
    return lambda seed: problem, exact.mean(), np.sqrt(exact.var())


def linear_model():
    names, prior, design = ("u", "v"), np.array([[1, 0.8], [0.8, 2]]), np.array([[1.0, 0], [1, 2], [1, -1]])
    observed = np.array([0.5, 3, -0.4])
    problem = bc.Problem(
        lambda p: {"y": design @ [p["u"], p["v"]]},
        {names: bc.priors.multivariate_normal(mean=0, cov=prior)},
        {"y": bc.targets.Normal(observed, sd=1)},
    )
    cov = np.linalg.inv(np.linalg.inv(prior) + design.T @ design)
    return lambda seed: problem, cov @ design.T @ observed, np.sqrt(np.diag(cov))


def truncated_normal():
    priors, sd = {"x": bc.priors.normal(mean=0, sd=1, lower=-0.5, upper=2)}, np.sqrt(0.5)
    problem = observed_directly(priors, "x", bc.targets.Normal([1], sd=1))
    exact = stats.truncnorm(-1 / sd, 1.5 / sd, 0.5, sd)
    return lambda seed: problem, exact.mean(), exact.std()


def whole_number():
    priors, targets = {"k": stats.poisson(6), "r": (0, 3)}, {"y": bc.targets.Normal([8, 1], sd=[0.5, 0.15])}
    problem = bc.Problem(lambda p: {"y": [p["k"] * p["r"], p["r"]]}, priors, targets)
    k, r = np.meshgrid(np.arange(40), np.linspace(0, 3, 1500))
    weights = priors["k"].pmf(k) * stats.norm.pdf((k * r - 8) / 0.5) * stats.norm.pdf((r - 1) / 0.15)
    return lambda seed: problem, *moments(np.c_[k.ravel(), r.ravel()], weights.ravel())


def random_walk():
    """Poisson counts at 40 ages. The reference is importance sampling from a widened Laplace approximation."""
    steps, rng, exposure = np.arange(40), np.random.default_rng(5), 5000
    prior = stats.multivariate_normal(-6 + 0.08 * steps, 0.25 + 0.01 * np.minimum.outer(steps, steps))
    names, counts = tuple(f"r{step}" for step in steps), rng.poisson(exposure * np.exp(prior.rvs(random_state=rng)))
    problem = bc.Problem(
        lambda p: {"y": np.exp([p[name] for name in names])},
        {names: bc.priors.multivariate_normal(mean=prior.mean, cov=prior.cov)},
        {"y": bc.targets.Poisson(counts, exposure=exposure)},
    )
    mode, precision = np.log((counts + 1) / exposure), np.linalg.inv(prior.cov)
    for _ in range(20):
        cov = np.linalg.inv(precision + np.diag(exposure * np.exp(mode)))
        mode = mode + cov @ (counts - exposure * np.exp(mode) - precision @ (mode - prior.mean))
    proposal = stats.multivariate_normal(mode, 1.1 * cov)
    x = proposal.rvs(100_000, random_state=rng)
    logs = (counts * x - exposure * np.exp(x)).sum(axis=1) + prior.logpdf(x) - proposal.logpdf(x)
    return lambda seed: problem, *moments(x, np.exp(logs - logs.max()))


def in_a_row(first):
    """The Sick-Sicker model, calibrated to one target and then to the other two."""
    whole = bc.models.sick_sicker()
    rest = {name: target for name, target in whole.targets.items() if name != first}

    def second(seed):
        earlier = bc.calibrate(replace(whole, targets={first: whole.targets[first]}), seed=seed)
        return replace(whole, priors={tuple(whole.priors): bc.priors.from_draws(earlier)}, targets=rest)

    return second, *moments(draws_of(bc.calibrate(whole, seed=1, ess=20_000)))


def moments(x, weights=None):
    mean = np.average(x, axis=0, weights=weights)
    return mean, np.sqrt(np.average((x - mean) ** 2, axis=0, weights=weights))


def draws_of(result):
    return np.column_stack([values.values.ravel() for values in result["posterior"].data_vars.values()])


def main():
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    cases = {
        "Dirichlet, with multinomial counts": shares(),
        "Multivariate normal, with a linear model": linear_model(),
        "Truncated normal": truncated_normal(),
        "A whole number": whole_number(),
        "A random walk on 40 rates": random_walk(),
        **{f"`from_draws`, with {name} first": in_a_row(name) for name in bc.models.sick_sicker().targets},
    }
    header("Prior", "Most runs", "Mean's error: median", "Worst", "Sd's error: median", "Worst", "Converged")
    for title, (problem_at, means, sds) in cases.items():
        results = [bc.calibrate(problem_at(seed), seed=seed) for seed in SEEDS]
        found = np.array([moments(draws_of(result)) for result in results])
        errors = np.abs((found[:, 0] - means) / sds).max(axis=1), np.abs(found[:, 1] / sds - 1).max(axis=1)
        attrs = [result["posterior"].attrs for result in results]
        figures = [f"{summary(each):.3f}" for each in errors for summary in (np.median, np.max)]
        runs, converged = max(each["simulator_runs"] for each in attrs), sum(each["converged"] for each in attrs)
        row([title, int(runs), *figures, f"{converged} of {len(attrs)}"])


if __name__ == "__main__":
    main()
