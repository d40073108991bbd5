from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescal as bc
from bayescal import laws
from tests.microsimulation.cases import (
    TIMES,
    codes,
    draws,
    estimate,
    exact_posterior,
    exponential_survival,
    survival_problem,
)

METHODS = ["score-function", "robbins-monro", "reweighting"]
every_method = pytest.mark.parametrize("method", METHODS)
MEAN, SD, MODE = exact_posterior(survival_problem(), exponential_survival, 0.01, 1)


def assert_right(result, mean=MEAN, sd=SD, mode=MODE):
    attrs, x = result["posterior"].attrs, draws(result)[:, 0]
    assert attrs["converged"] == 1
    if attrs["draws_are"] == "posterior":
        assert abs(x.mean() - mean) < 0.1 * sd
    else:
        assert abs(estimate(result)[0] - mode) < (0.02 + 4 * attrs["monte_carlo_error"]) * sd
    assert x.std() == pytest.approx(sd, rel=0.1)


@every_method
@pytest.mark.parametrize("unit", [1e-10, 1e9])
def test_any_scale_gives_the_exact_answer_without_a_warning(method, unit):
    problem = survival_problem(
        lambda p: {"death": laws.Exponential(p["rate"])},
        lambda draw: {"alive": draw("death")[:, None] > TIMES / unit},
        priors={"rate": (0.01 * unit, unit)},
    )
    result = bc.calibrate(problem, method, seed=1)
    assert_right(result, MEAN * unit, SD * unit, MODE * unit)
    assert not codes(result)


@every_method
def test_a_parameter_may_enter_through_a_law_and_the_summary_with_extra_outputs(method):
    def lives(draw):
        death = draw("death")
        return {"alive": death[:, None] > TIMES, "years": death, "unused": np.where(death > 1, death, np.nan)}

    def summarize(means, p):
        years = pd.Series([means["years"], means["unused"]], ["mean", "undefined"])
        return {"alive": means["alive"] * np.exp(-p["rate"] * TIMES / 2), "years": years}

    problem = survival_problem(
        lambda p: {"death": laws.Exponential(p["rate"] / 2)}, lives, summarize, outputs=["years"]
    )
    result = bc.calibrate(problem, method, seed=2)
    assert_right(result)
    years = result["point_outputs"]["years"]
    assert list(years[years.dims[0]].values) == ["mean", "undefined"]
    assert years.values[0] == pytest.approx(2 / estimate(result)[0], rel=0.03) and np.isnan(years.values[1])


@every_method
def test_a_start_with_nothing_to_steer_by_is_left_behind(method):
    assert_right(bc.calibrate(survival_problem(priors={"rate": (0, 8)}), method, seed=3))


@every_method
def test_sets_whose_laws_are_invalid_fail_without_spoiling_the_rest(method):
    def lives(draw):
        alive, record = np.ones(draw.n, bool), []
        for year in range(1, 11):
            alive = alive & ~draw("death", given={"year": year}, where=alive)
            record += [alive] * (year in TIMES)
        return {"alive": np.column_stack(record)}

    def survival(rate):
        return np.cumprod(1 - rate * np.arange(1, 11), axis=1)[:, TIMES.astype(int) - 1]

    problem = survival_problem(
        lambda p: {"death": lambda year: laws.Bernoulli(p["rate"] * year)},
        lives,
        priors={"rate": (0.001, 0.25)},
        alive=(455, 310, 75),
        n=20_000,
    )
    assert_right(bc.calibrate(problem, method, seed=4), *exact_posterior(problem, survival, 0.001, 0.099))


@pytest.mark.parametrize("method", ["score-function", "reweighting"])
def test_too_few_lives_are_raised(method):
    result = bc.calibrate(survival_problem(n=100), method, seed=3)
    assert_right(result)
    assert result["posterior"].attrs["n"] > 100


@every_method
def test_constraints_hold(method):
    result = bc.calibrate(survival_problem(constraint=lambda p: p["rate"] < 0.14), method, seed=5)
    assert draws(result).max() < 0.14
    assert estimate(result)[0] == pytest.approx(0.14, abs=0.2 * SD)


@every_method
def test_an_optimum_at_a_probability_of_zero(method):
    problem = survival_problem(
        lambda p: {"death": laws.Exponential(0.14), "cured": laws.Bernoulli(p["cure"])},
        lambda draw: {"alive": (draw("death")[:, None] > TIMES) | draw("cured")[:, None]},
        priors={"cure": (0, 1)},
    )
    result = bc.calibrate(problem, method, seed=6)
    assert result["posterior"].attrs["converged"] == 1 and "at-bound" in codes(result)
    assert estimate(result)[0] < 0.002


