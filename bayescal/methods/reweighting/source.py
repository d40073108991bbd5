"""Samples of lives for a calibration, and the smooth model that reweighting them gives."""

import math
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayescal.errors import InputError, Notice, SimulatorError
from bayescal.evaluation.evaluator import Evaluator, FirstRuns
from bayescal.evaluation.progress import Progress
from bayescal.evaluation.records import Archive
from bayescal.evaluation.seeds import Seeds
from bayescal.fit import Fit, Task
from bayescal.methods.failures import account_for_failures
from bayescal.methods.reweighting.engine import REPLICATES, Engine, LifePool
from bayescal.methods.reweighting.lives import Laws
from bayescal.methods.reweighting.recording import nearest_neighbour_order
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import normal_scores
from bayescal.problem.model import Call, Failure, Model, Outcome
from bayescal.simulators.microsimulation import Microsimulation
from bayescal.targets.collection import TargetSet
from bayescal.targets.objectives import Objective

# Prior draws that show which laws the parameters move; and the references of a sample that must cover the prior.
_PROBES, _PRIOR_REFERENCES = 24, 32
# The most that n is multiplied by, so that a run's cost stays related to what the user chose.
_MOST_GROWTH = 100
# A method raises n no further than this, since every life stays in memory.
_MOST_LIVES = 2_000_000

# Sets that are reweighted in one pass over the lives. All their laws are in memory together.
_SETS_AT_ONCE = 512
# An optimiser's draws at which the validation targets are predicted: enough for a 95% band.
_VALIDATION_DRAWS = 200


