"""Incremental mixture importance sampling (Raftery and Bao 2010)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayescal.checks import true_or_false, whole_number
from bayescal.errors import Notice
from bayescal.fit import Fit, History, Task
from bayescal.methods.amis.density import Density, Points, SimulatorDensity
from bayescal.methods.amis.mode_search import Mode, laplace_approximation, maximise
from bayescal.methods.amis.outcome import require_likelihood, short_of_ess, weighted_fit
from bayescal.methods.amis.sampler import LEAST_ESS, typical_points
from bayescal.methods.base import Method
from bayescal.methods.samplers.audit import audit_weights
from bayescal.methods.samplers.prior_sample import prior_points
from bayescal.numerics.arrays import Array
from bayescal.numerics.lockstep import Lockstep, Search
from bayescal.numerics.mixtures import Mixture, standard_normal_log_density
from bayescal.numerics.weights import effective_size, log_sum_exp, normalised, root_of

# The cap on runs allows for this many stages, which is the default of R's package.
_STAGES = 100


class Parameterisation(NamedTuple):
    """The coordinates in which the normals are placed, with the prior's log density in them."""

    from_scores: Callable[[Array], Array]
    to_scores: Callable[[Array], Array]
    log_prior: Callable[[Array], Array]


_SCORES = Parameterisation(np.asarray, np.asarray, standard_normal_log_density)


