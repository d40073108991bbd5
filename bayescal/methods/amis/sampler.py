"""The sampler's loop."""

import contextlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayescal.methods.amis.adaptation import patched, refit
from bayescal.methods.amis.density import Density, Points
from bayescal.methods.amis.mode_search import Mode, Search, find_lost_modes
from bayescal.methods.amis.proposal import Proposal
from bayescal.methods.amis.tempering import Tempered, extrapolate, next_temperature, outliers
from bayescal.methods.amis.weights import PooledDraws, WeightDiagnostics
from bayescal.numerics.arrays import Array
from bayescal.numerics.convergence import pareto_shape
from bayescal.numerics.mixtures import Mixture
from bayescal.numerics.quadratic import term_count
from bayescal.numerics.weights import effective_size, log_sum_exp, normalised

_MOST_DRAWS = 2**20

BATCH = 64
# With nothing to steer by, this many hits in the prior make it unlikely that a like-sized island is missed.
_BLIND_HITS = 8
# Fewer fresh draws than this say too little about the weights' tail.
LEAST_ESS = 300
_GOOD_EFFICIENCY = 0.9
_MOST_STALLS = 4
# Quantiles of the likelihood. The first is out of order because its run alone is repeated to detect noise.
_TYPICAL_SHARES = (0.3, 0.1, 0.2, 0.4, 0.5, 0.6, 0.7, 0.8)


