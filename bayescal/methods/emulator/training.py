"""The emulator's training data: which runs it uses, and the scales of their inputs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from bayescal.evaluation.evaluator import Evaluator
from bayescal.fit import Task
from bayescal.numerics.arrays import Array, Columns
from bayescal.priors.space import ParameterSpace
from bayescal.surrogates.gaussian_process import MOST_POINTS

# Runs closer than this in normal scores are a gradient's steps, and would make the kernel matrix singular.
_FINITE_DIFFERENCE = 3e-7
# A table may be several studies end to end, so it is looked at in this many parts. One spans the prior if every
# parameter's normal scores have this share of their sd under it.
_STRETCHES, _SPREAD_OUT = 8, 0.7


def inputs_of(space: ParameterSpace, x: Array, logs: bool = True) -> Array:
    """Coordinates in which outputs tend to be smooth.

    Normal scores suit priors with tails. They would stretch a range's ends without limit, so a bounded
    parameter stays on its own scale, or the log of that if the range is positive.
    """
    inputs = space.to_scores(x)
    for column in np.flatnonzero(np.isfinite(space.low) & np.isfinite(space.high)):
        low, high = space.low[column], space.high[column]
        share = (x[:, column] - low) / (high - low)
        if logs and low > 0:
            inputs[:, column] = np.log1p(share * (high / low - 1))
        elif logs and low == 0:
            inputs[:, column] = np.log(share + 0.1)
        else:
            inputs[:, column] = share
    return np.nan_to_num(inputs)


@dataclass(frozen=True)
class Training:
    """The runs that gave numbers. Repeated runs of one parameter set are gathered into that set."""

    # A row for each distinct set, in the order of their first runs.
    x: Array
    # These have a row for each run.
    set_of_run: Array
    outputs: Columns

    @classmethod
    def gather(cls, task: Task, runs: Array | None = None, earlier_rows: Array | None = None) -> "Training":
        """From these of the user's earlier runs and of the evaluator's, or else from all that can teach anything."""
        evaluator, earlier = task.evaluator, task.earlier
        runs = _informative_runs(evaluator) if runs is None else runs
        x, outputs = evaluator.ledger.x[runs], evaluator.outputs(runs, validation=True)
        if earlier:
            rows = np.flatnonzero(_usable_earlier(task)) if earlier_rows is None else earlier_rows
            given = {name: values[rows] for name, values in {**earlier.validation, **earlier.outputs}.items()}
            outputs = {
                name: np.concatenate([_or_blank(given, name, len(rows), like), _or_blank(outputs, name, len(x), like)])
                for name, like in {**outputs, **given}.items()
            }
            x = np.concatenate([earlier.x[rows], x])
        _, firsts, sorted_set = np.unique(x, axis=0, return_index=True, return_inverse=True)
        return cls(x[np.sort(firsts)], np.argsort(np.argsort(firsts))[sorted_set.ravel()], outputs)

    @cached_property
    def repeats(self) -> Array:
        return np.bincount(self.set_of_run)

    def means(self, by_run: Array) -> Array:
        """Values for each run, averaged for each set."""
        runs = np.arange(len(by_run))
        averaging = scipy.sparse.csr_array((1 / self.repeats[self.set_of_run], (self.set_of_run, runs)))
        return (averaging @ by_run.reshape(len(runs), -1)).reshape(len(self.x), *by_run.shape[1:])

    def noise(self, by_run: Array, scores: Array) -> Array:
        """Each column's sd between repeated runs, at the better half of the repeated sets. 0 without any."""
        repeated = self.repeats > 1
        if not repeated.any():
            return np.zeros(by_run.shape[1:])
        chosen = repeated & (scores >= np.median(scores[repeated]))
        deviations = (by_run - self.means(by_run)[self.set_of_run])[chosen[self.set_of_run]]
        return np.sqrt((deviations**2).sum(axis=0) / (self.repeats[chosen] - 1).sum())


def usable_runs(evaluator: Evaluator) -> Array:
    """Which runs an emulator can learn from. Outputs of zero likelihood serve; a bare -inf does not."""
    ledger = evaluator.ledger
    usable = (
        ~np.isnan(ledger.log_likelihood) if evaluator.model.targets.has_data else np.isfinite(ledger.log_likelihood)
    )
    usable[list(ledger.failures)] = False
    return usable


def tried_sets(task: Task) -> tuple[Array, Array]:
    """The sets of all runs, and which of them gave something to learn from."""
    ledger, earlier = task.evaluator.ledger, task.earlier
    # Rows of a vectorised block that raised were run again, and say nothing themselves.
    known = ~np.isnan(ledger.log_likelihood)
    x, works = ledger.x[known], usable_runs(task.evaluator)[known]
    if earlier is None:
        return x, works
    failed = np.zeros(len(earlier.failed), dtype=bool)
    return np.concatenate([x, earlier.x, earlier.failed]), np.concatenate([works, _usable_earlier(task), failed])


def _usable_earlier(task: Task) -> Array:
    assert task.earlier is not None
    if task.targets.has_data:
        return np.ones(len(task.earlier.x), dtype=bool)
    return np.isfinite(task.targets.log_likelihood(task.earlier.outputs, task.space.columns(task.earlier.x)))


def _or_blank(outputs: Columns, name: str, rows: int, like: Array) -> Array:
    return outputs[name] if name in outputs else np.full((rows, *like.shape[1:]), np.nan)


def _informative_runs(evaluator: Evaluator) -> Array:
    """The usable runs, less those that differ from the one before by a mere finite difference."""
    runs = np.flatnonzero(usable_runs(evaluator))
    steps = np.abs(np.diff(evaluator.model.space.to_scores(evaluator.ledger.x[runs]), axis=0, prepend=np.inf)).max(
        axis=1
    )
    return runs[(steps == 0) | (steps > _FINITE_DIFFERENCE)]


def spans_the_prior(space: ParameterSpace, scores: Array, least: int) -> bool:
    """Whether some stretch of at least so many rows is as spread out as the prior is."""
    step = max(len(scores) // _STRETCHES, least)
    stretches = (scores[at : at + step] for at in range(0, len(scores) - least + 1, step))
    # A constraint narrows the prior.
    spreads = space.to_scores(space.sample_prior(400, np.random.default_rng(0))).std(axis=0) if space.constrained else 1
    return any((each.std(axis=0) / spreads).min() > _SPREAD_OUT for each in stretches)


def most_useful(remoteness: Array) -> Array:
    """The sets to fit: all of them, or else the nearest with an even sample of the rest."""
    if len(remoteness) <= MOST_POINTS:
        return np.arange(len(remoteness))
    order, near = np.argsort(remoteness, kind="stable"), 3 * MOST_POINTS // 4
    rest = np.linspace(near, len(order) - 1, MOST_POINTS - near).astype(int)
    return np.sort(np.concatenate([order[:near], order[rest]]))