@every_method
@pytest.mark.parametrize("max_runs", [1, 2])
def test_a_cap_is_kept_and_a_far_answer_is_not_called_converged(method, max_runs):
    def lives(draw):
        return {"alive": sum(draw("step") for _ in range(200))[:, None] > 10 * TIMES}

    problem = survival_problem(
        lambda p: {"step": laws.Normal(p["drift"], p["sd"])}, lives, n=300, priors={"drift": (-3, 3), "sd": (1, 30)}
    )
    attrs = bc.calibrate(problem, method, seed=7, max_runs=max_runs, ess=300)["posterior"].attrs
    assert attrs["simulator_runs"] <= max_runs and attrs["converged"] == 0


@every_method
def test_a_sample_of_lives_is_one_run_and_a_seed_repeats_it(method):
    sizes = []

    def lives(draw):
        sizes.append(draw.n)
        return {"alive": draw("death")[:, None] > TIMES + 1e-3 * np.random.random(3)}

    first, second = (bc.calibrate(survival_problem(lives=lives), method, seed=8, ess=300) for _ in range(2))
    np.testing.assert_array_equal(draws(first), draws(second))
    attrs = first["posterior"].attrs
    assert (2 * attrs["simulator_runs"], 2 * attrs["lives"]) == (len(sizes), sum(sizes))


@every_method
@pytest.mark.parametrize("part", ["laws_at", "lives", "summarize"])
def test_a_bug_in_the_model_is_shown(method, part):
    with pytest.raises(bc.SimulatorError, match="KeyError: 'typo'"):
        bc.calibrate(survival_problem(**{part: lambda *_: {}["typo"]}), method, seed=1)


@every_method
def test_an_ordinary_simulator_is_refused(method):
    with pytest.raises(bc.InputError, match=r"bc\.Microsimulation"):
        bc.calibrate(bc.models.screening(), method)


@pytest.mark.parametrize("method", ["score-function", "reweighting"])
@pytest.mark.parametrize(
    "law",
    [
        lambda rate: laws.Uniform(0, 2 / rate),
        lambda rate: stats.expon(loc=rate),
        lambda rate: laws.PiecewiseExponential([rate, 5], [1, 2]),
    ],
)
def test_a_support_that_moves_is_refused(method, law):
    with pytest.raises(bc.InputError, match="support of the law 'death' moves"):
        bc.calibrate(survival_problem(lambda p: {"death": law(p["rate"])}), method, seed=1)


@pytest.mark.parametrize("edge", [0.0, 1.0])
@pytest.mark.parametrize("given", [None, {"age": 50}])
def test_a_reference_probability_of_zero_or_one_is_refused(edge, given):
    problem = survival_problem(
        lambda p: {"x": (lambda age: laws.Bernoulli(p["p"])) if given else laws.Bernoulli(p["p"])},
        lambda draw: {"alive": np.column_stack([draw("x", given=given)] * 3)},
        priors={"p": (0, 1)},
    )
    with pytest.raises(bc.InputError, match="probability of 0 or 1"):
        bc.calibrate(problem, "score-function", start={"p": edge}, seed=1)


def test_the_reported_monte_carlo_error_is_the_spread_over_seeds():
    problem = replace(bc.models.screening("hip-like", simulated=True), n=4000)
    start = {"sojourn_rate": 0.6, "miss_rate": 0.12, "incidence": 0.002}
    results = [
        bc.calibrate(problem, "score-function", start=start, uncertainty="none", max_runs=1, seed=seed)
        for seed in range(16)
    ]
    reported = np.sqrt(np.mean([result["history"]["monte_carlo_error"].values ** 2 for result in results], axis=0))
    # An sd of 16 values is within these factors of the truth 999 times in 1,000.
    ratios = np.std([estimate(result) for result in results], axis=0, ddof=1) / reported
    assert ((ratios > 0.45) & (ratios < 1.7)).all()


def test_the_bootstrap_runs_on_reweighted_lives():
    result = bc.calibrate(survival_problem(), "score-function", uncertainty="bootstrap", draws=600, seed=9)
    assert result["posterior"].attrs["draws_are"] == "bootstrap" and result["posterior"].attrs["simulator_runs"] < 10
    assert_right(result)


def test_reweighting_keeps_both_of_two_mirrored_modes():
    problem = survival_problem(
        lambda p: {name: laws.Exponential(p[name]) for name in "ab"},
        lambda draw: {"alive": (draw("a") + draw("b"))[:, None] > TIMES},
        priors={name: bc.priors.lognormal(interval=(0.05, 3)) for name in "ab"},
        alive=(420, 275, 130),
        n=20_000,
    )
    result = bc.calibrate(problem, "reweighting", seed=10)
    a, b = draws(result).T
    assert result["posterior"].attrs["converged"] == 1 and (a < b).mean() == pytest.approx(0.5, abs=0.06)
