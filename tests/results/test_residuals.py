import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayescal as bc
from bayescal.results.target_fit import residuals
from bayescal.results.wording import to_precision


def mid_quantile(law, count):
    below, above = law.cdf(count - 1) + law.pmf(count) / 2, law.sf(count) + law.pmf(count) / 2
    return stats.norm.ppf(below) if below < above else stats.norm.isf(above)


@given(count=st.integers(0, 40), chance=st.floats(0.01, 0.9))
def test_residuals_of_counts_are_those_of_their_exact_laws(count, chance):
    mean = 40 * chance
    for target, law in [
        (bc.targets.Binomial(count, n=40), stats.binom(40, chance)),
        (bc.targets.Poisson(count, exposure=40), stats.poisson(mean)),
        (bc.targets.NegativeBinomial(count, dispersion=3, exposure=40), stats.nbinom(3, 3 / (3 + mean))),
    ]:
        assert residuals(target, np.array([chance]), {}) == pytest.approx(mid_quantile(law, count), abs=1e-5)


def test_missing_cells_have_no_residual_and_light_ones_a_smaller():
    target = bc.targets.Normal([3, np.nan, 3, 3], sd=1, weight=[1, 1, 0.25, 4])
    np.testing.assert_allclose(residuals(target, np.ones((1, 4)), {}), [2, np.nan, 1, 2])


@given(digits=st.floats(-9, 9), power=st.integers(-12, 12), narrowness=st.integers(0, 9))
def test_a_printed_interval_keeps_its_width(digits, power, narrowness):
    lower, width = digits * 10.0**power, 10.0 ** (power - narrowness)
    printed = [float(text.replace(",", "")) for text in to_precision([lower, lower + width], width)]
    assert printed == pytest.approx([lower, lower + width], abs=0.051 * width, rel=0)
