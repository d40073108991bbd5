"""The one target that stands against the rest, when the model cannot fit them all.

A precise target that is wrong pulls the fit its way, so the residuals blame the others. Each target is therefore left
out in turn, and the rest are fitted again. That costs no runs: the standardised residuals are taken as linear in the
parameters' normal scores, with slopes from a regression over the draws.
"""

from collections.abc import Mapping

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


def conflicting_targets(task: Task, fit: Fit, at_fit: Mapping[str, Array]) -> list[str]:
    """The targets whose removal would let the rest fit, the likeliest first. More than one cannot be told apart.

    `at_fit` holds the residuals of each target that has them.
    """
    names = [name for name in at_fit if task.targets[name]._family != "interval"]
    if len(names) < 2 or not fit.converged or fit.draws_are in ("point", "best-fitting"):
        return []
    rows = spread_rows(fit.draws[..., 0].size, max(_DRAWS, _DRAWS_PER_PARAMETER * task.space.size))
    scores = task.space.to_scores(fit.draws.reshape(-1, task.space.size)[rows])
    at_draws, centre, linear = outputs_at(task, fit, rows), scores.mean(axis=0), {}
    for name in names:
        target, runs = task.targets[name], at_draws or regressed_outputs(task, fit, name, rows)
        by_run = None if runs is None else residuals_by_run(target, name, runs)
        used = ~np.isnan(at_fit[name])
        if by_run is None or not np.isfinite(by_run[:, used]).all() or not np.isfinite(scores).all():
            return []
        # Residuals already have the weights below 1.
        weighted = by_run[:, used] * np.sqrt(np.maximum(target.weight[used], 1))
        slopes = np.linalg.lstsq(scores - centre, weighted - weighted.mean(axis=0))[0].T
        linear[name] = weighted.mean(axis=0), slopes, np.maximum(target.weight[used], 1)
    whole, cells = _refit(linear, centre)
    left = {name: _refit({key: each for key, each in linear.items() if key != name}, centre) for name in names}
    mended = [
        name
        for name, (squares, count) in left.items()
        if scipy.special.chdtrc(cells - count, max(whole - squares, 0)) < _LEVEL
        and (scipy.special.chdtrc(count, squares) > _LEVEL or squares - count < _SHARE_LEFT * (whole - cells))
    ]
    # As for Akaike's criterion, a cell that is left out counts as a parameter.
    criterion = {name: left[name][0] - 2 * left[name][1] for name in mended}
    return sorted(
        (name for name in mended if criterion[name] < min(criterion.values()) + _CLEAR_MARGIN),
        key=criterion.__getitem__,
    )


def _refit(linear: Mapping[str, tuple[Array, Array, Array]], centre: Array) -> tuple[float, int]:
    """The chi-square of these targets, without weights, at their posterior mode; and their number of cells."""
    offsets, slopes, weights = (np.concatenate(parts) for parts in zip(*linear.values(), strict=True))
    step = -np.linalg.solve(slopes.T @ slopes + np.eye(len(centre)), slopes.T @ offsets + centre)
    return float(((offsets + slopes @ step) ** 2 / weights).sum()), len(offsets)
