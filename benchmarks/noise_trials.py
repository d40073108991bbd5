"""The response-surface paper's test problems, and its measures of a search."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

import bayescal as bc
from bayescal.models.tables import bundled_table
from bayescal.numerics.arrays import Array
from benchmarks.more_functions import MoreProblem
from benchmarks.noise_paper import VARIANTS

DEFAULTS = ("rsm", "nelder-mead", "stepit", "kiefer-wolfowitz", "spsa")
_LEVEL = 0.05


class Trial(NamedTuple):
    problem: bc.Problem
    options: dict[str, Any]
    # From an estimate to its exact objective, less the least.
    error: Callable[[dict[str, float]], float]


def screening_trial() -> Trial:
    """The lives are fixed inside the simulator, so that no method can raise them."""
    exact, simulated = bc.models.screening("hip-like"), bc.models.screening("hip-like", simulated=True)
    table = bundled_table("screening_hip_like")

    def chi2(params: dict[str, float]) -> float:
        rates = exact.simulator({name: np.array([value]) for name, value in params.items()})["cancers"][0]
        expected = rates * table["women"]
        return float(((table["cancers"] - expected) ** 2 / expected).sum())

    least = chi2(estimate(bc.calibrate(exact, "bfgs", objective="chi2", seed=0)))
    problem = bc.Problem(lambda params, rng: simulated.simulator(params, rng, n=50_000), exact.priors, exact.targets)
    options = {
        "start": {"sojourn_rate": 0.6, "miss_rate": 0.4, "incidence": 0.002},
        "steps": {"sojourn_rate": 0.01, "miss_rate": 0.01, "incidence": 0.0001},
        "objective": "chi2",
        "max_runs": 2000,
    }
    return Trial(problem, options, lambda params: chi2(params) - least)


def function_trial(function: MoreProblem) -> Trial:
    """The paper's functions have no bounds, so the priors are too wide to matter."""
    names = [f"x{column}" for column in range(len(function.start))]

    def log_likelihood(params: dict[str, Array], rng: np.random.Generator) -> Array:
        x = np.column_stack([params[name] for name in names])
        return -function(x) - rng.standard_normal(len(x)).clip(-3, 3)

    problem = bc.Problem.from_log_likelihood(log_likelihood, dict.fromkeys(names, (-1e7, 1e7)), vectorized=True)
    start, steps = dict(zip(names, function.start, strict=True)), dict.fromkeys(names, 1.0)
    options = {"start": start, "steps": steps, "max_runs": 5000, "uncertainty": "none"}
    return Trial(problem, options, lambda params: function(np.array([list(params.values())]))[0] - function.least)


def estimate(result: Any) -> dict[str, float]:
    return {name: float(value) for name, value in result["point_estimate"].items()}


def repeat(trial: Trial, label: str, seeds: int) -> pd.DataFrame:
    return pd.DataFrame([search(trial, label, seed) for seed in range(seeds)])


def search(trial: Trial, label: str, seed: int) -> dict[str, float]:
    """`label` is a method's name, or one of the paper's variants."""
    method = label if label in DEFAULTS else "rsm" if label.startswith("RSM") else "nelder-mead"
    options = {**trial.options, "common_random_numbers": False, **({"variant": label} if label in VARIANTS else {})}
    with warnings.catch_warnings(action="ignore", category=bc.CalibrationWarning):
        result = bc.calibrate(trial.problem, method, seed=seed, draws=40, **options)
    return {
        "error": trial.error(estimate(result)),
        "runs": int(result["posterior"].attrs["simulator_runs"]),
        "converged": int(result["posterior"].attrs["converged"]),
        "S95": runs_to_close(result, 0.95, label in VARIANTS),
        "S99": runs_to_close(result, 0.99, label in VARIANTS),
    }


def runs_to_close(result: Any, share: float, published: bool) -> int:
    """The runs until the observed value has closed `share` of the gap from the first iteration to the end."""
    runs, values = (result["history"][name].values[int(published) :] for name in ("path_runs", "path_objective"))
    last = values[-1] if published else result["posterior"].attrs["objective_value"]
    closed = values <= values[0] - share * (values[0] - last)
    return int(runs[closed.argmax() if closed.any() else -1])


def comparisons(errors: dict[str, Array]) -> dict[str, str]:
    """The paper's Table 6: Wilcoxon's rank-sum test, Kruskal and Wallis's, and Dunn's comparisons with RSM1."""
    simplex, surfaces = [errors[name] for name in VARIANTS[:2]], [errors[name] for name in VARIANTS[2:]]
    differ = np.ptp(surfaces) > 0 and scipy.stats.kruskal(*surfaces).pvalue < _LEVEL
    found = {
        "NMSM or RSM": _preferred({"NMSM": np.concatenate(simplex), "RSM": np.concatenate(surfaces)}),
        "NMSM1 or NMSM2": _preferred(dict(zip(VARIANTS[:2], simplex, strict=True))),
        "RSMs differ": "yes" if differ else "no",
    }
    ranks = scipy.stats.rankdata(surfaces).reshape(4, -1)
    needed = scipy.stats.norm.isf(_LEVEL / 6) * ranks.std(ddof=1) * np.sqrt(2 / ranks.shape[1])
    for name, gap in zip(VARIANTS[3:], ranks[1:].mean(axis=1) - ranks[0].mean(), strict=True):
        found[f"RSM1 or {name}"] = "–" if not differ or abs(gap) < needed else "RSM1" if gap > 0 else name
    return found


def _preferred(two: dict[str, Array]) -> str:
    test = scipy.stats.ranksums(*two.values())
    return list(two)[int(test.statistic > 0)] if test.pvalue < _LEVEL else "–"
