"""Hard problems as microsimulations, for the methods that need one."""

from collections.abc import Callable
from functools import partial

import numpy as np

import bayescal as bc
from benchmarks.problems.catalogue import COMMON, HARD
from benchmarks.problems.known import Known


def with_lives(name: str) -> Known:
    """The same posterior, with the first parameter reaching the model only as the mean of simulated lives."""
    known = HARD[name]()
    problem, first = known.problem, next(iter(known.problem.priors))
    spread = 2 * float(known.sd[0])

    def summarize(means: dict, params: dict) -> dict:
        columns = {name: np.atleast_1d(value) for name, value in {**params, first: means["value"]}.items()}
        keywords = {"rng": np.random.default_rng(0), "n": 10**9} if problem._model.takes_rng else {}
        outputs = problem.simulator(columns, **keywords)
        return {name: values[0] for name, values in outputs.items()} if isinstance(outputs, dict) else outputs[0]

    simulator = bc.Microsimulation(
        lambda params: {"value": bc.laws.Normal(params[first], spread)},
        lambda draw: {"value": draw("value")},
        summarize,
    )
    lives = bc.Problem(simulator, problem.priors, problem.targets, n=4096, constraint=problem.constraint)
    return Known(lives, known.mean, known.sd, known.tails, known.log_evidence)


HARD_LIVES: dict[str, Callable[[], Known]] = {name: partial(with_lives, name) for name in COMMON}
