import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescal as bc
from bayescal.targets.binned import Binned

OBSERVED = np.random.default_rng(0).exponential(2, 200)
TABLE = pd.DataFrame({"size": OBSERVED[::-1], "months": OBSERVED})
SIMULATED = np.random.default_rng(1).exponential(2, (1000, 2))


def log_likelihood(target, output, vectorized=False):
    problem = bc.Problem(lambda params: {"t": output}, {"a": (0, 1)}, {"t": target}, vectorized=vectorized)
    return problem.log_likelihood({"a": 0.5})


def multinomial(observed, simulated):
    shares = (simulated.ravel() + 0.5) / (simulated + 0.5).sum()
    return stats.multinomial.logpmf(observed.ravel(), observed.sum(), shares)


@pytest.mark.parametrize("form", [np.array, list, pd.Series, pd.DataFrame, lambda values: values[:, None]])
def test_the_likelihood_is_multinomial_with_half_added_to_each_bin(form):
    target = Binned(OBSERVED, bins=8)
    expected = multinomial(target.observed, np.histogram(SIMULATED[:, 0], target.edges)[0])
    assert log_likelihood(target, form(SIMULATED[:, 0])) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("output", "vectorized"),
    [
        (SIMULATED, False),
        (SIMULATED.tolist(), False),
        ({"months": SIMULATED[:, 1].tolist(), "other": [], "size": SIMULATED[:, 0].tolist()}, False),
        (pd.DataFrame(SIMULATED[:, ::-1], columns=["months", "size"]), False),
        (SIMULATED[None], True),
        ([SIMULATED], True),
        ({"months": SIMULATED[None, :, 1], "size": SIMULATED[None, :, 0]}, True),
    ],
)
def test_two_variables_are_matched_by_name_or_else_by_position(output, vectorized):
    target = Binned(TABLE, bins=(3, 4))
    expected = multinomial(target.observed, np.histogram2d(*SIMULATED.T, target.edges)[0])
    assert log_likelihood(target, output, vectorized) == pytest.approx(expected)


def test_the_samples_of_a_vectorised_simulator_may_differ_in_length():
    counts = Binned(OBSERVED, bins=[1, 2])._read_output("t", [[0.5], [1.5, np.inf, -np.inf], [], [1, np.nan]], 4)
    assert counts[:2].tolist() == [[1, 0, 0], [1, 1, 1]]
    assert np.isnan(counts[2:]).all()


@pytest.mark.parametrize(
    ("sample", "output", "vectorized", "message"),
    [
        (OBSERVED, 2.0, False, r"shape \(\).*\(lives,\)"),
        (OBSERVED, SIMULATED, False, r"shape \(1000, 2\).*\(lives,\)"),
        (OBSERVED, [0.2] * 5, False, "Multinomial"),
        (OBSERVED, SIMULATED[:, 0], True, "each of the 1 runs"),
        (TABLE, SIMULATED.T, False, r"\(lives, 2\)"),
        (TABLE, {"size": [1], "month": [1]}, False, "lacks the columns 'months'"),
        (TABLE, {"size": [1], "months": [1, 2]}, False, "one value for each life"),
    ],
)
def test_an_output_that_is_no_sample_is_refused(sample, output, vectorized, message):
    with pytest.raises(bc.InputError, match=message):
        log_likelihood(Binned(sample, bins=5), output, vectorized)
