"""A problem for each kind of method, where workers and other processes can import it."""

import os
import signal

import numpy as np

import bayescal as bc
from bayescal.evaluation.progress import Progress
from bayescal.evaluation.store import database
from bayescal.methods.registry import METHODS

PRIORS = {"a": (0.5, 3), "b": (0.5, 3)}
TARGETS = {"y": bc.targets.Normal([1.0, 2.0, 3.0], sd=0.2)}


def smooth(params):
    return {"y": [params["a"], params["b"], params["a"] + params["b"]]}


def noisy(params, rng):
    return {"y": smooth(params)["y"] + 0.02 * (rng.standard_normal(3) + np.random.standard_normal(3))}


def stages(params):
    return {"first": bc.laws.Exponential(rate=1 / params["a"]), "second": bc.laws.Exponential(rate=1 / params["b"])}


def lives(draw):
    first, second = draw("first"), draw("second")
    return {"y": np.column_stack([first, second, first + second])}


PROBLEMS = {
    "smooth": bc.Problem(smooth, PRIORS, TARGETS),
    "noisy": bc.Problem(noisy, PRIORS, TARGETS),
    "lives": bc.Problem(bc.Microsimulation(stages, lives, lambda means, params: means), PRIORS, TARGETS, n=2000),
}


def calibrate(name, **where):
    method = METHODS[name]
    # The default's stages under noise have tests of their own.
    noisy = method.handles_noise and method.name != "amis"
    kind = "lives" if method.needs_microsimulation else "noisy" if noisy else "smooth"
    # Each needs a few rounds in which later runs depend on earlier ones, and a sampler's rounds are wide.
    max_runs = 700 if name in ("amis", "imis") else 40 if name == "emulator" else 120
    return bc.calibrate(PROBLEMS[kind], name, seed=5, ess=100, draws=200, max_runs=max_runs, **where)


def calibrate_until_killed(name, store, runs):
    """For a process of its own, which gets SIGKILL once it has made this many runs."""

    def count(progress, more):
        nonlocal runs
        runs -= more
        if runs <= 0:
            os.kill(os.getpid(), signal.SIGKILL)

    Progress.advance = count
    # These runs are so quick that the usual interval would keep the first alone.
    database._COMMIT_SECONDS = 0.002
    calibrate(name, store=store)
