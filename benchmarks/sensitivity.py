"""Sensitivity against recalibration, naming a conflict, validation's alarms, and the wider families' coverage."""

import dataclasses
import sys
import warnings
from itertools import product
from typing import Any

import numpy as np
import scipy

import bayescal as bc
from bayescal.results.view import ResultView
from bayescal.targets import BetaBinomial, Binomial, DirichletMultinomial, Multinomial, Normal, StudentT
from benchmarks.tables import header, row

AGES = np.linspace(-1, 1, 10)
NAMES = [f"t{at}" for at in range(10)]
PRIORS = {"a": bc.priors.normal(mean=0, sd=0.5), "b": bc.priors.gamma(mean=0.6, sd=0.3), "c": (-1, 1)}


def curve(p: dict[str, Any], ages: Any = AGES) -> Any:
    return np.exp(
        np.multiply.outer(p["a"], ages**0) + np.multiply.outer(p["b"], ages) + np.multiply.outer(p["c"], ages**2)
    )


def ten_targets(p: dict[str, Any]) -> dict[str, Any]:
    return {**dict(zip(NAMES, curve(p).T, strict=True)), "later": curve(p, np.array([1.1, 1.3, 1.5]))}


def data(rng: np.random.Generator) -> tuple[Any, Any]:
    truth = {"a": PRIORS["a"].rvs(random_state=rng), "b": PRIORS["b"].rvs(random_state=rng), "c": rng.uniform(-1, 1)}
    return truth, curve(truth) * 0.1


def problem_of(observed: Any, sds: Any, weights: Any = (1,) * 10) -> bc.Problem:
    targets = {name: Normal(y, sd, weight=w) for name, y, sd, w in zip(NAMES, observed, sds, weights, strict=True)}
    return bc.Problem(ten_targets, PRIORS, targets, vectorized=True)


def against_recalibration(seeds: int = 10) -> None:
    header("Source reweighted", "Power", "Largest shift, sd", "Median error, sd", "Worst error, sd")
    errors: dict[tuple[str, float], list[Any]] = {}
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        truth, sds = data(rng)
        observed = curve(truth) + sds * rng.standard_normal(10) + 2 * sds * (np.arange(10) == 9)
        problem = problem_of(observed, sds)
        table = bc.sensitivity(bc.calibrate(problem, seed=seed))
        base = ResultView(bc.calibrate(problem, seed=seed + 100, ess=10_000)).draws
        for power in (0.5, 2.0):
            changed = {
                ("target", "t9"): problem_of(observed, sds, [1] * 9 + [power]),
                ("prior", "a"): dataclasses.replace(
                    problem, priors={**PRIORS, "a": scipy.stats.norm(0, 0.5 / power**0.5)}
                ),
            }
            for source, other in changed.items():
                draws = ResultView(bc.calibrate(other, seed=seed, ess=10_000)).draws
                shift = (draws.mean(axis=0) - base.mean(axis=0)) / base.std(axis=0)
                error = table.loc[source, list(PRIORS)].to_numpy() * np.log(power) - shift
                errors.setdefault((source[0], power), []).append((np.abs(shift).max(), np.abs(error).max()))
    for (source, power), found in sorted(errors.items()):
        shifts, misses = np.transpose(found)
        row([source, power, f"{shifts.max():.2f}", f"{np.median(misses):.3f}", f"{misses.max():.3f}"])


def naming_a_conflict(seeds: int = 20) -> None:
    header("Parameters", "Off by, in se", "Its precision", "Named alone", "With others", "Only others", "No warning")
    for size, distance, precision in product((2, 3), (6, 10), (1, 10)):
        counts = np.zeros(4, dtype=int)
        fixed = {"c": 0.0} if size == 2 else {}
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            truth, wrong = curve(data(rng)[0] | fixed), np.arange(10) == seed % 10
            sds = 0.1 * truth / np.where(wrong, precision, 1)
            problem = problem_of(truth * (1 + 0.1 * distance * wrong) + sds * rng.standard_normal(10), sds)
            result = bc.calibrate(dataclasses.replace(problem, priors=PRIORS | fixed), seed=seed)
            text = " ".join(each.text for each in ResultView(result).notices if each.code == "targets-missed")
            named = [name for name in NAMES if name in text]
            counts[3 if not named else 2 if NAMES[seed % 10] not in named else int(len(named) > 1)] += 1
        row([size, distance, f"{precision}×", *counts.tolist()])


