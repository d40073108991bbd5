"""The emulator with many parameters, under noise, and from a table of runs alone, beside BayCANN's recipe.

python -m benchmarks.emulator_large [SEEDS] [waves] [noise] [tables] [scale]
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bayescal as bc
from bayescal.files.runs.columns import cell_titles
from bayescal.methods.amis.hamiltonian import CHAINS, HamiltonianChains
from bayescal.numerics.arrays import Array, Columns
from bayescal.surrogates.network import Network
from bayescal.surrogates.regression import VALUE, InputTable, Misfits
from bayescal.surrogates.scales import OutputScale
from benchmarks.problems import large, noisy
from benchmarks.problems.known import Errors, Known, draws_of
from benchmarks.processes import in_own_process, peak_megabytes
from benchmarks.tables import header, row

RIGHT = (0.15, 0.15, 0.7)
ROWS, MOST_ROUNDS = 20_000, 4
PROBLEMS: dict[str, Callable[[], bc.Problem]] = {
    "colorectal": bc.models.colorectal,
    "onset, 30": lambda: large.onset_problem(15)[0],
    "network, 51": lambda: large.network_problem(51, 100)[0],
}
# These two are run only with a simulator.
FURTHER: dict[str, Callable[[], bc.Problem]] = {
    "predator and prey, 8": lambda: large.predator_prey_problem()[0],
    "network, 60, with 200 cells": lambda: large.network_problem(60, 200)[0],
}
# The tables get every seed. Of each so many, a simulator gets one, and so does a slow or noisy simulator.
_FEWER, _FEWEST = 2, 7
# About 150 passes over the table.
_BAYCANN_STEPS = 24_000


@cache
def known(name: str) -> Known:
    """By 8,000 effective draws of amis, which real runs make exact."""
    problem = (PROBLEMS | FURTHER)[name]()
    return Known.from_draws(problem, draws_of(bc.calibrate(problem, ess=8000, seed=0, progress=False)))


def _plain_scales(problem: bc.Problem, outputs: Columns) -> Misfits:
    """Each output less its observed value, over its standard error."""
    targets = problem._model.targets
    return Misfits({name: OutputScale(target, outputs[name], 0, {}, linear=True) for name, target in targets.items()})


def simulated(problem: bc.Problem, x: Array, rng: np.random.Generator | None = None) -> Columns:
    """With `rng`, the outputs have noise of one standard error: counts are drawn as the data were."""
    with np.errstate(all="ignore"):
        outputs = dict(problem.simulator(problem._model.space.columns(x)))
    for name, target in problem.targets.items() if rng else ():
        means = np.nan_to_num(outputs[name])
        if target._family == "poisson":
            outputs[name] = rng.poisson(target.exposure * means.clip(0)) / target.exposure
        elif target._family == "binomial":
            outputs[name] = rng.binomial(target.n.astype(int), means.clip(0, 1)) / target.n
        elif target._family == "multinomial":
            total = int(target.observed.sum())
            outputs[name] = rng.multinomial(total, means / means.sum(axis=1, keepdims=True)) / total
        else:
            outputs[name] = rng.normal(means, target.sd)
    return outputs


def as_table(problem: bc.Problem, x: Array, outputs: Columns) -> pd.DataFrame:
    cells = [
        pd.DataFrame(np.reshape(outputs[name], (len(x), -1)), columns=cell_titles(name, target))
        for name, target in problem.targets.items()
    ]
    return pd.concat([pd.DataFrame(x, columns=problem._model.space.names), *cells], axis=1)


def _save(table: pd.DataFrame, path: Path) -> None:
    """NumPy writes so many numbers several times as fast as pandas does."""
    titles = table[:0].to_csv(index=False).strip()
    np.savetxt(path, table.to_numpy(), "%.8g", ",", header=titles, comments="", encoding="utf-8")


def through_tables(
    problem: bc.Problem, x: Array, seed: int, with_noise: bool = False, most_rounds: int = MOST_ROUNDS, **options: Any
) -> list[Any]:
    """The result from a table of runs at `x`, and those after each round of the runs that it then asks for."""
    alone = replace(problem, simulator=None, noise="monte-carlo" if with_noise else None)
    rng, results = np.random.default_rng(seed) if with_noise else None, []
    with tempfile.TemporaryDirectory() as folder:
        files = []
        for number in range(most_rounds + 1):
            files.append(Path(folder, f"runs-{number}.csv"))
            _save(as_table(problem, x, simulated(problem, x, rng)), files[-1])
            results.append(bc.calibrate(alone, "emulator", runs=files, seed=seed, progress=False, **options))
            if "next_runs" not in (attrs := results[-1]["posterior"].attrs):
                break
            x = pd.read_csv(attrs["next_runs"])[list(problem._model.space.names)].to_numpy()
    return results


class BayCANN:
    """The recipe of Jalal, Trikalinos and Alarid-Escudero (2021): one network on the whole table, and HMC on that.

    The outputs are scaled to [-1, 1] by their range, and the likelihood is normal with the targets' standard errors.
    """

    def __init__(self, problem: bc.Problem, x: Array, outputs: Columns, seed: int) -> None:
        self._space, self._rng = problem._model.space, np.random.default_rng(seed)
        self._table, misfits = InputTable(self._space), _plain_scales(problem, outputs)(outputs)
        self._middle, self._half = (misfits.max(axis=0) + misfits.min(axis=0)) / 2, np.ptp(misfits, axis=0) / 2
        self._network = Network(x, (misfits - self._middle) / self._half, np.ones(len(x)), seed, _BAYCANN_STEPS)
        self._starts = self._space.to_scores(x[np.argsort((misfits**2).sum(axis=1))[:CHAINS]])

    def log_density(self, scores: Array) -> Array:
        misfits = self._middle + self._half * self._network(self._table(scores, VALUE)[0])
        return -((misfits**2).sum(axis=1) + (scores**2).sum(axis=1)) / 2

    def gradient(self, scores: Array) -> Array:
        x, pull_back = self._table(scores, VALUE)
        misfits = self._middle + self._half * self._network(x)
        return pull_back(self._network.gradient(x, -misfits * self._half)) - scores

    def draws(self) -> Array:
        chains = HamiltonianChains(self, self._starts, 0.1 * np.eye(self._space.size), self._rng)
        chains.warm_up()
        chains.warm_up()
        return self._space.from_scores(np.concatenate([chains.advance(3) for _ in range(32)]))


def _typical_and_worst(errors: list[Errors]) -> list[Errors]:
    return [Errors(*np.median(errors, axis=0)), Errors(*np.max(errors, axis=0))]


def _with_a_simulator(problems: dict[str, Known], seeds: range) -> None:
    header("Problem", "Runs: median, most", "Errors: median", "Worst", "Converged", "CPU s")
    for name, truth in problems.items():
        started = time.process_time()
        results = [bc.calibrate(truth.problem, "emulator", seed=seed, progress=False) for seed in seeds]
        runs, converged = (
            [each["posterior"].attrs[key] for each in results] for key in ("simulator_runs", "converged")
        )
        errors = _typical_and_worst([truth.errors(result) for result in results])
        seconds = f"{(time.process_time() - started) / len(seeds):.0f}"
        row([name, f"{np.median(runs):,.0f}, {max(runs):,}", *errors, f"{sum(converged)} of {len(seeds)}", seconds])


def waves(seeds: range) -> None:
    _with_a_simulator({name: known(name) for name in PROBLEMS}, seeds[::_FEWER])
    _with_a_simulator({name: known(name) for name in FURTHER}, seeds[::_FEWEST])


def noise(seeds: range) -> None:
    onset = replace(known("onset, 30"), problem=noisy.onset_problem(known("onset, 30").problem))
    cohorts = {f"cohort of {lives:,}": noisy.cohort(lives) for lives in (10_000, 1000)}
    _with_a_simulator({**cohorts, "rare events": noisy.rare(), "onset, 30": onset}, seeds[::_FEWEST])


def _baycann_errors(truth: Known, x: Array) -> Errors:
    """On one table without noise, which is its best case."""
    return truth.errors_of(BayCANN(truth.problem, x, simulated(truth.problem, x), 1).draws())


class _Round(NamedTuple):
    converged: bool
    errors: Errors
    further_runs: int

    @property
    def right(self) -> bool:
        return self.converged and self.errors.within(*RIGHT)


def _prior_draws(truth: Known, seed: int) -> Array:
    return truth.problem._model.space.sample_prior(ROWS, np.random.default_rng(seed))


def _rounds(truth: Known, seed: int, with_noise: bool) -> list[_Round]:
    rounds = []
    for result in through_tables(truth.problem, _prior_draws(truth, seed), seed, with_noise):
        attrs = result["posterior"].attrs
        rounds.append(_Round(bool(attrs["converged"]), truth.errors(result), attrs["earlier_runs"] - ROWS))
    print(seed, *rounds, file=sys.stderr)
    return rounds


def tables(seeds: range) -> None:
    first = "The table alone: errors", "Converged", "BayCANN's errors", "Converged and wrong, in any round"
    then = "Further rounds: median, most", "Further runs: median, most", "Errors then: median", "Worst", "Right"
    header("Problem", "Noise", *first, *then)
    for name, with_noise in product(PROBLEMS, (False, True)):
        paths = [_rounds(known(name), seed, with_noise) for seed in seeds]
        counts = [len(path) - 1 for path in paths], [path[-1].further_runs for path in paths]
        row(
            [
                name,
                "yes" if with_noise else "no",
                _typical_and_worst([path[0].errors for path in paths])[0],
                sum(path[0].converged for path in paths),
                "" if with_noise else _baycann_errors(known(name), _prior_draws(known(name), seeds[0])),
                sum(each.converged and not each.right for path in paths for each in path),
                *(f"{np.median(each):,.0f}, {max(each):,}" for each in counts),
                *_typical_and_worst([path[-1].errors for path in paths]),
                f"{sum(path[-1].right for path in paths)} of {len(seeds)}",
            ]
        )


def _cost(rows: int) -> list[object]:
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    problem = large.network_problem(40, 110)[0]
    x = problem._model.space.sample_prior(rows, np.random.default_rng(1))
    with tempfile.TemporaryDirectory() as folder:
        _save(as_table(problem, x, simulated(problem, x)), path := Path(folder, "runs.csv"))
        started = time.process_time()
        bc.calibrate(replace(problem, simulator=None), "emulator", runs=path, seed=1, progress=False)
    return [rows, f"{time.process_time() - started:.0f}", peak_megabytes()]


def scale(_: range) -> None:
    header("Rows", "CPU s", "Peak MB")
    for rows in (5000, 50_000):
        row(in_own_process(_cost, rows))


def main(arguments: list[str]) -> None:
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    seeds = next((int(each) for each in arguments if each.isdigit()), 20)
    parts = {part.__name__: part for part in (scale, waves, noise, tables)}
    for name in [each for each in arguments if not each.isdigit()] or parts:
        parts[name](range(1, seeds + 1))


if __name__ == "__main__":
    main(sys.argv[1:])
