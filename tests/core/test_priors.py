import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayescal as bc
from bayescal.priors.space import ParameterSpace

FAMILIES = [bc.priors.normal, bc.priors.lognormal, bc.priors.beta, bc.priors.gamma]
LAWS = [(1e-10, 3e-10), stats.norm(1e9, 1e7), stats.lognorm(2), stats.beta(6, 3), stats.gamma(2), stats.cauchy()]


def space_of(prior, constraint=None):
    return ParameterSpace({"x": prior}, constraint, vectorized=True)


@pytest.mark.parametrize("family", FAMILIES)
@given(mean=st.floats(0.01, 0.9), share=st.floats(0.01, 0.3))
def test_a_prior_has_the_mean_and_sd_asked_for(family, mean, share):
    law = family(mean=mean, sd=share * mean)
    assert (law.mean(), law.std()) == pytest.approx((mean, share * mean))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("interval", [(0.2, 0.4), (1e-6, 3e-6), (0.01, 0.97), (0.995, 0.999)])
def test_a_prior_has_the_interval_asked_for(family, interval):
    assert family(interval=interval).ppf([0.025, 0.975]) == pytest.approx(interval, rel=1e-6)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: bc.priors.beta(mean=0.5, sd=0.6), "sd below 0.5"),
        (lambda: bc.priors.beta(mean=8, sd=1), "mean=8"),
        (lambda: bc.priors.gamma(mean=1), "Give mean= and sd="),
        (lambda: bc.priors.normal(mean=1, sd=0), "above 0"),
        (lambda: bc.priors.lognormal(interval=(0, 2)), "above 0"),
        (lambda: bc.priors.normal(interval=(2, 1)), "lower end first"),
        (lambda: space_of((2, 1)), r"reversed.*Write \(1.0, 2.0\)"),
        (lambda: space_of((1, 2, 3)), r"\(1, 2, 3\)"),
        (lambda: space_of((0, np.inf)), "finite"),
        (lambda: space_of(stats.poisson(3, loc=0.5)), "whole numbers"),
        (lambda: space_of(stats.norm(0, -1)), "not a distribution"),
        (lambda: space_of(3.0), "nothing to calibrate"),
        (lambda: ParameterSpace({("a", "b"): (0, 1)}, None, False), "joint priors"),
        (lambda: ParameterSpace({"a/b": (0, 1)}, None, False), "slash"),
        (lambda: ParameterSpace({"draw": (0, 1)}, None, False), "dimension"),
    ],
)
def test_a_bad_prior_is_refused_with_its_remedy(build, words):
    with pytest.raises(bc.InputError, match=words):
        build()


@pytest.mark.parametrize("prior", LAWS)
@given(score=st.floats(-5, 5))
def test_normal_scores_go_there_and_back(prior, score):
    space = space_of(prior)
    assert space.to_scores(space.from_scores(np.array([[score]]))).item() == pytest.approx(score, abs=1e-6)


@pytest.mark.parametrize("prior", LAWS)
def test_the_farthest_scores_stay_strictly_inside_the_support(prior):
    space = space_of(prior)
    x = space.from_scores(np.array([[-1e6], [-37.0], [37.0], [1e6]]))
    assert np.all((x > space.low) & (x < space.high))


def test_the_upper_tail_keeps_its_digits():
    assert space_of(stats.expon()).from_scores(np.array([[12.0]])).item() == pytest.approx(-stats.norm.logsf(12))


def test_a_constraint_renormalises_the_prior():
    space = space_of(stats.norm(), lambda p: p["x"] > 2)
    assert space.allowed_share == pytest.approx(stats.norm.sf(2), rel=0.01)
    draws = space.sample_prior(2000, np.random.default_rng(0))[:, 0]
    assert stats.kstest(draws, stats.truncnorm(2, np.inf).cdf).pvalue > 1e-4
