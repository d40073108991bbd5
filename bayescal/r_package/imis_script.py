"""A problem from a script for R's IMIS package, which has a prior's density and a sampler of it, and no more.

Our methods need a prior that is a map from normal scores. So a reference prior q is fitted to the script's draws, and
the likelihood is multiplied by prior / q. The posterior is then the script's own, however well or badly q fits.
"""

import warnings
from collections.abc import Generator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bayescal.checks import listed, variable_name
from bayescal.errors import CalibrationWarning, InputError, Notice
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import normal_scores
from bayescal.priors.draws import DrawsPrior
from bayescal.priors.joint import Block
from bayescal.priors.smoothed import apparent_bounds
from bayescal.priors.space import ParameterSpace
from bayescal.problem.definition import Problem
from bayescal.problem.outside import AlikeRuns, Needs, RunRequest
from bayescal.r_package.arguments import WorkspaceFunction

# A bound is sought outward from this many of the furthest draws. It is taken if this many searches end at it.
_SEARCHES, _AGREEING = 12, 3
# These find a bound to a part in 10^13 of the draws' range. Searches agree if they are within a far larger share.
_BISECTIONS, _AGREEMENT = 44, 1e-10
# A bound within this share of the range from 0 is 0: a density that only underflows there goes on to it.
_NEAR_ZERO = 1e-3
# Draws do not come from a density if, where they end, its log is still within this of its median,
_STILL_DENSE = 3.0
# and it goes on for this share of their range.
_WELL_BEYOND = 0.05
# Sets that show whether the density depends on a parameter, or is 0 where the reference prior is not.
_TRIAL_SETS = 1024


class ScriptPrior:
    """The script's `prior`, as a log density of matrices."""

    def __init__(self, log_density: WorkspaceFunction, draws: Array, titles: list[str]) -> None:
        self._log_density, self.names = log_density, _usable_names(titles)
        self._cut_short: list[str] = []
        heights = self(draws)
        if np.isfinite(heights).mean() < 0.5:
            raise InputError(
                f"prior() is 0, or no number, at {np.mean(~np.isfinite(heights)):.0%} of the draws of sample.prior(). "
                "The two must describe the same prior, and prior() must return a density and not its log."
            )
        self._draws, self._heights = draws[np.isfinite(heights)], heights[np.isfinite(heights)]

    def __call__(self, x: Array) -> Array:
        return np.atleast_1d(self._log_density(dict(zip(self.names, x.T, strict=True))))

    def is_positive(self, columns: dict[str, Array]) -> Array:
        return self(np.column_stack([columns[name] for name in self.names])) > -np.inf

    def reference(self) -> dict[Any, Any]:
        """Priors with its support: uniform where it is, and otherwise fitted to its draws."""
        lows, highs = self._bounds(-1), self._bounds(1)
        if self._cut_short:
            text = (
                f"prior() goes on beyond where sample.prior() stops drawing {listed(dict.fromkeys(self._cut_short))}. "
                "The ends of the draws were taken as bounds. Make the two functions describe the same prior."
            )
            warnings.warn(str(Notice("prior-mismatch", text)), CalibrationWarning, stacklevel=2)
        priors: dict[Any, Any] = {
            name: (lows[name], highs[name])
            for at, name in enumerate(self.names)
            if np.isfinite([lows[name], highs[name]]).all() and self._is_flat_in(at)
        }
        if others := tuple(name for name in self.names if name not in priors):
            priors[others] = _Reference(pd.DataFrame(self._draws, columns=self.names), lows, highs)
        places = {key: self.names.index(key[0] if isinstance(key, tuple) else key) for key in priors}
        return {key: priors[key] for key in sorted(priors, key=places.__getitem__)}

    def _is_flat_in(self, column: int) -> bool:
        moved = self._draws[:_TRIAL_SETS].copy()
        moved[:, column] = np.random.default_rng(0).permutation(moved[:, column])
        return np.allclose(self(moved), self._heights[:_TRIAL_SETS], rtol=0, atol=1e-9)

    def _bounds(self, side: int) -> dict[str, float]:
        """Each parameter's lower or upper bound, by bisection for where the density becomes 0."""
        furthest = np.argsort(-side * self._draws, axis=0)[:_SEARCHES].T
        spans = np.ptp(self._draws, axis=0)
        columns = np.repeat(np.arange(len(self.names)), furthest.shape[1])
        x, rows = self._draws[furthest.ravel()], np.arange(furthest.size)

        def is_inside(values: Array) -> Array:
            x[rows, columns] = values
            return self(x) > -np.inf

        inner = x[rows, columns]
        outer = inner + side * spans[columns]
        endless = is_inside(outer)
        for _ in range(_BISECTIONS):
            middle = (inner + outer) / 2
            inside = is_inside(middle)
            inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
        ends = np.where(endless, side * np.inf, inner).reshape(furthest.shape)
        return {name: self._bound(at, side, ends[at], furthest[at]) for at, name in enumerate(self.names)}

    def _bound(self, column: int, side: int, ends: Array, furthest: Array) -> float:
        values, end = self._draws[:, column], side * (side * ends).max()
        span, last = np.ptp(values), values[furthest[0]]
        dense = np.median(self._heights[furthest]) > np.median(self._heights) - _STILL_DENSE
        if dense and side * (end - last) > _WELL_BEYOND * span and apparent_bounds(values)[side > 0] == last:
            self._cut_short.append(self.names[column])
            return float(last)
        if not np.isfinite(end):
            return float(end)
        agreed = (np.abs(ends - end) < _AGREEMENT * span).sum() >= _AGREEING
        if side * end <= _AGREEMENT * span and (not agreed or abs(end) < _NEAR_ZERO * span):
            return 0.0
        # Where a bound depends on other parameters, the density itself rules sets out.
        return float(side * max(side * float(f"{end:.12g}"), side * last)) if agreed else side * np.inf


