"""What every sampler does last: from its points to a Fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayescal.errors import InputError, Notice
from bayescal.fit import Fit, Task, in_chains
from bayescal.methods.amis.density import Points, SimulatorDensity, noise_goal
from bayescal.methods.base import budget_notice
from bayescal.methods.failures import why_no_likelihood
from bayescal.methods.noise import noise_notice
from bayescal.numerics.arrays import Array
from bayescal.numerics.weights import effective_size, log_sum_exp, resample

# In multiples of the goal. Noise widens the posterior by about 8% at the first, and 15% at the second.
_NOISE_TO_MENTION, _NOISE_THAT_SPOILS = 1.4, 2.0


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
    if noise.sd <= _NOISE_TO_MENTION * goal:
        return fit
    notice = noise_notice(
        noise,
        goal,
        "the posterior is wider than the data warrant",
        otherwise='Or use "emulator", which smooths it.',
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
