"""What failed runs, and runs without any likelihood, mean for a fit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from bayescal.errors import Notice
from bayescal.evaluation.evaluator import Evaluator
from bayescal.fit import Fit, Task
from bayescal.numerics.arrays import Array, Columns
from bayescal.problem.model import Failure
from bayescal.targets.collection import counted

# "Where the answer lies" is the region that would hold this share of a normal posterior.
_MASS = 0.999
_NEIGHBOURS = 3
# Draws that lost runs have cut short understate the spread, so their reach is widened by this many sd.
_MARGIN = 2.0
# A warning quotes this many characters of a failure. The result's group `evaluations` has them all.
_MOST_QUOTED = 1000
# Outputs are read back in parts of about this many values (16 MB).
_VALUES_AT_ONCE = 2_000_000
# To stay readable, a message describes no more targets than this.
_MOST_DESCRIBED = 3


def account_for_failures(task: Task, fit: Fit) -> Fit:
    """An error counts against its parameters. A timeout or a crash says nothing of them, and leaves a gap."""
    failures = task.evaluator.ledger.failures
    lost = sorted(run for run, failure in failures.items() if failure.kind in ("timeout", "crash"))
    notices = [_failed_notice(task, sorted(failures), len(lost))] if failures else []
    notices += impossible_output_notices(task.evaluator)
    if not fit.converged and (text := no_likelihood_yet(task.evaluator)):
        notices.append(Notice("zero-likelihood", text))
    in_the_way = _near_the_answer(task, fit, np.array(lost)).tolist() if lost else []
    if in_the_way:
        notices.append(_lost_notice(task, in_the_way))
    return replace(fit, converged=fit.converged and not in_the_way, notices=(*fit.notices, *notices))


def quoted(failure: Failure) -> str:
    """A failure's text for a warning: short, and with nothing that a file or a terminal would choke on."""
    text = "".join(each if each.isprintable() else " " for each in failure.message[:_MOST_QUOTED]).rstrip(". ")
    return f"{text} [...]" if len(failure.message) > _MOST_QUOTED else text


def impossible_output_notices(evaluator: Evaluator) -> list[Notice]:
    """Count the runs that gave an output which its family cannot take, by more than round-off."""
    targets, count = evaluator.model.targets, 0
    examples: dict[str, str] = {}
    for runs, outputs, params in _ruled_out(evaluator) if targets.has_data else ():
        affected = np.zeros(len(runs), dtype=bool)
        for name, target in targets.items():
            with np.errstate(all="ignore"):
                wrong = target._impossible(outputs[name], params) & counted(target)
            affected |= wrong.reshape(len(runs), -1).any(axis=1)
            if wrong.any() and name not in examples:
                row, *cell = np.argwhere(wrong)[0].tolist()
                where = target._place(tuple(cell))
                examples[name] = (
                    f"{name!r} was {outputs[name][row, *cell]:.6g}{where}, with {_parameters(evaluator, runs[row])}"
                )
        count += int(affected.sum())
    if not count:
        return []
    text = (
        f"{count:,} of {evaluator.runs:,} runs ({100 * count / evaluator.runs:.3g}%) gave an output that its target "
        "cannot take, such as a negative rate or a probability above 1, and were given zero likelihood: "
        f"{'; '.join(list(examples.values())[:_MOST_DESCRIBED])}. That is more than round-off. If a solver is the "
        "cause, tighten its tolerances or clip the output; if those sets are not possible, rule them out with "
        "constraint=."
    )
    return [Notice("impossible-output", text)]


def no_likelihood_yet(evaluator: Evaluator) -> str:
    """Sentences that say so and name the cells, if the targets have ruled out every run that worked. Else empty."""
    why = "" if (evaluator.ledger.log_likelihood > -np.inf).any() else why_no_likelihood(evaluator)
    return why and f"None of {evaluator.runs:,} runs had any likelihood. {why}"


