"""Power-scaling sensitivity (Kallioinen et al. 2024): how the posterior moves when one source counts for more.

Raising a source's density p to the power α reweights the draws by p^(α − 1). At α = 1, the slope in log α of the
reweighted mean of any quantity is its covariance with log p.
"""

import warnings
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayescal.errors import CalibrationWarning, InputError, Notice
from bayescal.numerics.arrays import Array
from bayescal.numerics.convergence import LARGEST_PARETO_SHAPE, pareto_shape
from bayescal.priors.marginals import recorded_marginal
from bayescal.results.container import Result
from bayescal.results.dimensions import free_name
from bayescal.results.view import ResultView
from bayescal.results.wording import joined, number

Source = tuple[str, str]

# The weights are checked at these powers, which are those of the paper's plots.
_POWERS = (0.8, 1.25)
# Log weights that exceed their mean by less than this cannot dominate, whatever the shape of their tail.
_HARMLESS_RANGE = 2.0
# Monte Carlo errors come from this many consecutive batches of draws, so that copies and autocorrelation count.
_BATCHES = 40
# An entry is too rough if its error is above this many sds, and also above this share of its column's largest entry.
_TOLERABLE_ERROR, _TOLERABLE_SHARE = 0.25, 0.25
_FEWEST_DRAWS = 2 * _BATCHES


@dataclass(frozen=True)
class Sensitivity:
    """Each table has a row for each source, and a column for each parameter and scalar output."""

    shift: pd.DataFrame
    shift_error: pd.DataFrame
    # The source's curvature along the quantity. For a normal posterior, it is the source's share of the precision.
    narrowing: pd.DataFrame
    narrowing_error: pd.DataFrame
    pareto_k: pd.Series
    notices: tuple[Notice, ...]


def sensitivity(result: Result) -> pd.DataFrame:
    """How far each prior and each target moves each estimate. It reweights the draws, and makes no simulator run.

    An entry is the shift of the posterior mean, in posterior sds, for each unit of the log of the source's power.
    So doubling a target's weight moves the mean by about 0.69 times its entry. A source that agrees with the others
    has entries near 0, however much it informs. It warns `sensitivity-unreliable` if the draws cannot tell.

    Args:
        result: A posterior from `bc.calibrate` or `bc.predict`, or the path of a saved one.

    Returns:
        A DataFrame with a row `("prior", name)` or `("target", name)` for each source, and a column for each
        parameter and scalar output. A joint prior has its parameters' names, with commas. Its `attrs` hold the
        entries' Monte Carlo `error` by column and row, and each row's `pareto_k`.

    Example:
        >>> priors, targets = {"x": bc.priors.normal(mean=0, sd=1)}, {"y": bc.targets.Normal(2, sd=1)}
        >>> result = bc.calibrate(bc.Problem(lambda p: {"y": p["x"]}, priors, targets), seed=1)
        >>> bc.sensitivity(result)["x"].round().to_dict()
        {('prior', 'x'): -1.0, ('target', 'y'): 1.0}
    """
    found = power_scaling(ResultView(result))
    for notice in found.notices:
        warnings.warn(str(notice), CalibrationWarning, stacklevel=2)
    # Plain dicts, since pandas compares the attrs of frames that it joins.
    found.shift.attrs.update(error=found.shift_error.to_dict(), pareto_k=found.pareto_k.to_dict())
    return found.shift


def power_scaling(view: ResultView) -> Sensitivity:
    if view.draws_are != "posterior":
        raise InputError(
            f"This result of {view.method} is not a posterior, and only a posterior's draws can be reweighted. "
            "Give one from a sampler, such as the default method."
        )
    sources = {**_log_priors(view), **_log_likelihoods(view)}
    logs = np.column_stack(list(sources.values()))
    kept = np.isfinite(logs).all(axis=1)
    if kept.sum() < _FEWEST_DRAWS:
        raise InputError(f"The result has {kept.sum()} usable draws. Give one with {_FEWEST_DRAWS} or more.")
    logs = logs[kept]
    logs = np.where(np.ptp(logs, axis=0) > 0, logs - logs.mean(axis=0), 0.0)
    # A source in conflict has a steep linear trend, which says nothing of its precision and would drown it in noise.
    parameters = view.draws[kept] - view.draws[kept].mean(axis=0)
    parameters = parameters / np.maximum(parameters.std(axis=0), np.finfo(float).tiny)
    curved = logs - parameters @ np.linalg.lstsq(parameters, logs)[0]
    index = pd.MultiIndex.from_tuples(list(sources), names=["source", "name"])
    slopes = {name: _slopes(values[kept], logs, curved) for name, values in _quantities(view).items()}
    shift, shift_error, narrowing, narrowing_error = (
        pd.DataFrame({name: each[part] for name, each in slopes.items()}, index) for part in range(4)
    )
    pareto_k = pd.Series([_heaviest_tail(column) for column in logs.T], index)
    notices = _doubts(view, shift, shift_error, pareto_k)
    return Sensitivity(shift, shift_error, narrowing, narrowing_error, pareto_k, notices)


def source_in_words(source: Source) -> str:
    return f"the prior of {source[1]}" if source[0] == "prior" else f"the target {source[1]}"


