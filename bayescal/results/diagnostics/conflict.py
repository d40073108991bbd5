"""The one target that stands against the rest, when the model cannot fit them all.

A precise target that is wrong pulls the fit its way, so the residuals blame the others. Each target is therefore left
out in turn, and the rest are fitted again. That costs no runs: the standardised residuals are taken as linear in the
parameters' normal scores, with slopes from a regression over the draws. A conflict carries the fit far from where
the rest would put it, so the likeliest targets are then tried again on a polynomial regression of all the runs.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from bayescal.fit import Fit, Task
from bayescal.numerics.arrays import Array
from bayescal.results.nearby import regressed_outputs
from bayescal.results.predictions import Runs, outputs_at, spread_rows
from bayescal.results.target_fit import residuals_by_run
from bayescal.surrogates.regression import InputTable, OutputRegression, fit_regression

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
# The polynomial refits: how many targets get one, and the most runs, Gauss-Newton steps and slopes that they use.
_RETRIED, _MOST_RUNS, _MOST_STEPS, _MOST_SLOPES = 4, 1500, 30, 20_000
# The step of their forward differences, in normal scores.
_STEP = 1e-6
# A polynomial is used if its root mean square error is under this many standard errors, in the cells that are kept.
_TOLERABLE_ERROR = 1.0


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
    if prompted and cells * task.space.size <= _MOST_SLOPES and (curved := _fit_to_all_runs(task, fit, used, whole)):
        for at in np.argsort(left + 2 * sizes)[:_RETRIED]:
            left[at] = curved.refit(owners != at, linear, instead=left[at])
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


@dataclass(frozen=True)
class _PolynomialResiduals:
    task: Task
    used: Mapping[str, Array]
    regression: OutputRegression

    def __call__(self, scores: Array) -> Array:
        runs = Runs(self.regression.misfits.outputs(self.regression(scores)), self.regression.table.params(scores))
        by_target: dict[str, Any] = {name: residuals_by_run(self.task.targets[name], name, runs) for name in self.used}
        return np.clip(
            np.nan_to_num(np.hstack([by_target[name][:, cells] for name, cells in self.used.items()])), -1e6, 1e6
        )

    def refit(self, kept: Array, linear: _LinearResiduals, instead: float) -> float:
        """As `linear.refit`. It gives `instead` if the regression is too rough for these cells."""
        targets, columns = self.task.targets, self.regression.misfits.columns
        errors = [
            self.regression.error_sds[columns[name]][cells[targets[name]._present]] for name, cells in self.used.items()
        ]
        if np.mean(np.concatenate(errors)[kept] ** 2) > _TOLERABLE_ERROR**2:
            return instead

        def terms(scores: Array) -> Array:
            return np.hstack([(self(scores) * np.sqrt(linear.weights))[:, kept], scores])

        def slopes(move: Array) -> Array:
            values = terms(start + move + _STEP * np.eye(len(move) + 1, len(move), k=-1))
            return np.asarray((values[1:] - values[0]).T / _STEP)

        # SciPy's first trust region is as wide as the start is far from 0, or 1 at 0. A tiny one would end the search.
        start = linear.centre[None]
        found = scipy.optimize.least_squares(
            lambda move: terms(start + move)[0], np.zeros(start.size), slopes, ftol=1e-3, max_nfev=_MOST_STEPS
        )
        return float((self(start + found.x)[0, kept] ** 2).sum())


def _fit_to_all_runs(task: Task, fit: Fit, used: Mapping[str, Array], misfit: float) -> _PolynomialResiduals | None:
    """A run counts in full if it fits worse than the best by no more than the conflict's own chi-square, `misfit`."""
    ledger, space = task.evaluator.ledger, task.space
    runs = np.flatnonzero(np.isfinite(ledger.log_likelihood))
    runs = runs[spread_rows(len(runs), _MOST_RUNS)]
    # A simulated residual is a rank, which has no slope.
    if len(runs) < _DRAWS_PER_PARAMETER * space.size or any(task.targets[name]._family == "custom" for name in used):
        return None
    weights = 1 / (1 + (ledger.log_likelihood[runs].max() - ledger.log_likelihood[runs]) / max(misfit, 1)) ** 2
    scores, outputs = space.to_scores(ledger.x[runs]), task.evaluator.outputs(runs)
    if not np.isfinite(scores).all():
        return None
    with np.errstate(all="ignore"):
        regression = fit_regression(
            InputTable(space), task.targets, scores, outputs, weights, space.columns(fit.point[None])
        )
    return _PolynomialResiduals(task, used, regression)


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
