"""How much a simulator's randomness will matter where the model fits."""

from typing import Any

import numpy as np

from bayescal.arrays import Array
from bayescal.evaluation.evaluator import Evaluator
from bayescal.methods.noise import Noise, is_stochastic, measure
from bayescal.preflight.reach import worked

_MOST_REPEATS = 12
_DATA_SETS = 50


def noise_near_a_fit(evaluator: Evaluator, rng: np.random.Generator) -> Noise | None:
    """None for a simulator that has no noise.

    Far from the data, the least jitter moves the log-likelihood by much. So the best run so far is
    repeated, and the repeats are scored against data drawn from their own mean, which they do fit.
    """
    if not is_stochastic(evaluator):
        return None
    model, runs = evaluator.model, worked(evaluator)
    point = evaluator.ledger.x[runs[evaluator.ledger.log_likelihood[runs].argmax()]]
    noise = measure(evaluator, point, repeats=_MOST_REPEATS)
    repeats = noise.runs[np.isfinite(noise.values)]
    if len(repeats) < 2 or not all(target._can("replicate") for target in model.targets.values()):
        return noise
    outputs, params = evaluator.outputs(repeats), model.space.columns(np.tile(point, (len(repeats), 1)))

    def fitting_data(name: str, target: Any) -> Array:
        mean = np.nan_to_num(outputs[name].mean(axis=0, keepdims=True))
        return target.replicate(mean, model.space.columns(point[None]), rng)[0]

    centred = []
    for _ in range(_DATA_SETS):
        fitted = model.targets.with_observed({name: fitting_data(name, each) for name, each in model.targets.items()})
        values = fitted.log_likelihood(outputs, params)
        if np.isfinite(values).all():
            centred.append((values - values.mean()) * np.sqrt(len(values) / (len(values) - 1)))
    return Noise(np.concatenate(centred), repeats, noise.n) if centred else noise
