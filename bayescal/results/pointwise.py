"""A result as ArviZ's cross-validation takes it: one log-likelihood variable, with a column for each cell."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from bayescal.errors import InputError
from bayescal.numerics.arrays import Array
from bayescal.results.container import Result, to_result
from bayescal.results.groups import dataset
from bayescal.results.view import ResultView, chosen

# A cell whose log-likelihood varies by less than this over the draws is constant but for round-off.
_CONSTANT = 1e-6
# Pareto smoothing cannot fit a tail of equal values, so ties are broken by up to this much. No estimate moves by more.
_TIE_BREAK = 1e-7


def pointwise(result: Result, targets: str | Sequence[str] | None = None) -> Result:
    """A copy of a result that `az.loo` and `az.compare` take, with all its targets' observations together.

    Args:
        result: A posterior from `bc.calibrate`, or the path of a saved one.
        targets: The names of the targets to include. The default is all.

    Returns:
        The copy. Its group `log_likelihood` has the one variable `observations`, along the dimension `cell`.
        Cells that are missing or have weight 0 are left out.

    Example:
        >>> targets = {"ill": bc.targets.Binomial([12, 15], n=100), "risk": bc.targets.Normal(0.1, sd=0.05)}
        >>> problem = bc.Problem(lambda p: {"ill": [p["a"]] * 2, "risk": p["a"]}, {"a": (0, 1)}, targets)
        >>> result = bc.calibrate(problem, seed=1, ess=100)
        >>> bc.pointwise(result)["log_likelihood"]["cell"].values.tolist()
        ['ill[0]', 'ill[1]', 'risk']
    """
    view = ResultView(result)
    if view.draws_are != "posterior":
        raise InputError(
            f"This result of {view.method} is not a posterior, which cross-validation needs. Give one from a "
            "sampler, such as the default method."
        )
    if "log_likelihood" not in view.groups:
        raise InputError(
            f"This result of {view.method} has no log-likelihood for each observation. Give a posterior of a "
            "problem that has targets, after bc.predict(problem, result) if it lacks the outputs at its draws."
        )
    group = view.groups["log_likelihood"]
    columns, labels = [], []
    for name in chosen("target", targets, list(group.data_vars)):
        cells = group[name].transpose("chain", "draw", ...)
        axes = [cells[dim].values for dim in cells.dims[2:]]
        used = view.weights(name) > 0
        for at in compress(np.ndindex(cells.shape[2:]), used):
            label = ", ".join(str(axis[entry]) for axis, entry in zip(axes, at, strict=True))
            labels.append(f"{name}[{label}]" if at else name)
        columns.append(cells.values.reshape(*cells.shape[:2], -1)[..., used])
    if not labels:
        raise InputError("Every observation of those targets has weight 0. Name a target that was fitted.")
    values = np.concatenate(columns, axis=-1)
    values = _without_ties(values.reshape(-1, len(labels))).reshape(values.shape)
    coords = {"chain": group["chain"].values, "draw": group["draw"].values, "cell": np.array(labels, dtype=object)}
    built = {name: each.copy(deep=True) for name, each in view.groups.items() if name != "log_likelihood"}
    for name in {"posterior", "sample_stats", "log_prior"} & built.keys():
        # A large result keeps its log-likelihoods at only some of the draws.
        built[name] = built[name].sel(draw=coords["draw"])
    return to_result({**built, "log_likelihood": dataset({"observations": (tuple(coords), values)}, coords)})


def _without_ties(values: Array) -> Array:
    """`values` has a row for each draw. The lowest of a column make the tail of its importance weights."""
    lowest = values.min(axis=0)
    values = np.where(values.max(axis=0) - lowest < _CONSTANT, lowest, values)
    tied = (values == lowest).sum(axis=0) > np.sqrt(len(values))
    return values + np.outer(np.random.default_rng(0).uniform(-_TIE_BREAK, _TIE_BREAK, len(values)), tied)
