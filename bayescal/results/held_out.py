"""Validation targets: their predictions, the test of them, and their groups in a result.

They were not fitted, so an observation is judged against the posterior predictive distribution, which holds the
uncertainty of the parameters as well as the observation's own.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from bayescal.errors import Notice
from bayescal.fit import Fit, Task
from bayescal.numerics.arrays import Array
from bayescal.results.diagnostics.misfit import describe_worst_cell
from bayescal.results.dimensions import Dimensions
from bayescal.results.groups import data_groups
from bayescal.results.nearby import regressed_outputs
from bayescal.results.predictions import Predictions, Runs, outputs_at, spread_rows
from bayescal.results.target_fit import fit_groups, residuals_by_run
from bayescal.results.wording import counted, joined
from bayescal.targets.collection import TargetSet

# For each of two tests, over all the validation targets: of any one cell, and of a target's cells together.
_FALSE_ALARM_RATE = 0.002
# Enough draws for a 95% band; and for residuals, which cost more.
_MOST_DRAWS, _RESIDUAL_DRAWS = 1000, 400
# Where stored runs lack the outputs, this many draws are run; or for a regression, so many for each coefficient.
_FRESH_DRAWS, _FRESH_PER_COEFFICIENT = 200, 4
# An Interval is missed if the model's 95% band lies wholly to one side of it.
_OUTSIDE_SHARE = 0.975
# An infinite residual, as for an event that the model rules out, counts as this many standard errors.
_LARGEST_RESIDUAL = 1e6
# The warning gives figures for only a few targets, to stay readable.
_MOST_DESCRIBED = 3


@dataclass(frozen=True)
class Forecast:
    """What the calibrated model says of one validation target."""

    predictions: Predictions
    # A standardised residual for each cell, and the chance of the target's doing as badly. None and 1 if unknown.
    scores: Array | None
    p_value: float
    # Where the predictions come from: "draws", "regression" or "estimate".
    basis: str


def forecast(task: Task, fit: Fit) -> dict[str, Forecast]:
    """For each validation target whose outputs are known. Only runs replayed from a store can make it spend more."""
    targets = task.evaluator.model.validation
    if not targets:
        return {}
    fresh = _run_what_the_store_lacks(task, fit)
    if fit.held_out:
        x, outputs = fit.held_out
        fresh = Runs(outputs, task.space.columns(x)).rows(np.arange(1, len(x)))
        fit = replace(fit, point_outputs={name: values[:1] for name, values in outputs.items()})
    rows = spread_rows(fit.draws[..., 0].size, _MOST_DRAWS)
    at_draws = None if fit.draws_are == "point" else fresh or outputs_at(task, fit, rows, validation=True)
    found = {}
    for name, target in targets.items():
        draws, basis = _mostly_usable(targets, name, at_draws), "draws"
        # Where the mean output was calibrated, single runs would hide a miss in their noise.
        needed = draws is None if fit.runs is None else fit.attrs.get("noise_method") == "averaged"
        if needed and (regressed := _mostly_usable(targets, name, regressed_outputs(task, fit, name, rows))):
            draws, basis = regressed, "regression"
        point = None if fit.draws_are == "posterior" else _mostly_usable(targets, name, _at_point(task, fit, name))
        if runs := draws or point:
            scores, p_value = _predictive_residuals(target, name, runs)
            found[name] = Forecast(Predictions(point, draws), scores, p_value, basis if draws else "estimate")
    return found


def validation_notices(task: Task, fit: Fit, forecasts: dict[str, Forecast]) -> list[Notice]:
    model = task.evaluator.model
    missed = [name for name, each in forecasts.items() if each.p_value < _FALSE_ALARM_RATE / len(forecasts)]
    if not missed:
        return []
    missed.sort(key=lambda name: forecasts[name].p_value)
    described = []
    for name in missed[:_MOST_DESCRIBED]:
        centre, scores = forecasts[name].predictions.of(model.validation, name)[0], forecasts[name].scores
        assert centre and scores is not None
        described.append(describe_worst_cell(model.validation[name], name, centre, scores, model.validated[name]))
    understated = fit.draws_are == "best-fitting" or any(forecasts[name].basis == "estimate" for name in missed)
    text = (
        f"The model does not predict {joined([model.validated[name] for name in missed], limit=30)}, which it was not "
        f"fitted to. {' '.join(described)} "
        f"{'The uncertainty of the parameters is not counted in full here, and might explain it. ' * understated}"
        "Check the units, and whether these data come from the population and period that the model describes. "
        "If they do, revise the model before you rely on its other predictions."
    )
    return [Notice("validation-missed", text)]


def validation_groups(
    task: Task, forecasts: dict[str, Forecast], dimensions: Dimensions, rng: np.random.Generator
) -> dict[str, Any]:
    """`validation_data`, and `validation_fit` in the form of `target_fit`."""
    import xarray

    model = task.evaluator.model
    if not model.validation:
        return {}
    built, fits = {"validation_data": data_groups(model.validation, dimensions)["observed_data"]}, []
    for name, target in model.validation.items():
        built["validation_data"][name].attrs.update(output=model.validated[name], family=target._family)
        if each := forecasts.get(name):
            group = fit_groups(TargetSet({name: target}), each.predictions, dimensions, rng, {name: each.scores})
            group["target_fit"][name].attrs["basis"] = each.basis
            fits.append(group["target_fit"])
    if fits:
        built["validation_fit"] = xarray.merge(fits, join="exact", compat="override", combine_attrs="drop_conflicts")
    return built


def _mostly_usable(targets: TargetSet, name: str, runs: Runs | None) -> Runs | None:
    """The runs that give the target its numbers, unless they are too few to stand for all."""
    if runs is None or name not in runs.outputs:
        return None
    usable = runs.usable_for(targets, name)
    return usable if 2 * len(usable.outputs[name]) > len(runs.outputs[name]) else None


def _at_point(task: Task, fit: Fit, name: str) -> Runs | None:
    """The output at the estimate: the method's own, or the mean of the runs made there."""
    params = task.space.columns(fit.point[None])
    if fit.point_outputs and name in fit.point_outputs:
        return Runs({name: fit.point_outputs[name]}, params)
    runs = np.flatnonzero((task.evaluator.ledger.x == fit.point).all(axis=1))
    values = task.evaluator.outputs(runs, validation=True)[name]
    values = values[~_is_blank(values)]
    return Runs({name: values.mean(axis=0, keepdims=True)}, params) if len(values) else None


