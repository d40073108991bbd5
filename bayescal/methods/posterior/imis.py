"""Incremental mixture importance sampling."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayescal.arrays import Array
from bayescal.checks import true_or_false, whole_number
from bayescal.fit import Fit, History, Task
from bayescal.methods.base import Method
from bayescal.methods.posterior.audit import audit_weights
from bayescal.methods.posterior.density import SimulatorDensity
from bayescal.methods.posterior.outcome import require_likelihood, short_of_ess, weighted_fit
from bayescal.methods.posterior.prior_sample import prior_points
from bayescal.numerics.importance.density import Points
from bayescal.numerics.importance.incremental import SCORES, IncrementalMixture, Scale, expected_distinct
from bayescal.numerics.importance.sampler import LEAST_ESS, typical_points
from bayescal.numerics.weights import effective_size, log_sum_exp, normalised

_STAGES = 100


class _Stage(NamedTuple):
    runs: int
    log_evidence: float
    expected_distinct: float
    largest_weight: float
    ess: float
    # Where the stage's normal was put. NaN for the sample of the prior, and for the optimisers' stage.
    centre: Array


@dataclass(frozen=True, kw_only=True)
class IMIS(Method):
    """Incremental mixture importance sampling, the method of R's IMIS package.

    After a sample of the prior, each stage puts a normal on the heaviest point (Raftery and Bao 2010).

    Args:
        batch: Their B: the draws of a stage, and a tenth of the first sample. The default is 100 for each
            parameter and at least 300, or 1,000 with `classic`.
        optimizers: Their D: how many optimisers place the first normals.
        classic: Work on the parameters' own scales and stop by their rule, when 63% of the `draws` are expected
            to be distinct. Otherwise it works in the priors' normal scores and stops at `ess`.
    """

    name = "imis"
    kind = "posterior"

    batch: int | None = None
    optimizers: int = 0
    classic: bool = False

    def __post_init__(self) -> None:
        if self.batch is not None:
            whole_number("batch", self.batch, minimum=10)
        whole_number("optimizers", self.optimizers, minimum=0)
        true_or_false("classic", self.classic)

    def _batch(self, parameters: int) -> int:
        return int(self.batch or (1000 if self.classic else max(100 * parameters, 300)))

    def _run_cap(self, parameters: int, ess: int) -> int:
        return (10 + _STAGES) * self._batch(parameters) + 10 * ess

    def _fit(self, task: Task) -> Fit:
        density = SimulatorDensity(task)
        mixture, stages, optima, finished = self._grow(task, density)
        if finished:
            faults = audit_weights(task, density, mixture.points, mixture.log_weights, mixture.log_weights_of)
        else:
            faults = [short_of_ess(task, stages[-1].ess, task.draws if self.classic else max(task.ess, LEAST_ESS))]
        history = _history(task, stages, optima)
        return weighted_fit(task, density, mixture.points, mixture.log_weights, faults, history=history)

    def _grow(self, task: Task, density: SimulatorDensity) -> tuple[IncrementalMixture, list[_Stage], list, bool]:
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
                and density.steady(typical_points(mixture.points, mixture.log_weights))
                and density.remaining
            ):
                # The runs so far had too few lives.
                return self._grow(task, density)
            by_classic_rule = last.expected_distinct > (1 - np.exp(-1)) * task.draws
            finished = by_classic_rule if self.classic else last.ess >= max(task.ess, LEAST_ESS)
            # Stages can cost few runs under a constraint, so they are counted too.
            if finished or density.remaining <= 0 or len(stages) > 10 * task.evaluator.budget / batch:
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
        scale = Scale(space.from_scores, space.to_scores, space.log_prior) if self.classic else SCORES
        return IncrementalMixture(density, scale, points, drawn, task.rng)


def _stage(task: Task, mixture: IncrementalMixture, centre: Array) -> _Stage:
    log_weights = mixture.log_weights
    weights, evidence = normalised(log_weights), log_sum_exp(log_weights) - np.log(task.space.allowed_share)
    distinct = expected_distinct(weights, task.draws)
    return _Stage(task.evaluator.runs, float(evidence), distinct, weights.max(), effective_size(log_weights), centre)


def _history(task: Task, stages: list[_Stage], optima: list[Array]) -> History:
    columns = {name: np.array(values) for name, values in zip(_Stage._fields, zip(*stages, strict=True), strict=True)}
    history = {name: (("stage", "parameter")[: values.ndim], values) for name, values in columns.items()}
    if optima:
        history["optimizer_centre"] = (("optimizer", "parameter"), task.space.from_scores(np.array(optima)))
    return history
