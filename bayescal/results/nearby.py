"""Outputs at draws that were never run, from a linear regression on the runs made near them."""

import numpy as np

from bayescal.fit import Fit, Task
from bayescal.numerics.arrays import Array
from bayescal.numerics.whitening import whitening
from bayescal.results.predictions import Runs, spread_rows
from bayescal.surrogates.scales import Link

# Runs count as near within this many times the draws' usual distance from their centre, plus a few sds.
_REACH, _MARGIN = 1.5, 2.0
# Thinning bounds the time and the memory.
_MOST_RUNS = 2000
# The offset in a log or a logit, as a share of the cell's largest value.
_OFFSET = 1e-3


def regressed_outputs(task: Task, fit: Fit, name: str, rows: Array) -> Runs | None:
    """One output at some draws, with the regression's own scatter added. None if the runs cannot tell its slopes."""
    draws, ledger = fit.draws.reshape(-1, task.space.size), task.evaluator.ledger
    centre, spread = draws.mean(axis=0), draws.std(axis=0)
    if fit.draws_are == "point" or not (spread > 0).all():
        return None
    matrix = whitening(draws)
    averaged = fit.attrs.get("noise_method") == "averaged"
    runs = ledger.successes if averaged else np.flatnonzero(np.isfinite(ledger.log_likelihood))
    points = (ledger.x[runs] - centre) @ matrix
    near = np.flatnonzero(np.linalg.norm(points, axis=1) <= _REACH * np.sqrt(len(centre)) + _MARGIN)
    near = near[spread_rows(len(near), _MOST_RUNS)]
    if not len(near):
        return None
    outputs = task.evaluator.outputs(runs[near], validation=True)[name]
    values = outputs.reshape(len(near), -1)
    known = np.isfinite(values).any(axis=1)
    values, design = values[known], np.column_stack([np.ones(known.sum()), points[near[known]]])
    cells = np.isfinite(values).all(axis=0)
    if len(design) <= design.shape[1] or np.linalg.matrix_rank(design) < design.shape[1] or not cells.any():
        return None
    values = values[:, cells]
    usual = Link.suiting(values, _OFFSET * np.maximum(np.abs(values).max(axis=0), 1e-100))
    # The mean of noisy logs is not the log of their mean.
    link = Link(False, False, usual.offset) if averaged else usual
    slopes = np.linalg.lstsq(design, link.forward(values))[0]
    scatter = (link.forward(values) - design @ slopes) * np.sqrt(len(design) / (len(design) - design.shape[1]))
    if averaged:
        # The mean output is what was calibrated, so only the error of its estimate counts.
        scatter *= np.sqrt(design.shape[1] / len(design))
    linked = slopes[0] + (draws[rows] - centre) @ matrix @ slopes[1:]
    predicted = np.full((len(rows), cells.size), np.nan)
    found = link.backward(linked + scatter[np.arange(len(rows)) % len(scatter)])
    predicted[:, cells] = usual.within(found) if averaged else found
    return Runs({name: predicted.reshape(len(rows), *outputs.shape[1:])}, task.space.columns(draws[rows]))
