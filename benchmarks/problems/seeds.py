"""Simulators whose runs repeat exactly. Some set their own seed; the rest only look rough."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import integrate

import bayescal as bc
from benchmarks.problems import large, noisy


def one_risk(lives: int = 200) -> bc.Problem:
    """One share among a few lives, against a survey of 5,000."""
    uniforms = np.random.default_rng(1).random(lives)
    return bc.Problem(
        lambda params: {"ill": np.mean(uniforms < params["risk"])},
        {"risk": (0.1, 0.6)},
        {"ill": bc.targets.Normal(0.3, sd=0.0065)},
    )


def mean_times(lives: int = 500) -> bc.Problem:
    """Outputs on no lattice: mean times from one stream of numbers, of which each life takes more or fewer."""

    def simulate(params: dict) -> dict:
        rng = np.random.default_rng(1)
        ill = rng.random(lives) < params["risk"]
        times = rng.exponential(1 / params["rate"], ill.sum())
        return {"years": [times.sum() / lives, rng.exponential(1 / params["rate"], (~ill).sum()).mean()]}

    target = bc.targets.Normal([1.5, 5.0], sd=[0.04, 0.1])
    return bc.Problem(simulate, {"risk": (0.1, 0.6), "rate": (0.1, 0.4)}, {"years": target})


def rounded(problem: bc.Problem, decimals: int) -> bc.Problem:
    def simulate(params: dict) -> dict:
        return {name: np.round(values, decimals) for name, values in problem.simulator(params).items()}

    return replace(problem, simulator=simulate)


def cases_by_age(whole_years: bool, whole_counts: bool) -> bc.Problem:
    """It may round a parameter, and it may report differences of rounded cumulative counts."""

    def simulate(params: dict) -> dict:
        years = np.maximum(np.arange(40, 91, 10) - (round(params["age"]) if whole_years else params["age"]), 0)
        so_far = -2000 * np.expm1(-params["rate"] * years)
        return {"cases": np.diff(np.round(so_far) if whole_counts else so_far)}

    target = bc.targets.Normal(simulate({"age": 38, "rate": 0.02})["cases"], sd=5)
    return bc.Problem(simulate, {"age": (25, 48), "rate": (0.005, 0.05)}, {"cases": target})


def solved_epidemic(tolerance: float = 1e-3, whole: bool = False) -> bc.Problem:
    """An SIR model from a solver that chooses its own steps. With `whole`, it reports whole people."""

    def simulate(params: dict) -> dict:
        def slopes(_: float, state: list) -> list:
            new = params["beta"] * state[0] * state[1] / 763
            return [-new, new - params["gamma"] * state[1]]

        ill = integrate.solve_ivp(slopes, (0, 14), [762, 1], t_eval=np.arange(1, 15), rtol=tolerance).y[1]
        return {"in_bed": np.round(ill) + 1 if whole else ill}

    target = bc.targets.Poisson(np.round(simulate({"beta": 1.7, "gamma": 0.45})["in_bed"]))
    return bc.Problem(simulate, {"beta": (1, 3), "gamma": (0.2, 0.8)}, {"in_bed": target})


OWN_SEED: dict[str, Callable[[], bc.Problem]] = {
    "cohort of 1,000": lambda: noisy.cohort_problem(partial(noisy.shares_from_one_seed, lives=1000)),
    "cohort of 10,000": lambda: noisy.cohort_problem(partial(noisy.shares_from_one_seed, lives=10_000)),
    "one risk, 200 lives": one_risk,
    "mean times, 500 lives": mean_times,
}

LOOK_ROUGH: dict[str, Callable[[], bc.Problem]] = {
    "cohort, to 2 decimals": lambda: rounded(noisy.cohort_problem(noisy.mean_shares), 2),
    "cohort, to 3 decimals": lambda: rounded(noisy.cohort_problem(noisy.mean_shares), 3),
    "cohort, to 4 decimals": lambda: rounded(noisy.cohort_problem(noisy.mean_shares), 4),
    "onset, to 4 decimals": lambda: rounded(large.onset_problem(15)[0], 4),
    "a rounded parameter": partial(cases_by_age, True, False),
    "differences of rounded counts": partial(cases_by_age, False, True),
    "both of those": partial(cases_by_age, True, True),
    "adaptive solver, tolerance 0.001": solved_epidemic,
    "adaptive solver, tolerance 0.01": partial(solved_epidemic, 0.01),
    "adaptive solver, whole people": partial(solved_epidemic, whole=True),
}
