"""A simulated sample must dwarf a Binned target's own, which the noise at the best fit does not show.

Averaged over simulations, the likelihood acts as if both samples were data with errors, so the posterior's
variance grows by observed / simulated. With few bins the likelihood is nearly free of noise at its peak.
"""

import math

import numpy as np

from bayescal.errors import Notice
from bayescal.evaluation.evaluator import Evaluator
from bayescal.methods.noise import raise_n
from bayescal.targets.binned import Binned

# Simulated observations for each real one. They leave an sd 2.5% and 10% too wide.
_WANTED, _FEWEST = 20, 5


def enlarge_samples(evaluator: Evaluator, run: int) -> list[Notice]:
    """Raise `n` until samples like those of `run` are large enough, and warn of any that stay far too small."""
    outputs, lives = evaluator.outputs(np.array([run])), int(evaluator.ledger.n[run]) or 1
    # For each life, since a simulator may drop some, or give several observations for one.
    ratios = {
        name: float(outputs[name].sum()) / target._size / lives
        for name, target in evaluator.model.targets.items()
        if isinstance(target, Binned) and target.weight.any()
    }
    if not ratios:
        return []
    name = min(ratios, key=ratios.__getitem__)
    # Where the sample's size is itself random, a near miss is not worth a change of n.
    if (ratio := ratios[name] * (evaluator.n or 1)) < 0.8 * _WANTED:
        raise_n(evaluator, _WANTED / ratio)
    if (ratio := ratios[name] * (evaluator.n or 1)) >= _FEWEST:
        return []
    text = (
        f"The simulated sample for {name!r} is only {ratio:.2g} times the size of the observed one, so the posterior "
        f"is about {math.sqrt(1 + 1 / ratio) - 1:.0%} wider than the data warrant. Simulate "
        f"{math.ceil(_WANTED / ratio):,} times as many lives in each run."
    )
    return [Notice("small-simulation", text)]
