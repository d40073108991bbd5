import numpy as np
import pandas as pd
import pytest

import bayescal as bc
from bayescal.results.container import groups_of
from tests.results import awkward, line


@pytest.fixture(scope="module")
def fitted():
    return bc.calibrate(line.problem(), "nelder-mead", seed=1, draws=400)


def values(result, group, name):
    return result[group][name].values


def test_a_point_result_gains_the_groups_at_each_draw(fitted):
    predicted = bc.predict(line.problem(outputs=["total"]), fitted, draws=100)
    a, b = (values(predicted, "posterior", name) for name in "ab")
    assert a.size == 100
    assert set(a.ravel()) <= set(values(fitted, "posterior", "a").ravel())
    np.testing.assert_allclose(values(predicted, "model_outputs", "total"), 6 * a + 15 * b)
    z = (line.OBSERVED - a[..., None] - b[..., None] * line.TIMES) / line.SD
    np.testing.assert_allclose(
        values(predicted, "log_likelihood", "y"), -(z**2) / 2 - np.log(2 * np.pi * line.SD**2) / 2
    )
    noise = values(predicted, "posterior_predictive", "y") - values(predicted, "model_outputs", "y")
    assert noise.std() == pytest.approx(line.SD, rel=0.12)
    assert "model_outputs" not in groups_of(fitted)


def test_another_simulator_runs_once_for_each_distinct_draw(posterior):
    calls = []

    def treated(params):
        calls.append(params)
        return {"cost": params[awkward.RATE] * params["held"], "note": "text", "by arm": pd.Series({"x": 1, "y": 2})}

    predicted = bc.predict(awkward.problem(), posterior, simulator=treated, vectorized=False)
    rates = values(posterior, "posterior", awkward.RATE)
    assert len(calls) == len(np.unique(rates)) < rates.size
    assert set(predicted["model_outputs"].data_vars) == {"cost", "by arm"}
    np.testing.assert_array_equal(values(predicted, "model_outputs", "cost"), 2 * rates)
    assert "log_likelihood" not in groups_of(predicted)


def test_scenarios_share_random_numbers_and_copies_of_a_draw_do_not(posterior):
    def noise(effect, **seed):
        def simulate(params, rng):
            return {"gain": effect + rng.normal(size=len(params["held"]))}

        return values(bc.predict(awkward.problem(), posterior, simulator=simulate, **seed), "model_outputs", "gain")

    np.testing.assert_allclose(noise(5) - noise(0), 5)
    assert len(np.unique(noise(0))) == 800
    assert (noise(0, seed=2) != noise(0)).all()


def test_failed_draws_hold_nan_with_a_warning_that_the_next_prediction_clears(fitted):
    def fragile(params):
        if params["a"] > 1:
            raise ValueError("too large")
        return {"y": params["a"]}

    with pytest.warns(bc.CalibrationWarning, match="failed-predictions.*too large"):
        predicted = bc.predict(line.problem(), fitted, simulator=fragile, vectorized=False)
    np.testing.assert_array_equal(
        np.isnan(values(predicted, "model_outputs", "y")), values(fitted, "posterior", "a") > 1
    )
    assert bc.predict(line.problem(), predicted)["posterior"].attrs["warnings"] == ""


def test_a_store_saves_the_runs(fitted, tmp_path):
    calls = []

    def simulate(params):
        calls.append(len(params["a"]))
        return line.simulate(params)

    first = bc.predict(line.problem(simulate), fitted, store=tmp_path / "runs.db")
    again = bc.predict(line.problem(simulate), fitted, store=tmp_path / "runs.db")
    assert 400 <= sum(calls) < 800
    np.testing.assert_array_equal(values(first, "model_outputs", "y"), values(again, "model_outputs", "y"))


@pytest.mark.parametrize(
    ("problem", "options", "said"),
    [
        (awkward.problem(), {}, "has no draws of"),
        (line.problem(), {"draws": 0}, "draws is 0"),
        (line.problem(), {"outputs": ["total"]}, "simulator="),
        (line.problem(), {"simulator": 3}, "Give a function"),
        (line.problem(), {"simulator": lambda params: "done"}, "Return a dict"),
    ],
)
def test_mistakes_are_refused(fitted, problem, options, said):
    with pytest.raises(bc.InputError, match=said):
        bc.predict(problem, fitted, **options)


def test_workers_that_share_a_stream_of_random_numbers_are_told_of():
    problem, own = line.problem(), np.random.default_rng(1)
    result = bc.calibrate(problem, "sir", seed=1, max_runs=100)
    predicted = bc.predict(
        problem, result, simulator=lambda p, rng: {"u": own.normal()}, vectorized=False, draws=40, workers=2
    )
    assert "not-repeatable" in predicted["posterior"].attrs["warnings"]


def test_a_scenario_that_ignores_the_generator_that_it_takes_is_told_of(fitted):
    own = np.random.default_rng(1)
    for simulator, warned in ((lambda p, rng: {"u": own.normal()}, True), (lambda p, rng: {"u": rng.normal()}, False)):
        predicted = bc.predict(line.problem(), fitted, 10, simulator=simulator, vectorized=False)
        assert ("not-repeatable" in predicted["posterior"].attrs["warnings"]) == warned


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_scenario_with_further_priors_shares_its_random_numbers(vectorized):
    def chance(params, rng):
        return {"u": rng.random(np.shape(params["a"]))}

    result = bc.calibrate(line.problem(), seed=1, ess=200, draws=600)
    usual, treated = (
        bc.predict(line.problem(), result, simulator=chance, vectorized=vectorized, priors=priors)
        for priors in (None, {"hr": (0.6, 0.9)})
    )
    assert np.array_equal(values(usual, "model_outputs", "u"), values(treated, "model_outputs", "u"))
    assert len(np.unique(values(usual, "model_outputs", "u"))) == 600 > len(np.unique(values(result, "posterior", "a")))
