"""How often the diagnostics warn: of sound problems, where each warning is a false alarm, and of faulty ones."""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

import bayescal as bc

TIMES = np.arange(1.0, 13.0)


@dataclass(frozen=True)
class Case:
    """A problem whose data are drawn afresh at `truth` for each calibration."""

    problem: bc.Problem
    truth: dict[str, float]
    # The model that makes the data, where it is not the one that is fitted.
    nature: Callable | None = None
    expected: set[str] = field(default_factory=set)

    def with_new_data(self, rng: np.random.Generator) -> bc.Problem:
        problem, params = self.problem, {name: np.array([value]) for name, value in self.truth.items()}
        outputs = (self.nature or problem.simulator)(params)
        targets = {
            name: target._with_observed(target.replicate(outputs[name], params, rng)[0])
            for name, target in problem.targets.items()
        }
        return bc.Problem(problem.simulator, problem.priors, targets, vectorized=True, constraint=problem.constraint)


def case(model: Callable, priors: dict, truth: list[float], sd: Any, expected: str = "", **more: Any) -> Case:
    """`model` takes a column for each parameter. `sd` is that of normal errors, or else makes the target."""

    def simulator(params: dict, model: Callable = model) -> dict:
        return {"y": model(*(params[name][:, None] for name in priors))}

    values = dict(zip(priors, truth, strict=True))
    zeros = np.zeros(simulator({name: np.array([value]) for name, value in values.items()})["y"].shape[1])
    target = sd(zeros) if callable(sd) else bc.targets.Normal(zeros, sd=sd)
    problem = bc.Problem(simulator, priors, {"y": target}, vectorized=True, constraint=more.get("constraint"))
    nature = (lambda params: simulator(params, more["nature"])) if "nature" in more else None
    return Case(problem, values, nature, set(expected.split()))


def at_best_fit(problem: bc.Problem, expected: str = "") -> Case:
    """The truth is the posterior's best point for the bundled data."""
    best = bc.calibrate(problem, seed=0)["point_estimate"]
    return Case(problem, {name: float(best[name]) for name in problem.priors}, expected=set(expected.split()))


def bundled() -> dict[str, Case]:
    return {
        "Screening": at_best_fit(bc.models.screening()),
        "Sick-Sicker": at_best_fit(bc.models.sick_sicker()),
        "Tumour growth": at_best_fit(bc.models.tumor_growth()),
        "Three-state": at_best_fit(bc.models.three_state(), "several-modes"),
        "Colorectal": at_best_fit(bc.models.colorectal(), "not-identified"),
    }


def uniform(names: str, low: float, high: float) -> dict:
    return dict.fromkeys(names.split(), (low, high))


def sound() -> dict[str, Case]:
    ten = np.random.default_rng(0).normal(size=(10, 30))
    decay = {"a": (0.2, 5), "b": (0.01, 1)}
    return {
        "A line, correlation -0.998": case(lambda a, b: a + b * (50 + TIMES), uniform("a b", -50, 50), [3, 1], 1),
        "A banana": case(lambda a, b: np.hstack([a / 10, b - a**2]), uniform("a b", -20, 20), [0, 0], 0.1),
        "Rare counts": case(lambda a, b: a * np.exp(-b * TIMES), decay, [2, 0.2], bc.targets.Poisson),
        "An unknown sd": case(
            lambda a, s: a * TIMES, {"a": (0, 3), "s": (0.05, 10)}, [1, 1], lambda y: bc.targets.Normal(y, sd="s")
        ),
        "A parameter with no effect": case(lambda a, b: a * TIMES + 0 * b, uniform("a b", 0, 2), [1, 1], 1),
        "An order constraint": case(
            lambda a, b: np.hstack([a, b]), uniform("a b", 0, 1), [0.45, 0.5], 0.1, constraint=lambda p: p["a"] < p["b"]
        ),
        "Ten parameters": case(
            lambda *x: np.hstack(x) @ ten, {f"x{i}": stats.norm() for i in range(10)}, [0.5] * 10, 1
        ),
    }


def faulty() -> dict[str, Case]:
    ridge, modes = "not-identified", "several-modes"
    two, three, signed = uniform("a b", 0.1, 3), uniform("a b c", 0.1, 3), uniform("a b", -3, 3)
    lognormal = dict.fromkeys("ab", stats.lognorm(0.5))
    eight = {f"x{i}": (0.1, 3) for i in range(8)}
    return {
        "Four modes": case(lambda a, b: np.hstack([a**2, b**2]), signed, [1.5, 2], 0.3, modes),
        "A mode with 5% of the mass": case(lambda a: a**2, {"a": stats.norm(1, 1)}, [1.5], 0.2, modes),
        "Two modes in 8 parameters": case(
            lambda *x: np.hstack([(x[0] - x[1]) ** 2, x[0] + x[1], *x[2:]]), eight, [1, 2] + [1.5] * 6, 0.1, modes
        ),
        "A product": case(lambda a, b: a * b * TIMES, two, [1, 1], 0.5, ridge),
        "A product known to 15%": case(lambda a, b: a * b, two, [1, 1], 0.15, ridge),
        "A product, log-normal priors": case(lambda a, b: a * b * TIMES, lognormal, [1, 1], 0.5, ridge),
        "A product among 8 parameters": case(lambda *x: np.hstack([x[0] * x[1], *x[2:]]), eight, [1] * 8, 0.05, ridge),
        "A ratio": case(lambda a, b: a / b * TIMES, two, [1, 2], 0.5, ridge),
        "A sum of three": case(lambda a, b, c: (a + b + c) * TIMES, three, [1, 1, 2], 1, ridge),
        "A ring": case(lambda a, b: a**2 + b**2, signed, [1, 1], 0.1, ridge),
        "Truth 2 sd beyond a bound": case(lambda a, b: np.hstack([a, b]), two, [3.2, 1], 0.1, "at-bound"),
        "Truth 5 sd out in the prior": case(lambda a: a, {"a": stats.norm()}, [5], 0.2, "prior-conflict"),
        "A line fitted to a curve": case(
            lambda a, b: a + b * TIMES, signed, [0, 1], 0.2, "targets-missed", nature=lambda a, b: b * TIMES**2 / 24
        ),
    }


def warned(each: Case, method: str, repeats: int) -> str:
    """How many calibrations raised each code, the commonest first."""
    rng, counts = np.random.default_rng(1), Counter[str]()
    for seed in range(repeats):
        lines = bc.calibrate(each.with_new_data(rng), method, seed=seed)["posterior"].attrs["warnings"].splitlines()
        counts.update({line.split(":")[0] for line in lines})
    return ", ".join(f"{count} `{code}`" for code, count in counts.most_common()) or "none"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=30, help="data sets for each problem")
    parser.add_argument("--methods", nargs="+", default=["amis", "nelder-mead"])
    options = parser.parse_args(arguments or [])
    print(f"Calibrations that raised each warning, of {options.repeats} for each problem and method.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bc.CalibrationWarning)
        for cases in (sound(), faulty(), bundled()):
            print(f"\n| Problem | {' | '.join(options.methods)} |\n{'|---' * (len(options.methods) + 1)}|")
            for name, each in cases.items():
                counts = [warned(each, method, options.repeats) for method in options.methods]
                print(f"| {name} | {' | '.join(counts)} |", flush=True)


if __name__ == "__main__":
    import sys

    main(sys.argv[1:])
