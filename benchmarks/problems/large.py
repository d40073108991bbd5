"""Problems of the size of published models. Their posteriors are exact, or come from long Metropolis chains."""

import numpy as np
from scipy import special, stats

import bayescal as bc
from bayescal.numerics.arrays import Array
from benchmarks.problems.known import Known, as_matrix, by_metropolis
from benchmarks.problems.simulators import linear_posterior


def _named(stem: str, priors: list) -> dict:
    return {f"{stem}_{at}": prior for at, prior in enumerate(priors)}


def _at(point: Array, names: dict) -> dict[str, Array]:
    return dict(zip(names, point[:, None], strict=True))


def onset_problem(
    bands: int, truth: Array | None = None, spread: float = 1.0, seed: int = 0
) -> tuple[bc.Problem, Array]:
    """A cancer begins and then surfaces, at rates of their own in each age band. Also returns the true rates.

    The data are diagnoses in a registry, and hidden cancers at screening.
    """
    width, rng = 50 / bands, np.random.default_rng(seed)

    def simulate(params: dict) -> dict:
        rates = as_matrix(params)
        well, hidden = np.ones(len(rates)), np.full(len(rates), 0.004)
        incidence, prevalence = np.empty((2, len(rates), bands))
        for band, (onset, surfacing) in enumerate(zip(rates.T[:bands], rates.T[bands:], strict=True)):
            before = well + hidden
            arrivals = well * onset * width * special.exprel((surfacing - onset) * width)
            well, hidden = well * np.exp(-onset * width), (hidden + arrivals) * np.exp(-surfacing * width)
            incidence[:, band], prevalence[:, band] = np.log(before / (well + hidden)) / width, hidden / (well + hidden)
        return {"incidence": incidence, "prevalence": prevalence}

    priors = _named("onset", [stats.lognorm(spread, scale=0.004)] * bands)
    priors |= _named("surfacing", [stats.lognorm(0.4 * min(1.0, 2 * spread), scale=0.25)] * bands)
    if truth is None:
        years = width * (np.arange(bands) + 0.5) - 25
        truth = np.concatenate([0.004 * np.exp(0.04 * spread * years), 0.26 * np.exp(-0.012 * years)])
    means, exposure, screened = simulate(_at(truth, priors)), 20_000 * width, round(400 * width)
    targets = {
        "incidence": bc.targets.Poisson(rng.poisson(exposure * means["incidence"][0]), exposure=exposure),
        "prevalence": bc.targets.Binomial(rng.binomial(screened, means["prevalence"][0]), n=screened),
    }
    return bc.Problem(simulate, priors, targets, vectorized=True), truth


def onset(bands: int) -> Known:
    return by_metropolis(*onset_problem(bands), steps=8000)


def network_problem(size: int, cells: int, tolerance: float | None = None) -> tuple[bc.Problem, Array]:
    """Each output is a rate times a share, of about six parameters each. `tolerance` makes the targets intervals."""
    rng = np.random.default_rng(size)
    to_rate, to_share = rng.normal(0, 0.8, (2, size, cells)) * (rng.random((2, size, cells)) < 6 / size)

    def simulate(params: dict) -> dict:
        x = as_matrix(params)
        return {"y": np.exp(x @ to_rate / 2) * special.expit(x @ to_share)}

    priors, truth = _named("x", [(-1.0, 1.0)] * size), rng.uniform(-0.5, 0.5, size)
    y = simulate(_at(truth, priors))["y"][0]
    if tolerance:
        target = bc.targets.Interval((1 - tolerance) * y, (1 + tolerance) * y)
        return bc.Problem(simulate, priors, {"y": target}, vectorized=True), truth
    measured = bc.targets.Normal(y * rng.normal(1, 0.05, cells), sd=0.05 * y)
    return bc.Problem(simulate, priors, {"y": measured}, vectorized=True), truth


def network(size: int, cells: int, tolerance: float | None = None) -> Known:
    return by_metropolis(*network_problem(size, cells, tolerance), steps=20_000 if tolerance else 5000, chains=600)


