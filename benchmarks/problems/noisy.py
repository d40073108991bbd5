"""Stochastic simulators with a fixed population, each with its posterior under a meaning of its noise.

No right answer here averages the simulator's runs. Under "monte-carlo" it comes from the mean output in closed form.
Under "process" it comes from a particle filter, from a sum over all outputs, or from the outputs' exact moments.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special, stats

import bayescal as bc
from bayescal.numerics.arrays import Array
from benchmarks.problems import large, simulators
from benchmarks.problems.known import EXACT_DRAWS, Known, as_matrix, by_importance

# Boys in bed on each day of an outbreak of influenza in a school of 763 (British Medical Journal, 4 March 1978).
_IN_BED, _BOYS = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]), 763


def _next_day(well: Array, ill: Array, params: dict, rng: np.random.Generator) -> tuple[Array, Array]:
    """Two half-day steps of a chain-binomial SIR model."""
    for _ in range(2):
        caught = rng.binomial(well, 1 - np.exp(-0.5 * params["beta"] * ill / _BOYS))
        well, ill = well - caught, caught + rng.binomial(ill, np.exp(-0.5 * params["gamma"]))
    return well, ill


def outbreak_problem(dispersion: float | None = 10, noise: str | None = "process") -> bc.Problem:
    """It starts from one case, so it may die out, and its timing is random. A `dispersion` of None is Poisson."""

    def simulate(params: dict, rng: np.random.Generator) -> dict:
        ill, path = np.ones(len(params["beta"]), int), np.empty((len(params["beta"]), len(_IN_BED)))
        well = _BOYS - ill
        for day in range(len(_IN_BED)):
            well, ill = _next_day(well, ill, params, rng)
            path[:, day] = ill
        return {"in_bed": path}

    target = bc.targets.NegativeBinomial(_IN_BED, dispersion=dispersion) if dispersion else bc.targets.Poisson(_IN_BED)
    return bc.Problem(
        simulate, {"beta": (0.5, 5), "gamma": (0.1, 1.2)}, {"in_bed": target}, vectorized=True, noise=noise
    )


def outbreak(dispersion: float | None = 10) -> Known:
    rng, particles, sizes = np.random.default_rng(0), 100 if dispersion else 300, np.arange(_BOYS + 1)[:, None]
    law = stats.nbinom(dispersion, dispersion / (dispersion + sizes)) if dispersion else stats.poisson(sizes)
    chances = law.pmf(_IN_BED).T + 1e-300

    def particle_filter(params: dict) -> Array:
        sets = np.arange(len(params["beta"]))[:, None]
        ill, total = np.ones((len(sets), particles), int), np.zeros(len(sets))
        well = _BOYS - ill
        for of_the_day in chances:
            well, ill = _next_day(well, ill, {name: values[sets] for name, values in params.items()}, rng)
            cumulative = of_the_day[ill].cumsum(axis=1)
            total += np.log(cumulative[:, -1] / particles)
            # Systematic resampling: each particle's number of copies.
            copies = np.diff(np.floor(cumulative / cumulative[:, -1:] * particles + rng.random(sets.shape)), prepend=0)
            well, ill = (np.repeat(each, copies.astype(int).ravel()).reshape(each.shape) for each in (well, ill))
        return total

    return by_importance(outbreak_problem(dispersion), particle_filter, draws=5000)


# The states are well, sick, sicker and dead. The shares in the last three are surveyed in cycles 3 to 12.
_RISKS = {"onset": (0.02, 0.4), "recovery": (0.02, 0.5), "progression": (0.02, 0.4), "fatality": (0.02, 0.5)}
_CYCLES, _UNSEEN, _SURVEYED = 12, 2, 10_000


def _transitions(params: dict) -> Array:
    """(run, from, to)"""
    onset, recovery, progression, fatality = (np.atleast_1d(params[name]) for name in _RISKS)
    none, death = 0 * onset, 0 * onset + 0.02
    rows = [
        [1 - onset - death, onset, none, death],
        [recovery, 1 - recovery - progression - death, progression, death],
        [none, none, 1 - fatality, fatality],
        [none, none, none, 1 + none],
    ]
    return np.moveaxis(np.array(rows), 2, 0)


def _surveyed(by_cycle: Array) -> Array:
    """From (cycle, run, state) to (run, cell)."""
    return np.hstack(list(by_cycle[_UNSEEN:, :, 1:]))


def _powers(params: dict) -> Array:
    """(cycles, run, from, to), for 0 cycles and up."""
    step = _transitions(params)
    return np.array([np.linalg.matrix_power(step, cycles) for cycles in range(_CYCLES + 1)])


def mean_shares(params: dict) -> dict:
    return {"shares": _surveyed(_powers(params)[1:, :, 0])}


def _covariance_of_a_life(params: dict) -> Array:
    """(run, cell, cell), from the chance of being in one state in one cycle and in another in a later one."""
    powers, seen, mean = _powers(params), range(_UNSEEN + 1, _CYCLES + 1), mean_shares(params)["shares"]

    def both(first: int, second: int) -> Array:
        if first > second:
            return both(second, first).mT
        return powers[first, :, 0, 1:, None] * powers[second - first, :, 1:, 1:]

    return np.block([[both(first, second) for second in seen] for first in seen]) - mean[:, None] * mean[:, :, None]


def counted_shares(params: dict, rng: np.random.Generator, lives: int) -> dict:
    step = _transitions(params)
    counts, path = np.tile([lives, 0, 0, 0], (len(step), 1)), []
    for _ in range(_CYCLES):
        path.append(counts := rng.multinomial(counts, step).sum(axis=1))
    return {"shares": _surveyed(np.array(path)) / lives}


def shares_from_one_seed(params: dict, lives: int, own_seed: int = 42) -> dict:
    """Each life is followed on the same random numbers in every run."""
    path = np.empty((_CYCLES, len(np.atleast_1d(params["onset"])), 4))
    uniforms = np.random.default_rng(own_seed).random((_CYCLES, lives))
    for run, edges in enumerate(_transitions(params).cumsum(axis=2)):
        states = np.zeros(lives, int)
        for cycle, drawn in enumerate(uniforms):
            states = sum(drawn > edges[:, to].take(states) for to in range(3))
            path[cycle, run] = np.bincount(states, minlength=4) / lives
    return {"shares": _surveyed(path)}


def cohort_problem(simulator: Callable, noise: str | None = None, ranges: float | None = None) -> bc.Problem:
    """With `ranges`, each target is an interval of so many standard errors to either side."""
    truth = dict(zip(_RISKS, (0.15, 0.2, 0.18, 0.2), strict=True))
    shares = np.random.RandomState(1).binomial(_SURVEYED, mean_shares(truth)["shares"][0]) / _SURVEYED
    sd = np.sqrt(shares * (1 - shares) / _SURVEYED)
    target = (
        bc.targets.Interval(shares - ranges * sd, shares + ranges * sd) if ranges else bc.targets.Normal(shares, sd=sd)
    )
    return bc.Problem(simulator, _RISKS, {"shares": target}, vectorized=True, noise=noise)


def cohort(lives: int, noise: str = "monte-carlo") -> Known:
    """At 10,000 lives, a cell's noise is as large as its standard error. Under "process" it is taken to be normal."""
    problem = cohort_problem(partial(counted_shares, lives=lives), noise)
    observed = problem.targets["shares"].observed

    def log_likelihood(params: dict) -> Array:
        covariance = np.diag(observed * (1 - observed) / _SURVEYED)
        root = np.linalg.cholesky(covariance + (_covariance_of_a_life(params) / lives if noise == "process" else 0))
        scores = np.linalg.solve(root, (observed - mean_shares(params)["shares"])[..., None])
        return -(scores**2).sum(axis=(1, 2)) / 2 - np.log(np.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1)

    return by_importance(problem, log_likelihood)


