"""Where the runs of a wave go: near the posterior, and wherever another mode might lie.

The fit is tuned to the posterior, and its variance says too little of what lies past a jump or in another
regime. Nearby runs tell how wrong it is there, and in which direction.

Smooth outputs tell of a second mode from afar. A bare log-likelihood does not: away from its peaks it is
only low, and an emulator of it knows no more than the runs have touched.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from bayescal.fit import Task
from bayescal.methods.amis.density import Points, SimulatorDensity
from bayescal.methods.amis.mode_search import find_lost_modes
from bayescal.methods.amis.tempering import outliers
from bayescal.methods.emulator.posterior import LOST_WEIGHT, EmulatedPosterior
from bayescal.methods.emulator.surrogate import OutputSurrogate, near_radius
from bayescal.methods.emulator.training import inputs_of
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import sobol
from bayescal.numerics.threads import one_thread
from bayescal.numerics.weights import log_sum_exp
from bayescal.priors.space import ParameterSpace

_CANDIDATES = 1000
_MOST_TRIES = 2**16

_NEIGHBOURS = 3
_OUT_OF_SCALE = 200
_MOST_LEADS = 30
_NEWTON_STEPS = 3
_ALONG_EACH_STEP = np.array([0.2, 0.4, 0.6, 0.8, 1.0])
_DIFFERENCE = 1e-3

_POINTS = 512
# The share is a rough guess, and often far too low. From this size up it is checked while runs are to spare.
WORTH_A_LOOK = 1e-5

# So many runs over the prior land in a basin that holds 1% of it, 19 times in 20.
SURVEY_RUNS = 300


def space_filling(space: ParameterSpace, size: int, rng: np.random.Generator) -> Array:
    """Evenly spread sets of the prior that the constraint allows."""
    x = space.from_unit(sobol(min(int(1.5 * size / space.allowed_share), _MOST_TRIES), space.size, rng))
    x = x[space.allowed(x)][:size]
    return x if len(x) == size else np.concatenate([x, space.sample_prior(size - len(x), rng)])


def where_unsure(belief: EmulatedPosterior, size: int, taken: Array, rng: np.random.Generator) -> Array:
    """Sets around the posterior at which the emulator knows least, apart from each other and from those `taken`."""
    stand_in, space = belief.stand_in, belief.stand_in.model.space
    candidates = np.unique(belief.outskirts(max(_CANDIDATES, 4 * size), rng), axis=0)
    if len(candidates) < 2 * size:
        candidates = np.unique(np.concatenate([candidates, belief.draws]), axis=0)
    if len(candidates) < 2 * size:
        candidates = np.concatenate([candidates, space_filling(space, 2 * size - len(candidates), rng)])
    points, others = _whitened(inputs_of(space, candidates), inputs_of(space, taken))
    # Past a doubt of about 1 a set is simply unknown, and a larger one is no better reason to run it.
    doubt = stand_in.surrogate.doubt(candidates)
    need = np.sqrt(doubt / (doubt + max(np.median(doubt), 1.0)) + 1e-12)
    unsettled = np.abs(stand_in.side(candidates)) < 1
    on_boundary = _far_apart(points, unsettled * 1.0, others, min(unsettled.sum(), size // 2))
    need[on_boundary] = 0
    elsewhere = _far_apart(points, need, np.concatenate([others, points[on_boundary]]), size - len(on_boundary))
    return candidates[np.concatenate([on_boundary, elsewhere])]


def _most_promising(space: ParameterSpace, ranked: Array, size: int) -> Array:
    """Up to `size` sets from near the top of `ranked`, apart from each other."""
    need = 1 / np.sqrt(1 + np.arange(len(ranked)) / max(size, 1))
    return ranked[_far_apart(space.to_scores(ranked), need, ranked[:0], min(size, len(ranked)))]


def _whitened(points: Array, others: Array) -> tuple[Array, Array]:
    centre, spreads = points.mean(axis=0), np.maximum(points.std(axis=0), 1e-300)
    standard = (points - centre) / spreads
    variances, axes = np.linalg.eigh(standard.T @ standard / len(points))
    whitening = axes / np.sqrt(np.maximum(variances, 1e-6))
    return standard @ whitening, (others - centre) / spreads @ whitening


def _far_apart(points: Array, need: Array, others: Array, size: int) -> Array:
    """Each in turn has the most need times distance to those before it."""
    # A gap stops counting once it is as wide as the cloud, or only the outermost points would be chosen.
    gaps = np.full(len(points), np.sqrt(points.shape[1]))
    for other in others:
        gaps = np.minimum(gaps, np.linalg.norm(points - other, axis=1))
    chosen = []
    for _ in range(size):
        chosen.append((need * gaps).argmax())
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return np.array(chosen, dtype=int)


def _second_opinion(surrogate: OutputSurrogate, space: ParameterSpace, x: Array) -> tuple[Array, Array]:
    """The log of each set's mean likelihood under those errors, and their size in standard errors."""
    rows, residuals, left_out = surrogate.errors
    runs = scipy.spatial.KDTree(space.to_scores(surrogate.training.x[rows]))
    gaps, nearest = runs.query(space.to_scores(x), _NEIGHBOURS)
    # A run left out was predicted from across its own gap. Closer to a run, less is unknown.
    own_gaps = runs.query(runs.data, [2])[0][:, 0]
    reach = np.minimum(gaps[:, :1] / np.maximum(own_gaps[nearest], 1e-300), 1)
    shifts, directions = residuals[nearest[:, 0]], left_out[nearest] * reach[..., None]
    sizes, axes = np.linalg.eigh(directions @ directions.mT)
    precisions, directions = 1 + np.maximum(sizes, 0), axes.mT @ directions
    moves = -(directions @ (surrogate.misses(x) + shifts)[..., None])[..., 0] / precisions
    best_case = surrogate.shifted(x, shifts + (moves[:, None] @ directions)[:, 0])
    doubt = np.sqrt((shifts**2).sum(axis=1) + (precisions - 1).sum(axis=1))
    return best_case - 0.5 * (moves**2 + np.log(precisions)).sum(axis=1), doubt