def epidemic(weeks: int = 30) -> Known:
    """An SIR model with a contact rate for each week, so that each week's cases depend on all earlier parameters."""

    def simulate(params: dict) -> dict:
        contacts = as_matrix(params)
        susceptible, infected, cases = np.ones(len(contacts)), np.full(len(contacts), 5e-4), np.zeros(contacts.shape)
        for week in range(weeks):
            for _ in range(3):
                new = -susceptible * np.expm1(-contacts[:, week] * infected / 3)
                susceptible, infected = susceptible - new, infected * np.exp(-1 / 3) + new
                cases[:, week] += new
        return {"cases": cases}

    rng, priors = np.random.default_rng(weeks), _named("contact", [stats.lognorm(0.3, scale=1.15)] * weeks)
    truth = 1.15 * np.exp(0.25 * np.cos(np.arange(weeks) / 3))
    target = bc.targets.Poisson(rng.poisson(20_000 * simulate(_at(truth, priors))["cases"][0]), exposure=20_000)
    return by_metropolis(bc.Problem(simulate, priors, {"cases": target}, vectorized=True), truth, steps=6000)


def interactions(size: int = 20) -> Known:
    """Every output has a product of two sums of all the parameters."""
    rng = np.random.default_rng(size)
    plain, first, second = rng.standard_normal((3, size, 30)) / np.sqrt(size)

    def simulate(params: dict) -> dict:
        x = as_matrix(params)
        return {"y": x @ plain + 0.6 * (x @ first) * (x @ second)}

    priors, truth = _named("x", [stats.norm()] * size), 0.7 * rng.standard_normal(size)
    target = bc.targets.Normal(rng.normal(simulate(_at(truth, priors))["y"][0], 0.1), sd=0.1)
    return by_metropolis(bc.Problem(simulate, priors, {"y": target}, vectorized=True), truth, steps=4000)


def predator_prey_problem() -> tuple[bc.Problem, Array]:
    """Lotka and Volterra's equations over twenty years, with the two errors' sds calibrated."""

    def simulate(params: dict) -> dict:
        birth, predation, death, conversion, *start = as_matrix(params).T[:6]
        prey, predators = np.log(start)
        path = np.empty((2, len(prey), 21))
        # Leapfrog steps on the logs, which keep the cycles closed.
        with np.errstate(all="ignore"):
            for year in range(21):
                path[:, :, year] = prey, predators
                for _ in range(5):
                    prey = prey + 0.1 * (birth - predation * np.exp(predators))
                    predators = predators + 0.2 * (conversion * np.exp(prey) - death)
                    prey = prey + 0.1 * (birth - predation * np.exp(predators))
            return dict(zip(("prey", "predators"), np.exp(path), strict=True))

    rate, contact = stats.truncnorm(-2, np.inf, 1, 0.5), stats.truncnorm(-1, np.inf, 0.05, 0.05)
    priors = {"birth": rate, "predation": contact, "death": rate, "conversion": contact}
    priors |= _named("start", [stats.lognorm(1, scale=10)] * 2) | _named("sigma", [stats.lognorm(1, scale=0.37)] * 2)
    rng, truth = np.random.default_rng(8), np.array([0.55, 0.028, 0.8, 0.024, 33, 6, 0.25, 0.25])
    targets = {
        name: bc.targets.LogNormal(path[0] * rng.lognormal(0, 0.25, 21), sdlog=f"sigma_{at}")
        for at, (name, path) in enumerate(simulate(_at(truth, priors)).items())
    }
    return bc.Problem(simulate, priors, targets, vectorized=True), truth


def predator_prey() -> Known:
    return by_metropolis(*predator_prey_problem(), steps=1500)


def lognormals(size: int = 20, cells: int = 14) -> Known:
    """Products of powers of wide lognormal parameters. Six directions are left to the prior."""
    rng = np.random.default_rng(size)
    powers = rng.standard_normal((cells, size)) * (rng.random((cells, size)) < 0.3)
    observed = powers @ rng.standard_normal(size)
    problem = bc.Problem(
        lambda params: {"y": np.exp(np.log(as_matrix(params)) @ powers.T)},
        _named("x", [stats.lognorm(1.0)] * size),
        {"y": bc.targets.LogNormal(np.exp(observed), sdlog=0.1)},
        vectorized=True,
    )
    draws, log_evidence = linear_posterior(powers, observed, 0.1)
    return Known.from_draws(problem, np.exp(draws), log_evidence - observed.sum())
