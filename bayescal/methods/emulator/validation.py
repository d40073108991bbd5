"""Validating the emulator: on each wave's new runs, by leave-one-out errors, and by its own variance.

If a log-likelihood is off by errors of sd e over the posterior, then to first order no posterior mean is
off by more than e of its sds.
"""

from dataclasses import dataclass

import numpy as np

from bayescal.evaluation.evaluator import Batch
from bayescal.fit import History, Task
from bayescal.methods.amis.noisy import error_goal
from bayescal.methods.emulator.design import Unexplored
from bayescal.methods.emulator.posterior import EmulatedPosterior
from bayescal.methods.emulator.surrogate import SimulatorSurrogate
from bayescal.methods.emulator.training import usable_runs
from bayescal.numerics.arrays import Array

# Errors in log-likelihood are capped here, so that one wild run cannot dominate a root mean square.
ERROR_CAP = 3.0
# The error charged when just one of the predicted and actual likelihoods is 0, as at the edge of an Interval.
_WRONG_SIDE = 0.7
# Draws of the outputs for each set's predicted error. It is averaged over many sets, so few are needed.
_VARIANTS = 16

# The error allowed in log-likelihood. It moves no posterior mean by more than this many sds.
TOLERANCE = 0.2
# The change between two emulators holds the errors of both, so it is allowed about √2 times as much.
_MOVEMENT_FACTOR = 1.5
# With fewer new runs in the posterior, a poor emulator could pass by luck.
_LEAST_TESTS = 8
# The share of the posterior that may lie in the classifier's margin. Only part of that is misclassified.
_MOST_UNSETTLED = 0.08
# The share that may lie far from any run: less than one tail of a 95% interval.
_MOST_UNEXPLORED = 0.02
# The local emulator measures that share on draws that are wider than its posterior.
_MOST_UNCOVERED = 0.05
# Its own estimate of its error, which counts runs outside the posterior too, may be this multiple of the measured one.
_WORSE = 2.5


@dataclass(frozen=True)
class Prediction:
    """The log-likelihoods of runs, as predicted before they were made."""

    posterior: EmulatedPosterior
    x: Array
    mean: Array
    sd: Array

    @classmethod
    def make(cls, posterior: EmulatedPosterior, x: Array, rng: np.random.Generator) -> "Prediction":
        mean = np.where(posterior.emulator.side(x) > 0, posterior.emulator.log_likelihood(x), -np.inf)
        return cls(posterior, x, mean, predicted_errors(posterior.emulator, x, rng))


def relevance(posterior: EmulatedPosterior, x: Array, predicted: Array, actual: Array) -> Array:
    """1 for a set that lies in the posterior, or was predicted to, and falling with the density outside it."""
    log_posterior = posterior.log_posterior(x, np.fmax(predicted, actual))
    with np.errstate(invalid="ignore"):
        return np.where(
            log_posterior > -np.inf, np.exp(np.minimum(log_posterior - posterior.log_posterior_floor, 0)), 0
        )


def _differences(predicted: Array, actual: Array) -> Array:
    """Actual less predicted log-likelihoods, capped. It is 0 where both are -inf."""
    with np.errstate(invalid="ignore"):
        gaps = np.clip(actual - predicted, -ERROR_CAP, ERROR_CAP)
    finite = np.isfinite(predicted).astype(int) + np.isfinite(actual)
    return np.where(finite == 2, gaps, _WRONG_SIDE * finite)


def _root_mean_square(errors: Array, weights: Array) -> float:
    return float(np.sqrt(weights @ errors**2 / weights.sum())) if weights.sum() > 0 else ERROR_CAP


def beyond_noise(x: Array, predicted: Array, actual: Array, weights: Array) -> tuple[float, float]:
    """From repeated runs: the size of the errors that noise cannot explain, and the noise's own sd.

    Runs of one set share the emulator's error and nothing else. The noise itself lowers every run's
    log-likelihood by much the same amount, which is no fault of the emulator's.
    """
    usable = np.isfinite(predicted) & np.isfinite(actual)
    _, group, counts = np.unique(x[usable], axis=0, return_inverse=True, return_counts=True)
    group, errors, repeated = group.ravel(), (actual - predicted)[usable], counts > 1
    means, weights = (np.bincount(group, values) / counts for values in (errors, weights[usable]))
    variances = np.bincount(group, (errors - means[group]) ** 2) / np.maximum(counts - 1, 1)
    if not weights[repeated].sum() > 0:
        return ERROR_CAP, np.nan
    means, counts, variances = means[repeated], counts[repeated], variances[repeated]
    weights = weights[repeated] / weights[repeated].sum()
    excess = weights @ ((means - weights @ means) ** 2 - variances / counts)
    standard_error = np.linalg.norm(weights * 2 * variances / counts)
    return float(min(np.sqrt(max(excess - 2 * standard_error, 0)), ERROR_CAP)), float(np.sqrt(weights @ variances))


