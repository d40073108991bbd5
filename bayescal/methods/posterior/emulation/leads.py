"""A second opinion on remote places, from the emulator's errors at the runs nearest to them.

The fit is tuned to the posterior, and its variance says too little of what lies past a jump or in another
regime. Nearby runs tell how wrong it is there, and in which direction.
"""

import numpy as np
import scipy

from bayescal.arrays import Array
from bayescal.methods.posterior.emulation.output_surrogate import OutputSurrogate
from bayescal.methods.posterior.emulation.surrogate import near_radius
from bayescal.space import ParameterSpace

_NEIGHBOURS = 3
_OUT_OF_SCALE = 200
_MOST_LEADS = 30
_NEWTON_STEPS = 3
_ALONG_EACH_STEP = np.array([0.2, 0.4, 0.6, 0.8, 1.0])
_DIFFERENCE = 1e-3


def second_opinion(surrogate: OutputSurrogate, space: ParameterSpace, x: Array) -> tuple[Array, Array]:
    """The log of each set's mean likelihood under those errors, and their size in standard errors."""
    rows, residuals, left_out = surrogate.errors
    runs = scipy.spatial.KDTree(space.to_scores(surrogate.training.x[rows]))
    gaps, nearest = runs.query(space.to_scores(x), _NEIGHBOURS)
    # A run left out was predicted from across its own gap. Closer to a run, less is unknown.
    own_gaps = runs.query(runs.data, [2])[0][:, 0]
    reach = np.minimum(gaps[:, :1] / np.maximum(own_gaps[nearest], 1e-300), 1)
    shifts, directions = residuals[nearest[:, 0]], left_out[nearest] * reach[..., None]
    sizes, axes = np.linalg.eigh(directions @ directions.mT)
    precisions, directions = 1 + np.maximum(sizes, 0), axes.mT @ directions
    moves = -(directions @ (surrogate.misses(x) + shifts)[..., None])[..., 0] / precisions
    best_case = surrogate.shifted(x, shifts + (moves[:, None] @ directions)[:, 0])
    doubt = np.sqrt((shifts**2).sum(axis=1) + (precisions - 1).sum(axis=1))
    return best_case - 0.5 * (moves**2 + np.log(precisions)).sum(axis=1), doubt


def cliff(surrogate: OutputSurrogate, space: ParameterSpace) -> float:
    """The largest error, in standard errors, at a run close to fitting, if it is out of all scale with the rest."""
    rows, _, left_out = surrogate.errors
    errors = np.linalg.norm(left_out, axis=1)[surrogate.remoteness[rows] < near_radius(space.size)]
    return float(errors.max()) if errors.max() > _OUT_OF_SCALE * np.median(errors) else 0.0


def leads(surrogate: OutputSurrogate, space: ParameterSpace) -> Array:
    """Sets on the way toward the targets from remote runs that the emulator predicts badly."""
    rows, residuals, left_out = surrogate.errors
    remoteness = surrogate.remoteness[rows]
    wrong = np.flatnonzero((np.linalg.norm(left_out, axis=1) > 1) & (remoteness > 0))
    starts = wrong[np.argsort(remoteness[wrong], kind="stable")[:_MOST_LEADS]]
    if not len(starts):
        return np.empty((0, space.size))
    scores, paths = space.to_scores(surrogate.training.x[rows[starts]]), []
    for _ in range(_NEWTON_STEPS):
        steps = _gauss_newton(surrogate, space, scores, residuals[starts])
        paths.append(np.concatenate(scores + _ALONG_EACH_STEP[:, None, None] * steps))
        scores = scores + steps
    return space.from_scores(np.concatenate(paths))


def _gauss_newton(surrogate: OutputSurrogate, space: ParameterSpace, scores: Array, shifts: Array) -> Array:
    """Steps of at most one prior sd toward each shifted emulator's posterior mode."""
    count, size = scores.shape
    around = scores[:, None] + _DIFFERENCE * np.eye(size + 1, size, k=-1)
    misses = surrogate.misses(space.from_scores(around.reshape(-1, size))).reshape(count, size + 1, -1)
    slopes = (misses[:, 1:] - misses[:, :1]) / _DIFFERENCE
    gradients = slopes @ (misses[:, 0] + shifts)[..., None] + scores[..., None]
    steps = -(np.linalg.pinv(slopes @ slopes.mT + np.eye(size), hermitian=True) @ gradients)[..., 0]
    return steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1)
