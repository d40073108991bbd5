"""The default sampler beside emcee, nautilus, dynesty and classic IMIS, each asked for 2,000 effective draws.

python -m benchmarks.peers [PROBLEM ...]

Each pair of a sampler and a problem has a process of its own, which warms up on a tiny problem first.
"""

import sys
import time
import warnings
from collections.abc import Callable

import numpy as np

import bayescal as bc
from bayescal.numerics.arrays import Array
from bayescal.numerics.weights import resample
from benchmarks.problems.bundled import SMALL, bundled, log_likelihood_of
from benchmarks.problems.known import draws_of
from benchmarks.processes import in_own_process, peak_megabytes
from benchmarks.tables import header, row

ESS, _WARM_UP_ESS = 2000, 50
MOST_RUNS, MOST_SECONDS = 400_000, 150
Sampler = Callable[[bc.Problem, int], tuple[Array, int]]


def ours(method: str, **options: bool) -> Sampler:
    def sample(problem: bc.Problem, ess: int) -> tuple[Array, int]:
        result = bc.calibrate(
            problem, method, ess=ess, draws=3000 if options else None, seed=1, progress=False, **options
        )
        # R's IMIS has no audit, so its count stops at its last stage.
        return draws_of(result), int(result["history"]["runs"][-1] if options else result["posterior"].simulator_runs)

    return sample


def by_emcee(problem: bc.Problem, ess: int) -> tuple[Array, int]:
    """From the prior, with its default move, until its own autocorrelation time gives the ESS."""
    import emcee

    space, log_likelihood, runs = problem._model.space, log_likelihood_of(problem), [0]

    def log_posterior(x: Array) -> Array:
        values = space.log_prior(x)
        inside = np.isfinite(values)
        runs[0] += int(inside.sum())
        if inside.any():
            values[inside] += log_likelihood(x[inside])
        return values

    np.random.seed(1)
    walkers = max(32, 3 * space.size)
    sampler = emcee.EnsembleSampler(walkers, space.size, log_posterior, vectorize=True)
    state = space.sample_prior(walkers, np.random.default_rng(1))
    while True:
        state = sampler.run_mcmc(state, max(250, sampler.iteration // 5), skip_initial_state_check=True)
        chain = sampler.get_chain(discard=sampler.iteration // 4)
        if walkers * len(chain) / emcee.autocorr.integrated_time(chain, tol=0).max() >= ess or runs[0] > MOST_RUNS:
            return chain.reshape(-1, space.size), runs[0]


def by_nautilus(problem: bc.Problem, ess: int, most_runs: float = np.inf) -> tuple[Array, int]:
    import nautilus

    space, small = problem._model.space, {"n_live": 100, "n_networks": 1} if ess <= _WARM_UP_ESS else {}
    sampler = nautilus.Sampler(
        space.from_unit, log_likelihood_of(problem), n_dim=space.size, vectorized=True, seed=1, **small
    )
    sampler.run(n_eff=ess, n_like_max=most_runs, timeout=MOST_SECONDS if most_runs == np.inf else np.inf)
    points, log_weights, _ = sampler.posterior()
    return points[resample(log_weights, 20_000, np.random.default_rng(1))], int(sampler.n_like)


def by_dynesty(problem: bc.Problem, ess: int) -> tuple[Array, int]:
    """The static sampler, whose 500 live points give about the ESS. It cannot take a vectorised model."""
    import dynesty

    space, log_likelihood = problem._model.space, log_likelihood_of(problem)
    sampler = dynesty.NestedSampler(
        lambda x: max(log_likelihood(x[None])[0], -1e300),
        lambda unit: space.from_unit(unit[None])[0],
        space.size,
        nlive=max(ess // 4, 20),
        rstate=np.random.default_rng(1),
    )
    sampler.run_nested(maxcall=MOST_RUNS // 4, print_progress=False)
    found = sampler.results
    return found.samples[resample(found.logwt, 20_000, np.random.default_rng(1))], int(found.ncall.sum())


SAMPLERS: dict[str, Sampler] = {
    "`amis`": ours("amis"),
    "classic IMIS": ours("imis", classic=True),
    "emcee": by_emcee,
    "nautilus": by_nautilus,
    "dynesty": by_dynesty,
}


def measure(sampler: str, name: str) -> tuple[Array, int, float, float]:
    warnings.simplefilter("ignore")
    targets = {"y": bc.targets.Normal(0.5, sd=0.3)}
    SAMPLERS[sampler](
        bc.Problem(lambda p: {"y": p["a"]}, {"a": (0, 1), "b": (0, 1)}, targets, vectorized=True), _WARM_UP_ESS
    )
    problem, started = getattr(bc.models, name)(), time.perf_counter()
    draws, runs = SAMPLERS[sampler](problem, ESS)
    return draws, runs, time.perf_counter() - started, peak_megabytes()


def main(names: list[str] | None = None) -> None:
    header("Problem", "Sampler", "Runs", "Seconds", "Peak MB", "Errors")
    for name in names or [*SMALL, "colorectal"]:
        for sampler in SAMPLERS:
            draws, runs, seconds, megabytes = in_own_process(measure, sampler, name)
            row([name, sampler, runs, f"{seconds:.2f}", megabytes, bundled(name).errors_of(draws)])


if __name__ == "__main__":
    main(sys.argv[1:])
