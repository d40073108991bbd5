"""From a method's fit to the ArviZ result that users get, with the record of its settings."""

import inspect
import json
import math
import os
import platform
from collections.abc import Mapping
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from bayescal.fit import Fit, Task
from bayescal.numerics.arrays import Array, Columns
from bayescal.priors.space import ParameterSpace
from bayescal.problem.model import Model
from bayescal.problem.outside import OutsideSimulator
from bayescal.results import groups
from bayescal.results.container import FORMAT_VERSION, Result, to_result
from bayescal.results.dimensions import Dimensions, free_name
from bayescal.results.held_out import Forecast, validation_groups
from bayescal.results.predictions import predictions_of
from bayescal.results.target_fit import fit_groups
from bayescal.simulators.microsimulation import Microsimulation
from bayescal.targets.collection import TargetSet
from bayescal.version import __version__

_INTERVAL_QUANTILES = np.array([0.025, 0.975])
# A result records the versions of these.
_PACKAGES = ("numpy", "scipy", "pandas", "arviz", "xarray", "emcee", "scikit-learn")
# Three groups hold a value for each draw and cell. Past this many values (128 MB) in one, they keep every k-th draw.
_MOST_VALUES = 16_000_000
# As many as a posterior has by default, so that the two plot equally smoothly.
_PRIOR_DRAWS = 4000


def build_result(
    task: Task,
    fit: Fit,
    attrs: Mapping[str, Any],
    rng: np.random.Generator,
    forecasts: dict[str, Forecast] | None = None,
) -> Result:
    """Assemble every group. `attrs` describes the call, and is stored with the posterior."""
    space, evaluator = task.space, task.evaluator
    prior_draws = space.sample_prior(_PRIOR_DRAWS, rng)
    built = {
        "posterior": groups.by_draw(space.varying, space.completed(fit.draws)),
        "point_estimate": groups.dataset(dict(zip(space.varying, space.completed(fit.point), strict=True))),
        "prior": groups.by_draw(space.varying, space.completed(prior_draws)[None]),
        "sample_stats": _sample_stats(task, fit),
        "log_prior": _log_priors(space, fit),
        **(target_groups(task, fit, rng, forecasts=forecasts) if task.targets.has_data else {}),
        "evaluations": groups.evaluations(evaluator.ledger, space),
    }
    if fit.history:
        built["history"] = groups.history(fit.history, space)
    evidence = {} if fit.log_evidence is None else {"log_evidence": float(fit.log_evidence)}
    built["posterior"].attrs.update(
        **attrs,
        simulator_runs=evaluator.runs,
        failed_runs=len(evaluator.ledger.failures),
        ess=float(fit.ess),
        converged=int(fit.converged),
        warnings="\n".join(map(str, fit.notices)),
        draws_are=fit.draws_are,
        narrowed=json.dumps(_width_reductions(space, fit, prior_draws), ensure_ascii=False),
        **evidence,
        **fit.attrs,
        format_version=FORMAT_VERSION,
    )
    return to_result(built)


def _sample_stats(task: Task, fit: Fit) -> Any:
    """`lp` is the log of prior times likelihood, on the user's scale. It needs runs, or their averaged outputs."""
    log_prior = task.space.log_prior(fit.draws.reshape(-1, task.space.size)).reshape(fit.draws.shape[:2])
    stats = {"log_prior": log_prior - np.log(task.space.allowed_share)}
    if fit.runs is not None:
        stats["total_log_likelihood"] = task.evaluator.ledger.log_likelihood[fit.runs]
    elif fit.outputs and "noise_method" in fit.attrs:
        params = task.space.columns(fit.draws.reshape(-1, task.space.size))
        stats["total_log_likelihood"] = task.targets.log_likelihood(fit.outputs, params).reshape(log_prior.shape)
    if "total_log_likelihood" in stats:
        with np.errstate(invalid="ignore"):
            stats["lp"] = stats["log_prior"] + stats["total_log_likelihood"]
    return groups.by_draw(list(stats), np.stack(list(stats.values()), axis=-1))


def _log_priors(space: ParameterSpace, fit: Fit) -> Any:
    """Each prior's log density at the draws. A joint prior's variable has its parameters' names, with commas."""
    densities = space.log_priors(fit.draws.reshape(-1, space.size))
    names: list[str] = []
    for key in densities:
        names.append(
            key if isinstance(key, str) else key[0] if len(key) == 1 else free_name(", ".join(key), space.all_names)
        )
    return groups.by_draw(names, np.stack(list(densities.values()), axis=-1).reshape(*fit.draws.shape[:2], -1))


