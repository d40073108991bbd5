import numpy as np
import pytest

import bayescal as bc
from bayescal.targets.binned import Binned


def _waiting_times(params, rng, n):
    return {"times": rng.exponential(1 / params["rate"], n)}


@pytest.fixture
def sample():
    return np.random.default_rng(0).exponential(1, 200)


@pytest.fixture
def exponential():
    """Builds the problem of fitting an exponential rate to a sample."""

    def build(sample, n=4000, prior=(0.2, 5.0), **binning):
        return bc.Problem(_waiting_times, {"rate": prior}, {"times": Binned(sample, **{"bins": 10, **binning})}, n=n)

    return build
