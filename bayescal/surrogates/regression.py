"""A regression of all of a simulator's outputs on the parameters, with its own error.

The outputs become misfits (scales.py). Each parameter enters as its normal score, its value or the log of its value,
whichever makes the misfits most nearly linear. A polynomial then fits the rest (polynomial.py).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, pairwise

import numpy as np
import scipy

from bayescal.numerics.arrays import Array, Columns
from bayescal.priors.joint import PullBack
from bayescal.priors.space import ParameterSpace
from bayescal.surrogates.polynomial import Polynomial, fit_polynomial
from bayescal.surrogates.scales import NOISE_SOFTNESS, OutputScale
from bayescal.targets.collection import TargetSet

SCORE, VALUE, LOG_VALUE = range(3)
# The splines cover the normal scores up to this, at this spacing. Their error is about 1e-8 prior sds.
_LAST_SCORE, _SPACING = 8.0, 1 / 32
# An error of all misfits together that changes no importance weight by more than a few per cent.
_NEGLIGIBLE_ERROR = 0.02
# A link or an input is changed only for this much less squared error, so that noise does not decide.
_CLEARLY_BETTER = 0.9
# The offset in a log, in sds of the noise. It bounds the weight of a run whose fitted mean is near 0.
_OFFSET_FOR_NOISE = 0.5


class InputTable:
    """Splines from normal scores to the parameters' values and their logs, since SciPy's quantiles are slow."""

    def __init__(self, space: ParameterSpace) -> None:
        self.space = space
        self._grid = np.arange(-_LAST_SCORE, _LAST_SCORE + _SPACING / 2, _SPACING)
        scores = np.outer(self._grid, np.ones(space.size))
        values = np.clip(space.smooth_values(scores), -1e100, 1e100)
        self.has_log = values.min(axis=0) > 0
        logs = np.log(np.where(self.has_log, values, 1))
        # (power, interval, kind, parameter)
        self._powers = scipy.interpolate.CubicSpline(self._grid, np.stack([scores, values, logs], axis=1)).c

    def __call__(self, scores: Array, kinds: Array | int) -> tuple[Array, PullBack]:
        """The inputs of the given kinds, which go on as straight lines beyond the table.

        The function that comes with them turns slopes in the inputs into slopes in the scores.
        """
        scores, pull_back = self.space.own_scores(scores)
        inside = np.clip(scores, -_LAST_SCORE, _LAST_SCORE)
        interval = np.minimum(((inside + _LAST_SCORE) / _SPACING).astype(np.intp), len(self._grid) - 2)
        size, offset = scores.shape[1], inside - self._grid[interval]
        a, b, c, d = self._powers.reshape(4, -1).take((3 * interval + kinds) * size + np.arange(size), axis=1)
        slopes = (3 * a * offset + 2 * b) * offset + c
        inputs = ((a * offset + b) * offset + c) * offset + d + slopes * (scores - inside)
        return inputs, lambda by_input: pull_back(by_input * slopes)

    def params(self, scores: Array) -> Columns:
        return self.space.columns(self(scores, VALUE)[0])


class Misfits:
    """The scales of all targets, whose cells stand side by side in one row for each run."""

    def __init__(self, scales: Mapping[str, OutputScale]) -> None:
        self.scales = scales
        ends = list(accumulate((scale.size for scale in scales.values()), initial=0))
        self.size, self.columns = ends[-1], dict(zip(scales, (slice(*pair) for pair in pairwise(ends)), strict=True))

    def __call__(self, outputs: Columns) -> Array:
        return np.hstack([scale.misfits(outputs[name]) for name, scale in self.scales.items()])

    def starting(self, outputs: Columns) -> Array:
        return np.hstack([scale.starting_misfits(outputs[name]) for name, scale in self.scales.items()])

    def working_residuals(self, outputs: Columns, misfits: Array) -> Array:
        parts = [
            scale.working_residuals(outputs[name], misfits[:, self.columns[name]])
            for name, scale in self.scales.items()
        ]
        return np.hstack(parts)

    def outputs(self, misfits: Array) -> dict[str, Array]:
        return {name: scale.outputs(misfits[:, self.columns[name]]) for name, scale in self.scales.items()}


@dataclass(frozen=True)
class OutputRegression:
    """From normal scores to misfits."""

    table: InputTable
    kinds: Array
    misfits: Misfits
    polynomial: Polynomial
    # The error at each training run, as it would be were that run new, and each run's share of the weight.
    errors: Array
    shares: Array
    # Each misfit's sd over the training runs.
    spreads: Array

    def __call__(self, scores: Array) -> Array:
        return self.polynomial(self.table(scores, self.kinds)[0])

    @cached_property
    def error_sds(self) -> Array:
        return np.sqrt(self.shares @ self.errors**2)


def fit_regression(
    table: InputTable,
    targets: TargetSet,
    scores: Array,
    outputs: Columns,
    weights: Array,
    params: Columns,
    pairs: Array | None = None,
) -> OutputRegression:
    """`weights` are 1 where the fit matters most. `params` set the standard errors that name a parameter.

    `pairs` are the rows of a stochastic simulator's runs at the same point.
    """
    noise = partial(_noise_offsets, pairs, weights)
    by_kind = np.stack([table(scores, kind)[0] for kind in (SCORE, VALUE, LOG_VALUE)])
    space, best = table.space, int(weights.argmax())
    kinds = np.where(np.isfinite(space.low) & np.isfinite(space.high), VALUE, SCORE)
    scales = {name: OutputScale(target, outputs[name], best, params, noise) for name, target in targets.items()}
    planes = _Planes(by_kind, weights)
    linked = Misfits(scales)
    kinds, error = planes.best_kinds(linked(outputs), kinds, table.has_log)
    # An output that is linear in the parameters shows it only with the identity link and their own values together.
    straight = Misfits(
        {
            name: OutputScale(target, outputs[name], best, params, linear=_may_be_linear(target._family))
            for name, target in targets.items()
        }
    )
    other_kinds, other_error = planes.best_kinds(straight(outputs), np.full(space.size, VALUE), table.has_log)
    kinds = other_kinds if other_error < _CLEARLY_BETTER * error else kinds
    with_link, without = (planes.errors(each(outputs), kinds) for each in (linked, straight))
    for name, columns in linked.columns.items():
        if without[columns].sum() < _CLEARLY_BETTER * with_link[columns].sum():
            scales[name] = straight.scales[name]
    misfits = Misfits(scales)
    inputs = by_kind[kinds, :, np.arange(space.size)].T
    values, shares = misfits(outputs), weights / weights.sum()
    tolerance = _NEGLIGIBLE_ERROR / np.sqrt(misfits.size)
    polynomial, errors = fit_polynomial(inputs, values, weights, tolerance, curved=pairs is not None)
    spreads = np.sqrt(shares @ (values - shares @ values) ** 2)
    return OutputRegression(table, kinds, misfits, polynomial, errors, shares, spreads)


def _noise_offsets(pairs: Array | None, weights: Array, cells: Array) -> Array | float:
    if pairs is None or not len(pairs):
        return 0.0
    variances = np.average((cells[pairs[:, 0]] - cells[pairs[:, 1]]) ** 2, axis=0, weights=weights[pairs[:, 0]]) / 2
    return _OFFSET_FOR_NOISE * np.sqrt(variances) / NOISE_SOFTNESS


def _may_be_linear(family: str) -> bool:
    """Other families have no likelihood outside a range, to which only a link keeps the predictions."""
    return family in ("normal", "multivariate-normal", "student-t", "interval")


class _Planes:
    """Linear fits with any choice of one kind of input for each parameter."""

    def __init__(self, by_kind: Array, weights: Array) -> None:
        self._size, self._shares = by_kind.shape[2], weights / weights.sum()
        columns = self._centred(np.hstack(list(by_kind)))
        self._columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        self._gram = self._columns.T @ self._columns + 1e-12 * np.eye(columns.shape[1])

    def errors(self, misfits: Array, kinds: Array) -> Array:
        """Each cell's mean squared residual."""
        centred, chosen = self._centred(misfits), self._chosen(kinds)
        solution = np.linalg.solve(self._gram[np.ix_(chosen, chosen)], self._columns[:, chosen].T @ centred)
        return ((centred - self._columns[:, chosen] @ solution) ** 2).sum(axis=0)

    def best_kinds(self, misfits: Array, kinds: Array, has_log: Array) -> tuple[Array, float]:
        """From `kinds`, each parameter's changed in turn if that lowers the total error. Also returns that error."""
        centred, kinds = self._centred(misfits), kinds.copy()
        products = self._columns.T @ centred
        shared, total = products @ products.T, float((centred**2).sum())

        def error_of(trial: Array) -> float:
            block = np.ix_(*[self._chosen(trial)] * 2)
            return max(total - float(np.trace(np.linalg.solve(self._gram[block], shared[block]))), 1e-11 * total)

        least = error_of(kinds)
        for parameter in range(self._size):
            for kind in (SCORE, VALUE, LOG_VALUE)[: 2 + has_log[parameter]]:
                trial = np.where(np.arange(self._size) == parameter, kind, kinds)
                if (
                    kind != kinds[parameter]
                    and (error := error_of(trial)) < _CLEARLY_BETTER ** (1 / self._size) * least
                ):
                    kinds, least = trial, error
        return kinds, least

    def _centred(self, values: Array) -> Array:
        return (values - self._shares @ values) * np.sqrt(self._shares)[:, None]

    def _chosen(self, kinds: Array) -> Array:
        return kinds * self._size + np.arange(self._size)
