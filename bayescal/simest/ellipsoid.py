"""What a user gets as SIMEST's confidence set."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayescal.arrays import Array
from bayescal.checks import one_of
from bayescal.errors import InputError
from bayescal.methods.search.coordinates import Coordinates
from bayescal.simest.arguments import as_dict
from bayescal.simest.fitting import Bowl
from bayescal.space import ParameterSpace


@dataclass(frozen=True, eq=False)
class ConfidenceSet:
    """The parameter sets at which a fitted quadratic lies within `cutoff` of its best, and the priors allow.

    Attributes:
        parameters: The names of the free parameters. The set is joint, over all of them.
        level: The share of repeated studies whose set holds the true parameters.
        cutoff: In the criterion's own units.
        n: The number of lives in each of the design's runs.
        simulator_runs: All that were made for the set.
        warnings: Reasons to doubt it, one a line, as `code: text`.
    """

    parameters: tuple[str, ...]
    level: float
    cutoff: float
    n: int | None
    simulator_runs: int
    warnings: str
    _bowl: Bowl = field(repr=False)
    _space: ParameterSpace = field(repr=False)
    _coordinates: Coordinates = field(repr=False)

    @property
    def intervals(self) -> pd.DataFrame:
        """For each parameter, the quadratic's best point and the joint set's extent, up to the prior's range."""
        reach = np.linalg.norm(self._axes, axis=1)
        rows = np.array([self._bowl.least, self._bowl.vertex - reach, self._bowl.vertex + reach])
        return pd.DataFrame(
            self._coordinates.to_user(rows, exact=True).T,
            index=pd.Index(self.parameters, name="parameter"),
            columns=["estimate", "lower", "upper"],
        )

    def contains(self, params: Any) -> bool:
        """Whether it holds a dict of parameters, or a result's point estimate."""
        space = self._space
        x = space.point(as_dict(params), "params")
        if (x < space.low).any() or (x > space.high).any() or not space.allowed(x[None])[0]:
            return False
        return bool(self._bowl.rise(self._coordinates.from_user(x)) <= self.cutoff)

    def boundary(self, first: str, second: str) -> Array:
        """The outline of its shadow on two parameters, as rows of points. `bc.plots.pairs` draws it."""
        pair = [self.parameters.index(one_of("parameter", name, self.parameters)) for name in (first, second)]
        if first == second:
            raise InputError(f"boundary got {first!r} twice. Give two parameters, or read intervals for one.")
        plane = np.linalg.svd(self._axes[pair], full_matrices=False)[2]
        angles = np.linspace(0, 2 * np.pi, 361)
        u = self._bowl.vertex + np.column_stack([np.cos(angles), np.sin(angles)]) @ plane @ self._axes.T
        return self._coordinates.to_user(u, exact=True)[:, pair]

    @property
    def _axes(self) -> Array:
        return self._bowl.axes(self.cutoff)