def predicted_errors(emulator: SimulatorSurrogate, x: Array, rng: np.random.Generator) -> Array:
    """The sd of each set's log-likelihood under the emulator's predictive distribution."""
    mean, params = emulator.log_likelihood(x), emulator.model.space.columns(x)
    varied = emulator.surrogate.varied_outputs(x, _VARIANTS, rng)
    gaps = np.array([_differences(mean, emulator.model.targets.log_likelihood(each, params)) for each in varied])
    return np.sqrt((gaps**2).mean(axis=0))


def left_out_error(posterior: EmulatedPosterior) -> float:
    """The leave-one-out error over all runs in the posterior. It finds local faults that one wave may miss."""
    model, surrogate = posterior.emulator.model, posterior.emulator.surrogate
    (rows, outputs), training, targets = surrogate.left_out(), surrogate.training, model.targets
    x = training.x[rows]
    seen = {name: training.means(training.outputs[name])[rows] for name in targets}
    predicted, actual = (targets.log_likelihood(each, model.space.columns(x)) for each in (outputs, seen))
    weights = relevance(posterior, x, predicted, actual)
    return _root_mean_square(_differences(predicted, actual), weights)


def monte_carlo_error(posterior: EmulatedPosterior) -> float:
    """The largest sd of a posterior mean under the wild bootstrap, in posterior sds. It has a closed form here."""
    draws = posterior.draws
    loads = (draws - draws.mean(axis=0)) / np.maximum(draws.std(axis=0), 1e-300) / len(draws)
    return float(np.linalg.norm(posterior.emulator.surrogate.influences(draws, loads), axis=1).max())


def movement(before: EmulatedPosterior, after: EmulatedPosterior) -> float:
    """How much the log-likelihood changed over both posteriors, beyond a shift that leaves the posterior as it was."""
    draws = np.concatenate([before.draws, after.draws])
    old, new = before.emulator.log_likelihood(draws), after.emulator.log_likelihood(draws)
    both = np.isfinite(old) & np.isfinite(new)
    shift = np.median(new[both] - old[both]) if both.any() else 0.0
    return _root_mean_square(_differences(old + shift, new), np.ones(len(draws)))


@dataclass(frozen=True)
class ValidationVerdict:
    """One wave's diagnostics. Each error is a root mean square, in log-likelihood, over the posterior."""

    # Of the wave's runs, as predicted before they were made; under noise, what that cannot explain.
    fresh_error: float
    # How many of those runs lay in the posterior.
    tests: float
    # The rest are of the emulator that has learnt from the wave.
    left_out_error: float
    own_error: float
    movement: float
    # The share of the posterior that lies where the simulator may or may not fail.
    unsettled_share: float
    # The share that may lie far off, where the emulator knows little.
    unexplored_share: float
    # The size of an apparent jump in the outputs beside the posterior, in standard errors of the targets.
    cliff: float
    # The sd of the log-likelihood between repeated runs.
    noise_sd: float
    # For the local emulator: how far the errors may move a posterior mean, in sds, or an sd, as a share.
    posterior_error: float = np.nan
    # Under noise: the largest Monte Carlo error of a posterior mean, in sds, and the most that is allowed.
    monte_carlo_error: float = np.nan
    monte_carlo_goal: float = np.nan

    def faults(self, tolerance: float = TOLERANCE, kind: str = "fresh") -> list[str]:
        """The reasons not to trust the emulator, as clauses. `kind` describes the runs that tested it."""
        if self.tests < _LEAST_TESTS and kind != "fresh":
            return [f"only {int(self.tests)} {kind} runs lay in the posterior to test it"]
        local, noisy = not np.isnan(self.posterior_error), not np.isnan(self.monte_carlo_error)
        # Its own estimates of the log-likelihood's error bound the posterior's, and serve where nothing closer does.
        bound = np.inf if local or noisy else tolerance
        # The emulator that has learnt from the tests must not be much worse than the one that passed them.
        most_own = _WORSE * max(self.fresh_error, tolerance) if local and not noisy else bound
        checks = [
            (self.tests < _LEAST_TESTS, f"only {int(self.tests)} {kind} runs lay in the posterior to test it"),
            (not local and self.fresh_error > tolerance, f"it missed {kind} runs by {_size(self.fresh_error)}"),
            (
                self.posterior_error > tolerance,
                f"its errors on {kind} runs could move the posterior by {_size(self.posterior_error)} sds",
            ),
            (self.left_out_error > bound, f"it misses runs left out of its fit by {_size(self.left_out_error)}"),
            (self.own_error > most_own, f"it puts its own error at {_size(self.own_error)}"),
            (self.movement > _MOVEMENT_FACTOR * bound, f"the last wave moved it by {_size(self.movement)}"),
            (
                self.monte_carlo_error > self.monte_carlo_goal,
                f"its Monte Carlo error is {_size(self.monte_carlo_error)} posterior sds, where it needs "
                f"{self.monte_carlo_goal:.2f}",
            ),
            (
                self.unsettled_share > _MOST_UNSETTLED * tolerance / TOLERANCE,
                f"{self.unsettled_share:.0%} of the posterior lies where the simulator may or may not fail",
            ),
            (
                self.unexplored_share > (_MOST_UNCOVERED if local else _MOST_UNEXPLORED),
                f"{self.unexplored_share:.0%} of the posterior may lie where no run has been",
            ),
            (
                self.cliff > 1,
                f"the outputs seem to jump beside the posterior, by {self.cliff:.2g} standard errors or more",
            ),
        ]
        return [clause for failed, clause in checks if failed]


