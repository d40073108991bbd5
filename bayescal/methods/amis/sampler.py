"""The sampler's loop. Each pass is a stage: weigh all draws so far, test for convergence, adapt, and draw."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayescal.fit import History
from bayescal.methods.amis.adaptation import for_random_weights, refit, with_components_at
from bayescal.methods.amis.batches import BatchScheduler, DrawSequence
from bayescal.methods.amis.density import Density, Points, SimulatorDensity
from bayescal.methods.amis.mode_search import Mode, find_lost_modes
from bayescal.methods.amis.proposal import Bounded, Proposal
from bayescal.methods.amis.surrogate_search import SurrogateSearch
from bayescal.methods.amis.surrogate_stages import NEGLIGIBLE_LOG_MASS, SurrogateProposal, SurrogateStages
from bayescal.methods.amis.tempering import Tempered, extrapolate, is_nearly_normal, next_temperature, outliers
from bayescal.methods.amis.weights import PooledDraws, WeightDiagnostics
from bayescal.numerics.arrays import Array
from bayescal.numerics.convergence import pareto_shape
from bayescal.numerics.lockstep import Search
from bayescal.numerics.mixtures import Mixture
from bayescal.numerics.quadratic import term_count
from bayescal.numerics.threads import one_thread
from bayescal.numerics.weights import effective_size, log_sum_exp, normalised
from bayescal.surrogates.likelihood import MisfitLikelihood
from bayescal.surrogates.polynomial import FEW_INPUTS

BATCH = 64
# Fewer effective draws than this say too little about the weights' tail.
LEAST_ESS = 300

# A basin that holds 1% of the prior gets about three of these first points. Mixtures need more than surrogates.
_FIRST_SAMPLE, _FIRST_SAMPLE_FOR_SURROGATES = 320, 256
# With more parameters, the log-likelihood alone shows less of a basin.
_FIRST_A_PARAMETER = 48
# With nothing to steer by, this many hits in the prior make it unlikely that a region of the same size is missed.
_LEAST_HITS = 8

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
# A surrogate's stage begins with this many runs, and ends there if they give under this share of what it expected.
_TRIAL, _LEAST_EFFICIENCY_RATIO = 256, 0.85
# A first surrogate that is tempered below this is no match for mixtures, if the likelihood is nearly normal.
_UNTEMPERED = 0.999
# With few parameters, nor is one that leaves this share of the outputs' variance unexplained.
_MOSTLY_UNEXPLAINED = 0.6
# Surrogates that stall below this temperature make no more runs until the search for modes has ended.
_STALLED_TEMPERATURE = 0.3
# Above this temperature the surrogates are near enough to the posterior for the search for modes to begin.
_SEARCH_TEMPERATURE = 0.5
# Each time that tempering stalls for so many stages, the draws for a fit are doubled, at most this often.
_STALL_STAGES, _MOST_STALLS = 5, 4
# The usual runs for each effective draw, for the progress bar.
_RUNS_A_DRAW = 1.3
# Earlier runs count as a sample of the prior if every parameter's normal scores have this sd.
_SPREAD_OUT = 0.8
# So many of the first runs are repeated, to detect noise.
_REPEATS = 2
# Uneven noise gives long tails. The goal for the effective draws is then multiplied by this, so that they get enough.
_FOR_LONG_TAILS = 3
# Random weights are given up after this many runs, if the goal would take this multiple of the budget.
_NOISY_TRIAL, _MOST_BUDGETS = 10_000, 2.0
# Quantiles of the likelihood. The first is out of order because its run alone is repeated to detect noise.
_TYPICAL_SHARES = (0.3, 0.1, 0.2, 0.4, 0.5, 0.6, 0.7, 0.8)


class StageRecord(NamedTuple):
    runs: int
    temperature: float
    components: int
    ess: float


def stage_history(stages: list[StageRecord], tail_shape: float) -> History:
    columns = zip(StageRecord._fields, zip(*stages, strict=True), strict=True)
    return {**{name: (("stage",), np.array(values)) for name, values in columns}, "pareto_k": ((), tail_shape)}


@dataclass(frozen=True)
class Sample:
    pool: PooledDraws
    # They sum to the evidence, before any renormalising of a constrained prior.
    log_weights: Array
    tail_shape: float
    converged: bool
    proposal: Proposal
    stages: list[StageRecord]
    # The column of a parameter that the draws cover thinly at one end.
    thin_parameter: int | None = None
    # Whether it stopped because the noise passed the limit that it was given.
    too_noisy: bool = False

    @property
    def points(self) -> Points:
        return self.pool.points

    @property
    def ess(self) -> float:
        return effective_size(self.log_weights)

    @property
    def log_evidence(self) -> float:
        return float(log_sum_exp(self.log_weights))


def sample(
    density: Density,
    ess: float,
    rng: np.random.Generator,
    batch: int = BATCH,
    first: Proposal | Mixture | None = None,
    learn_from: Points | None = None,
    noise_limit: float | None = None,
    pool: PooledDraws | None = None,
) -> Sample:
    """Weighted draws from the posterior, `ess` effective ones if the budget allows.

    `first` is a guess at the posterior. It takes the place of the prior, and of the search for lost modes.
    With `learn_from`, surrogates learn from the simulator's outputs, those of these earlier runs included.
    It stops as soon as the sd of the log-likelihood's noise is found to be above `noise_limit`.
    With the `pool` of a sample that stopped so, it goes on from those draws.
    """
    return _Sampler(density, max(ess, LEAST_ESS), rng, batch, first, learn_from, noise_limit, pool).run()


def typical_points(points: Points, log_weights: Array) -> Points:
    """Draws across the range of likelihoods. One alone may lie at the mode, where noise hardly shows."""
    order = np.argsort(points.log_likelihood)
    return points[order[np.searchsorted(np.cumsum(normalised(log_weights)[order]), _TYPICAL_SHARES)]]


def spread_over_prior(points: Points) -> Points:
    """Enough of the first points for the mode search, if they are as spread out as the prior is. Otherwise none."""
    first = points[: 4 * _FIRST_SAMPLE]
    return first if len(first) > BATCH and first.scores.std(axis=0).min() > _SPREAD_OUT else first[:0]


class _Sampler:
    """The sequence of runs does not depend on `ess`, so a calibration with a larger one can reuse a store."""

    def __init__(
        self,
        density: Density,
        ess: float,
        rng: np.random.Generator,
        batch: int,
        first: Proposal | Mixture | None,
        learn_from: Points | None,
        noise_limit: float | None,
        pool: PooledDraws | None,
    ) -> None:
        self.density, self.rng = density, rng
        self.goal = ess * (_FOR_LONG_TAILS if density.has_uneven_noise else 1)
        self.dimensions, self.budget = density.dimensions, density.remaining
        self.scheduler = BatchScheduler(density, batch)
        self.fitted = first if isinstance(first, Proposal) else Proposal(first or Mixture.standard(self.dimensions))
        self.proposal = self.fitted.widened(*_FOR_A_GUESS) if first else self.fitted
        self.searched, self.noise_checked = first is not None, False
        self.stalls, self.last_stall = 0, 0
        self.may_give_up = isinstance(density, SimulatorDensity) and not density.has_own_cap
        self.pool: PooledDraws
        self.stages: list[StageRecord] = []
        self.surrogates: SurrogateStages | None = None
        self.search: SurrogateSearch | None = None
        # The last surrogate's likelihood, on whose scale the noise is judged.
        self.scale: MisfitLikelihood | None = None
        self.noise_limit, self.repeated_near_fit = noise_limit, False
        self.density.report("searching the prior", _RUNS_A_DRAW * ess + 30 * self.dimensions)
        if learn_from is not None and isinstance(density, SimulatorDensity) and density.targets.has_data:
            spread = spread_over_prior(learn_from)
            self._start_pool(
                max(_FIRST_SAMPLE_FOR_SURROGATES - len(spread), 3 * self.dimensions - len(learn_from), BATCH)
            )
            self.surrogates = SurrogateStages(density, Points.joined([self.pool.points, learn_from]), rng)
            self.early = Points.joined([self.pool.points, spread])
        elif pool and not first:
            self.pool, self.early = pool, pool.points
        else:
            self._start_pool(max(_FIRST_SAMPLE, _FIRST_A_PARAMETER * self.dimensions, self._stage_size()))
            self.early = self.pool.points

    def run(self) -> Sample:
        self._repeat_the_best()
        while True:
            if self.surrogates and self.surrogates.is_hopeless and self.may_give_up and self._no_new_mode():
                return self._sample(self.pool.log_weights())
            if self.surrogates and self.surrogates.has_failed and self._no_better_mode(self.surrogates):
                self._turn_to_mixtures()
            if not self.surrogates and len(self.pool.stages) == 1:
                self._find_some_likelihood()
            tempered = self._tempered()
            diagnostics = self._diagnostics() if tempered.temperature == 1 else None
            ess = diagnostics.ess if diagnostics else 0.0
            self.stages.append(StageRecord(self._runs(), tempered.temperature, len(self.fitted.mixture), ess))
            if self.density.remaining > 0 and self._lowered_noise(tempered):
                continue
            too_noisy = self._is_too_noisy(tempered)
            done = not too_noisy and diagnostics and diagnostics.suffices_for(self.goal) and self._no_mode_is_lost()
            if too_noisy or (done and self._is_too_noisy(tempered)):
                return replace(self._sample(self.pool.log_weights()), too_noisy=True)
            if diagnostics and done:
                self.density.report(f"{ess:,.0f} effective draws")
                return self._sample(diagnostics.log_weights, converged=True)
            if self.density.remaining <= 0 or self._noisy_weights_are_hopeless():
                return self._unfinished(diagnostics)
            self._next_stage(tempered, diagnostics)

    def _unfinished(self, diagnostics: WeightDiagnostics | None) -> Sample:
        if diagnostics and diagnostics.ess > LEAST_ESS:
            return replace(self._sample(diagnostics.log_weights), thin_parameter=diagnostics.thin_parameter)
        # With so few effective draws, the lower variance of the pooled weights outweighs their bias.
        return self._sample(self.pool.log_weights())

    # The kinds of stage.

    def _next_stage(self, tempered: Tempered, diagnostics: WeightDiagnostics | None) -> None:
        if self.surrogates:
            self._surrogate_stage(self.surrogates, diagnostics)
        elif self.scheduler.modes:
            self._add_modes()
        elif diagnostics:
            self._answer_stage(tempered, diagnostics)
        else:
            self._tempering_stage(tempered)

    def _surrogate_stage(self, surrogates: SurrogateStages, diagnostics: WeightDiagnostics | None) -> None:
        ess = diagnostics.ess if diagnostics else 0.0
        heavy = self.pool.points.scores[diagnostics.too_heavy if diagnostics and ess > LEAST_ESS else []]
        if surrogates.is_stalling and surrogates.temperature < _STALLED_TEMPERATURE:
            self.scheduler.finish_search()
        if self.scheduler.modes:
            new, self.scheduler.modes = surrogates.new_among(self.scheduler.modes), []
            surrogates.add_modes(new)
            self.searched = self.searched and not new
        with one_thread():
            surrogates.refit()
        self.scale = surrogates.likelihood
        if len(self.stages) == 1 and self._mixtures_promise_more(surrogates):
            self.surrogates = None
            self._tempering_stage(self._tempered())
            return
        self.fitted, proposal = surrogates.fitted, surrogates.proposal(heavy)
        self.proposal = self.fitted.widened(*_FOR_THE_ANSWER)
        ready = surrogates.temperature > _SEARCH_TEMPERATURE or surrogates.is_stalling
        if not self.searched and ready and surrogates.all_modes_fitted:
            self._start_mode_search()
        if proposal is None:
            self.density.report("learning the outputs", _RUNS_A_DRAW * self.goal + 3 * surrogates.training_size)
            surrogates.learn(self._run_all(surrogates.training_points()), 0.0)
        else:
            before = len(self.pool)
            self._draw_answer(proposal, surrogates.stage_size, ess, surrogates.expected_efficiency)
            surrogates.learn(self.pool.points[before:], self._last_efficiency())

    def _tempering_stage(self, tempered: Tempered) -> None:
        self.density.report("closing in on the posterior", _RUNS_A_DRAW * self.goal + 3 * self._stage_size())
        if (
            self._stalled(_STALL_STAGES)
            and len(self.stages) >= self.last_stall + _STALL_STAGES
            and self.stalls < _MOST_STALLS
        ):
            # The mixture is too simple for the posterior, and more components need more points.
            self.stalls, self.last_stall = self.stalls + 1, len(self.stages)
        if effective_size(tempered.log_weights) > 1.5:
            self.fitted = refit(self.fitted, self.pool, tempered.log_weights, self.rng, tempered.temperature > 0)
        proposal = self.fitted.widened(*_FOR_TEMPERING)
        extrapolated = extrapolate(self.pool, tempered, self.fitted.transport)
        self._draw(proposal.joined(extrapolated, _EXTRAPOLATED_SHARE) if extrapolated else proposal, self._stage_size())
        if len(self.stages) == 1:
            self.early = self.pool.points

    def _answer_stage(self, tempered: Tempered, diagnostics: WeightDiagnostics) -> None:
        efficiency, ess, heavy = self._last_efficiency(), diagnostics.ess, self.pool.points.scores[diagnostics.heavy]
        if efficiency < _GOOD_EFFICIENCY or ess < LEAST_ESS / 2 or len(heavy) or diagnostics.thinness.max() > 1:
            self.fitted = refit(
                self.fitted,
                self.pool,
                tempered.log_weights + np.log(diagnostics.influence * diagnostics.thinness),
                self.rng,
            )
        if not self.searched and ess > self._least_ess():
            self._start_mode_search()
        proposal = self.fitted.widened(*_FOR_THE_ANSWER)
        if self.density.has_random_weights:
            proposal = for_random_weights(proposal, self.pool, self.density.has_uneven_noise)
        self.proposal = with_components_at(proposal, heavy)
        size = int(max(self._stage_size(), 1.2 * ess if efficiency > 0.5 else ess))
        self._draw_answer(self.proposal, size, ess, efficiency)

    # Drawing.

    def _start_pool(self, size: int) -> None:
        sequence = self._sequence(self.proposal)
        points = self.scheduler.run(sequence.peek(self.scheduler.room(size)))
        self.pool = PooledDraws(sequence.proposal, points, sequence.take(len(points)))

    def _sequence(self, proposal: Proposal | SurrogateProposal) -> DrawSequence:
        fitted = proposal.defensive if isinstance(proposal, SurrogateProposal) else proposal
        return DrawSequence(Bounded.around(fitted, proposal), self.density, self.rng)

    def _draw(self, proposal: Proposal, size: int) -> None:
        self.proposal = proposal
        self._run_draws(self._sequence(proposal), size)

    def _draw_answer(self, proposal: Proposal | SurrogateProposal, size: int, ess: float, efficiency: float) -> None:
        """Up to `size` draws, but no more than the goal needs. If the goal is met but a check fails, an eighth more."""
        sequence, goal, end = self._sequence(proposal), self.goal, len(self.pool) + size
        goal = ess + goal / 8 if ess >= goal else goal
        expected, most = efficiency, max(_TRIAL, 2 * self.scheduler.batch) if self.surrogates else size
        while ess < goal and (left := end - len(self.pool)) > 0 and self.density.remaining > 0:
            needed = (goal - ess) / max(efficiency, 0.02)
            self.density.report(f"{ess:,.0f} of {self.goal:,.0f} effective draws", needed)
            # A batch is rounded up, so a stage's last few draws are not worth one.
            wanted = min(int(needed) + 1 + self.scheduler.batch // 2, left, most)
            if not self._run_draws(sequence, wanted) or end - len(self.pool) <= self.scheduler.batch // 2:
                break
            ess, efficiency, most = self._fresh_ess(), self._last_efficiency(), size
            if self.surrogates and efficiency < _LEAST_EFFICIENCY_RATIO * expected:
                break

    def _run_draws(self, sequence: DrawSequence, size: int) -> int:
        """Add about `size` of the draws to the pool. It stops up to half a batch early, and returns how many."""
        parts, drawn, done, spare = list[Points](), 0, 0, self.scheduler.batch // 2
        while not parts or (done < size - spare and len(parts[-1]) and self.density.remaining > 0):
            with one_thread():
                scores = sequence.peek(min(self.scheduler.room(max(size - done - spare, 1)), self.density.remaining))
            parts.append(self.scheduler.run(scores))
            drawn, done = drawn + sequence.take(len(parts[-1])), done + len(parts[-1])
        self.pool.add(sequence.proposal, Points.joined(parts), drawn)
        return done

    def _run_all(self, scores: Array) -> Points:
        """Points that have no known density, and so do not join the pool. More from the mixture fill the batch."""
        spare = DrawSequence(Bounded.around(self.fitted, self.fitted), self.density, self.rng)
        return self.scheduler.run_about(len(scores), np.concatenate([scores, spare.peek(self.scheduler.batch)]))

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

    def _mixtures_promise_more(self, surrogates: SurrogateStages) -> bool:
        """Judged on the first surrogate, before it has cost any runs."""
        if self.dimensions <= FEW_INPUTS and surrogates.unexplained_share > _MOSTLY_UNEXPLAINED:
            return True
        return surrogates.temperature < _UNTEMPERED and is_nearly_normal(self.pool.points)

    def _turn_to_mixtures(self) -> None:
        assert self.surrogates is not None
        # Draws that only trained the surrogates are not in the pool, so a stage from where they led takes their place.
        if self.density.remaining > 0 and self.surrogates.temperature > 0 and self.dimensions > FEW_INPUTS:
            self._draw(self.fitted.widened(*_FOR_TEMPERING), self._stage_size())
        self.surrogates, self.search, self.searched, self.last_stall = None, None, False, len(self.stages)

    # The state of the draws so far.

    def _tempered(self) -> Tempered:
        if self.surrogates and not effective_size(log_weights := self.pool.log_weights()) >= self._least_ess():
            return Tempered(min(self.surrogates.temperature, _UNTEMPERED), log_weights)
        return next_temperature(self.pool, self._least_ess())

    def _diagnostics(self) -> WeightDiagnostics:
        points = self.pool.points
        return WeightDiagnostics(
            points,
            self.density.values(points.scores),
            self.pool.fresh_log_weights(),
            self.pool.log_weights(),
            self.density.has_random_weights,
        )

    def _fresh_ess(self) -> float:
        return effective_size(self.pool.fresh_log_weights()) if self.pool.log_evidence > -1e300 else 0.0

    def _sample(self, log_weights: Array, converged: bool = False) -> Sample:
        return Sample(self.pool, log_weights, pareto_shape(log_weights), converged, self.proposal, self.stages)

    def _runs(self) -> int:
        return self.budget - self.density.remaining - self.density.forgone

    def _least_ess(self) -> float:
        """The effective points that a fit of the mixture needs."""
        d = self.dimensions
        return max((30 + 5 * d) * 2**self.stalls, len(self.fitted.mixture) * (2 * d + 6))

    def _stage_size(self) -> int:
        for_a_fit = max(_DRAWS_PER_EFFECTIVE * self._least_ess(), _DRAWS_PER_TERM * term_count(self.dimensions))
        return max(round(max(for_a_fit, self._runs() / _GROWTH) / BATCH), 2) * BATCH

    def _last_efficiency(self) -> float:
        """Effective draws for each run of the last stage."""
        stage = self.pool.stages[-1]
        if self.surrogates:
            points = self.pool.points[stage.rows]
            return effective_size(points.log_posterior - self.pool.log_proposals[-1, stage.rows]) / max(len(points), 1)
        return min(1.0, self.pool.efficiencies()[-1] * stage.drawn / max(stage.rows.stop - stage.rows.start, 1))

    def _stalled(self, stages: int) -> bool:
        """Whether so many stages have failed to raise the temperature by half."""
        now = self.stages[-1].temperature
        return len(self.stages) > stages + 1 and 0 < now < 1.5 * self.stages[-1 - stages].temperature

    # Noise.

    def _repeat(self, points: Points) -> Search[list[Mode]]:
        """A test for noise. It shares the next batch, since on its own it would keep most workers waiting."""
        if len(points):
            self.density.note_repeats(points, (yield points.scores))
        return []

    def _repeat_the_best(self) -> None:
        points = self.pool.points[self.pool.points.runs >= 0]
        # Runs with no likelihood are told apart by how far they miss.
        self.scheduler.start_search(self._repeat(points[np.lexsort((-points.log_likelihood, points.miss))[:_REPEATS]]))

    def _is_too_noisy(self, tempered: Tempered) -> bool:
        """Whether the outputs' noise is too large for weights. It is judged at the start, and again near the fit."""
        density = self.density
        if self.noise_limit is None or self.scale is None or not isinstance(density, SimulatorDensity):
            return False
        if self.repeated_near_fit and not self.noise_checked and density.repeats and not self.scheduler.searching:
            self.noise_checked = True
            density.record_noise(*density.repeats)
        near = tempered.temperature == 1 or (self._stalled(2) and not self.surrogates)
        if near and density.may_be_noisy and not self.repeated_near_fit:
            self.repeated_near_fit = True
            self.scheduler.start_search(self._repeat(typical_points(self.pool.points, tempered.log_weights)))
        if not density.noisy or not density.repeats or not len(density.repeats[0]):
            return False
        return density.log_likelihood_variance(self.scale) > self.noise_limit**2

    def _noisy_weights_are_hopeless(self) -> bool:
        if not (self.density.has_random_weights and self.may_give_up):
            return False
        needed = self._runs() * self.goal / max(effective_size(self.pool.log_weights()), 1)
        return self._runs() > _NOISY_TRIAL and needed > _MOST_BUDGETS * self.budget

    def _lowered_noise(self, tempered: Tempered) -> bool:
        """Noise is judged once, near the fit: on reaching it, or when noise may be what stalls the tempering."""
        if self.noise_limit is not None and self.scale is not None:
            return False
        if self.noise_checked or not (tempered.temperature == 1 or (self._stalled(2) and not self.surrogates)):
            return False
        self.noise_checked = True
        typical = typical_points(self.pool.points, tempered.log_weights)
        if not self.density.reduce_noise(typical) or self.density.remaining <= 0:
            return False
        self._start_pool(self._stage_size())
        return True

    # Modes.

    def _start_mode_search(self) -> None:
        self.searched = True
        if self.density.noisy and not self.surrogates:
            return
        if self.surrogates:
            self.search = SurrogateSearch(self.surrogates, self.early, self.scheduler.batch)
            self.scheduler.start_search(self.search.find_modes())
            return
        points, early = (each[each.log_likelihood > -np.inf] for each in (self.pool.points, self.early))
        if not len(early):
            return
        log_densities, components = points.log_posterior, self.fitted.component_of(points.scores)
        best = points[[np.where(components == each, log_densities, -np.inf).argmax() for each in np.unique(components)]]
        starts = outliers(self.density, points, early, self.fitted).scores
        self.scheduler.start_search(find_lost_modes(early, starts, best, self.fitted, self.pool.log_evidence))

    def _no_mode_is_lost(self) -> bool:
        if self.surrogates and not self.surrogates.all_modes_drawn:
            return False
        return self._no_new_mode()

    def _no_new_mode(self) -> bool:
        if self.surrogates and not self.surrogates.posteriors:
            return True
        self.scheduler.finish_search()
        if not self.scheduler.modes and (not self.searched or (self.search and self.search.is_outdated)):
            self._start_mode_search()
            self.scheduler.finish_search()
        if self.surrogates:
            self.scheduler.modes = self.surrogates.new_among(self.scheduler.modes)
        return not self.scheduler.searching and not self.scheduler.modes

    def _no_better_mode(self, surrogates: SurrogateStages) -> bool:
        """Surrogates that have failed get another chance only at a place that is far better than theirs."""
        self._no_new_mode()
        return all(mode.log_mass < surrogates.log_mass + NEGLIGIBLE_LOG_MASS for mode in self.scheduler.modes)

    def _add_modes(self) -> None:
        """Cover the new modes, with most of a stage, since the stages so far have left them empty."""
        found = Proposal(self.scheduler.modes[0].normal)
        for mode in self.scheduler.modes[1:]:
            found = found.joined(mode.normal, 1 / (len(found.mixture) + 1))
        for mode in self.scheduler.modes:
            self.fitted = self.fitted.joined(self.fitted.transported(mode.normal), 1 / (len(self.fitted.mixture) + 1))
        self.scheduler.modes, self.searched = [], False
        self._draw(found.widened(*_FOR_NEW_MODES), self._stage_size())
