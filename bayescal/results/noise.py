"""The review of a fit for noise: which posterior it holds, and whether its simulator fixes its own seed."""

import math
from dataclasses import replace

from bayescal.fit import Fit, Task
from bayescal.methods.fixed_seed import find_fixed_seed
from bayescal.methods.noise import meaning_notice
from bayescal.methods.repeats import has_two_regimes
from bayescal.results.view import ResultView
from bayescal.simulators.microsimulation import Microsimulation

# Near a fit, noise of s posterior sds in each of d parameters gives the log-likelihood an sd of about s² √(d / 2),
# and widens the posterior under "process" by √(1 + s²). A fifth wider is s² = 0.44.
_MATTERS = 0.44

NOISE_MEANINGS = {"monte-carlo": "Monte Carlo error", "process": "part of the process"}
_REMARKS = {
    "monte-carlo": "The simulator's noise is taken as Monte Carlo error: the data are compared with its mean output.",
    "process": "The data are taken as one realisation of the simulator, so the intervals include its own randomness.",
}
_NOISE_METHODS = {
    "averaged": "The noise was averaged over many runs, by regression on the parameters.",
    "weighted": "Each run was weighted by its own likelihood, which is exact.",
    "synthetic": "A synthetic likelihood was used, which takes the noise to be normal.",
}


def review_noise(task: Task, fit: Fit) -> Fit:
    """The fit, with the attribute `noise` and the warnings `fixed-seed` and `noise-meaning` where they are due."""
    evaluator, model = task.evaluator, task.evaluator.model
    raised = {notice.code for notice in fit.notices}
    found = "noise_method" in fit.attrs or isinstance(model.simulator, Microsimulation)
    if not found and "not-repeatable" not in raised:
        notice, biased = find_fixed_seed(evaluator)
        if notice:
            # A sampler that stopped for it did not run out of runs.
            moot = {notice.code, *(["max-runs"] if biased and task.max_runs is None else [])}
            notices = (notice, *(each for each in fit.notices if each.code not in moot))
            return replace(fit, converged=fit.converged and not biased, notices=notices)
    seen, sd = evaluator.seen_stochastic, float(fit.attrs.get("noise_sd", 0))
    if not (found or seen or (seen is None and (model.noise or sd > 0))):
        return fit
    fit = replace(fit, attrs={**fit.attrs, "noise": model.noise or "monte-carlo"})
    # A method that has averaged the noise has judged its meaning itself.
    if model.noise or "noise-meaning" in raised or fit.attrs.get("noise_method") == "averaged":
        return fit
    if has_two_regimes(evaluator):
        return replace(fit, converged=False, notices=(meaning_notice(None, two_regimes=True), *fit.notices))
    # Only a likelihood's noise has a known scale.
    scaled = fit.attrs.get("objective", "likelihood") == "likelihood"
    matters = "noisy-simulator" in raised or (scaled and sd > _MATTERS * math.sqrt(task.space.size / 2))
    if model.n is None and matters:
        return replace(fit, notices=(*fit.notices, meaning_notice(None)))
    return fit


def noise_in_words(view: ResultView) -> str:
    """Which posterior a result holds, and how well. Empty if its simulator was not found to be stochastic."""
    sentences = [_REMARKS.get(view.attrs.get("noise", "")), _NOISE_METHODS.get(view.attrs.get("noise_method", ""))]
    error = float(view.attrs.get("monte_carlo_error", math.nan))
    if sentences[0] and math.isfinite(error):
        sentences.append(
            f"The Monte Carlo error of the posterior means is at most {error:.2g} posterior sds."
            if view.draws_are == "posterior"
            else f"The estimate's Monte Carlo error is about {error:.2g} standard errors."
        )
    return " ".join(filter(None, sentences))