def own_seed(lives: int) -> Known:
    """Its right answer is that of the model which it stands for, with infinitely many lives."""
    return replace(cohort(lives), problem=cohort_problem(partial(shares_from_one_seed, lives=lives)))


def rare(noise: str = "monte-carlo") -> Known:
    """Events in eight age bands. The simulator has a fifth of the data's person-years, and so often gives none."""
    ages, events, observed, simulated = np.linspace(-1, 1, 8), np.array([2, 1, 5, 4, 9, 8, 19, 24]), 10_000, 2000

    def rates(params: dict) -> Array:
        return np.exp(params["log_rate"][:, None] + np.outer(params["slope"], ages))

    def log_likelihood(params: dict) -> Array:
        if noise != "process":
            return stats.poisson.logpmf(events, observed * rates(params)).sum(axis=1)
        counts = np.arange(1, 30)[:, None, None]
        terms = stats.poisson.logpmf(counts, simulated * rates(params))
        return special.logsumexp(terms + stats.poisson.logpmf(events, counts * observed / simulated), axis=0).sum(
            axis=1
        )

    problem = bc.Problem(
        lambda params, rng: {"events": rng.poisson(simulated * rates(params)) / simulated},
        {"log_rate": (-10, -5), "slope": (-1, 3)},
        {"events": bc.targets.Poisson(events, exposure=observed)},
        vectorized=True,
        noise=noise,
    )
    return by_importance(problem, log_likelihood)


