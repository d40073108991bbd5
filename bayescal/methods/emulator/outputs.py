"""The outputs at a result's draws. Those that the likelihood does not need get a regression of their own here."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayescal.methods.emulator.training import Training, inputs_of, most_useful
from bayescal.numerics.arrays import Array, Columns
from bayescal.priors.space import ParameterSpace
from bayescal.problem.model import Model
from bayescal.surrogates.gaussian_process import ComponentProcesses
from bayescal.surrogates.scales import NOISE_SOFTNESS, SOFTNESS, Link, totals

# The emulator's error in any cell, as a share of that cell's posterior sd. It would add 3% to that sd.
_MOST_ERROR = 0.25
# Emulated output values in a result: 200 MB.
_MOST_VALUES = 25_000_000


class NearRuns(NamedTuple):
    training: Training
    # For each of its sets: how far it lies outside the posterior's region, or 0 within it.
    remoteness: Array


def reported_outputs(
    model: Model, runs: NearRuns, predict: Callable[[Array], Columns], x: Array, noisy: bool
) -> dict[str, Array]:
    """Every target's output, and each extra one that passes its own test. Nothing, if they would not fit in memory."""
    seen = runs.training.outputs
    if not model.targets.has_data or len(x) * sum(values[0].size for values in seen.values()) > _MOST_VALUES:
        return {}
    outputs = dict(predict(x))
    for name, target in model.targets.items():
        sums = totals(target, seen[name])
        # The likelihood needs neither a missing cell nor the total over categories, so they are yet to be learnt.
        if not target._present.all() or np.ptp(sums) > 1e-6 * sums.max():
            whole = _emulate(model.space, runs, name, x, noisy)
            if np.ptp(sums) > 1e-6 * sums.max() and np.isfinite(whole[:, target._present]).all():
                outputs[name] *= totals(target, whole) / totals(target, outputs[name])
            outputs[name] = np.where(target._present, outputs[name], whole)
    for name in (each for each in (*model.extras, *model.validation) if each in seen):
        values = _emulate(model.space, runs, name, x, noisy)
        known = np.isfinite(seen[name]).any(axis=0)
        if (known.any() or name in model.extras) and np.isfinite(values[:, known]).all():
            outputs[name] = values
    return outputs


def _emulate(space: ParameterSpace, near_runs: NearRuns, name: str, x: Array, noisy: bool) -> Array:
    """One output at `x`, with NaN in the cells that cannot be predicted well."""
    training, remoteness = near_runs
    runs = training.outputs[name]
    values = training.means(runs).reshape(len(training.x), -1)
    predicted = np.full((len(x), values.shape[1]), np.nan)
    # Earlier runs may lack this output.
    near = (remoteness == 0) & np.isfinite(values).any(axis=1)
    if not near.any():
        return predicted.reshape(len(x), *runs.shape[1:])
    defined = np.isfinite(values[near]).all(axis=0)
    steady = defined & (np.ptp(np.where(defined, values[near], 0), axis=0) == 0)
    predicted[:, steady], cells = values[near][0, steady], defined & ~steady
    rows = most_useful(remoteness)
    rows = rows[np.isfinite(values[rows][:, cells]).all(axis=1)]
    if cells.any() and near[rows].any() and len(rows) > space.size + 2:
        values, near = values[rows][:, cells], near[rows]
        # Noise would bias a log, and an offset of several sds makes it all but linear there.
        link = Link.suiting(values, (NOISE_SOFTNESS if noisy else SOFTNESS) * values[near].std(axis=0))
        linked = link.forward(values)
        unit = np.maximum(linked[near].std(axis=0), 1e-300) / 3
        fit = ComponentProcesses(
            inputs_of(space, training.x[rows]), linked / unit, training.repeats[rows], remoteness[rows]
        )
        means, variances = fit.predict(inputs_of(space, x))
        guesses = fit.restore(means)
        errors = np.sqrt(variances.mean(axis=0) @ fit.axes**2)
        if not noisy:
            errors = np.maximum(errors, np.sqrt(((fit.left_out - linked / unit)[near] ** 2).mean(axis=0)) / 2)
        predicted[:, cells] = np.where(
            errors <= _MOST_ERROR * guesses.std(axis=0), link.backward(guesses * unit), np.nan
        )
    return predicted.reshape(len(x), *runs.shape[1:])
