import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayescal as bc
from bayescal.targets import (
    Binomial,
    Interval,
    LogNormal,
    Multinomial,
    MultivariateNormal,
    NegativeBinomial,
    Normal,
    Poisson,
)

Y = np.array([3.0, 1.0, 8.0])
COV = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.3], [0.1, -0.3, 3.0]])
# Each family, and its log-likelihood by SciPy for the outputs `m`.
FAMILIES = {
    "normal": (Normal(Y, sd=[1, 2, 3]), lambda m: stats.norm.logpdf(Y, m, [1, 2, 3]).sum()),
    "lognormal": (LogNormal(Y, sdlog=0.4), lambda m: stats.lognorm.logpdf(Y, 0.4, scale=m).sum()),
    "multivariate": (MultivariateNormal(Y, cov=COV), lambda m: stats.multivariate_normal.logpdf(Y, m, COV)),
    "binomial": (Binomial(Y, n=10), lambda m: stats.binom.logpmf(Y, 10, m).sum()),
    "poisson": (Poisson(Y, exposure=20), lambda m: stats.poisson.logpmf(Y, 20 * m).sum()),
    "negative binomial": (
        NegativeBinomial(Y, dispersion=4, exposure=20),
        lambda m: stats.nbinom.logpmf(Y, 4, 4 / (4 + 20 * m)).sum(),
    ),
    "multinomial": (Multinomial(Y), lambda m: stats.multinomial.logpmf(Y, 12, m / m.sum())),
}


def log_likelihood(target, output, **params):
    problem = bc.Problem(lambda p: {"y": output}, dict.fromkeys(["x", *params], (0, 10)), {"y": target})
    return problem.log_likelihood({"x": 1, **params})


@pytest.mark.parametrize("family", FAMILIES)
@given(outputs=st.lists(st.floats(0.01, 0.99), min_size=3, max_size=3))
def test_the_log_likelihood_has_all_its_constants(family, outputs):
    target, expected = FAMILIES[family]
    assert log_likelihood(target, outputs) == pytest.approx(expected(np.array(outputs)))


@pytest.mark.parametrize("family", FAMILIES)
def test_replicates_have_the_stated_moments(family):
    target, size = FAMILIES[family][0], 40_000
    predicted = np.tile([0.2, 0.3, 0.5], (size, 1))
    replicates = target.replicate(predicted, {}, np.random.default_rng(0))
    mean, variance = (moment[0] for moment in target.moments(predicted, {}))
    squares = (replicates - mean) ** 2
    assert np.all(np.abs(replicates.mean(axis=0) - mean) < 4.5 * np.sqrt(variance / size))
    assert np.all(np.abs(squares.mean(axis=0) - variance) < 4.5 * squares.std(axis=0) / np.sqrt(size))


def test_an_interval_accepts_or_rejects():
    target = Interval([0, 1], [1, np.inf])
    assert (log_likelihood(target, [0.5, 99]), log_likelihood(target, [0.5, 0.9])) == (0, -np.inf)


def test_an_impossible_probability_has_no_likelihood():
    assert log_likelihood(Binomial(3, n=10), 1.2) == log_likelihood(Poisson(3), -1) == -np.inf


def test_a_missing_cell_is_left_out():
    holed = [3.0, np.nan, 8.0]
    assert log_likelihood(Poisson(holed), [2, np.nan, 7]) == pytest.approx(stats.poisson.logpmf([3, 8], [2, 7]).sum())
    expected = stats.multivariate_normal.logpdf([3, 8], [2, 7], COV[::2, ::2])
    assert log_likelihood(MultivariateNormal(holed, cov=COV), [2, 0, 7]) == pytest.approx(expected)


def test_a_multinomial_runs_along_the_last_axis():
    counts, chances = np.array([[1, 4], [6, 2]]), np.array([[0.3, 0.7], [0.6, 0.4]])
    expected = stats.binom.logpmf(counts[:, 0], counts.sum(axis=1), chances[:, 0]).sum()
    assert log_likelihood(Multinomial(counts), chances) == pytest.approx(expected)


def test_a_weight_multiplies_and_an_sd_may_name_a_parameter():
    value = log_likelihood(Normal(Y, sd="sigma", weight=0.5), [2, 2, 2], sigma=3)
    assert value == pytest.approx(0.5 * stats.norm.logpdf(Y, 2, 3).sum())


def test_a_series_is_matched_by_label():
    target = Normal([1.0, 2.0], sd=1, index=[50, 60])
    assert log_likelihood(target, pd.Series({70: 9.0, 60: 2.0, 50: 1.0})) == log_likelihood(target, [1, 2])
    with pytest.raises(bc.InputError, match="60"):
        log_likelihood(target, pd.Series({50: 1.0, 61: 2.0}))


def test_a_users_own_class_is_a_target():
    class Laplace:
        observed = Y

        def log_likelihood(self, predicted, params):
            return stats.laplace.logpdf(Y, predicted)

    assert log_likelihood(Laplace(), [2, 2, 2]) == pytest.approx(-8 - 3 * np.log(2))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Normal([1, 2], sd=[1, 0], index=[50, 60]), "sd = 0 at .*60.*above 0"),
        (lambda: Normal([1, 2], sd=[1, 2, 3]), r"\(3,\).*\(2,\)"),
        (lambda: Normal([np.nan], sd=1), "no observation"),
        (lambda: Normal(["one"], sd=1), "Give numbers"),
        (lambda: Normal(1, sd=1, weight=-1), "weight = -1"),
        (lambda: Binomial([3, 12], n=10), "12.*above its n = 10"),
        (lambda: Binomial(0.3, n=10), "0.3.*Multiply a proportion"),
        (lambda: Poisson(-1), "-1"),
        (lambda: Poisson(1, exposure=0), "exposure = 0"),
        (lambda: LogNormal(0, sdlog=1), "above 0"),
        (lambda: Multinomial([4]), "two categories"),
        (lambda: Interval(2, 1), "lower end first"),
        (lambda: MultivariateNormal([1, 2], cov=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: log_likelihood(Normal(1, sd="sigm"), 1, sigma=1), "Did you mean 'sigma'"),
        (lambda: log_likelihood([1, 2], [1, 2]), "Wrap the data"),
    ],
)
def test_a_bad_target_is_refused_with_its_remedy(build, words):
    with pytest.raises(bc.InputError, match=words):
        build()
