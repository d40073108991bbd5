"""The one target that stands against the rest, when the model cannot fit them all.

A precise target that is wrong pulls the fit its way, so the residuals blame the others. Each target is therefore left
out in turn, and the rest are fitted again. That costs no runs: the standardised residuals are taken as linear in the
parameters' normal scores, with slopes from a regression over the draws.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy

from bayescal.fit import Fit, Task
from bayescal.numerics.arrays import Array
from bayescal.results.nearby import regressed_outputs
from bayescal.results.predictions import outputs_at, spread_rows
from bayescal.results.target_fit import residuals_by_run

# Draws for the regression: this many, or so many for each parameter if that is more.
_DRAWS, _DRAWS_PER_PARAMETER = 400, 10
# The rest fit if their chi-square has a p-value above this. A gross conflict carries the refit so far that the
# linear model is rough, so it is also enough that only a small share of the excess chi-square is left.
_LEVEL, _SHARE_LEFT = 0.001, 0.05
# Leaving out another target must do worse by this chi-square, which is odds of about 7 to 1, to be ruled out.
_CLEAR_MARGIN = 4.0
# The residuals of all draws and cells are held to about this many.
_MOST_VALUES = 2e6
# Where no residual raised an alarm, this test is made only for up to so many cells, since every calibration pays.
_MOST_CELLS_UNPROMPTED = 300


def conflicting_targets(task: Task, fit: Fit, at_fit: Mapping[str, Array], prompted: bool) -> list[str]:
    """The targets whose removal would let the rest fit, the likeliest first. More than one cannot be told apart.

    `at_fit` holds the residuals of each target that has them. `prompted` says that those have shown a miss. Without
    one, a target may still be in conflict, and have pulled the fit so far that no residual is large.
    """
    used = {name: ~np.isnan(each) for name, each in at_fit.items() if task.targets[name]._family != "interval"}
    if len(used) < 2 or not fit.converged or fit.draws_are in ("point", "best-fitting"):
        return []
    sizes = np.array([each.sum() for each in used.values()])
    cells, level = int(sizes.sum()), _LEVEL if prompted else _LEVEL / len(used)
    # Leaving a target out can gain no more than the whole chi-square.
    may_gain = scipy.special.chdtrc(sizes.min(), sum(np.nansum(at_fit[name] ** 2) for name in used)) < level
    if not prompted and (cells > _MOST_CELLS_UNPROMPTED or not may_gain):
        return []
    if (linear := _linearise(task, fit, used)) is None:
        return []
    owners = np.repeat(np.arange(len(used)), sizes)
    whole = linear.refit(owners >= 0)
    left, counts = np.array([linear.refit(owners != at) for at in range(len(used))]), cells - sizes
    stands_out = scipy.special.chdtrc(sizes, np.maximum(whole - left, 0)) < level
    mends = (scipy.special.chdtrc(counts, left) > _LEVEL) | (left - counts < _SHARE_LEFT * (whole - cells))
    if not (stands_out & mends).any():
        return []
    # As in Akaike's criterion, a cell that is left out counts as a parameter.
    criterion = np.where(mends, left + 2 * sizes, np.inf)
    return [list(used)[at] for at in np.argsort(criterion) if criterion[at] < criterion.min() + _CLEAR_MARGIN]


@dataclass(frozen=True)
class _LinearResiduals:
    """Each cell's weighted residual as offset + slopes @ (scores − centre)."""

    centre: Array
    offsets: Array
    slopes: Array
    weights: Array

    def refit(self, kept: Array) -> float:
        """The chi-square of these cells, without weights, at their own posterior mode."""
        offsets, slopes = self.offsets[kept], self.slopes[kept]
        step = -np.linalg.solve(slopes.T @ slopes + np.eye(len(self.centre)), slopes.T @ offsets + self.centre)
        return float(((offsets + slopes @ step) ** 2 / self.weights[kept]).sum())


def _linearise(task: Task, fit: Fit, used: Mapping[str, Array]) -> _LinearResiduals | None:
    """None if the outputs at the draws are unknown, or the draws are too few."""
    affordable = int(_MOST_VALUES / sum(each.size for each in used.values()))
    rows = spread_rows(fit.draws[..., 0].size, min(max(_DRAWS, _DRAWS_PER_PARAMETER * task.space.size), affordable))
    scores = task.space.to_scores(fit.draws.reshape(-1, task.space.size)[rows])
    if len(rows) < 3 * task.space.size or not np.isfinite(scores).all():
        return None
    at_draws, columns = outputs_at(task, fit, rows), []
    for name, cells in used.items():
        runs = at_draws or regressed_outputs(task, fit, name, rows)
        by_run = None if runs is None else residuals_by_run(task.targets[name], name, runs)
        if by_run is None or not np.isfinite(by_run[:, cells]).all():
            return None
        columns.append(by_run[:, cells])
    # Residuals already have the weights below 1.
    weights = np.maximum(np.concatenate([task.targets[name].weight[cells] for name, cells in used.items()]), 1)
    weighted, centre = np.hstack(columns) * np.sqrt(weights), scores.mean(axis=0)
    slopes = np.linalg.lstsq(scores - centre, weighted - weighted.mean(axis=0))[0].T
    return _LinearResiduals(centre, weighted.mean(axis=0), slopes, weights)
