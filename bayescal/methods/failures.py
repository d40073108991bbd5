"""What failed runs mean for a fit."""

from dataclasses import replace

import numpy as np
import scipy

from bayescal.errors import Notice
from bayescal.fit import Fit, Task
from bayescal.numerics.arrays import Array

# "Where the answer lies" is the region that would hold this share of a normal posterior.
_MASS = 0.999
_NEIGHBOURS = 3
# Draws that lost runs have cut short understate the spread, so their reach is widened by this many sd.
_MARGIN = 2.0


def account_for_failures(task: Task, fit: Fit) -> Fit:
    """An error counts against its parameters. A timeout or a crash says nothing of them, and leaves a gap."""
    failures = task.evaluator.ledger.failures
    lost = sorted(run for run, failure in failures.items() if failure.kind in ("timeout", "crash"))
    notices = [_failed_notice(task, sorted(failures), len(lost))] if failures else []
    in_the_way = _near_the_answer(task, fit, np.array(lost)).tolist() if lost else []
    if in_the_way:
        notices.append(_lost_notice(task, in_the_way))
    return replace(fit, converged=fit.converged and not in_the_way, notices=(*fit.notices, *notices))


def _failed_notice(task: Task, runs: list[int], lost: int) -> Notice:
    count = task.evaluator.runs
    of_which = f" ({lost:,} by a timeout or a crash)" if lost else ""
    return Notice(
        "failed-runs",
        f"{len(runs):,} of {count:,} runs ({100 * len(runs) / count:.3g}%) failed{of_which}, and were given zero "
        f"likelihood. {_first(task, runs)} If those parameter sets are possible, mend the simulator; if not, "
        "rule them out with constraint=.",
    )


def _lost_notice(task: Task, runs: list[int]) -> Notice:
    timed_out = any(task.evaluator.ledger.failures[run].kind == "timeout" for run in runs)
    return Notice(
        "lost-runs",
        f"{len(runs):,} of the runs timed out or crashed among the parameter sets that fit well. That is no evidence "
        f"against those sets, so the result may lack part of the answer, and has not converged. {_first(task, runs)} "
        f"{'Give a longer timeout' if timed_out else 'Mend the crash'}; with store=, the runs that worked are reused.",
    )


def _first(task: Task, runs: list[int]) -> str:
    ledger = task.evaluator.ledger
    params = ", ".join(f"{name}={value:.6g}" for name, value in zip(task.space.names, ledger.x[runs[0]], strict=True))
    return f"The first, at {params}, gave {ledger.failures[runs[0]].message.rstrip('.')}."


def _near_the_answer(task: Task, fit: Fit, lost: Array) -> Array:
    """The lost runs that lie within reach of the draws, and next to a run that fits well."""
    ledger, space = task.evaluator.ledger, task.space
    radius_squared = scipy.stats.chi2.ppf(_MASS, space.size)
    draws = space.to_scores(fit.draws.reshape(-1, space.size))
    whitening = _whitening(draws)
    scores = space.to_scores(ledger.x)
    points = scores if whitening is None else (scores - draws.mean(axis=0)) @ whitening
    if whitening is not None:
        lost = lost[np.linalg.norm(points[lost], axis=1) <= np.sqrt(radius_squared) + _MARGIN]
    worked = np.flatnonzero(np.isfinite(ledger.log_likelihood))
    if not len(lost) or not len(worked):
        return lost
    log_likelihood = ledger.log_likelihood[worked]
    log_posterior = log_likelihood - (scores[worked] ** 2).sum(axis=1) / 2
    fits_well = log_posterior >= log_posterior.max() - radius_squared / 2
    if fit.draws_are != "posterior":
        fits_well |= log_likelihood >= log_likelihood.max() - radius_squared / 2
    elif fit.runs is not None:
        fits_well |= np.isin(worked, fit.runs)
    ranks = list(range(1, min(_NEIGHBOURS, len(worked)) + 1))
    _, nearest = scipy.spatial.KDTree(points[worked]).query(points[lost], ranks)
    return lost[fits_well[nearest].any(axis=1)]


def _whitening(draws: Array) -> Array | None:
    """The map under which the draws have unit covariance, or None if they have no spread to go by."""
    if len(np.unique(draws, axis=0)) <= 2 * draws.shape[1] or not np.isfinite(draws).all():
        return None
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(draws.T)))
    return directions / np.sqrt(variances) if variances[0] > 1e-14 * variances[-1] else None