def onset_problem(exact: bc.Problem) -> bc.Problem:
    """A problem from `large.onset_problem`, simulated on as many people as were observed."""
    years, screened = exact.targets["incidence"].exposure, exact.targets["prevalence"].n.astype(int)

    def simulate(params: dict, rng: np.random.Generator) -> dict:
        means = {name: np.nan_to_num(values).clip(0, 1) for name, values in exact.simulator(params).items()}
        return {
            "incidence": rng.poisson(years * means["incidence"]) / years,
            "prevalence": rng.binomial(screened, means["prevalence"]) / screened,
        }

    return replace(exact, simulator=simulate, noise="monte-carlo")


def onset(bands: int = 15) -> Known:
    exact = large.onset(bands)
    return replace(exact, problem=onset_problem(exact.problem))


def linear(size: int, noise: str = "monte-carlo", noise_sd: float = 0.3) -> Known:
    """Normal noise in a regression. Under "process" it adds to the observations' variance."""
    rng, sd = np.random.default_rng(size), 0.2
    design = rng.standard_normal((2 * size, size)) / np.sqrt(size)
    observed = design @ rng.standard_normal(size) + sd * rng.standard_normal(2 * size)
    problem = bc.Problem(
        lambda params, rng: {"y": rng.normal(as_matrix(params) @ design.T, noise_sd)},
        {f"x{at}": stats.norm() for at in range(size)},
        {"y": bc.targets.Normal(observed, sd=sd)},
        vectorized=True,
        noise=noise,
    )
    whole_sd = np.hypot(sd, noise_sd) if noise == "process" else sd
    return Known.from_draws(problem, *simulators.linear_posterior(design, observed, whole_sd))


def _on_a_square(mean: Callable, noise_sd: Callable, target: object, log_likelihood: Callable, noise: str) -> Known:
    """Two parameters with normal noise. `log_likelihood` takes the outputs' means and the noise that counts."""
    problem = bc.Problem(
        lambda params, rng: {"y": rng.normal(mean(**params), noise_sd(**params)).T},
        {"a": (-1.0, 1.0), "b": (-1.0, 1.0)},
        {"y": target},
        vectorized=True,
        noise=noise,
    )
    a, b = grid = 2 * stats.qmc.Halton(2, rng=0).random(EXACT_DRAWS).T - 1
    logs = log_likelihood(np.array(mean(a, b)).T, np.array(noise_sd(a, b))[:, None] if noise == "process" else 1e-12)
    return Known.from_draws(problem, grid.T, weights=special.softmax(logs.sum(axis=1)))


def _normal_on_a_square(mean: Callable, noise_sd: Callable, observed: list, sd: float, noise: str) -> Known:
    def log_likelihood(means: Array, added: Array) -> Array:
        return stats.norm.logpdf(observed, means, np.hypot(sd, added))

    return _on_a_square(mean, noise_sd, bc.targets.Normal(observed, sd=sd), log_likelihood, noise)


def two_modes(noise: str = "monte-carlo") -> Known:
    """The data say little of the sign of `a`."""
    return _normal_on_a_square(
        lambda a, b: [a**2, b + 0.03 * a, b - a**2], lambda a, b: 0.08 + 0 * a, [0.4, 0.21, -0.2], 0.04, noise
    )


def uneven_noise(noise: str = "monte-carlo") -> Known:
    """The noise grows about fourfold across the posterior."""
    return _normal_on_a_square(
        lambda a, b: [a + b, a - b, np.sin(b)],
        lambda a, b: 0.2 * np.exp(2.5 * np.tanh(a)),
        [0.2, -0.1, 0.1],
        0.15,
        noise,
    )


def ranges(noise: str = "monte-carlo") -> Known:
    """Interval targets, each about two sds of the noise wide."""
    low, high = np.array([0.2, -0.3, 0.0]), np.array([0.5, 0.0, 0.3])

    def log_chance(means: Array, added: Array) -> Array:
        return np.log(stats.norm.cdf(high, means, added) - stats.norm.cdf(low, means, added) + 1e-300)

    return _on_a_square(
        lambda a, b: [a + b, a - b, a + b**2],
        lambda a, b: 0.15 + 0 * a,
        bc.targets.Interval(low, high),
        log_chance,
        noise,
    )


NOISY: dict[str, Callable[[], Known]] = {
    "cohort of 10,000": partial(cohort, 10_000),
    "cohort of 1,000": partial(cohort, 1000),
    "rare events": rare,
    "noisy linear, 10": partial(linear, 10),
    "noisy modes": two_modes,
    "uneven noise": uneven_noise,
    "noisy ranges": ranges,
    "outbreak, process": outbreak,
    "cohort of 10,000, process": partial(cohort, 10_000, "process"),
    "rare events, process": partial(rare, "process"),
    "noisy linear, 10, process": partial(linear, 10, "process"),
    "noisy modes, process": partial(two_modes, "process"),
    "uneven noise, process": partial(uneven_noise, "process"),
    "noisy ranges, process": partial(ranges, "process"),
    "own seed": partial(own_seed, 1000),
}
