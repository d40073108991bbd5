"""Stochastic approximation: Kiefer and Wolfowitz's method, and SPSA."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayescal.checks import positive_number, whole_number
from bayescal.methods.optimizers.composite_design import CompositeDesign, coded, nearest_inside
from bayescal.methods.optimizers.noisy_outcome import examine, is_far_lower, is_lower
from bayescal.methods.optimizers.noisy_search import FollowUp, FromOneStart
from bayescal.numerics.arrays import Array

# From a dimension and a generator to orthonormal rows: the directions along which one iteration takes differences.
Directions = Callable[[int, np.random.Generator], Array]

# Spall's (1998) exponent for the gains.
_GAIN_DECAY = 0.602
_BURN_IN = 0.25
_LEAST_SHARE = 0.2


def _every_axis(size: int, rng: np.random.Generator) -> Array:
    """Kiefer and Wolfowitz (1952)."""
    return np.eye(size)


def _random_signs(size: int, rng: np.random.Generator) -> Array:
    """Spall (1992)."""
    return rng.choice([-1.0, 1.0], (1, size)) / np.sqrt(size)


class Approximation:
    """One search. With `paired`, the runs of one gradient share their random numbers, and each has fresh ones."""

    def __init__(
        self,
        survey: CompositeDesign,
        directions: Directions,
        rng: np.random.Generator,
        gain: float = 1.0,
        paired: bool = False,
    ) -> None:
        self.survey, self.landscape = survey, survey.landscape
        self._directions, self._rng, self._gain, self._paired = directions, rng, gain, paired
        self._width = len(directions(self.landscape.size, rng))

    def run(self, point: Array, replications: int | None = None) -> None:
        point = self._approach(point)
        if not self.survey.is_quiet:
            # The gains are only as good as the curvature that they come from.
            point = examine(self.survey, point, is_lower, spare=int(0.8 * self.landscape.remaining))
            self._replicate(point, replications)

    def _approach(self, point: Array) -> Array:
        """Stages at a constant gain, each in a fresh frame, until they stop gaining. Steps that climb are refused."""
        survey, landscape = self.survey, self.landscape
        radius, calm = 1.0, 0
        while calm < 2 and (survey.is_quiet or landscape.remaining > 0.3 * landscape.budget):
            survey.update(point)
            point = survey.kept_safe(point)
            point, gain, radius = self._stage(point, max(radius, 1.0))
            survey.least_climb = 0.01 * gain
            unseen = survey.model.gap(point) if survey.model else 0.0
            hidden = max(3 * survey.noise_sd, 1e-3 * landscape.rise)
            calm = calm + 1 if gain < hidden and ((survey.steady and unseen < hidden) or survey.is_quiet) else 0
        return point

    def _stage(self, point: Array, radius: float) -> tuple[Array, float, float]:
        survey, landscape = self.survey, self.landscape
        first = value = landscape.at(point, 2)
        for _ in range(2 * landscape.size // self._width + 2):
            (step,) = self._newton_steps(point[None], 1.0)
            length = float(np.linalg.norm(step))
            trial = self._moved(point, step * min(self._gain, radius / length) if length else step)
            seen = landscape.at(trial)
            if seen <= value + 2 * survey.noise_sd and seen < np.inf:
                radius *= 3 if length > radius and seen < value else 1
                point, value = trial, seen
                landscape.visit(point, value)
            else:
                radius = min(radius, length) / 3
                value = value if landscape.frozen else landscape.at(point)
        return point, first - value if np.isfinite(first) and first > value else 0.0, radius

    def _replicate(self, point: Array, count: int | None) -> None:
        """Independent searches from scattered starts, side by side, with falling gains."""
        survey, landscape = self.survey, self.landscape
        survey.least_climb = 0.0
        # One that has too few steps to forget its start would only add to the error.
        steps_needed = 8 * landscape.size // self._width
        count = count or int(np.clip(landscape.remaining // (2 * self._width * steps_needed), 2, landscape.size + 6))
        iterations = landscape.remaining // (2 * self._width * count)
        difference = self._difference(point)
        scatter = 0.5 * difference * self._rng.standard_normal((count, landscape.size)) / np.sqrt(landscape.size)
        points = np.array([self._moved(point, offset) for offset in scatter - scatter.mean(axis=0)])
        total, burn_in = np.zeros_like(points), int(_BURN_IN * iterations)
        for iteration in range(iterations):
            sweeps = iteration * self._width / landscape.size
            steps = self._newton_steps(points, difference) * self._gain * 0.7 / (1 + sweeps) ** _GAIN_DECAY
            steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1.0)
            points = np.array([self._moved(*move) for move in zip(points, steps, strict=True)])
            if iteration >= burn_in:
                total += points
                landscape.replications = total / (iteration - burn_in + 1)
                landscape.visit(landscape.replications.mean(axis=0), np.nan)

    def _difference(self, point: Array) -> float:
        """In the frame's units. As it grows, the loss from noise falls by its square and that from bias rises."""
        survey, runs = self.survey, self.landscape.remaining
        curvature, bias = float(survey.curvatures.max()), survey.model.bias(point) if survey.model else 0.0
        usual = float(np.sqrt(2 * survey.climb(runs) / curvature))
        blur = (self.landscape.size * survey.noise_sd) ** 2 / (2 * max(runs, 1) * curvature)
        return float(np.clip((blur / (2 * bias)) ** (1 / 6), usual / 5, usual) if bias else usual)

    def _newton_steps(self, points: Array, difference: float) -> Array:
        """For each point, in the frame's units: along each direction, the slope over the curvature, downhill."""
        survey, landscape = self.survey, self.landscape
        directions = np.stack([self._directions(landscape.size, self._rng) for _ in points])
        offsets = difference * directions @ survey.axes.T
        with np.errstate(divide="ignore"):
            room = np.minimum(points - landscape.low, landscape.high - points)[:, None] / np.abs(offsets)
        # Near a bound a pair is drawn in, and only then slid inward, since sliding leans on the fitted curvature.
        shares = np.clip(np.nan_to_num(room, nan=np.inf).min(axis=2), _LEAST_SHARE, 1.0)
        offsets = offsets * shares[..., None]
        middles = np.clip(points[:, None], landscape.low + np.abs(offsets), landscape.high - np.abs(offsets))
        streams = np.repeat(landscape.fresh_streams(len(points)), 2 * self._width) if self._paired else None
        pairs = np.stack([middles + offsets, middles - offsets], axis=2)
        values = landscape(pairs.reshape(-1, landscape.size), streams).reshape(len(points), -1, 2)
        with np.errstate(invalid="ignore"):
            slopes = (values[..., 0] - values[..., 1]) / (2 * difference * shares)
        slid = coded(middles - points[:, None], np.zeros(landscape.size), survey.axes)
        slopes -= np.sum(slid * survey.curvatures * directions, axis=2)
        lengths = np.where(np.isfinite(slopes), slopes, 0.0) / (directions**2 @ survey.curvatures)
        return -np.sum(lengths[..., None] * directions, axis=1)

    def _moved(self, point: Array, step: Array) -> Array:
        axes, landscape = self.survey.axes, self.landscape
        moved = nearest_inside(point + axes @ step, axes, landscape.low, landscape.high)
        return moved if landscape.allowed(moved[None])[0] else point


@dataclass(frozen=True, kw_only=True)
class _StochasticApproximation(FromOneStart):
    _directions: ClassVar[Directions]

    gain: float = 1.0
    replications: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        positive_number("gain", self.gain)
        if self.replications is not None:
            whole_number("replications", self.replications, minimum=2)

    @property
    def _plan(self) -> FollowUp:
        # The estimate is the mean of the replications, unless their differences are shown to be biased.
        return FollowUp(0.2, follows=is_far_lower)

    @property
    def _keeps_one_stream(self) -> bool:
        return False

    def _descend(self, survey: CompositeDesign, starts: Array, rng: np.random.Generator) -> None:
        paired = self.common_random_numbers in (None, True) and not survey.landscape.frozen
        search = Approximation(survey, type(self)._directions, rng, float(self.gain), paired)
        search.run(starts[0], None if self.replications is None else int(self.replications))


@dataclass(frozen=True, kw_only=True)
class KieferWolfowitz(_StochasticApproximation):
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
class SPSA(_StochasticApproximation):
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
