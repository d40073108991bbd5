"""The review of a fit for noise: which posterior it holds, and whether its simulator fixes its own seed."""

import math
from dataclasses import replace

from bayescal.fit import Fit, Task
from bayescal.methods.fixed_seed import MOST_RUNS, find_fixed_seed
from bayescal.methods.noise import meaning_notice, measure
from bayescal.methods.repeats import has_two_regimes
from bayescal.results.view import ResultView
from bayescal.simulators.microsimulation import Microsimulation

# Near a fit, noise of s posterior sds in each of d parameters gives the log-likelihood an sd of about s² √(d / 2),
# and widens the posterior under "process" by √(1 + s²). A fifth wider is s² = 0.44.
_MATTERS = 0.44
# With a method's own 16, these repeats show 19 times in 20 that a tenth of the runs die out.
_MORE_REPEATS = 32

NOISE_MEANINGS = {"monte-carlo": "Monte Carlo error", "process": "part of the process"}
_REMARKS = {
    "monte-carlo": "The simulator's noise is taken as Monte Carlo error, which more lives would remove.",
    "process": "The data are taken as one realisation of the simulator, so the intervals include its own randomness.",
}
# No emulator could predict the log-likelihood of new runs so closely, were the outputs jagged.
_SMOOTH_ERROR = 0.02
_NOISE_METHODS = {
    ("monte-carlo", "averaged"): "The data were compared with its mean output, from a regression on many runs.",
    ("monte-carlo", "weighted"): "Each run was scored alone, which is right only where that error is small.",
    ("process", "weighted"): "Each run was weighted by its own likelihood, which is exact.",
    ("process", "synthetic"): "A synthetic likelihood was used, which takes the noise to be normal.",
}


def review_noise(task: Task, fit: Fit) -> Fit:
    """The fit, with the attributes that say which posterior it holds, and `fixed-seed` or `noise-meaning` if due."""
    evaluator, budget = task.evaluator, task.evaluator.budget
    if task.max_runs is None and budget:
        # A method's own cap is no limit of the user's.
        evaluator.budget = max(budget, evaluator.runs + MOST_RUNS)
    fit = _reviewed(task, fit)
    evaluator.budget = max(budget, evaluator.runs)
    return fit


def _reviewed(task: Task, fit: Fit) -> Fit:
    evaluator, model = task.evaluator, task.evaluator.model
    found = "noise_method" in fit.attrs or isinstance(model.simulator, Microsimulation)
    if not found and all(notice.code != "not-repeatable" for notice in fit.notices):
        smooth = fit.converged and float(fit.attrs.get("emulator_error", math.inf)) < _SMOOTH_ERROR
        notice, biased = find_fixed_seed(evaluator, smooth=smooth)
        if notice:
            # A sampler that stopped for it did not run out of runs.
            moot = {"max-runs"} if biased and task.max_runs is None else set()
            others = (each for each in fit.notices if each.code not in moot)
            return replace(fit, converged=fit.converged and not biased, notices=(notice, *others))
    seen = evaluator.seen_stochastic
    if not (found or seen or (seen is None and (model.noise or fit.attrs.get("noise_sd")))):
        return fit
    attrs = {**fit.attrs, "noise": model.noise or "monte-carlo"}
    if fit.runs is not None and fit.draws_are == "posterior":
        attrs = {"noise_method": "weighted", "monte_carlo_error": max(fit.ess, 1) ** -0.5, **attrs}
    fit = replace(fit, attrs=attrs)
    # A method that has averaged the noise has judged its meaning itself.
    judged = attrs.get("noise_method") == "averaged" or any(each.code == "noise-meaning" for each in fit.notices)
    return fit if model.noise or judged else _with_meaning_judged(task, fit)


def _with_meaning_judged(task: Task, fit: Fit) -> Fit:
    evaluator, others = task.evaluator, tuple(each for each in fit.notices if each.code != "noisy-simulator")
    # Only a likelihood's noise has a known scale.
    sd = float(fit.attrs.get("noise_sd", 0)) if fit.attrs.get("objective", "likelihood") == "likelihood" else 0
    matters = len(others) < len(fit.notices) or sd > _MATTERS * math.sqrt(task.space.size / 2)
    split = has_two_regimes(evaluator)
    if matters and not split and evaluator.n is None and not evaluator.in_rounds and task.targets.has_data:
        measure(evaluator, fit.point, repeats=_MORE_REPEATS)
        split = has_two_regimes(evaluator)
    if split:
        # More lives, which `noisy-simulator` advises, are no remedy for an outbreak that may die out.
        return replace(fit, converged=False, notices=(meaning_notice(None, two_regimes=True), *others))
    return replace(fit, notices=(*fit.notices, meaning_notice(None))) if matters and evaluator.n is None else fit


def noise_in_words(view: ResultView) -> str:
    """Which posterior a result holds, and how well. Empty if its simulator was not found to be stochastic."""
    meaning, error = view.attrs.get("noise", ""), float(view.attrs.get("monte_carlo_error", math.nan))
    sentences = [_REMARKS.get(meaning), _NOISE_METHODS.get((meaning, view.attrs.get("noise_method", "")))]
    if sentences[0] and math.isfinite(error):
        sentences.append(
            f"The Monte Carlo error of the posterior means is about {error:.2g} posterior sds."
            if view.draws_are == "posterior"
            else f"The estimate's Monte Carlo error is about {error:.2g} standard errors."
        )
    return " ".join(filter(None, sentences))
