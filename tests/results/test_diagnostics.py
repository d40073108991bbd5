import re
import warnings

import numpy as np
import pytest
from scipy import stats

import bayescal as bc
from bayescal.results.diagnostics.modes import find_modes
from bayescal.results.diagnostics.ridges import _Dependence, _ranks
from bayescal.results.diagnostics.unique_draws import UniqueDraws
from bayescal.results.view import ResultView
from benchmarks import diagnostics
from benchmarks.diagnostics import case, uniform

Normal = bc.targets.Normal


def warnings_of(problem, method="amis", **options):
    return {notice.code: notice.text for notice in ResultView(bc.calibrate(problem, method, seed=1, **options)).notices}


def with_data(made):
    return made.with_new_data(np.random.default_rng(1))


@pytest.mark.parametrize("method", ["amis", "nelder-mead"])
@pytest.mark.parametrize("model", [bc.models.screening, bc.models.sick_sicker, bc.models.tumor_growth])
def test_a_sound_calibration_raises_no_warning(model, method):
    with warnings.catch_warnings():
        warnings.simplefilter("error", bc.CalibrationWarning)
        assert warnings_of(model(), method) == {}


@pytest.mark.parametrize(("name", "made"), [*diagnostics.sound().items(), *diagnostics.faulty().items()])
def test_each_problem_gets_the_warnings_that_it_has_earned(name, made):
    assert set(warnings_of(with_data(made))) == made.expected


def test_the_three_state_model_has_two_answers(two_answers):
    (modes,), (optima,) = (ResultView(result).notices for result in two_answers.values())
    assert (modes.code, optima.code) == ("several-modes", "several-optima")
    assert "2 separate modes, which differ in p_mets and p_die_mets" in modes.text
    # The model is symmetric, so each mode has half the mass.
    assert [int(share) for share in re.findall(r"(\d+)% of the draws", modes.text)] == pytest.approx([50, 50], abs=6)


@pytest.mark.parametrize("method", ["lhs", "grid"])
def test_best_fitting_sets_show_two_optima_and_invent_none(method):
    assert "around 2 separate optima" in warnings_of(bc.models.three_state(), method)["several-optima"]
    assert list(warnings_of(with_data(diagnostics.sound()["Rare counts"]), method)) == ["not-an-interval"]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("apart", "modes"), [(0, 1), (6, 2)])
def test_a_hundred_parameters_show_their_modes_and_no_others(apart, modes, seed):
    x = np.random.default_rng(seed).normal(size=(4000, 100))
    log_likelihood = -(x**2).sum(axis=1) / 2
    x[::2, 0] += apart
    assert len(find_modes(UniqueDraws(np.arange(4000), x, x, np.full(4000, 1 / 4000), log_likelihood))) == modes


def test_a_ridge_is_picked_out_of_many_free_parameters():
    x = np.random.default_rng(1).normal(size=(4000, 60))
    x[:, 40] = x[:, 3] - x[:, 55] + 0.1 * x[:, 40]
    dependence = _Dependence(_ranks(x))
    assert (dependence.predictors(40), dependence.predictors(7)) == ([3, 55], [])


def test_modes_with_hard_edges_are_found():
    target = {"y": bc.targets.Interval(1, 2)}
    problem = bc.Problem(lambda p: {"y": p["a"] ** 2}, {"a": (-3, 3)}, target, vectorized=True)
    assert "2 separate modes" in warnings_of(problem)["several-modes"]


@pytest.mark.parametrize("method", ["amis", "nelder-mead", "lhs"])
def test_a_product_is_named_without_the_other_parameters(method):
    priors = uniform("rate odds level", 0.1, 3)
    made = case(lambda rate, odds, level: np.hstack([rate * odds, level]), priors, [1, 1, 1], np.array([0.05, 0.2]))
    text = warnings_of(with_data(made), method)["not-identified"]
    assert [name in text for name in priors] == [True, True, False]


@pytest.mark.parametrize("scale", [1, 1e-10, 1e9])
def test_a_ridge_is_found_from_a_log_likelihood_alone_at_any_scale(scale):
    priors = {"a": (0.1 * scale, 3 * scale), "b": (0.1, 3)}
    problem = bc.Problem.from_log_likelihood(
        lambda p: -2000 * (p["a"] / scale * p["b"] - 1) ** 2, priors, vectorized=True
    )
    assert "as a * b" in warnings_of(problem)["not-identified"]


def test_a_constraint_is_no_ridge():
    priors, near = uniform("a b c", 0, 1), lambda p: abs(p["a"] - p["b"]) < 0.05
    problem = bc.Problem(lambda p: {"y": p["c"]}, priors, {"y": Normal(0.5, sd=0.1)}, vectorized=True, constraint=near)
    assert warnings_of(problem) == {}


@pytest.mark.parametrize("method", ["amis", "nelder-mead"])
@pytest.mark.parametrize(("observed", "side"), [(1.1, "upper bound of 1"), (-0.1, "lower bound of 0")])
def test_a_bound_is_named(method, observed, side):
    made = {"y": Normal([observed, 0.5], sd=0.05)}
    problem = bc.Problem(lambda p: {"y": np.c_[p["a"], p["b"]]}, uniform("a b", 0, 1), made, vectorized=True)
    assert f"press a on its {side}:" in warnings_of(problem, method)["at-bound"]


@pytest.mark.parametrize("method", ["amis", "nelder-mead"])
def test_the_missed_target_and_its_worst_cell_are_named(method):
    targets = {
        "met": Normal([1.0, 1.01, 0.99], sd=0.02),
        "deaths": bc.targets.Poisson([10, 9, 45], exposure=10, index=["young", "middle", "old"]),
    }
    problem = bc.Problem(
        lambda p: dict.fromkeys(targets, p["a"][:, None] * np.ones(3)), {"a": (0, 3)}, targets, vectorized=True
    )
    found = warnings_of(problem, method)
    assert list(found) == ["targets-missed"]
    assert re.match(r"The fit misses deaths by .* old.* gives 10\.\d+ against 45 observed", found["targets-missed"])


@pytest.mark.parametrize("end", [1.03e-8, 97])
@pytest.mark.parametrize(
    ("prior", "conflict"), [(stats.loguniform(1e-8, 100), False), (stats.lognorm(3, scale=1e-3), True)]
)
def test_only_a_prior_that_thins_out_has_a_tail_to_conflict_with(prior, conflict, end):
    problem = bc.Problem(lambda p: {"y": p["a"]}, {"a": prior}, {"y": bc.targets.LogNormal(end, 0.003)})
    assert ("prior-conflict" in warnings_of(problem, "nelder-mead")) == conflict


def test_many_small_misses_add_up():
    # No cell is 2.5 standard errors off, but a chi-square of 160 on 40 cells is no chance.
    targets = {f"y{at}": Normal((-1) ** at * 2.0, sd=1) for at in range(40)}
    problem = bc.Problem(lambda p: dict.fromkeys(targets, p["a"]), {"a": stats.norm()}, targets, vectorized=True)
    assert "targets-missed" in warnings_of(problem, ess=200)


def test_a_result_that_has_not_converged_always_says_why():
    assert warnings_of(bc.models.sick_sicker(), "sir", max_runs=50)
