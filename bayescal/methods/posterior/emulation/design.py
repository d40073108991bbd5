"""Where the runs of a wave go."""

import numpy as np

from bayescal.arrays import Array
from bayescal.methods.posterior.emulation.belief import Belief
from bayescal.methods.posterior.emulation.training import inputs_of
from bayescal.numerics.designs import sobol
from bayescal.space import ParameterSpace

_CANDIDATES = 1000
_MOST_TRIES = 2**16


def space_filling(space: ParameterSpace, size: int, rng: np.random.Generator) -> Array:
    """Evenly spread sets of the prior that the constraint allows."""
    x = space.from_unit(sobol(min(int(1.5 * size / space.allowed_share), _MOST_TRIES), space.size, rng))
    x = x[space.allowed(x)][:size]
    return x if len(x) == size else np.concatenate([x, space.sample_prior(size - len(x), rng)])


def where_unsure(belief: Belief, size: int, taken: Array, rng: np.random.Generator) -> Array:
    """Sets around the posterior at which the emulator knows least, apart from each other and from those `taken`."""
    stand_in, space = belief.stand_in, belief.stand_in.model.space
    candidates = np.unique(belief.outskirts(max(_CANDIDATES, 4 * size), rng), axis=0)
    if len(candidates) < 2 * size:
        candidates = np.unique(np.concatenate([candidates, belief.draws]), axis=0)
    if len(candidates) < 2 * size:
        candidates = np.concatenate([candidates, space_filling(space, 2 * size - len(candidates), rng)])
    points, others = _whitened(inputs_of(space, candidates), inputs_of(space, taken))
    # Past a doubt of about 1 a set is simply unknown, and a larger one is no better reason to run it.
    doubt = stand_in.surrogate.doubt(candidates)
    need = np.sqrt(doubt / (doubt + max(np.median(doubt), 1.0)) + 1e-12)
    unsettled = np.abs(stand_in.side(candidates)) < 1
    on_boundary = _far_apart(points, unsettled * 1.0, others, min(unsettled.sum(), size // 2))
    need[on_boundary] = 0
    elsewhere = _far_apart(points, need, np.concatenate([others, points[on_boundary]]), size - len(on_boundary))
    return candidates[np.concatenate([on_boundary, elsewhere])]


def most_promising(space: ParameterSpace, ranked: Array, size: int) -> Array:
    """Up to `size` sets from near the top of `ranked`, apart from each other."""
    need = 1 / np.sqrt(1 + np.arange(len(ranked)) / max(size, 1))
    return ranked[_far_apart(space.to_scores(ranked), need, ranked[:0], min(size, len(ranked)))]


def _whitened(points: Array, others: Array) -> tuple[Array, Array]:
    centre, spreads = points.mean(axis=0), np.maximum(points.std(axis=0), 1e-300)
    standard = (points - centre) / spreads
    variances, axes = np.linalg.eigh(standard.T @ standard / len(points))
    whitening = axes / np.sqrt(np.maximum(variances, 1e-6))
    return standard @ whitening, (others - centre) / spreads @ whitening


def _far_apart(points: Array, need: Array, others: Array, size: int) -> Array:
    """Each in turn has the most need times distance to those before it."""
    # A gap stops counting once it is as wide as the cloud, or only the outermost points would be chosen.
    gaps = np.full(len(points), np.sqrt(points.shape[1]))
    for other in others:
        gaps = np.minimum(gaps, np.linalg.norm(points - other, axis=1))
    chosen = []
    for _ in range(size):
        chosen.append((need * gaps).argmax())
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return np.array(chosen, dtype=int)
