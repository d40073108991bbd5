"""Stochastic approximation: Kiefer and Wolfowitz's method, and SPSA.

Both step against a gradient that they estimate by central differences. Kiefer and Wolfowitz take a difference
along every axis, and SPSA takes one along a random direction. The axes and the curvatures come from an
`AdaptiveDesign`, so that a gain of 1 is a Newton step and the user has no gains to tune.

1. Approach the optimum at a constant gain, within a trust region.
2. Measure the curvature there.
3. Run independent replications with falling gains, and average the iterates of each. Their mean is the
   estimate, and their scatter gives its Monte Carlo region.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayescal.checks import positive_number, whole_number
from bayescal.fit import Fit, Task
from bayescal.methods.optimizers.adaptive_design import AdaptiveDesign, is_lower, refine, shortfall
from bayescal.methods.optimizers.base import Optimiser
from bayescal.methods.optimizers.local_model import LocalModel, coded, nearest_inside
from bayescal.methods.optimizers.noisy_search import (
    SHARE_OF_GAIN,
    SearchPlan,
    find_one_start,
    one_start_cap,
    optimise_noisy,
)
from bayescal.numerics.arrays import Array

# From a dimension and a generator to orthonormal rows: the directions along which one iteration takes differences.
Directions = Callable[[int, np.random.Generator], Array]

# The approach ends after this many stages in a row that gain less than this many noise sds, or log-likelihood units.
_IDLE_STAGES, _GAIN_SDS, _LEAST_GAIN = 2, 3, 5e-4
# Under noise it also ends when only this share of the search's runs is left, so that there can be replications.
_LEAST_LEFT = 0.3
# Its trust region grows by this factor after a good step that it cut short, and shrinks by it after a bad one.
_RADIUS_FACTOR = 3
# The replications get this share of the runs that the approach leaves, and the curvature gets the rest.
_REPLICATING_SHARE = 0.8

# By default there are this many more replications than parameters: the degrees of freedom of Hotelling's region.
_SPARE_REPLICATIONS = 6
# Each needs this many differences for each parameter, to forget its start.
_FEWEST_SWEEPS = 8
# Their starts are scattered by this share of a difference's half-width.
_SCATTER = 0.5
# The first gain is below a Newton step, since the curvature has error. The exponent of its fall is Spall's (1998).
_FIRST_GAIN, _GAIN_DECAY = 0.7, 0.602
# This share of the iterates still shows the start, and is left out of the average.
_BURN_IN = 0.25
# Near a bound, a difference is narrowed to no less than this share, or it would measure only noise.
_LEAST_SHARE = 0.2

# The most of the budget, and the most designs, kept for checking the replications' mean.
_CHECKING_SHARE, _CHECKING_DESIGNS = 0.2, 12
# In log-likelihood units: their mean is given up if it surely lies this far above the minimum, as from bias.
_MOST_SHORTFALL = 0.05


def _every_axis(size: int, rng: np.random.Generator) -> Array:
    """The directions of Kiefer and Wolfowitz (1952)."""
    return np.eye(size)


def _random_signs(size: int, rng: np.random.Generator) -> Array:
    """The one direction of Spall (1992)."""
    return rng.choice([-1.0, 1.0], (1, size)) / np.sqrt(size)


class StochasticApproximation:
    """One search. With `paired`, the runs of one gradient share their random numbers, and each has fresh ones."""

    def __init__(
        self,
        design: AdaptiveDesign,
        directions: Directions,
        rng: np.random.Generator,
        gain: float = 1.0,
        paired: bool = False,
    ) -> None:
        self.design, self.objective = design, design.objective
        self._directions, self._rng, self._gain, self._paired = directions, rng, gain, paired
        self._direction_count = len(directions(self.objective.size, rng))

    def run(self, point: Array, replications: int | None = None) -> None:
        """Search from `point`, and record the answers in the objective's trace."""
        point = self._approach(point)
        if not self.design.is_noise_free:
            # The gains are only as good as the curvature that they come from.
            point = refine(self.design, point, is_lower, spare=int(_REPLICATING_SHARE * self.objective.remaining))
            self._replicate(point, replications)

    def _approach(self, point: Array) -> Array:
        """Stages at a constant gain, each along freshly fitted axes, until they stop improving."""
        design, objective = self.design, self.objective
        radius, idle = 1.0, 0
        while idle < _IDLE_STAGES and (design.is_noise_free or objective.remaining > _LEAST_LEFT * objective.limit):
            design.update(point)
            point = design.backtrack_if_worse(point)
            point, gain, radius = self._stage(point, max(radius, 1.0))
            design.least_increase = SHARE_OF_GAIN * gain
            gap = design.model.gap(point) if design.model else 0.0
            least_gain = max(_GAIN_SDS * design.noise_sd, _LEAST_GAIN * objective.unit)
            idle = (
                idle + 1 if gain < least_gain and ((design.stable and gap < least_gain) or design.is_noise_free) else 0
            )
        return point

    def _stage(self, point: Array, radius: float) -> tuple[Array, float, float]:
        """A few steps within a trust region. Returns the point, the fall in the objective, and the new radius."""
        design, objective = self.design, self.objective
        first = value = objective.mean_at(point, 2)
        for _ in range(2 * objective.size // self._direction_count + 2):
            (step,) = self._newton_steps(point[None], 1.0)
            length = float(np.linalg.norm(step))
            trial = self._moved(point, step * min(self._gain, radius / length) if length else step)
            seen = objective.mean_at(trial)
            if seen <= value + 2 * design.noise_sd and seen < np.inf:
                radius *= _RADIUS_FACTOR if length > radius and seen < value else 1
                point, value = trial, seen
                objective.record(point, value)
            else:
                radius = min(radius, length) / _RADIUS_FACTOR
                value = value if objective.repeatable else objective.mean_at(point)
        return point, first - value if np.isfinite(first) and first > value else 0.0, radius

    def _replicate(self, point: Array, count: int | None) -> None:
        """Independent searches from scattered starts, side by side, with falling gains."""
        design, objective = self.design, self.objective
        design.least_increase = 0.0
        # One that has too few steps to forget its start would only add to the error.
        steps_needed = _FEWEST_SWEEPS * objective.size // self._direction_count
        count = count or int(
            np.clip(
                objective.remaining // (2 * self._direction_count * steps_needed),
                2,
                objective.size + _SPARE_REPLICATIONS,
            )
        )
        iterations = objective.remaining // (2 * self._direction_count * count)
        difference = self._difference(point)
        scatter = _SCATTER * difference * self._rng.standard_normal((count, objective.size)) / np.sqrt(objective.size)
        points = np.array([self._moved(point, offset) for offset in scatter - scatter.mean(axis=0)])
        total, burn_in = np.zeros_like(points), int(_BURN_IN * iterations)
        for iteration in range(iterations):
            sweeps = iteration * self._direction_count / objective.size
            steps = self._newton_steps(points, difference) * self._gain * _FIRST_GAIN / (1 + sweeps) ** _GAIN_DECAY
            steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1.0)
            points = np.array([self._moved(*move) for move in zip(points, steps, strict=True)])
            if iteration >= burn_in:
                total += points
                objective.trace.replications = total / (iteration - burn_in + 1)
                objective.record(objective.trace.replications.mean(axis=0), np.nan)

    def _difference(self, point: Array) -> float:
        """The half-width c of the differences, in coded units.

        The loss from noise goes as 1 / c², and that from bias as c⁴. This c makes their sum least.
        """
        design, runs = self.design, self.objective.remaining
        curvature, bias = float(design.curvatures.max()), design.model.bias(point) if design.model else 0.0
        usual = float(np.sqrt(2 * design.wanted_increase(runs) / curvature))
        noise_loss = (self.objective.size * design.noise_sd) ** 2 / (2 * max(runs, 1) * curvature)
        return float(np.clip((noise_loss / (2 * bias)) ** (1 / 6), usual / 5, usual) if bias else usual)

    def _newton_steps(self, points: Array, difference: float) -> Array:
        """For each point, the step in coded units: minus the slope over the curvature, along each direction."""
        design, objective = self.design, self.objective
        directions = np.stack([self._directions(objective.size, self._rng) for _ in points])
        offsets = difference * directions @ design.axes.T
        with np.errstate(divide="ignore"):
            room = np.minimum(points - objective.low, objective.high - points)[:, None] / np.abs(offsets)
        # Near a bound, a pair of runs is first narrowed. Only then is it shifted inward, since the slope must then
        # be corrected by the fitted curvature.
        shares = np.clip(np.nan_to_num(room, nan=np.inf).min(axis=2), _LEAST_SHARE, 1.0)
        offsets = offsets * shares[..., None]
        middles = np.clip(points[:, None], objective.low + np.abs(offsets), objective.high - np.abs(offsets))
        streams = np.repeat(objective.fresh_streams(len(points)), 2 * self._direction_count) if self._paired else None
        pairs = np.stack([middles + offsets, middles - offsets], axis=2)
        values = objective(pairs.reshape(-1, objective.size), streams=streams).reshape(len(points), -1, 2)
        with np.errstate(invalid="ignore"):
            slopes = (values[..., 0] - values[..., 1]) / (2 * difference * shares)
        shifts = coded(middles - points[:, None], np.zeros(objective.size), design.axes)
        slopes -= np.sum(shifts * design.curvatures * directions, axis=2)
        lengths = np.where(np.isfinite(slopes), slopes, 0.0) / (directions**2 @ design.curvatures)
        return -np.sum(lengths[..., None] * directions, axis=1)

    def _moved(self, point: Array, step: Array) -> Array:
        """`point` after a step in coded units, within the bounds. It stays if the constraint forbids the step."""
        axes, objective = self.design.axes, self.objective
        moved = nearest_inside(point + axes @ step, axes, objective.low, objective.high)
        return moved if objective.allowed(moved[None])[0] else point


