import numpy as np
import pytest

from bayescal.surrogates import selection
from bayescal.surrogates.gaussian_process import GaussianProcess
from bayescal.surrogates.network import Network


def runs_of(function, rows, size):
    x = np.random.default_rng(0).standard_normal((rows, size))
    return selection.TrainingRuns(x, function(x), np.ones(rows))


def mixed(x, columns):
    return x @ np.random.default_rng(1).standard_normal((x.shape[1], columns)) / np.sqrt(x.shape[1])


@pytest.mark.parametrize(
    ("kind", "function", "rows", "size"),
    [
        (selection.POLYNOMIAL, lambda x: x[:, :4] * x[:, 4:8] * x[:, 8:], 300, 12),
        (selection.GAUSSIAN_PROCESS, lambda x: np.sin(2 * mixed(x, 3)), 300, 3),
        (selection.NETWORK, lambda x: np.tanh(3 * mixed(x, 3)), 3000, 12),
    ],
)
def test_each_kind_is_chosen_where_it_suits(kind, function, rows, size):
    errors = selection.held_back_errors(runs_of(function, rows, size), 1000, seed=0)
    assert selection.best_kind(errors) == kind


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize(
    "fit",
    [
        lambda runs: GaussianProcess(runs.inputs, runs.misfits, runs.weights, 0 * runs.weights, quadratic_trend=True),
        lambda runs: Network(runs.inputs, runs.misfits, runs.weights, seed=0, steps=40),
    ],
)
def test_gradients_match_central_differences(fit, columns):
    fitted, rng = fit(runs_of(lambda x: np.sin(3 * mixed(x, columns)), 60, 3)), np.random.default_rng(2)
    x, slopes = rng.standard_normal((5, 3)), rng.standard_normal((5, columns))
    differences = [((fitted(x + step) - fitted(x - step)) * slopes).sum(axis=1) / 2e-4 for step in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(fitted.gradient(x, slopes), np.transpose(differences), atol=1e-4)


def test_a_process_is_the_sum_of_its_values_influences():
    runs = runs_of(lambda x: np.sin(2 * x[:, :1]) + 0.1 * np.cos(1e4 * x[:, 1:]), 80, 2)
    process = GaussianProcess(runs.inputs, runs.misfits, runs.weights, 0 * runs.weights)
    x, loads = np.random.default_rng(3).standard_normal((2, 7, 2))
    np.testing.assert_allclose(process.influence(x, loads) @ runs.misfits, loads.T @ process(x), atol=1e-6)
