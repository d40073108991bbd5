"""The sampler's loop. Each pass is a stage: weigh all draws so far, test for convergence, adapt, and draw."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayescal.methods.amis.adaptation import refit, with_components_at
from bayescal.methods.amis.density import Density, Points
from bayescal.methods.amis.mode_search import Mode, find_lost_modes
from bayescal.methods.amis.proposal import Proposal
from bayescal.methods.amis.tempering import Tempered, extrapolate, next_temperature, outliers
from bayescal.methods.amis.weights import PooledDraws, WeightDiagnostics
from bayescal.numerics.arrays import Array
from bayescal.numerics.convergence import pareto_shape
from bayescal.numerics.lockstep import Lockstep, Search
from bayescal.numerics.mixtures import Mixture
from bayescal.numerics.quadratic import term_count
from bayescal.numerics.weights import effective_size, log_sum_exp, normalised

BATCH = 64
# Fewer effective draws than this say too little about the weights' tail.
LEAST_ESS = 300

# A basin that holds 1% of the prior gets three of these first points.
_FIRST_SAMPLE = 320
# With nothing to steer by, this many hits in the prior make it unlikely that a region of the same size is missed.
_LEAST_HITS = 8
# The most points that are drawn to get a stage's past the constraint.
_MOST_DRAWS = 2**20

# A stage has this many draws for each effective one that a fit needs, since tempering keeps about a third;
_DRAWS_PER_EFFECTIVE = 2.8
# and enough to fit a quadratic;
_DRAWS_PER_TERM = 1.5
# and at least the runs so far over this, so that a long calibration has few stages.
_GROWTH = 12

# A proposal's share in Student-t tails, and the power that evens out its components' shares. Both are cautious
# while the target still moves.
_FOR_A_GUESS, _FOR_TEMPERING, _FOR_THE_ANSWER, _FOR_NEW_MODES = (0.15, 1.0), (0.2, 0.5), (0.1, 0.9), (0.4, 1.0)
# The share of a tempering stage that goes to the quadratic extrapolation.
_EXTRAPOLATED_SHARE = 0.6
# A proposal that gives this many effective draws a run is not refitted.
_GOOD_EFFICIENCY = 0.9
# Each time that tempering stalls, the draws for a fit are doubled, at most this often.
_MOST_STALLS = 4
# Quantiles of the likelihood. The first is out of order because its run alone is repeated to detect noise.
_TYPICAL_SHARES = (0.3, 0.1, 0.2, 0.4, 0.5, 0.6, 0.7, 0.8)


class BatchScheduler:
    """Every batch is a multiple of `batch` points, so that that many workers all stay busy.

    A mode search that is under way puts its points into each batch, and the stage's draws fill the rest.
    """

    def __init__(self, density: Density, batch: int, rng: np.random.Generator) -> None:
        self.batch, self.modes = batch, list[Mode]()
        self._density, self._rng = density, rng
        self._search = Lockstep[list[Mode]]()

    @property
    def searching(self) -> bool:
        return bool(self._search)

    @property
    def _asked(self) -> Array:
        return self._search.asked if self._search else np.empty((0, self._density.dimensions))

    def start_search(self, search: Search[list[Mode]]) -> None:
        self._search = Lockstep([search])

    def finish_search(self) -> None:
        while self.searching and self._density.remaining > 0:
            self._evaluate(self._asked[:0])

    def stage(self, proposal: Proposal, size: int) -> tuple[Points, int]:
        """About `size` evaluated points, and how many were drawn to get that many past the constraint."""
        size = min(size, self._density.remaining)
        scores, positions = self._allowed_draws(proposal, size + self.batch)
        parts, done = [self._density.evaluate(scores[:0])], 0
        # Stop up to half a batch early, so as not to start an almost empty one.
        while done < min(size - (spare := self.batch // 2 if done else 0), len(scores)) and self._density.remaining > 0:
            wanted = len(self._asked) + (1 if self.searching else size - done - spare)
            room = -(-wanted // self.batch) * self.batch - len(self._asked)
            parts.append(self._evaluate(scores[done : done + room]))
            done += len(parts[-1])
        return Points.joined(parts), int(positions[done - 1]) + 1 if done else 1

    def _evaluate(self, scores: Array) -> Points:
        points, own = self._density.evaluate(np.concatenate([scores, self._asked])), len(scores)
        if self._search and len(points) == own + len(self._asked):
            self._search.send(points[own:].log_posterior)
            self.modes = self._search.results.get(0, self.modes)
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
    density: Density, ess: float, rng: np.random.Generator, batch: int = BATCH, first: Proposal | Mixture | None = None
) -> Sample:
    """Weighted draws from the posterior, `ess` effective ones if the budget allows.

    `first` is a guess at the posterior. It takes the place of the prior, and of the search for lost modes.
    """
    return _Sampler(density, max(ess, LEAST_ESS), rng, batch, first).run()


def typical_points(points: Points, log_weights: Array) -> Points:
    """Draws across the range of likelihoods. One alone may lie at the mode, where noise hardly shows."""
    order = np.argsort(points.log_likelihood)
    return points[order[np.searchsorted(np.cumsum(normalised(log_weights)[order]), _TYPICAL_SHARES)]]


class _Sampler:
    def __init__(
        self, density: Density, ess: float, rng: np.random.Generator, batch: int, first: Proposal | Mixture | None
    ) -> None:
        self.density, self.goal, self.rng = density, ess, rng
        self.dimensions, self.budget = density.dimensions, density.remaining
        self.scheduler = BatchScheduler(density, batch, rng)
        self.fitted = first if isinstance(first, Proposal) else Proposal(first or Mixture.standard(self.dimensions))
        self.proposal = self.fitted.widened(*_FOR_A_GUESS) if first else self.fitted.widened(0.0)
        self.searched, self.noise_checked = first is not None, False
        self.stalls, self.last_stall = 0, 0
        self.stages: list[StageRecord] = []
        self.density.report("searching the prior", 1.3 * ess + 250 * self.dimensions)
        self.pool = PooledDraws(
            self.proposal, *self.scheduler.stage(self.proposal, max(_FIRST_SAMPLE, self._stage_size()))
        )
        self.early = self.pool.points

    def run(self) -> Sample:
        self._find_some_likelihood()
        self.scheduler.start_search(self._repeat_the_best())
        while True:
            tempered = next_temperature(self.pool, self._least_ess())
            diagnostics = self._diagnostics() if tempered.temperature == 1 else None
            ess = diagnostics.ess if diagnostics else 0.0
            self.stages.append(StageRecord(self._runs(), tempered.temperature, len(self.fitted.mixture), ess))
            if self.density.remaining > 0 and self._lowered_noise(tempered):
                continue
            if diagnostics and diagnostics.suffices_for(self.goal) and self._no_mode_is_lost():
                return self._sample(diagnostics.log_weights, converged=True)
            if self.density.remaining <= 0:
                # With so few effective draws, the lower variance of the pooled weights outweighs their bias.
                return self._sample(
                    diagnostics.log_weights if diagnostics and ess > LEAST_ESS else self.pool.log_weights()
                )
            if self.scheduler.modes:
                self._add_modes()
            elif diagnostics:
                self._draw_answer(tempered, diagnostics)
            else:
                self._temper(tempered)

    def _diagnostics(self) -> WeightDiagnostics:
        return WeightDiagnostics(
            self.density.values(self.pool.points.scores), self.pool.fresh_log_weights(), self.pool.log_weights()
        )

    def _sample(self, log_weights: Array, converged: bool = False) -> Sample:
        return Sample(self.pool.points, log_weights, pareto_shape(log_weights), converged, self.proposal, self.stages)

    def _runs(self) -> int:
        return self.budget - self.density.remaining

    def _least_ess(self) -> float:
        """The effective points that a fit of the mixture needs."""
        d = self.dimensions
        return max((30 + 5 * d) * 2**self.stalls, len(self.fitted.mixture) * (2 * d + 6))

    def _stage_size(self) -> int:
        wanted = max(
            _DRAWS_PER_EFFECTIVE * self._least_ess(),
            _DRAWS_PER_TERM * term_count(self.dimensions),
            self._runs() / _GROWTH,
        )
        return max(round(wanted / BATCH), 2) * BATCH

    def _draw(self, proposal: Proposal, size: int) -> None:
        self.proposal = proposal
        self.pool.add(proposal, *self.scheduler.stage(proposal, size))

    def _find_some_likelihood(self) -> None:
        """Stay with the prior for as long as there is nothing to steer by."""
        while self.density.remaining > 0:
            points = self.pool.points
            hits = (points.log_likelihood > -np.inf).sum()
            steerable = np.isfinite(points.miss).sum() >= max(len(points) / 2, _LEAST_HITS)
            if hits >= _LEAST_HITS or steerable or (hits and self._runs() > self.budget / 3):
                break
            self.density.report("searching for any likelihood")
            self._draw(self.proposal, max(len(points) // 2, BATCH))
        self.early = self.pool.points

    def _repeat_the_best(self) -> Search[list[Mode]]:
        """A test for noise. It shares the next batch, since on its own it would keep all workers but one waiting."""
        points = self.pool.points
        order = np.argsort(-points.log_likelihood)[:2]
        # Where runs tie, a noisy one might tie too.
        if len(order) == 2 and points.log_likelihood[order[0]] > points.log_likelihood[order[1]] > -np.inf:
            again = yield points.scores[order[:1]]
            self.density.repeated_exactly = bool(np.isclose(again, points.log_posterior[order[0]], 1e-12, 1e-10)[0])
        return []

    def _temper(self, tempered: Tempered) -> None:
        self.density.report("closing in on the posterior", 1.3 * self.goal + 3 * self._stage_size())
        if self._stalled(5) and len(self.stages) > self.last_stall + 4 and self.stalls < _MOST_STALLS:
            # The mixture is too simple for the posterior, and more components need more points.
            self.stalls, self.last_stall = self.stalls + 1, len(self.stages)
        if effective_size(tempered.log_weights) > 1.5:
            self.fitted = refit(self.fitted, self.pool, tempered.log_weights, self.rng, tempered.temperature > 0)
        proposal, extrapolated = (
            self.fitted.widened(*_FOR_TEMPERING),
            extrapolate(self.pool, tempered, self.fitted.transport),
        )
        self._draw(proposal.joined(extrapolated, _EXTRAPOLATED_SHARE) if extrapolated else proposal, self._stage_size())
        if len(self.stages) == 1:
            self.early = self.pool.points

    def _draw_answer(self, tempered: Tempered, diagnostics: WeightDiagnostics) -> None:
        efficiency, ess, heavy = self._last_efficiency(), diagnostics.ess, self.pool.points.scores[diagnostics.heavy]
        if efficiency < _GOOD_EFFICIENCY or ess < self.goal / 8 or len(heavy):
            self.fitted = refit(self.fitted, self.pool, tempered.log_weights + np.log(diagnostics.influence), self.rng)
        if not self.searched and ess > self._least_ess():
            self._start_mode_search()
        needed = max(self.goal - ess, self.goal / 8 if ess >= self.goal else 1) / max(efficiency, 0.02)
        self.density.report(f"{ess:,.0f} of {self.goal:,.0f} effective draws", needed)
        size = min(needed, max(self._stage_size(), 1.2 * ess if efficiency > 0.5 else ess))
        self._draw(with_components_at(self.fitted.widened(*_FOR_THE_ANSWER), heavy), int(size) + 1)

    def _last_efficiency(self) -> float:
        """Effective draws for each run of the last stage."""
        stage = self.pool.stages[-1]
        return min(1.0, self.pool.efficiencies()[-1] * stage.drawn / max(stage.rows.stop - stage.rows.start, 1))

    def _stalled(self, stages: int) -> bool:
        """Whether so many stages have failed to raise the temperature by half."""
        now = self.stages[-1].temperature
        return len(self.stages) > stages + 1 and 0 < now < 1.5 * self.stages[-1 - stages].temperature

    def _lowered_noise(self, tempered: Tempered) -> bool:
        """Noise is judged once, near the fit: on reaching it, or when noise may be what stalls the tempering."""
        if self.noise_checked or not (tempered.temperature == 1 or self._stalled(2)):
            return False
        self.noise_checked = True
        typical = typical_points(self.pool.points, tempered.log_weights)
        if not self.density.reduce_noise(typical) or self.density.remaining <= 0:
            return False
        self.pool = PooledDraws(self.proposal, *self.scheduler.stage(self.proposal, self._stage_size()))
        return True

    def _start_mode_search(self) -> None:
        self.searched = True
        if self.density.noisy:
            return
        points, early = (each[each.log_likelihood > -np.inf] for each in (self.pool.points, self.early))
        log_densities, components = points.log_posterior, self.fitted.component_of(points.scores)
        best = [np.where(components == each, log_densities, -np.inf).argmax() for each in np.unique(components)]
        high = outliers(self.density, points, early, self.fitted)
        self.scheduler.start_search(find_lost_modes(early, high, points[best], self.fitted, self.pool.log_evidence))

    def _no_mode_is_lost(self) -> bool:
        if not self.searched:
            self._start_mode_search()
        self.scheduler.finish_search()
        return not self.scheduler.searching and not self.scheduler.modes

    def _add_modes(self) -> None:
        """Cover the new modes, with most of a stage, since the stages so far have left them empty."""
        found = Proposal(self.scheduler.modes[0].normal)
        for mode in self.scheduler.modes[1:]:
            found = found.joined(mode.normal, 1 / (len(found.mixture) + 1))
        for mode in self.scheduler.modes:
            self.fitted = self.fitted.joined(self.fitted.transported(mode.normal), 1 / (len(self.fitted.mixture) + 1))
        self.scheduler.modes, self.searched = [], False
        self._draw(found.widened(*_FOR_NEW_MODES), self._stage_size())