def why_no_likelihood(evaluator: Evaluator) -> str:
    """For when no run had any likelihood: sentences on the cell of each target that ruled out most. May be empty."""
    targets, total = evaluator.model.targets, 0
    zeros = {name: np.zeros(target.observed.shape, dtype=int) for name, target in targets.items()}
    least, most = ({name: np.full(each.shape, np.nan) for name, each in zeros.items()} for _ in range(2))
    for runs, outputs, params in _ruled_out(evaluator) if targets.has_data else ():
        total += len(runs)
        for name in targets:
            zero = targets.cells(name, outputs, params) == -np.inf
            values = np.where(zero, outputs[name], np.nan)
            zeros[name] = zeros[name] + zero.sum(axis=0)
            least[name] = np.fmin(least[name], np.fmin.reduce(values))
            most[name] = np.fmax(most[name], np.fmax.reduce(values))
    worst = sorted((name for name in targets if zeros[name].any()), key=lambda name: -zeros[name].max())
    sentences = []
    for name in worst[:_MOST_DESCRIBED]:
        cell = tuple(map(int, np.unravel_index(zeros[name].argmax(), zeros[name].shape)))
        share = f"all {total:,}" if zeros[name][cell] == total else f"{zeros[name][cell]:,} of the {total:,}"
        sentences.append(_zero_cell(name, targets[name], cell, least[name][cell], most[name][cell], share))
    return " ".join(sentences)


def _zero_cell(name: str, target: Any, cell: tuple[int, ...], least: float, most: float, share: str) -> str:
    where = target._place(cell)
    gave = f"{least:zg}" if least == most else f"{least:z.4g} to {most:z.4g}"
    opening = f"For {name!r}{where}, the model gave {gave} in {share} runs that worked"
    if target._family == "interval":
        return f"{opening}, outside {target.low[cell]:g} to {target.high[cell]:g}."
    remedy = (
        " If it is 0 by construction, shift the output in time, add a background rate, or make that observation NaN."
        if least == most == 0 and share.startswith("all")
        else ""
    )
    return f"{opening}, which makes the observed {target.observed[cell]:g} impossible.{remedy}"


def _ruled_out(evaluator: Evaluator) -> Iterator[tuple[Array, Columns, Columns]]:
    """The runs that worked but had zero likelihood, in parts, with their outputs and parameters."""
    ledger, model = evaluator.ledger, evaluator.model
    runs = np.setdiff1d(np.flatnonzero(ledger.log_likelihood == -np.inf), list(ledger.failures))
    size = max(_VALUES_AT_ONCE // max(sum(target.observed.size for target in model.targets.values()), 1), 1)
    for start in range(0, len(runs), size):
        part = runs[start : start + size]
        outputs = evaluator.outputs(part)
        # A method that spends a run in its own way may keep no outputs for it.
        kept = ~np.any([model.targets.unusable(name, outputs) for name in model.targets], axis=0)
        if kept.any():
            yield (
                part[kept],
                {name: outputs[name][kept] for name in model.targets},
                model.space.columns(ledger.x[part[kept]]),
            )


def _parameters(evaluator: Evaluator, run: int) -> str:
    values = zip(evaluator.model.space.varying, evaluator.model.space.completed(evaluator.ledger.x[run]), strict=True)
    return ", ".join(f"{name}={value:.6g}" for name, value in values)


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
    remedy = (
        f"{'Give a longer timeout' if timed_out else 'Mend the crash'}; with store=, the runs that worked are reused"
    )
    if task.evaluator.in_rounds:
        remedy = "Make those runs again, with more time or memory, and put the new answers in place of the old"
    return Notice(
        "lost-runs",
        f"{len(runs):,} of the runs timed out or crashed among the parameter sets that fit well. That is no evidence "
        f"against those sets, so the result may lack part of the answer, and has not converged. {_first(task, runs)} "
        f"{remedy}.",
    )


def _first(task: Task, runs: list[int]) -> str:
    ledger = task.evaluator.ledger
    params = _parameters(task.evaluator, runs[0])
    return f"The first, at {params}, gave {quoted(ledger.failures[runs[0]])}."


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
