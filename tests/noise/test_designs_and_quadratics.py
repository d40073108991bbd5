from itertools import combinations

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

import bayescal as bc
from bayescal.calibrate import open_evaluator
from bayescal.evaluation.seeds import Seeds
from bayescal.methods.optimizers.local_model import design_inside
from bayescal.methods.optimizers.objective import ObjectiveFunction
from bayescal.methods.uncertainty.estimate import examine
from bayescal.numerics.designs import central_composite, fractional_factorial
from bayescal.numerics.quadratic import fit_quadratic, ridge_point

sizes, seeds = st.integers(1, 6), st.integers(0, 2**32)


def random_quadratic(size, seed):
    rng = np.random.default_rng(seed)
    half = rng.standard_normal((size, size))
    return rng.standard_normal(size), half + half.T


@pytest.mark.parametrize(("resolution", "runs"), [(3, 16), (4, 32), (5, 128)])
def test_a_fraction_confounds_nothing_below_its_resolution(resolution, runs):
    design = fractional_factorial(10, resolution)
    assert len(design) == runs
    for order in range(1, resolution):
        assert all(design[:, columns].prod(axis=1).sum() == 0 for columns in combinations(range(10), order))


@pytest.mark.parametrize("size", [2, 3, 7])
def test_the_composite_design_is_rotatable(size):
    first, second = central_composite(size).T[:2]
    assert (first**4).sum() == pytest.approx(3 * (first**2 * second**2).sum())


@given(sizes, seeds)
def test_a_quadratic_is_recovered_above_a_large_constant(size, seed):
    (gradient, hessian), x = random_quadratic(size, seed), central_composite(size)
    fit = fit_quadratic(x, 1e7 + x @ gradient + np.sum(x @ hessian * x, axis=1) / 2)
    assert fit.gradient == pytest.approx(gradient, abs=1e-7)
    assert fit.hessian == pytest.approx(hessian, abs=1e-7)


@given(sizes, seeds, st.booleans())
def test_no_point_of_the_sphere_is_below_the_ridge_point(size, seed, level):
    gradient, hessian = random_quadratic(size, seed)
    gradient = gradient * (not level)
    others = np.random.default_rng(seed).standard_normal((500, size))
    x = np.vstack([ridge_point(gradient, hessian, 2.0), 2 * others / np.linalg.norm(others, axis=1, keepdims=True)])
    values = x @ gradient + np.sum(x @ hessian * x, axis=1) / 2
    assert np.linalg.norm(x[0]) == pytest.approx(2)
    assert values[0] <= values.min() + 1e-7


@given(sizes, seeds)
def test_a_design_is_always_put_inside_the_bounds(size, seed):
    rng = np.random.default_rng(seed)
    axes = rng.standard_normal((size, size)) * 10.0 ** rng.uniform(-3, 1, size)
    centre, fitted = design_inside(rng.random(size).round(1), axes, np.zeros(size), np.ones(size))
    assert (np.abs(centre - 0.5) + np.linalg.norm(fitted, axis=1) <= 0.5).all()


def test_curvature_shows_through_noise_that_would_swamp_differences():
    hessian, rng = np.array([[400.0, 190], [190, 100]]), np.random.default_rng(0)

    def log_likelihood(params):
        x = np.column_stack([params["a"], params["b"]])
        return -np.sum(x @ hessian * x, axis=1) / 2 + rng.standard_normal(len(x))

    # With standard normal priors, the coordinates are the parameters.
    problem = bc.Problem.from_log_likelihood(log_likelihood, dict.fromkeys("ab", scipy.stats.norm()), vectorized=True)
    with open_evaluator(problem._model, Seeds(1), 1000, "test") as evaluator:
        objective = ObjectiveFunction(evaluator, "likelihood")
        objective.noisy = True
        found = examine(objective, np.zeros(2), move=False)[0].quadratic
    assert found.relative_error <= 0.1
    assert np.linalg.eigvals(np.linalg.solve(hessian, found.hessian)) == pytest.approx([1, 1], abs=0.3)
