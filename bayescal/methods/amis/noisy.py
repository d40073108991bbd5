"""What the default method does with a simulator whose noise is too large for plain weights.

Under noise="monte-carlo" it averages the noise through the surrogate, until the Monte Carlo error of the posterior
means is small. Under noise="process" the same stages use a synthetic likelihood. That is the answer only where the
noise is near normal and single runs' weights, which are exact, would need too many runs.
"""

from dataclasses import dataclass

import numpy as np

from bayescal.errors import Notice
from bayescal.fit import Fit, History, Task, in_chains
from bayescal.methods.amis.batches import BatchScheduler
from bayescal.methods.amis.density import Points, SimulatorDensity, noise_goal
from bayescal.methods.amis.noisy_stages import LACK_OF_FIT, NoisyAnswer, NoisyStages
from bayescal.methods.amis.outcome import clash_notice
from bayescal.methods.amis.proposal import Proposal
from bayescal.methods.amis.sampler import LEAST_ESS, StageRecord, spread_over_prior, stage_history
from bayescal.methods.amis.surrogate_search import SurrogateSearch
from bayescal.methods.base import budget_notice
from bayescal.methods.noise import can_average, meaning_notice, raise_n
from bayescal.numerics.arrays import Array
from bayescal.numerics.threads import one_thread
from bayescal.surrogates.synthetic import LEAST_RUNS_TO_TEST

# Under "process", weights are kept up to this sd of the log-likelihood's noise. About a third of the runs then count.
_PROCESS_NOISE = 1.0
# The Monte Carlo error of a posterior mean, in posterior sds, at which it stops. It falls as the root of `ess`.
_ERROR_AT_1000 = 0.12
# With more parameters than this it is smaller.
_FEW_MEANS = 4
# A synthetic likelihood is itself approximate, so it is held to this multiple of that error.
_IF_SYNTHETIC = 0.7
# After this many runs for each of `ess`, it settles for this multiple of that error. That saves a third of the runs,
# and widens the intervals by only 1%.
_MANY_RUNS, _RELAXED_FACTOR = 4, 1.25
# Until it has made `ess` runs, as exact weights would, it aims at this multiple of that error.
_EARLY_FACTOR = 0.5
# With more parameters than this, that count grows in proportion, or interactions that bias the means go undetected.
_PARAMETERS_TO_AN_ESS = 10
# It is worth a warning if the other meaning of the noise would make a posterior this many times as wide.
_MEANING_MATTERS = 1.15
# Noise is uneven if the log of its sd changes by this much for each posterior sd.
_UNEVEN = 0.3
# Exact weights are preferred to a synthetic likelihood if they could at best give this many effective draws a run.
_USEFUL_WEIGHTS = 0.25
# A stage makes this share more runs than the error seems to need, and at most this multiple of the runs so far.
_MARGIN, _MOST_GROWTH = 0.05, 1.5
# The last, costly stages make only this share of those runs, since the error is itself uncertain.
_LAST_STAGE_SHARE = 0.6
# With this many runs, and this many more for each parameter, more lives serve as well as more runs, and cost less.
_AMPLE_RUNS, _AMPLE_A_PARAMETER = 400, 30
# It gives up after this many stages that did not settle, or this many narrowings that left a lack of fit.
_MOST_UNSETTLED, _MOST_NARROWINGS = 16, 4
# It also narrows the design after every so many stages that did not settle.
_PATIENCE = 5
# Up to this many parameters, mixtures need no help from surrogates.
_FEW_FOR_MIXTURES = 8
# The first runs are spread over the prior.
_EARLY_RUNS = 256
# If this share of the draws miss an interval, no set meets them all.
_MISSING_SHARE = 0.9
# Failures of up to this share of the runs within the posterior cannot move it much.
_HARMLESS_FAILURES = 0.02
# The draws on which the error is estimated before the end.
_TRIAL_DRAWS = 2000


@dataclass(frozen=True)
class Averaged:
    """The answer, if there is one. With `needs_weights`, the sampler should try to better it, from what follows."""

    fit: Fit | None
    needs_weights: bool = False
    guess: Proposal | None = None
    learn_from: Points | None = None