def _is_blank(outputs: Array) -> Array:
    return np.asarray(np.isnan(outputs).all(axis=tuple(range(1, outputs.ndim))))


def _run_what_the_store_lacks(task: Task, fit: Fit) -> Runs | None:
    """Runs that were stored before a validation target was added do not hold its output, so some draws are run again.

    Returns the outputs at those draws, if they are enough to use without a regression.
    """
    evaluator, draws = task.evaluator, fit.draws.reshape(-1, task.space.size)
    if not evaluator.lacks_validation:
        return None
    own_runs = fit.runs is not None and fit.draws_are != "point"
    wanted = _FRESH_DRAWS if own_runs else _FRESH_PER_COEFFICIENT * (task.space.size + 1)
    x = draws[spread_rows(len(draws), min(wanted, max(evaluator.remaining - 1, 0)))]
    distinct, copies = np.unique(np.vstack([fit.point, x]), axis=0, return_inverse=True)
    if len(distinct) > evaluator.remaining:
        return None
    evaluator.progress.say(
        f"The stored runs lack the outputs for validation, so these come from {counted(len(distinct), 'further run')}."
    )
    runs = evaluator.run(distinct).runs
    if not own_runs or len(runs) < len(distinct) or len(x) < wanted // 4:
        return None
    return Runs(evaluator.outputs(runs[copies.ravel()[1:]], validation=True), task.space.columns(x))


def _predictive_residuals(target: Any, name: str, runs: Runs) -> tuple[Array | None, float]:
    """Each cell's residual under the predictive distribution, and the lesser p-value of the two tests."""
    by_run = residuals_by_run(target, name, runs.rows(spread_rows(len(runs.outputs[name]), _RESIDUAL_DRAWS)))
    if by_run is None or np.isnan(by_run).all():
        return None, 1.0
    used, scores = ~np.isnan(by_run).all(axis=0), np.full(target.observed.shape, np.nan)
    z = np.clip(np.nan_to_num(by_run[:, used]), -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    if target._family == "interval":
        sides = [(z > 0).mean(axis=0) >= _OUTSIDE_SHARE, (z < 0).mean(axis=0) >= _OUTSIDE_SHARE]
        scores[used] = np.select(sides, [np.inf, -np.inf], 0.0)
        return scores, float(not np.any(sides))
    # The mixture over draws is exact within their range, and too thin in the tails beyond it, where a normal
    # approximation takes over. That alone would fail for a skewed prediction.
    below, above = scipy.special.ndtr(z).mean(axis=0), scipy.special.ndtr(-z).mean(axis=0)
    mixture = np.where(below < above, 1, -1) * scipy.special.ndtri(np.minimum(below, above))
    normal = np.abs(z.mean(axis=0)) / np.sqrt(1 + z.var(axis=0))
    beyond_draws = np.minimum(below, above) < 1 / len(z)
    bound = np.maximum(normal, -scipy.special.ndtri(1 / len(z)))
    scores[used] = np.where(beyond_draws, np.clip(mixture, -bound, bound), mixture)
    of_cells = 2 * used.sum() * scipy.special.ndtr(-np.abs(scores[used]).max())
    return scores, float(min(of_cells, _joint_p_value(z)))


def _joint_p_value(z: Array) -> float:
    """A chi-square test of the mean residuals, with the covariance that the parameters' uncertainty adds."""
    mean = z.mean(axis=0)
    _, sds, axes = np.linalg.svd((z - mean) / np.sqrt(len(z)), full_matrices=False)

    def distance(rows: Array) -> Array:
        along = rows @ axes.T
        return np.asarray(((rows - along @ axes) ** 2).sum(axis=-1) + (along**2 / (1 + sds**2)).sum(axis=-1))

    # Where predictions are far from normal, replicates give the truer figure.
    replicates = distance(z - mean + np.random.default_rng(0).standard_normal(z.shape))
    simulated = (replicates >= distance(mean)).mean() if len(z) > 1 else 0.0
    return float(max(scipy.special.chdtrc(z.shape[1], distance(mean)), simulated))
