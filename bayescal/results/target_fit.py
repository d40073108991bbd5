"""The fit to the targets: residuals, and the result's group `target_fit`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayescal.numerics.arrays import Array, Columns
from bayescal.results.dimensions import Dimensions
from bayescal.results.groups import labelled
from bayescal.results.predictions import Predictions, Runs
from bayescal.targets.collection import TargetSet, counted

_COUNT_FAMILIES = ("binomial", "poisson", "negative-binomial", "multinomial", "binned")
_STATISTICS = ("fitted", "lower", "upper", "data_lower", "data_upper", "residual", "size")

# Replicate data sets for a 95% range: 25 fall beyond each end.
_REPLICATES = 1000
# A residual found by simulation needs more: 4,000 resolve it out to 3.7 sds. A large target gets fewer, so that
# its replicates hold about `_MOST_VALUES` numbers (32 MB).
_FEWEST_RESIDUAL_REPLICATES, _RESIDUAL_REPLICATES = 200, 4000
_MOST_VALUES = 4e6
# A count is taken as Poisson if its variance equals its mean to within this relative rounding error.
_POISSON_TOLERANCE = 1e-7


def fit_groups(
    targets: TargetSet,
    predictions: Predictions,
    dimensions: Dimensions,
    rng: np.random.Generator,
    known_residuals: Mapping[str, Array | None] | None = None,
) -> dict[str, Any]:
    """The group `target_fit`, with `_STATISTICS` for every cell. Empty if the method kept no outputs."""
    axis = dimensions.shared_axis("statistic", pd.Index(_STATISTICS))
    variables: dict[str, Any] = {}
    for name, target in targets.items():
        centre, draws = predictions.of(targets, name)
        if centre is None:
            continue
        scores = known_residuals[name] if known_residuals else residuals(target, centre.outputs[name], centre.params)
        constants = target._constants()
        with np.errstate(all="ignore"):
            rows = [
                expected(target, name, centre)[0],
                *(_central_95(expected(target, name, draws)) if draws else [np.nan, np.nan]),
                *_data_range(targets, name, centre, draws, rng),
                np.nan if scores is None else scores,
                constants.get("exposure", constants.get("n", 1.0)),
            ]
        values = np.stack([np.broadcast_to(row, target.observed.shape) for row in rows])
        values[:, ~target._present] = np.nan
        variables[name] = (axis, *dimensions.of[name]), values, {"checked": int(scores is not None)}
    return {"target_fit": labelled(variables, dimensions)} if variables else {}


def expected(target: Any, name: str, runs: Runs) -> Array:
    """Each run's output on the scale of the data, so a rate becomes a count. A log-normal's stays its median."""
    predicted = runs.outputs[name]
    if target._can("moments") and target._family != "lognormal":
        return target.moments(predicted, runs.params)[0]
    return predicted


def _data_range(targets: TargetSet, name: str, centre: Runs, draws: Runs | None, rng: np.random.Generator) -> Any:
    """Where 95% of new data would fall, or the range that an Interval accepts."""
    target: Any = targets[name]
    if target._family == "interval":
        return target.low, target.high
    if not target._can("replicate"):
        return np.nan, np.nan
    runs = draws or centre
    cells = targets.cells(name, runs.outputs, runs.params)
    # A family can draw data only from outputs that it gives some likelihood.
    possible = np.flatnonzero(np.isfinite(cells).reshape(len(cells), -1).all(axis=1))
    if not len(possible):
        return np.nan, np.nan
    if draws is None:
        return _central_95(_replicates_at(target, centre.outputs[name], centre.params, _REPLICATES, rng))
    rows = np.resize(possible, max(len(possible), _REPLICATES))
    params = {key: values[rows] for key, values in runs.params.items()}
    return _central_95(target.replicate(np.nan_to_num(runs.outputs[name][rows]), params, rng))


def _central_95(rows: Array) -> Array:
    tail = int(0.025 * len(rows))
    return np.sort(rows, axis=0)[[tail, -1 - tail]]


def residuals(target: Any, predicted: Array, params: Columns) -> Array | None:
    """Standardised residuals for one run: positive where the data exceed the model, NaN at unused cells.

    Counts get mid-quantile residuals (after Dunn and Smyth 1996), so that one case where 0.1 was
    expected is no alarm. None for a user's target that has neither `moments` nor `replicate`.
    """
    with np.errstate(all="ignore"):
        scores = _unweighted_residuals(target, predicted, params)
    return None if scores is None else _weighted(target, scores[0])


def residuals_by_run(target: Any, name: str, runs: Runs) -> Array | None:
    """As `residuals`, with a row for each run."""
    if target._family == "custom" and target._can("replicate"):
        # Each run needs replicates of its own, so there are fewer for each.
        each = (runs.rows(np.array([row])) for row in range(len(runs.outputs[name])))
        scores: Any = np.concatenate(
            [_simulated_residuals(target, one.outputs[name], one.params, _FEWEST_RESIDUAL_REPLICATES) for one in each]
        )
    else:
        with np.errstate(all="ignore"):
            scores = _unweighted_residuals(target, runs.outputs[name], runs.params)
    return None if scores is None else _weighted(target, scores)


def _weighted(target: Any, scores: Array) -> Array:
    # A weight below 1 says that the cell is known less well than it claims. One above 1 adds no data.
    with np.errstate(invalid="ignore"):
        return np.where(counted(target), scores * np.sqrt(np.minimum(target.weight, 1)), np.nan)


def _replicates_at(target: Any, predicted: Array, params: Columns, size: int, rng: np.random.Generator) -> Array:
    """Many replicate data sets from one run's output."""
    repeated = {name: np.repeat(values, size) for name, values in params.items()}
    return target.replicate(np.repeat(np.nan_to_num(predicted), size, axis=0), repeated, rng)


