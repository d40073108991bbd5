"""Each wave's trial of the emulator, and the verdict on it."""

from dataclasses import dataclass

import numpy as np

from bayescal.arrays import Array
from bayescal.evaluation.evaluator import Batch
from bayescal.fit import History, Task
from bayescal.methods.posterior.emulation import validation
from bayescal.methods.posterior.emulation.belief import Belief
from bayescal.methods.posterior.emulation.training import usable_runs
from bayescal.methods.posterior.emulation.unexplored import Unexplored

# In units of log-likelihood.
TOLERANCE = 0.2
_LEAST_TESTS = 8
_MOST_UNSETTLED = 0.08
_MOST_UNEXPLORED = 0.02


@dataclass(frozen=True)
class Verdict:
    """Errors are root mean squares of the log-likelihood's, over the posterior."""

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
    # In standard errors of the targets.
    cliff: float
    # Of one run's log-likelihood.
    noise_sd: float

    def faults(self, tolerance: float = TOLERANCE) -> list[str]:
        """The reasons not to trust the emulator, as clauses."""
        checks = [
            (self.tests < _LEAST_TESTS, f"only {self.tests:.0f} fresh runs lay in the posterior to test it"),
            (self.fresh_error > tolerance, f"it missed fresh runs by {_size(self.fresh_error)}"),
            (self.left_out_error > tolerance, f"it misses runs left out of its fit by {_size(self.left_out_error)}"),
            (self.own_error > tolerance, f"it puts its own error at {_size(self.own_error)}"),
            (self.movement > 1.5 * tolerance, f"the last wave moved it by {_size(self.movement)}"),
            (
                self.unsettled_share > _MOST_UNSETTLED * tolerance / TOLERANCE,
                f"{self.unsettled_share:.0%} of the posterior lies where the simulator may or may not fail",
            ),
            (
                self.unexplored_share > _MOST_UNEXPLORED,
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
    batch: Batch
    predicted: Array
    predicted_sd: Array
    # How much each run counted as a test.
    weights: Array
    verdict: Verdict

    @classmethod
    def judge(
        cls, task: Task, forecast: validation.Forecast, batch: Batch, after: Belief, unexplored: Unexplored, noisy: bool
    ) -> "Wave":
        """`after` has learnt from the batch."""
        before, actual, predicted = forecast.belief, batch.log_likelihood, forecast.mean[: len(batch)]
        weights = validation.relevance(before, batch.x, predicted, actual)
        # Failures test no Gaussian process. What is unknown of them is in the unsettled share.
        lost = ~usable_runs(task.evaluator)[batch.runs]
        weights[lost | (before.stand_in.side(batch.x) <= 0)] = 0
        if noisy:
            fresh_error, noise_sd = validation.beyond_noise(batch.x, predicted, actual, weights)
        else:
            fresh_error, noise_sd = validation.root_mean_square(validation.differences(predicted, actual), weights), 0.0
        verdict = Verdict(
            fresh_error=fresh_error,
            tests=float(weights.sum()),
            left_out_error=0.0 if noisy else validation.left_out_error(after),
            own_error=float(np.sqrt(np.mean(validation.own_errors(after.stand_in, after.draws, task.rng) ** 2))),
            movement=validation.movement(before, after),
            unsettled_share=float(np.mean(after.stand_in.side(after.draws) < 1)),
            unexplored_share=unexplored.share,
            cliff=unexplored.cliff,
            noise_sd=noise_sd,
        )
        return cls(batch, predicted, forecast.sd[: len(batch)], weights, verdict)


def history(waves: list[Wave]) -> History:
    """The space-filling start is wave 1. Nothing predicted its runs, so it has no entries."""
    if not waves:
        return {}
    numbers, sizes = np.arange(len(waves)) + 2, [len(wave.batch) for wave in waves]
    by_wave = {name: [getattr(wave.verdict, name) for wave in waves] for name in vars(waves[0].verdict)}
    by_run = {
        "run": [wave.batch.runs for wave in waves],
        "run_wave": [np.repeat(numbers, sizes)],
        "predicted": [wave.predicted for wave in waves],
        "predicted_sd": [wave.predicted_sd for wave in waves],
        "actual": [wave.batch.log_likelihood for wave in waves],
        "relevance": [wave.weights for wave in waves],
    }
    return {
        "wave": (("wave",), numbers),
        "runs": (("wave",), np.array([wave.batch.runs.max(initial=0) + 1 for wave in waves])),
        "tolerance": ((), TOLERANCE),
        **{name: (("wave",), np.array(values)) for name, values in by_wave.items()},
        **{name: (("run",), np.concatenate(parts)) for name, parts in by_run.items()},
    }


def _size(error: float) -> str:
    return f"{error:.2f}" if error < 2.5 else "2.5 or more"
