"""A fit's distinct draws, as the searches for modes and ridges take them."""

from dataclasses import dataclass

import numpy as np
import scipy

from bayescal.fit import Fit, Task
from bayescal.numerics.arrays import Array
from bayescal.results.predictions import outputs_at, spread_rows

# The default number of draws. More would slow the checks and find little else.
_MOST_DRAWS = 4000
_GRID_DIGITS = 6


@dataclass(frozen=True)
class UniqueDraws:
    """Each array has a row for each distinct draw. Repeats would look like peaks, so they count only in `mass`."""

    # Positions among the fit's draws, counted with its chains end to end.
    rows: Array
    x: Array
    # Normal scores, in which the prior has one mode and no bounds.
    scores: Array
    mass: Array
    # None where the method knows no outputs at its draws.
    log_likelihood: Array | None

    def __len__(self) -> int:
        return len(self.x)

    def part(self, rows: Array) -> "UniqueDraws":
        known = None if self.log_likelihood is None else self.log_likelihood[rows]
        return UniqueDraws(self.rows[rows], self.x[rows], self.scores[rows], self.mass[rows], known)


def unique_draws(task: Task, fit: Fit) -> UniqueDraws:
    draws = fit.draws.reshape(-1, task.space.size)
    thinned = spread_rows(len(draws), _MOST_DRAWS)
    _, first, copies = np.unique(draws[thinned], axis=0, return_index=True, return_counts=True)
    order = np.argsort(first)
    rows = thinned[first[order]]
    x = draws[rows]
    scores = _dithered_scores(task, x) if fit.draws_are == "best-fitting" else task.space.spread_scores(x)
    return UniqueDraws(rows, x, scores, copies[order] / len(thinned), _log_likelihood(task, fit, rows))


def _dithered_scores(task: Task, x: Array) -> Array:
    """Normal scores with each set moved at random within its grid cell, so that a grid's gaps are not valleys."""
    if task.space.joint or task.space.whole:
        # A design's grid is one of scores, which come back from x only to within rounding.
        run, x = (task.space.to_scores(each).round(_GRID_DIGITS) for each in (task.evaluator.ledger.x, x))
    else:
        run = task.evaluator.ledger.x
    levels = [np.unique(column) for column in run.T]
    cells = np.column_stack([np.searchsorted(each, column) for each, column in zip(levels, x.T, strict=True)])
    unit = (cells + np.random.default_rng(0).random(x.shape)) / [len(each) for each in levels]
    return np.asarray(scipy.special.ndtri(np.clip(unit, 1e-12, 1 - 1e-12)))


def _log_likelihood(task: Task, fit: Fit, rows: Array) -> Array | None:
    if fit.runs is not None:
        values = task.evaluator.ledger.log_likelihood[fit.runs.ravel()[rows]]
    elif runs := outputs_at(task, fit, rows):
        values = task.targets.log_likelihood(runs.outputs, runs.params)
    else:
        return None
    return values if np.isfinite(values).all() else None
