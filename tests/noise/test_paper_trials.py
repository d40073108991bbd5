"""The published algorithms, step by step, and the benchmark's problems and statistics."""

import dataclasses
from contextlib import ExitStack

import numpy as np
import pytest
import scipy

import bayescal as bc
from bayescal.calibrate import open_evaluator
from bayescal.evaluation.evaluator import BudgetSpent
from bayescal.evaluation.seeds import Seeds
from bayescal.methods.optimizers import nelder_mead as simplex
from bayescal.methods.optimizers import rsm as response_surface
from bayescal.methods.optimizers.objective import ObjectiveFunction
from bayescal.methods.optimizers.stepit import stepit_search
from bayescal.numerics.designs import factorial
from benchmarks import noise_trials
from benchmarks.more_functions import PROBLEMS
from benchmarks.noise_paper import VARIANTS
from tests.noise.support import attrs, estimate


@pytest.fixture
def recorded():
    """Makes an objective whose coordinates are its parameters, and a list of the batches that it is asked for."""
    with ExitStack() as stack:

        def make(function, budget, noisy=True):
            batches = []

            def score(batch):
                batches.append(batch.x.copy())
                return function(batch.x)

            problem = bc.Problem.from_log_likelihood(lambda params: 0.0, dict.fromkeys("ab", scipy.stats.norm()))
            evaluator = stack.enter_context(open_evaluator(problem._model, Seeds(1), budget, "test"))
            objective = ObjectiveFunction(evaluator, "likelihood")
            objective.score, objective.noisy, objective.limit = score, noisy, budget
            return objective, batches

        yield make


def paraboloid(x):
    return ((x - 0.2) ** 2).sum(axis=1)


@pytest.mark.parametrize(("variant", "widths"), [("RSM1", [0.5, 0.25]), ("RSM2", [0.9, 0.81]), ("RSM4", [1, 0.5])])
def test_each_variant_shrinks_its_design_as_published(recorded, variant, widths):
    objective, batches = recorded(paraboloid, 36)
    with pytest.raises(BudgetSpent):
        response_surface.response_surface(objective, np.zeros(2), np.ones(2), response_surface.VARIANTS[variant])
    # The plane's runs are reused: only the axial points are added for the first quadratic.
    assert [len(batch) for batch in batches] == [8, 4, 12, 12]
    assert [np.ptp(batch[4:8, 0]) / 2 for batch in batches[2:]] == pytest.approx(widths)
    assert batches[2][0] == pytest.approx([0.2, 0.2])


@pytest.mark.parametrize(("slope", "bend", "rate"), [(0, 0, 0.05), (50, 0, 0.95), (50, 50, 0.0)])
def test_the_first_order_tests_hold_their_levels(slope, bend, rate):
    design, rng, count = np.concatenate([np.zeros((4, 3)), factorial(3)]), np.random.default_rng(0), 300
    means = slope * design[:, 0] + bend * design[:, 0] ** 2
    planes = [response_surface.accepted_plane(design, means + rng.standard_normal(12), 0.05) for _ in range(count)]
    assert np.mean([plane is not None for plane in planes]) == pytest.approx(rate, abs=3.5 * np.sqrt(0.0475 / count))


@pytest.mark.parametrize(
    ("variant", "shrunk"), [("NMSM1", [[0.5, 0], [0, 0.5]]), ("NMSM2", [[0, 0], [0.9, 0], [0, 0.9]])]
)
def test_barton_and_ivey_shrink_less_and_run_the_best_vertex_again(recorded, variant, shrunk):
    values = iter([[0, 1, 2], [5], [5], [0] * len(shrunk)])
    objective, batches = recorded(lambda x: np.array(next(values), dtype=float), 5 + len(shrunk))
    with pytest.raises(BudgetSpent):
        simplex.noisy_simplex(objective, np.zeros(2), np.eye(2), simplex.VARIANTS[variant])
    assert batches[-1] == pytest.approx(np.array(shrunk))


def test_stepit_follows_a_curved_valley(recorded):
    objective, _ = recorded(lambda x: scipy.optimize.rosen(x.T), 2000, noisy=False)
    assert stepit_search(objective, np.array([-1.2, 1]), 0.5 * np.eye(2), 1e-8) == pytest.approx([1, 1], abs=0.02)


def test_fractional_designs_make_ten_parameters_practical():
    names = [f"x{column}" for column in range(10)]

    def log_likelihood(params, rng):
        x = np.column_stack([params[name] for name in names])
        return -50 * paraboloid(x) + 0.1 * rng.standard_normal(len(x))

    problem = bc.Problem.from_log_likelihood(log_likelihood, dict.fromkeys(names, (-2, 2)), vectorized=True)
    options = {"start": dict.fromkeys(names, 0.5), "seed": 1, "max_runs": 1000, "uncertainty": "none"}
    for variant in ({}, {"variant": "RSM1", "fractional": True}):
        assert estimate(bc.calibrate(problem, "rsm", **options, **variant)) == pytest.approx([0.2] * 10, abs=0.1 / 3)
    assert not attrs(bc.calibrate(problem, "rsm", variant="RSM1", **options))["converged"]


@pytest.mark.parametrize("function", PROBLEMS, ids=lambda function: function.name)
def test_each_test_function_has_its_published_minimum(function):
    fit = scipy.optimize.least_squares(lambda x: function.residuals(x[None])[0], function.start, method="lm")
    # From its standard start, the trigonometric function leads to a local minimum just above its least.
    assert 2 * fit.cost == pytest.approx(function.least, rel=1e-4, abs=1e-9 if function.least else 1e-4)


def test_rsm_meets_the_papers_best_error_on_the_screening_microsimulation():
    assert noise_trials.repeat(noise_trials.screening_trial(), "rsm", seeds=1)["error"].item() < 0.2


def test_kiefer_wolfowitz_reaches_the_seer_optimum():
    problem = dataclasses.replace(bc.models.tumor_growth(simulated=True), n=20_000)
    result = bc.calibrate(problem, "kiefer-wolfowitz", start={"mu": 0.1, "log_gamma": -10}, max_runs=500, seed=1)
    assert (np.abs(estimate(result) - [0.012338, -10.863285]) < 2 * np.array([0.00725, 0.0203])).all()


def test_the_comparisons_prefer_the_smaller_errors():
    errors = {name: level + np.linspace(0, 1, 20) for name, level in zip(VARIANTS, [9, 7, 2, 0, 2, 4], strict=True)}
    assert list(noise_trials.comparisons(errors).values()) == ["RSM", "NMSM2", "yes", "RSM2", "–", "RSM1"]
