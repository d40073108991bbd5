"""Trial runs before a calibration, and what they showed."""

import math
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescal.analysis.forecast import default_runs, noise_in_the_estimates
from bayescal.analysis.prior_predictive import find_unreachable, noise_near_a_fit
from bayescal.calibrate import model_of, open_evaluator, read_seed
from bayescal.checks import whole_number
from bayescal.errors import CalibrationWarning, InputError, Notice
from bayescal.evaluation.evaluator import Evaluator
from bayescal.evaluation.seeds import Seeds
from bayescal.methods.amis.method import AMIS
from bayescal.methods.base import Method
from bayescal.methods.failures import impossible_output_notices, quoted, why_no_likelihood
from bayescal.methods.fixed_seed import find_fixed_seed
from bayescal.methods.noise import Noise, can_average, meaning_notice, noise_notice
from bayescal.methods.repeats import has_two_regimes
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import latin_hypercube
from bayescal.priors.space import ParameterSpace
from bayescal.problem.definition import Problem
from bayescal.problem.model import Model
from bayescal.results.plots.canvas import Figure
from bayescal.results.plots.prior_runs import prior_runs_figure
from bayescal.results.predictions import Runs
from bayescal.results.wording import counted, joined, number, printable, prior_figures, seconds, weights_in_words
from bayescal.targets.collection import TargetSet
from bayescal.targets.labels import cell_label

# Half of the runs sample the priors. With fewer in all, too few remain to test the targets and the noise.
_FEWEST_RUNS = 12
# The runs kept back to see that a stochastic simulator obeys its seed.
_SEED_REPEATS = 1
# Above this sd of the log-likelihood, a run's luck matters more than its parameters.
_TOLERABLE_NOISE = 1.0
# The printed account lists no more targets than this, to stay readable.
_MOST_TARGETS = 30
_NO_FORECAST = "There is no forecast of the runs needed, since no trial run had any likelihood."

_EXPECTED_OUTPUT = {
    "normal": "mean",
    "multivariate-normal": "mean",
    "lognormal": "median",
    "student-t": "centre",
    "binomial": "probability",
    "beta-binomial": "probability",
    "dirichlet-multinomial": "probabilities",
    "poisson": "rate",
    "negative-binomial": "rate",
    "multinomial": "probabilities",
    "binned": "sample",
}


