"""Targets that the fitted model misses by more than their sampling error."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from bayescal.errors import Notice
from bayescal.fit import Fit, Task
from bayescal.numerics.arrays import Array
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
    missed = _missed(_all_residuals(task, fit)) if task.targets.has_data else []
    if not missed:
        return []
    searched = fit.converged and fit.draws_are != "best-fitting"
    text = (
        f"The fit misses {joined([each.name for each in missed], limit=30)} by more than chance explains. "
        f"{' '.join(map(_describe, missed[:_MOST_DESCRIBED]))} "
        f"{'' if searched else 'The search may have stopped short of the best fit, so try more runs first. '}"
        "Check the targets' units and standard errors, the priors' ranges and the model's structure. "
        "Until the model fits, its intervals are likely too narrow."
    )
    return [Notice("targets-missed", text)]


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
    target = found.target
    at = tuple(int(axis) for axis in np.unravel_index(np.nanargmax(np.abs(found.scores)), found.scores.shape))
    where = target._place(at)
    with np.errstate(all="ignore"):
        model = number(expected(target, found.name, found.centre)[0][at], 4)
    if target._family == "interval":
        return f"For {found.name}{where}, the model gives {model}, outside {target.low[at]:g} to {target.high[at]:g}."
    distance = f", {number(found.largest, 2)} standard errors away" if np.isfinite(found.largest) else ""
    observed = number(target.observed[at], 4)
    sentence = f"For {found.name}{where}, the model gives {model} against {observed} observed{distance}"
    if found.cells > 1 and distance:
        return f"{sentence} (chi-square {number(found.squares)} over its {found.cells:,} cells)."
    return f"{sentence}."
