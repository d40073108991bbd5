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


@dataclass(frozen=True)
class Task:
    """One calibration, as its method sees it."""

    evaluator: Evaluator
    rng: np.random.Generator
    ess: int
    # These two are None unless the user gave them. The cap in force is `evaluator.budget`.
    asked_draws: int | None
    max_runs: int | None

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
    """A method's answer, in plain arrays on the user's scale."""

    # (chain, draw, parameter), equally weighted.
    draws: Array
    draws_are: Literal["posterior", "hessian", "bootstrap", "best-fitting", "point"]
    point: Array
    converged: bool
    ess: float
    # (chain, draw): the run behind each draw, where there is one. Its outputs then fill the result.
    runs: Array | None = None
    # Each (chain * draw, ...): for a method that knows the outputs at its draws by other means.
    outputs: Columns | None = None
    # Each (1, ...).
    point_outputs: Columns | None = None
    log_evidence: float | None = None
    history: History = field(default_factory=dict)
    # Numbers and strings for the posterior's attrs.
    attrs: Mapping[str, float | int | str] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()


def in_chains(rows: Array) -> Array:
    """Split rows, in order, into four chains, or as many as divide them evenly."""
    chains = next(
        count for count in (4, 5, 3, 2, 1) if len(rows) % count == 0 and (count == 1 or len(rows) >= 4 * count)
    )
    return rows.reshape(chains, len(rows) // chains, *rows.shape[1:])