def cliff(surrogate: OutputSurrogate, space: ParameterSpace) -> float:
    """The largest error, in standard errors, at a run close to fitting, if it is out of all scale with the rest."""
    rows, _, left_out = surrogate.errors
    errors = np.linalg.norm(left_out, axis=1)[surrogate.remoteness[rows] < near_radius(space.size)]
    return float(errors.max()) if errors.max() > _OUT_OF_SCALE * np.median(errors) else 0.0


def _leads(surrogate: OutputSurrogate, space: ParameterSpace) -> Array:
    """Sets on the way toward the targets from remote runs that the emulator predicts badly."""
    rows, residuals, left_out = surrogate.errors
    remoteness = surrogate.remoteness[rows]
    wrong = np.flatnonzero((np.linalg.norm(left_out, axis=1) > 1) & (remoteness > 0))
    starts = wrong[np.argsort(remoteness[wrong], kind="stable")[:_MOST_LEADS]]
    if not len(starts):
        return np.empty((0, space.size))
    scores, paths = space.to_scores(surrogate.training.x[rows[starts]]), []
    for _ in range(_NEWTON_STEPS):
        steps = _gauss_newton(surrogate, space, scores, residuals[starts])
        paths.append(np.concatenate(scores + _ALONG_EACH_STEP[:, None, None] * steps))
        scores = scores + steps
    return space.from_scores(np.concatenate(paths))


def _gauss_newton(surrogate: OutputSurrogate, space: ParameterSpace, scores: Array, shifts: Array) -> Array:
    """Steps of at most one prior sd toward each shifted emulator's posterior mode."""
    count, size = scores.shape
    around = scores[:, None] + _DIFFERENCE * np.eye(size + 1, size, k=-1)
    misses = surrogate.misses(space.from_scores(around.reshape(-1, size))).reshape(count, size + 1, -1)
    slopes = (misses[:, 1:] - misses[:, :1]) / _DIFFERENCE
    gradients = slopes @ (misses[:, 0] + shifts)[..., None] + scores[..., None]
    steps = -(np.linalg.pinv(slopes @ slopes.mT + np.eye(size), hermitian=True) @ gradients)[..., 0]
    return steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1)