def validation_alarms(seeds: int = 100) -> None:
    header("Method", "Data sets", "False alarms", "Cells in the 95% band")
    for method in ("amis", "bfgs"):
        alarms, inside = 0, []
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            truth, sds = data(rng)
            later = ten_targets(truth)["later"]
            held_out = {"later": Normal(later * (1 + 0.02 * rng.standard_normal(3)), 0.02 * later)}
            problem = dataclasses.replace(
                problem_of(curve(truth) + sds * rng.standard_normal(10), sds), validation=held_out
            )
            result = bc.calibrate(problem, method, seed=seed, ess=400)
            alarms += ResultView(result).warns("validation-missed")
            inside += (np.abs(result["validation_fit"]["later"].sel(statistic="residual").values) < 1.96).tolist()
        row([method, seeds, alarms, f"{np.mean(inside):.1%}"])


def _risks(p: dict[str, Any]) -> dict[str, Any]:
    return {"y": scipy.special.expit(np.multiply.outer(p["a"], AGES**0) + np.multiply.outer(p["b"], AGES))}


def _shares(p: dict[str, Any]) -> dict[str, Any]:
    risks = _risks(p)["y"]
    return {"y": np.stack([risks, 0.3 * (1 - risks), 0.7 * (1 - risks)], axis=-1)}


def coverage(seeds: int = 100) -> None:
    """The parameters come from their priors, and the data from NumPy's own generators."""
    families: dict[str, Any] = {
        "BetaBinomial": (_risks, 40, lambda y: (BetaBinomial(y, 200, "k"), Binomial(y, 200)),
                         lambda rng, m, k: rng.binomial(200, rng.beta(m * k, (1 - m) * k))),
        "DirichletMultinomial": (_shares, 40, lambda y: (DirichletMultinomial(y, "k"), Multinomial(y)),
                                 lambda rng, m, k: [rng.multinomial(200, rng.dirichlet(each * k)) for each in m]),
        "StudentT": (_risks, 0.03, lambda y: (StudentT(y, "k", 3), Normal(y, "k")),
                     lambda rng, m, k: m + k * rng.standard_t(3, 10)),
        "Normal with a discrepancy": (_risks, 0.04, lambda y: (Normal(y, 0.02, discrepancy="k"), Normal(y, 0.02)),
                                      lambda rng, m, k: rng.normal(m, 0.02) + rng.normal(0, k, 10)),
    }  # fmt: skip
    header(
        "Family", "95% intervals that cover", "50% intervals", "`targets-missed`", "Median runs", "Of the plain family"
    )
    for title, (simulator, typical, build, simulate) in families.items():
        priors = {
            "a": scipy.stats.norm(-1, 0.5),
            "b": scipy.stats.norm(0, 0.5),
            "k": scipy.stats.lognorm(0.5, scale=typical),
        }
        ranks, runs, plain_runs, alarms = [], [], [], 0
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            truth = {name: prior.rvs(random_state=rng) for name, prior in priors.items()}
            wide, plain = build(simulate(rng, simulator(truth)["y"], truth["k"]))
            view = ResultView(bc.calibrate(bc.Problem(simulator, priors, {"y": wide}, vectorized=True), seed=seed))
            ranks.append((view.draws < list(truth.values())).mean(axis=0))
            runs.append(view.attrs["simulator_runs"])
            alarms += view.warns("targets-missed")
            if seed < 10:
                result = bc.calibrate(bc.Problem(simulator, priors, {"y": plain}, vectorized=True), seed=seed)
                plain_runs.append(result["posterior"].attrs["simulator_runs"])
        covered = [f"{(np.abs(np.array(ranks) - 0.5) < level / 2).mean():.1%}" for level in (0.95, 0.5)]
        row([title, *covered, alarms, int(np.median(runs)), int(np.median(plain_runs))])


def main(*names: str) -> None:
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    for part in (against_recalibration, naming_a_conflict, validation_alarms, coverage):
        if not names or part.__name__ in names:
            part()


if __name__ == "__main__":
    main(*sys.argv[1:])
