import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayescal as bc
from bayescal import laws
from tests.microsimulation.cases import LAWS

U = np.linspace(0.013, 0.99, 7)


@pytest.mark.parametrize("name", [name for name in LAWS if name != "own"])
def test_quantiles_and_densities_match_scipy(name):
    law, twin = LAWS[name](0.9, 1.3)
    x = law.ppf(U)
    np.testing.assert_allclose(x, twin.ppf(U), rtol=1e-7)
    np.testing.assert_allclose(law.logpdf(x), (twin.logpmf if hasattr(twin, "pmf") else twin.logpdf)(x), rtol=1e-9)


def test_every_law_has_a_case():
    assert set(laws.__all__) <= set(LAWS)


@given(st.floats(-2, 4))
def test_tabulated_gamma_quantiles_are_precise(log_shape):
    u, shape = np.concatenate([[1e-12, 1 - 1e-12], np.linspace(1e-4, 1 - 1e-4, 4000)]), np.exp(log_shape)
    np.testing.assert_allclose(laws.Gamma(shape, 2).ppf(u)[::50], stats.gamma.ppf(u[::50], shape) / 2, rtol=1e-7)


@given(st.lists(st.floats(0, 1e4), min_size=1, max_size=5), st.floats(1e-9, 1 - 1e-9))
def test_poisson_quantiles_for_a_rate_each(rates, u):
    drawn = laws.Poisson(rates).ppf(np.full(len(rates), u))
    assert (stats.poisson.cdf(drawn, rates) >= u).all() and (stats.poisson.cdf(drawn - 1, rates) < u).all()


def test_a_hazard_that_ends_gives_infinite_waits_their_probability():
    for law, never in [
        (laws.Exponential(0), 1.0),
        (laws.Gompertz(-1, 0.5), np.exp(-0.5)),
        (laws.PiecewiseExponential([0, 2], [0.3, 0]), np.exp(-0.6)),
    ]:
        assert np.isinf(law.ppf((np.arange(1000) + 0.5) / 1000)).mean() == pytest.approx(never, abs=1e-3)
        assert np.exp(law.logpdf(np.inf)) == pytest.approx(never)


def test_edges_may_be_starts_changes_or_both_ends():
    first, *others = (laws.PiecewiseExponential(edges, [0.2, 0.9]).ppf(U) for edges in ([0, 1], [1], [0, 1, np.inf]))
    np.testing.assert_array_equal(others, [first, first])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: laws.Exponential(-1), "rate=-1"),
        (lambda: laws.Bernoulli([0.2, 1.5]), "p=1.5"),
        (lambda: laws.Normal(0, 0), "sd=0"),
        (lambda: laws.Gamma(np.nan, 1), "shape=nan"),
        (lambda: laws.Weibull("a", 1), "Give numbers"),
        (lambda: laws.Categorical([0.5, 0.2]), "sum to 0.7"),
        (lambda: laws.Uniform(2, 1), "low above high"),
        (lambda: laws.PiecewiseExponential([0, 2, 1], [1, 1, 1]), "rising"),
        (lambda: laws.PiecewiseExponential([0], [1, 1, 1]), "3 rates"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(bc.InputError, match=message):
        make()
