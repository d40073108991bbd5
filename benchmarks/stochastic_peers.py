"""The default method beside pyABC on an outbreak, and beside Starsim's own calibration on a Starsim model.

python -m benchmarks.stochastic_peers [pyabc | starsim]
"""

import logging
import sys
import tempfile
import warnings
from collections.abc import Callable

import numpy as np
from scipy import special, stats

import bayescal as bc
from bayescal.numerics.arrays import Array
from bayescal.numerics.weights import effective_size, resample
from benchmarks.problems import noisy
from benchmarks.problems.known import Known, as_matrix, by_importance, draws_of
from benchmarks.tables import header, row

# Each comparison takes minutes.
SEEDS = (1,)
_POPULATION, _MOST_RUNS = 500, 100_000
# A run of the Starsim model takes a fifth of a second.
_ESS, _REFERENCE_RUNS = 400, 1200


def by_pyabc(problem: bc.Problem, seed: int) -> tuple[Array, int, float, float]:
    """Its exact sampler, with a stochastic acceptor: draws, runs, their ESS and the last temperature."""
    import pyabc

    logging.getLogger("ABC").setLevel(logging.ERROR)
    np.random.seed(seed)
    rng, ((name, target),) = np.random.default_rng(seed), problem.targets.items()
    sampler = pyabc.ABCSMC(
        lambda params: {name: problem.simulator({key: np.array([each]) for key, each in params.items()}, rng)[name]},
        pyabc.Distribution(
            **{key: pyabc.RV("uniform", low, high - low) for key, (low, high) in problem.priors.items()}
        ),
        # It cannot take -inf.
        pyabc.distance.FunctionKernel(
            lambda x, **_: max(float(target.log_likelihood(x[name], {}).sum()), -1e4), pyabc.distance.SCALE_LOG
        ),
        population_size=_POPULATION,
        eps=pyabc.Temperature(),
        acceptor=pyabc.StochasticAcceptor(),
        sampler=pyabc.SingleCoreSampler(),
    )
    with tempfile.TemporaryDirectory() as folder:
        sampler.new(f"sqlite:///{folder}/runs.db", {name: target.observed}, meta_info={})
        history = sampler.run(max_total_nr_simulations=_MOST_RUNS)
        table, weights = history.get_distribution()
        draws = table[list(problem.priors)].to_numpy()[resample(np.log(weights), 4000, rng)]
        temperature = float(history.get_all_populations()["epsilon"].iloc[-1])
        return draws, int(history.total_nr_simulations), effective_size(np.log(weights)), temperature


def beside_pyabc() -> None:
    known = noisy.outbreak()
    header("Sampler", "Seed", "Runs", "Effective draws", "Errors", "Finished")
    for seed in SEEDS:
        result = bc.calibrate(known.problem, seed=seed, progress=False)
        attrs = result["posterior"].attrs
        row(
            ["amis", seed, attrs["simulator_runs"], round(attrs["ess"]), known.errors(result), bool(attrs["converged"])]
        )
    for seed in SEEDS:
        draws, runs, ess, temperature = by_pyabc(known.problem, seed)
        row(["pyABC", seed, runs, round(ess), known.errors_of(draws), temperature == 1])


def starsim_posterior() -> Known:
    """From a cubic in the logs of the parameters, fitted to runs over a region that holds the whole posterior."""
    from examples.starsim_outbreak import DATES, problem

    def terms(x: Array) -> Array:
        beta, days = np.log(x / [0.04, 8]).T
        return np.column_stack([beta**i * days**j for i in range(4) for j in range(4 - i)])

    low, high = np.array([0.033, 6.2]), np.array([0.049, 10.5])
    x = low + (high - low) * stats.qmc.Halton(2, rng=0).random(_REFERENCE_RUNS)
    runs = [problem.simulator(dict(zip(problem.priors, each, strict=True)), seed) for seed, each in enumerate(x)]
    cubics = {name: np.linalg.lstsq(terms(x), [run[name][DATES] for run in runs])[0] for name in problem.targets}

    def log_likelihood(params: dict) -> Array:
        nearest = (at := as_matrix(params)).clip(low, high)
        shares = {name: (terms(nearest) @ cubic).clip(1e-6, 1) for name, cubic in cubics.items()}
        return problem._model.targets.log_likelihood(shares, params) - 1e4 * np.abs(np.log(at / nearest)).sum(axis=1)

    known = by_importance(problem, log_likelihood)
    if ((known.mean - 3 * known.sd < low) | (known.mean + 3 * known.sd > high)).any():
        warnings.warn("The runs do not cover the posterior.", stacklevel=1)
    return known


def by_optuna(runs: int, seed: int) -> tuple[Array, Array]:
    """`ss.Calibration` at its defaults, with the same likelihood: each trial's parameters and log-likelihood."""
    import optuna
    import starsim as ss

    from examples.starsim_outbreak import DATES, build, problem, shares

    def misfit(sim: object) -> float:
        outputs = {name: series[DATES].to_numpy()[None] for name, series in shares(sim).items()}
        return -float(problem._model.targets.log_likelihood(outputs, {})[0])

    def rebuilt(_: object, calib_pars: dict) -> object:
        return build({name: calib_pars[name]["value"] for name in problem.priors}, calib_pars["rand_seed"])

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    calibration = ss.Calibration(
        build({"beta": 0.05, "days": 9}, seed),
        {name: {"low": low, "high": high} for name, (low, high) in problem.priors.items()},
        total_trials=runs,
        build_fn=rebuilt,
        eval_fn=misfit,
        sampler=optuna.samplers.TPESampler(seed=seed),
        debug=True,
        die=True,
        verbose=False,
    ).calibrate()
    trials = calibration.df.sort_values("index")
    return trials[list(problem.priors)].to_numpy(), -trials["mismatch"].to_numpy()


def beside_starsim(known: Known | None = None, trials: Callable[[int, int], tuple[Array, Array]] = by_optuna) -> None:
    known = known or starsim_posterior()
    header("Seed", "Runs", "amis", "Optuna's best trial", "Its best tenth", "All, weighted by likelihood")
    for seed in SEEDS:
        result = bc.calibrate(known.problem, seed=seed, ess=_ESS, progress=False)
        attrs = result["posterior"].attrs
        x, fits = trials(attrs["simulator_runs"], seed)
        best, weighted = x[np.argsort(-fits)], x[np.random.default_rng(0).choice(len(x), 4000, p=special.softmax(fits))]
        ours = f"{known.errors_of(draws_of(result))}{'' if attrs['converged'] else ', not converged'}"
        theirs = [f"{known.errors_of(best[:1]).mean:.2f}", known.errors_of(best[: len(x) // 10])]
        row([seed, len(x), ours, *theirs, known.errors_of(weighted)])


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    for name in names or ["pyabc", "starsim"]:
        {"pyabc": beside_pyabc, "starsim": beside_starsim}[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
