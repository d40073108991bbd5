import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

from bayescal.methods.emulator.boundary import fit_boundary
from bayescal.methods.emulator.validation import beyond_noise
from bayescal.surrogates.gaussian_process import ComponentProcesses, GaussianProcess, Observations, loss_and_gradient
from bayescal.surrogates.scales import Link


def wavy(x):
    return np.sin(3 * x[:, :1]) * np.exp(x[:, 1:2])


def fitted(x, values):
    return GaussianProcess(x, values, np.ones(len(x)), np.zeros(len(x)))


def test_the_gradient_matches_finite_differences():
    rng = np.random.default_rng(0)
    x = rng.random((25, 2))
    seen = Observations(
        x, np.column_stack([np.ones(25), x]), rng.random((25, 3)), rng.integers(1, 4, 25), rng.random(25)
    )
    packed = np.array([-0.5, 0.2, 0.7, -3.0, -2.0, 3.0])
    by_differences = scipy.optimize.approx_fprime(packed, lambda each: loss_and_gradient(each, seen)[0], 1e-7)
    np.testing.assert_allclose(loss_and_gradient(packed, seen)[1], by_differences, atol=1e-5)


def test_a_smooth_function_is_learnt_with_honest_errors():
    x, fresh = np.random.default_rng(1).random((2, 60, 2))
    process = fitted(x, wavy(x))
    mean, variance = process.predict(fresh)
    assert np.abs(mean - wavy(fresh)).mean() < 1e-3
    assert (np.abs(mean - wavy(fresh)) < 3 * np.sqrt(variance)).mean() > 0.8
    np.testing.assert_allclose(process(fresh), mean, atol=1e-7)


def test_noise_is_smoothed_away():
    rng = np.random.default_rng(2)
    x = rng.random((200, 2))
    assert np.std(fitted(x, wavy(x) + 0.2 * rng.standard_normal((200, 1)))(x) - wavy(x)) < 0.1


def test_many_columns_shrink_to_their_rank():
    rng = np.random.default_rng(3)
    (x, fresh), mixing = rng.random((2, 50, 2)), rng.standard_normal((2, 500))

    def columns(points):
        return np.hstack([wavy(points), points[:, :1] ** 2]) @ mixing

    fit = ComponentProcesses(x, columns(x), np.ones(50), np.zeros(50))
    assert len(fit.axes) == 2
    assert np.abs(fit.restore(fit.mean(fresh)) - columns(fresh)).mean() < 0.01


def test_a_boundary_is_found_only_where_there_is_one():
    rng = np.random.default_rng(4)
    x, fresh = rng.random((2, 200, 2))
    boundary = fit_boundary(x, x.sum(axis=1) < 1.2, x)
    assert ((boundary.side(fresh) > 0) == (fresh.sum(axis=1) < 1.2)).mean() > 0.95
    assert fit_boundary(x, rng.random(200) < 0.8, x) is None


@given(st.lists(st.floats(-2, 2) | st.sampled_from([0.0, 1.0]), min_size=1, max_size=5), st.floats(1e-6, 1e-2))
def test_a_link_gives_its_values_back(values, offset):
    values = np.array(values)
    link = Link.suiting(values, np.array(offset))
    np.testing.assert_allclose(link.backward(link.forward(values)), values, atol=1e-7)


@pytest.mark.parametrize("error", [0.0, 1.0])
def test_noise_is_told_from_the_emulators_error(error):
    rng = np.random.default_rng(5)
    x, errors = np.repeat(rng.random((400, 1)), 2, axis=0), np.repeat(error * rng.standard_normal(400), 2)
    found, noise_sd = beyond_noise(x, np.zeros(800), errors + 0.5 * rng.standard_normal(800) - 2, np.ones(800))
    assert found == pytest.approx(error, abs=0.15)
    assert noise_sd == pytest.approx(0.5, rel=0.15)