def target_totals(view: ResultView) -> dict[str, Array]:
    """Each target's log-likelihood at every draw, with the chains end to end. NaN where a large result has none."""
    groups = view.groups
    if "log_likelihood" in groups:
        return {str(name): _sums(view, cells) for name, cells in groups["log_likelihood"].items()}
    if "target_log_likelihood" in groups:
        totals = groups["target_log_likelihood"]["total"]
        return {str(name): _sums(view, totals.sel(target=name)) for name in totals["target"].values}
    if "observed_data" not in groups and "total_log_likelihood" in groups.get("sample_stats", {}):
        return {"log_likelihood": _sums(view, groups["sample_stats"]["total_log_likelihood"])}
    if "observed_data" not in groups and "log_likelihood" in groups.get("model_outputs", {}):
        return {"log_likelihood": _sums(view, groups["model_outputs"]["log_likelihood"])}
    return {}


def _sums(view: ResultView, cells: Any) -> Array:
    """A variable's sum over its cells, at each of the posterior's draws."""
    total = cells.sum([dim for dim in cells.dims if dim not in ("chain", "draw")], skipna=False)
    labels = {dim: view.groups["posterior"][dim] for dim in ("chain", "draw")}
    return np.ravel(total.reindex(labels).transpose("chain", "draw").values)


def _log_likelihoods(view: ResultView) -> dict[Source, Array]:
    if not (totals := target_totals(view)):
        raise InputError(
            f"This result of {view.method} lacks the log-likelihoods at its draws. "
            "Add them with bc.predict(problem, result)."
        )
    return {("target", name): values for name, values in totals.items()}


def _log_priors(view: ResultView) -> dict[Source, Array]:
    if "log_prior" in view.groups:
        return {("prior", str(name)): _sums(view, values) for name, values in view.groups["log_prior"].items()}
    # Version 0.1 kept only the sum. SciPy's laws are rebuilt from the settings, and users' own share what is left.
    laws = {name: recorded_marginal(view.settings["priors"][name]) for name in view.names}
    logs = {name: law.log_density(view.column(name)) for name, law in laws.items() if law}
    if own := [name for name in laws if name not in logs]:
        logs[", ".join(own)] = _sums(view, view.groups["sample_stats"]["log_prior"]) - sum(logs.values())
    return {("prior", name): values for name, values in logs.items()}


def _quantities(view: ResultView) -> dict[str, Array]:
    found = {name: view.column(name).astype(float) for name in view.names}
    outputs = view.groups.get("model_outputs", {})
    for name, values in outputs.items():
        if values.size == outputs.sizes["chain"] * outputs.sizes["draw"]:
            found[free_name(f"{name} (output)", found) if name in found else str(name)] = _sums(view, values)
    return found


def _slopes(values: Array, logs: Array, curved: Array) -> tuple[Array, ...]:
    """For each source, the slope of one quantity's mean and the share of its precision, each with its error."""
    known = np.isfinite(values)
    if known.sum() < _FEWEST_DRAWS:
        return (np.full(logs.shape[1], np.nan),) * 4
    if not known.all():
        values, (logs, curved) = values[known], (each[known] - each[known].mean(axis=0) for each in (logs, curved))
    if np.ptp(values) == 0:
        return (np.zeros(logs.shape[1]),) * 4
    z = (values - values.mean()) / values.std()
    edges = np.linspace(0, len(z), _BATCHES + 1).astype(int)

    def by_batch(terms: Array, by: Array) -> Array:
        return np.array([terms[start:stop] @ by[start:stop] / (stop - start) for start, stop in pairwise(edges)])

    shift, narrowing = z @ logs / len(z), (1 - z**2) @ curved / len(z)
    # The sd that the shift is divided by is estimated from the same draws, and their errors partly cancel.
    variances = np.add.reduceat(z**2, edges[:-1]) / np.diff(edges)
    batches = (
        by_batch(z, logs) - np.outer(variances, shift) / 2,
        by_batch(1 - z**2, curved) - np.outer(variances, narrowing),
    )
    errors = [each.std(axis=0, ddof=1) / np.sqrt(_BATCHES) for each in batches]
    return shift, errors[0], narrowing, errors[1]


def _heaviest_tail(logs: Array) -> float:
    """The larger Pareto shape of the weights at the two powers, from the distinct draws. 0 if they hardly vary."""
    weights = [(power - 1) * np.unique(logs) for power in _POWERS]
    shapes = [pareto_shape(each) for each in weights if each.max() > _HARMLESS_RANGE]
    return max(shapes, default=0.0)


def _doubts(view: ResultView, shift: pd.DataFrame, error: pd.DataFrame, pareto_k: pd.Series) -> tuple[Notice, ...]:
    reasons = [] if view.converged else ["The calibration did not converge, so no entry can be trusted."]
    if heavy := [source_in_words(source) for source in pareto_k.index[pareto_k > LARGEST_PARETO_SHAPE]]:
        reasons.append(
            f"For {joined(heavy)}, a few draws dominate the weights at powers of {_POWERS[0]} or {_POWERS[1]} "
            f"(Pareto k up to {number(pareto_k.max(), 2)}), so the entries hold only for smaller changes."
        )
    too_large = (error > _TOLERABLE_ERROR) & (error > _TOLERABLE_SHARE * shift.abs().max())
    if rough := [source_in_words(source) for source in error.index[too_large.any(axis=1)]]:
        reasons.append(
            f"For {joined(rough)}, the Monte Carlo error is up to {number(error[too_large].max().max(), 2)} sd."
        )
    remedy = "Calibrate again with a larger ess, or with the weight or the prior changed."
    if not view.converged:
        remedy = "First follow the calibration's own warnings, until it converges."
    return (Notice("sensitivity-unreliable", " ".join([*reasons, remedy])),) if reasons else ()