def noise_limit(task: Task) -> float | None:
    """The noise in the log-likelihood above which `average_noise` takes over. None if it cannot."""
    if not can_average(task.targets):
        return None
    return _PROCESS_NOISE if task.evaluator.model.noise == "process" else noise_goal(task.space.size)


def error_goal(ess: int) -> float:
    """The Monte Carlo error of the posterior means, in posterior sds, that counts as small."""
    return float(_ERROR_AT_1000 * np.sqrt(1000 / ess))


def hopeless_notice(task: Task, ess: float) -> Notice:
    return Notice(
        "noisy-simulator",
        f"Single runs so seldom come near the data that {task.evaluator.runs:,} of them gave {ess:,.0f} effective "
        "draws, and their noise does not suit a synthetic likelihood. Give the observations a wider model, such as "
        "NegativeBinomial in place of Poisson, or Normal with a discrepancy. Or calibrate to fewer or coarser targets, "
        "such as a total, a peak and its time.",
    )


def average_noise(task: Task, density: SimulatorDensity, batch: int) -> Averaged:
    """Go on from all the runs so far."""
    if density.process_noise and any(target._family == "interval" or target._named for target in task.targets.values()):
        return Averaged(None, needs_weights=True)
    return NoiseAverager(task, density, batch).run()