class _Reference(DrawsPrior):
    """Its misfit is corrected, so there is nothing to warn of."""

    def _block(self, names: tuple[str, ...]) -> Block:
        with warnings.catch_warnings(action="ignore", category=CalibrationWarning):
            block = super()._block(names)
        block.notices = ()
        return block


class _Corrected(WorkspaceFunction):
    """R's log of likelihood × prior, less the reference prior's log density."""

    def __init__(self, log_posterior: WorkspaceFunction, names: list[str], space: ParameterSpace) -> None:
        super().__init__(log_posterior._ask_r, log_posterior._record)
        self._names, self._space = names, space

    def _run_many(self, runs: RunRequest, needs: Needs) -> Generator[list[AlikeRuns], None, None]:
        def in_order(names: Any) -> Array:
            return runs.x[:, [runs.names.index(name) for name in names]]

        reference = self._space.log_prior(in_order(self._space.names)) - np.log(self._space.allowed_share)
        reference = reference[None] if runs.vectorized else reference[:, None]
        for part in super()._run_many(runs._replace(names=tuple(self._names), x=in_order(self._names)), needs):
            yield [
                each if each.failure else each._replace(numbers=each.numbers - reference[each.positions])
                for each in part
            ]


def script_problem(prior: ScriptPrior, log_posterior: WorkspaceFunction, vectorized: bool) -> Problem:
    priors = prior.reference()
    space, constraint = ParameterSpace(priors, None, True), None
    trial = space.from_scores(normal_scores(_TRIAL_SETS, space.size, np.random.default_rng(0)))
    if not prior.is_positive(space.columns(trial)).all():
        constraint = _Support(prior)
        space = ParameterSpace(priors, constraint, True)
    simulator = _Corrected(log_posterior, prior.names, space)
    return Problem.from_log_likelihood(simulator, priors, vectorized=vectorized, constraint=constraint)


class _Support:
    """The constraint that the script's prior is above 0. Like any constraint in R, it takes all sets at once."""

    def __init__(self, prior: ScriptPrior) -> None:
        self._prior = prior

    def __call__(self, params: dict[str, Any]) -> Array:
        return self._prior.is_positive(params)

    def _verdicts(self, columns: dict[str, Array], vectorized: bool) -> Array:
        return self(columns)


def _usable_names(titles: list[str]) -> list[str]:
    with suppress(InputError):
        if len(set(titles)) == len(titles):
            return [variable_name("parameter", title) for title in titles]
    return [f"theta{at + 1}" for at in range(len(titles))]