class Unexplored(NamedTuple):
    # The most promising first.
    sets: Array
    # Sets in wide gaps between the runs that a modest jump in the outputs would make fit, the likeliest first.
    gaps: Array
    # Of the posterior, as the emulator expects it.
    share: float
    # The size of what looks like a jump beside the posterior, if there is any hint of mass past it.
    cliff: float

    @classmethod
    def find(cls, belief: EmulatedPosterior, rng: np.random.Generator) -> "Unexplored":
        stand_in, visited = belief.stand_in, belief.sample.points.scores
        space, surrogate = stand_in.model.space, stand_in.surrogate
        if not isinstance(surrogate, OutputSurrogate):
            return cls(belief.draws[:0], belief.draws[:0], 0.0, 0.0)
        # On its way in, the sampler lingered wherever else the emulator nearly fits.
        lingered = space.from_scores(visited[rng.permutation(len(visited))[:_POINTS]])
        x = np.concatenate([space_filling(space, _POINTS, rng), lingered, _leads(surrogate, space)])
        x = x[space.allowed(x)]
        opinions = [(surrogate.expected(x), surrogate.doubt(x)), _second_opinion(surrogate, space, x)]
        usual = [surrogate.doubt(belief.draws), _second_opinion(surrogate, space, belief.draws)[1]]
        expected = np.full(len(x), -np.inf)
        for (log_likelihood, doubt), in_posterior in zip(opinions, usual, strict=True):
            unknown = (doubt > max(1, 3 * np.median(in_posterior))) & (stand_in.side(x) > 0)
            expected = np.fmax(expected, np.where(unknown, log_likelihood, -np.inf))
        heights = belief.heights(x, expected)
        # There may be a broad plateau, or a spot that is the rim of a mode as wide as the known one.
        plateau = log_sum_exp(expected[:_POINTS]) + np.log(space.allowed_share / _POINTS)
        with np.errstate(invalid="ignore"):
            log_odds = np.fmax(plateau - belief.sample.log_evidence, heights.max() - belief.level)
        hopes = np.fmax(heights, belief.heights(x, surrogate.hopeful(None)(x)))
        possible = np.flatnonzero((heights > -np.inf) & (hopes > belief.level - 2 * near_radius(space.size)))
        ranked = possible[np.argsort(-heights[possible], kind="stable")]
        share = float(np.nan_to_num(scipy.special.expit(log_odds)))
        return cls(
            x[ranked], _gaps(surrogate, belief, x), share, cliff(surrogate, space) if share > WORTH_A_LOOK else 0.0
        )

    def best(self, space: ParameterSpace, size: int) -> Array:
        """Up to `size` sets to run. Unless the promising ones may hold some mass, half are spent on the gaps."""
        promising = _most_promising(space, self.sets, size if self.share > WORTH_A_LOOK else size // 2)
        return np.concatenate([promising, _most_promising(space, self.gaps, size - len(promising))])


def _gaps(surrogate: OutputSurrogate, belief: EmulatedPosterior, x: Array) -> Array:
    space, runs = belief.stand_in.model.space, surrogate.training.x
    gaps = scipy.spatial.KDTree(space.to_scores(runs)).query(space.to_scores(x))[0]
    scores = belief.heights(x, surrogate.shifted(x, np.zeros(1)))
    with np.errstate(invalid="ignore"):
        distances = np.sqrt(2 * (belief.level - scores))
    outside = np.flatnonzero((distances > near_radius(space.size)) & (belief.stand_in.side(x) > 0))
    return x[outside[np.argsort(-gaps[outside] / distances[outside], kind="stable")]]


class ModeSearch(NamedTuple):
    found_a_mode: bool
    # The runs that have been spread over the prior.
    surveyed: Array
    # Whether the budget allowed half of the survey or more, and every climb.
    thorough: bool


def search_for_modes(task: Task, belief: EmulatedPosterior, surveyed: Array, budget: int) -> ModeSearch:
    """Survey the prior, and climb from the runs that stand out, until the evaluator has made `budget` runs.

    `surveyed` are the runs that were spread over the prior before.
    """
    evaluator, density, found = task.evaluator, SimulatorDensity(task), belief.sample
    left = budget - evaluator.runs
    for_climbs = min(left // 2, 48 + 20 * (task.space.size + 1))
    if (size := min(SURVEY_RUNS - len(surveyed), left - for_climbs)) > 0:
        surveyed = np.concatenate([surveyed, evaluator.run(space_filling(task.space, size, task.rng)).runs])
    ledger = evaluator.ledger
    runs = surveyed[np.isfinite(ledger.log_likelihood[surveyed])]
    survey = Points(task.space.to_scores(ledger.x[runs]), ledger.log_likelihood[runs], runs, np.zeros(len(runs)))

    known = found.points[found.log_weights > found.log_weights.max() - 10]
    known = replace(known, log_likelihood=belief.stand_in.log_likelihood(task.space.from_scores(known.scores)))
    components = found.proposal.component_of(known.scores)
    summits = [np.where(components == each, known.log_posterior, -np.inf).argmax() for each in np.unique(components)]
    with one_thread():
        high = outliers(density, known, survey, found.proposal)
    search = find_lost_modes(survey, high, known[summits], found.proposal, found.log_evidence)
    highest = -np.inf
    try:
        asked = next(search)
        while evaluator.runs + len(asked) <= budget:
            probed = density.evaluate(asked)
            weights = probed.log_posterior - found.proposal.log_density(probed.scores) - found.log_evidence
            highest = probed.log_posterior[weights > np.log(LOST_WEIGHT)].max(initial=highest)
            asked = search.send(probed.log_posterior)
    except StopIteration as end:
        return ModeSearch(bool(end.value), surveyed, len(surveyed) >= SURVEY_RUNS / 2)
    # A climb that the budget cut short counts if it had come within sight of the known peaks' height.
    return ModeSearch(bool(highest > known.log_posterior.max() - near_radius(task.space.size) ** 2), surveyed, False)
