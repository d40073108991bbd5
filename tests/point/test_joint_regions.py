import numpy as np
import pytest
import scipy

import bayescal as bc
from tests.point.problems import COVARIANCE, ERRORS, OPTIMUM, PRIORS, draws, line, mirrored, product


@pytest.fixture(scope="module")
def result():
    return bc.calibrate(line(), "bfgs", seed=1)


def distances(points):
    return np.einsum("ni,ij,nj->n", points - OPTIMUM, np.linalg.inv(COVARIANCE), points - OPTIMUM)


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_a_hessian_gives_walds_ellipse(result, level):
    region = bc.confidence_region(result, level=level)
    edge = region.boundary()
    assert distances(edge) == pytest.approx(scipy.stats.chi2.ppf(level, 2), rel=1e-3)
    assert all(region.contains(OPTIMUM + 0.99 * (point - OPTIMUM)) for point in edge[::30])
    assert not any(region.contains(OPTIMUM + 1.01 * (point - OPTIMUM)) for point in edge[::30])


def test_one_parameter_gives_its_interval_from_a_saved_result(result, tmp_path):
    bc.save(result, tmp_path / "result.nc")
    region = bc.confidence_region(tmp_path / "result.nc", "b")
    assert {"a": 99, "b": OPTIMUM[1] + 1.95 * ERRORS[1]} in region
    assert {"b": OPTIMUM[1] + 1.97 * ERRORS[1]} not in region


def test_a_bootstrap_region_holds_its_share_of_refits():
    result = bc.calibrate(line(), "bootstrap", draws=200, seed=1)
    region = bc.confidence_region(result, ["b", "a"], 0.9)
    assert sum(region.contains(point[::-1]) for point in draws(result)) == 180


@pytest.mark.parametrize("prior", [(0, 2.05), scipy.stats.beta(1, 1, scale=2.05)])
def test_a_region_ends_at_the_priors_bounds(prior):
    region = bc.confidence_region(bc.calibrate(line(priors={**PRIORS, "a": prior}), "bfgs", seed=1))
    assert region.boundary()[:, 0].max() == 2.05
    assert distances(region.boundary()).max() < 1.001 * scipy.stats.chi2.ppf(0.95, 2)
    assert [2.04, OPTIMUM[1]] in region and [2.06, OPTIMUM[1]] not in region


def test_a_posterior_with_two_modes_has_two_pieces():
    region = bc.confidence_region(bc.calibrate(mirrored(), seed=1))
    assert [1, 0] in region and [-1, 0] in region and [0, 0] not in region
    assert np.isnan(region.boundary()).any()


def test_a_region_about_one_of_two_optima_warns():
    result = bc.calibrate(mirrored(), "bfgs", seed=1)
    with pytest.warns(bc.CalibrationWarning, match="several-optima"):
        bc.confidence_region(result)


@pytest.mark.parametrize(("problem", "method"), [(product(), "bfgs"), (line(), "lhs")])
def test_draws_that_are_no_interval_give_no_region(problem, method):
    with pytest.raises(bc.InputError, match="give no region"):
        bc.confidence_region(bc.calibrate(problem, method, max_runs=600, seed=1))


@pytest.mark.parametrize("point", [{"a": 2.0}, [1, 2, 3], {"a": "2", "b": 0.5}, [np.nan, 0.5]])
def test_a_bad_point_is_refused(result, point):
    with pytest.raises(bc.InputError, match="point"):
        bc.confidence_region(result).contains(point)
