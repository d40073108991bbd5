"""Every method honours the meaning of the noise or refuses it, and says when that must be chosen."""

import re
from dataclasses import replace

import numpy as np
import pytest

import bayescal as bc
from bayescal.methods.registry import METHODS
from benchmarks.problems import noisy
from tests.noise.support import attrs, codes, linear

SAMPLERS = ("imis", "sir", "mh", "emcee")
UNSAID_OUTBREAK = noisy.outbreak_problem(noise=None)


def never_run(params, rng):
    raise AssertionError


@pytest.mark.parametrize(
    ("method", "noise"),
    [(name, "process") for name, kind in METHODS.items() if not kind._handles_process_noise]
    + [(name, "monte-carlo") for name in SAMPLERS],
)
def test_a_method_that_cannot_honour_it_refuses_and_names_one_that_can(method, noise):
    with pytest.raises(bc.InputError, match=f"noise='{noise}'.*'amis'"):
        bc.calibrate(replace(linear(noise=0), simulator=never_run, noise=noise), method)


@pytest.fixture(scope="module")
def ranges():
    return noisy.ranges("process")


@pytest.mark.parametrize("method", SAMPLERS)
def test_single_runs_give_the_posterior_of_a_process(method):
    known = noisy.linear(1, "process", noise_sd=0.2)
    result = bc.calibrate(known.problem, method, ess=400, seed=1)
    assert attrs(result)["converged"] and not codes(result)
    assert (attrs(result)["noise"], attrs(result)["noise_method"]) == ("process", "weighted")
    # Four standard errors. The other meaning's sd is 29% smaller.
    assert known.errors(result).within(0.2, 0.15)


def test_noise_under_intervals_spoils_single_runs(ranges):
    result = bc.calibrate(replace(ranges.problem, noise=None), "imis", ess=300, seed=1)
    assert not attrs(result)["converged"] and codes(result) >= {"noisy-simulator", "noise-meaning"}


def test_noise_under_an_interval_makes_a_sampler_raise_n():
    def simulate(params, rng, n):
        return {"y": rng.binomial(n, params["risk"]) / n}

    problem = bc.Problem(simulate, {"risk": (0, 1)}, {"y": bc.targets.Interval(0.4, 0.5)}, n=200, vectorized=True)
    result = bc.calibrate(problem, "imis", seed=1)
    # At 200 lives the sd would be 57% too large.
    assert attrs(result)["converged"] and attrs(result)["n"] > 2000
    assert float(result["posterior"]["risk"].std()) == pytest.approx(0.1 / np.sqrt(12), rel=0.1)


@pytest.mark.parametrize("method", ["imis", "rsm"])
def test_outbreaks_that_die_out_have_not_converged_until_the_user_has_chosen(method):
    result = bc.calibrate(UNSAID_OUTBREAK, method, seed=1, **({"max_runs": 6000} if method == "imis" else {}))
    assert not attrs(result)["converged"] and "split into two kinds" in attrs(result)["warnings"]
    assert "as many lives" not in attrs(result)["warnings"]


def test_bfgs_asks_what_the_noise_of_outbreaks_means_and_mostly_sees_them_split():
    found = [attrs(bc.calibrate(UNSAID_OUTBREAK, "bfgs", seed=seed)) for seed in range(4)]
    assert all(not each["converged"] and "noise-meaning" in each["warnings"] for each in found)
    # It misses the split in about one search in five.
    split = [each["warnings"] for each in found if "split into two kinds" in each["warnings"]]
    assert split and not any("as many lives" in text for text in split)


@pytest.mark.parametrize(
    ("size", "noise", "asked"), [(1.5, None, True), (0.1, None, False), (1.5, "monte-carlo", False)]
)
def test_the_meaning_is_asked_for_only_where_it_matters(size, noise, asked):
    problem = replace(linear(size), noise=noise)
    result = bc.calibrate(problem, "rsm", seed=1, max_runs=400)
    assert ("noise-meaning" in codes(result)) == ("noise-meaning" in str(bc.check(problem, seed=1))) == asked
    assert bc.compare(result)["noise"].iloc[0] == "monte-carlo"


def test_a_deterministic_result_says_nothing_of_noise():
    assert "noise" not in attrs(bc.calibrate(linear(0), "bfgs", seed=1))


def test_check_measures_noise_under_intervals(ranges):
    # Three outputs, each with noise of 0.15 against a range's sd of 0.3 / √12. The error is about a tenth.
    assert bc.check(ranges.problem, seed=1).noise_sd == pytest.approx(3.0, rel=0.3)


def test_a_range_with_one_end_ignores_noise_that_is_far_from_it():
    problem = bc.Problem(
        lambda p, rng: {"y": rng.normal(p["a"])}, {"a": (20, 30)}, {"y": bc.targets.Interval(1, np.inf)}
    )
    assert bc.check(problem, seed=1).warnings == ()


def test_check_never_advises_more_lives_for_a_process():
    text = str(bc.check(noisy.outbreak_problem(), seed=1))
    assert "lives" not in text and re.search(r"will make [\d,]+ to [\d,]+ runs", text)


@pytest.mark.parametrize("size", [0, 2, 6])
def test_the_forecast_is_within_a_factor_of_two(size):
    problem = replace(linear(size), noise="monte-carlo")
    forecast = int(re.search(r"about ([\d,]+) runs", str(bc.check(problem, seed=1)))[1].replace(",", ""))
    assert 0.5 < forecast / attrs(bc.calibrate(problem, seed=1))["simulator_runs"] < 2
