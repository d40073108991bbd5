"""Targets that the fitted model misses by more than their sampling error."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from bayescal.errors import Notice
from bayescal.fit import Fit, Task
from bayescal.numerics.arrays import Array
from bayescal.results.diagnostics.conflict import conflicting_targets
from bayescal.results.predictions import Runs, predictions_of
from bayescal.results.target_fit import expected, residuals
from bayescal.results.wording import joined, number

# For each of three tests: of any one cell, of any one target, and of all together. It is low so that a model
# that is right is seldom doubted.
_FALSE_ALARM_RATE = 0.001
# If only the overall test fails, the targets with p-values below this conventional level are named.
_NAMING_LEVEL = 0.05
# The warning names every missed target, but gives figures for only a few, to stay readable.
_MOST_DESCRIBED = 3

# The report finds the sentence that names the conflicting target by these words.
STANDS_ALONE = "stands against the rest"
_WIDER = {
    "normal": "Normal with discrepancy= for the model's own error, or StudentT with df= for outliers",
    "binomial": "BetaBinomial with concentration=",
    "multinomial": "DirichletMultinomial with concentration=",
    "poisson": "NegativeBinomial with dispersion=",
}


@dataclass(frozen=True)
class _Residuals:
    name: str
    target: Any
    centre: Runs
    scores: Array

    @property
    def cells(self) -> int:
        return int((~np.isnan(self.scores)).sum())

    @property
    def squares(self) -> float:
        return float(np.nansum(np.minimum(np.abs(self.scores), 1e100) ** 2))

    @property
    def largest(self) -> float:
        return float(np.nanmax(np.abs(self.scores)))


def misfit_notices(task: Task, fit: Fit) -> list[Notice]:
    found = _all_residuals(task, fit) if task.targets.has_data else []
    missed = _missed(found)
    suspects = conflicting_targets(task, fit, {each.name: each.scores for each in found}, prompted=bool(missed))
    if not missed and not suspects:
        return []
    if suspects:
        ranges = [each for each in missed if each.target._family == "interval"]
        missed = [*(each for each in found if each.name in suspects), *ranges]
    opening = f"The fit misses {joined([each.name for each in missed], limit=30)} by more than chance explains."
    if not all(_missed([each]) for each in missed if each.name in suspects):
        opening = "The model cannot fit all its targets together."
    searched = fit.converged and fit.draws_are != "best-fitting"
    text = (
        f"{opening} {_conflict_in_words(suspects, len(found))} {' '.join(map(_describe, missed[:_MOST_DESCRIBED]))} "
        f"{'' if searched else 'The search may have stopped short of the best fit, so try more runs first. '}"
        "Check the targets' units and standard errors, the priors' ranges and the model's structure. "
        f"{_wider_families(missed)} Until the model fits, its intervals are likely too narrow."
    )
    return [Notice("targets-missed", " ".join(text.split()))]


def _conflict_in_words(suspects: list[str], targets: int) -> str:
    if len(suspects) == 1:
        others = "the other target" if targets == 2 else f"the other {targets - 1:,} targets"
        return f"The target {suspects[0]} {STANDS_ALONE}: without it, {others} would fit."
    if suspects:
        return (
            f"One of {joined(suspects)} is in conflict, but the data cannot say which: without it, the rest would fit."
        )
    return ""


def _wider_families(missed: list[_Residuals]) -> str:
    offers = dict.fromkeys(_WIDER[each.target._family] for each in missed if each.target._family in _WIDER)
    if not offers:
        return ""
    opening = "If the data vary more than their family allows, use"
    return f"{opening} {'; or '.join(offers)}. Such a setting may name a parameter."


def _all_residuals(task: Task, fit: Fit) -> list[_Residuals]:
    predictions, found = predictions_of(task, fit), []
    for name, target in task.targets.items():
        centre, _ = predictions.of(task.targets, name)
        scores = residuals(target, centre.outputs[name], centre.params) if centre else None
        if centre and scores is not None and not np.isnan(scores).all():
            found.append(_Residuals(name, target, centre, scores))
    return found


def _missed(found: list[_Residuals]) -> list[_Residuals]:
    """The targets that fail a test, the worst first. The chi-square tests ignore fitting, and so are conservative."""
    if not found:
        return []
    cells, squares, largest = np.transpose([(each.cells, each.squares, each.largest) for each in found])
    p_values = scipy.special.chdtrc(cells, squares)
    missed = (p_values < _FALSE_ALARM_RATE / len(found)) | (
        2 * scipy.special.ndtr(-largest) < _FALSE_ALARM_RATE / cells.sum()
    )
    if scipy.special.chdtrc(cells[~missed].sum(), squares[~missed].sum()) < _FALSE_ALARM_RATE:
        # Many targets, each a little off.
        missed |= p_values <= max(_NAMING_LEVEL, p_values[~missed].min())
    return [found[at] for at in np.argsort(-squares / cells, kind="stable") if missed[at]]


def _describe(found: _Residuals) -> str:
    sentence = describe_worst_cell(found.target, found.name, found.centre, found.scores, found.name)
    if found.cells > 1 and np.isfinite(found.largest):
        return f"{sentence[:-1]} (chi-square {number(found.squares)} over its {found.cells:,} cells)."
    return sentence


def describe_worst_cell(target: Any, name: str, centre: Runs, scores: Array, title: str) -> str:
    """A sentence on the cell with the largest residual. `name` is the output's key, and `title` what users call it."""
    at = tuple(int(axis) for axis in np.unravel_index(np.nanargmax(np.abs(scores)), scores.shape))
    with np.errstate(all="ignore"):
        opening = f"For {title}{target._place(at)}, the model gives {number(expected(target, name, centre)[0][at], 4)}"
    if target._family == "interval":
        return f"{opening}, outside {target.low[at]:g} to {target.high[at]:g}."
    distance = f", {number(abs(scores[at]), 2)} standard errors away" if np.isfinite(scores[at]) else ""
    return f"{opening} against {number(target.observed[at], 4)} observed{distance}."
