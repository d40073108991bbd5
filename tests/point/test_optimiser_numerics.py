import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

import bayescal as bc
from bayescal.methods.optimizers.objective import Coordinates
from bayescal.numerics.descent import minimise_all
from bayescal.numerics.differences import derivatives, stencil
from bayescal.numerics.region import Region

seeds, sizes = st.integers(0, 2**32), st.integers(1, 5)


@given(seeds, sizes)
def test_differences_are_exact_for_a_quadratic(seed, size):
    rng = np.random.default_rng(seed)
    gradient, half, steps = rng.normal(size=size), rng.normal(size=(size, size)), rng.uniform(0.1, 2, size)
    points = stencil(size) * steps
    found = derivatives(points @ gradient + np.einsum("ni,ij,nj->n", points, half, points), steps)
    assert found[0] == pytest.approx(gradient) and found[1] == pytest.approx(half + half.T)


@given(seeds, sizes)
def test_a_descent_ends_where_bounded_least_squares_does(seed, size):
    rng = np.random.default_rng(seed)
    design, data = rng.normal(size=(size + 3, size)), 3 * rng.normal(size=size + 3)

    def function(asking, points):
        assert np.abs(points).max() <= 1
        return ((points @ design.T - data) ** 2).sum(axis=1) / 2

    starts, region = rng.uniform(-1, 1, (2, size)), Region(-np.ones(size), np.ones(size))
    found = minimise_all(function, region, starts, function(None, starts), np.eye(size), 1.0, 1e-9)
    assert found.values == pytest.approx(scipy.optimize.lsq_linear(design, data, (-1, 1), "bvls").cost, abs=1e-5)


@given(st.integers(-10, 9), st.floats(0.05, 2), st.floats(-4, 4))
def test_coordinates_are_undone_at_any_scale(power, sdlog, score):
    priors = {"x": scipy.stats.lognorm(sdlog, scale=10.0**power), "y": (-(10.0**power), 10.0**power)}
    space = bc.Problem.from_log_likelihood(lambda p: 0.0, priors)._model.space
    coordinates, x = Coordinates(space), space.from_scores(np.full((1, 2), score))
    assert coordinates.to_user(coordinates.from_user(x)) == pytest.approx(x, rel=1e-9, abs=1e-14 * 10.0**power)
    assert coordinates.to_user(coordinates.low, exact=True).tolist() == space.low.tolist()
