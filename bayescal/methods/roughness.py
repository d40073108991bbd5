"""How jagged a repeatable simulator's outputs are, in the targets' standard errors.

A model that fixes its seed freezes its Monte Carlo error into its outputs. As a parameter moves, one simulated life
after another changes its fate, so the outputs zigzag at every scale. We look for that along two lines of evenly spaced
runs, in the manner of Moré and Wild's (2011) estimate of computational noise:

- a coarse line, whose steps move the outputs by a few standard errors, gives the size;
- a fine line shows that they are not smooth at a small scale, as ripples and a solver's jitter are.

The measure is an increment's distance from the median of itself and its two neighbours. That is 0 along a smooth curve
and at a kink, is not 0 only once at a jump, and is at most one unit where an output is rounded.
"""

import math
from dataclasses import dataclass

import numpy as np

from bayescal.evaluation.evaluator import Evaluator
from bayescal.methods.standardised import StandardisedOutputs
from bayescal.numerics.arrays import Array

# A coarse step moves the most sensitive outputs by this many standard errors, and is this many fine steps long.
_COARSE_STEP, _FINE_PER_COARSE = 3.0, 32
# Runs along the two lines: the most that help, and the fewest that can tell a zigzag from a jump.
_MOST_FINE, _MOST_COARSE = 12, 32
FEWEST_RUNS = 18
# The coarse line stays within this many sds of the priors' centre, in normal scores.
_MOST_SCORE = 1.8
# A parameter may be rounded to whole numbers if its prior spans this many. So many such parameters are tried.
_LEAST_WHOLE_NUMBERS, _MOST_ROUNDED = 3, 3
# Differences below this many standard errors are floating-point error.
_NEGLIGIBLE = 1e-6
# Rounding gives zigzags of one unit, and a difference of rounded numbers two. A zigzag over the first figure is worth
# a coarse line, and there it counts if it is over the second.
_BEYOND_ROUNDING, _BEYOND_A_STEP = 1.5, 2.5
# A few lives to a step give few zigzags, but increments that swing up and down more often than
# a jump or a bend would make them.
_LEAST_SWINGS = 4
# Steps of a rounded parameter swing too, but leave at least this share of the increments flat.
_MOST_FLAT = 0.2
# A zigzag that builds up life by life is √32 times as large on the coarse line, and independent noise is as large on
# both. The ratio of sizes must pass the first figure to count as the former, and beyond the second it is curvature.
_BUILDS_UP, _TOO_SMOOTH = 2.5, 40.0
# The size of a zigzag is about this many sds of independent noise.
_ZIGZAG_PER_SD = 1.3
# Error that builds up is extrapolated to an output's whole size by at most this factor.
_MOST_EXTRAPOLATION = 8.0
# Independent noise on no lattice may be a solver's, and counts only from this many standard errors.
_LEAST_JITTER = 0.5
# The runs and cells that are read, which bounds the time that the arithmetic takes.
_MOST_RUNS_READ, _MOST_CELLS = 700, 16
# Above this many parameters a local quadratic costs too much.
_MOST_FOR_QUADRATICS = 20
# Runs look rough if a local quadratic leaves this many standard errors, and this share of what a plane leaves.
_LEAST_RESIDUAL, _LEAST_SHARE_LEFT = 0.01, 0.5
# That quadratic leaves out runs whose outputs are within this many standard errors of the best run's.
_LEAST_CHANGE = 1.0
# An output jumps if one increment is this many times as far from their median as most are, and so many standard errors.
_JUMP, _LEAST_JUMP = 20.0, 0.02
# Its increments on the coarse line must then swing by this many standard errors, at this share of the runs.
_SWING_OF_JUMPS, _SHARE_SWINGING = 0.7, 0.25


@dataclass(frozen=True)
class Roughness:
    """`size` is the error that the zigzags imply, in standard errors, as a root mean square over the cells."""

    size: float
    # The target with the largest.
    target: str


