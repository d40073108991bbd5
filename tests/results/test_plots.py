import io

import numpy as np
import pytest
from scipy import stats

import bayescal as bc
from tests.results import awkward, line

pytestmark = pytest.mark.filterwarnings("ignore:Glyph")


@pytest.fixture(scope="module")
def fitted():
    return bc.calibrate(line.problem(), "bfgs", seed=1)


def drawn(ax, label):
    (artist,) = (each for each in [*ax.lines, *ax.collections] if each.get_label() == label)
    return artist.get_xydata() if artist in ax.lines else artist.get_paths()[0].vertices


def titles(figure):
    return [ax.get_title("left").replace("\n", " ") for ax in figure.axes]


def test_the_bands_of_the_fit_match_the_closed_form():
    (ax,) = bc.plots.fit(bc.calibrate(line.problem(), seed=1, ess=2000)).axes
    mean, covariance = line.exact()
    variances = np.diag(line.DESIGN @ covariance @ line.DESIGN.T)
    np.testing.assert_array_equal(drawn(ax, "Observed")[:, 1], line.OBSERVED)
    bands = {band.get_label(): band.get_paths() for band in ax.collections}
    for label, sds in (("Model, 95%", np.sqrt(variances)), ("New data, 95%", np.sqrt(variances + line.SD**2))):
        ends = np.array([path.get_extents().intervaly for path in bands[label]])
        # A band rests on 1,000 draws, which puts a standard error of 0.085 sd on its ends.
        np.testing.assert_allclose((ends.T - line.DESIGN @ mean) / sds, np.outer([-1.96, 1.96], [1] * 6), atol=0.35)


def test_targets_with_several_axes_become_series_of_rates(posterior):
    figure = bc.plots.fit(posterior, [awkward.TABLE, awkward.GROUPED])
    assert titles(figure)[:3] == ["by age & sex: female", "by age & sex: male", "_cases 症例: $north$"]
    np.testing.assert_allclose(drawn(figure.axes[2], "Observed"), [[2001, 0.01], [2002, 0.02], [2003, 0.03]])


@pytest.mark.parametrize(("index", "title"), [(None, "position"), ([5, 10, 20], "")])
def test_years_are_not_called_positions(index, title):
    target = bc.targets.Normal([0.5] * 3, sd=0.1, index=index)
    problem = bc.Problem(lambda p: {"y": [p["x"]] * 3}, {"x": (0, 1)}, {"y": target})
    result = bc.calibrate(problem, "lhs", max_runs=200, seed=1)
    assert bc.plots.fit(result).axes[0].get_xlabel() == title


def test_prior_and_posterior_have_their_shapes(fitted):
    (ax,) = bc.plots.prior_posterior(fitted, "a").axes
    mean, covariance = line.exact(np.inf)
    for label, centre, sd in (("Prior", 0, line.PRIOR_SD), ("Normal approximation", mean[0], covariance[0, 0] ** 0.5)):
        x, heights = drawn(ax, label)[drawn(ax, label)[:, 1] > 0].T
        np.testing.assert_allclose(heights, np.exp(-(((x - centre) / sd) ** 2) / 2), atol=0.04)


@pytest.mark.parametrize("level", [None, 0.999999])
def test_pairs_shows_the_ellipse_or_the_region_that_is_given(fitted, level):
    regions = bc.confidence_region(fitted, level=level) if level else ()
    ax = bc.plots.pairs(fitted, regions=regions).axes[1]
    mean, covariance = line.exact(np.inf)
    gaps = drawn(ax, "99.9999% confidence region" if level else "95% ellipse: bfgs") - mean
    assert ax.get_xlim()[0] < np.nanmin(gaps[:, 0]) + mean[0]
    distances = (gaps @ np.linalg.inv(covariance) * gaps).sum(axis=1)
    np.testing.assert_allclose(distances[~np.isnan(distances)], stats.chi2(2).ppf(level or 0.95), rtol=0.03)


def test_both_optima_are_laid_over_the_posterior(two_answers):
    first, second = drawn(bc.plots.pairs(two_answers).axes[1], "Optimum: nelder-mead")
    np.testing.assert_allclose(first, second[::-1], rtol=0.01)
    ax = bc.plots.comparison(two_answers, "p_mets").axes[0]
    assert drawn(ax, "Other optimum")[0, 0] == second[0] != first[0]


def test_the_profile_of_a_line_is_a_parabola(fitted):
    (ax,) = bc.plots.profile(bc.profile(line.problem(), fitted), "b").axes
    mean, covariance = line.exact(np.inf)
    values, deviance = drawn(ax, "Profile").T
    np.testing.assert_allclose(deviance, (values - mean[1]) ** 2 / covariance[1, 1], atol=0.05)
    np.testing.assert_allclose(
        drawn(ax, "95% interval")[:, 0], stats.norm.interval(0.95, mean[1], covariance[1, 1] ** 0.5), rtol=0.01
    )


@pytest.mark.parametrize("plot", [bc.plots.prior_posterior, bc.plots.comparison])
def test_names_stay_text_in_a_saved_figure(posterior, plot):
    figure = plot(posterior)
    figure.savefig(io.BytesIO(), format="pdf")
    assert titles(figure) == [awkward.RATE, awkward.LEVEL]


def test_extreme_scales_get_legible_axes():
    priors = {"tiny": (0, 3e-10), "vast": stats.lognorm(2, scale=1e9)}
    log_likelihood = lambda p: -50 * (p["tiny"] * 1e10 - 1) ** 2 - 50 * (p["vast"] / 1e9 - 1) ** 2  # noqa: E731
    result = bc.calibrate(bc.Problem.from_log_likelihood(log_likelihood, priors, vectorized=True), seed=1, ess=200)
    tiny, vast = bc.plots.prior_posterior(result).axes
    assert "2e−10" in [label.get_text() for label in tiny.get_xticklabels()]
    assert "1e9" in [label.get_text() for label in vast.get_xticklabels()]
    assert vast.get_xscale() == "log"
    with pytest.raises(bc.InputError, match="no fit to targets"):
        bc.plots.fit(result)


def test_mistakes_are_refused(posterior):
    with pytest.raises(bc.InputError, match="Did you mean 'daily'"):
        bc.plots.fit(posterior, "dayly")
    with pytest.raises(bc.InputError, match=r"bc\.profile"):
        bc.plots.profile(posterior)
    with pytest.raises(bc.InputError, match=r"bc\.confidence_region"):
        bc.plots.pairs(posterior, regions=[0.95])
