"""Outputs in the targets' standard errors, the one scale on which noise and roughness can be judged."""

import math

import numpy as np

from bayescal.evaluation.evaluator import Evaluator
from bayescal.numerics.arrays import Array
from bayescal.targets.collection import counted
from bayescal.targets.interval import Interval

# Of more cells than this, an evenly spaced choice stands for all.
_MOST_CELLS = 500


class StandardisedOutputs:
    """Gives outputs in the standard errors that hold near the best runs: a row for a run, a column for a cell."""

    def __init__(self, evaluator: Evaluator, best: Array) -> None:
        self._evaluator, self._best = evaluator, best
        self._params = evaluator.model.space.columns(evaluator.ledger.x[best[:1]])

    def __call__(self, runs: Array) -> tuple[Array, list[str]]:
        """Also gives each column's target."""
        parts = self.by_target(runs)
        names = [name for name, part in parts.items() for _ in range(part.shape[1])]
        every = math.ceil(len(names) / _MOST_CELLS) or 1
        return np.hstack(list(parts.values()))[:, ::every], names[::every]

    def by_target(self, runs: Array) -> dict[str, Array]:
        outputs = self._evaluator.outputs(np.concatenate([self._best, runs]))
        with np.errstate(all="ignore"):
            return {name: self._of_target(name, outputs)[len(self._best) :] for name in self._evaluator.model.targets}

    def _of_target(self, name: str, outputs: dict[str, Array]) -> Array:
        targets, values = self._evaluator.model.targets, outputs[name]
        target, params = targets[name], {key: np.repeat(value, len(values)) for key, value in self._params.items()}
        if isinstance(target, Interval):
            return np.asarray(values / target._spread)[:, counted(target)]
        if target._can("moments"):
            mean, variance = target.moments(values, params)  # type: ignore[attr-defined]
            variance = np.broadcast_to(variance, values.shape)[: len(self._best)].mean(axis=0)
            return np.asarray(mean * np.sqrt(target.weight / variance))[:, counted(target)]
        # A smooth stand-in for the root of the deviance, which is a distance in standard errors.
        log_likelihood = targets.cells(name, outputs, params).reshape(len(values), -1).sum(axis=1, keepdims=True)
        deviance = 2 * (log_likelihood[0] - log_likelihood)
        return np.asarray(deviance / (deviance**2 + 4) ** 0.25)