class BatchScheduler:
    """Every batch is a multiple of `wave` points, so that that many workers all stay busy.

    A search under way gets its few points into each wave, and the stage's own fill the rest.
    """

    def __init__(self, density: Density, wave: int, rng: np.random.Generator) -> None:
        self.wave, self.peaks = wave, list[Mode]()
        self._density, self._rng = density, rng
        self._search: Search[list[Mode]] | None = None
        self._asked = np.empty((0, density.dimensions))

    @property
    def searching(self) -> bool:
        return self._search is not None

    def take_along(self, search: Search[list[Mode]]) -> None:
        with contextlib.suppress(StopIteration):
            self._asked, self._search = next(search), search

    def finish_search(self) -> None:
        while self.searching and self._density.remaining > 0:
            self._deliver(self._asked[:0])

    def stage(self, proposal: Proposal, size: int) -> tuple[Points, int]:
        """About `size` evaluated points, and how many were drawn to get that many past the constraint."""
        size = min(size, self._density.remaining)
        scores, positions = self._allowed_draws(proposal, size + self.wave)
        parts, done = [self._density.evaluate(scores[:0])], 0
        # Once riders have taken some places, a stage ends a little short rather than nearly a wave long.
        while done < min(size - (spare := self.wave // 2 if done else 0), len(scores)) and self._density.remaining > 0:
            wanted = len(self._asked) + (1 if self.searching else size - done - spare)
            room = -(-wanted // self.wave) * self.wave - len(self._asked)
            parts.append(self._deliver(scores[done : done + room]))
            done += len(parts[-1])
        return Points.joined(parts), int(positions[done - 1]) + 1 if done else 1

    def _deliver(self, scores: Array) -> Points:
        points, own = self._density.evaluate(np.concatenate([scores, self._asked])), len(scores)
        if self._search is not None and len(points) == own + len(self._asked):
            try:
                self._asked = self._search.send(points[own:].log_posterior)
            except StopIteration as end:
                self._asked, self._search, self.peaks = self._asked[:0], None, end.value
        return points[:own]

    def _allowed_draws(self, proposal: Proposal, size: int) -> tuple[Array, Array]:
        tries = size
        while True:
            scores = proposal.draw(tries, self._rng)
            positions = np.flatnonzero(self._density.allowed(scores))
            if len(positions) >= size or tries >= max(_MOST_DRAWS, size):
                return scores[positions[:size]], positions[:size]
            tries = min(int(1.2 * tries * size / (len(positions) + 1)), max(_MOST_DRAWS, size))


class StageRecord(NamedTuple):
    runs: int
    temperature: float
    components: int
    ess: float


@dataclass(frozen=True)
class Sample:
    points: Points
    # They sum to the evidence, before any renormalising of a constrained prior.
    log_weights: Array
    tail_shape: float
    converged: bool
    proposal: Proposal
    stages: list[StageRecord]

    @property
    def ess(self) -> float:
        return effective_size(self.log_weights)

    @property
    def log_evidence(self) -> float:
        return float(log_sum_exp(self.log_weights))


def sample(
    density: Density, ess: float, rng: np.random.Generator, wave: int = BATCH, first: Proposal | Mixture | None = None
) -> Sample:
    """Weighted draws from the posterior, `ess` effective ones if the budget allows.

    `first` is a guess at the posterior. It takes the place of the prior, and of the search for lost modes.
    """
    return _Sampler(density, max(ess, LEAST_ESS), rng, wave, first).run()


def typical_points(points: Points, log_weights: Array) -> Points:
    """Draws across the range of likelihoods. One alone may lie at the peak, where noise hardly shows."""
    order = np.argsort(points.log_likelihood)
    return points[order[np.searchsorted(np.cumsum(normalised(log_weights)[order]), _TYPICAL_SHARES)]]


class _Sampler:
    def __init__(
        self, density: Density, ess: float, rng: np.random.Generator, wave: int, first: Proposal | Mixture | None
    ) -> None:
        self.density, self.goal, self.rng = density, ess, rng
        self.dimensions, self.budget = density.dimensions, density.remaining
        self.courier = BatchScheduler(density, wave, rng)
        self.fitted = first if isinstance(first, Proposal) else Proposal(first or Mixture.standard(self.dimensions))
        self.proposal = self.fitted.widened(0.15 if first else 0.0)
        self.scouted, self.steadied = first is not None, False
        self.stalls, self.last_stall = 0, 0
        self.stages: list[StageRecord] = []
        self.density.report("searching the prior", 1.3 * ess + 250 * self.dimensions)
        self.pool = PooledDraws(self.proposal, *self.courier.stage(self.proposal, max(320, self._stage_size())))
        self.early = self.pool.points

    def run(self) -> Sample:
        self._find_some_likelihood()
        self.courier.take_along(self._repeat_the_best())
        while True:
            level = next_temperature(self.pool, self._keep())
            coverage = self._coverage() if level.temperature == 1 else None
            ess = coverage.ess if coverage else 0.0
            self.stages.append(StageRecord(self._runs(), level.temperature, len(self.fitted.mixture), ess))
            if self.density.remaining > 0 and self._lowered_noise(level):
                continue
            if coverage and coverage.suffices_for(self.goal) and self._no_mode_is_lost():
                return self._sample(coverage.log_weights, converged=True)
            if self.density.remaining <= 0:
                # An answer cut short this early needs every point at its steadiest weight.
                return self._sample(coverage.log_weights if coverage and ess > LEAST_ESS else self.pool.log_weights())
            if self.courier.peaks:
                self._add_peaks()
            elif coverage:
                self._draw_answer(level, coverage)
            else:
                self._temper(level)

    def _coverage(self) -> WeightDiagnostics:
        return WeightDiagnostics(
            self.density.values(self.pool.points.scores), self.pool.fresh_log_weights(), self.pool.log_weights()
        )

    def _sample(self, log_weights: Array, converged: bool = False) -> Sample:
        return Sample(self.pool.points, log_weights, pareto_shape(log_weights), converged, self.proposal, self.stages)

    def _runs(self) -> int:
        return self.budget - self.density.remaining

    def _keep(self) -> float:
        """The effective points that a fit of the mixture needs."""
        d = self.dimensions
        return max((30 + 5 * d) * 2**self.stalls, len(self.fitted.mixture) * (2 * d + 6))

    def _stage_size(self) -> int:
        wanted = max(2.8 * self._keep(), 1.5 * term_count(self.dimensions), self._runs() / 12)
        return max(round(wanted / BATCH), 2) * BATCH

    def _draw(self, proposal: Proposal, size: int) -> None:
        self.proposal = proposal
        self.pool.add(proposal, *self.courier.stage(proposal, size))

    def _find_some_likelihood(self) -> None:
        """Stay with the prior for as long as there is nothing to steer by."""
        while self.density.remaining > 0:
            points = self.pool.points
            hits = (points.log_likelihood > -np.inf).sum()
            steerable = np.isfinite(points.miss).sum() >= max(len(points) / 2, _BLIND_HITS)
            if hits >= _BLIND_HITS or steerable or (hits and self._runs() > self.budget / 3):
                break
            self.density.report("searching for any likelihood")
            self._draw(self.proposal, max(len(points) // 2, BATCH))
        self.early = self.pool.points

    def _repeat_the_best(self) -> Search[list[Mode]]:
        """A test for noise that rides in the next batch, where later it would keep all workers but one waiting."""
        points = self.pool.points
        order = np.argsort(-points.log_likelihood)[:2]
        # Where runs tie, a noisy one might tie too.
        if len(order) == 2 and points.log_likelihood[order[0]] > points.log_likelihood[order[1]] > -np.inf:
            again = yield points.scores[order[:1]]
            self.density.repeated_exactly = bool(np.isclose(again, points.log_posterior[order[0]], 1e-12, 1e-10)[0])
        return []

    def _temper(self, level: Tempered) -> None:
        self.density.report("closing in on the posterior", 1.3 * self.goal + 3 * self._stage_size())
        if self._stalled(5) and len(self.stages) > self.last_stall + 4 and self.stalls < _MOST_STALLS:
            # The mixture is too simple for the posterior, and more components need more points.
            self.stalls, self.last_stall = self.stalls + 1, len(self.stages)
        if effective_size(level.log_weights) > 1.5:
            self.fitted = refit(self.fitted, self.pool, level.log_weights, self.rng, level.temperature > 0)
        proposal, ahead = self.fitted.widened(0.2, 0.5), extrapolate(self.pool, level, self.fitted.warp)
        self._draw(proposal.joined(ahead, 0.6) if ahead else proposal, self._stage_size())
        if len(self.stages) == 1:
            self.early = self.pool.points

    def _draw_answer(self, level: Tempered, coverage: WeightDiagnostics) -> None:
        efficiency, ess, heavy = self._last_efficiency(), coverage.ess, self.pool.points.scores[coverage.heavy]
        if efficiency < _GOOD_EFFICIENCY or ess < self.goal / 8 or len(heavy):
            self.fitted = refit(self.fitted, self.pool, level.log_weights + np.log(coverage.emphasis), self.rng)
        if not self.scouted and ess > self._keep():
            self._send_scouts()
        needed = max(self.goal - ess, self.goal / 8 if ess >= self.goal else 1) / max(efficiency, 0.02)
        self.density.report(f"{ess:,.0f} of {self.goal:,.0f} effective draws", needed)
        size = min(needed, max(self._stage_size(), 1.2 * ess if efficiency > 0.5 else ess))
        self._draw(patched(self.fitted.widened(0.1, 0.9), heavy), int(size) + 1)

    def _last_efficiency(self) -> float:
        """Effective draws for each run of the last stage."""
        stage = self.pool.stages[-1]
        return min(1.0, self.pool.efficiencies()[-1] * stage.drawn / max(stage.rows.stop - stage.rows.start, 1))

    def _stalled(self, stages: int) -> bool:
        """Whether so many stages have failed to raise the temperature by half."""
        now = self.stages[-1].temperature
        return len(self.stages) > stages + 1 and 0 < now < 1.5 * self.stages[-1 - stages].temperature

    def _lowered_noise(self, level: Tempered) -> bool:
        """Noise is judged once, near the fit: on reaching it, or when noise may be what stalls the tempering."""
        if self.steadied or not (level.temperature == 1 or self._stalled(2)):
            return False
        self.steadied = True
        typical = typical_points(self.pool.points, level.log_weights)
        if not self.density.steady(typical) or self.density.remaining <= 0:
            return False
        self.pool = PooledDraws(self.proposal, *self.courier.stage(self.proposal, self._stage_size()))
        return True

    def _send_scouts(self) -> None:
        self.scouted = True
        if self.density.noisy:
            return
        points, early = (each[each.log_likelihood > -np.inf] for each in (self.pool.points, self.early))
        heights, components = points.log_posterior, self.fitted.component_of(points.scores)
        summits = [np.where(components == each, heights, -np.inf).argmax() for each in np.unique(components)]
        high = outliers(self.density, points, early, self.fitted)
        self.courier.take_along(find_lost_modes(early, high, points[summits], self.fitted, self.pool.log_evidence))

    def _no_mode_is_lost(self) -> bool:
        if not self.scouted:
            self._send_scouts()
        self.courier.finish_search()
        return not self.courier.searching and not self.courier.peaks

    def _add_peaks(self) -> None:
        """Cover the new modes, with most of a stage, since the stages so far have left them empty."""
        found = Proposal(self.courier.peaks[0].normal)
        for peak in self.courier.peaks[1:]:
            found = found.joined(peak.normal, 1 / (len(found.mixture) + 1))
        for peak in self.courier.peaks:
            self.fitted = self.fitted.joined(self.fitted.warped(peak.normal), 1 / (len(self.fitted.mixture) + 1))
        self.courier.peaks, self.scouted = [], False
        self._draw(found.widened(0.4), self._stage_size())