class IncrementalMixture:
    """Points from the prior (`drawn` of them, counting those that a constraint ruled out) and from added normals."""

    def __init__(
        self, density: Density, scale: Parameterisation, points: Points, drawn: int, rng: np.random.Generator
    ) -> None:
        self.points, self._density, self._scale, self._rng = points, density, scale, rng
        self._prior_draws, self._normals = drawn, list[tuple[Mixture, int]]()
        self._coordinates = scale.from_scores(points.scores)
        self._log_prior = scale.log_prior(self._coordinates)
        self._log_intensity = np.log(drawn) + self._log_prior
        self._prior_sd = np.maximum(self._coordinates.std(axis=0), 1e-300)

    @property
    def log_weights(self) -> Array:
        """They sum to the evidence."""
        return self.points.log_likelihood + self._log_prior - self._log_intensity

    def log_weights_of(self, others: Points) -> Array:
        """The weights that these points would have got."""
        coordinates = self._scale.from_scores(others.scores)
        log_prior = self._scale.log_prior(coordinates)
        return others.log_likelihood + log_prior - self._log_intensity_at(coordinates, log_prior)

    def add_at_heaviest(self, size: int) -> Array:
        """A normal on the heaviest point, shaped by its `size` nearest. Returns that point's scores."""
        weights = normalised(self.log_weights)
        heaviest = int(weights.argmax())
        offsets = self._coordinates - self._coordinates[heaviest]
        nearest = np.argsort(((offsets / self._prior_sd) ** 2).sum(axis=1), kind="stable")[:size]
        shares = weights[nearest] + 1 / len(weights)
        shares /= shares.sum()
        # The unbiased form of a weighted covariance, as R's cov.wt has it.
        rows = offsets[nearest] * np.sqrt(shares / max(1 - float(shares @ shares), 1e-12))[:, None]
        # A tiny multiple of the prior's sds keeps the normal regular when the neighbours are few.
        factor = root_of(np.vstack([rows, 1e-12 * np.diag(self._prior_sd)]))
        centre = self.points.scores[heaviest]
        self._add(Mixture.single(self._coordinates[heaviest], factor), size)
        return centre

    def add_at_optima(self, count: int, size: int) -> list[Array]:
        """Run BFGS from `count` heavy points, each away from the earlier optima, and put a normal on each optimum."""
        scores, log_weights, optima = self.points.scores, self.log_weights, list[Array]()
        while len(optima) < count and log_weights.max() > -np.inf and self._density.remaining > 0:
            start = scores[log_weights.argmax()]
            mode = self._mode_from(start)
            optima.append(mode.normal.means[0] if mode else start)
            for place in (start, optima[-1]):
                log_weights[np.argsort(((scores - place) ** 2).sum(axis=1))[: len(scores) // (2 * count) + 1]] = -np.inf
            if mode:
                ends = self._scale.from_scores(optima[-1] + 0.01 * np.vstack([0 * start, mode.normal.factors[0].T]))
                self._add(Mixture.single(ends[0], (ends[1:] - ends[0]).T / 0.01), size)
        return optima

    def _mode_from(self, start: Array) -> Mode | None:
        def to_mode() -> Search[Mode | None]:
            maximum = yield from maximise(start)
            return None if maximum is None else (yield from laplace_approximation(maximum))

        search = Lockstep([to_mode()])
        while search and len(points := self._density.evaluate(search.asked)) == len(search.asked):
            search.send(points)
        return search.results.get(0)

    def _add(self, normal: Mixture, size: int) -> None:
        size = min(size, self._density.remaining)
        if size <= 0 or not np.isfinite(normal.log_heights).all():
            return
        coordinates = normal.means[0] + self._rng.standard_normal((size, normal.dimensions)) @ normal.factors[0].T
        log_prior = self._scale.log_prior(coordinates)
        rows = np.flatnonzero(np.isfinite(log_prior))
        new = self._density.evaluate(self._scale.to_scores(coordinates[rows]))
        if len(new) < len(rows):
            # Checks and retries took some of the last runs.
            rows, size = rows[: len(new)], int(rows[len(new)])
        if not size:
            return
        coordinates, log_prior = coordinates[rows], log_prior[rows]
        self._normals.append((normal, size))
        earlier = np.logaddexp(self._log_intensity, np.log(size) + normal.log_density(self._coordinates))
        self._log_intensity = np.concatenate([earlier, self._log_intensity_at(coordinates, log_prior)])
        self.points = Points.joined([self.points, new])
        self._coordinates, self._log_prior = (
            np.vstack([self._coordinates, coordinates]),
            np.concatenate([self._log_prior, log_prior]),
        )

    def _log_intensity_at(self, coordinates: Array, log_prior: Array) -> Array:
        parts = [np.log(size) + normal.log_density(coordinates) for normal, size in self._normals]
        return log_sum_exp(np.array([np.log(self._prior_draws) + log_prior, *parts]))


def expected_distinct(weights: Array, resamples: int) -> float:
    with np.errstate(divide="ignore"):
        return float(-np.expm1(resamples * np.log1p(-weights)).sum())


class _StageSummary(NamedTuple):
    runs: int
    log_evidence: float
    expected_distinct: float
    largest_weight: float
    ess: float
    # Of the weights: their entropy as a share of the most it can be, and their variance over their squared mean.
    entropy: float
    weight_variance: float
    # Where the stage's normal was put. NaN for the sample of the prior, and for the optimisers' stage.
    centre: Array


@dataclass(frozen=True, kw_only=True)
class IMIS(Method):
    """Incremental mixture importance sampling, the method of R's IMIS package.

    After a sample of the prior, each stage puts a normal on the heaviest point (Raftery and Bao 2010).

    Args:
        batch: The paper's B: the draws of a stage, and a tenth of the first sample. The default is 100 for each
            parameter and at least 300, or 1,000 with `classic`.
        optimizers: The paper's D: how many optimisers place the first normals.
        classic: Work on the parameters' own scales and stop by the paper's rule, when 63% of the `draws` are expected
            to be distinct. Otherwise it works in the priors' normal scores and stops at `ess`.
        stages: The most stages, the first sample included, as `number_k` in R. The default leaves it to `max_runs`.

    Example:
        >>> problem = bc.Problem(lambda p: {"y": p["x"]}, {"x": (0, 1)}, {"y": bc.targets.Normal(0.4, sd=0.1)})
        >>> result = bc.calibrate(problem, bc.methods.IMIS(batch=100), seed=1, ess=400)
        >>> round(float(result["posterior"]["x"].mean()), 1)
        0.4
    """

    name = "imis"
    kind = "posterior"
    _handles_process_noise = True

    batch: int | None = None
    optimizers: int = 0
    classic: bool = False
    stages: int | None = None

    def __post_init__(self) -> None:
        if self.batch is not None:
            whole_number("batch", self.batch, minimum=10)
        whole_number("optimizers", self.optimizers, minimum=0)
        true_or_false("classic", self.classic)
        if self.stages is not None:
            whole_number("stages", self.stages)

    def _batch(self, parameters: int) -> int:
        return int(self.batch or (1000 if self.classic else max(100 * parameters, 300)))

    def _takes_whole_numbers(self) -> bool:
        return not self.classic

    def _run_cap(self, parameters: int, ess: int) -> int:
        return (10 + max(_STAGES, int(self.stages or 0) + int(self.optimizers))) * self._batch(parameters) + 10 * ess

    def _fit(self, task: Task) -> Fit:
        density = SimulatorDensity(task)
        mixture, stages, optima, finished = self._grow(task, density)
        if finished:
            faults = audit_weights(task, density, mixture.points, mixture.log_weights, mixture.log_weights_of)
        elif len(stages) >= (self.stages or np.inf):
            text = (
                f"The calibration stopped after its {len(stages)} stages, with {stages[-1].ess:,.0f} effective draws "
                "and its stopping rule unmet. Allow more stages (number_k in R)."
            )
            faults = [Notice("max-runs", text)]
        else:
            faults = [short_of_ess(task, stages[-1].ess, task.draws if self.classic else max(task.ess, LEAST_ESS))]
        history = _history(task, stages, optima)
        return weighted_fit(task, density, mixture.points, mixture.log_weights, faults, history=history)

    def _grow(
        self, task: Task, density: SimulatorDensity
    ) -> tuple[IncrementalMixture, list[_StageSummary], list, bool]:
        batch, nowhere = self._batch(task.space.size), np.full(task.space.size, np.nan)
        mixture = self._first_sample(task, density, 10 * batch)
        stages = [_stage(task, mixture, nowhere)]
        optima = mixture.add_at_optima(int(self.optimizers), batch)
        if optima:
            stages.append(_stage(task, mixture, nowhere))
        while True:
            last = stages[-1]
            near_the_fit = last.ess > 20 or len(stages) > 20
            if (
                near_the_fit
                and density.reduce_noise(typical_points(mixture.points, mixture.log_weights))
                and density.remaining
            ):
                # The runs so far had too few lives.
                return self._grow(task, density)
            by_classic_rule = last.expected_distinct > (1 - np.exp(-1)) * task.draws
            finished = by_classic_rule if self.classic else last.ess >= max(task.ess, LEAST_ESS)
            # Stages can cost few runs under a constraint, so they are counted too.
            most = self.stages or 1 + 10 * task.evaluator.budget // batch
            if finished or density.remaining <= 0 or len(stages) >= most:
                return mixture, stages, optima, bool(finished)
            density.report(
                f"stage {len(stages)}, {last.ess:,.0f} effective draws", max(2 * (task.ess - last.ess), batch)
            )
            centre = mixture.add_at_heaviest(batch)
            stages.append(_stage(task, mixture, task.space.from_scores(centre[None])[0]))

    def _first_sample(self, task: Task, density: SimulatorDensity, size: int) -> IncrementalMixture:
        points, drawn = prior_points(task, density, size)
        while not (points.log_likelihood > -np.inf).any() and density.remaining > 0:
            more, more_drawn = prior_points(task, density, size)
            points, drawn = Points.joined([points, more]), drawn + more_drawn
        require_likelihood(task, points)
        space = task.space
        scale = Parameterisation(space.from_scores, space.to_scores, space.log_prior) if self.classic else _SCORES
        return IncrementalMixture(density, scale, points, drawn, task.rng)


def _stage(task: Task, mixture: IncrementalMixture, centre: Array) -> _StageSummary:
    log_weights = mixture.log_weights
    weights, evidence = normalised(log_weights), log_sum_exp(log_weights) - np.log(task.space.allowed_share)
    distinct = expected_distinct(weights, task.draws)
    ess = effective_size(log_weights)
    return _StageSummary(task.evaluator.runs, float(evidence), distinct, weights.max(), ess, *evenness(weights), centre)


def evenness(weights: Array) -> tuple[float, float]:
    """The relative entropy and variance of weights that sum to 1, as R's package reports them."""
    count, positive = max(len(weights), 2), weights[weights > 0]
    variance = (count * (weights**2).sum() - 1) * count / (count - 1)
    return float(-(positive * np.log(positive)).sum() / np.log(count)), float(variance)


def _history(task: Task, stages: list[_StageSummary], optima: list[Array]) -> History:
    columns = {
        name: np.array(values) for name, values in zip(_StageSummary._fields, zip(*stages, strict=True), strict=True)
    }
    history = {name: (("stage", "parameter")[: values.ndim], values) for name, values in columns.items()}
    if optima:
        history["optimizer_centre"] = (("optimizer", "parameter"), task.space.from_scores(np.array(optima)))
    return history
