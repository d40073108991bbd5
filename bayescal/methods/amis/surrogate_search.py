"""The search for lost modes, while surrogates propose the draws.

It starts from early runs that fit the data better than their neighbours do, or than the known modes' surrogates
expect. Each start is first moved by defect correction: the surrogate, shifted to agree with the last real run, is
optimised, and that optimum is run. This costs one run a step, and it brings a start in a known mode's basin to that
mode. From the starts that it does not bring there, least squares on the simulator itself finds an optimum.
"""

from functools import partial

import numpy as np

from bayescal.methods.amis.density import Points
from bayescal.methods.amis.least_squares import DIFFERENCE, Linearisation, least_squares
from bayescal.methods.amis.local_surrogate import one_normal
from bayescal.methods.amis.mode_search import Mode, distinct_modes, locally_best
from bayescal.methods.amis.surrogate_posterior import SurrogatePosterior, likelihood_only, normal_at
from bayescal.methods.amis.surrogate_stages import NEGLIGIBLE_LOG_MASS, RANKING_SOFTNESS, SurrogateStages
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import farthest_first
from bayescal.numerics.lockstep import Search, in_lockstep, side_by_side, with_values
from bayescal.numerics.mixtures import Mixture, standard_normal_log_density
from bayescal.surrogates.likelihood import MisfitLikelihood

# Starts of each of the two kinds. A step costs one run for each, so more parameters can afford more.
_LEAST_STARTS, _MOST_STARTS = 6, 16
# The steps of defect correction, and those of least squares on the surrogate within each.
_CORRECTIONS, _INNER_STEPS = 3, 4
# After its first step, which fits whatever the modes share, a start belongs to a mode if a step shortens the way
# there to this share.
_CONTRACTION = 0.6
# Least squares on the simulator costs a run for each parameter at every step, so few starts get it:
# twice as many if the surrogates are stalling, as they do on the wrong side of a ridge.
_LEAST_ASCENTS, _RUNS_A_STEP, _MOST_STEPS = 3, 32, 25

# From this size on, a batch is taken to cost the user more than its runs do. The search then takes fewer steps: one
# of defect correction, and least squares that tries several lengths of step at once, from up to twice as many starts.
_LARGE_BATCH, _CORRECTIONS_IF_LARGE, _MOST_TRIALS = 200, 1, 4
# Those trials fill at most this share of a batch.
_SHARE_OF_BATCH = 0.75
# Such batches often come back in files, with six digits or fewer, so their differences need a longer step.
_DIFFERENCE_IF_LARGE = 0.005