@dataclass(frozen=True)
class Wave:
    """A batch of runs, with what was predicted for them and the diagnostics that followed."""

    # The runs' numbers, and how many runs there were once they had been made.
    runs: Array
    runs_so_far: int
    predicted: Array
    predicted_sd: Array
    actual: Array
    # How much each run counted as a test.
    weights: Array
    verdict: ValidationVerdict
    tolerance: float = TOLERANCE

    @classmethod
    def judge(
        cls,
        task: Task,
        prediction: Prediction,
        batch: Batch,
        after: EmulatedPosterior,
        unexplored: Unexplored,
        noisy: bool,
    ) -> "Wave":
        """Compare the batch with its prediction. `after` is the posterior of the emulator refitted with the batch."""
        before, actual, predicted = prediction.posterior, batch.log_likelihood, prediction.mean[: len(batch)]
        weights = relevance(before, batch.x, predicted, actual)
        # Failed runs do not test the regression. `unsettled_share` covers the uncertainty about failures.
        lost = ~usable_runs(task.evaluator)[batch.runs]
        weights[lost | (before.emulator.side(batch.x) <= 0)] = 0
        if noisy:
            fresh_error, noise_sd = beyond_noise(batch.x, predicted, actual, weights)
        else:
            fresh_error, noise_sd = _root_mean_square(_differences(predicted, actual), weights), 0.0
        verdict = ValidationVerdict(
            fresh_error=fresh_error,
            tests=float(weights.sum()),
            left_out_error=0.0 if noisy else left_out_error(after),
            own_error=float(np.sqrt(np.mean(predicted_errors(after.emulator, after.draws, task.rng) ** 2))),
            movement=movement(before, after),
            unsettled_share=float(np.mean(after.emulator.side(after.draws) < 1)),
            unexplored_share=unexplored.share,
            cliff=unexplored.cliff,
            noise_sd=noise_sd,
            monte_carlo_error=monte_carlo_error(after) if noisy else np.nan,
            monte_carlo_goal=error_goal(task.ess) if noisy else np.nan,
        )
        return cls(batch.runs, task.evaluator.runs, predicted, prediction.sd[: len(batch)], actual, weights, verdict)


def history(waves: list[Wave]) -> History:
    """The space-filling start is wave 1. Nothing predicted its runs, so it has no entries."""
    if not waves:
        return {}
    numbers, sizes = np.arange(len(waves)) + 2, [len(wave.runs) for wave in waves]
    by_wave = {name: [getattr(wave.verdict, name) for wave in waves] for name in vars(waves[0].verdict)}
    by_run = {
        "run": [wave.runs for wave in waves],
        "run_wave": [np.repeat(numbers, sizes)],
        "predicted": [wave.predicted for wave in waves],
        "predicted_sd": [wave.predicted_sd for wave in waves],
        "actual": [wave.actual for wave in waves],
        "relevance": [wave.weights for wave in waves],
    }
    return {
        "wave": (("wave",), numbers),
        "runs": (("wave",), np.array([wave.runs_so_far for wave in waves])),
        "tolerance": ((), waves[-1].tolerance),
        **{name: (("wave",), np.array(values)) for name, values in by_wave.items()},
        **{name: (("run",), np.concatenate(parts)) for name, parts in by_run.items()},
    }


def _size(error: float) -> str:
    return f"{error:.2f}" if error < 2.5 else "2.5 or more"