def _is_far_lower(model: LocalModel, point: Array) -> bool:
    return shortfall(model, point) > _MOST_SHORTFALL * model.objective.unit


@dataclass(frozen=True, kw_only=True)
class ApproximationMethod(Optimiser):
    """The options and the course of both methods, which differ only in `_directions`."""

    handles_noise = True
    _directions: ClassVar[Directions]

    start: Any = None
    steps: Any = None
    gain: float = 1.0
    replications: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        positive_number("gain", self.gain)
        if self.replications is not None:
            whole_number("replications", self.replications, minimum=2)

    def _search_cap(self, parameters: int) -> int:
        return one_start_cap(parameters)

    def _fit(self, task: Task) -> Fit:
        objective = self._objective_function(task)

        def search(design: AdaptiveDesign, starts: Array) -> None:
            paired = self.common_random_numbers in (None, True) and not objective.repeatable
            algorithm = StochasticApproximation(design, type(self)._directions, task.rng, float(self.gain), paired)
            algorithm.run(starts[0], None if self.replications is None else int(self.replications))

        plan = SearchPlan(
            search,
            self.steps,
            checking_share=_CHECKING_SHARE,
            checking_designs=_CHECKING_DESIGNS,
            should_move=_is_far_lower,
        )
        return optimise_noisy(task, self, objective, find_one_start(objective, task.rng, self.start), plan)


