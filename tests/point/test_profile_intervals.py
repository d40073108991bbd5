import numpy as np
import pytest
import scipy

import bayescal as bc
from tests.point.problems import (
    COVARIANCE,
    ERRORS,
    OPTIMUM,
    PRIORS,
    errors,
    estimate,
    line,
    mirrored,
    noisy_line,
    product,
    straight,
    warned,
)

Z = scipy.stats.norm.ppf(0.975)
WALD = OPTIMUM[:, None] + Z * np.outer(ERRORS, [-1, 1])


def fit(problem, **options):
    return bc.calibrate(problem, "bfgs", draws=20, seed=1, **options)


def profiled(problem, *arguments, **keywords):
    return bc.profile(problem, fit(problem), *arguments, **keywords)


def ends(profile):
    return profile.intervals[["lower", "upper"]].to_numpy()


def test_a_line_has_parabolas():
    profile = profiled(line())
    assert ends(profile) == pytest.approx(WALD, abs=0.01 * ERRORS.min())
    curve = profile.curves["b"]
    assert curve["deviance"].to_numpy() == pytest.approx(((curve["value"] - OPTIMUM[1]) / ERRORS[1]) ** 2, abs=0.01)
    assert curve["value"].is_monotonic_increasing and curve["deviance"].iloc[[0, -1]].min() > profile.cutoff
    assert profile.simulator_runs < 150 and not profile.warnings


@pytest.mark.parametrize(("scale", "level"), [(1.0, 0.95), (1e-10, 0.8), (1e9, 0.99)])
def test_a_small_count_has_a_skewed_interval(scale, level):
    problem = bc.Problem(lambda p: {"y": p["x"] / scale}, {"x": (0, 30 * scale)}, {"y": bc.targets.Poisson(3)})

    def excess(mean):
        return 2 * (mean - 3 - 3 * np.log(mean / 3)) - scipy.stats.chi2.ppf(level, 1)

    exact = [scipy.optimize.brentq(excess, *bracket) for bracket in ((0.01, 3), (3, 30))]
    assert ends(profiled(problem, level=level))[0] / scale == pytest.approx(exact, rel=0.005)


def test_a_sum_of_squares_is_rescaled_by_its_sandwich():
    result = fit(line(), objective="sse")
    expected = estimate(result)[:, None] + Z * np.outer(errors(result), [-1, 1])
    assert ends(bc.profile(line(), result)) == pytest.approx(expected, abs=1e-3)


def test_an_interval_ends_at_a_bound():
    row = profiled(bc.models.tumor_growth(), "mu").intervals.loc["mu"]
    assert (row["lower"], row["lower_is"], row["upper_is"]) == (0, "bound", "crossing")


def test_the_others_follow_the_edge_of_a_constraint():
    a = np.linspace(1.5, 2.5, 10_001)
    b = np.maximum(OPTIMUM[1] + COVARIANCE[0, 1] / COVARIANCE[0, 0] * (a - OPTIMUM[0]), a / 3.5)
    gaps = np.column_stack([a, b]) - OPTIMUM
    deviances = np.einsum("ni,ij,nj->n", gaps, np.linalg.inv(COVARIANCE), gaps)
    exact = a[deviances < deviances.min() + Z**2][[0, -1]]
    assert ends(profiled(line(constraint=lambda p: p["a"] < 3.5 * p["b"]), "a"))[0] == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("method", ["bfgs", "amis"])
def test_two_optima_split_the_set(method):
    profile = bc.profile(mirrored(), bc.calibrate(mirrored(), method, ess=200, draws=200, seed=1), "x")
    outer = np.sqrt(1 + Z / 10)
    assert ends(profile)[0] == pytest.approx([-outer, outer], abs=2e-3)
    assert profile.curves["x"]["deviance"].isna().sum() == 1
    assert " or " in warned(profile)["several-optima"]


def test_flat_profiles_are_named():
    assert "of 'a', 'c' is flat" in warned(profiled(product()))["not-identified"]


def test_an_interval_without_end_is_open():
    row = profiled(line(priors={**PRIORS, "c": scipy.stats.norm()}), "c").intervals.loc["c"]
    assert (row["lower"], row["upper"], row["upper_is"]) == (-np.inf, np.inf, "open")


def test_a_poor_estimate_is_improved_and_reported():
    profile = bc.profile(line(), bc.calibrate(line(), "lhs", max_runs=20, seed=1))
    assert ends(profile) == pytest.approx(WALD, abs=1e-3)
    assert "better-optimum" in warned(profile)


def test_an_end_where_runs_fail_is_warned_of():
    def simulate(params):
        if params["b"] > OPTIMUM[1] + ERRORS[1]:
            raise ValueError("too steep")
        return straight(params)

    profile = profiled(line(simulate), "b")
    assert ends(profile)[0] == pytest.approx([WALD[1, 0], OPTIMUM[1] + ERRORS[1]], abs=1e-3)
    assert "too steep" in warned(profile)["failed-runs"]


def test_noise_is_smoothed_away_and_said():
    profile = profiled(noisy_line(0.2))
    assert np.abs((ends(profile) - WALD) / ERRORS[:, None]).max() < 0.4
    assert "noisy-simulator" in warned(profile)


def test_a_profile_that_is_cut_short_has_no_invented_ends():
    profile = profiled(line(), max_runs=45)
    assert np.isnan(ends(profile)).all() and "max-runs" in warned(profile)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"parameters": "bb"}, "Did you mean 'b'"), ({"level": 95}, "between 0 and 1"), ({"max_runs": 3}, "too few")],
)
def test_bad_arguments_are_refused(keywords, message):
    with pytest.raises(bc.InputError, match=message):
        profiled(line(), **keywords)
