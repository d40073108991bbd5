import numpy as np
import pytest
import scipy

import bayescal as bc
from bayescal.methods.uncertainty.draws import normal_draws
from benchmarks.coverage import coverage
from tests.point.problems import (
    COVARIANCE,
    ERRORS,
    OBSERVED,
    OPTIMUM,
    PRIORS,
    attrs,
    draws,
    errors,
    estimate,
    line,
    noisy_line,
    warned,
)


def test_hessian_draws_have_the_covariance():
    result = bc.calibrate(line(), "bfgs", seed=1)
    assert attrs(result)["draws_are"] == "hessian"
    assert np.abs((draws(result).mean(axis=0) - OPTIMUM) / ERRORS).max() < 3 / 4000**0.5
    assert np.cov(draws(result).T) == pytest.approx(COVARIANCE, rel=0.07)


@pytest.mark.parametrize("centre", [0.2, -4.0])
def test_normal_draws_are_cut_off_and_never_clipped(centre):
    space = bc.Problem.from_log_likelihood(lambda p: 0.0, {"x": (0, 9)})._model.space
    x = normal_draws(space, np.array([centre]), np.eye(1), 1000, np.random.default_rng(0))[:, 0]
    assert x.min() > 0
    assert scipy.stats.kstest(x, scipy.stats.truncnorm(-centre, 9 - centre, loc=centre).cdf).pvalue > 0.001


def test_no_uncertainty_gives_the_estimate_alone():
    result = bc.calibrate(line(), "bfgs", uncertainty="none", seed=1)
    assert attrs(result)["draws_are"] == "point"
    assert draws(result).tolist() == [estimate(result).tolist()]


def test_draws_that_leave_a_curved_ridge_are_warned_of():
    def banana(p):
        return -((p["x"] - 1) ** 2) / 2 - ((p["y"] - p["x"] ** 2) / 0.01) ** 2 / 2

    problem = bc.Problem.from_log_likelihood(banana, {"x": (-4, 4), "y": (-2, 9)})
    assert "not-normal" in warned(bc.calibrate(problem, "bfgs", start={"x": 0.9, "y": 0.8}, seed=1))


def test_the_seer_bootstrap_matches_the_paper_and_piles_at_zero():
    result = bc.calibrate(bc.models.tumor_growth(), "bootstrap", seed=1)
    mu = result["posterior"]["mu"].values
    assert mu.size == 1000 and attrs(result)["draws_are"] == "bootstrap"
    assert errors(result) == pytest.approx([0.007, 0.02], rel=0.2)
    # The estimate lies 1.7 standard errors above 0.
    assert (mu == 0).mean() == pytest.approx(scipy.stats.norm.cdf(-1.7), abs=0.02)
    assert attrs(result)["simulator_runs"] < 6000 and not warned(result)


@pytest.mark.parametrize("problem", [line(), noisy_line(0.1)])
def test_the_bootstrap_of_a_line_has_its_errors(problem):
    result = bc.calibrate(problem, "bfgs", uncertainty="bootstrap", draws=400, seed=1)
    assert errors(result) == pytest.approx(ERRORS, rel=3.5 / 800**0.5)


def test_the_bootstrap_refits_a_named_sd():
    problem = line(priors={**PRIORS, "s": (0.01, 2)}, target=bc.targets.Normal(OBSERVED, sd="s"))
    result = bc.calibrate(problem, "bootstrap", draws=100, starts=1, seed=1)
    # Nine residuals about two fitted parameters: the refitted variance is χ² with 7 degrees of freedom, over 9.
    ratios = 9 * (draws(result)[:, 2] / estimate(result)[2]) ** 2
    assert scipy.stats.kstest(ratios, scipy.stats.chi2(7).cdf).pvalue > 0.001


def test_a_bootstrap_that_is_cut_short_keeps_its_refits():
    result = bc.calibrate(line(), "bootstrap", max_runs=600, seed=1)
    assert 20 <= len(draws(result)) < 1000
    assert not attrs(result)["converged"] and "refits" in warned(result)["max-runs"]


def test_a_bootstrap_without_replicates_is_refused():
    with pytest.raises(bc.InputError, match="replicate data"):
        bc.calibrate(bc.Problem.from_log_likelihood(lambda p: 0.0, PRIORS), "bootstrap")


def test_each_kind_of_interval_covers_the_truth():
    data_sets = 30
    shares = coverage(data_sets, ["hessian", "sandwich, sse", "bootstrap"], draws=200).stack().dropna()
    assert len(shares) == 11
    assert shares.min() >= scipy.stats.binom.ppf(0.001, data_sets, 0.95) / data_sets