@dataclass(frozen=True, kw_only=True, repr=False)
class Check:
    """What `bc.check` found. Print it for the whole account.

    Attributes:
        runs: The simulator runs that it made.
        seconds_per_run: The time of one run on one worker, once the simulator has started.
        noise_sd: The sd of the log-likelihood between runs near a fit: 0 without noise, NaN if unknown.
        unreachable: The targets with observations beyond all that the priors gave.
        warnings: Each finding, as `code: text`.
    """

    runs: int
    seconds_per_run: float
    noise_sd: float
    unreachable: tuple[str, ...]
    warnings: tuple[str, ...]
    _model: Model
    _judged: tuple[str, ...]
    _workers: int
    _any_likelihood: bool
    _stochastic: bool
    _noise_variance: float
    _prior_runs: Runs

    def plot(self) -> Figure:
        """Draw each target against the outputs of the runs from the priors. A larger `max_runs` gives more lines.

        Returns:
            A matplotlib figure, to show, change or save.

        Example:
            >>> problem = bc.Problem(lambda p: {"y": p["x"]}, {"x": (0, 1)}, {"y": bc.targets.Normal(0.4, sd=0.1)})
            >>> bc.check(problem, seed=1).plot().savefig("prior-runs.png")
        """
        if not self._model.targets.has_data:
            raise InputError("A problem from a log-likelihood has no targets to draw. Give it outputs and targets.")
        return prior_runs_figure(TargetSet({**self._model.targets, **self._model.validation}), self._prior_runs)

    def __repr__(self) -> str:
        return f"{targets_as_read(self._model)}\n\n{self._findings([(AMIS(), {})])}"

    def _findings(self, planned: Iterable[tuple[Method, Mapping[str, int]]]) -> str:
        """`planned` holds each method to come, with its `ess` and `max_runs` if it has any."""
        forecasts = [self._time_line(method, limits) for method, limits in planned]
        lines = [
            f"Outputs  They match the targets, in {counted(self.runs, 'trial run')}.",
            f"Reach    {self._prior_range_line()}",
            f"Noise    {self._noise_line()}",
            f"Time     One run takes {seconds(self.seconds_per_run)}.",
            *(f"         {line}" for line in (forecasts if self._any_likelihood else [_NO_FORECAST])),
            "",
            f"{counted(len(self.warnings), 'warning')}:" if self.warnings else "No check found a problem.",
            *(f"- {warning}" for warning in self.warnings),
        ]
        return "\n".join(map(printable, lines))

    def _prior_range_line(self) -> str:
        unjudged = [name for name in self._model.targets if name not in self._judged]
        if not self._judged:
            return "It cannot be judged from a log-likelihood alone."
        if self.unreachable:
            found = f"The priors do not reach {joined(self.unreachable)}."
        else:
            found = f"The priors reach every {'other ' * bool(unjudged)}target."
        return f"It cannot be judged for {joined(unjudged)}. {found}" if unjudged else found

    def _noise_line(self) -> str:
        if math.isnan(self.noise_sd):
            return "The simulator is stochastic, but too few repeated runs had any likelihood to say how much."
        if not self.noise_sd and self._stochastic:
            return "The simulator is stochastic, but its repeated runs all had the same log-likelihood."
        if any(warning.startswith("fixed-seed") for warning in self.warnings):
            return "It is frozen: the model seems to be stochastic, but a repeated run gave the same outputs."
        if not self.noise_sd:
            return "None: a repeated run gave the same outputs."
        if any(target._family == "interval" for target in self._model.targets.values()):
            return (
                "The simulator is stochastic: its noise is as large, beside the ranges, as one that gives a "
                f"log-likelihood an sd of {self.noise_sd:.2g}."
            )
        return f"The simulator is stochastic: near a fit, the log-likelihood varies with sd {self.noise_sd:.2g}."

    def _time_line(self, method: Method, limits: Mapping[str, int]) -> str:
        ess, size = limits.get("ess", 1000), self._model.space.size
        fewest = most = cap = limits.get("max_runs") or method._run_cap(size, ess)
        if isinstance(method, AMIS):
            usual = default_runs(self._model, ess, self.noise_sd, self._noise_variance)
            fewest, most = (int(min(float(f"{runs:.2g}"), cap)) for runs in usual)
        workers = f" on {self._workers} workers" if self._workers > 1 else ""
        least_time, time = (seconds(self.seconds_per_run * math.ceil(runs / self._workers)) for runs in (fewest, most))
        if fewest < most:
            return (
                f"{method.name} will make {fewest:,} to {most:,} runs: {least_time} to {time} of simulation{workers}."
            )
        bound = "about" if most < cap else "at most"
        lives = ", or fewer with more lives" if self._model.n and self._noise_variance > 1 and most < cap else ""
        return f"{method.name} will make {bound} {counted(most, 'run')}{lives}: {time} of simulation{workers}."