class Neighbourhood:
    """The runs already made, seen from the best of them."""

    def __init__(self, evaluator: Evaluator, runs: Array) -> None:
        """`runs` worked, and are in order from the best."""
        self._evaluator, self._space, ledger = evaluator, evaluator.model.space, evaluator.ledger
        self._scale = StandardisedOutputs(evaluator, runs[:8])
        self.point = ledger.x[runs[0]].copy()
        if len(runs) > _MOST_RUNS_READ:
            half = _MOST_RUNS_READ // 2
            runs = np.concatenate([runs[:half], runs[half :: math.ceil(len(runs) / half)]])
        runs = runs[np.sort(np.unique(ledger.x[runs], axis=0, return_index=True)[1])]
        outputs, names = self._scale(runs)
        self._cells = np.isfinite(outputs[0])
        usable = np.isfinite(outputs[:, self._cells]).all(axis=1)
        self._cells[self._cells] = np.ptp(outputs[usable][:, self._cells], axis=0) > _NEGLIGIBLE
        varied = np.flatnonzero(self._cells)
        if len(varied) > _MOST_CELLS:
            self._cells[np.delete(varied, np.linspace(0, len(varied) - 1, _MOST_CELLS).round().astype(int))] = False
        self._names = [name for name, kept in zip(names, self._cells, strict=True) if kept]
        self._outputs = outputs[usable][:, self._cells]
        self._scores = np.clip(self._space.to_scores(ledger.x[runs[usable]]), -8, 8)
        self._free = np.array([name not in self._space.whole for name in self._space.names])

    def looks_rough(self) -> bool:
        """Whether the runs leave room for doubt, so that it is worth making more. It costs none."""
        if not self._names or not self._free.any():
            return False
        if any(_lattice_unit(cell, fewest=12) for cell in self._outputs.T) or self._has_plateaus():
            return True
        plane, quadratic = self._local_residuals()
        return bool(((quadratic > _LEAST_RESIDUAL) & (quadratic > _LEAST_SHARE_LEFT * plane)).mean() >= 0.25)

    def roughness_without_runs(self) -> Roughness | None:
        """From the runs already made, for outputs that are counts: their scatter about a local quadratic."""
        plane, quadratic = self._local_residuals()
        units = np.array([_lattice_unit(cell, fewest=12) for cell in self._outputs.T])
        jagged = (units > 0) & (quadratic > _BEYOND_ROUNDING * units) & (quadratic > _LEAST_SHARE_LEFT * plane)
        if jagged.mean() < 0.25:
            return None
        # Under a fixed seed the scatter is that of the counts that change across the neighbourhood.
        return self._summed_up(np.where(jagged, np.fmax(quadratic, np.sqrt(units * np.abs(self._outputs[0]))), 0))

    def roughness(self, most_runs: int) -> Roughness | None:
        """From new runs along two lines. None if the outputs are smooth, rounded, or cannot be judged."""
        if most_runs < FEWEST_RUNS or not self._names:
            return None
        most_runs -= self._hold_rounded_parameters(min(most_runs - FEWEST_RUNS, _MOST_ROUNDED))
        if not self._free.any():
            return None
        fine_runs = min(_MOST_FINE, most_runs // 3 + 1)
        coarse_runs = min(_MOST_COARSE, most_runs - fine_runs)
        slopes = self._slopes()
        # Each parameter moves the outputs as much as the others do, and in concert with them.
        signs = np.where(np.linalg.svd(slopes, full_matrices=False)[0][:, 0] < 0, -1, 1)
        direction = self._free * signs / np.maximum(np.linalg.norm(slopes, axis=1), 1)
        step = _step_along(direction, slopes, coarse_runs)
        fine = self._line(self._scores[0], step / _FINE_PER_COARSE, fine_runs)
        if len(fine) < 5:
            return None
        units = np.array([_lattice_unit(cell) for cell in np.vstack([self._outputs, fine]).T])
        rough = np.array([_zigzags(cell, unit, least=2) > 0 for cell, unit in zip(fine.T, units, strict=True)])
        stepped = (np.abs(np.diff(fine, axis=0)) < _NEGLIGIBLE / 1000).any(axis=0)
        least_jumps = _least_jumps(fine)
        jumps = np.isfinite(least_jumps) & (units == 0) & ~stepped
        if not (rough | jumps).any():
            if not stepped.any():
                return None
            # Steps in several rounded parameters would add up to a zigzag, so only one parameter moves.
            strongest = np.argmax(np.where(self._free, np.linalg.norm(slopes[:, stepped], axis=1), -1))
            step = _step_along(np.eye(len(slopes))[strongest], slopes[:, stepped], coarse_runs)
        room = _MOST_SCORE - np.abs(step) * (coarse_runs - 1) / 2
        coarse = self._line(
            np.where(step != 0, np.clip(self._scores[0], -room, room), self._scores[0]), step, coarse_runs
        )
        if len(coarse) < 8:
            return None
        sizes = np.zeros(len(units))
        for at in np.flatnonzero(rough | stepped):
            unit = _lattice_unit(np.concatenate([self._outputs[:, at], fine[:, at], coarse[:, at]]))
            if rough[at]:
                sizes[at] = _size_of_rough(fine[:, at], coarse[:, at], unit)
            else:
                sizes[at] = _size_of_stepped(fine[:, at], coarse[:, at], unit, one_parameter=not (rough | jumps).any())
        for at in np.flatnonzero(jumps & (sizes == 0)):
            sizes[at] = _size_of_jumping(coarse[:, at], least_jumps[at])
        return self._summed_up(sizes) if sizes.any() else None

    def _hold_rounded_parameters(self, most_runs: int) -> int:
        """Stop moving those that the model rounds to whole numbers, since their steps would add up to a zigzag.

        Each is moved within half a unit, where neither round, floor nor ceiling changes. Returns the runs made.
        """
        ends = self._space.from_scores(np.outer([-_MOST_SCORE, _MOST_SCORE], np.ones(self._space.size)))
        wide = np.flatnonzero(self._free & (np.ptp(ends, axis=0) > _LEAST_WHOLE_NUMBERS))[:most_runs]
        if not len(wide):
            return 0
        x, past = np.tile(self.point, (len(wide), 1)), self.point[wide] % 0.5
        x[np.arange(len(wide)), wide] += np.where(past > 0.25, 0.01, 0.49) - past
        inside = np.isfinite(self._space.log_prior(x))
        runs = self._evaluator.run(x[inside]).runs
        same = np.abs(self._scale(runs)[0][:, self._cells] - self._outputs[0]).max(axis=1) < _NEGLIGIBLE / 1000
        self._free[wide[inside][: len(runs)][same]] = False
        return len(runs)

    def _summed_up(self, sizes: Array) -> Roughness:
        return Roughness(float(np.sqrt(np.mean(sizes**2))), self._names[int(sizes.argmax())])

    def _has_plateaus(self) -> bool:
        """Whether sets that differ in every parameter have given the same outputs, at more than one level."""
        order = np.argsort(self._outputs.sum(axis=1))
        same = ~np.diff(self._outputs[order], axis=0).any(axis=1)
        same &= (np.abs(np.diff(self._scores[order][:, self._free], axis=0)) > _NEGLIGIBLE).all(axis=1)
        return len(np.unique(self._outputs[order][1:][same], axis=0)) > 1

    def _local_residuals(self) -> tuple[Array, Array]:
        """Each cell's typical residual from a plane and from a quadratic, near the best run. 0 if runs are too few."""
        size = self._space.size
        terms = (size + 1) * (size + 2) // 2 if size <= _MOST_FOR_QUADRATICS else 2 * size + 1
        if len(self._outputs) < (count := 2 * terms + 20):
            return np.zeros(len(self._names)), np.zeros(len(self._names))
        offsets = self._scores - self._scores[0]
        spread = np.maximum(np.abs(offsets[: 2 * count]).mean(axis=0), 1e-12)
        # A method may have packed its runs into one smooth piece between two jumps.
        too_near = np.abs(self._outputs - self._outputs[0]).max(axis=1) < _LEAST_CHANGE
        near = np.lexsort((np.linalg.norm(offsets / spread, axis=1) * np.where(too_near, -1, 1), too_near))[:count]
        z, outputs = offsets[near] / spread, self._outputs[near]
        rows, columns = np.triu_indices(size) if size <= _MOST_FOR_QUADRATICS else np.diag_indices(size)
        plane = np.column_stack([np.ones(count), z])

        def residual(design: Array) -> Array:
            left = outputs - design @ np.linalg.lstsq(design, outputs)[0]
            return np.asarray(np.median(np.abs(left), axis=0) / 0.6745 / math.sqrt(1 - design.shape[1] / count))

        return residual(plane), residual(np.column_stack([plane, z[:, rows] * z[:, columns]]))

    def _slopes(self) -> Array:
        """(parameter, cell), from the nearest runs that are far enough off for the trend to outweigh any roughness."""
        changes, offsets = self._outputs - self._outputs[0], self._scores - self._scores[0]
        lengths = np.linalg.norm(offsets, axis=1)
        too_near = np.abs(changes).max(axis=1) < 2 * _COARSE_STEP
        chosen = np.lexsort((np.where(too_near, -lengths, lengths), too_near))[: 8 * self._space.size + 8]
        weights = 1 / np.maximum(lengths[chosen, None], 1e-9)
        return np.asarray(np.linalg.lstsq(offsets[chosen] * weights, changes[chosen] * weights, rcond=1e-3)[0])

    def _line(self, middle: Array, step: Array, runs: int) -> Array:
        """The outputs along the longest stretch of the line on which runs were allowed and worked."""
        x = self._space.from_scores(middle + np.outer(np.arange(runs) - (runs - 1) / 2, step))
        outputs = self._scale(self._evaluator.run(np.where(self._free, x, self.point)).runs)[0][:, self._cells]
        gaps = np.flatnonzero(~np.isfinite(outputs).all(axis=1))
        start, end = max(zip([-1, *gaps], [*gaps, len(outputs)], strict=True), key=lambda ends: ends[1] - ends[0])
        return outputs[start + 1 : end]


def _step_along(direction: Array, slopes: Array, runs: int) -> Array:
    longest = 2 * _MOST_SCORE / (runs - 1) / np.abs(direction).max()
    change = np.quantile(np.abs(direction @ slopes), 0.75)
    return np.asarray(direction * (longest if change * longest < _COARSE_STEP else _COARSE_STEP / change))


def _lattice_unit(values: Array, fewest: int = 4) -> float:
    """The spacing of the lattice that the values lie on, as counts and rounded numbers do, or else 0."""
    gaps = np.diff(np.sort(values))
    gaps = np.sort(gaps[gaps > _NEGLIGIBLE])
    if len(gaps) < fewest:
        return 0.0
    unit = gaps[0]
    # Euclid's algorithm, on all the gaps at once.
    while unit > 100 * _NEGLIGIBLE:
        remainders = np.abs(gaps - unit * np.round(gaps / unit))
        if not (off := remainders > unit / 1000).any():
            return float(unit)
        unit = remainders[off][0]
    return 0.0


def _zigzags(values: Array, unit: float, least: int, beyond: Array | float | None = None) -> float:
    """The typical size of the zigzags along a line, or 0 if fewer than `least`, or a sixth, are beyond rounding."""
    increments = np.diff(values)
    # Steady curvature would hide small zigzags. It is taken out in whole units, so that rounding still gives only one.
    curvature = np.median(np.diff(increments))
    increments = increments - np.arange(len(increments)) * (unit * np.trunc(curvature / unit) if unit else curvature)
    sizes = np.abs(increments[1:-1] - np.median([increments[:-2], increments[1:-1], increments[2:]], axis=0))
    large = np.sort(sizes[sizes > np.maximum(_BEYOND_ROUNDING * unit if beyond is None else beyond, _NEGLIGIBLE)])
    if len(large) < max(least, len(sizes) / 6):
        return 0.0
    # The largest may be a jump, so it counts as no more than the next.
    return float(np.sqrt(np.sum(np.minimum(large, large[-2]) ** 2) / len(sizes)))


def _size_of_rough(fine: Array, coarse: Array, unit: float) -> float:
    """For an output that zigzags even along the fine line."""
    small, large = _zigzags(fine, unit, least=2), _zigzags(coarse, unit, least=3, beyond=_BEYOND_A_STEP * unit)
    if not 0 < large < _TOO_SMOOTH * small:
        return 0.0
    if large > _BUILDS_UP * small:
        return _extrapolated(large, coarse)
    sd = min(small, large) / _ZIGZAG_PER_SD
    return sd if unit or sd > _LEAST_JITTER else 0.0


def _size_of_stepped(fine: Array, coarse: Array, unit: float, one_parameter: bool) -> float:
    """For an output that is flat between steps. Rounding gives even steps, and simulated lives give uneven ones."""
    increments = np.abs(np.diff(coarse))
    steps = np.concatenate([np.abs(np.diff(fine)), increments])
    if not (steps > _NEGLIGIBLE).any():
        return 0.0
    least = steps[steps > _NEGLIGIBLE].min()
    if unit and least < _BEYOND_ROUNDING * unit:
        seldom_flat = (increments < _NEGLIGIBLE).mean() < _MOST_FLAT
        if seldom_flat and _swings(np.diff(coarse), _BEYOND_A_STEP * unit) >= _LEAST_SWINGS:
            return _extrapolated(float(np.median(np.abs(np.diff(coarse, 2)))), coarse)
        beyond = np.full(len(increments) - 2, _BEYOND_A_STEP * unit)
    elif one_parameter:
        beyond = np.full(len(increments) - 2, _BEYOND_A_STEP * least)
    else:
        return 0.0
    # A rounded parameter's steps may be of any size, but a step then stands alone or is one of several like it.
    beside = np.minimum(increments[:-2], increments[2:])
    beyond[(beside < _NEGLIGIBLE) | (increments[1:-1] < _NEGLIGIBLE)] = np.inf
    return _extrapolated(_zigzags(coarse, unit, least=3, beyond=beyond), coarse)


def _least_jumps(fine: Array) -> Array:
    """The least jump of each output that is smooth between jumps, as a mean of simulated costs is. Otherwise inf."""
    increments = np.diff(fine, axis=0)
    gaps = np.abs(increments - np.median(increments, axis=0))
    return np.asarray(
        gaps.min(axis=0, initial=np.inf, where=gaps > np.maximum(_JUMP * np.median(gaps, axis=0), _LEAST_JUMP))
    )


def _size_of_jumping(coarse: Array, least_jump: float) -> float:
    """A model may have a few jumps by design, or even ones from a rounded parameter. Lives give many uneven ones."""
    if _swings(np.diff(coarse), max(_SWING_OF_JUMPS, _BEYOND_ROUNDING * least_jump)) < max(
        _LEAST_SWINGS, _SHARE_SWINGING * len(coarse)
    ):
        return 0.0
    return _extrapolated(float(np.median(np.abs(np.diff(coarse, 2)))), coarse)


def _swings(values: Array, size: float) -> int:
    """How often the values turn and move by more than `size`."""
    count, direction, low, high = 0, 0, values[0], values[0]
    for value in values:
        low, high = min(low, value), max(high, value)
        turn = 1 if direction < 1 and value - low > size else -1 if direction > -1 and high - value > size else 0
        if turn:
            count, direction, low, high = count + 1, turn, value, value
    return count


def _extrapolated(zigzag: float, coarse: Array) -> float:
    """A count's error grows with the root of its size, and the zigzags show only that of one increment."""
    increment = max(float(np.abs(np.diff(coarse)).mean()), _NEGLIGIBLE)
    return zigzag * float(np.clip(math.sqrt(np.abs(coarse).mean() / increment), 1, _MOST_EXTRAPOLATION))
