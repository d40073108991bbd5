"""Emulated outputs at the posterior's draws, where they are good enough to report."""

import numpy as np

from bayescal.arrays import Array
from bayescal.methods.posterior.emulation.scales import Link, totals
from bayescal.methods.posterior.emulation.stand_in import StandIn
from bayescal.methods.posterior.emulation.training import inputs_of, most_useful
from bayescal.numerics.component_processes import ComponentProcesses

# The emulator's error in any cell, as a share of that cell's posterior sd. It would add 3% to that sd.
_MOST_ERROR = 0.25
_MOST_VALUES = 25_000_000


def reported_outputs(stand_in: StandIn, x: Array, noisy: bool) -> dict[str, Array]:
    """Every target's output, and each extra one that passes its own test. Nothing, if they would not fit in memory."""
    model, seen = stand_in.model, stand_in.surrogate.training.outputs
    if not model.targets.has_data or len(x) * sum(values[0].size for values in seen.values()) > _MOST_VALUES:
        return {}
    outputs = dict(stand_in.surrogate.outputs(x))
    for name, target in model.targets.items():
        sums = totals(target, seen[name])
        # The likelihood needs neither a missing cell nor the total over categories, so they are yet to be learnt.
        if not target._present.all() or np.ptp(sums) > 1e-6 * sums.max():
            whole = _emulate(stand_in, name, x, noisy)
            if np.ptp(sums) > 1e-6 * sums.max() and np.isfinite(whole[:, target._present]).all():
                outputs[name] *= totals(target, whole) / totals(target, outputs[name])
            outputs[name] = np.where(target._present, outputs[name], whole)
    for name in model.extras:
        values = _emulate(stand_in, name, x, noisy)
        if np.isfinite(values[:, np.isfinite(seen[name]).any(axis=0)]).all():
            outputs[name] = values
    return outputs


def _emulate(stand_in: StandIn, name: str, x: Array, noisy: bool) -> Array:
    """One output at `x`, with NaN in the cells that cannot be predicted well."""
    space, training, remoteness = stand_in.model.space, stand_in.surrogate.training, stand_in.surrogate.remoteness
    runs, near = training.outputs[name], remoteness == 0
    values = training.means(runs).reshape(len(training.x), -1)
    predicted = np.full((len(x), values.shape[1]), np.nan)
    defined = np.isfinite(values[near]).all(axis=0)
    steady = defined & (np.ptp(np.where(defined, values[near], 0), axis=0) == 0)
    predicted[:, steady], cells = values[near][0, steady], defined & ~steady
    rows = most_useful(remoteness)
    rows = rows[np.isfinite(values[rows][:, cells]).all(axis=1)]
    if cells.any():
        values, near = values[rows][:, cells], near[rows]
        # Noise would bias a log, and an offset of several sds makes it all but linear there.
        link = Link.suiting(values, (8 if noisy else 0.1) * values[near].std(axis=0))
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