def check(
    problem: Problem,
    *,
    seed: int | None = None,
    max_runs: int = 48,
    workers: int = 1,
    timeout: float | None = None,
    progress: bool | None = None,
) -> Check:
    """Try a problem out in a few dozen runs, before you spend thousands on a calibration.

    It tells how the priors and targets were read, which targets no parameters from the priors come near, how noisy the
    simulator is, whether it obeys its seed or sets its own, and how long a calibration will take. Each finding is also
    raised as a `CalibrationWarning`.

    Args:
        problem: The simulator, priors and targets.
        seed: The same seed gives the same trial runs.
        max_runs: The most simulator runs to make, at least 12.
        workers: The number of local processes that run the simulator.
        timeout: The seconds that one run may take, or one call of a vectorised simulator.
        progress: Whether to show progress. By default, only in terminals and notebooks.

    Returns:
        The findings. Print them, or read the attributes `runs`, `seconds_per_run`, `noise_sd`, `unreachable`
        and `warnings`. Their method `plot` draws the targets against the runs from the priors.

    Raises:
        InputError: If the simulator's outputs do not match the targets.
        SimulatorError: If no run succeeds.

    Example:
        >>> targets = {"cases": bc.targets.Binomial(12, n=100)}
        >>> problem = bc.Problem(lambda p: {"cases": p["risk"]}, {"risk": (0, 1)}, targets)
        >>> found = bc.check(problem, seed=1)
        >>> found.noise_sd, found.unreachable
        (0.0, ())
    """
    model, seeds = model_of(problem), Seeds(read_seed(seed))
    max_runs, rng = whole_number("max_runs", max_runs, _FEWEST_RUNS), seeds.method_generator()
    with open_evaluator(model, seeds, max_runs, "check", progress, workers=workers, timeout=timeout) as evaluator:
        seconds = _run_and_time(evaluator, _prior_sets(model.space, max_runs // 2, rng), int(workers))
        evaluator.first_runs.require_a_success()
        failures, worked = _failure_notices(evaluator), evaluator.ledger.successes
        prior_runs = Runs(evaluator.outputs(worked, validation=True), model.space.columns(evaluator.ledger.x[worked]))
        # Two fifths of the remaining runs are kept back to measure the noise.
        misses = find_unreachable(evaluator, most_runs=evaluator.remaining * 3 // 5)
        noise = noise_near_a_fit(evaluator, rng, spare_runs=_SEED_REPEATS)
        variance = 0.0 if noise is None else noise_in_the_estimates(evaluator, noise, evaluator.ledger.successes)
        fixed_seed = find_fixed_seed(evaluator, always=True)[0] if noise is None else None
        evaluator.check_repeatable(if_unknown=False)
        any_likelihood = bool((evaluator.ledger.log_likelihood > -np.inf).any())
        notices = [
            *(Notice("unreachable-target", str(miss)) for miss in misses.values() if miss),
            *([] if any_likelihood or any(misses.values()) else [_zero_likelihood_notice(evaluator)]),
            *impossible_output_notices(evaluator),
            *failures,
            *([fixed_seed] if fixed_seed else _noise_notices(evaluator, noise)),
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
        _any_likelihood=any_likelihood,
        _stochastic=noise is not None,
        _noise_variance=variance,
        _prior_runs=prior_runs,
    )


def targets_as_read(model: Model) -> str:
    """The priors and the targets, as they were understood."""
    return f"{_priors_text(model.space)}\n\n{_targets_text(model)}"


def _priors_text(space: ParameterSpace) -> str:
    """Each prior as it was written, with its mean and 95% range, which show a misread argument at a glance."""
    lines = ["Priors, before the constraint" if space.has_constraint else "Priors"]
    for name, prior in space.summaries().items():
        mean, ends = prior_figures(prior)
        lines.append(f"  {name}: {prior.words}{f'; mean {mean}' if mean else ''}{f', 95% from {ends}' if ends else ''}")
    if space.has_constraint:
        lines.append(f"  The constraint allows {number(100 * space.allowed_share, 2)}% of them.")
    return "\n".join(map(printable, lines))


def _targets_text(model: Model) -> str:
    """Each target's family and size, with its first and last observation."""
    if not model.targets.has_data:
        return "Targets  None: the simulator gives the log-likelihood itself."
    lines = []
    for heading, targets in (("Targets", model.targets), ("Validation, not fitted", model.validation)):
        lines += [heading] if targets else []
        for name, target in list(targets.items())[:_MOST_TARGETS]:
            lines += _target_lines(model.validated.get(name, name), target)
        if len(targets) > _MOST_TARGETS:
            lines.append(f"  and {len(targets) - _MOST_TARGETS:,} more")
    return "\n".join(map(printable, lines))


def _target_lines(name: str, target: Any) -> Iterator[str]:
    cells = [tuple(map(int, cell)) for cell in np.argwhere(target._present)]
    missing = f" and {lost} missing" if (lost := target.observed.size - len(cells)) else ""
    wanted = (
        f"; the simulator gives the {_EXPECTED_OUTPUT[target._family]}" if target._family in _EXPECTED_OUTPUT else ""
    )
    yield f"  {name}: {target._family}, {counted(len(cells), 'observation')}{missing}{wanted}"
    constants = {title: each for title, each in target._constants().items() if each.shape == target.observed.shape}
    if (weights := target.weight[target._present]).min() != 1 or weights.max() != 1:
        constants["weight"] = target.weight
        yield f"    {weights_in_words(weights)}"
    for at, cell in enumerate(cells):
        if at in (0, len(cells) - 1) or len(cells) == 3:
            beside = [f"{title} {number(values[cell], 6)}" for title, values in constants.items()]
            beside += [f"{title} {parameter}" for title, parameter in target._named.items()]
            label = f"{cell_label(target._axes, cell)}: " if target._place(cell) else ""
            yield f"    {label}{', '.join([number(target.observed[cell], 6), *beside])}"
        elif at == 1:
            yield "    ..."


def _prior_sets(space: ParameterSpace, count: int, rng: np.random.Generator) -> Array:
    if space.constrained:
        return space.sample_prior(count, rng)
    return space.from_unit(latin_hypercube(count, space.size, rng))


def _run_and_time(evaluator: Evaluator, x: Array, workers: int) -> float:
    """Run the sets, and return the seconds of one run. The first runs include start-up, and are not timed."""
    first = min(workers, len(x) // 2)
    evaluator.run(x[:first])
    vectorized, times = evaluator.model.vectorized, []
    # R compiles a function at its second call. The median time of three parts leaves out that delay.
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
        f"{len(failures)} of {len(failures) + len(evaluator.ledger.successes)} runs from the priors failed. "
        f"The first, at {place}, gave {quoted(failures[first])}. "
        "Mend the simulator, or rule such sets out with a constraint."
    )
    return [Notice("failed-runs", text)]


def _zero_likelihood_notice(evaluator: Evaluator) -> Notice:
    targets = evaluator.model.targets
    families = {targets[name]._family for name, count in evaluator.ruled_out_by.items() if count}
    if not targets.has_data:
        advice = "The function gave -inf each time. Check it, or move the priors to where it is finite."
    elif families == {"interval"}:
        advice = (
            "A method can search for narrow ranges, but may need very many runs, above all if the simulator is noisy. "
            "Widen them, or give Normal targets with standard errors."
        )
    else:
        advice = (
            "Check that the output is what its family takes: a probability for a binomial, a rate for a Poisson, "
            "and above 0 wherever there are events."
        )
    worked = len(evaluator.ledger.successes)
    return Notice(
        "zero-likelihood", f"None of {worked} trial runs had any likelihood. {why_no_likelihood(evaluator)} {advice}"
    )


def _noise_notices(evaluator: Evaluator, noise: Noise | None) -> list[Notice]:
    """Once the user has said what the noise means, it only costs runs, and the forecast shows that."""
    model = evaluator.model
    if noise is None or model.noise == "process" or (model.noise and can_average(model.targets)):
        return []
    if model.noise is None and has_two_regimes(evaluator):
        return [meaning_notice(None, two_regimes=True)]
    if not noise.sd > _TOLERABLE_NOISE:
        return []
    averaged = 'Or set noise="monte-carlo" in the problem and use the default method, which averages the noise.'
    otherwise = averaged if can_average(model.targets) else ""
    notice = noise_notice(noise, _TOLERABLE_NOISE, "a lucky run can pass for a good fit", otherwise=otherwise)
    return [notice, *([meaning_notice(None)] if model.noise is None and model.n is None else [])]
