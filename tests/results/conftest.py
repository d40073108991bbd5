import pytest

import bayescal as bc
from tests.results import awkward


@pytest.fixture(scope="session")
def posterior():
    return bc.calibrate(awkward.problem(), seed=1, ess=300, draws=800)


@pytest.fixture(scope="session")
def optimum():
    return bc.calibrate(awkward.problem(), "nelder-mead", seed=1, starts=2, draws=400)


@pytest.fixture(scope="session")
def two_answers():
    problem = bc.models.three_state()
    return {method: bc.calibrate(problem, method, seed=1) for method in ("amis", "nelder-mead")}
