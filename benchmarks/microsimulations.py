"""Accuracy, speed and memory of the methods that reweight lives. Name parts to run only those."""

import sys
import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

import bayescal as bc
from bayescal.numerics.arrays import Array
from benchmarks.processes import in_own_process, peak_megabytes

_REFERENCES = ((0.6, 0.1, 0.0025), (0.4, 0.4, 0.003))
_FRESH_RUNS, _TIMED_RUNS = 4000, 200
_MODELS: dict[str, Any] = {"screening": bc.models.screening, "tumor_growth": bc.models.tumor_growth}


def _estimate(result: Any) -> Array:
    return np.array([float(value) for value in result["point_estimate"].values()])


def _draws(result: Any) -> Array:
    return np.column_stack([values.values.ravel() for values in result["posterior"].data_vars.values()])


def _span(results: list[Any], attr: str) -> str:
    values = [result["posterior"].attrs[attr] for result in results]
    return f"{min(values):,} to {max(values):,}"


def _converged(results: list[Any]) -> str:
    return f"{sum(result['posterior'].attrs['converged'] for result in results)} of {len(results)} converged"


def score_function() -> None:
    exact, problem = bc.models.screening("hip-like"), bc.models.screening("hip-like", simulated=True)
    cancers = exact.targets["cancers"]

    def chi_square(results: list[Any]) -> Array:
        x = np.array([_estimate(result) for result in results])
        expected = cancers.exposure * exact.simulator(dict(zip(exact.priors, x.T, strict=True)))["cancers"]
        return np.asarray(((cancers.observed - expected) ** 2 / expected).sum(axis=1))

    (least,) = chi_square([bc.calibrate(exact, "nelder-mead", objective="chi2", seed=1)])
    for solver in ("quasi-newton", "newton"):
        for reference in _REFERENCES:
            start = dict(zip(problem.priors, reference, strict=True))
            options: dict[str, Any] = {"objective": "chi2", "solver": solver, "start": start, "uncertainty": "none"}
            results = [bc.calibrate(problem, "score-function", seed=seed, **options) for seed in range(20)]
            reported = np.sqrt(np.mean([result["history"]["monte_carlo_error"].values ** 2 for result in results], 0))
            spread = np.std([_estimate(result) for result in results], axis=0, ddof=1)
            print(
                f"{solver} from {reference}: mean error {chi_square(results).mean() - least:.4f}, "
                f"{_converged(results)}, {_span(results, 'simulator_runs')} samples; "
                f"spread over reported error {(spread / reported).round(2)}"
            )


def posterior() -> None:
    for name, model in _MODELS.items():
        exact = _draws(bc.calibrate(model(), ess=50_000, seed=0))
        results = [bc.calibrate(model(simulated=True), "reweighting", seed=seed) for seed in range(10)]
        sds, tails = exact.std(axis=0), (0.025, 0.975)
        worst = np.max(
            [
                [
                    np.abs((found.mean(axis=0) - exact.mean(axis=0)) / sds).max(),
                    np.abs(found.std(axis=0) / sds - 1).max(),
                    np.abs((np.quantile(found, tails, axis=0) - np.quantile(exact, tails, axis=0)) / sds).max(),
                ]
                for found in map(_draws, results)
            ],
            axis=0,
        )
        print(
            f"reweighting on {name}: worst errors {worst.round(3)}, {_converged(results)}, "
            f"{_span(results, 'simulator_runs')} samples, {_span(results, 'lives')} lives"
        )


def robbins_monro() -> None:
    exact = bc.calibrate(bc.models.tumor_growth(), "nelder-mead", seed=1)
    errors, start = np.sqrt(np.diag(exact["history"]["covariance"])), {"mu": 0.1, "log_gamma": -10}
    for n in (100_000, 8000):
        problem = replace(bc.models.tumor_growth(simulated=True), n=n)
        for unbiased in (False, True):
            results = [
                bc.calibrate(problem, "robbins-monro", start=start, unbiased=unbiased, seed=seed) for seed in range(5)
            ]
            worst = max(np.abs((_estimate(result) - _estimate(exact)) / errors).max() for result in results)
            print(
                f"robbins-monro, n={n:,}, unbiased={unbiased}: at worst {worst:.3f} standard errors off, "
                f"{_converged(results)}, {_span(results, 'lives')} women"
            )


def speed() -> None:
    """In CPU seconds, summed over threads, and after a first calibration has imported what it needs."""
    for name, model in _MODELS.items():
        for n, seeds in ((100_000, 10), (1_000_000, 2)):
            problem = replace(model(simulated=True), n=n)
            point = _estimate(bc.calibrate(model(), seed=0))
            params, runs = dict(zip(problem.priors, point, strict=True)), _TIMED_RUNS * 100_000 // n
            started = time.process_time()
            for seed in range(runs):
                problem.simulator(params, seed, n=n)
            fresh, started = (time.process_time() - started) * _FRESH_RUNS / runs, time.process_time()
            for seed in range(seeds):
                bc.calibrate(problem, "reweighting", seed=seed)
            taken = (time.process_time() - started) / seeds
            print(f"{name}, n={n:,}: {taken:.2f} s against {fresh:.0f} s afresh, {fresh / taken:.0f} times")


def _at_size(method: str, n: int) -> str:
    problem = bc.models.screening(simulated=True)
    bc.calibrate(replace(problem, n=2000), "score-function", seed=1)
    started = time.process_time()
    attrs = bc.calibrate(replace(problem, n=n), method, seed=1)["posterior"].attrs
    peak = peak_megabytes() * 2**20
    seconds = time.process_time() - started
    return f"{method}, n={n:,}: {seconds:.1f} s, {attrs['simulator_runs']} samples, {peak / 1e9:.2f} GB"


def size() -> None:
    """Each in a process of its own, so that the peak memory is its alone."""
    for method in ("score-function", "reweighting"):
        for n in (1_000_000, 10_000_000):
            print(in_own_process(_at_size, method, n))


def noise() -> None:
    for name, model in _MODELS.items():
        problem, point = model(simulated=True), _estimate(bc.calibrate(model(), "nelder-mead", seed=1))
        print(
            f"{name}: the log-likelihood's sd is {np.std([problem.log_likelihood(point, s) for s in range(200)]):.2f}"
        )


def main(*names: str) -> None:
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    for part in (noise, score_function, posterior, robbins_monro, speed, size):
        if not names or part.__name__ in names:
            part()


if __name__ == "__main__":
    main(*sys.argv[1:])
