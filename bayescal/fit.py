"""What a method is given, and what it gives back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from bayescal.errors import Notice
from bayescal.evaluation.evaluator import Evaluator
from bayescal.numerics.arrays import Array, Columns
from bayescal.priors.space import ParameterSpace
from bayescal.targets.collection import TargetSet

# Each entry is (dimensions, values). "parameter" and "other_parameter" get the parameters' names as labels.
History = Mapping[str, tuple[tuple[str, ...], Any]]


@dataclass(frozen=True, eq=False)
class EarlierRuns:
    """The runs that the user gave as `runs=`. They lie where the priors allow, and are not in the evaluator's ledger.

    Args:
        x: The runs that worked, with a column for each free parameter, on the user's scale.
        outputs: A row for each of those runs, shaped as the evaluator's. It holds every target's output, and those
            further outputs that are known.
        failed: The parameter sets of the runs that failed.
        labels: The labels of the further outputs, where they have any.
        validation: The outputs for validation targets, NaN where unknown. No method may use them.

    Example:
        >>> from bayescal.fit import EarlierRuns
        >>> len(EarlierRuns(np.ones((5, 2)), {"y": np.zeros(5)}, failed=np.ones((0, 2))).x)
        5
    """

    x: Array
    outputs: dict[str, Array]
    failed: Array
    labels: dict[str, list[Any]] = field(default_factory=dict)
    validation: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class Task:
    """One calibration, as its method sees it. `calibrate` makes it.

    Args:
        evaluator: Runs the simulator: `evaluator.run(x)` gives each row's log-likelihood and run number.
        rng: The method's only source of randomness.
        ess: The effective draws that the user asked for.
        asked_draws: The user's `draws`, or None. `task.draws` has the default filled in.
        max_runs: The user's `max_runs`, or None. The cap in force is `evaluator.budget`.
        earlier: The user's `runs`, or None. Only a method that sets `_takes_earlier_runs` is given any.

    Example:
        >>> def best_of_the_prior(task):
        ...     batch = task.evaluator.run(task.space.sample_prior(100, task.rng))
        ...     return batch.x[batch.log_likelihood.argmax()]
    """

    evaluator: Evaluator
    rng: np.random.Generator
    ess: int
    asked_draws: int | None
    max_runs: int | None
    earlier: EarlierRuns | None = None

    @property
    def space(self) -> ParameterSpace:
        return self.evaluator.model.space

    @property
    def targets(self) -> TargetSet:
        return self.evaluator.model.targets

    @property
    def draws(self) -> int:
        return self.asked_draws or max(4000, 2 * self.ess)


@dataclass(frozen=True, kw_only=True)
class Fit:
    """A method's answer, in plain arrays on the user's scale.

    Args:
        draws: Equally weighted, with the axes (chain, draw, parameter).
        draws_are: What the draws stand for.
        point: The best parameter set.
        converged: Whether the method's own checks passed.
        ess: The effective number of draws.
        runs: The number of the run behind each draw, if there is one. Its outputs then fill the result.
        outputs: The outputs at the draws, each with a row for every draw, if the method knows them by other means.
        point_outputs: The outputs at `point`, each with one row.
        held_out: Parameter sets and their outputs for validation, if the method knows them by other means than
            `outputs`: `point` first, and then some of the draws.
        log_evidence: The log of the marginal likelihood, if the method estimates it.
        history: Entries for the result's group `history`, each as (dimensions, values).
        attrs: Numbers and strings for the posterior's attributes.
        notices: The warnings.
        next_runs: Where the problem has no simulator, the parameter sets to run next. They are written as a CSV file.

    Example:
        >>> from bayescal.fit import Fit
        >>> Fit(draws=np.ones((4, 100, 2)), draws_are="point", point=np.ones(2), converged=True, ess=1).converged
        True
    """

    draws: Array
    draws_are: Literal["posterior", "hessian", "bootstrap", "best-fitting", "point"]
    point: Array
    converged: bool
    ess: float
    runs: Array | None = None
    outputs: Columns | None = None
    point_outputs: Columns | None = None
    held_out: tuple[Array, Columns] | None = None
    log_evidence: float | None = None
    history: History = field(default_factory=dict)
    attrs: Mapping[str, float | int | str] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    next_runs: Array | None = None


def in_chains(rows: Array) -> Array:
    """Split rows, in order, into four chains, or as many as divide them evenly.

    Args:
        rows: An array with a row for each draw.

    Returns:
        The same values, with the axes (chain, draw, ...).

    Example:
        >>> from bayescal.fit import in_chains
        >>> in_chains(np.zeros((100, 3))).shape
        (4, 25, 3)
    """
    chains = next(
        count for count in (4, 5, 3, 2, 1) if len(rows) % count == 0 and (count == 1 or len(rows) >= 4 * count)
    )
    return rows.reshape(chains, len(rows) // chains, *rows.shape[1:])