@dataclass(frozen=True, kw_only=True)
class KieferWolfowitz(ApproximationMethod):
    """Stochastic approximation from differences along every axis, with a Monte Carlo region.

    After Kiefer and Wolfowitz (1952), with the averaged iterates of Polyak and Juditsky (1992).

    Args:
        objective: What is minimised: "likelihood", "posterior", "chi2", "wsse" or "sse", or for Binned targets
            "s1", "s2" or "s3".
        common_random_numbers: Whether the runs of one gradient share a seed. By default they do.
        uncertainty: Where the draws come from: "hessian" (a normal approximation), "bootstrap" (refits to
            replicated data) or "none" (the estimate alone).
        start: A dict from each parameter's name to its first value. By default the priors are searched for one.
        steps: A dict from a parameter's name to its first step. By default 0.3 of its prior's spread.
        gain: Multiplies the step sizes, which come from the measured curvature.
        replications: The independent searches whose mean is the estimate, at least 2. By default six more than
            the parameters, or as many as the budget allows.

    Example:
        >>> def simulate(params, rng):
        ...     return {"risk": params["p"] + rng.normal(0, 0.005)}
        >>> problem = bc.Problem(simulate, {"p": (0, 1)}, {"risk": bc.targets.Normal(0.3, sd=0.02)})
        >>> result = bc.calibrate(problem, bc.methods.KieferWolfowitz(replications=4), max_runs=200, seed=1)
        >>> round(float(result["point_estimate"]["p"]), 1)
        0.3
    """

    name = "kiefer-wolfowitz"
    _directions = _every_axis


@dataclass(frozen=True, kw_only=True)
class SPSA(ApproximationMethod):
    """Stochastic approximation from two runs a step, along a random direction, with a Monte Carlo region.

    The simultaneous perturbation method of Spall (1992), with averaged iterates.

    Args:
        objective: What is minimised: "likelihood", "posterior", "chi2", "wsse" or "sse", or for Binned targets
            "s1", "s2" or "s3".
        common_random_numbers: Whether the runs of one gradient share a seed. By default they do.
        uncertainty: Where the draws come from: "hessian" (a normal approximation), "bootstrap" (refits to
            replicated data) or "none" (the estimate alone).
        start: A dict from each parameter's name to its first value. By default the priors are searched for one.
        steps: A dict from a parameter's name to its first step. By default 0.3 of its prior's spread.
        gain: Multiplies the step sizes, which come from the measured curvature.
        replications: The independent searches whose mean is the estimate, at least 2. By default six more than
            the parameters, or as many as the budget allows.

    Example:
        >>> def simulate(params, rng):
        ...     return {"risk": params["p"] + rng.normal(0, 0.005)}
        >>> problem = bc.Problem(simulate, {"p": (0, 1)}, {"risk": bc.targets.Normal(0.3, sd=0.02)})
        >>> result = bc.calibrate(problem, bc.methods.SPSA(replications=4), max_runs=200, seed=1)
        >>> round(float(result["point_estimate"]["p"]), 1)
        0.3
    """

    name = "spsa"
    _directions = _random_signs
