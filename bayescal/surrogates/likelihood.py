"""The targets' likelihood as a function of misfits, with its gradient.

Every target scores the predicted outputs itself, so any family works, a user's own included. A parameter that only
the likelihood uses, such as a calibrated sd, is passed on as it is. Interval targets alone are treated apart, since
a likelihood of 0 or 1 has no gradient: their edges are softened.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy

from bayescal.numerics.arrays import Array, Columns
from bayescal.surrogates.regression import InputTable, Misfits
from bayescal.targets.collection import TargetSet, counted

# The step of the forward differences, in misfits and in normal scores.
_STEP = 1e-5
# The normal scores at which a parameter of the likelihood is tried, first coarsely and then about the best.
_COARSE, _FINE = np.linspace(-6, 6, 25), np.linspace(-0.5, 0.5, 11)


class MisfitLikelihood:
    """`misfits` have a row for each point, and `scores` are the points' normal scores.

    `powers` raise each cell's likelihood to a power. `softness` is the sd, in misfits, of the half-normal by which
    the likelihood falls outside each interval.
    """

    def __init__(self, targets: TargetSet, misfits: Misfits, table: InputTable) -> None:
        self._targets, self.misfits, self._table = targets, misfits, table
        self._smooth = [name for name, target in targets.items() if target._family != "interval"]
        self.low, self.high = np.full(misfits.size, -np.inf), np.full(misfits.size, np.inf)
        self.is_interval = np.zeros(misfits.size, dtype=bool)
        self.counts = np.concatenate([counted(target)[target._present] for target in targets.values()])
        for name in set(targets) - set(self._smooth):
            columns = misfits.columns[name]
            self.low[columns], self.high[columns] = misfits.scales[name].limits()
            self.is_interval[columns] = True
        self.low[~self.counts], self.high[~self.counts] = -np.inf, np.inf

    def __call__(self, misfits: Array, scores: Array, powers: Array | float = 1.0, softness: Any = None) -> Array:
        """The log-likelihood. Without `softness`, the interval targets are left out."""
        params, powers = self._params(scores), np.broadcast_to(powers, self.misfits.size)
        total = np.zeros(len(misfits))
        for name in self._smooth:
            columns = self.misfits.columns[name]
            total += self._cells(name, misfits[:, columns], params) @ powers[columns]
        if softness is not None and self.is_interval.any():
            total -= ((self.beyond(misfits) / softness) ** 2).sum(axis=1) / 2
        return np.where(np.isnan(total), -np.inf, total)

    def beyond(self, misfits: Array) -> Array:
        """How far each cell lies above its interval, or below it if negative. It is 0 for other targets."""
        return misfits - np.clip(misfits, self.low, self.high)

    def gradient(self, misfits: Array, scores: Array, powers: Array, softness: Array) -> tuple[Array, Array]:
        """The log-likelihood's slopes in the misfits and in the scores. They are 0 where it is not finite."""
        by_misfit = -self.beyond(misfits) / softness**2 if self.is_interval.any() else np.zeros(misfits.shape)
        by_score, params = np.zeros(scores.shape), self._params(scores)
        moved = {at: self._params(scores + _STEP * (np.arange(scores.shape[1]) == at)) for at in self.parameters}
        with np.errstate(invalid="ignore"):
            for name in self._smooth:
                columns = self.misfits.columns[name]
                own, own_powers = misfits[:, columns], powers[columns]
                cells = self._cells(name, own, params)
                by_misfit[:, columns] = self._slopes(name, own, params, cells, own_powers)
                for at in self._parameters_of[name]:
                    by_score[:, at] += (self._cells(name, own, moved[at]) - cells) @ own_powers / _STEP
        return np.where(np.isfinite(by_misfit), by_misfit, 0), np.where(np.isfinite(by_score), by_score, 0)

    def residuals(self, misfits: Array) -> Array:
        """For least squares. An interval pulls toward its middle, and one with an open end only from outside."""
        open_ended = self.is_interval & ~np.isfinite(self.high - self.low)
        return np.where(open_ended, 3 * self.beyond(misfits), misfits * self.counts)

    def order_of_fit(self, outputs: Columns) -> Array:
        """The runs' positions, by their sums of squared residuals."""
        return np.argsort((self.residuals(self.misfits(outputs)) ** 2).sum(axis=1), kind="stable")

    def precisions(self, point: Array) -> Array:
        """Each misfit's precision at these normal scores. It is 1 unless the target names a parameter."""
        precisions, params = np.ones(self.misfits.size), self._params(point[None].repeat(3, axis=0))
        for name in self._smooth:
            columns = self.misfits.columns[name]
            if self._parameters_of[name] and self._groups[name] is None:
                below, at, above = self._cells(name, np.outer([-0.3, 0, 0.3], precisions[columns]), params)
                with np.errstate(invalid="ignore"):
                    curvatures = (2 * at - below - above) / 0.3**2
                precisions[columns] = np.where(np.isfinite(curvatures) & (curvatures > 0), curvatures, 1)
        return precisions

    def fit_parameters(self, misfits: Array, point: Array, columns: list[int]) -> tuple[Array, Array]:
        """`point` with these of the likelihood's parameters at their best, on average over the rows; and their sds."""
        point, sds = point.copy(), np.ones(len(point))
        for at in columns:
            for grid in (_COARSE, _FINE):
                tried = grid if grid is _COARSE else point[at] + grid
                scores = np.tile(point, (len(tried) * len(misfits), 1))
                scores[:, at] = tried.repeat(len(misfits))
                values = self(np.tile(misfits, (len(tried), 1)), scores).reshape(len(tried), -1).mean(axis=1)
                values = np.maximum(values - tried**2 / 2, -1e300)
                point[at] = tried[values.argmax()]
            spread = scipy.special.softmax(values) @ (tried - point[at]) ** 2
            sds[at] = np.sqrt(spread + (_FINE[1] - _FINE[0]) ** 2 / 4)
        return point, sds

    @cached_property
    def parameters(self) -> list[int]:
        """The columns of the parameters that the likelihood itself uses."""
        return sorted({at for used in self._parameters_of.values() for at in used})

    @cached_property
    def _parameters_of(self) -> dict[str, list[int]]:
        names, found = self._table.space.names, {}
        for name in self._smooth:
            target = self._targets[name]
            found[name] = [names.index(each) for each in set(target._named.values()) if each in names]
            if target._family == "custom":
                params = self._table.params(0.5 * np.eye(len(names) + 1, len(names), k=-1))
                cells = self._cells(name, np.full((len(names) + 1, self.misfits.scales[name].size), 0.3), params)
                found[name] = np.flatnonzero((cells[1:] != cells[0]).any(axis=1)).tolist()
        return found

    @cached_property
    def _groups(self) -> dict[str, Array | None]:
        """For each target, a number for each cell, shared by the cells whose likelihoods depend on each other.

        It is None where every cell stands alone.
        """
        found: dict[str, Array | None] = {}
        for name in self._smooth:
            present = np.atleast_1d(self._targets[name]._present)
            cells = np.flatnonzero(present)
            if self._are_independent(name, cells):
                found[name] = None
            else:
                rows = cells // present.shape[-1]
                found[name] = rows if self._are_independent(name, rows) else 0 * rows
        return found

    def _are_independent(self, name: str, groups: Array) -> bool:
        """Whether moving half of the groups leaves the likelihoods of the other half alone."""
        moved = np.unique(groups, return_inverse=True)[1] % 2 == 0
        params = self._params(np.zeros((3, self._table.space.size)))
        before, *after = self._cells(name, 0.1 + 0.2 * np.array([0 * moved, moved, ~moved]), params)
        return np.allclose(np.where(moved, after[1], after[0]), before, rtol=1e-12, atol=1e-10)

    def _slopes(self, name: str, misfits: Array, params: Columns, cells: Array, powers: Array) -> Array:
        """By forward differences, which move one cell of every group at a time."""
        groups, target = self._groups[name], self._targets[name]
        if groups is None:
            return (self._cells(name, misfits + _STEP, params) - cells) * (powers / _STEP)
        if target._family == "multivariate-normal":
            return self._correlated_slopes(name, target, misfits, powers)
        firsts = np.flatnonzero(np.diff(groups, prepend=-1))
        group_of = np.searchsorted(firsts, np.arange(len(groups)), side="right") - 1
        places, slopes = np.arange(len(groups)) - firsts[group_of], np.empty(misfits.shape)
        for place in range(places.max() + 1):
            moved = places == place
            changes = (self._cells(name, misfits + _STEP * moved, params) - cells) * powers
            slopes[:, moved] = np.add.reduceat(changes, firsts, axis=1)[:, group_of[moved]] / _STEP
        return slopes

    def _correlated_slopes(self, name: str, target: Any, misfits: Array, powers: Array) -> Array:
        """In closed form, since differences would cost an evaluation for each cell."""
        scale, present = self.misfits.scales[name], target._present
        outputs = scale.outputs(misfits)
        white = target._whiten(target.observed - outputs)[:, present] * powers * target.weight[present]
        by_output = scipy.linalg.solve_triangular(target._factor.T, white.T, check_finite=False).T
        return by_output * (scale.outputs(misfits + _STEP) - outputs)[:, present] / _STEP

    def _cells(self, name: str, misfits: Array, params: Columns) -> Array:
        cells = self._targets.cells(name, {name: self.misfits.scales[name].outputs(misfits)}, params)
        return (
            cells.reshape(len(misfits), misfits.shape[1])
            if cells.size == misfits.size
            else cells[:, self._targets[name]._present]
        )

    def _params(self, scores: Array) -> Columns:
        return self._table.params(scores) if self._uses_params else {}

    @cached_property
    def _uses_params(self) -> bool:
        return any(target._named or target._family == "custom" for target in self._targets.values())