def target_groups(
    task: Task,
    fit: Fit,
    rng: np.random.Generator,
    most_values: float = _MOST_VALUES,
    *,
    forecasts: dict[str, Forecast] | None = None,
) -> dict[str, Any]:
    """The groups about the targets: the data, the outputs at the draws and at the estimate, and the fit."""
    kept, outputs = _outputs_at_draws(task, fit, most_values)
    known = outputs or fit.point_outputs or {}
    every_target = TargetSet({**task.targets, **task.evaluator.model.validation})
    extras = {name: values.shape[1:] for name, values in known.items() if name not in every_target}
    dimensions = Dimensions(every_target, extras, task.evaluator.output_labels)
    built = groups.data_groups(task.targets, dimensions)
    if outputs:
        params = task.space.columns(fit.draws[:, kept].reshape(-1, task.space.size))
        sample = {"chain": np.arange(len(fit.draws)), "draw": kept}
        built.update(groups.draw_groups(task.targets, outputs, params, sample, dimensions, rng))
    if fit.point_outputs:
        at_point = {name: (dimensions.of[name], rows[0]) for name, rows in fit.point_outputs.items()}
        built["point_outputs"] = groups.labelled(at_point, dimensions)
    built.update(fit_groups(task.targets, predictions_of(task, fit), dimensions, rng))
    return {**built, **validation_groups(task, forecasts or {}, dimensions, rng)}


def _outputs_at_draws(task: Task, fit: Fit, most_values: float) -> tuple[Array, Columns | None]:
    chains, draws = fit.draws.shape[:2]
    if fit.runs is None:
        return np.arange(draws), fit.outputs
    width = sum(values.size for values in task.evaluator.outputs(fit.runs[0, :1], validation=True).values())
    kept = np.arange(0, draws, max(math.ceil(chains * draws * width / most_values), 1))
    return kept, task.evaluator.outputs(fit.runs[:, kept].ravel(), validation=True)


def _width_reductions(space: ParameterSpace, fit: Fit, prior_draws: Array) -> dict[str, float]:
    """For each parameter, 1 − (95% width of the draws) / (that of the prior). Empty if there is no interval."""
    if fit.draws_are in ("best-fitting", "point"):
        return {}
    exact = space.margins_of(space.varying).from_unit(np.outer(_INTERVAL_QUANTILES, np.ones(len(space.varying))))
    prior_draws, draws = space.completed(prior_draws), space.completed(fit.draws.reshape(-1, space.size))
    before = np.ptp(np.quantile(prior_draws, _INTERVAL_QUANTILES, axis=0) if space.constrained else exact, axis=0)
    after = np.ptp(np.quantile(draws, _INTERVAL_QUANTILES, axis=0), axis=0)
    shares = np.maximum(1 - after / np.maximum(before, np.finfo(float).tiny), 0)
    # The data can fix a whole number exactly. For any other parameter, draws without width say nothing.
    known = (after > 0) | (np.isin(space.varying, space.whole) & (before > 0))
    return {name: float(share) for name, share, kept in zip(space.varying, shares, known, strict=True) if kept}


def describe_settings(model: Model, options: Mapping[str, Any], arguments: Mapping[str, Any]) -> str:
    """The problem, the call and the software versions, as the JSON of the attribute `settings`."""
    origin = _origin(model.simulator)
    settings = {
        **arguments,
        "options": options,
        "simulator": origin.get("name") or _name_of(model.simulator),
        "simulator_file": origin.get("file", ""),
        "priors": model.space.describe(),
        "prior_summaries": model.space.summaries(),
        "constraint": model.space.has_constraint,
        "targets": {name: {"family": target._family, **target._named} for name, target in model.targets.items()},
        "outputs": model.extras,
        "n": model.n,
        "vectorized": model.vectorized,
        "versions": {**_versions(), **({"R": origin["R"]} if origin.get("R") else {})},
    }
    return json.dumps(json_ready(settings), ensure_ascii=False)


def _origin(simulator: Any) -> dict[str, str]:
    """Where the model is defined. A notebook's cell has no file."""
    while isinstance(simulator, partial):
        simulator = simulator.func
    if isinstance(simulator, OutsideSimulator):
        return simulator._origin()
    function = getattr(simulator, "lives", simulator) if isinstance(simulator, Microsimulation) else simulator
    code = getattr(inspect.unwrap(function), "__code__", None) or getattr(type(function).__call__, "__code__", None)
    return {"file": Path(code.co_filename).name} if code and os.path.isfile(code.co_filename) else {}  # noqa: PTH113


def _name_of(simulator: Any) -> str:
    """Only a name, since a repr may hold the user's data or paths."""
    function = simulator.func if isinstance(simulator, partial) else simulator
    return str(getattr(function, "__name__", type(function).__name__))


@cache
def _versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in _PACKAGES}
    return {"bayescal": __version__, "python": platform.python_version(), **packages}


def json_ready(value: Any) -> Any:
    if hasattr(value, "items"):
        return {str(key): json_ready(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return json_ready(value.tolist())
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and np.isfinite(value)):
        return value
    return str(value)
