"""Central composite designs that adapt to the objective's curvature and noise.

Finite differences of a noisy objective measure only the noise. An `AdaptiveDesign` instead repeats these steps:

1. Run a central composite design about a point. Its repeated centre runs measure the noise.
2. Fit a quadratic, a `LocalModel`, to these runs and to earlier ones that lie within the design.
3. Turn and stretch the design, so that the objective increases by a few noise sds along each of its axes.

The axes are then also the right steps for any search. `refine` repeats the steps about an optimum until the
curvature is known well enough for standard errors. All Hessians under noise come from here.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayescal.methods.noise import Noise
from bayescal.methods.optimizers.local_model import LocalModel, coded, design_inside, narrowed, smooth_through_outputs
from bayescal.methods.optimizers.objective import Evaluations, ObjectiveFunction, mean_value
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import central_composite
from bayescal.numerics.quadratic import fit_quadratic

# Runs at the centre of each design, which give the noise three degrees of freedom.
CENTRES = 4
# In log-likelihood units: a noise sd below this does not matter.
_NEGLIGIBLE_NOISE = 5e-4
# The degrees of freedom that earlier measures of the noise keep once the design has moved, and while it has not.
_KEPT_DF, _KEPT_DF_IN_PLACE = 9, 30
# A new variance outside these multiples of the known one replaces it. Chance gives that about once in a hundred.
_LEAST_VARIANCE_RATIO, _MOST_VARIANCE_RATIO = 1 / 30, 6
# A design that moves by less than this share of its radius is taken to have the same noise.
_IN_PLACE = 0.3
# Roughness is measured at six points of a line, over a share of the radius too short for cubic terms to show.
_LINE, _LINE_RADIUS = np.linspace(-1.0, 1.0, 6)[:, None], 0.15
# A point is clearly worse than the incumbent if it is higher by this many noise sds plus log-likelihood units.
_WORSE_SDS, _WORSE_UNITS = 3, 0.05

# From its centre to its edge, one design should see the objective increase by this many noise sds, and by more
# for each parameter, since the smallest of many curvatures is the hardest to measure.
_INCREASE_SDS, _INCREASE_SDS_PER_PARAMETER = 4, 0.6
# That falls with this power of the pooled runs. It is just under a half, so that precision still improves.
_POOLING_POWER = 0.45
# In log-likelihood units: the least increase, a tenth of a standard error from the centre.
_LEAST_INCREASE = 0.005
# In prior spreads. A design stops growing there, along a direction that the objective ignores.
_WIDEST = 2.0
# The factors by which an axis may change at once. Growth is the riskier, since it extrapolates.
_MOST_GROWTH, _MOST_SHRINKAGE = 2.5, 10.0
# Where a quadratic does not fit, every axis is multiplied by this at most.
_MISFIT_SHRINKAGE = 0.8
# A quadratic does not fit if its residual sd is this many noise sds, or this many times that of the smoothed outputs.
_MISFIT_SDS, _MISFIT_RATIO = 4, 1.3
# The design is stable once no axis changes by this factor, which noise in the curvatures alone seldom causes.
_STABLE = 1.8
# Earlier runs join a fit if they lie within this many radii of the design's centre.
_POOLED_RADIUS = 1.3
# To clear the constraint, a design takes up to this many moves of this share of its radius, shrinking each time.
_CLEARING_MOVES, _CLEARING_STEP, _CLEARING_SHRINKAGE = 8, 0.25, 0.9

# `refine` ends when each curvature is known to this share, which gives the standard errors to a twentieth, and
# the estimate's expected loss is this many log-likelihood units a parameter: 0.14 standard errors.
_WANTED_ERROR, _WANTED_GAP = 0.1, 0.01
# It sizes the design for at most this many pooled designs.
_PLANNED_DESIGNS = 10
# In radii of the design: how far its quadratic is followed.
TRUST_RADIUS = 2.0
# A move is refused if the mean of this many fresh runs is higher by this many noise sds: two of its standard errors.
_CONFIRMING_RUNS, _CONFIRMING_SDS = 4, 1.5

# From a fitted model and the estimate to whether the estimate should move to the model's minimum.
MoveRule = Callable[[LocalModel, Array], bool]


class Incumbent(NamedTuple):
    """The last point that was not clearly worse than the one before it."""

    point: Array
    # A point whose value is above this is clearly worse.
    limit: float


class AdaptiveDesign:
    """A design's axes, the noise and the latest fit, kept up to date as a search moves.

    Attributes:
        axes: A column for each axis. Along each, the objective has the matching one of `curvatures`.
        centre: Where the last design stood, which near a bound is not where it was asked for.
        value, noise_sd: The objective's mean and sd where the noise was last measured.
        model: The last quadratic, or None if there is none to trust. `pooled` holds the runs behind it.
        stable: Whether the last design left the axes much as they were.
        least_increase: A search that is still far from its end may set this, to get a wider design.
        cost: The runs of one design.
    """

    def __init__(self, objective: ObjectiveFunction, axes: Array) -> None:
        self.objective, size = objective, objective.size
        self._widest = np.minimum((objective.high - objective.low) / 2, _WIDEST)
        self.axes, self.curvatures, self.centre = narrowed(axes, self._widest), np.ones(size), np.zeros(size)
        self.value, self.noise_sd, self._noise_df = np.inf, 0.0, 0
        self.model: LocalModel | None = None
        self.pooled = Evaluations.none(size)
        self.stable, self.least_increase, self.cost = False, 0.0, design_cost(size)
        self._incumbent: Incumbent | None = None
        outer = central_composite(size, centres=0)
        self._outer = outer / np.linalg.norm(outer, axis=1).max()
        self._rng = np.random.default_rng(0)

    @property
    def is_noise_free(self) -> bool:
        """Whether the noise is too small to matter."""
        return self.noise_sd < _NEGLIGIBLE_NOISE * self.objective.unit

    @property
    def is_affordable(self) -> bool:
        """Whether the search's limit allows three designs in all, and has one left."""
        return 3 * self.cost <= self.objective.limit and self.repeats_for(0) > 0

    def repeats_for(self, stable_runs: int) -> int:
        """How many designs to run next, so that a pool of `stable_runs` grows by half. 0 if no runs are left."""
        # The margin is for `_measure_roughness`, which takes more runs than the centres do.
        return min(max(stable_runs // (2 * self.cost), 1), self.objective.remaining // (self.cost + 3))

    def wanted_increase(self, runs: int = 0) -> float:
        """The objective's best increase from the centre to the edge, if `runs` are to be pooled.

        A wide design sees through the noise, and a narrow one has less bias. More runs allow a narrower one.
        """
        sds = _INCREASE_SDS + _INCREASE_SDS_PER_PARAMETER * self.objective.size
        sds *= (self.cost / max(runs, self.cost)) ** _POOLING_POWER
        rounding = 1e-11 * abs(self.value) if np.isfinite(self.value) else 0.0
        return max(sds * self.noise_sd, self.least_increase, _LEAST_INCREASE * self.objective.unit, rounding)

    def update(self, point: Array) -> None:
        """`fit_about` where the budget allows, or else `rescale_about`."""
        if self.is_affordable:
            self.fit_about(point)
        else:
            self.rescale_about(point)

    def fit_about(self, point: Array, repeats: int = 1, planned_runs: int = 0) -> LocalModel | None:
        """Run `repeats` designs near `point`, fit a quadratic, and size the axes for a pool of `planned_runs`.

        With `planned_runs`, the fit goes through the outputs where that helps. Returns None, and halves the
        axes, if too many runs failed to fix a quadratic.
        """
        objective = self.objective
        outer = np.concatenate([self._rotated() for _ in range(repeats)])
        centre, axes = self._placed(point, outer)
        self.pooled = Evaluations.join([self.pooled, objective.run_whole(centre + outer @ axes.T)])
        in_place = self.stable and bool(np.linalg.norm(coded(centre, self.centre, axes)) < _IN_PLACE)
        pooled = Evaluations.join([self.pooled, self.measure_noise(centre, CENTRES * repeats, in_place)])
        self.centre = centre
        self.pooled = pooled[np.linalg.norm(coded(pooled.u, centre, axes), axis=1) <= _POOLED_RADIUS]
        fit = fit_quadratic(coded(self.pooled.u, centre, self.axes), self.pooled.values)
        if fit is None:
            self.axes, self.stable, self.model = self.axes / 2, False, None
            return None
        model, smoothed_sd = LocalModel(objective, centre, self.axes, fit, self.noise_sd), np.inf
        if planned_runs and (smoothed := smooth_through_outputs(objective, fit, self.pooled, centre, self.axes, point)):
            fit, smoothed_sd = smoothed
            model = LocalModel(objective, centre, self.axes, fit, self.noise_sd, unsmoothed=model)
        self.model, increase = model, self.wanted_increase(planned_runs)
        # A curvature that cannot be told from 0 calls for a wider design, however large its error.
        curvatures = np.where(model.insignificant, np.minimum(model.curvatures, increase), model.curvatures)
        misfit = self._misfits(model) or model.error_sd > _MISFIT_RATIO * smoothed_sd
        self._stretch(model.axes, curvatures, increase, misfit)
        return model

    def rescale_about(self, point: Array) -> None:
        """Size the axes from two runs on each, without turning them. It is the cheap form of `fit_about`."""
        centre, axes = design_inside(point, self.axes, self.objective.low, self.objective.high)
        ends = self.objective(np.concatenate([centre + axes.T, centre - axes.T])).reshape(2, -1)
        self.measure_noise(centre)
        self.centre, increase = centre, self.wanted_increase()
        with np.errstate(invalid="ignore"):
            curvatures = np.abs(ends.sum(axis=0) - 2 * self.value)
        # An axis with one end failed keeps its length, and one with both is cut to a third.
        unknown = 2 * increase * np.where(np.isfinite(ends).any(axis=0), 1, 9)
        curvatures = np.where(np.isfinite(curvatures), np.maximum(curvatures, increase / 4), unknown)
        self._stretch(axes, curvatures, increase, misfit=False)

    def measure_noise(self, point: Array, count: int = CENTRES, in_place: bool = False) -> Evaluations:
        """Update `value` and `noise_sd` from `count` runs at `point`, and return the runs.

        `in_place` says that the noise is known to be the same as where it was last measured.
        """
        if self.objective.repeatable:
            return self._measure_roughness(point, in_place)
        runs = self.objective.run_whole(np.tile(point, (count, 1)))
        self.value, noise = mean_value(runs.values), Noise(runs.values, runs.runs, self.objective.evaluator.n)
        if noise.df:
            self._pool_variance(noise.sd**2, noise.df, in_place)
        return runs

    def or_incumbent(self, point: Array) -> Array:
        """After the noise was measured at `point`: itself, or the incumbent if `point` is clearly worse."""
        model, incumbent = self.model, self._incumbent
        # Pooled designs say more of a point among them than a few runs do, unless those runs contradict them.
        if model is not None and len(self.pooled) > 2 * self.cost and not self._misfits(model):
            as_expected = self.value < (model.unsmoothed or model)(point[None])[0] + _WORSE_SDS * model.error_sd
            if as_expected and model.distance(point, model.centre) < 1:
                return point
        if incumbent is not None and self.value > incumbent.limit and (point != incumbent.point).any():
            return incumbent.point
        if np.isfinite(self.value):
            limit = self.value + _WORSE_SDS * self.noise_sd + _WORSE_UNITS * self.objective.unit
            self._incumbent = Incumbent(point, limit)
        return point

    def backtrack_if_worse(self, point: Array) -> Array:
        """After a design at `point`: itself, or the incumbent, with the axes halved, if `point` is clearly worse."""
        kept = self.or_incumbent(point) if (self.centre == point).all() else point
        if kept is not point:
            self.axes, self.curvatures, self.stable, self.model = self.axes / 2, self.curvatures / 4, False, None
            self.objective.record(kept, np.nan)
        return kept

    def forget(self) -> None:
        """Keep only the axes, for when the objective has changed, as it does with more lives."""
        self._noise_df, self._incumbent, self.model, self.pooled = 0, None, None, self.pooled[:0]

    def _measure_roughness(self, point: Array, in_place: bool) -> Evaluations:
        """Where repeats agree, the noise is the scatter about a parabola on a short line (Moré and Wild 2011)."""
        objective, direction = self.objective, self._rng.standard_normal(len(point))
        step = _LINE_RADIUS * self.axes @ direction / np.linalg.norm(direction)
        first, last = objective.clip(point - step), objective.clip(point + step)
        runs = objective.run_whole(np.concatenate([point[None], first + (last - first) * (_LINE + 1) / 2]))
        self.value, fit = float(runs.values[0]), fit_quadratic(_LINE, runs.values[1:])
        if fit is not None and fit.residual_df:
            self._pool_variance(fit.residual_sd**2, fit.residual_df, in_place)
        return runs

    def _pool_variance(self, variance: float, df: int, in_place: bool) -> None:
        known = self.noise_sd**2
        # The noise changes from place to place, so what is known is dropped once it disagrees.
        agrees = _LEAST_VARIANCE_RATIO * known < variance < _MOST_VARIANCE_RATIO * known
        known_df = min(self._noise_df, _KEPT_DF_IN_PLACE if in_place else _KEPT_DF if agrees else 0)
        self._noise_df = df + known_df
        self.noise_sd = float(np.sqrt((df * variance + known_df * known) / self._noise_df))

    def _rotated(self) -> Array:
        """The design without its centre, turned at random so that pooled designs expose a lack of fit."""
        return self._outer @ np.linalg.qr(self._rng.standard_normal(self.axes.shape))[0] * self._rng.choice([-1, 1])

    def _placed(self, point: Array, outer: Array) -> tuple[Array, Array]:
        """A centre and axes that put the points `outer` within the bounds, and most of them within the constraint."""
        objective = self.objective
        centre, axes = design_inside(point, self.axes, objective.low, objective.high)
        for _ in range(_CLEARING_MOVES):
            allowed = objective.allowed(centre + outer @ axes.T)
            if allowed.all() or not allowed.any():
                break
            away = -outer[~allowed].mean(axis=0)
            moved = centre + _CLEARING_STEP * axes @ away / max(np.linalg.norm(away), 0.1)
            if objective.allowed(moved[None])[0]:
                centre, axes = design_inside(moved, _CLEARING_SHRINKAGE * axes, objective.low, objective.high)
        return centre, axes

    def _misfits(self, model: LocalModel) -> bool:
        return model.error_sd > max(_MISFIT_SDS * self.noise_sd, self.wanted_increase() / 2)

    def _stretch(self, axes: Array, curvatures: Array, increase: float, misfit: bool) -> None:
        """Set the axes so that the objective increases by `increase` along each."""
        most = _MISFIT_SHRINKAGE if misfit else _MOST_GROWTH
        factors = np.clip(np.sqrt(2 * increase / curvatures), 1 / _MOST_SHRINKAGE, most)
        stretched = narrowed(axes * factors, self._widest)
        # Narrowing mixes the axes, so they are turned again to where the Hessian is diagonal.
        change = coded(stretched.T, np.zeros(len(axes)), axes).T
        self.curvatures, turn = np.linalg.eigh(change.T * curvatures @ change)
        self.curvatures = np.maximum(self.curvatures, 1e-9 * increase)
        self.axes = stretched @ turn
        ratios = np.linalg.svd(change, compute_uv=False)
        self.stable = bool(ratios[0] < _STABLE and ratios[-1] > 1 / _STABLE)


def design_cost(size: int) -> int:
    """The runs of one design for `size` parameters."""
    return len(central_composite(size, CENTRES))


def refine(
    design: AdaptiveDesign,
    point: Array,
    should_move: MoveRule,
    spare: int = 0,
    least_runs: int = 0,
    increase: float = 0.0,
) -> Array:
    """Pool designs about `point` until `design.model` is precise and has `least_runs`, or only `spare` runs are left.

    The point moves to the model's minimum whenever `should_move` says so. Returns the point. `increase` is the
    least by which the objective is to increase across the design, for a caller that needs a wide one.
    """
    objective, stable_runs = design.objective, 0
    if design.model is not None and design.stable and _is_precise(design.model) and not is_lower(design.model, point):
        return point
    planned_runs = min((objective.remaining - spare) // 2, _PLANNED_DESIGNS * design.cost)
    # Standard errors describe the objective over one standard error, so the design is at least that wide.
    design.least_increase = max(increase, objective.unit / 2)
    while repeats := min(design.repeats_for(stable_runs), max(objective.remaining - spare, 0) // design.cost):
        model = design.fit_about(point, repeats, planned_runs)
        stable_runs = stable_runs + repeats * design.cost if design.stable else 0
        if model is None:
            continue
        if should_move(model, point):
            point = _move_to_minimum(design, model, point)
        elif design.stable and (design.is_noise_free or (_is_precise(model) and len(design.pooled) >= least_runs)):
            break
    return point


def is_lower(model: LocalModel, point: Array) -> bool:
    """The usual `MoveRule`: whether the model's minimum is likely to be a better estimate than `point`."""
    return model.gap(point) > 2 * model.expected_gap + _WANTED_GAP * model.objective.unit


def never(model: LocalModel, point: Array) -> bool:
    """The `MoveRule` for an estimate that must stand."""
    return False


def shortfall(model: LocalModel, point: Array) -> float:
    """A lower confidence limit for how far `point` lies above the minimum."""
    # The root of the gap that chance gives is about a χ variable, whose sd is 0.7 / √d of its size. Two are allowed.
    allowance = np.sqrt(model.expected_gap) * (1 + 1.5 / np.sqrt(len(point)))
    return float(max(np.sqrt(model.gap(point)) - allowance, 0.0) ** 2)


def _is_precise(model: LocalModel) -> bool:
    wanted_gap = _WANTED_GAP * model.objective.unit * len(model.centre)
    return model.relative_error <= _WANTED_ERROR and model.expected_gap <= wanted_gap


def _move_to_minimum(design: AdaptiveDesign, model: LocalModel, point: Array) -> Array:
    """The model's minimum, or `point` if fresh runs say that the minimum is worse."""
    objective, moved = design.objective, model.minimum(point, TRUST_RADIUS)
    if objective.remaining >= 2 * _CONFIRMING_RUNS:
        here, there = objective.mean_at(point, _CONFIRMING_RUNS), objective.mean_at(moved, _CONFIRMING_RUNS)
        if not there < here + _CONFIRMING_SDS * design.noise_sd + model.bias_between(point, moved):
            return point
    objective.record(moved, model(moved[None])[0])
    return moved
