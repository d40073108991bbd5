"""What the fitted model gives for the targets, from runs already made."""

from dataclasses import dataclass

import numpy as np

from bayescal.fit import Fit, Task
from bayescal.numerics.arrays import Array, Columns
from bayescal.targets.collection import TargetSet

# Enough for a 95% band, and few enough to read back quickly from a store.
_MOST_DRAWS = 1000


@dataclass(frozen=True)
class Runs:
    """Outputs, and the parameters that gave them, each with a row for every run."""

    outputs: Columns
    params: Columns

    def rows(self, rows: Array) -> "Runs":
        outputs, params = ({key: values[rows] for key, values in each.items()} for each in (self.outputs, self.params))
        return Runs(outputs, params)

    def usable_for(self, targets: TargetSet, name: str) -> "Runs":
        """One target's output, from the runs that did not fail."""
        kept = ~targets.unusable(name, self.outputs)
        if kept.all():
            return self
        return Runs({name: self.outputs[name][kept]}, {key: values[kept] for key, values in self.params.items()})


@dataclass(frozen=True)
class Predictions:
    """Outputs at the estimate and at the draws, each None if unknown. A posterior uses only its draws."""

    at_point: Runs | None
    at_draws: Runs | None

    def of(self, targets: TargetSet, name: str) -> tuple[Runs | None, Runs | None]:
        """For one target: the single prediction that stands for the fit, and the usable draws."""
        point, draws = (
            usable if runs and len((usable := runs.usable_for(targets, name)).outputs[name]) else None
            for runs in (self.at_point, self.at_draws)
        )
        if point or not draws:
            return point, draws
        # The mean also averages away a stochastic simulator's noise.
        with np.errstate(all="ignore"):
            mean = draws.outputs[name].mean(axis=0, keepdims=True)
        return Runs({name: mean}, {key: values.mean(keepdims=True) for key, values in draws.params.items()}), draws


def spread_rows(count: int, most: int) -> Array:
    """At most `most` evenly spaced positions among `count`, for thinning draws."""
    size = min(count, most)
    return ((np.arange(size) + 0.5) * count / max(size, 1)).astype(np.int64)


def outputs_at(task: Task, fit: Fit, rows: Array, validation: bool = False) -> Runs | None:
    """The outputs at some draws, numbered with the chains end to end. None if the method kept no outputs."""
    if fit.runs is not None:
        outputs = task.evaluator.outputs(fit.runs.ravel()[rows], validation)
    elif fit.outputs:
        outputs = {name: values[rows] for name, values in fit.outputs.items()}
    else:
        return None
    return Runs(outputs, task.space.columns(fit.draws.reshape(-1, task.space.size)[rows]))


def predictions_of(task: Task, fit: Fit) -> Predictions:
    at_draws = outputs_at(task, fit, spread_rows(fit.draws[..., 0].size, _MOST_DRAWS))
    if not fit.point_outputs or (fit.draws_are == "posterior" and at_draws):
        return Predictions(None, at_draws)
    return Predictions(Runs(fit.point_outputs, task.space.columns(fit.point[None])), at_draws)
