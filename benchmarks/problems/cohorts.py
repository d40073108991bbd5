"""Small models that make their own data, for simulation-based calibration."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import bayescal as bc
from bayescal.numerics.arrays import Array

_EDGES = np.array([0.5, 1.0, 2.0, 4.0])


@dataclass(frozen=True)
class Cohort:
    """A time to an event, observed as counts in five bands. It has a closed form and a microsimulation."""

    priors: dict[Any, Any]
    survival: Callable[[dict, Array], Array]
    laws: Callable[[dict], dict]
    time: Callable[[Any], Array]
    people: int
    # If given, the simulator is stochastic: it counts this many simulated lives.
    lives: int | None = None
    # If given, no method can raise `lives`. Under "process" the people are sampled from one run's lives.
    noise: str | None = None
    # Draws the parameters where the priors are bayescal's own, so that the test does not rest on those.
    from_prior: Callable[[np.random.Generator], dict] | None = None

    def chances(self, params: dict) -> Array:
        alive = self.survival({name: np.asarray(value)[..., None] for name, value in params.items()}, _EDGES)
        return np.maximum(-np.diff(alive, prepend=1, append=0), 0)

    def counted(self, params: dict, rng: np.random.Generator, n: int) -> dict[str, Array]:
        return {"bands": rng.multinomial(n, self.chances(params)) / n}

    def case(self, rng: np.random.Generator, as_lives: bool) -> tuple[Array, bc.Problem]:
        """Parameters from the prior, and the problem of finding them again from data that they made."""
        truth = (
            self.from_prior(rng) if self.from_prior else {k: v.rvs(random_state=rng) for k, v in self.priors.items()}
        )
        chances = self.counted(truth, rng, self.lives)["bands"] if self.noise == "process" else self.chances(truth)
        targets = {"bands": bc.targets.Multinomial(rng.multinomial(self.people, chances))}
        if as_lives:
            bands = np.eye(len(_EDGES) + 1)
            simulator = bc.Microsimulation(
                self.laws,
                lambda draw: {"bands": bands[np.searchsorted(_EDGES, self.time(draw))]},
                lambda means, _: means,
            )
            problem = bc.Problem(simulator, self.priors, targets, n=8192)
        elif self.noise:
            simulator = partial(self.counted, n=self.lives)
            problem = bc.Problem(simulator, self.priors, targets, vectorized=True, noise=self.noise)
        elif self.lives:
            problem = bc.Problem(self.counted, self.priors, targets, vectorized=True, n=self.lives)
        else:
            problem = bc.Problem(lambda params: {"bands": self.chances(params)}, self.priors, targets, vectorized=True)
        return np.array(list(truth.values())), problem


def _two_stage_survival(p: dict, times: Array) -> Array:
    gap = (p["first"] - p["second"]) * times
    return np.exp(-p["first"] * times) * (1 + p["first"] * times * np.expm1(gap) / np.where(gap == 0, 1e-300, gap))


COHORTS = {
    "cure": Cohort(
        {"rate": stats.lognorm(0.6), "cured": stats.beta(2, 6)},
        lambda p, times: p["cured"] + (1 - p["cured"]) * np.exp(-p["rate"] * times),
        lambda p: {"time": bc.laws.Exponential(rate=p["rate"]), "cured": bc.laws.Bernoulli(p["cured"])},
        lambda draw: draw("time") + 100 * draw("cured"),
        people=100,
    ),
    # The stages can be swapped, so the posterior often has two modes.
    "two stages": Cohort(
        {"first": stats.uniform(0.3, 2.7), "second": stats.uniform(0.3, 2.7)},
        _two_stage_survival,
        lambda p: {name: bc.laws.Exponential(rate=p[name]) for name in ("first", "second")},
        lambda draw: draw("first") + draw("second"),
        people=200,
    ),
    "stochastic Weibull": Cohort(
        {"shape": stats.gamma(16, scale=0.08), "scale": stats.lognorm(0.4, scale=1.8)},
        lambda p, times: np.exp(-((times / p["scale"]) ** p["shape"])),
        lambda p: {"time": bc.laws.Weibull(p["shape"], p["scale"])},
        lambda draw: draw("time"),
        people=80,
        lives=2000,
    ),
}

_SHARES, _COVARIANCE = ("cured", "slow", "fast"), [[0.16, 0.08], [0.08, 0.09]]
JOINT_COHORTS = {
    "Dirichlet and truncated priors": replace(
        COHORTS["cure"],
        priors={_SHARES: bc.priors.dirichlet([2, 3, 4]), "rate": bc.priors.normal(mean=0.5, sd=0.4, lower=0.2)},
        survival=lambda p, t: p["cured"] + p["slow"] * np.exp(-p["rate"] * t) + p["fast"] * np.exp(-4 * p["rate"] * t),
        from_prior=lambda rng: {
            **dict(zip(_SHARES, rng.dirichlet([2, 3, 4]), strict=True)),
            "rate": stats.truncnorm.rvs(-0.75, np.inf, 0.5, 0.4, random_state=rng),
        },
    ),
    "multivariate normal prior": replace(
        COHORTS["cure"],
        priors={("a", "b"): bc.priors.multivariate_normal(mean=0, cov=_COVARIANCE)},
        survival=lambda p, times: np.exp(-np.exp(p["a"]) * (times / 2) ** np.exp(p["b"])),
        from_prior=lambda rng: dict(zip("ab", rng.multivariate_normal([0, 0], _COVARIANCE), strict=True)),
    ),
}

# The noise is as large as the data's own error, or larger. In the last, weights from single runs are nearly hopeless.
NOISY_COHORTS = {
    "cure, monte-carlo": replace(COHORTS["cure"], lives=100, noise="monte-carlo"),
    "Weibull, monte-carlo": replace(COHORTS["stochastic Weibull"], people=1000, lives=300, noise="monte-carlo"),
    "cure, process": replace(COHORTS["cure"], lives=100, noise="process"),
    "Weibull, process": replace(COHORTS["stochastic Weibull"], people=20_000, lives=2000, noise="process"),
}
