"""What the outputs of repeated runs show, and their log-likelihoods do not."""

import math

import numpy as np

from bayescal.evaluation.evaluator import Evaluator
from bayescal.methods.standardised import StandardisedOutputs
from bayescal.numerics.arrays import Array
from bayescal.numerics.splits import best_split
from bayescal.targets.collection import counted
from bayescal.targets.interval import Interval

# A range with one end feels the noise only of runs that come within this many of its sds.
_NEAR_AN_END = 2.0

# A point counts as repeated from this many runs. The latest of such runs are read, and fewer say too little.
_LEAST_OF_A_POINT, _MOST_READ, _FEWEST_READ = 4, 64, 12
# Runs split in two if that explains this share of their variance. Of 16 normal values, it does so 1 time in 1,000.
_SPLIT_SHARE = 0.9
# The smaller group has this many runs, and lies this many standard errors from the other.
_LEAST_REGIME, _LEAST_GAP = 2, 3.0
# A count that takes fewer values than this is merely small.
_LEAST_VALUES = 7


def hidden_noise(evaluator: Evaluator, runs: Array, points: int = 1, every: bool = False) -> float:
    """The noise of the targets whose log-likelihood hides it, as the sd that it would give one of normal targets.

    Those are intervals, where it is 0 or -inf, and targets that ruled out some of the runs, or else `every` target.
    `runs` repeat so many `points` in turn. Near a fit the misfits are about 1, so the outputs' variances add up.
    """
    model, point_of = evaluator.model, np.arange(len(runs)) % points
    worked = (runs >= 0) & ~np.isin(runs, list(evaluator.ledger.failures))
    runs, point_of = runs[worked], point_of[worked]
    if not model.targets.has_data or (df := len(runs) - len(set(point_of))) < 1:
        return 0.0
    outputs, total = evaluator.outputs(runs), 0.0
    ruled_out = np.isinf(model.targets.by_target(outputs, model.space.columns(evaluator.ledger.x[runs]))).sum(axis=0)
    scaled = StandardisedOutputs(evaluator, runs).by_target(runs)
    for (name, target), hides in zip(model.targets.items(), ruled_out, strict=True):
        if not (isinstance(target, Interval) or ((hides or every) and target._can("moments"))):
            continue
        values = np.nan_to_num(scaled[name], posinf=0, neginf=0)
        variances = sum((point_of == at).sum() * values[point_of == at].var(axis=0) for at in set(point_of)) / df
        if isinstance(target, Interval):
            low, high = ((end / target._spread)[counted(target)] for end in (target.low, target.high))
            room = np.minimum(values - low, high - values).min(axis=0)
            variances = variances * (np.isfinite(high - low) | (room < _NEAR_AN_END * np.sqrt(variances)))
        total += float(np.sum(variances))
    return math.sqrt(total)


def has_two_regimes(evaluator: Evaluator) -> bool:
    """Whether the latest repeats fall into two distinct groups, as when some outbreaks die out. It costs no runs."""
    ledger, targets = evaluator.ledger, evaluator.model.targets
    runs = ledger.successes
    inputs = np.column_stack([ledger.x[runs], ledger.n[runs]])
    _, point_of, sizes = np.unique(inputs, axis=0, return_inverse=True, return_counts=True)
    latest = np.flatnonzero(sizes[point_of] >= _LEAST_OF_A_POINT)[-_MOST_READ:]
    runs, point_of = runs[latest], point_of[latest]
    if len(runs) < _FEWEST_READ or not targets.has_data:
        return False
    scaled = np.nan_to_num(StandardisedOutputs(evaluator, runs)(runs)[0], posinf=0, neginf=0)
    outputs, centred = evaluator.outputs(runs), scaled - scaled.mean(axis=0)
    # An outbreak's timing may vary as much as its size does, and a target's total shows the size alone.
    totals = [outputs[name][:, counted(target)].sum(axis=1) for name, target in targets.items()]
    for values in (np.linalg.svd(centred, full_matrices=False)[0][:, 0], *totals):
        upper = _upper_group(values)
        # Only a split between the runs of one point counts.
        if upper is None or np.isin(point_of, np.intersect1d(point_of[upper], point_of[~upper])).mean() < 0.25:
            continue
        if np.linalg.norm(scaled[upper].mean(axis=0) - scaled[~upper].mean(axis=0)) > _LEAST_GAP:
            return True
    return False


def _upper_group(values: Array) -> Array | None:
    """Which values lie above the best split, if that is a clear one."""
    if not np.isfinite(values).all() or len(np.unique(np.round(values / (np.ptp(values) or 1), 9))) < _LEAST_VALUES:
        return None
    split = best_split(values)
    return split.upper if split.explained > _SPLIT_SHARE and split.smaller_size >= _LEAST_REGIME else None
