"""What every sampler does last: from its points to a Fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayescal.errors import InputError, Notice
from bayescal.fit import Fit, History, Task, in_chains
from bayescal.methods.amis.density import Points, SimulatorDensity, noise_goal
from bayescal.methods.base import budget_notice
from bayescal.methods.failures import why_no_likelihood
from bayescal.methods.noise import noise_notice
from bayescal.numerics.arrays import Array, Columns
from bayescal.numerics.weights import effective_size, log_sum_exp, resample
from bayescal.targets.collection import counted

# In multiples of the goal. Noise widens the posterior by about 8% at the first, and 15% at the second.
_NOISE_TO_MENTION, _NOISE_THAT_SPOILS = 1.4, 2.0
# How many sets are returned if none meets the intervals.
_NEAREST_SETS = 100
# An interval takes part in a clash if the nearest sets' squared miss of it is this share of the worst.
_CLASHING_SHARE = 0.05


def require_likelihood(task: Task, points: Points) -> None:
    """With no likelihood anywhere there is no posterior, not even a poor one."""
    if (points.log_likelihood > -np.inf).any():
        return
    evaluator = task.evaluator
    counts = [f"{name!r} ruled out {count:,}" for name, count in evaluator.ruled_out_by.most_common() if count]
    causes = counts if task.targets.has_data else ["the function gave -inf"]
    if evaluator.ledger.failures:
        causes.append(f"{len(evaluator.ledger.failures):,} failed")
    raise InputError(
        f"None of {evaluator.runs:,} runs had any likelihood: {', '.join(causes) or 'the constraint left none'}. "
        + f"{why_no_likelihood(evaluator)} Check the targets' units, widen them or move the priors. ".lstrip()
        + "A larger max_runs searches for longer, and bc.check(problem) shows such faults in a few dozen runs."
    )


def nearest_sets(task: Task, history: History) -> Fit | None:
    """If interval targets have ruled out every run: the runs that came nearest, and the targets that they miss."""
    evaluator, ledger = task.evaluator, task.evaluator.ledger
    intervals = [name for name, target in task.targets.items() if target._family == "interval"]
    if not intervals:
        return None
    runs = ledger.successes
    if not len(runs) or any(evaluator.ruled_out_by[name] == len(runs) for name in set(task.targets) - set(intervals)):
        return None
    misses = np.concatenate(
        [task.targets.miss(evaluator.outputs(part)) for part in np.array_split(runs, len(runs) // 1000 + 1)]
    )
    if not (misses > 0).any():
        return None
    nearest = runs[misses > 0][np.argsort(misses[misses > 0], kind="stable")[:_NEAREST_SETS]]
    picks = in_chains(nearest[np.arange(task.draws) * len(nearest) // task.draws])
    finding = (
        f"None of {evaluator.runs:,} runs met all the intervals, so the draws are the {len(nearest)} sets that came "
        "nearest, and not a posterior."
    )
    remedy = "With max_runs, it searches until that many runs are spent."
    return Fit(
        draws=ledger.x[picks],
        draws_are="best-fitting",
        point=ledger.x[nearest[0]].copy(),
        converged=False,
        ess=len(nearest),
        runs=picks,
        point_outputs=evaluator.outputs(nearest[:1]),
        history=history,
        notices=(clash_notice(task, evaluator.outputs(nearest[: _NEAREST_SETS // 5]), finding, remedy),),
    )


def clash_notice(task: Task, outputs: Columns, finding: str, remedy: str = "") -> Notice:
    """Names the intervals that these outputs, of the nearest sets, miss. `finding` and `remedy` are sentences."""
    cells = []
    for name in (name for name, target in task.targets.items() if target._family == "interval"):
        target = task.targets[name]
        squares = np.where(counted(target), target._miss(outputs[name]) ** 2, 0).mean(axis=0)
        cells += [(squares[cell], f"{name!r}{target._place(cell)}") for cell in np.ndindex(squares.shape)]
    cells.sort(key=lambda cell: -cell[0])
    clashing = [text for square, text in cells if square > _CLASHING_SHARE * cells[0][0]]
    named = "; ".join(clashing[:8]) + (f"; and {len(clashing) - 8} more" if len(clashing) > 8 else "")
    cause = (
        f"These clash with each other or with the priors: {named}" if len(clashing) > 1 else f"The model misses {named}"
    )
    return Notice(
        "zero-likelihood",
        f"{finding} {cause}. Check the units, and widen the intervals or the priors. {remedy}".rstrip(),
    )


def weighted_fit(
    task: Task, density: SimulatorDensity, points: Points, log_weights: Array, faults: Sequence[Notice], **rest: Any
) -> Fit:
    """From importance weights that sum to the evidence. `faults` say why it has not converged, if so."""
    require_likelihood(task, points)
    picks = in_chains(resample(log_weights, task.draws, task.rng))
    evidence = float(log_sum_exp(log_weights) - np.log(task.space.allowed_share))
    return sampled_fit(
        task, density, points.runs[picks], effective_size(log_weights), faults, log_evidence=evidence, **rest
    )


def sampled_fit(
    task: Task,
    density: SimulatorDensity,
    runs: Array,
    ess: float,
    faults: Sequence[Notice],
    **rest: Any,
) -> Fit:
    """`runs` are the (chain, draw) runs that stand for the posterior."""
    ledger = task.evaluator.ledger
    candidates = np.unique(runs)
    with np.errstate(invalid="ignore"):
        best = candidates[np.argmax(ledger.log_likelihood[candidates] + task.space.log_prior(ledger.x[candidates]))]
    fit = Fit(
        draws=ledger.x[runs],
        draws_are="posterior",
        point=ledger.x[best].copy(),
        converged=not faults,
        ess=ess,
        runs=runs,
        point_outputs=task.evaluator.outputs(np.array([best])),
        notices=tuple(faults),
        **rest,
    )
    return _with_noise(fit, density)


def _with_noise(fit: Fit, density: SimulatorDensity) -> Fit:
    noise, goal = density.noise, noise_goal(density.dimensions)
    if noise is None or not np.isfinite(noise.sd):
        return fit
    fit = replace(fit, attrs={**fit.attrs, **noise.attrs})
    if noise.sd <= _NOISE_TO_MENTION * goal or density.process_noise:
        return fit
    notice = noise_notice(
        noise,
        goal,
        "the posterior is wider than the data warrant",
        otherwise='Or use "amis", which averages it.' if density.targets.has_data else "",
    )
    return replace(
        fit, converged=fit.converged and noise.sd <= _NOISE_THAT_SPOILS * goal, notices=(*fit.notices, notice)
    )


def short_of_ess(task: Task, ess: float, goal: float) -> Notice:
    return budget_notice(task, f"with {ess:,.0f} of the {goal:,.0f} effective draws that it needs")


def heavy_tail_notice(shape: float, remedy: str) -> Notice:
    return Notice(
        "heavy-weights",
        f"A few draws carry too much weight (Pareto k = {shape:.2f}, where above 0.7 is unreliable), "
        f"so part of the posterior is poorly covered. {remedy}",
    )