class SurrogateSearch:
    """`early` are runs spread over the prior, and `batch` is the size of the batches that the search will share."""

    def __init__(self, stages: SurrogateStages, early: Points, batch: int = 1, ascents: int = _LEAST_ASCENTS) -> None:
        self._least_ascents = ascents
        self._stages, self._early = stages, early[stages.density.worked(early)]
        # Noise rules out least squares, which leaves it all to defect correction.
        large = batch >= _LARGE_BATCH and not stages.density.noisy
        self._corrections = _CORRECTIONS_IF_LARGE if large else _CORRECTIONS
        self._difference = _DIFFERENCE_IF_LARGE if large else DIFFERENCE
        # The linearisations that one batch has room for.
        self._room = int(_SHARE_OF_BATCH * batch) // (stages.density.dimensions + 1) if large else 0
        # Where starts came to rest inside a known mode.
        self._ends = list[Array]()

    @property
    def is_outdated(self) -> bool:
        """Whether the surrogates have since lost a place that counted as known."""
        return not all(self._stages.knows(end, reach=3) for end in self._ends)

    def find_modes(self) -> Search[list[Mode]]:
        self._ends, stages, suspects = [], self._stages, []
        posteriors, starts = stages.posteriors, self._starts()
        nearest = stages.nearest_mode(starts.scores)
        paths = [self._screen(starts[nearest == at], posterior) for at, posterior in posteriors.items()]
        for found in (yield from side_by_side(paths)):
            suspects += found
        if not suspects:
            return []
        scores = np.array([point for _, point in sorted(suspects, key=lambda suspect: suspect[0])])
        if stages.density.noisy:
            return self._guessed_modes(scores[np.sort([value for value, _ in suspects]) < self._usual_squares()])
        count = max(self._least_ascents, _RUNS_A_STEP * (1 + stages.is_stalling) // (scores.shape[1] + 1))
        scores, trials = scores[: 2 * count], int(np.clip(self._room // count, 1, _MOST_TRIALS))
        chosen = scores[farthest_first(scores, max(count, self._room // trials))]
        modes = yield from side_by_side([self._ascend(start, trials) for start in chosen])
        return distinct_modes([mode for mode in modes if mode])

    def _usual_squares(self) -> float:
        """A generous limit on the sum of squares of a run in a mode that matters."""
        stages, posterior = self._stages, next(iter(self._stages.posteriors.values()))
        recent = stages.points[-stages.training_size :]
        squares = _squares(self._residuals(posterior, recent)) + _squares(recent.scores)
        return float(np.quantile(squares, 0.9)) + NEGLIGIBLE_LOG_MASS

    def _guessed_modes(self, scores: Array) -> list[Mode]:
        """Noise rules out least squares. Each start gets a surrogate, which will merge or vanish if it is no mode."""
        stages = self._stages
        root = (
            stages.fitted.mixture.factors[0]
            if not stages.fitted.transport.layers
            else one_normal(stages.fitted).factors[0]
        )
        starts = scores[farthest_first(scores, _LEAST_ASCENTS)] if len(scores) else scores
        return distinct_modes(
            [Mode(Mixture.single(start, root), stages.log_mass - NEGLIGIBLE_LOG_MASS / 2) for start in starts]
        )

    def _starts(self) -> Points:
        stages, early = self._stages, self._early
        count = int(np.clip(2 * stages.density.dimensions, _LEAST_STARTS, _MOST_STARTS))
        nearest, surprises = stages.nearest_mode(early.scores), np.full(len(early), -np.inf)
        for at, posterior in stages.posteriors.items():
            own = early[nearest == at]
            if len(own):
                real, expected = self._residuals(posterior, own), posterior.residuals(own.scores)
                surprises[nearest == at] = np.log((_squares(expected) + 10) / (_squares(real) + 10))
        surprising = np.argsort(-np.nan_to_num(surprises, nan=-np.inf), kind="stable")[:count]
        ranked = stages.ranked(early)
        best = locally_best(ranked[ranked.log_likelihood > -np.inf], stages.fitted)[:count]
        starts = early[np.union1d(surprising, np.flatnonzero(np.isin(early.runs, best.runs)))]
        return Points.joined([starts, stages.best_fitting(count)]) if stages.is_stalling else starts

    def _screen(self, points: Points, posterior: SurrogatePosterior) -> Search[list[tuple[float, Array]]]:
        """For each start that does not lead to a known mode, the least sum of squares on its way, and where."""
        if not len(points):
            return []
        stages, suspects = self._stages, list[tuple[float, Array]]()
        scores, residuals = points.scores, self._residuals(posterior, points)
        best, least = scores.copy(), _squares(residuals) + _squares(scores)
        for step in range(self._corrections + 1):
            ends = self._corrected_optima(posterior, scores, residuals)
            known = np.array([stages.knows(end) for end in ends])
            self._ends += list(ends[known])
            nearer = stages.fitted.distances(ends).min(axis=0) / stages.fitted.distances(scores).min(axis=0)
            going = ~known & ((step == 0) | (nearer > _CONTRACTION**2))
            scores, best, least = ends[going], best[going], least[going]
            if step == self._corrections or not going.any():
                break
            residuals = self._residuals(posterior, (yield scores))
            values = _squares(residuals) + _squares(scores)
            better, usable = values < least, np.isfinite(values)
            best[better], least[better] = scores[better], values[better]
            # A step that fails, or goes far uphill, shows that the surrogate knows nothing of this place.
            lost = ~usable | (values > 4 * least)
            suspects += zip(least[lost].tolist(), best[lost], strict=True)
            scores, residuals, best, least = scores[~lost], residuals[~lost], best[~lost], least[~lost]
            if not len(scores):
                break
        return [*suspects, *zip(least.tolist(), best, strict=True)]

    def _corrected_optima(self, posterior: SurrogatePosterior, scores: Array, residuals: Array) -> Array:
        """From each point, an optimum of the surrogate after it is shifted to have the real `residuals` there."""
        shifts = residuals - posterior.residuals(scores)
        searches = [least_squares(start, _INNER_STEPS) for start in scores]
        ends = in_lockstep(searches, lambda askers, points: posterior.residuals(points) + shifts[askers])
        return np.array([self._completed(end, end.point) if end else at for end, at in zip(ends, scores, strict=True)])

    def _completed(self, here: Linearisation, point: Array) -> Array:
        """With the parameters that least squares cannot fit at their usual values."""
        assert self._stages.likelihood is not None
        return np.where(likelihood_only(here, self._stages.likelihood), self._stages.centre, point)

    def _ascend(self, start: Array, trials: int) -> Search[Mode | None]:
        """Least squares on the simulator. It gives up once it is heading for a known mode."""
        stages = self._stages
        likelihood = stages.likelihood
        assert likelihood is not None
        to_misfits = partial(self._misfits, likelihood)
        search = least_squares(start, _MOST_STEPS, self._heads_for_a_known_mode, trials, self._difference)
        end = yield from with_values(search, lambda points: likelihood.residuals(to_misfits(points)))
        if end is None:
            return None
        misfits = to_misfits((yield end.point[None]))
        normal = normal_at(end, likelihood, misfits, stages.centre)
        peak = standard_normal_log_density(normal.means) + likelihood(misfits, normal.means, softness=RANKING_SOFTNESS)
        log_mass = float(peak[0] - normal.log_heights[0, 0])
        return Mode(normal, log_mass) if log_mass > stages.log_mass - NEGLIGIBLE_LOG_MASS else None

    def _heads_for_a_known_mode(self, here: Linearisation) -> bool:
        return self._stages.knows(self._completed(here, here.point + here.step()))

    def _residuals(self, posterior: SurrogatePosterior, points: Points) -> Array:
        return posterior.likelihood.residuals(self._misfits(posterior.likelihood, points)) * posterior.root_weights

    def _misfits(self, likelihood: MisfitLikelihood, points: Points) -> Array:
        density = self._stages.density
        return np.where(density.worked(points)[:, None], likelihood.misfits(density.outputs(points)), np.nan)


def _squares(rows: Array) -> Array:
    return (rows**2).sum(axis=1)
