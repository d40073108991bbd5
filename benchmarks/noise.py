"""Optimisers under noise: the response-surface paper's experiments, and Kiefer-Wolfowitz on the SEER sizes.

All of it takes about 20 minutes of one core: `python -m benchmarks.noise [screening] [functions] [tumors] [--seeds N]`.
"""

import argparse
import dataclasses
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

import bayescal as bc
from bayescal.numerics.arrays import Array
from benchmarks import noise_paper as paper
from benchmarks.more_functions import PROBLEMS
from benchmarks.noise_paper import VARIANTS
from benchmarks.noise_trials import DEFAULTS, comparisons, estimate, function_trial, repeat, screening_trial

_LABELS = (*VARIANTS, *DEFAULTS)


def screening(seeds: int) -> None:
    trial = screening_trial()
    found = {label: repeat(trial, label, seeds) for label in _LABELS}
    printed = dict(zip(VARIANTS, paper.SCREENING, strict=True))
    rows = []
    for label, table in found.items():
        error, s95, s99 = printed.get(label, ("", "", ""))
        mean = table.mean()
        ours = f"{_short(mean['error'])} ({_short(table['error'].std())})"
        counts = [f"{mean[column]:.0f}" for column in ("S95", "S99", "runs")]
        rows.append([label, ours, error, counts[0], s95, counts[1], s99, counts[2], table["converged"].sum()])
    _print(["Method", "Error (sd)", "Paper", "S95", "Paper", "S99", "Paper", "Runs", "Converged"], rows)
    tests = comparisons({label: found[label]["error"].to_numpy() for label in VARIANTS})
    _print(tests, [tests.values()])


def functions(seeds: int) -> None:
    found = {each.name: {label: repeat(function_trial(each), label, seeds) for label in _LABELS} for each in PROBLEMS}
    errors, s95, s99 = (
        pd.DataFrame({name: {label: row[label][column].mean() for label in row} for name, row in found.items()}).T
        for column in ("error", "S95", "S99")
    )
    printed = pd.DataFrame(paper.FUNCTION_ERRORS, errors.index, VARIANTS)
    best, wins = printed.min(axis=1), errors[list(DEFAULTS)].le(printed.min(axis=1), axis=0)
    rows = [
        [name, _short(best[name]), *(_short(errors.loc[name, label], wins.loc[name, label]) for label in DEFAULTS)]
        for name in found
    ]
    _print(["Function", "Paper's best", *DEFAULTS], [*rows, ["Matched or beaten", wins.any(axis=1).sum(), *wins.sum()]])
    beside = errors[list(VARIANTS)].map(_short) + " / " + printed.map(_short)
    _print(["Function", *VARIANTS], beside.itertuples())
    speeds = s95.map("{:.0f}".format) + " / " + s99.map("{:.0f}".format)
    _print(["S95 / S99", *_LABELS], speeds.itertuples())
    tests = pd.DataFrame(
        {
            name: comparisons({label: row[label]["error"].to_numpy() for label in VARIANTS})
            for name, row in found.items()
        }
    ).T
    _print(["Function", *tests.columns], tests.itertuples())
    every = {label: pd.concat(row[label] for row in found.values()) for label in DEFAULTS}
    _print(
        ["Method", "Ended over 2 above the least", "Of those, called converged"],
        [
            [label, (all_["error"] > 2).sum(), all_["converged"][all_["error"] > 2].sum()]
            for label, all_ in every.items()
        ],
    )


def tumors(seeds: int) -> None:
    """The first setting is that of Chia, Salzman, Plevritis and Glynn (2004)."""
    exact = bc.calibrate(bc.models.tumor_growth(), "bfgs", seed=0)
    optimum, errors = np.array(list(estimate(exact).values())), np.diag(exact["history"]["covariance"]) ** 0.5
    settings = {
        "2,000 women a run, the paper's steps": (2000, 20_000, {"mu": 0.05, "log_gamma": 0.1}, max(seeds // 20, 1)),
        "2,000 women a run, defaults": (2000, None, None, max(seeds // 2, 1)),
        "100,000 women a run, max_runs=400": (100_000, 400, None, max(seeds // 2, 1)),
    }
    rows = []
    for title, (n, max_runs, steps, count) in settings.items():
        problem = dataclasses.replace(bc.models.tumor_growth(simulated=True), n=n)
        options = {"start": {"mu": 0.1, "log_gamma": -10.0}, "steps": steps, "max_runs": max_runs}
        results = [bc.calibrate(problem, "kiefer-wolfowitz", seed=seed, **options) for seed in range(count)]
        gaps = np.array([list(estimate(result).values()) for result in results]) - optimum
        regions = [_covers(result["history"], gap) for gap, result in zip(gaps, results, strict=True)]
        covered = f"{regions.count(True)} of {len(regions) - regions.count(None)}"
        women = n * max(result["posterior"].attrs["simulator_runs"] for result in results) / 1e6
        rows.append([title, count, f"{women:.1f}", f"{np.abs(gaps / errors).max():.2f}", covered])
    _print(["Setting", "Seeds", "Million women", "Worst error, in standard errors", "Bounded regions that cover"], rows)


def _covers(history: Any, gap: Array) -> bool | None:
    """None where the budget bore too few replications for a bounded region."""
    if "monte_carlo_cutoff" not in history or np.isinf(cutoff := float(history["monte_carlo_cutoff"])):
        return None
    return bool(gap @ np.linalg.solve(history["monte_carlo_covariance"].values, gap) <= cutoff)


def _short(value: float, bold: bool = False) -> str:
    text = f"{value:.2g}" if value < 1 or value >= 1000 else f"{value:.3g}"
    return f"**{text}**" if bold else text


def _print(header: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    header = list(header)
    for row in [header, ["---"] * len(header), *rows]:
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)


def main(arguments: Sequence[str] = ()) -> None:
    parts = {part.__name__: part for part in (screening, functions, tumors)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {', '.join(unknown)}")
    for name in options.parts or parts:
        parts[name](options.seeds)


if __name__ == "__main__":
    main(sys.argv[1:])
