"""The trial runs."""

import math
import time
import warnings

import numpy as np

from bayescal.arrays import Array
from bayescal.calibrate import model_of, open_evaluator, read_seed
from bayescal.checks import whole_number
from bayescal.errors import CalibrationWarning, Notice
from bayescal.evaluation.evaluator import Evaluator
from bayescal.evaluation.seeds import Seeds
from bayescal.methods.noise import Noise, noise_notice
from bayescal.numerics.designs import latin_hypercube
from bayescal.preflight.findings import Check
from bayescal.preflight.jitter import noise_near_a_fit
from bayescal.preflight.reach import find_misses, worked
from bayescal.problem import Problem
from bayescal.space import ParameterSpace

_FEWEST_RUNS = 12
# Past this sd in the log-likelihood, luck in a run counts for more than its parameters.
_TOLERABLE_NOISE = 1.0


def check(
    problem: Problem,
    *,
    seed: int | None = None,
    max_runs: int = 48,
    workers: int = 1,
    timeout: float | None = None,
    progress: bool | None = None,
) -> Check:
    """Try a problem out in a few dozen runs, and return what they show. Print it, or read its attributes.

    It tells how the targets were read, which of them the priors cannot reach, how noisy the simulator
    is, and how long a calibration will take. Each finding is also raised as a `CalibrationWarning`.
    The arguments are those of `calibrate`.

    Raises:
        InputError: If the simulator's outputs do not match the targets.
        SimulatorError: If no run succeeds.
    """
    model, seeds = model_of(problem), Seeds(read_seed(seed))
    max_runs, rng = whole_number("max_runs", max_runs, _FEWEST_RUNS), seeds.method_generator()
    with open_evaluator(model, seeds, max_runs, "check", progress, workers=workers, timeout=timeout) as evaluator:
        seconds = _timed_survey(evaluator, _prior_sets(model.space, max_runs // 2, rng), int(workers))
        evaluator.first_runs.require_a_success()
        failures = _failure_notices(evaluator)
        misses = find_misses(evaluator, most_runs=evaluator.remaining * 3 // 5)
        noise = noise_near_a_fit(evaluator, rng)
        notices = [
            *(Notice("unreachable-target", str(miss)) for miss in misses.values() if miss),
            *_zero_likelihood_notices(evaluator, explained=any(misses.values())),
            *failures,
            *_noise_notices(noise),
            *evaluator.notices,
        ]
    for notice in notices:
        warnings.warn(str(notice), CalibrationWarning, stacklevel=2)
    return Check(
        runs=evaluator.runs,
        seconds_per_run=seconds,
        noise_sd=0.0 if noise is None else noise.sd,
        unreachable=tuple(name for name, miss in misses.items() if miss),
        warnings=tuple(map(str, notices)),
        _model=model,
        _judged=tuple(misses),
        _workers=int(workers),
    )


def _prior_sets(space: ParameterSpace, count: int, rng: np.random.Generator) -> Array:
    if space.constrained:
        return space.sample_prior(count, rng)
    return space.from_unit(latin_hypercube(count, space.size, rng))


def _timed_survey(evaluator: Evaluator, x: Array, workers: int) -> float:
    """Run the sets, and return the seconds of one run. The first runs start processes and compile code."""
    first = min(workers, len(x) // 2)
    evaluator.run(x[:first])
    vectorized, times = evaluator.model.vectorized, []
    # R compiles a function at its second call, and the median of three parts takes no notice.
    for part in np.array_split(x[first:], 1 if vectorized or len(x) - first < 3 * workers else 3):
        started = time.perf_counter()
        evaluator.run(part)
        times.append((time.perf_counter() - started) / (len(part) if vectorized else math.ceil(len(part) / workers)))
    return float(np.median(times))


def _failure_notices(evaluator: Evaluator) -> list[Notice]:
    failures = evaluator.ledger.failures
    if not failures:
        return []
    first = min(failures)
    params = evaluator.model.space.params(evaluator.ledger.x[first])
    place = ", ".join(f"{name}={value:.6g}" for name, value in params.items())
    text = (
        f"{len(failures)} of {evaluator.runs} runs from the priors failed. The first, at {place}, gave "
        f"{failures[first].message.rstrip('.')}. Mend the simulator, or rule such sets out with a constraint."
    )
    return [Notice("failed-runs", text)]


def _zero_likelihood_notices(evaluator: Evaluator, explained: bool) -> list[Notice]:
    runs = len(worked(evaluator))
    always = [name for name, count in evaluator.ruled_out_by.items() if count == runs]
    # A narrow range is seldom hit by chance, and the methods steer toward it.
    always = [name for name in always if evaluator.model.targets[name]._family != "interval"]
    if explained or not always:
        return []
    text = (
        f"{always[0]!r} gave zero likelihood in all {runs} runs that worked. Check that the output is what its "
        "family takes: a probability for a binomial, a rate for a Poisson, and above 0 wherever there are events."
    )
    return [Notice("zero-likelihood", text)]


def _noise_notices(noise: Noise | None) -> list[Notice]:
    if noise is None or not noise.sd > _TOLERABLE_NOISE:
        return []
    otherwise = "Or choose a method that suits noise."
    return [noise_notice(noise, _TOLERABLE_NOISE, "a lucky run can pass for a good fit", otherwise=otherwise)]