class NoiseAverager:
    def __init__(self, task: Task, density: SimulatorDensity, batch: int) -> None:
        self.task, self.density, self.scheduler = task, density, BatchScheduler(density, batch)
        self.stages = NoisyStages(density, Points.joined([density.all_runs(), density.earlier()]), task.rng)
        self.strict_goal = error_goal(task.ess)
        # The worst of d errors grows as the root of log d.
        for_many = np.sqrt(np.log(_FEW_MEANS) / np.log(max(density.dimensions, _FEW_MEANS)))
        self.strict_goal *= min(for_many, _IF_SYNTHETIC if density.process_noise else 1)
        self.few_runs = task.ess * max(density.dimensions / _PARAMETERS_TO_AN_ESS, 1)
        self.many_runs = max(_MANY_RUNS * task.ess, self.few_runs)
        self.searched, self.unsettled, self.narrowings = False, 0, 0
        # The noise's variance when `n` was last raised.
        self.variance_before = np.inf
        self.records: list[StageRecord] = []
        # The largest Monte Carlo error of a mean, in sds, after the last fit. NaN if that gave no answer.
        self.error = np.nan

    @property
    def goal(self) -> float:
        runs = self.task.evaluator.runs
        return self.strict_goal * (
            _EARLY_FACTOR if runs < self.few_runs else 1 if runs < self.many_runs else _RELAXED_FACTOR
        )

    def run(self) -> Averaged:
        stages = self.stages
        while True:
            stages.add_modes(stages.new_among(self.scheduler.modes))
            self.searched, self.scheduler.modes = self.searched and not self.scheduler.modes, []
            with one_thread():
                stages.refit()
                if stages.has_too_few_runs:
                    return Averaged(None, needs_weights=True)
                last = self.density.remaining <= 0 or self.unsettled >= _MOST_UNSETTLED
                answer = (
                    stages.answer(_TRIAL_DRAWS) if stages.is_settled or (last and stages.all_modes_fitted) else None
                )
            self.error = float(answer.errors.max()) if answer else np.nan
            ess = min(max(self.error, 1e-3) ** -2, self.task.draws) if answer else 0.0
            self.records.append(StageRecord(self.task.evaluator.runs, stages.temperature, len(stages.posteriors), ess))
            if answer and (averaged := self._verdict(answer, last)):
                return averaged
            if last and not answer:
                return Averaged(None, needs_weights=True)
            self.unsettled += answer is None
            if not answer and self.unsettled % _PATIENCE == 0:
                stages.narrow()
            if not self.searched and stages.all_modes_fitted and len(self.records) > 1:
                self._start_search()
            if not self.scheduler.modes:
                self._run_stage(answer)

    def _verdict(self, answer: NoisyAnswer, last: bool) -> Averaged | None:
        """None if more runs are needed."""
        stages, meaning = self.stages, self.task.evaluator.model.noise
        counts = stages.main.likelihood.counts
        if meaning != "monte-carlo" and stages.main.noisy.has_two_regimes(counts):
            return self._by_weights(None) if meaning else Averaged(self._fit([meaning_notice(None, two_regimes=True)]))
        if meaning == "process" and not stages.is_normal(answer):
            self.density.has_uneven_noise = stages.noise_slope(answer) > _UNEVEN
            return self._by_weights(None)
        misfit = meaning != "process" and stages.lack_of_fit > LACK_OF_FIT
        if misfit:
            self.narrowings += 1
            stages.narrow()
        finished = stages.is_settled and stages.is_centred and not misfit and answer.errors.max() <= self.goal
        if meaning == "process":
            finished = finished and stages.main.noisy.effective_rows >= LEAST_RUNS_TO_TEST
        if self.density.remaining <= 0 and not finished:
            unfinished = (
                f"with a Monte Carlo error of {answer.errors.max():.2f} posterior sds, where it needs {self.goal:.2f}"
            )
            return Averaged(self._fit([budget_notice(self.task, unfinished)]))
        if self.narrowings > _MOST_NARROWINGS or (last and not stages.is_settled):
            return self._irregular()
        if not finished or not self._no_mode_is_lost():
            return None
        fit = self._fit([])
        if meaning == "process" and stages.efficiency_of_weights() > _USEFUL_WEIGHTS and self.density.remaining > 0:
            return self._by_weights(fit)
        return Averaged(fit)

    def _by_weights(self, fit: Fit | None) -> Averaged:
        """Mixtures start from the prior, unless the parameters are too many for that."""
        if self.density.dimensions <= _FEW_FOR_MIXTURES:
            return Averaged(fit, needs_weights=True, guess=self.stages.fitted if fit else None)
        return Averaged(fit, needs_weights=True, learn_from=self.stages.points)

    def _irregular(self) -> Averaged:
        """Weights can still serve if more lives will lower the noise."""
        text = (
            "The mean outputs are too irregular near the fit for their noise to be averaged. Simulate more lives in "
            "each run, or give the simulator an argument `n` and set Problem(n=...), so that exact weights can be used."
        )
        if self.density.process_noise:
            return self._by_weights(None)
        return Averaged(self._fit([Notice("noisy-simulator", text)]), needs_weights=self.task.evaluator.n is not None)

    def _start_search(self) -> None:
        self.searched, stages = True, self.stages
        early = Points.joined([self.density.all_runs()[:_EARLY_RUNS], spread_over_prior(self.density.earlier())])
        self.scheduler.start_search(SurrogateSearch(stages, early).find_modes())

    def _no_mode_is_lost(self) -> bool:
        if not self.searched:
            self._start_search()
        self.scheduler.finish_search()
        self.scheduler.modes = self.stages.new_among(self.scheduler.modes)
        return not self.scheduler.modes

    def _run_stage(self, answer: NoisyAnswer | None) -> None:
        stages, error = self.stages, self.error
        size = least = max(2 * stages.training_size, self.task.evaluator.runs // 8)
        if answer:
            rows = stages.main.noisy.weights.sum()
            strict, eased = rows * (
                (1 + _MARGIN) * (error / self.strict_goal / np.array([1, _RELAXED_FACTOR])) ** 2 - 1
            )
            until_eased = self.many_runs - self.task.evaluator.runs + self.scheduler.batch
            needed = min(strict / self._more_lives(strict), max(_LAST_STAGE_SHARE * eased, until_eased))
            needed = max(needed, self.few_runs - self.task.evaluator.runs + self.scheduler.batch)
            needed = max(needed, self.density.process_noise * (1.1 * LEAST_RUNS_TO_TEST - rows))
            size = int(np.clip(needed, least, _MOST_GROWTH * rows + least))
            self.density.report(f"Monte Carlo error {error:.2f} of {self.goal:.2f} sds", max(needed, size))
        else:
            self.density.report("averaging the noise", 6 * size)
        with one_thread():
            scores = stages.design(size + self.scheduler.batch, answer)
        stages.learn(self.scheduler.run_about(size, scores), 0.0)

    def _more_lives(self, needed: float) -> float:
        """Raise `n` in place of most of `needed` runs, unless that did not help before. Returns the factor."""
        evaluator, noisy = self.task.evaluator, self.stages.main.noisy
        ample, before = _AMPLE_RUNS + _AMPLE_A_PARAMETER * self.density.dimensions, evaluator.n
        variance = noisy.variances.sum()
        if self.density.process_noise or before is None or needed < 2 * ample or variance > 0.8 * self.variance_before:
            return 1.0
        self.variance_before = variance
        raise_n(evaluator, needed / ample)
        return (evaluator.n or before) / before

    def _fit(self, faults: list[Notice]) -> Fit:
        task, stages, model = self.task, self.stages, self.task.evaluator.model
        with one_thread():
            answer = stages.answer(task.draws)
            outputs = stages.outputs(answer)
        if (task.targets.miss(outputs) > 0).mean() > _MISSING_SHARE and stages.main.likelihood.is_interval.any():
            finding = "The mean outputs meet all the intervals nowhere, so the draws are only the nearest sets."
            faults = [*faults, clash_notice(task, outputs, finding)]
        elif not answer.exact:
            text = "The posterior of the averaged outputs could not be sampled reliably. Reparameterise the model."
            faults = [*faults, Notice("not-converged", text)]
        # Each draw is moved by one of the errors that the regression may have, so the intervals include them.
        moves = answer.shifts[task.rng.integers(len(answer.shifts), size=task.draws)]
        moved = answer.scores + answer.correction + moves * task.rng.choice([-1, 1], (task.draws, 1))
        moved = np.where(self.density.allowed(moved)[:, None], moved, answer.scores)
        kept, share = self._not_failing(moved, task.rng.permutation(task.draws))
        if share is None:
            faults = [*faults, budget_notice(task, "before it could leave out the draws at which runs fail")]
        x, order = task.space.from_scores(moved), kept[np.arange(task.draws) * len(kept) // task.draws]
        best = kept[[stages.log_posterior(answer)[kept].argmax()]]
        main = stages.main
        pairs = main.noisy.pairs[main.noisy.weights[main.noisy.pairs[:, 0]] > 0.5]
        self.density.record_noise(main.points[pairs[:, 0]], main.points[pairs[:, 1]])
        unsaid = model.noise is None and model.n is None and all(each.code != "noise-meaning" for each in faults)
        remarks = [meaning_notice(answer.sd_ratio)] if unsaid and answer.sd_ratio > _MEANING_MATTERS else []
        return Fit(
            draws=in_chains(x[order]),
            draws_are="posterior",
            point=task.space.from_scores(answer.scores[best])[0],
            converged=not faults,
            ess=len(kept),
            outputs={name: values[order] for name, values in outputs.items()},
            point_outputs={name: values[best] for name, values in outputs.items()},
            log_evidence=answer.log_evidence - float(np.log(task.space.allowed_share / (share or 1))),
            history=self._history(answer),
            attrs={
                **(self.density.noise.attrs if self.density.noise else {}),
                "noise_method": "synthetic" if self.density.process_noise else "averaged",
                "monte_carlo_error": float(answer.errors.max()),
                "outputs_are": "emulated",
            },
            notices=(*faults, *remarks),
        )

    def _not_failing(self, scores: Array, rows: Array) -> tuple[Array, float | None]:
        """The rows to keep, and the share of the posterior where runs work. That is None if too few could be tried.

        The regression carries on into regions where the simulator fails. So if runs have failed within the posterior,
        each draw is run, and those that fail are left out.
        """
        density, runs = self.density, self.density.all_runs()
        inside = density.worked(runs[self.stages.within_answer(runs.scores)])
        if (~inside).sum() <= _HARMLESS_FAILURES * len(inside):
            return rows, 1.0
        count = int(min(self.task.ess / max(inside.mean(), 0.1), max(density.remaining, 0)))
        worked = density.worked(density.evaluate(scores[rows[:count]])) if count else np.zeros(0, dtype=bool)
        if worked.sum() < min(LEAST_ESS, self.task.ess) / 2:
            return rows, None
        return rows[: len(worked)][worked], float(worked.mean())

    def _history(self, answer: NoisyAnswer) -> History:
        """A stage's `ess` is the number of independent draws that would give its Monte Carlo error."""
        return {**stage_history(self.records, np.nan), "monte_carlo_error": (("parameter",), answer.errors)}