class LifeSource:
    """Simulates samples of lives, charging one run for each, and turns their means into outputs."""

    def __init__(self, task: Task, method: str) -> None:
        self.task, self.space, self.evaluator = task, task.space, task.evaluator
        model = task.evaluator.model
        if not isinstance(model.simulator, Microsimulation) or model.n is None:
            raise InputError(
                f"The method {method!r} reweights simulated lives, but the simulator is {repr(model.simulator)[:60]}. "
                "Write it as bc.Microsimulation(laws, lives, summarize), or use a method such as 'amis' or 'rsm'."
            )
        if model.vectorized:
            raise InputError("A Microsimulation takes one parameter set at a time. Drop vectorized=True.")
        self._simulator, self.n = model.simulator, model.n
        self._most_lives = max(self.n, min(_MOST_GROWTH * self.n, _MOST_LIVES))
        validation = TargetSet({model.validated[key]: target for key, target in model.validation.items()})
        self._summarizer = Model(self._summarize, task.space, task.targets, model.extras, False, None, validation)
        self._means, self._summaries = np.empty(0), FirstRuns()
        # Far corners of the prior reveal a law that changes only at extreme values.
        corners = self.space.from_scores(3 * task.rng.choice([-1.0, 1.0], (_PROBES // 3, self.space.size)))
        probes = np.concatenate([self.space.sample_prior(_PROBES, task.rng), corners[self.space.allowed(corners)]])
        self._engine = Engine(self._simulator, self.usable(probes)[1])

    def laws(self, point: Array) -> Laws | Failure:
        """The model's laws at one parameter set, or the failure that it raised."""
        try:
            return self._simulator._laws_at(self.space.params(point))
        except SimulatorError:
            raise
        except Exception as error:
            return Failure.of(error)

    def usable(self, x: Array) -> tuple[Array, list[Laws]]:
        """The rows of `x` for which there are laws, and those laws."""
        found = [self.laws(point) for point in x]
        rows = [at for at, laws in enumerate(found) if isinstance(laws, Mapping)]
        return x[rows], [laws for laws in found if isinstance(laws, Mapping)]

    def sample(self, references: Array, replicates: int = REPLICATES) -> LifePool | None:
        """`n` lives from the rows of `references`. None if that fails, or if no run is left."""
        x, laws = self.usable(references)
        if self.evaluator.remaining <= 0:
            return None
        point = x[0] if len(x) else references[0]
        made = self.evaluator.spend(point, partial(self._simulate, point, laws, replicates), n=self.n)
        if isinstance(made, LifePool):
            self._enter_log_likelihood(made, point, laws[0])
            return made
        ledger, first_runs = self.evaluator.ledger, self.evaluator.first_runs
        ledger.fail(ledger.count - 1, made)
        first_runs.succeeded = len(ledger.failures) < ledger.count
        first_runs.note_failure(made, self.space.params(point))
        return None

    def sample_across_prior(self) -> LifePool | None:
        """One sample, whose references are spread over the prior."""
        scores = normal_scores(_PRIOR_REFERENCES, self.space.size, self.task.rng)
        if self.space.constrained:
            scores = self.space.to_scores(self.space.sample_prior(_PRIOR_REFERENCES, self.task.rng))
        return self.sample(self.space.from_scores(nearest_neighbour_order(scores)))

    def raise_n(self, factor: float) -> bool:
        """Multiply the lives in later samples. False if they cannot rise."""
        # A whole multiple keeps any division of lives into groups whole.
        before, self.n = self.n, self.n * min(int(np.ceil(factor)), self._most_lives // self.n)
        return self.n > before

    def outcome(self, means: Array, point: Array) -> Outcome:
        """The simulator's outputs, given the means of the lives' outcomes."""
        self._means = means
        outcome = self._summarizer(Call(point[None], 0, None), seed_globals=False)
        if outcome.failure is None:
            self._summaries.succeeded = True
        elif not self._summaries.succeeded:
            self._summaries.note_failure(outcome.failure, self.space.params(point))
        return outcome

    def require_a_summary(self) -> None:
        """Raise the user's own error if `summarize` has never worked."""
        self._summaries.require_a_success()

    def values(self, objective: Objective, means: Array, x: Array) -> Array:
        """The objective for each row of `means` and `x`; inf where the summary fails."""
        outcomes = [self.outcome(*row) for row in zip(means, x, strict=True)]
        good = [at for at, outcome in enumerate(outcomes) if outcome.failure is None]
        values = np.full(len(x), np.inf)
        if good:
            outputs = {name: np.concatenate([outcomes[at].outputs[name] for at in good]) for name in objective.targets}
            values[good] = objective(outputs, x[good])
        return values

    def _summarize(self, params: Mapping[str, float]) -> Any:
        return self._simulator._outputs(self._engine.named(self._means, self.n), params)

    def _simulate(
        self, point: Array, references: list[Laws], replicates: int, rng: np.random.Generator
    ) -> LifePool | Failure:
        try:
            references = references or [self._simulator._laws_at(self.space.params(point))]
            return self._engine.simulate(references, self.n, rng, replicates)
        except (SimulatorError, MemoryError):
            raise
        except Exception as error:
            return Failure.of(error)

    def _enter_log_likelihood(self, pool: LifePool, point: Array, laws: Laws) -> None:
        objective = Objective("likelihood", self.task.targets, self.space)
        self.evaluator.ledger.log_likelihood[-1] = -self.values(objective, pool.totals([laws]).means, point[None])[0]


class ReweightedModel:
    """A pool of lives as a deterministic model. Any method can run on its `task`, at no cost in real runs."""

    def __init__(self, source: LifeSource, pool: LifePool, archive: Archive, budget: int) -> None:
        self._source, self._pool = source, pool
        # For each run, the effective lives behind it.
        self._support: list[float] = []
        evaluator = Evaluator(source._summarizer, self, archive, Seeds(0), budget, Progress("", False))
        self.task: Task = replace(source.task, evaluator=evaluator, max_runs=None)

    def execute(self, calls: Sequence[Call]) -> Generator[tuple[int, Outcome], None, None]:
        for first in range(0, len(calls), _SETS_AT_ONCE):
            points = [call.x[0] for call in calls[first : first + _SETS_AT_ONCE]]
            found = [self._source.laws(point) for point in points]
            if sets := [laws for laws in found if not isinstance(laws, Failure)]:
                totals = self._pool.totals(sets)
                rows = zip(totals.means, self._pool.support(totals), strict=True)
            for at, (point, laws) in enumerate(zip(points, found, strict=True), first):
                if isinstance(laws, Failure):
                    self._support.append(0.0)
                    yield at, Outcome({}, laws)
                else:
                    means, support = next(rows)
                    self._support.append(support)
                    yield at, self._source.outcome(means, point)

    def support(self, runs: Array) -> Array:
        """The effective lives behind each of these runs; 0 for a set that was ruled out."""
        return np.array([self._support[run] if run >= 0 else 0.0 for run in runs.tolist()])

    def detached(self, fit: Fit) -> Fit:
        """The fit with outputs in place of run numbers, which mean nothing to the real evaluator."""
        evaluator = self.task.evaluator
        self._source.evaluator.output_labels.update(evaluator.output_labels)
        failed = account_for_failures(self.task, replace(fit, notices=())).notices
        said = (
            Notice(each.code, f"With each reweighted parameter set counted as a run, {each.text}") for each in failed
        )
        fit = replace(fit, notices=(*fit.notices, *said))
        if evaluator.model.validation and fit.draws_are != "posterior":
            draws = fit.draws.reshape(-1, len(fit.point))
            made = evaluator.run(np.vstack([fit.point, draws[:: math.ceil(len(draws) / _VALIDATION_DRAWS)]]))
            fit = replace(fit, held_out=(made.x, evaluator.outputs(made.runs, validation=True)))
        return (
            fit
            if fit.runs is None
            else replace(fit, runs=None, outputs=evaluator.outputs(fit.runs.ravel(), validation=True))
        )


@contextmanager
def reweighted_model(source: LifeSource, pool: LifePool, budget: int = 10**9) -> Iterator[ReweightedModel]:
    """A ReweightedModel, whose stored outputs are released on leaving the block."""
    with Archive({name: target.observed.shape for name, target in source.task.targets.items()}) as archive:
        yield ReweightedModel(source, pool, archive, budget)
