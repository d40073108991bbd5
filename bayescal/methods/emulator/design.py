"""Choosing the runs of a wave.

- `space_filling` covers the prior, for the first wave.
- `uncertainty_design` picks points around the posterior where the predictive variance is high.
- `Unexplored` ranks distant points that might belong to another mode. The Gaussian process is tuned to the
  posterior, and understates its error beyond a jump or in another regime. So each point is also judged by the
  leave-one-out errors of the nearest runs.
- `search_for_modes` serves a problem that has only a log-likelihood. Smooth outputs reveal a second mode from
  a distance, but a log-likelihood is merely low away from its peaks, so real runs must search for them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from bayescal.fit import Task
from bayescal.methods.amis.density import Points, SimulatorDensity
from bayescal.methods.amis.mode_search import find_lost_modes
from bayescal.methods.amis.tempering import outliers
from bayescal.methods.emulator.posterior import MISSED_MODE_WEIGHT, EmulatedPosterior
from bayescal.methods.emulator.surrogate import OutputSurrogate, near_radius
from bayescal.methods.emulator.training import inputs_of
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import sobol
from bayescal.numerics.lockstep import Lockstep
from bayescal.numerics.threads import one_thread
from bayescal.numerics.weights import log_sum_exp
from bayescal.priors.space import ParameterSpace

# Candidates around the posterior: many more than a wave has runs, so that there is a real choice.
_CANDIDATES = 1000
# Candidates from the prior, and as many again from the sampler's path. Each costs a prediction in every wave.
_GLOBAL_CANDIDATES = 512
# The longest Sobol sequence, which bounds the memory used when a constraint rules out most of the prior.
_MOST_TRIES = 2**16

# The runs whose leave-one-out errors estimate the error at a point: few, so that the estimate stays local.
_NEIGHBOURS = 3
# A candidate is unexplored if its predictive sd is this many times that in the posterior, where runs are dense.
_UNKNOWN_RATIO = 3
# A leave-one-out error of this many times the median is put down to a jump, since a smooth output gives none so large.
_JUMP_RATIO = 200

# Gauss-Newton paths only propose candidates, so a few short ones suffice.
_MOST_STARTS, _NEWTON_STEPS = 30, 3
# A step may overshoot a narrow mode, so these fractions of it are all candidates.
_ALONG_EACH_STEP = np.array([0.2, 0.4, 0.6, 0.8, 1.0])
# The finite difference, in normal scores: well above the rounding error of a prediction.
_DIFFERENCE = 1e-3

# The unexplored share of the posterior is often far underestimated, so only one below this is ignored.
NEGLIGIBLE_SHARE = 1e-5
# So many runs over the prior land in a basin that holds 1% of it, 19 times in 20.
PRIOR_DESIGN_RUNS = 300
# A point whose log weight is this far below the largest adds nothing to a known mode.
_NEGLIGIBLE_LOG_WEIGHT = 10


def space_filling(space: ParameterSpace, size: int, rng: np.random.Generator) -> Array:
    """Evenly spread sets of the prior that the constraint allows."""
    x = space.from_unit(sobol(min(int(1.5 * size / space.allowed_share), _MOST_TRIES), space.size, rng))
    x = x[space.allowed(x)][:size]
    return x if len(x) == size else np.concatenate([x, space.sample_prior(size - len(x), rng)])


def uncertainty_design(posterior: EmulatedPosterior, size: int, taken: Array, rng: np.random.Generator) -> Array:
    """Sets around the posterior with a high predictive sd, apart from each other and from those `taken`.

    Up to half lie where the classifier cannot tell whether the simulator fails.
    """
    emulator, space = posterior.emulator, posterior.emulator.model.space
    candidates = np.unique(posterior.tempered_draws(max(_CANDIDATES, 4 * size), rng), axis=0)
    if len(candidates) < 2 * size:
        candidates = np.unique(np.concatenate([candidates, posterior.draws]), axis=0)
    if len(candidates) < 2 * size:
        candidates = np.concatenate([candidates, space_filling(space, 2 * size - len(candidates), rng)])
    points, others = _whitened(inputs_of(space, candidates), inputs_of(space, taken))
    # The priority levels off above an sd of about 1, where a set is simply unknown.
    predictive_sd = emulator.surrogate.predictive_sd(candidates)
    priority = np.sqrt(predictive_sd / (predictive_sd + max(np.median(predictive_sd), 1.0)) + 1e-12)
    unsettled = np.abs(emulator.side(candidates)) < 1
    on_boundary = _weighted_maximin(points, unsettled * 1.0, others, min(unsettled.sum(), size // 2))
    priority[on_boundary] = 0
    elsewhere = _weighted_maximin(
        points, priority, np.concatenate([others, points[on_boundary]]), size - len(on_boundary)
    )
    return candidates[np.concatenate([on_boundary, elsewhere])]


def _whitened(points: Array, others: Array) -> tuple[Array, Array]:
    """Both groups, in coordinates where `points` have mean 0 and the identity as their covariance."""
    centre, spreads = points.mean(axis=0), np.maximum(points.std(axis=0), 1e-300)
    standard = (points - centre) / spreads
    variances, axes = np.linalg.eigh(standard.T @ standard / len(points))
    whitening = axes / np.sqrt(np.maximum(variances, 1e-6))
    return standard @ whitening, (others - centre) / spreads @ whitening


def _weighted_maximin(points: Array, priority: Array, others: Array, size: int) -> Array:
    """A greedy design: each row chosen maximises priority × distance to `others` and to the earlier choices."""
    # Distances are capped at the points' typical radius, or only the outermost points would be chosen.
    gaps = np.full(len(points), np.sqrt(points.shape[1]))
    for other in others:
        gaps = np.minimum(gaps, np.linalg.norm(points - other, axis=1))
    chosen = []
    for _ in range(size):
        chosen.append((priority * gaps).argmax())
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return np.array(chosen, dtype=int)


class Unexplored(NamedTuple):
    """Places far from the known posterior that may hold some of its mass."""

    # The most promising first.
    sets: Array
    # Sets in wide gaps between the runs that a modest jump in the outputs would make fit, the likeliest first.
    gaps: Array
    # The estimated share of the posterior's mass that lies in these places.
    share: float
    # The size of what looks like a jump beside the posterior, if there is any hint of mass past it.
    cliff: float

    @classmethod
    def find(cls, posterior: EmulatedPosterior, rng: np.random.Generator) -> "Unexplored":
        """Rank the candidates whose predictive sd is far above that in the posterior, by their expected density."""
        emulator, visited = posterior.emulator, posterior.sample.points.scores
        space, surrogate = emulator.model.space, emulator.surrogate
        if not isinstance(surrogate, OutputSurrogate):
            return cls(posterior.draws[:0], posterior.draws[:0], 0.0, 0.0)
        # The sampler's early, tempered points gather wherever else the emulator nearly fits.
        sampled = space.from_scores(visited[rng.permutation(len(visited))[:_GLOBAL_CANDIDATES]])
        x = np.concatenate(
            [space_filling(space, _GLOBAL_CANDIDATES, rng), sampled, _gauss_newton_candidates(surrogate, space)]
        )
        x = x[space.allowed(x)]
        estimates = [(surrogate.expected(x), surrogate.predictive_sd(x)), _neighbour_estimate(surrogate, space, x)]
        usual = [surrogate.predictive_sd(posterior.draws), _neighbour_estimate(surrogate, space, posterior.draws)[1]]
        expected = np.full(len(x), -np.inf)
        for (log_likelihood, predictive_sd), in_posterior in zip(estimates, usual, strict=True):
            unknown = (predictive_sd > max(1, _UNKNOWN_RATIO * np.median(in_posterior))) & (emulator.side(x) > 0)
            expected = np.fmax(expected, np.where(unknown, log_likelihood, -np.inf))
        log_posterior = posterior.log_posterior(x, expected)
        # The larger of two odds against the known mode: a Monte Carlo integral over the prior, for a broad region;
        # and the best candidate's density ratio, for a mode as wide as the known one.
        log_mass = log_sum_exp(expected[:_GLOBAL_CANDIDATES]) + np.log(space.allowed_share / _GLOBAL_CANDIDATES)
        with np.errstate(invalid="ignore"):
            log_odds = np.fmax(
                log_mass - posterior.sample.log_evidence, log_posterior.max() - posterior.log_posterior_floor
            )
        upper_bounds = np.fmax(log_posterior, posterior.log_posterior(x, surrogate.optimistic(None)(x)))
        possible = np.flatnonzero(
            (log_posterior > -np.inf) & (upper_bounds > posterior.log_posterior_floor - 2 * near_radius(space.size))
        )
        ranked = possible[np.argsort(-log_posterior[possible], kind="stable")]
        share = float(np.nan_to_num(scipy.special.expit(log_odds)))
        return cls(
            x[ranked],
            _gaps(surrogate, posterior, x),
            share,
            _jump_size(surrogate, space) if share > NEGLIGIBLE_SHARE else 0.0,
        )

    def best(self, space: ParameterSpace, size: int) -> Array:
        """Up to `size` sets to run. Unless the promising ones may hold some mass, half are spent on the gaps."""
        promising = _most_promising(space, self.sets, size if self.share > NEGLIGIBLE_SHARE else size // 2)
        return np.concatenate([promising, _most_promising(space, self.gaps, size - len(promising))])


def _most_promising(space: ParameterSpace, ranked: Array, size: int) -> Array:
    """Up to `size` sets from near the top of `ranked`, apart from each other."""
    priority = 1 / np.sqrt(1 + np.arange(len(ranked)) / max(size, 1))
    return ranked[_weighted_maximin(space.to_scores(ranked), priority, ranked[:0], min(size, len(ranked)))]


def _gaps(surrogate: OutputSurrogate, posterior: EmulatedPosterior, x: Array) -> Array:
    """The rows of `x` outside the posterior, by falling ratio of their distance from any run to their misfit."""
    space, runs = posterior.emulator.model.space, surrogate.training.x
    gaps = scipy.spatial.KDTree(space.to_scores(runs)).query(space.to_scores(x))[0]
    scores = posterior.log_posterior(x, surrogate.shifted(x, np.zeros(1)))
    with np.errstate(invalid="ignore"):
        distances = np.sqrt(2 * (posterior.log_posterior_floor - scores))
    outside = np.flatnonzero((distances > near_radius(space.size)) & (posterior.emulator.side(x) > 0))
    return x[outside[np.argsort(-gaps[outside] / distances[outside], kind="stable")]]


def _neighbour_estimate(surrogate: OutputSurrogate, space: ParameterSpace, x: Array) -> tuple[Array, Array]:
    """The log of each set's expected likelihood, and its predictive sd, judged by the nearest runs.

    The prediction is shifted by the nearest run's residual. Its error is taken as normal, along the neighbours'
    leave-one-out errors, and is integrated out by Laplace's method.
    """
    rows, residuals, left_out = surrogate.errors
    runs = scipy.spatial.KDTree(space.to_scores(surrogate.training.x[rows]))
    gaps, nearest = runs.query(space.to_scores(x), _NEIGHBOURS)
    # A run left out was predicted from across its own gap. Closer to a run, less is unknown.
    own_gaps = runs.query(runs.data, [2])[0][:, 0]
    reach = np.minimum(gaps[:, :1] / np.maximum(own_gaps[nearest], 1e-300), 1)
    shifts, directions = residuals[nearest[:, 0]], left_out[nearest] * reach[..., None]
    sizes, axes = np.linalg.eigh(directions @ directions.mT)
    precisions, directions = 1 + np.maximum(sizes, 0), axes.mT @ directions
    moves = -(directions @ (surrogate.residuals_to_targets(x) + shifts)[..., None])[..., 0] / precisions
    best_case = surrogate.shifted(x, shifts + (moves[:, None] @ directions)[:, 0])
    predictive_sd = np.sqrt((shifts**2).sum(axis=1) + (precisions - 1).sum(axis=1))
    return best_case - 0.5 * (moves**2 + np.log(precisions)).sum(axis=1), predictive_sd


def _jump_size(surrogate: OutputSurrogate, space: ParameterSpace) -> float:
    """The largest leave-one-out error near the posterior, in standard errors, if it suggests a jump. Otherwise 0."""
    rows, _, left_out = surrogate.errors
    errors = np.linalg.norm(left_out, axis=1)[surrogate.remoteness[rows] < near_radius(space.size)]
    return float(errors.max()) if errors.max() > _JUMP_RATIO * np.median(errors) else 0.0


def _gauss_newton_candidates(surrogate: OutputSurrogate, space: ParameterSpace) -> Array:
    """Points along Gauss-Newton paths toward the targets, from remote runs that the emulator predicts badly."""
    rows, residuals, left_out = surrogate.errors
    remoteness = surrogate.remoteness[rows]
    wrong = np.flatnonzero((np.linalg.norm(left_out, axis=1) > 1) & (remoteness > 0))
    starts = wrong[np.argsort(remoteness[wrong], kind="stable")[:_MOST_STARTS]]
    if not len(starts):
        return np.empty((0, space.size))
    scores, paths = space.to_scores(surrogate.training.x[rows[starts]]), []
    for _ in range(_NEWTON_STEPS):
        steps = _gauss_newton(surrogate, space, scores, residuals[starts])
        paths.append(np.concatenate(scores + _ALONG_EACH_STEP[:, None, None] * steps))
        scores = scores + steps
    return space.from_scores(np.concatenate(paths))


def _gauss_newton(surrogate: OutputSurrogate, space: ParameterSpace, scores: Array, shifts: Array) -> Array:
    """A step of at most one prior sd toward the posterior mode, for each row's predictions plus its `shifts`."""
    count, size = scores.shape
    around = scores[:, None] + _DIFFERENCE * np.eye(size + 1, size, k=-1)
    residuals_to_targets = surrogate.residuals_to_targets(space.from_scores(around.reshape(-1, size))).reshape(
        count, size + 1, -1
    )
    slopes = (residuals_to_targets[:, 1:] - residuals_to_targets[:, :1]) / _DIFFERENCE
    gradients = slopes @ (residuals_to_targets[:, 0] + shifts)[..., None] + scores[..., None]
    steps = -(np.linalg.pinv(slopes @ slopes.mT + np.eye(size), hermitian=True) @ gradients)[..., 0]
    return steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1)


