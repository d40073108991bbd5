"""A quick simulation-based calibration. `python -m benchmarks.ranks` is the full one."""

import pytest

from bayescal.methods.registry import METHODS
from benchmarks.problems.cohorts import COHORTS
from benchmarks.ranks import LEVEL, Overconfident, ranks


@pytest.mark.parametrize("model", COHORTS)
def test_the_default_ranks_the_truth_uniformly(model):
    assert ranks("amis", COHORTS[model], 50).p_value > LEVEL


@pytest.mark.parametrize(
    "method", [name for name, kind in METHODS.items() if kind.kind == "posterior" and name != "amis"]
)
def test_the_others_hold_their_level(method):
    # 3 misses in 8 would happen to a right 99% interval less than once in a thousand, even with tied parameters.
    assert ranks(method, COHORTS["cure"], 4).coverage(0.99) > 5 / 8


def test_a_biased_sampler_fails():
    assert ranks(Overconfident(), COHORTS["cure"], 80).p_value < LEVEL