def _unweighted_residuals(target: Any, predicted: Array, params: Columns) -> Array | None:
    observed = target.observed
    if target._family == "interval":
        predicted = target._settled(predicted)
        return np.where(predicted < target.low, np.inf, np.where(predicted > target.high, -np.inf, 0.0))
    if target._family == "multivariate-normal":
        return target._whiten(observed - predicted)
    if target._family == "lognormal":
        return np.log(observed / np.maximum(predicted, 0)) / target._resolve(target.sdlog, params)
    if target._family == "custom" and target._can("replicate"):
        return _simulated_residuals(target, predicted, params)
    if not target._can("moments"):
        return None
    mean, variance = target.moments(predicted, params)
    pearson = np.where(observed == mean, 0.0, (observed - mean) / np.sqrt(np.maximum(variance, 0)))
    if hasattr(target, "_tails"):
        below, above = target._tails(predicted, params)
    elif target._family in _COUNT_FAMILIES:
        below, above = _count_tails(np.round(observed), mean, variance)
    else:
        return pearson
    exact = np.where(below < above, 1, -1) * scipy.special.ndtri(np.minimum(below, above))
    return np.where(np.isfinite(exact), exact, pearson)


def _count_tails(count: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
    """The chances of a lower and of a higher count, each with half the chance of a tie.

    The law is the binomial, Poisson or negative binomial that has this mean and variance.
    """
    special, excess = scipy.special, variance / mean - 1
    size, cases = mean / np.abs(excess), [np.abs(excess) < _POISSON_TOLERANCE, excess < 0]

    def tails(k: Array) -> Array:
        """The chances of fewer than k, and of k or more. Each is computed apart, to keep its digits when tiny."""
        poisson = [special.gammaincc(k, mean), special.gammainc(k, mean)]
        binomial = [special.betaincc(k, size - k + 1, -excess), special.betainc(k, size - k + 1, -excess)]
        negative = [special.betainc(size, k, mean / variance), special.betaincc(size, k, mean / variance)]
        fewer, more = (np.select(cases, laws[:2], laws[2]) for laws in zip(poisson, binomial, negative, strict=True))
        edges = [k <= 0, (excess <= -_POISSON_TOLERANCE) & (k > size + 0.5)]
        return np.array([np.select(edges, [0.0, 1.0], fewer), np.select(edges, [1.0, 0.0], more)])

    below, above = (tails(count) + tails(count + 1)) / 2
    return below, above


def _simulated_residuals(target: Any, predicted: Array, params: Columns, most: int = _RESIDUAL_REPLICATES) -> Array:
    """The normal score of each observation's rank among replicates, for a family that can only be simulated."""
    size = int(np.clip(_MOST_VALUES // target.observed.size, _FEWEST_RESIDUAL_REPLICATES, most))
    replicates, observed = _replicates_at(target, predicted, params, size, np.random.default_rng(0)), target.observed
    rank = (replicates < observed).sum(axis=0) + (replicates == observed).sum(axis=0) / 2
    scores = scipy.special.ndtri((rank + 0.5) / (size + 1))
    # Beyond all replicates the rank stops growing, so scale up by the distance, in units of their range.
    least, most = replicates.min(axis=0), replicates.max(axis=0)
    beyond = np.abs(observed - np.clip(observed, least, most)) / np.where(most > least, most - least, np.inf)
    return np.asarray(scores * (1 + np.log1p(beyond)))[None]