class ModeSearch(NamedTuple):
    found_a_mode: bool
    # The runs that have been spread over the prior.
    prior_runs: Array
    # Whether the budget allowed at least half of the design over the prior, and every ascent.
    thorough: bool


def search_for_modes(task: Task, posterior: EmulatedPosterior, prior_runs: Array, budget: int) -> ModeSearch:
    """Run a design over the prior, and ascend from its outlying runs, until the evaluator has made `budget` runs.

    `prior_runs` are the runs that earlier designs over the prior have made.
    """
    evaluator, density, found = task.evaluator, SimulatorDensity(task), posterior.sample
    left = budget - evaluator.runs
    # Up to half of the runs are held back for the ascents, each of whose gradients costs a run for each parameter.
    for_ascents = min(left // 2, 48 + 20 * (task.space.size + 1))
    if (size := min(PRIOR_DESIGN_RUNS - len(prior_runs), left - for_ascents)) > 0:
        prior_runs = np.concatenate([prior_runs, evaluator.run(space_filling(task.space, size, task.rng)).runs])
    ledger = evaluator.ledger
    runs = prior_runs[np.isfinite(ledger.log_likelihood[prior_runs])]
    design = Points(task.space.to_scores(ledger.x[runs]), ledger.log_likelihood[runs], runs, np.zeros(len(runs)))

    known = found.points[found.log_weights > found.log_weights.max() - _NEGLIGIBLE_LOG_WEIGHT]
    known = replace(known, log_likelihood=posterior.emulator.log_likelihood(task.space.from_scores(known.scores)))
    components = found.proposal.component_of(known.scores)
    modes = [np.where(components == each, known.log_posterior, -np.inf).argmax() for each in np.unique(components)]
    with one_thread():
        high = outliers(density, known, design, found.proposal)
    search = Lockstep([find_lost_modes(design, high.scores, known[modes], found.proposal, found.log_evidence)])
    highest = -np.inf
    while search and evaluator.runs + len(search.asked) <= budget:
        probed = density.evaluate(search.asked)
        weights = probed.log_posterior - found.proposal.log_density(probed.scores) - found.log_evidence
        highest = probed.log_posterior[weights > np.log(MISSED_MODE_WEIGHT)].max(initial=highest)
        search.send(probed)
    if not search:
        return ModeSearch(bool(search.results[0]), prior_runs, len(prior_runs) >= PRIOR_DESIGN_RUNS / 2)
    # An ascent that the budget cut short counts as a mode if it had come near the known modes' log posterior.
    return ModeSearch(bool(highest > known.log_posterior.max() - near_radius(task.space.size) ** 2), prior_runs, False)
